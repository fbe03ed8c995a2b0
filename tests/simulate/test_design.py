"""Ids, limits, and designs that are refused before any fit."""

import hashlib
import pickle

import numpy as np
import pytest

from simstudy.errors import DataWarning, InputError
from simstudy.settings import read_conf
from simstudy.simulate.design import Design, data_words, draw_cohort, paper_design

DEPARTURES = [
    {"scenario": {"frailty": 0.5}},
    {"scenario": {"clock": "onset"}},
    {"scenario": {"late_effect": 0.5}},
    {"scenario": {"ill_dropout": 0.3}},
    {"scenario": {"sensitivity": 0.8}},
    {"scenario": {"entry": 5}},
    {"scenario": {"illness": {"family": "gompertz"}}},
    {"scenario": {"death": {"family": "piecewise"}}},
    {"covariates": {"binary": [1]}},
    {"covariates": {"skewed": [1]}},
    {"covariates": {"matrix": np.eye(43)}},
]


def test_the_released_settings_draw_the_released_data():
    design = paper_design("C.2", n_train=300, scenario={"jitter": 6, "dropout": 0.2})
    table = draw_cohort(design, 2).to_frame(true_times=True).to_csv(float_format="%.7f")
    digest = hashlib.sha256("".join(table.splitlines()).encode()).hexdigest()
    assert digest[:16] == "6e041925c7829a32"  # from release 0.1.0


def test_a_setting_at_its_default_is_no_part_of_the_id():
    defaults = {"frailty": 0, "clock": "study", "late_effect": 1, "sensitivity": 1, "entry": 0}
    design = paper_design("B.1", scenario=defaults, covariates={"binary": [], "matrix": None})
    groups = {
        "scenario": read_conf("scenario/B"),
        "covariates": read_conf("covariates/independent"),
    }
    assert design.record(".") == {"seed": 1, "n_train": 2000, "n_test": 2000} | groups
    assert design.is_plain
    assert design.settings["scenario"]["frailty"] == 0


@pytest.mark.parametrize("change", DEPARTURES)
def test_a_departure_changes_the_id_the_data_and_the_description(change):
    plain, design = paper_design("B.1", n_train=200), paper_design("B.1", n_train=200, **change)
    assert design.identity != plain.identity
    assert design.description != plain.description
    assert not design.is_plain
    assert not draw_cohort(design).to_frame().equals(draw_cohort(plain).to_frame())
    assert Design.from_record(design.record(".")).identity == design.identity
    assert {pickle.loads(pickle.dumps(design))} == {design}


def test_options_are_described_as_their_fields_declare_in_a_fixed_order():
    options = {"sensitivity": 0.8, "late_effect": 0.5, "clock": "onset", "frailty": 2, "entry": 1}
    design = paper_design("B.1", scenario=options | {"ill_dropout": 0})
    assert list(design.description.items())[-6:] == [
        ("Variance of the frailty", "2"),
        ("Clock of 1->2", "since onset"),
        ("Factor of late effects", "0.5"),
        ("Dropout a visit when ill", "0%"),
        ("Sensitivity of a visit", "80%"),
        ("Entry", "uniform from 0 to 1"),
    ]
    assert "A visit may miss an illness" in design.summary


@pytest.mark.parametrize(
    ("name", "title"),
    [
        ("n_train", "Training subjects"),
        ("scenario.end", "Years of follow-up"),
        ("scenario.jitter", "Largest delay of a visit, in years"),
        ("target.ratio", "True hazard ratio"),
        ("scenario.illness.rate", None),
        ("method.mine.seed", None),
    ],
)
def test_a_setting_s_words_are_found_by_its_dotted_name(name, title):
    assert getattr(data_words(name), "title", None) == title


def test_a_changed_copy_has_its_own_generator():
    design = paper_design("B.1")
    shorter = design.scenario.model_copy(update={"end": 10})
    assert (design.end, design.model_copy(update={"scenario": shorter}).end) == (18, 10)


def test_an_effect_that_changes_still_acts_but_has_no_estimand():
    design, plain = paper_design("B.1", scenario={"late_effect": 0.5}), paper_design("B.1")
    acts = plain.effects["0->1"] != 0
    assert np.array_equal(design.effects["0->1"] != 0, acts)
    assert np.array_equal(
        design.true_coefficients["0->1"], np.where(acts, np.nan, 0), equal_nan=True
    )
    assert "bias" in design.no_estimand
    assert not plain.no_estimand


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_train": 10**9}, "n_train=1000000000 is too large.* limit is 1,724,137"),
        ({"n_test": 10**6, "scenario": {"visit_interval": 0.02}}, "n_test=1000000 is too large"),
        ({"covariates": {"count": 10**9}}, "covariates.count"),
        ({"scenario": {"frailty": -1}}, "scenario.frailty=-1"),
        ({"scenario": {"fraility": 1}}, "scenario.fraility is not a setting"),
        ({"scenario": {"sensitivity": 0}}, "scenario.sensitivity=0"),
        ({"scenario": {"entry": 18}}, "entry=18 must be before end=18"),
        ({"scenario": {"illness": {"cuts": [5]}}}, "cuts needs family=piecewise"),
        ({"scenario": {"death": {"family": "piecewise", "cuts": [5, 2]}}}, "increasing"),
        ({"scenario": {"death": {"family": "piecewise", "cuts": [20]}}}, "before end"),
        ({"scenario": {"death": {"family": "piecewise", "rates": [1, 2]}}}, "2 rates for 0 cuts"),
        ({"scenario": {"death": {"family": "gompertz", "slope": 1}}}, "both level and slope"),
        ({"scenario": {"death": {"family": "gompertz", "slope": 99, "level": 1}}}, "too large"),
        ({"scenario": {"death": {"covariates": [0], "effects": [1]}}}, "whole numbers from 1"),
        (
            {"scenario": {"death": {"covariates": [1, "x1"], "effects": [1, 1]}}},
            "1 twice, in different spellings",
        ),
        ({"covariates": {"binary": 3}}, "covariates.binary=3: should list"),
        ({"covariates": {"binary": [51]}}, "binary has covariate 51"),
        ({"covariates": {"binary": [1], "skewed": [1]}}, "covariate 1 twice"),
        ({"covariates": {"binary": [1], "prevalence": 1}}, "above 0 and below 1"),
        ({"covariates": {"prevalence": 0.2}}, "no effect without binary"),
    ],
)
def test_a_wrong_setting_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        paper_design("B.1", **change)


def test_a_design_without_events_is_refused_or_warned_of():
    paper_design("A.1", n_train=2).check()
    with pytest.raises(InputError, match="nobody falls ill"):
        paper_design("B.1", scenario={"illness": {"rate": 1e-6}}).check()
    with pytest.raises(InputError, match="no visit diagnoses"):
        paper_design("B.1", scenario={"ill_dropout": 1}).check()
    with pytest.warns(DataWarning, match="no 1->2 transition"):
        paper_design("B.1", scenario={"death_after_illness": {"rate": 1e-6}}).check()
