"""A fit in words and rounded tables, for its page and for the terminal. Nothing here draws."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from rich.console import Console
from rich.text import Text

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.values import listing
from simstudy.cohort_fit.analysis import FEW_CANDIDATES, Analysis
from simstudy.cohort_fit.checks import LARGEST_GAP, findings
from simstudy.cohort_fit.result import Fit
from simstudy.methods.estimator import criterion_words
from simstudy.model.baselines import Baseline, MSpline, Piecewise
from simstudy.model.prediction import LIFE_EXPECTANCIES
from simstudy.report.table import Table, decimals, joined, p_clause, p_value, significant

_MOST_LINES = 60
_KEYS = ["transition", "covariate"]
_WITH_VARIANCE = ("none", "refit", "split", "conditional")
_TARGET = (
    "Each is for the coefficient in the model with the selected covariates. If that model misses "
    "a true covariate, this is its best approximation of the truth, not the true effect."
)
_EXPLANATIONS = {
    "none": "Nothing was selected: these are the usual Wald intervals of one unpenalized fit.",
    "unavailable": "There are too many covariates to refit, so only penalized estimates exist.",
    "withheld": (
        "There are no intervals or p-values, as none is known to hold after this method's own "
        "selection. intervals=split gives valid ones, and intervals=refit those that ignore it."
    ),
    "custom": "The intervals and p-values are those that the method gives.",
    "averaged": (
        "Ratios and credible intervals are averaged over all sets of covariates, so they allow for "
        "the selection, and weak effects are shrunken. Inclusion is the probability that the "
        "covariate acts. An interval ends at 1 where it may well not. Predictions also use "
        "covariates that are not selected, each as far as it is likely to act."
    ),
    "shrunken": "The ratios are the lasso's, shrunken toward 1. They have no intervals.",
    "refit": (
        "Intervals and p-values come from an unpenalized refit on the data that chose the "
        "covariates. They do not account for selection: they would hold had the covariates been "
        "fixed in advance, and overstate the evidence for weak ones."
    ),
    "split": (
        "One random part of the subjects chose the covariates, and the other gave the estimates, "
        f"intervals and p-values, which therefore hold after selection. {_TARGET}"
    ),
    "conditional": (
        "Intervals and p-values are conditional on the covariate having been selected, so they "
        f"account for selection. {_TARGET}"
    ),
}


def print_fit(fit: Fit, stability: pd.DataFrame | None, console: Console) -> None:
    """What was fitted, and the ratios of the selected covariates."""
    for name, value in facts(fit).items():
        console.print(Text.assemble((f"{name}: ", "bold"), value))
    for analysis in fit.analyses:  # one below the other, as side by side would not fit
        console.print(Text(_ratios_text(analysis, stability, console.width)))
    if not ratio_table(fit.analyses, None).empty:
        console.print(Text(interval_explanation(fit)))
    if fit.joint_tests is not None:
        tests = fit.joint_tests.head(_MOST_LINES)
        grid = Table(joint_table(tests.assign(note="")), "Joint Wald tests:").text(console.width)
        notes = [
            f"{t.covariate} on {t.transition}: {t.note}." for t in tests.itertuples() if t.note
        ]
        console.print(Text("\n".join([grid, *notes])))


def _ratios_text(analysis: Analysis, stability: pd.DataFrame | None, width: int) -> str:
    ratios = ratio_table([analysis], stability)
    if ratios.empty:
        return f"No covariate is in the final model of {analysis.label}."
    hidden = len(ratios) - _MOST_LINES
    note = f"{hidden} more rows are on the page." if hidden > 0 else ""
    return f"\n{Table(ratios.head(_MOST_LINES), note=note).text(width)}\n"


def interval_explanation(fit: Fit) -> str:
    """What the intervals and p-values do and do not allow for."""
    main = fit.analyses[0]
    robust = main.estimator.variance == "robust" and main.intervals in _WITH_VARIANCE
    return joined(
        _EXPLANATIONS[main.intervals],
        robust and "Standard errors are robust.",
        main.needs_full and _full_explanation(main),
    )


def _full_explanation(main: Analysis) -> str:
    if main.full is None:
        return "The model with every candidate could not be fitted, so predictions have no limits."
    thin = listing(compress(TRANSITIONS, main.thin))
    return joined(
        "The model with every candidate selects nothing, and gives predictions their limits.",
        thin and f"Events are few on {thin}, so a weak prior shrinks its ratios there.",
        max(map(len, main.terms)) > FEW_CANDIDATES
        and "A covariate that was not selected is listed only if its p-value there is below 0.05"
        " over the number of coefficients; coefficients.csv has all.",
    )


def facts(fit: Fit) -> dict[str, str]:
    """What was fitted, and to what."""
    outcome, main = fit.sample.outcome, fit.analyses[0]
    dropped = f", after dropping {fit.dropped} with missing values" if fit.dropped else ""
    if outcome.prevalent.any():
        dropped += f"; {outcome.prevalent.sum()} were ill at entry, and add to 1->2 only"
    observed = "{} diagnoses, {} deaths without one, and {} after one".format(*outcome.events)
    expected = zip(main.expected, TRANSITIONS, strict=True)
    stated = {
        "Subjects": f"{len(outcome)}{dropped}",
        **_sampling(fit),
        "Observed events": observed,
        "Transitions, as the model expects": ", ".join(
            f"{n:.0f} on {name}" for n, name in expected
        ),
        **_baselines(main.estimate.baselines, delayed=bool(outcome.entry.any())),
        **{analysis.label: _penalty(analysis) for analysis in fit.analyses},
        "Log-likelihood": f"{fit.loglik:.3f}" + ("" if fit.converged else " (not converged)"),
    }
    if fit.adequacy:
        verdict = "passed" if fit.adequacy.passed else "FAILED"
        stated["Check of the baselines"] = f"{verdict} (largest gap {fit.adequacy.gap:.3f})"
    if main.estimate.clock == "onset":
        stated["Clock of 1->2"] = "the time since onset"
    if fit.sample.changing:
        held = "; each value holds from its visit until the next row"
        stated["Covariates that change"] = listing(fit.sample.changing) + held
    if (chose := len(main.problem.outcome)) < len(outcome):
        stated["Split"] = (
            f"{chose} subjects for the selection and any bootstrap, and the other "
            f"{len(outcome) - chose} for the estimates, log-likelihood and predictions"
        )
    if fit.window is not None:
        stated["PHM window"] = f"deaths count up to {fit.window:g} after the last healthy visit"
    if fit.additions:
        stated["simstudy's additions to the published method"] = ", ".join(fit.additions)
    return stated | _variants(fit)


def _sampling(fit: Fit) -> dict[str, str]:
    """The facts on weights, clusters and imputations."""
    cohort, columns, stated = fit.sample, fit.intake.reading.columns, {}
    if cohort.weights is not None:
        stated["Weights"] = (
            f"from {columns.weight}, with an effective sample size of {cohort.weights.sum():.0f};"
            " the log-likelihood is weighted, and counts are not"
        )
    if cohort.clusters is not None:
        stated["Clusters"] = (
            f"{cohort.sampling.cluster_count}, from {columns.cluster}; they are the units of any"
            " folds, split or bootstrap, and of the errors, which have"
            f" {cohort.sampling.freedom:.{int(cohort.sampling.freedom < 20)}f} degrees of freedom"
        )
    if cohort.imputed:
        stated["Imputations"] = f"{len(cohort.copies)}, with one selection for all"
        if "fmi" in fit.coefficients and (largest := fit.coefficients["fmi"].max()) >= 0:
            stated["Imputations"] += (
                f"; pooled by Rubin's rules, with up to {largest:.0%} of a coefficient's"
                " information missing"
            )
    return stated


def incidence_table(table: pd.DataFrame) -> pd.DataFrame:
    """`Fit.incidence`, rounded."""
    rates = table[["rate", "lower", "upper"]].to_numpy()
    digits = int(np.clip(2 - np.floor(np.log10(rates[-1, 0] or 1)), 0, 12))
    columns = {
        "Band": [f"{row.start:.4g} to {row.stop:.4g}" for row in table.itertuples()],
        "Diagnosed": table["diagnosed"].astype(str),
        "With the undiagnosed": table["onsets"].map("{:.0f}".format),
        "Time at risk": table["person_time"].map("{:,.0f}".format),
        "Rate per 1,000 (95% interval)": [_with_limits(row, digits) for row in rates],
    }
    return pd.DataFrame(columns)


def predictions_text(table: pd.DataFrame, has_onset: bool) -> str:
    """The first rows of `Model.predict`, for the terminal."""
    names = ["p00", "p01", "p02", "f01", *["p11"] * has_onset]
    lines = []
    for quantities, digits in ((names, 3), (LIFE_EXPECTANCIES, 2)):
        shown = table[["row", "start", "horizon"]].map("{:.6g}".format)
        for name in quantities:
            limits = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
            shown[name] = [_with_limits(row, digits) for row in limits]
        lines.append(shown.to_string(index=False))
    return "\n\n".join(lines)


def _variants(fit: Fit) -> dict[str, str]:
    """The facts on a frailty, missed diagnoses and changing effects, and the checks' outcome."""
    family, stated = fit.analyses[0].estimate.family, {}
    if family.onset_center is not None:
        estimate = fit.analyses[0].estimate
        place = estimate.n_theta - len(estimate.extra)
        margin = estimate.quantiles[place] * estimate.covariance[place, place] ** 0.5
        ratios = np.exp(estimate.parameters[place] + np.array([0, -margin, margin]))
        stated["Age at onset"] = (
            f"each unit multiplies the intensity of 1->2 by {_rounded(*ratios)}; its baseline is "
            f"for an onset at {family.onset_center:.4g}"
        )
    if fit.frailty is not None:
        variance, lower, upper, p = fit.frailty.iloc[0][["variance", "lower", "upper", "p"]]
        test = f" (95% interval {lower:.3g} to {upper:.3g}; {p_clause(p)} against none)"
        stated["Frailty"] = (
            f"gamma, with variance {variance:.3g}{test if np.isfinite(p) else ''};"
            " the ratios are conditional on the frailty"
        )
    if family.sensitivity < 1 or fit.sensitivity is not None:
        stated["Sensitivity of a visit"] = f"{family.sensitivity:g}, taken as known"
    if family.changes:
        cuts = listing(f"{cut:g}" for cut in family.cuts)
        stated["Effects that change"] = f"at {cuts}; a change's ratio multiplies the one before it"
    if fit.checks is not None:
        stated["Checks of the assumptions"] = checks_verdict(fit, fit.checks)
    return stated


def _baselines(baselines: Sequence[Baseline], delayed: bool) -> dict[str, str]:
    words = list(map(_baseline, baselines))
    if len(set(words)) == 1:
        return {"Baseline": words[0] + (", with delayed entry" if delayed else "")}
    stated = {f"Baseline of {name}": text for name, text in zip(TRANSITIONS, words, strict=True)}
    return stated | ({"Entry": "delayed"} if delayed else {})


def _baseline(baseline: Baseline) -> str:
    if not isinstance(baseline, MSpline | Piecewise):
        return baseline.name
    knots = ", ".join(f"{knot:.6g}" for knot in baseline.knots)
    if isinstance(baseline, MSpline):
        return f"M-splines with knots at {knots}"
    return "constant" if len(baseline.knots) == 2 else f"constant between knots at {knots}"


def _penalty(analysis: Analysis) -> str:
    if fdr := getattr(analysis.estimator, "fdr", None):
        return f"averaged over models, and selected at a false discovery rate of {fdr:g}"
    if analysis.selection is None:
        return "no penalty" if analysis.intervals == "none" else "a method of its own"
    estimator = analysis.estimator
    lambdas = ", ".join(significant(value, 4) for value in analysis.selection.lambdas)
    how = f"chosen by {criterion_words(estimator)}" if estimator.lambdas is None else "as given"
    name = "adaptive " * estimator.adaptive + estimator.penalty_family.name.replace("_", " ")
    pruned = "; its set then improved by the refit's extended BIC" if analysis.relax else ""
    return f"{name} with mix {analysis.selection.mix:g} and lambdas {lambdas}, {how}{pruned}"


def adequacy_verdict(fit: Fit) -> str:
    """The outcome of the fit's check of itself."""
    if (adequacy := fit.adequacy) is None:
        return "There are too few events to check the baselines."
    if not adequacy.passed:
        verdict = "The baselines do not follow the data: see the warning above."
    elif adequacy.gap > LARGEST_GAP:
        verdict = "The curves part no more than chance explains, in a sample like this."
    else:
        verdict = f"The curves agree within {LARGEST_GAP:g}."
    test = p_clause(adequacy.p)
    return f"{verdict} At the widest gap, {adequacy.widest} (likelihood ratio test: {test})."


def checks_verdict(fit: Fit, checks: pd.DataFrame) -> str:
    """What the checks of the assumptions found, with the setting to try."""
    if found := findings(checks, fit.frailty is not None):
        return found
    return "no departure found" if checks["p"].notna().any() else "too few events to check"


def checks_table(fit: Fit, checks: pd.DataFrame) -> pd.DataFrame:
    """The frailty first, then the effects by p-value."""
    checks = pd.concat([checks.head(1), checks.iloc[1:].sort_values("p", kind="stable")])
    rows = []
    for row in checks.itertuples():
        is_frailty = row.check == "frailty"
        name = "No frailty" if is_frailty else f"Constant effect of {row.covariate}"
        outcome = "not tested" if np.isnan(row.p) else "REJECTED" if row.found else "not rejected"
        setting = "in the model" if is_frailty and fit.frailty is not None else row.setting
        rows.append((name, row.transition, outcome, setting, p_value(row.p), p_value(row.adjusted)))
    names = ["Assumption", "Transition", "Result", "Setting to try", "p", "Adjusted p"]
    return pd.DataFrame(rows, columns=names)


def ratio_table(analyses: Sequence[Analysis], stability: pd.DataFrame | None) -> pd.DataFrame:
    """A row for each covariate that some method selects, with the methods side by side.

    The model with every candidate adds a column, and its `notable` rows.
    """
    columns, selected = [], []
    for analysis in analyses:
        rows = analysis.coefficients.set_index(_KEYS)
        selected.append(rows["selected"].astype(float))
        heading = f"{analysis.label} ratio (95% interval)"
        columns.append(pd.Series(map(_ratio, rows.itertuples()), rows.index, object, heading))
        if "inclusion" in rows:
            columns.append(rows["inclusion"].map("{:.2f}".format, na_action="ignore"))
        else:
            columns.append(rows["p"].map(p_value))
        if stability is not None:
            share = stability[stability["method"] == analysis.label].set_index(_KEYS)["frequency"]
            columns.append(share.map("{:.0%}".format, na_action="ignore").rename("bootstrap"))
    if full := analyses[0].full:
        rows = full.coefficients.set_index(_KEYS)
        selected.append(full.notable.set_axis(rows.index).astype(float))
        heading = "With every candidate"
        columns.append(pd.Series(map(_ratio, rows.itertuples()), rows.index, object, heading))
    shown = pd.concat(selected, axis="columns").max(axis="columns") > 0
    table = pd.concat([column.reindex(shown.index[shown]) for column in columns], axis="columns")
    return table.astype(object).where(table.notna(), "").reset_index()


def _ratio(row: Any) -> str:
    if not row.selected:
        return "not selected"
    return "selected" if np.isnan(row.hr) else _rounded(row.hr, row.lower, row.upper)


def _rounded(ratio: float, lower: float, upper: float) -> str:
    # A ratio for a small unit is close to 1, and needs more digits to differ from it.
    gap = np.fmax(abs(ratio - 1), upper - lower)
    digits = int(np.clip(1 - np.floor(np.log10(np.clip(gap, 1e-9, 1))), 2, 10))
    text, low, high = (
        f"{value:.{digits}f}" if 0.1 <= value < 100 else f"{value:.3g}"
        for value in (ratio, lower, upper)
    )
    return text if np.isnan(lower) else f"{text} ({low}, {high})"


def ratios_by_period(varying: pd.DataFrame) -> pd.DataFrame:
    """`Fit.varying`, with a column for each period."""
    rows = varying.assign(selected=varying["estimate"] != 0).itertuples()
    spans = [f"{row.start:.6g} to {row.stop:.6g}" for row in varying.itertuples()]
    return _side_by_side(varying[_KEYS].assign(heading=spans, text=list(map(_ratio, rows))))


def ratios_by_sensitivity(table: pd.DataFrame) -> pd.DataFrame:
    """`Fit.sensitivity`, with a column for each assumed sensitivity."""
    table = table.assign(heading=table["sensitivity"].map("Sensitivity {:g}".format))
    shown = table[table.groupby(_KEYS)["selected"].transform("any")]
    ratios = shown.assign(text=list(map(_ratio, shown.itertuples())))
    fits = table.drop_duplicates("heading").assign(transition="", covariate="Log-likelihood")
    return _side_by_side(pd.concat([ratios, fits.assign(text=fits["loglik"].map("{:.2f}".format))]))


def _side_by_side(cells: pd.DataFrame) -> pd.DataFrame:
    """A column of `text` for each `heading`, with rows and columns in the order given."""
    wide = cells.pivot_table("text", _KEYS, "heading", "first", sort=False)
    order = pd.MultiIndex.from_frame(cells[_KEYS].drop_duplicates())
    return wide.reindex(index=order, columns=cells["heading"].unique()).reset_index()


def joint_table(tests: pd.DataFrame) -> pd.DataFrame:
    """`Fit.joint_tests`, rounded."""
    shown = tests.assign(statistic=tests["statistic"].map(decimals), p=tests["p"].map(p_value))
    return shown if any(shown["note"]) else shown.drop(columns="note")


def comparison_text(table: pd.DataFrame) -> str:
    """`compare`'s table, for the terminal."""
    rounded = {name: table[name].map(decimals) for name in ("loglik", "aic", "bic", "statistic")}
    shown = table.drop(columns="note").assign(**rounded, p=table["p"].map(p_value))
    notes = [f"{row.model}: {row.note}." for row in table.itertuples() if row.note]
    return "\n".join([Table(shown, labels=1).text(), *notes])


def standardized_text(table: pd.DataFrame, covariate: str) -> str:
    """The risks of `Model.standardize`, for the terminal."""
    columns = {
        "level": table["level"].astype(str),
        "horizon": table["horizon"].map(lambda value: significant(value, 6) or "own"),
    }
    for name in ("f01", "difference", "ratio"):
        limits = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        columns[name] = [_with_limits(row, 2 if name == "ratio" else 3) for row in limits]
    shown = pd.DataFrame(columns)
    shown.loc[table["level"] == table["level"][0], ["difference", "ratio"]] = "reference", ""
    heading = (
        f"The mean risk of illness of {table['subjects'][0]} subjects, with {covariate} set to "
        "each level (95% intervals). Differences are causal only if nothing else confounds them."
    )
    return Table(shown, heading).text()


def _with_limits(values: Iterable[float], digits: int) -> str:
    value, lower, upper = (decimals(value, digits) for value in values)
    return f"{value} ({lower}, {upper})" if lower else value or "none"


def validation_text(table: pd.DataFrame) -> str:
    """The result of `validate`, for the terminal."""
    return Table(validation_table(table), validation_summary(table), labels=3).text()


def validation_summary(table: pd.DataFrame) -> str:
    """Who was predicted, and how."""
    about, (predicted, observed) = table.attrs, _mean_risks(table)
    how = (
        f"each predicted by the whole procedure repeated without them, in {about['folds']} folds"
        if about["folds"]
        else "in a second cohort"
    )
    return (
        f"The risk of falling ill within {about['horizon']:g} of entry, for {about['subjects']} "
        f"subjects, {how}. The mean risk is {predicted:.3f} as predicted, and {observed:.3f} as "
        f"observed. For {about['unknown'] / about['subjects']:.0%} of them the status at that time "
        "is unknown, and its chance is taken from an illness-death model of these subjects."
    )


def validation_table(table: pd.DataFrame) -> pd.DataFrame:
    """Each measure with its interval, and how to read it."""
    observed = table.attrs["cases"] / table.attrs["subjects"]
    words = {
        "auc": ("AUC", 3, "0.5 is chance, and 1 is perfect"),
        "brier": ("Brier score", 4, f"one risk for all would give {observed * (1 - observed):.4f}"),
        "calibration": ("Calibration slope", 2, "below 1, the risks are too extreme"),
        "loglik": ("Held-out log-likelihood", 1, "of the whole follow-up; higher is better"),
    }
    rows = []
    for measure, *values in table.itertuples(index=False):
        name, digits, meaning = words[measure]
        rows.append((name, _with_limits(values, digits), meaning))
    return pd.DataFrame(rows, columns=["measure", "estimate (95% interval)", "how to read it"])


def _mean_risks(table: pd.DataFrame) -> tuple[float, float]:
    curve = table.attrs["curve"]
    predicted, observed = (
        np.average(curve[name], weights=curve["share"]) for name in ("predicted", "observed")
    )
    return predicted, observed
