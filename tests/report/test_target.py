"""A study of one effect: its measures against plain loops and resampling, and what is shown."""

import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from math import sqrt
from statistics import correlation, fmean, stdev, variance

import numpy as np
import pandas as pd
import pytest

from simstudy.api.study import Study
from simstudy.measures.records import join_records
from simstudy.measures.scores import Heading
from simstudy.measures.summaries import target_performance
from simstudy.report.headline import summary_html, summary_text, target_table, target_verdict
from simstudy.report.naming import arrange
from simstudy.report.study import Figures, target_findings
from simstudy.report.summary import summarize
from simstudy.report.table import MISSING
from simstudy.simulate.design import paper_design
from tests.report.synthetic import cell, drawn_results, results_of, with_measures

MEASURES = [
    *("bias", "empirical_se", "model_se", "mse", "coverage", "bias_eliminated_coverage"),
    *("rejection", "relative_precision"),
]
BIAS = {"fair": 0, "skewed": -0.25}


def design(ratio, transition="illness", **changes):
    target = {"covariate": "x2", "transition": transition, "ratio": ratio}
    return paper_design("B.1", target=target, **changes)


def estimated(designs, replicates=60, seed=0):
    """Two methods that estimate x1 and x2 on illness and death, with errors partly in common."""
    rng, specs, fits, coefficients = np.random.default_rng(seed), [], [], []
    numbers = np.arange(1, replicates + 1)
    for swept, one in designs:
        common = rng.normal(size=replicates)
        for method, bias in BIAS.items():
            name = f"c{len(specs)}"
            specs.append(cell(method, one, swept))
            fits += [(name, k, "ok", "", np.nan, 1.0) for k in numbers]
            for transition, column in [("0->1", 0), ("0->1", 1), ("0->2", 0), ("0->2", 1)]:
                error = 0.1 * common + (0.08 if bias else 0.03) * rng.normal(size=replicates)
                value = one.effects[transition][column] + bias + error
                se = 0.11 * rng.lognormal(0, 0.2, replicates)
                rows = zip(numbers, value, se, value - 1.96 * se, value + 1.96 * se, strict=True)
                coefficients += [(name, k, transition, column + 1, *rest) for k, *rest in rows]
    results = results_of(specs, fits, coefficients, requested=replicates)
    return replace(results, cells=results.cells.assign(transitions=[("0->1", "0->2")] * len(specs)))


@cache
def results():
    """The second method, under the alternative, fails once, and lacks one estimate and one SE."""
    whole = estimated([({"target.ratio": ratio}, design(ratio)) for ratio in (1, 1.3)])
    fits, rows = whole.fits.copy(), whole.coefficients.copy()
    fits.loc[(fits["cell"] == "c3") & (fits["replicate"] == 1), "status"] = "failed"
    own = rows["cell"] == "c3"
    rows.loc[own & (rows["replicate"] == 2), ["estimate", "se", "lower", "upper"]] = np.nan
    rows.loc[own & (rows["replicate"] == 3), ["se", "lower", "upper"]] = np.nan
    return replace(whole, fits=fits, coefficients=rows[~(own & (rows["replicate"] == 1))])


@cache
def summary():
    return summarize(results())


def fits_of(name):
    rows = results().coefficients.query("cell == @name and transition == '0->1' and covariate == 2")
    return {row.replicate: row for row in rows.dropna(subset="estimate").itertuples()}


@pytest.mark.parametrize(("name", "reference", "ratio"), [("c1", "c0", 1), ("c3", "c2", 1.3)])
def test_each_measure_and_its_error_is_that_of_morris_white_and_crowther(name, reference, ratio):
    fits, true = fits_of(name), np.log(ratio)
    values, n = [fit.estimate for fit in fits.values()], len(fits)
    whole = [fit for fit in fits.values() if not np.isnan(fit.se)]
    variances, squares = [fit.se**2 for fit in whole], [(value - true) ** 2 for value in values]
    theirs = [fits_of(reference)[k].estimate for k in fits]
    gain = variance(theirs) / variance(values)

    def share(holds):
        p = fmean(map(holds, whole))
        return p, sqrt(p * (1 - p) / len(whole))

    expected = [
        *(n, true),
        *(fmean(values) - true, stdev(values) / sqrt(n)),
        *(stdev(values), stdev(values) / sqrt(2 * (n - 1))),
        *(sqrt(fmean(variances)), sqrt(variance(variances) / (4 * len(whole) * fmean(variances)))),
        *(fmean(squares), stdev(squares) / sqrt(n)),
        *share(lambda fit: fit.lower <= true <= fit.upper),
        *share(lambda fit: fit.lower <= fmean(values) <= fit.upper),
        *share(lambda fit: abs(fit.estimate / fit.se) > 1.96),
        *(gain - 1, 2 * gain * sqrt((1 - correlation(theirs, values) ** 2) / (n - 1))),
    ]
    table = summary().tables()["target"].set_index("cell")
    columns = ["n", "true", *(name + end for name in MEASURES for end in ("", "_mcse"))]
    assert list(table) == [
        "scenario",
        "target.ratio",
        "method",
        "label",
        "estimand",
        *columns[:2],
        "true_mcse",
        "null_value",
        "is_null",
        *columns[2:],
    ]
    assert list(table.loc[name, columns]) == pytest.approx(expected)
    assert table.at[reference, "relative_precision"] == pytest.approx(0)


def test_each_monte_carlo_error_is_the_spread_of_its_measure_over_repeated_studies():
    """Each seed is a study of its own. 100 of them give a spread to about 7%."""
    studies = [({"seed": seed}, design(1.1, seed=seed)) for seed in range(100)]
    drawn = estimated(studies, replicates=100)
    cells = arrange(drawn)
    table = target_performance(join_records(drawn, cells), "fair").set_index("cell")
    table = table[cells["method"] == "skewed"]
    for name in MEASURES:
        claimed = np.sqrt(np.mean(table[f"{name}_mcse"] ** 2))
        assert table[name].std() == pytest.approx(claimed, rel=0.2), name


def test_the_target_may_be_on_a_transition_that_a_method_does_not_model():
    designs = [({"target.transition": t}, design(2, t)) for t in ("death", "death_after_illness")]
    found = summarize(estimated(designs, 20))
    table = found.tables()["target"]
    assert list(table["n"]) == [20, 20, 0, 0] and list(table["true"]) == [np.log(2)] * 4
    assert table["bias"][1] == pytest.approx(-0.25, abs=0.1) and table["bias"][2:].isna().all()
    assert "fair has no estimate: its model has no one coefficient for x2" in " ".join(
        summary_text(found).split()
    )
    assert "0→2" in Figures(found)["bias"].get_supxlabel()


def test_a_fit_that_drops_the_target_does_not_reject():
    drawn = estimated([({}, design(10))], 20)
    rows = drawn.coefficients
    kept = rows[(rows["replicate"] > 5) | (rows["covariate"] != 2)]
    found = summarize(replace(drawn, coefficients=kept))
    row = found.tables()["target"].iloc[0]
    assert list(row[["n", "rejection", "rejection_mcse"]]) == [15, 0.75, sqrt(0.75 * 0.25 / 20)]
    assert "in 5 fits, counted as not rejecting" in summary_html(found)


def test_an_effect_that_changes_with_time_has_power_but_no_bias():
    table = summarize(estimated([({}, design(2, scenario={"late_effect": 0.5}))], 5)).tables()
    assert table["target"][["true", "bias", "mse", "coverage"]].isna().all(axis=None)
    assert table["target"][["empirical_se", "rejection"]].notna().all(axis=None)


def test_the_other_tables_hold_the_target_s_values_and_not_pooled_ones():
    tables = summary().tables()
    assert tables["summary"][MEASURES].equals(tables["target"][MEASURES])
    each = tables["replicates"].groupby("cell")["target_estimate"].mean().to_numpy()
    assert each == pytest.approx((tables["target"]["true"] + tables["target"]["bias"]).to_numpy())
    pair = tables["paired"].query("cell == 'c1' and measure == 'bias'").iloc[0]
    gaps = [fit.estimate - fits_of("c0")[k].estimate for k, fit in fits_of("c1").items()]
    expected = [fmean(gaps), stdev(gaps) / sqrt(60)]
    assert [pair["difference"], pair["difference_mcse"]] == pytest.approx(expected)


def test_under_the_null_bias_is_shown_and_rejection_is_the_type_i_error():
    text, table = target_table(summary()), summary().tables()["target"]
    assert list(text["Type I error (%)"] == MISSING) == list(text["Power (%)"] != MISSING)
    assert list(text["Power (%)"] == MISSING) == [True, True, False, False]
    bias, rejection = table.loc[1, ["bias", "rejection"]]
    null, alternative = summary_text(summary()).split("\n\n")[:2]
    assert "Type I" in null and "Power" not in null and f"{bias:.3f}" in null
    assert "Power" in alternative and "Type I" not in alternative
    assert f"type I error {rejection:.1%}" in list(target_findings(summary()))[1]
    verdict = target_verdict(summary())
    assert f"not 5% but {rejection:.1%} for skewed." in verdict and "For fair, no bias" in verdict
    assert (
        re.search(r"biased by [^a-z]*( to )?[^a-z]* for skewed\.", verdict)
        and f"{bias:.3f}" in verdict
    )
    axes, _, below, _ = Figures(summary())["bias"].axes
    assert [label.get_text() for label in below.get_xticklabels()] == ["1", "2"]
    assert bias == pytest.approx(axes.lines[1].get_ydata()[5])


def test_the_first_figure_overlays_the_methods_on_bias_coverage_and_rejection():
    table = summary().tables()["target"].sort_values(["method", "target.ratio"])
    figure = Figures(summary())["summary"]
    for axes, name in zip(figure.axes, ("bias", "coverage", "rejection"), strict=True):
        drawn = [line.get_ydata()[1::4] for line in axes.lines if line.get_markevery() == (1, 4)]
        assert np.ravel(drawn) == pytest.approx(table[name].to_numpy())


def test_selection_and_prediction_are_shown_only_where_the_study_has_them():
    unasked = {"msep", "selection_rates", "selection_frequency", "intervals"}
    assert not unasked & summary().tables().keys()
    assert not [name for name in Figures(summary()) if re.search("msep|selection", name)]
    for view in (summary_text, summary_html):
        assert not re.search("TPR|FDR|Exact|MSEP", view(summary()))

    specs = [cell("reg_phm", design(1.3)), cell("reg_cox", design(1.3), penalty="none")]
    both = summarize(drawn_results(specs))
    assert unasked <= both.tables().keys()
    assert set(both.tables()["selection_rates"]["method"]) == {"reg_phm"}
    assert list(both.tables()["summary"]["tpr_01"].isna()) == [False, True]
    assert re.search("Bias.*MSEP.*TPR", summary_text(both), re.DOTALL)


def test_without_a_target_a_method_that_selects_nothing_shows_no_selection():
    found = summarize(drawn_results([cell("reg_cox", penalty="none")]))
    assert "MSEP" in summary_text(found) and "TPR" not in summary_text(found)
    assert "selection_rates" not in found.tables() and "selection_01" not in Figures(found)


def test_a_user_s_measure_may_be_called_bias():
    found = summarize(with_measures(results(), bias=(Heading("Mine", "lower"), 7.0))).tables()
    assert list(found["summary"]["measure_bias"]) == [7] * 4
    assert found["summary"]["bias"].equals(found["target"]["bias"])


@pytest.mark.slow
def test_the_written_report_opens_with_the_target(tmp_path):
    Study(tmp_path, results()).report()
    page = re.sub(r'"data:[^"]*"', "", (tmp_path / "report.html").read_text("utf-8"))
    page = page[page.index("<body>") : page.index("<script>")]
    assert "<h1>A simulation study of the effect of x2 on illness</h1>" in page
    assert "Type I error" in page[page.index("<table>") : page.index("</table>")]
    assert not re.search(r"TPR|MSEP|[Ss]elect(ion|ed|ing)|\b(nan|None)\b", page)
    assert all(f'id="{link}"' in page for link in re.findall(r'href="#([^"]*)"', page))
    row = pd.read_csv(tmp_path / "tables" / "target.csv").iloc[1]
    typeset = (tmp_path / "tables" / "target.md").read_text("utf-8")
    assert f"| skewed | 60 | 0.0% | {row['bias']:.3f} ({row['bias_mcse']:.3f}) |" in typeset
    assert {path.stem for path in tmp_path.glob("tables/*.tex")} == {"target", "events"}
    if shutil.which("pdflatex"):
        head = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
        (tmp_path / "all.tex").write_text(head + r"\input{tables/target}\end{document}")
        command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "all.tex"]
        log = subprocess.run(command, cwd=tmp_path, capture_output=True).stdout.decode("latin-1")
        assert ".sty' not found" in log or not re.search(r"^!|Overfull", log, re.MULTILINE), log
