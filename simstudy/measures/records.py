"""The stored results joined with the truth, and the Monte Carlo errors of their means.

Monte Carlo standard errors (MCSE), after Morris, White and Crowther (2019).

Replicates are the independent units. With fewer than two, an MCSE is NaN.
"""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from math import ceil
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.typing import SeriesGroupBy
from scipy.special import stdtrit

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.scores import Heading
from simstudy.model.refit import Z95
from simstudy.simulate.design import Design


def describe(values: SeriesGroupBy) -> pd.DataFrame:
    """n, mean, sd and the mean's MCSE in each group, leaving out NaN."""
    table = values.agg(n="count", mean="mean", sd="std")
    return table.assign(mcse=table["sd"] / np.sqrt(table["n"]))


def proportion_mcse(share: pd.Series, n: pd.Series) -> pd.Series:
    """sqrt(p (1 - p) / n)."""
    return np.sqrt(share * (1 - share) / n.where(n > 1))


def margin(mcse: pd.Series, n: pd.Series) -> pd.Series:
    """Half the width of a mean's 95% Monte Carlo interval, by Student's t."""
    return mcse * t_quantile(n.to_numpy(float))


def t_quantile(n: Floats | Ints) -> Floats:
    """The 97.5% point of Student's t for a mean of `n` replicates."""
    return stdtrit(np.where(n > 1, n - 1, np.nan), 0.975)


def mean_and_mcse(values: Floats) -> tuple[float, float]:
    """The mean of one value a replicate, and its MCSE."""
    return ratio_and_mcse(values, np.ones(len(values)))


def ratio_and_mcse(top: Floats, bottom: Floats) -> tuple[float, float]:
    """sum(top) / sum(bottom) from one pair a replicate, and its delta-method MCSE."""
    n, total = len(top), bottom.sum()
    if total == 0:
        return np.nan, np.nan
    ratio = top.sum() / total
    if n < 2 or not np.isfinite(ratio):
        return ratio, np.nan
    return ratio, np.sqrt(n / (n - 1) * np.sum((top - ratio * bottom) ** 2)) / total


def clustered_mean(values: Floats | Bools, replicate: Ints) -> tuple[float, float]:
    """The mean of values of which several may share a replicate, and its MCSE."""
    sizes = np.bincount(replicate)
    sums = np.bincount(replicate, weights=values).astype(float)
    return ratio_and_mcse(sums[sizes > 0], sizes[sizes > 0].astype(float))


def clustered_median(values: Floats, replicate: Ints) -> tuple[float, float]:
    """The median and its MCSE, by Woodruff's method: from the MCSE of the share below it."""
    if len(values) == 0:
        return np.nan, np.nan
    ordered, n = np.sort(values), len(values)
    median = float(ordered[(n - 1) // 2] + ordered[n // 2]) / 2
    _, spread = clustered_mean(values <= median, replicate)
    if np.isnan(spread) or np.isinf(median):
        return median, np.nan
    shares = 0.5 - Z95 * spread, 0.5 + Z95 * spread
    low, high = (ordered[min(max(ceil(share * n), 1), n) - 1] for share in shares)
    return median, (high - low) / (2 * Z95)


FIT = ["cell", "replicate"]
EFFECT = ["cell", "transition", "covariate"]
RATES = ("tpr", "fpr", "fdr", "exact")
# The measures of a study's target, in the order of their table.
TARGET_MEASURES = (
    *("bias", "empirical_se", "model_se", "mse", "coverage", "bias_eliminated_coverage"),
    *("rejection", "relative_precision"),
)
# With more covariates than this, those that neither act nor are ever selected get no row.
_MOST_LISTED = 1000
_EFFECT_KINDS = dict(
    zip([*EFFECT, "true_effect", "estimand"], [str, str, int, float, float], strict=True)
)
_TAKEN = re.compile(
    r"n|cell|replicate|status|mix|warnings|undiagnosed|cpu_seconds|tpr|fpr|fdr|exact|coverage"
    r"|relative_bias|median_width|overall_power|.*_(01|02|12|mcse|best)"
)


class Stored(Protocol):
    """What the measures read of a study's `Results`."""

    @property
    def designs(self) -> Mapping[str, Design]:
        """By id."""

    @property
    def fits(self) -> pd.DataFrame:
        """A row a fit."""

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each covariate that a fit selected."""

    @property
    def events(self) -> pd.DataFrame:
        """A row a training sample."""

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each fit and measure."""

    @property
    def measures(self) -> Mapping[str, Heading]:
        """By name."""


@dataclass(frozen=True, eq=False)
class Records:
    """The tables that all measures are computed from.

    A failed fit is in none of them. A fit that did not converge is in all.
    """

    cells: pd.DataFrame
    """Indexed by cell: design, transitions and, to compare methods, condition, method, series."""
    fits: pd.DataFrame
    """cell, replicate, msep, cpu_seconds."""
    effects: pd.DataFrame
    """cell, transition, covariate, true_effect (0 if it does not act), the `estimand` that an
    estimate is judged by (NaN if there is none), and the cell's number of `fits`."""
    selected: pd.DataFrame
    """The stored coefficients with true_effect, estimand and `misses`: the fit lacks a true one."""
    rates: pd.DataFrame
    """cell, replicate, transition, true_positives, false_positives and the `RATES`."""
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    """cell, replicate, measure, value: MSEP and the other measures that the study asked for."""
    ideals: dict[str, float | None] = field(default_factory=dict)
    """For each of those, its best value: -inf if lower is better, None if it is not known."""
    targets: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    """The row of `effects` that each cell's design is about; none without a `target`."""


def join_records(results: Stored, cells: pd.DataFrame) -> Records:
    """Join the stored fits with the truth. `cells` is `results.cells`, indexed by cell."""
    fits = results.fits.loc[results.fits["status"] != "failed", [*FIT, "msep", "cpu_seconds"]]
    fits = fits.astype({"cell": str, "replicate": int, "msep": float, "cpu_seconds": float})
    kinds = {"cell": str, "replicate": int, "transition": str, "covariate": int}
    kinds |= dict.fromkeys(["estimate", "se", "lower", "upper"], float)
    selected = results.coefficients[list(kinds)].astype(kinds)
    effects = _true_effects(results, cells, selected)
    effects["fits"] = effects["cell"].map(fits["cell"].value_counts()).fillna(0).astype(int)
    selected = selected.merge(effects[[*EFFECT, "true_effect", "estimand"]], on=EFFECT)
    sizes = cells["design"].map({key: len(one.names) for key, one in results.designs.items()})
    rates = _rates(fits, effects, selected, sizes)
    misses = (rates["tpr"] < 1).groupby([rates["cell"], rates["replicate"]]).any()
    selected = selected.merge(misses.rename("misses").reset_index(), on=FIT)
    targets = _targets(results, cells)
    targets["fits"] = targets["cell"].map(fits["cell"].value_counts()).fillna(0).astype(int)
    taken = [
        *cells.columns,
        *(() if targets.empty else (*TARGET_MEASURES, "true", "power", "type_i_error")),
    ]
    # Before any fit has finished, only a target tells that the study is not about prediction.
    predicts = fits["msep"].notna().any() or (fits.empty and targets.empty)
    headings = {k: one for k, one in results.measures.items() if k != "msep" or predicts}
    keys = {name: score_key(name, taken) for name in headings}
    others = results.scores[results.scores["measure"] != "msep"]
    scores = pd.concat(
        [fits[FIT].assign(measure="msep", value=fits["msep"]), fits[FIT].merge(others)]
    )
    scores = scores.assign(measure=scores["measure"].map(keys)).dropna(subset="measure")
    ideals = {keys[name]: _ideal(heading.better) for name, heading in headings.items()}
    return Records(cells, fits, effects, selected, rates, scores, ideals, targets=targets)


def score_key(name: str, taken: Container[str]) -> str:
    """A measure's column in the tables: its name, unless a column already has that."""
    return f"measure_{name}" if name in taken or _TAKEN.fullmatch(name) else name


def short_name(measure: str, transition: str) -> str:
    """Such as "tpr_01"."""
    return f"{measure}_{transition.replace('->', '')}" if transition else measure


def fit_rates(
    true_positives: ArrayLike, false_positives: ArrayLike, true: ArrayLike, false: ArrayLike
) -> dict[str, Floats]:
    """The `RATES` of fits, on a transition with `true` covariates that act and `false` others.

    tpr = TP / true, fpr = FP / false, fdr = FP / max(TP + FP, 1), exact = [TP = true and FP = 0].
    """
    tp, fp, true, false = (
        np.asarray(count, float) for count in (true_positives, false_positives, true, false)
    )
    return {
        "tpr": tp / np.where(true > 0, true, np.nan),
        "fpr": fp / np.where(false > 0, false, np.nan),
        "fdr": fp / np.maximum(tp + fp, 1),
        "exact": ((tp == true) & (fp == 0)).astype(float),
    }


def covers(selected: pd.DataFrame) -> pd.Series:
    """1 where an interval holds its estimand, 0 where it misses, NaN if either is lacking."""
    lower, truth, upper = (selected[name] for name in ("lower", "estimand", "upper"))
    known = lower.notna() & truth.notna() & upper.notna()
    return ((lower <= truth) & (truth <= upper)).astype(float).where(known)


def _ideal(better: str | float | None) -> float | None:
    return {"lower": -np.inf, "higher": np.inf}[better] if isinstance(better, str) else better


def _true_effects(results: Stored, cells: pd.DataFrame, selected: pd.DataFrame) -> pd.DataFrame:
    truth = {key: (design.effects, design.estimands) for key, design in results.designs.items()}
    listed = {key: _always_listed(effects) for key, (effects, _) in truth.items()}
    chosen = selected.groupby(["cell", "transition"])["covariate"].unique().to_dict()
    rows = []
    for cell, design, modelled in cells[["design", "transitions"]].itertuples():
        for name in (name for name in TRANSITIONS if name in modelled):
            numbers = np.union1d(listed[design], chosen.get((cell, name), listed[design]))
            values = (part[name][numbers - 1].tolist() for part in truth[design])
            rows += [(cell, name, *row) for row in zip(numbers.tolist(), *values, strict=True)]
    return pd.DataFrame(rows, columns=list(_EFFECT_KINDS)).astype(_EFFECT_KINDS)


def _targets(results: Stored, cells: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for key, design in results.designs.items():
        if design.target_position:
            name, column = design.target_position
            rows[key] = (
                name,
                column + 1,
                design.effects[name][column],
                design.estimands[name][column],
            )
    found = [(cell, *rows[key]) for cell, key in cells["design"].items() if key in rows]
    return pd.DataFrame(found, columns=list(_EFFECT_KINDS)).astype(_EFFECT_KINDS)


def _always_listed(effects: Mapping[str, Floats]) -> Ints:
    """The numbers of the covariates that have a row even if no fit selects them."""
    acts = np.any([values != 0 for values in effects.values()], axis=0)
    acts[: None if len(acts) <= _MOST_LISTED else 1] = True
    return np.flatnonzero(acts) + 1


def _rates(
    fits: pd.DataFrame, effects: pd.DataFrame, selected: pd.DataFrame, sizes: pd.Series
) -> pd.DataFrame:
    """`sizes` is each cell's number of covariates."""

    def count(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        true = table["true_effect"] != 0
        return table[keys].assign(true=true, false=~true).groupby(keys).sum().reset_index()

    keys = [*FIT, "transition"]
    rates = fits[FIT].merge(count(effects, ["cell", "transition"]), on="cell")
    found = rates[keys].merge(count(selected, keys), on=keys, how="left").fillna(0)
    false = rates["cell"].map(sizes).astype(int) - rates["true"]
    return rates[keys].assign(
        true_positives=found["true"],
        false_positives=found["false"],
        **fit_rates(found["true"], found["false"], rates["true"], false),
    )
