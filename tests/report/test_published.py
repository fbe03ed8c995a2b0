import re
from pathlib import Path

import pandas as pd
import pytest

from simstudy.report.paper import largest_differences, paper_scenario, published, published_tables
from simstudy.report.summary import summarize
from simstudy.simulate.design import PAPER_LABELS, paper_design
from tests.report.synthetic import cell, cells, drawn_results

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"


@pytest.mark.parametrize("name", ["events", "selection_rates"])
def test_published_values_are_the_reference_ones(name):
    path = REFERENCE / f"published_{name}.csv"
    if not path.exists():
        pytest.skip("the reference transcription is not distributed with simstudy")
    pd.testing.assert_frame_equal(published(name), pd.read_csv(path))


@pytest.mark.parametrize("label", PAPER_LABELS)
def test_the_configured_scenarios_are_the_papers(label):
    assert paper_scenario(paper_design(label, seed=9)) == label


@pytest.mark.parametrize(
    "changes",
    [
        {"n_train": 500},
        {"scenario": {"visit_interval": 4.5}},
        {"scenario": {"effect_size": 0.5}},
        {"scenario": {"illness": {"rate": 0.07}}},
        {"covariates": {"count": 60}},
    ],
)
def test_a_changed_scenario_is_not_the_papers_whatever_its_label(changes):
    assert paper_scenario(paper_design("B.1", **changes)) is None


def test_every_published_cell_stands_beside_ours():
    methods = ["oracle_idm_ict", "reg_idm_ict", "reg_idm_tt", "reg_phm"]
    summary = summarize(drawn_results(cells(PAPER_LABELS, methods)))
    table = summary.measures["published"]
    counts = table["source"].value_counts().to_dict()
    assert counts == {"Table S2": 42, "Table S3": 48 * 4, "text": 20}

    where = "condition == 'C.1' and method == 'reg_phm' and transition == '0->2'"
    (ours,) = summary.measures["selection_rates"].query(where).itertuples()
    (beside,) = table.query(where + " and measure == 'fpr'").itertuples()
    assert (beside.ours, beside.mcse, beside.published) == (ours.fpr, ours.fpr_mcse, 0.21)

    _, rates, msep = published_tables(table).values()
    section = rates.cells.query("Condition == 'C.1' and Transition == '0->2'")
    section = section.iloc[:, rates.headings :].to_numpy().tolist()
    assert next(row for row in section if row[:2] == ["Reg PHM", "FPR"])[2:] == [
        *("3", f"{ours.fpr:.3f} ({ours.fpr_mcse:.3f})", "0.21", f"{ours.fpr - 0.21:.3f}"),
        *(f"{ours.fpr_sd:.2f}", "0.08"),
    ]
    assert list(msep.cells["Paper"][:3]) == ["0.7", "0.1", "3"]
    assert re.search("42 event counts .* A.1, Observed 0->2", next(largest_differences(table)))


def test_weibull_fits_are_not_set_beside_spline_results():
    spec = cell("reg_idm_ict", baseline={"name": "weibull", "knots": None})
    assert set(summarize(drawn_results([spec])).measures["published"]["source"]) == {"Table S2"}


@pytest.mark.parametrize(
    ("grid", "departure"), [([0.01, 100.0], ""), (None, "grid=null (paper: [0.01,100])")]
)
def test_other_method_settings_are_named(grid, departure):
    table = summarize(drawn_results([cell("reg_idm_ict", grid=grid)])).measures["published"]
    assert set(table.query("source == 'Table S3'")["departures"]) == {departure}
    assert departure in published_tables(table)["Table S3"].note
