"""The tables against plain loops over the stored rows."""

from dataclasses import replace
from functools import cache
from math import sqrt
from statistics import fmean, median, stdev

import numpy as np
import pandas as pd
import pytest

from simstudy.report.summary import summarize
from simstudy.simulate.design import paper_design
from tests.report.synthetic import cell, cells, drawn_results, results_of

TRUE = {
    "0->1": {1, 2, 3, 11, 12, 13, 42},
    "0->2": {2, 3, 13, 21, 22, 31, 32, 42, 43},
    "1->2": {2, 12, 22, 23, 32, 33, 41, 42},
}
EFFECTS = paper_design("B.1").effects
ORACLE, PROPOSED, PHM = "c0", "c1", "c2"


@cache
def results():
    """12 replicates. The oracle lacks the last; c1 fails in 2 and does not converge in 3."""
    drawn = drawn_results(cells(["B.1"], ["oracle_idm_ict", "reg_idm_ict", "reg_phm"]), 12)
    fits, selected = drawn.fits.copy(), drawn.coefficients

    def at(table, name, replicate):
        return (table["cell"] == name) & (table["replicate"] == replicate)

    fits.loc[at(fits, PROPOSED, 2), ["status", "message", "msep"]] = "failed", "no", np.nan
    fits.loc[at(fits, PROPOSED, 3), "status"] = "not_converged"
    gone = at(selected, PROPOSED, 2) | at(selected, ORACLE, 12)
    gone |= at(selected, PROPOSED, 4) & (selected["covariate"] == 1)
    gone |= at(selected, PROPOSED, 5) & (selected["transition"] == "1->2")
    gone |= at(selected, PHM, 6)  # selects nothing at all
    return replace(drawn, fits=fits[~at(fits, ORACLE, 12)], coefficients=selected[~gone])


@cache
def tables():
    return summarize(results()).tables()


def row(name, source=None, **keys):
    table = (source or tables())[name]
    (found,) = table[(table[list(keys)] == pd.Series(keys)).all(axis=1)].to_dict("records")
    return found


def values(found, names):
    return pytest.approx([found[name] for name in names.split()], nan_ok=True)


def completed(name):
    fits = results().fits.itertuples()
    return {fit.replicate: fit for fit in fits if fit.cell == name and fit.status == "ok"}


def chosen(name, transition=None):
    rows, kept = results().coefficients.itertuples(), completed(name)
    return [
        r
        for r in rows
        if r.cell == name and r.replicate in kept and transition in (None, r.transition)
    ]


def rates(name, transition):
    sets = {number: set() for number in completed(name)}
    for r in chosen(name, transition):
        sets[r.replicate].add(r.covariate)
    true = TRUE[transition]
    return {
        k: (len(s & true) / len(true), len(s - true) / (50 - len(true))) for k, s in sets.items()
    }


def mcse(sample):
    return stdev(sample) / sqrt(len(sample))


def truth(r):
    return EFFECTS[r.transition][r.covariate - 1]


@pytest.mark.parametrize(
    ("name", "transition"), [(PROPOSED, "0->1"), (PROPOSED, "1->2"), (PHM, "0->2")]
)
def test_selection_rates(name, transition):
    tpr, fpr = zip(*rates(name, transition).values(), strict=True)
    found = row("selection_rates", cell=name, transition=transition)
    expected = [len(tpr), fmean(tpr), stdev(tpr), mcse(tpr), fmean(fpr), stdev(fpr), mcse(fpr)]
    assert expected == values(found, "n tpr tpr_sd tpr_mcse fpr fpr_sd fpr_mcse")


def test_a_transition_that_a_method_does_not_model_has_no_row():
    for name in ("selection_rates", "selection_frequency", "coefficients", "intervals"):
        assert "1->2" not in set(tables()[name].query("method == 'reg_phm'")["transition"])


def test_selection_frequency_counts_completed_fits_only():
    table = tables()["selection_frequency"].query("cell == 'c1' and transition == '0->1'")
    picks = [r.covariate for r in chosen(PROPOSED, "0->1")]
    share = np.array([picks.count(number) / 10 for number in range(1, 51)])
    assert list(table["covariate"]) == list(range(1, 51))
    assert list(table["frequency"]) == pytest.approx(share)
    assert list(table["frequency_mcse"]) == pytest.approx(np.sqrt(share * (1 - share) / 10))
    assert set(table.query("true_effect != 0")["covariate"]) == TRUE["0->1"]


def test_msep_and_its_ratio_to_the_oracle_on_shared_replicates():
    ours, oracle = completed(PROPOSED), completed(ORACLE)
    msep = [fit.msep for fit in ours.values()]
    found = row("msep", cell=PROPOSED)
    expected = [10, fmean(msep), stdev(msep), mcse(msep), min(msep), median(msep), max(msep)]
    assert expected == values(found, "n mean sd mcse min median max")

    x, y = np.transpose([(ours[k].msep, oracle[k].msep) for k in ours.keys() & oracle.keys()])
    gradient = np.array([1 / y.mean(), -x.mean() / y.mean() ** 2])
    error = sqrt(gradient @ np.cov(x, y) @ gradient / 9)
    expected = [9, x.mean() / y.mean(), error]
    assert expected == values(found, "oracle_n oracle_ratio oracle_ratio_mcse")


def test_paired_differences():
    ours, theirs = completed(PHM), completed(PROPOSED)
    our_rates, their_rates = rates(PHM, "0->2"), rates(PROPOSED, "0->2")
    differences = {
        ("msep", ""): [ours[k].msep - theirs[k].msep for k in theirs],
        ("fpr", "0->2"): [our_rates[k][1] - their_rates[k][1] for k in theirs],
    }
    for (measure, transition), each in differences.items():
        keys = {"reference": "reg_idm_ict", "measure": measure, "transition": transition}
        found = row("paired", cell=PHM, **keys)
        assert [10, fmean(each), mcse(each)] == values(found, "n difference difference_mcse")


def test_fits_and_failures():
    seconds = fmean(results().fits.query("cell == 'c1'")["cpu_seconds"])
    counts = "requested n failed not_converged cpu_seconds"
    assert [12, 12, 1, 1, seconds] == values(row("fits", cell=PROPOSED), counts)
    assert row("fits", cell=ORACLE)["n"] == 11
    failures = tables()["failures"][["replicate", "status", "message"]].to_numpy().tolist()
    assert failures == [[2, "failed", "no"], [3, "not_converged", ""]]


def test_times_are_compared_in_the_fits_table_and_reach_no_other():
    ours, theirs = completed(PHM), completed(PROPOSED)
    ratio = sum(ours[k].cpu_seconds for k in theirs) / sum(f.cpu_seconds for f in theirs.values())
    assert [10, ratio] == values(row("fits", cell=PHM), "cpu_seconds_ratio_n cpu_seconds_ratio")
    slower = replace(results(), fits=results().fits.assign(cpu_seconds=9.0))
    changed = [
        k for k, table in summarize(slower).tables().items() if not table.equals(tables()[k])
    ]
    assert changed == ["fits"]


def test_events():
    counts = list(results().events["observed_02"])
    found = row("events", scenario="B.1")
    assert [12, fmean(counts), mcse(counts)] == values(found, "n observed_02 observed_02_mcse")


def test_coefficients_follow_the_formulas_of_morris_white_and_crowther():
    picks = [r for r in chosen(PROPOSED, "0->1") if r.covariate == 1]
    rng = np.random.default_rng(0)
    varied = results().coefficients.copy()
    varied["se"] *= rng.uniform(0.5, 2, len(varied))
    variances = [varied.at[r.Index, "se"] ** 2 for r in picks]
    source = summarize(replace(results(), coefficients=varied)).tables()
    found = row("coefficients", source, cell=PROPOSED, transition="0->1", covariate=1)

    estimates, n = [r.estimate for r in picks], len(picks)
    covered = fmean(r.lower <= 0.8 <= r.upper for r in picks)
    with_zeros = estimates + [0] * (10 - n)
    assert n < 10
    expected = {
        "n": n,
        "bias": fmean(estimates) - 0.8,
        "bias_mcse": mcse(estimates),
        "empirical_se": stdev(estimates),
        "empirical_se_mcse": stdev(estimates) / sqrt(2 * (n - 1)),
        "model_se": sqrt(fmean(variances)),
        "model_se_mcse": sqrt(stdev(variances) ** 2 / (4 * n * fmean(variances))),
        "coverage": covered,
        "coverage_mcse": sqrt(covered * (1 - covered) / n),
        "overall_bias": fmean(with_zeros) - 0.8,
        "overall_bias_mcse": mcse(with_zeros),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("covariates", ["all", "true", "false"])
@pytest.mark.parametrize("fits", ["all", "complete", "missing"])
def test_intervals_after_selection(covariates, fits):
    missing = {k for name in TRUE for k, (tpr, _) in rates(PROPOSED, name).items() if tpr < 1}
    picks = [
        r
        for r in chosen(PROPOSED)
        if covariates in ("all", "true" if truth(r) else "false")
        and fits in ("all", "missing" if r.replicate in missing else "complete")
    ]
    found = row("intervals", cell=PROPOSED, transition="all", covariates=covariates, fits=fits)
    expected = [
        len({r.replicate for r in picks}),
        len(picks),
        fmean(r.lower <= truth(r) <= r.upper for r in picks),
        fmean(r.upper - r.lower for r in picks),
        fmean(not r.lower <= 0 <= r.upper for r in picks),
    ]
    assert expected == values(found, "n intervals coverage mean_width power")


def test_overall_power_counts_a_fit_that_selects_nothing():
    found = [r.replicate for r in chosen(PHM) if truth(r) and not r.lower <= 0 <= r.upper]
    shares = [found.count(number) / 16 for number in range(1, 13)]
    pooled = row("intervals", cell=PHM, transition="all", covariates="true", fits="all")
    assert 0 in shares
    assert [fmean(shares), mcse(shares)] == values(pooled, "overall_power overall_power_mcse")


def test_missing_and_unbounded_intervals_are_counted():
    fits = [("c0", number, "ok", "", 0.001, 1.0) for number in (1, 2)]
    selected = [
        ("c0", 1, "0->1", 1, 0.7, 0.1, 0.5, 0.9),
        ("c0", 1, "0->1", 2, 0.2, 0.1, 0.1, 0.3),
        ("c0", 2, "0->1", 1, 0.7, np.inf, -np.inf, np.inf),
        ("c0", 2, "0->1", 2, 0.7, np.nan, np.nan, np.nan),
    ]
    source = summarize(results_of([cell("mine")], fits, selected)).tables()
    found = row("intervals", source, transition="0->1", covariates="all", fits="all")
    names = "intervals no_interval unbounded coverage mean_width median_width power"
    assert [3, 1, 1, 2 / 3, np.inf, 0.4, 2 / 3] == values(found, names)


def test_tables_do_not_depend_on_the_order_of_stored_rows():
    parts = ("cells", "fits", "coefficients", "events")
    shuffled = {name: getattr(results(), name).sample(frac=1, random_state=3) for name in parts}
    for name, table in summarize(replace(results(), **shuffled)).tables().items():
        pd.testing.assert_frame_equal(table, tables()[name])


def test_a_swept_setting_is_a_column_of_every_table_and_pairs_stay_on_the_same_data():
    specs = [
        cell(method, paper_design("B.1", n_train=size), {"n_train": size})
        for size in (2000, 500)
        for method in ("reg_phm", "oracle_idm_ict")
    ]
    drawn = drawn_results(specs)
    source = summarize(drawn).tables()
    assert all(list(table.columns[:2]) == ["scenario", "n_train"] for table in source.values())
    assert list(source["msep"]["n_train"]) == [500, 500, 2000, 2000]
    means = drawn.fits.groupby("cell")["msep"].mean()
    ratios = source["msep"]["oracle_ratio"].dropna()
    assert list(ratios) == pytest.approx([means["c2"] / means["c3"], means["c0"] / means["c1"]])


def test_methods_with_one_label_are_not_merged():
    summary = summarize(drawn_results([cell("a", label="Mine"), cell("b", label="Mine")]))
    assert list(summary.measures["msep"]["series"]) == ["Mine [a]", "Mine [b]"]
