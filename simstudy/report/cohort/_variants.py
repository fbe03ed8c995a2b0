"""What a fit's page says of a frailty, missed diagnoses and changing effects, and of its checks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.cohort.values import listing
from simstudy.cohort_fit.checks import FEWEST_EVENTS, LEVEL, MOST_COEFFICIENTS
from simstudy.cohort_fit.knots import MOST_SUBJECTS
from simstudy.cohort_fit.result import Fit
from simstudy.report.cohort import wording
from simstudy.report.figures.style import BLUE, GREY, new_figure, plain_log_ticks

MOST_CHECKS = 8  # rows in sight; the others are folded away
MOST_PANELS = 12
_KEYS = ["transition", "covariate"]


def facts(fit: Fit) -> dict[str, str]:
    """`wording.facts`, with the variant of the model and the outcome of the checks."""
    family, found = fit.analyses[0].estimate.family, wording.facts(fit)
    if fit.frailty is not None:
        row = fit.frailty.iloc[0]
        found["Frailty"] = f"gamma, with variance {row['variance']:.3g}" + (
            f" (95% interval {row['lower']:.3g} to {row['upper']:.3g}; p {_equals(row['p'])} "
            "against none)"
            if np.isfinite(row["p"])
            else ""
        )
        found["Frailty"] += "; the ratios are conditional on the frailty"
    if family.sensitivity < 1 or fit.sensitivity is not None:
        found["Sensitivity of a visit"] = f"{family.sensitivity:g}, taken as known"
    if family.changes:
        cuts = listing(f"{cut:g}" for cut in family.cuts)
        found["Effects that change"] = f"at {cuts}; a change's ratio multiplies the one before it"
    if fit.checks is not None:
        found["Checks of the assumptions"] = _verdict(fit, fit.checks)
    return found


def sections(fit: Fit) -> dict[str, Any]:
    """The values of templates/cohort_variants.html."""
    checks = None if fit.checks is None else _checks_table(fit, fit.checks)
    return {
        "frailty": fit.frailty is not None,
        "varying": None if fit.varying is None or fit.varying.empty else _periods(fit.varying),
        "sensitivity": None if fit.sensitivity is None else _by_sensitivity(fit.sensitivity),
        "checks": None if checks is None else checks.head(MOST_CHECKS),
        "more_checks": None if checks is None or len(checks) <= MOST_CHECKS else checks,
        "verdict": "" if fit.checks is None else _verdict(fit, fit.checks),
        "subjects": MOST_SUBJECTS if len(fit.sample.outcome) > MOST_SUBJECTS else None,
        "level": LEVEL,
        "fewest": FEWEST_EVENTS,
        "most": MOST_COEFFICIENTS,
        "panels": MOST_PANELS,
    }


def sensitivity_figure(table: pd.DataFrame | None) -> Figure | None:
    """A panel for each ratio, against the sensitivity; of many, those that it moves most."""
    if table is None or (shown := table[table["selected"]].dropna(subset="hr")).empty:
        return None
    effects = shown.groupby(_KEYS, sort=False)
    moved = (effects["estimate"].max() - effects["estimate"].min()) / effects["se"].min()
    most = moved.fillna(0).nlargest(MOST_PANELS).index
    keys = [key for key in moved.index if key in most]
    width = min(len(keys), 3 if len(keys) in (5, 6, 9) else 4)
    height = -(-len(keys) // width)
    figure = new_figure(0.4 + 1.6 * height, width=max(1.75 * width, 3.5))
    values = table["sensitivity"].unique()
    margin = 0.08 * np.ptp(values)
    for place, (transition, covariate) in enumerate(sorted(keys, key=lambda key: key[0])):
        own = effects.get_group((transition, covariate)).sort_values("sensitivity")
        ratio, lower, upper = own[["hr", "lower", "upper"]].clip(1e-3, 1e3).to_numpy().T
        axes = figure.add_subplot(height, width, place + 1)
        axes.vlines(own["sensitivity"], lower, upper, color=BLUE, linewidth=0.9)
        axes.plot(own["sensitivity"], ratio, "o-", color=BLUE, markersize=3.5, linewidth=0.7)
        axes.axhline(1, color=GREY, linewidth=0.6, zorder=0)
        name = covariate if len(covariate) <= 22 else f"{covariate[:12]}…{covariate[-9:]}"
        axes.set_title(f"{name}\non {transition}", fontsize=8)
        axes.set(yscale="log", xlim=(values.min() - margin, values.max() + margin))
        plain_log_ticks(axes.yaxis)
    figure.supxlabel("Assumed sensitivity of a visit")
    figure.supylabel("Intensity ratio, with 95% interval")
    return figure


def _verdict(fit: Fit, checks: pd.DataFrame) -> str:
    found = checks[checks["found"]]
    frail = fit.frailty is None and (found["check"] == "frailty").any()
    changing = found[found["check"] == "proportionality"]
    signs = ["a frailty (try frailty=true)"] if frail else []
    if len(changing):
        names = listing(f"{row.covariate} on {row.transition}" for row in changing.itertuples())
        strongest = changing.loc[changing["p"].idxmin(), "setting"]
        signs.append(f"a change in the effect of {names} (try {strongest})")
    if signs:
        return "signs of " + ", and of ".join(signs)
    return "no departure found" if checks["p"].notna().any() else "too few events to check"


def _checks_table(fit: Fit, checks: pd.DataFrame) -> pd.DataFrame:
    """The frailty first, then the effects by p-value."""
    checks = pd.concat([checks.head(1), checks.iloc[1:].sort_values("p", kind="stable")])
    rows = []
    for row in checks.itertuples():
        is_frailty = row.check == "frailty"
        name = "No frailty" if is_frailty else f"Constant effect of {row.covariate}"
        outcome = "not tested" if np.isnan(row.p) else "REJECTED" if row.found else "not rejected"
        setting = "in the model" if is_frailty and fit.frailty is not None else row.setting
        rows.append((name, row.transition, outcome, setting, _p(row.p), _p(row.adjusted)))
    names = ["Assumption", "Transition", "Result", "Setting to try", "p", "Adjusted p"]
    return pd.DataFrame(rows, columns=names)


def _periods(varying: pd.DataFrame) -> pd.DataFrame:
    rows = varying.assign(selected=varying["estimate"] != 0).itertuples()
    spans = [f"{row.start:.6g} to {row.stop:.6g}" for row in varying.itertuples()]
    return _side_by_side(varying[_KEYS].assign(heading=spans, text=list(map(wording._ratio, rows))))


def _by_sensitivity(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(heading=table["sensitivity"].map("Sensitivity {:g}".format))
    shown = table[table.groupby(_KEYS)["selected"].transform("any")]
    ratios = shown.assign(text=list(map(wording._ratio, shown.itertuples())))
    fits = table.drop_duplicates("heading").assign(transition="", covariate="Log-likelihood")
    return _side_by_side(pd.concat([ratios, fits.assign(text=fits["loglik"].map("{:.2f}".format))]))


def _side_by_side(cells: pd.DataFrame) -> pd.DataFrame:
    """A column of `text` for each `heading`, with rows and columns in the order given."""
    wide = cells.pivot_table("text", _KEYS, "heading", "first", sort=False)
    order = pd.MultiIndex.from_frame(cells[_KEYS].drop_duplicates())
    return wide.reindex(index=order, columns=cells["heading"].unique()).reset_index()


def _p(p: float) -> str:
    return "<0.001" if p < 0.001 else wording.number(p, 2)


def _equals(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"= {p:.2g}"
