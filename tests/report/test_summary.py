"""The summary table, the best marks and the raw values, against plain loops and SciPy."""

from dataclasses import replace
from itertools import product
from statistics import fmean, stdev

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from simstudy.errors import InputError
from simstudy.measures.montecarlo import Tally, beats
from simstudy.measures.scores import Heading
from simstudy.report import headline
from simstudy.report.headline import best_methods, summary_html, summary_text
from simstudy.report.sections.design import paragraphs
from simstudy.report.summary import ReportOptions, summarize
from simstudy.simulate.design import paper_design
from tests.report.synthetic import cell, cells, drawn_results, results_of, with_measures
from tests.report.test_measures import (
    PHM,
    PROPOSED,
    TRUE,
    chosen,
    completed,
    mcse,
    results,
    row,
    tables,
    truth,
    values,
)


def tally(*rows):
    return Tally(np.array(rows, float), np.ones(np.shape(rows)))


@pytest.mark.parametrize(("name", "transition"), [(PROPOSED, "1->2"), (PHM, "0->1")])
def test_false_discoveries_and_exact_recovery(name, transition):
    picks, true = chosen(name, transition), TRUE[transition]
    sets = [{r.covariate for r in picks if r.replicate == k} for k in completed(name)]
    fdr = [len(s - true) / len(s) if s else 0 for s in sets]
    exact = [float(s == true) for s in sets]
    assert set() in sets
    expected = [fmean(fdr), mcse(fdr), fmean(exact), mcse(exact)]
    found = row("selection_rates", cell=name, transition=transition)
    assert expected == values(found, "fdr fdr_mcse exact exact_mcse")

    pair = transition.replace("->", "")
    each = tables()["replicates"].query("cell == @name and status == 'ok'")
    assert list(each[f"fdr_{pair}"]) == pytest.approx(fdr)
    assert list(each[f"true_positives_{pair}"]) == [len(s & true) for s in sets]
    assert expected[:2] == values(row("summary", cell=name), f"fdr_{pair} fdr_{pair}_mcse")


def test_exact_needs_every_true_covariate_and_no_other():
    true = sorted(TRUE["0->1"])
    sets = [true, true[1:], [*true, 50], true]
    fits = [("c0", k, "ok", "", 0.001, 1.0) for k in range(1, 5)]
    selected = [("c0", k, "0->1", j, *[np.nan] * 4) for k, s in enumerate(sets, 1) for j in s]
    source = summarize(results_of([cell("mine")], fits, selected)).tables()
    assert list(source["replicates"]["exact_01"]) == [1, 0, 0, 1]
    assert values(row("selection_rates", source, transition="0->1"), "exact fdr") == [0.5, 1 / 32]


def test_replicates_has_a_row_for_every_stored_fit():
    table = tables()["replicates"]
    assert len(table) == len(results().fits)
    assert not table.duplicated(["condition", "series", "replicate"]).any()
    failed = row("replicates", cell=PROPOSED, replicate=2)
    assert failed["status"] == "failed" and np.isnan([failed["msep"], failed["tpr_01"]]).all()
    assert failed["true_01"] == results().events.query("replicate == 2")["true_01"].item()


def test_the_summary_agrees_with_the_other_tables():
    found = row("summary", cell=PROPOSED)
    pooled = row("intervals", cell=PROPOSED, transition="all", covariates="all", fits="all")
    assert [found["coverage"], found["coverage_mcse"]] == values(pooled, "coverage coverage_mcse")
    for name in ("msep", "measures"):
        assert [10, found["msep"], found["msep_mcse"]] == values(
            row(name, cell=PROPOSED), "n mean mcse"
        )
    errors = [r.estimate / truth(r) - 1 for r in chosen(PROPOSED, "0->1") if truth(r)]
    assert found["relative_bias_01"] == pytest.approx(fmean(errors))


def test_relative_bias_and_the_ratio_of_standard_errors():
    estimates = [r.estimate for r in chosen(PROPOSED, "0->1") if r.covariate == 11]
    ratio = 0.05 / stdev(estimates)
    expected = [fmean(estimates) / -0.8 - 1, mcse(estimates) / 0.8, ratio]
    expected.append(ratio / np.sqrt(2 * (len(estimates) - 1)))
    found = row("coefficients", cell=PROPOSED, transition="0->1", covariate=11)
    assert expected == values(found, "relative_bias relative_bias_mcse se_ratio se_ratio_mcse")
    null = tables()["coefficients"].query("true_effect == 0")
    assert null["relative_bias"].isna().all() and null["bias"].notna().all()


@given(st.integers(0, 10**6), st.integers(2, 30), st.floats(-1, 1))
def test_better_is_a_paired_t_test(seed, n, shift):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=n)
    b = a + shift + rng.normal(size=n)
    lower = stats.ttest_rel(a, b, alternative="less").pvalue < 0.025
    assert beats(tally(a), tally(b), -np.inf) == beats(tally(b), tally(a), np.inf) == lower


def test_a_paired_difference_of_ratios_has_the_jackknifes_error():
    rng = np.random.default_rng(1)
    bottom = rng.integers(5, 30, (2, 400)).astype(float)
    top = rng.binomial(bottom.astype(int), rng.uniform(0.6, 1, 400)).astype(float)
    a, b = Tally(top, bottom).paired(np.array([0]), np.array([1]))
    without = (top.sum(1, keepdims=True) - top) / (bottom.sum(1, keepdims=True) - bottom)
    assert a.mcse(b.influence) == pytest.approx(
        np.sqrt(399 * np.var(np.subtract(*without))), rel=0.01
    )


def test_nearer_to_an_ideal_is_better_but_its_other_side_is_not():
    noise = np.random.default_rng(2).normal(0, 0.02, (2, 50))
    assert beats(tally(1.05 + noise[0]), tally(0.8 + noise[1]), 1)
    assert not beats(tally(1.2 + noise[0]), tally(0.8 + noise[1]), 1)
    assert not beats(tally(0.8 + noise[0]), tally(1.2 + noise[1]), 1)


def test_a_few_equal_differences_prove_nothing():
    assert [beats(tally([1] * n), tally([0] * n), np.inf)[0] for n in (1, 2, 6)] == [0, 0, 1]


def test_the_best_beats_every_rival_but_the_oracle():
    drawn = drawn_results(cells(["B.1"], ["oracle_idm_ict", "a", "b", "c", "broken"]), 8)
    noise = np.random.default_rng(3).normal(0, 0.01, 40)
    clear, tied = (np.repeat(levels, 8) + noise for levels in ([0, 1, 2, 3, 0], [0, 1, 1, 3, 0]))
    measures = {
        "clear": (Heading("Clear", "lower"), clear),
        "tied": (Heading("Tied", "lower"), tied),
        "high": (Heading("High", "higher"), tied),
        "status": (Heading("Method"), clear),
    }
    summary = summarize(with_measures(drawn, **measures))
    table = summary.tables()["summary"].set_index("method")
    keys = ["clear", "tied", "high", "measure_status"]
    assert [list(table.index[table[f"{key}_best"]]) for key in keys] == [["a"], [], ["c"], []]
    text = headline.summary_table(summary).set_index("Method")
    assert [name for name, value in text["Clear"].items() if "★" in value] == ["a"]
    assert [8, fmean(tied[16:24])] == values(
        row("measures", summary.tables(), method="b", measure="tied"), "n mean"
    )


def test_every_method_is_compared_with_the_reference():
    summary = summarize(results(), ReportOptions(reference="Reg PHM"))
    ours, theirs = completed(PROPOSED), completed(PHM)
    found = row("paired", summary.tables(), cell=PROPOSED, reference="reg_phm", measure="msep")
    differences = [ours[k].msep - theirs[k].msep for k in ours]
    assert [fmean(differences), mcse(differences)] == values(found, "difference difference_mcse")
    text = headline.difference_table(summary)
    assert list(text["Minus"]) == ["Reg PHM"] * 2
    assert summary.tables()["msep"].equals(tables()["msep"])
    with pytest.raises(InputError, match=r"report\.reference=lasso .* reg_idm_ict, reg_phm"):
        summarize(results(), ReportOptions(reference="lasso"))


@pytest.mark.parametrize(
    ("methods", "n_train", "of_paper"),
    [
        (["reg_phm", "reg_cox"], 2000, True),
        (["reg_phm", "reg_cox"], 500, False),
        (["reg_phm", "reg_cox", "mine"], 2000, False),
        (["reg_cox"], 2000, False),
    ],
)
def test_the_paper_and_its_dagger_are_only_in_its_own_study(methods, n_train, of_paper):
    design = paper_design("B.1", n_train=n_train)
    summary = summarize(drawn_results([cell(name, design) for name in methods], 2))
    assert [name for name in summary.cells["series"] if "†" in name] == ["Reg Cox PHM†"] * of_paper
    assert ("paper" in " ".join(paragraphs(summary).values())) == of_paper


def test_departures_are_named_one_at_a_time_and_a_changing_effect_has_no_bias():
    base = {"frailty": 0.0, "late_effect": 1.0}
    specs = [
        cell(
            "mine",
            paper_design("B.1", scenario=change),
            {f"scenario.{k}": v for k, v in (base | change).items()},
        )
        for change in ({"late_effect": 0.5}, {"frailty": 2.0}, {})
    ]
    summary = summarize(drawn_results(specs), ReportOptions(title="<b>Mine</b>"))
    assert list(summary.designs) == [
        "B.1",
        "B.1, frailty variance 2",
        "B.1, late effects \N{MULTIPLICATION SIGN}0.5",
    ]
    assert "B.1, frailty=2" in set(summary.tables()["replicates"]["condition"])
    table = summary.tables()["summary"]
    assert table[["coverage", "relative_bias_01"]].isna().all(axis=1).tolist() == [0, 0, 1]
    assert table["fdr_01"].notna().all()
    late = summary.tables()["coefficients"].query("cell == 'c0' and true_effect != 0")
    assert late[["bias", "bias_mcse", "coverage", "overall_bias"]].isna().all(axis=None)
    reason = table["note"].iloc[2]
    assert reason and reason in headline.summary_note(summary)
    assert reason in " ".join(summary_text(summary).split())
    assert "&lt;b&gt;Mine" in summary_html(summary)


def test_the_scores_of_failed_and_unconverged_fits_are_left_out():
    fits = results().fits
    scored = with_measures(results(), mine=(Heading("Mine"), fits["replicate"]))
    found = row("measures", summarize(scored).tables(), cell=PROPOSED, measure="mine")
    assert [10, fmean([1, *range(4, 13)])] == values(found, "n mean")


def test_the_headline_leaves_out_a_win_in_one_of_many_conditions():
    def headline(conditions):
        specs = [
            cell(name, paper_design("B.1", seed=k), {"seed": k})
            for k in range(conditions)
            for name in "ab"
        ]
        fits = [
            (f"c{k}", r, "ok", "", 1.0 + (k == 1), 1.0)
            for k in range(len(specs))
            for r in range(1, 7)
        ]
        return best_methods(summarize(results_of(specs, fits)))

    assert headline(2) == (
        "a predicts illness best in 1 of 2 conditions: its prediction error"
        " (MSEP \N{MULTIPLICATION SIGN}1,000) is 1000.00, against 2000.00 for b."
    )
    assert headline(11).startswith("No method is clearly the best")


def test_a_method_that_is_given_the_truth_neither_wins_nor_has_to_be_beaten():
    drawn = drawn_results(cells(["B.1"], ["reg_idm_tt", "mine", "reg_idm_ict", "reg_phm"]), 8)
    drawn.settings["c1"]["method"]["benchmark"] = True
    msep = np.repeat([1, 2, 3, 4], 8) + np.random.default_rng(0).normal(0, 0.01, 32)
    summary = summarize(replace(drawn, fits=drawn.fits.assign(msep=msep)))
    table = summary.tables()["summary"]
    assert list(table.loc[table["msep_best"], "method"]) == ["reg_idm_ict"]
    assert best_methods(summary).startswith("Reg IDM-ICT predicts illness best: ")


@pytest.mark.parametrize(("covered", "is_marked"), [(19, True), (6, False)])
def test_a_coverage_far_from_95_percent_earns_no_star(covered, is_marked):
    fits = [(name, k, "ok", "", 0.001, 1.0) for name in ("c0", "c1") for k in range(1, 9)]
    intervals = [
        (name, k, "0->2", j, 0, 1, *((-9, 9) if j <= count else (8, 9)))
        for (name, count), k, j in product([("c0", covered), ("c1", 1)], range(1, 9), range(1, 21))
    ]
    summary = summarize(results_of([cell("a"), cell("b")], fits, intervals))
    assert list(summary.tables()["summary"]["coverage_best"]) == [is_marked, False]
    assert ("hold: at best they cover 30.0%" in best_methods(summary)) != is_marked


def test_a_summary_of_many_replicates_is_one_table_that_windows_can_print():
    drawn = drawn_results(
        cells(["B.1"], ["oracle_idm_ict", "conditional_idm_ict", "reg_cox"]), 1000
    )
    text = summary_text(
        summarize(replace(drawn, fits=drawn.fits.assign(msep=100 * drawn.fits["msep"])))
    )
    assert text.count("Method") == 1 and "1000" in text and max(map(len, text.splitlines())) <= 80
    assert text.encode("cp1252")
