"""The words and rounded tables that the page and the terminal share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.fitting import Fit
from simstudy.analysis.selection import INTERVALS, Analysis
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.model.baselines import MSpline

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
    return INTERVALS[fit.analyses[0].intervals]


def interval_explanation(fit: Fit) -> str:
    return _EXPLANATIONS[fit.analyses[0].intervals]


def number(value: float, digits: int = 3) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}g}"


def facts(fit: Fit) -> dict[str, str]:
    """What was fitted, and to what."""
    outcome, main = fit.sample.outcome, fit.analyses[0]
    dropped = f", after dropping {fit.dropped} with missing values" if fit.dropped else ""
    baseline = "Weibull"
    if isinstance(spline := main.problem.baseline, MSpline):
        baseline = "M-splines with knots at " + ", ".join(f"{knot:.6g}" for knot in spline.knots)
    events = zip(outcome.events, TRANSITIONS, strict=True)
    found = {
        "Subjects": f"{len(outcome)}{dropped}",
        "Observed events": ", ".join(f"{count} on {name}" for count, name in events),
        "Baseline": baseline + (", with delayed entry" if outcome.entry.any() else ""),
        **{one.label: _penalty(fit, one) for one in fit.analyses},
        "Log-likelihood": f"{fit.loglik:.3f}" + ("" if fit.converged else " (not converged)"),
    }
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


def _penalty(fit: Fit, analysis: Analysis) -> str:
    if analysis.selection is None:
        return "no penalty"
    lambdas = ", ".join(number(value, 4) for value in analysis.selection.lambdas)
    how = "chosen by BIC" if fit.penalty.lambdas is None else "as given"
    name = fit.penalty.name.replace("_", " ")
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
