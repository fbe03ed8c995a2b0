"""Life expectancies, the incidence, and the table of the sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import simstudy
from simstudy.cli.main import main
from simstudy.simulate.design import draw_cohort, paper_design

PLAIN = {"penalty": "none", "baseline": "weibull", "covariates": ["x1", "x2"]}
PERSON = pd.DataFrame({"x1": [0.5], "x2": [-1.0]})
pytestmark = pytest.mark.filterwarnings("ignore:.*baselines (do not|failed)", "ignore:The checks")


@pytest.fixture(scope="module")
def table():
    design = paper_design("B.1", n_train=600, scenario={"frailty": 0.7})
    return draw_cohort(design).to_frame().loc[:, :"x2"]


@pytest.mark.parametrize(
    ("variant", "asked"),
    [
        ({}, {}),
        ({"baseline": "mspline"}, {}),
        ({"frailty": True}, {}),
        ({"varying": {"1->2": ["x1"], "cuts": [8]}}, {}),
        ({"clock": "onset", "onset_age": True}, {"onset": 1}),
        ({"clock": "onset", "frailty": True}, {"onset": 1}),
    ],
)
def test_life_expectancies_are_the_areas_under_the_survival_curves(table, variant, asked):
    times, model = np.linspace(2, 14, 97), simstudy.fit(table, **PLAIN | variant).model
    curves = model.predict(PERSON, start=2, horizon=list(times), **asked)
    healthy, ill = simpson(1 - curves["p02"], x=times), simpson(curves["p11"], x=times)
    last = curves.iloc[-1]
    names = ["time_alive", "time_alive_if_ill", "time_lost"]
    assert_allclose(last[names].astype(float), [healthy, ill, healthy - ill], atol=2e-4)
    assert all(last[f"{name}_lower"] < last[name] < last[f"{name}_upper"] for name in names)


def rates(outcome, edges):
    """Onsets over the time spent healthy, where `left` is the exact end of that."""
    time = np.diff(np.clip(edges[:, None], outcome.entry, outcome.left), axis=0).sum(axis=1)
    return 1000 * np.histogram(outcome.left[outcome.ill], edges)[0] / time


def test_with_exact_onsets_the_incidence_is_the_crude_rate():
    cohort = draw_cohort(paper_design("B.1", n_train=800, scenario={"entry": 4}))
    table, edges = cohort.true.to_frame(), np.array([0.0, 6, 12, 18])
    table = simstudy.fit(table, bands=list(edges), baseline="weibull").incidence
    assert_allclose(table["rate"][:3], rates(cohort.true, edges))
    assert_allclose(table["onsets"], table["diagnosed"])
    poisson = np.exp(1.96 / np.sqrt(table["onsets"]))
    assert_allclose(table["upper"] / table["rate"], poisson, rtol=0.03)


def test_the_incidence_counts_the_undiagnosed():
    cohort, edges = draw_cohort(paper_design("C.1", n_train=5000)), np.array([0.0, 5, 10, 15])
    table = simstudy.fit(cohort.to_frame(), penalty="none", bands=list(edges)).incidence[:3]
    true = rates(cohort.true, edges)
    assert ((table["lower"] < true) & (true < table["upper"])).all()
    assert (1000 * table["diagnosed"] / table["person_time"] < table["lower"]).all()


@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
def test_an_onset_on_the_edge_of_a_band_is_counted_in_one(table):
    onset = np.where(table["ill"], np.floor(table["right"]), table["time"])
    counts = simstudy.fit(table.assign(left=onset, right=onset), **PLAIN).incidence
    assert_allclose(counts["onsets"], counts["diagnosed"])


@pytest.mark.parametrize("bands", [[5], [10, 5], [60, 70]])
def test_bands_must_rise_through_the_follow_up(table, bands):
    with pytest.raises(simstudy.InputError, match="bands must"):
        simstudy.fit(table, bands=bands)


@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
def test_the_sample_has_medians_and_keeps_the_prevalent_apart(table):
    table = table.assign(entry=0.0, x2=table["x2"].mask(table.index >= 580))
    table.loc[:29, ["left", "right", "ill"]] = 0, 0, 1
    cells = simstudy.fit(table, missing="drop", **PLAIN).description.set_index("Characteristic")
    counts = cells.loc["Subjects", "Overall":].astype(int)
    assert (counts["Overall"], counts["Ill at entry"], counts[1:-1].sum()) == (580, 30, 580)
    assert cells.loc[["Subjects", "x1", "x2"], "Missing"].tolist() == ["20", "0", "20"]
    quartiles = table["x1"][:30].quantile([0.5, 0.25, 0.75])
    shown = cells.loc["x1, median", "Ill at entry"].translate(str.maketrans("", "", "(),"))
    assert_allclose(list(map(float, shown.split())), quartiles, atol=0.005)


def test_predict_prints_its_intervals(table, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (model := simstudy.fit(table, **PLAIN).model).save("model.json")
    PERSON.to_csv("person.csv", index=False)
    assert main(["predict", "model=model.json", "data=person.csv", "horizon=10", "plot=false"]) == 0
    row, printed = model.predict(PERSON, horizon=10).iloc[0], capsys.readouterr().out
    assert "{f01:.3f} ({f01_lower:.3f}, {f01_upper:.3f})".format(**row) in printed
    assert f"{row['time_lost_upper']:.2f})" in printed
