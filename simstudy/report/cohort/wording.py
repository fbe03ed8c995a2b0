"""The words and rounded tables that the page and the terminal share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.values import listing
from simstudy.cohort_fit.coefficients import INTERVALS, Analysis
from simstudy.cohort_fit.knots import LARGEST_GAP
from simstudy.cohort_fit.result import Fit
from simstudy.model.baselines import Baseline, MSpline, Piecewise

TRANSITION_TITLES = dict(
    zip(
        TRANSITIONS,
        ("Healthy to ill (0->1)", "Healthy to dead (0->2)", "Ill to dead (1->2)"),
        strict=True,
    )
)
_TARGET = (
    "Each is for the coefficient in the model with the selected covariates. If that model misses "
    "a true covariate, this is its best approximation of the truth, not the true effect."
)
_EXPLANATIONS = {
    "none": "Nothing was selected: these are the usual Wald intervals of one unpenalized fit.",
    "unavailable": "There are too many covariates to refit, so only penalized estimates exist.",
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


def interval_label(fit: Fit) -> str:
    """The kind of interval, in a few words."""
    return INTERVALS[fit.analyses[0].intervals]


def interval_explanation(fit: Fit) -> str:
    """What the intervals and p-values do and do not allow for."""
    return _EXPLANATIONS[fit.analyses[0].intervals]


def number(value: float, digits: int = 3) -> str:
    """With so many significant digits, and empty for NaN."""
    return "" if np.isnan(value) else f"{value:.{digits}g}"


def facts(fit: Fit) -> dict[str, str]:
    """What was fitted, and to what."""
    outcome, main = fit.sample.outcome, fit.analyses[0]
    dropped = f", after dropping {fit.dropped} with missing values" if fit.dropped else ""
    if outcome.prevalent.any():
        dropped += f"; {outcome.prevalent.sum()} were ill at entry, and add to 1->2 only"
    events = zip(outcome.events, TRANSITIONS, strict=True)
    found = {
        "Subjects": f"{len(outcome)}{dropped}",
        "Observed events": ", ".join(f"{count} on {name}" for count, name in events),
        **_baselines(main.estimate.baselines, delayed=bool(outcome.entry.any())),
        **{one.label: _penalty(one) for one in fit.analyses},
        "Log-likelihood": f"{fit.loglik:.3f}" + ("" if fit.converged else " (not converged)"),
    }
    if fit.adequacy:
        verdict = "passed" if fit.adequacy.passed else "FAILED"
        found["Check of the baselines"] = f"{verdict} (largest gap {fit.adequacy.gap:.3f})"
    if main.estimate.clock == "onset":
        found["Clock of 1->2"] = "the time since onset"
    if fit.sample.changing:
        held = "; each value holds from its visit until the next row"
        found["Covariates that change"] = listing(fit.sample.changing) + held
    if (chose := len(main.problem.outcome)) < len(outcome):
        found["Split"] = (
            f"{chose} subjects for the selection and any bootstrap, and the other "
            f"{len(outcome) - chose} for the estimates, log-likelihood and predictions"
        )
    if fit.window is not None:
        found["PHM window"] = f"deaths count up to {fit.window:g} after the last healthy visit"
    if fit.additions:
        found["simstudy's additions to the published method"] = ", ".join(fit.additions)
    return found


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
    test = "< 0.001" if adequacy.p < 0.001 else f"= {adequacy.p:.2g}"
    return f"{verdict} At the widest gap, {adequacy.widest} (likelihood ratio test: p {test})."


def _baselines(baselines: Sequence[Baseline], delayed: bool) -> dict[str, str]:
    words = list(map(_baseline, baselines))
    if len(set(words)) == 1:
        return {"Baseline": words[0] + (", with delayed entry" if delayed else "")}
    found = {f"Baseline of {name}": own for name, own in zip(TRANSITIONS, words, strict=True)}
    return found | ({"Entry": "delayed"} if delayed else {})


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
    lambdas = ", ".join(number(value, 4) for value in analysis.selection.lambdas)
    how = f"chosen by {estimator._criterion_text}" if estimator.lambdas is None else "as given"
    name = "adaptive " * estimator.adaptive + estimator._penalty_family.name.replace("_", " ")
    pruned = "; its set then improved by the refit's extended BIC" if analysis.relax else ""
    return f"{name} with mix {analysis.selection.mix:g} and lambdas {lambdas}, {how}{pruned}"


def ratio_table(analyses: Sequence[Analysis], stability: pd.DataFrame | None) -> pd.DataFrame:
    """A row for each covariate that some method selects, with the methods side by side."""
    keys = ["transition", "covariate"]
    columns, selected = [], []
    for one in analyses:
        own = one.coefficients.set_index(keys)
        selected.append(own["selected"].astype(float))
        heading = f"{one.label} ratio (95% interval)"
        columns.append(pd.Series(map(_ratio, own.itertuples()), own.index, object, heading))
        if "inclusion" in own:
            columns.append(own["inclusion"].map("{:.2f}".format, na_action="ignore"))
        else:
            columns.append(own["p"].map(lambda p: "<0.001" if p < 0.001 else number(p, 2)))
        if stability is not None:
            share = stability[stability["method"] == one.label].set_index(keys)["frequency"]
            columns.append(share.map("{:.0%}".format, na_action="ignore").rename("bootstrap"))
    shown = pd.concat(selected, axis="columns").max(axis="columns") > 0
    table = pd.concat([column.reindex(shown.index[shown]) for column in columns], axis="columns")
    return table.astype(object).where(table.notna(), "").reset_index()


def _ratio(row: tuple) -> str:
    selected, ratio, lower, upper = (getattr(row, n) for n in ("selected", "hr", "lower", "upper"))
    if not selected:
        return "not selected"
    if np.isnan(ratio):
        return "selected"
    # A ratio for a small unit is close to 1, and needs more digits to differ from it.
    gap = np.fmax(abs(ratio - 1), upper - lower)
    decimals = int(np.clip(1 - np.floor(np.log10(np.clip(gap, 1e-9, 1))), 2, 10))
    ratio, low, high = (
        f"{value:.{decimals}f}" if 0.1 <= value < 100 else f"{value:.3g}"
        for value in (ratio, lower, upper)
    )
    return ratio if np.isnan(lower) else f"{ratio} ({low}, {high})"
