"""A study's stored fits joined with the truth: the values of each fit, before any mean is taken."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.points import at_points, effects_at_points
from simstudy.measures.scores import Heading
from simstudy.methods.contract import ESTIMATES, PENALTY
from simstudy.simulate.design import Design
from simstudy.simulate.generator import EVENT_COUNTS

FIT = ["cell", "replicate"]
EFFECT = ["cell", "transition", "covariate"]
TARGET = ["cell", "estimand"]
RATES = ("tpr", "fpr", "fdr", "exact")
# The measures of a study's target, in the order of their table.
TARGET_MEASURES = (
    *("bias", "empirical_se", "model_se", "mse", "coverage", "bias_eliminated_coverage"),
    *("rejection", "relative_precision"),
)
# Those of them that are a mean of one value a fit, so that methods can be compared in pairs.
MEANS = ("bias", "mse", "coverage", "rejection")
EVENTS = list(EVENT_COUNTS)
# With more covariates than this, those that neither act nor are ever selected get no row.
_MOST_LISTED = 1000
_DIRECTIONS = {"lower": -np.inf, "higher": np.inf}
_EFFECT_KINDS = {"cell": str, "transition": str, "covariate": int}
_EFFECT_KINDS |= {"true_effect": float, "true": float}
# A user's measure with such a name would collide with a column of the tables.
_TAKEN = re.compile(
    r"n|cell|replicate|status|mix|warnings|undiagnosed|cpu_seconds|tpr|fpr|fdr|exact|coverage"
    r"|relative_bias|median_width|overall_power|failure|.*_(01|02|12|mcse|best)"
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
    def truths(self) -> pd.DataFrame:
        """A row for each design and estimand."""

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each estimand that a fit answered."""

    @property
    def stored_truth(self) -> pd.Series:
        """The truth at each point of a region, by cell, replicate and key."""

    @property
    def point_truths(self) -> pd.DataFrame:
        """A row for each fit and estimand whose truth varies over a region."""

    @property
    def points(self) -> pd.DataFrame:
        """A row for each fit in a region, with its settings."""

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

    A fit that failed or did not converge is in none of them.
    """

    cells: pd.DataFrame
    """Indexed by cell: design and transitions. To compare methods, also condition, method, series
    and `_benchmark`, which marks a method that is given the truth."""
    fits: pd.DataFrame
    """cell, replicate, msep, cpu_seconds."""
    effects: pd.DataFrame
    """cell, transition, covariate, true_effect (0 if it does not act), the `true` value that an
    estimate is judged by (NaN if there is none), and the cell's number of `fits`."""
    selected: pd.DataFrame
    """The stored coefficients with true_effect, true and `misses`: the fit lacks a true one."""
    rates: pd.DataFrame
    """cell, replicate, transition, true_positives, false_positives and the `RATES`."""
    scores: pd.DataFrame
    """cell, replicate, measure, value: MSEP and the other measures that the study asked for."""
    ideals: dict[str, float | None]
    """For each of those, its best value: -inf if lower is better, None if it is not known."""
    targets: pd.DataFrame
    """A row for each cell and each of its estimands, with the columns of `Results.truths`."""
    estimates: pd.DataFrame
    """cell, replicate, estimand, estimate, se, lower, upper."""
    point_truths: pd.DataFrame
    """cell, replicate, estimand, true, where that varies over a region."""


def join_records(results: Stored, cells: pd.DataFrame) -> Records:
    """Join the stored fits with the truth. `cells` is `results.cells`, indexed by cell."""
    fits = results.fits.loc[results.fits["status"] == "ok", [*FIT, "msep", "cpu_seconds"]]
    fits = fits.astype({"cell": str, "replicate": int, "msep": float, "cpu_seconds": float})
    kinds = {"cell": str, "replicate": int, "transition": str, "covariate": int}
    kinds |= dict.fromkeys(["estimate", "se", "lower", "upper"], float)
    selected = results.coefficients[list(kinds)].astype(kinds).merge(fits[FIT])
    effects = _true_effects(results, cells, selected)
    effects["fits"] = effects["cell"].map(fits["cell"].value_counts()).fillna(0).astype(int)
    selected = selected.merge(effects[[*EFFECT, "true_effect", "true"]], on=EFFECT)
    for name in ("true_effect", "true"):
        at_point = effects_at_points(results.stored_truth, selected, selected[name])
        selected[name] = at_point.where(selected[name].notna())
    sizes = cells["design"].map({key: len(design.names) for key, design in results.designs.items()})
    rates = _rates(fits, effects, selected, sizes, results.stored_truth)
    misses = (rates["tpr"] < 1).groupby([rates["cell"], rates["replicate"]]).any()
    selected = selected.merge(misses.rename("misses").reset_index(), on=FIT)
    targets = cells["design"].reset_index().merge(results.truths).drop(columns="design")
    estimates = results.estimates.merge(fits[FIT])
    scores, ideals = _scores(results, fits, cells, has_target=not targets.empty)
    truths = results.point_truths
    return Records(
        cells, fits, effects, selected, rates, scores, ideals, targets, estimates, truths
    )


def _true_effects(results: Stored, cells: pd.DataFrame, selected: pd.DataFrame) -> pd.DataFrame:
    truth = {
        key: (design.effects, design.true_coefficients) for key, design in results.designs.items()
    }
    listed = {key: _always_listed(effects) for key, (effects, _) in truth.items()}
    chosen = selected.groupby(["cell", "transition"])["covariate"].unique().to_dict()
    rows = []
    for cell, design, modelled in cells[["design", "transitions"]].itertuples():
        for name in (name for name in TRANSITIONS if name in modelled):
            numbers = np.union1d(listed[design], chosen.get((cell, name), listed[design]))
            # A point of a region may have more covariates than its typical design.
            padded = (np.append(part[name], 0) for part in truth[design])
            values = (part.take(numbers - 1, mode="clip").tolist() for part in padded)
            rows += [(cell, name, *row) for row in zip(numbers.tolist(), *values, strict=True)]
    return pd.DataFrame(rows, columns=list(_EFFECT_KINDS)).astype(_EFFECT_KINDS)


def _always_listed(effects: Mapping[str, Floats]) -> Ints:
    """The numbers of the covariates that have a row even if no fit selects them."""
    acts = np.any([values != 0 for values in effects.values()], axis=0)
    acts[: None if len(acts) <= _MOST_LISTED else 1] = True
    return np.flatnonzero(acts) + 1


def _rates(
    fits: pd.DataFrame,
    effects: pd.DataFrame,
    selected: pd.DataFrame,
    sizes: pd.Series,
    stored: pd.Series,
) -> pd.DataFrame:
    """`sizes` is each cell's number of covariates, unless the `stored` truth has a point's."""

    def count(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        true = table["true_effect"] != 0
        return table[keys].assign(true=true, false=~true).groupby(keys).sum().reset_index()

    keys = [*FIT, "transition"]
    rates = fits[FIT].merge(count(effects, ["cell", "transition"]), on="cell")
    chosen = rates[keys].merge(count(selected, keys), on=keys, how="left").fillna(0)
    true = at_points(stored, rates, rates["transition"]).fillna(rates["true"])
    false = at_points(stored, rates, "covariates").fillna(rates["cell"].map(sizes)) - true
    return rates[keys].assign(
        true_positives=chosen["true"],
        false_positives=chosen["false"],
        **fit_rates(chosen["true"], chosen["false"], true, false),
    )


def _scores(
    results: Stored, fits: pd.DataFrame, cells: pd.DataFrame, *, has_target: bool
) -> tuple[pd.DataFrame, dict[str, float | None]]:
    """`scores` and `ideals`. A measure that is named like another column becomes measure_NAME."""
    taken = {
        *cells,
        *results.points,
        *((*TARGET_MEASURES, "true", "power", "type_i_error") if has_target else ()),
    }
    # Before any fit has finished, only a target tells that the study is not about prediction.
    predicts = fits["msep"].notna().any() or (fits.empty and not has_target)
    keys, ideals = {}, {}
    for name, heading in results.measures.items():
        if name != "msep" or predicts:
            keys[name] = f"measure_{name}" if name in taken or _TAKEN.fullmatch(name) else name
            better = heading.better
            ideals[keys[name]] = _DIRECTIONS[better] if isinstance(better, str) else better
    msep = fits[FIT].assign(measure="msep", value=fits["msep"])
    scores = pd.concat([msep, fits[FIT].merge(results.scores[results.scores["measure"] != "msep"])])
    return scores.assign(measure=scores["measure"].map(keys)).dropna(subset="measure"), ideals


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
    """1 where an interval holds the true value, 0 where it misses, NaN if either is lacking."""
    lower, truth, upper = (selected[name] for name in ("lower", "true", "upper"))
    known = lower.notna() & truth.notna() & upper.notna()
    return ((lower <= truth) & (truth <= upper)).astype(float).where(known)


def target_fits(records: Records) -> pd.DataFrame:
    """A row for each completed fit and each of its estimands: the answer, and each of `MEANS`.

    A fit that gave no answer, as by leaving the target out, did not reject. Leaving it out of the
    rejection rate too would overstate both the power and the type I error of a selection.
    """
    fits = records.fits[FIT].merge(records.targets)
    fits = fits.merge(records.estimates, how="left", indicator="joined")
    at_point = fits[[*FIT, "estimand"]].merge(records.point_truths, how="left")
    fits["true"] = at_point["true"].fillna(fits["true"])
    left_out = fits.pop("joined") == "left_only"
    fits["estimate"] = fits["estimate"].where(np.isfinite(fits["estimate"]))
    error, rejects = (
        fits["estimate"] - fits["true"],
        1 - covers(fits.assign(true=fits["null_value"])),
    )
    gives_intervals = rejects.notna().groupby([fits[key] for key in TARGET]).transform("any")
    return fits.assign(
        bias=error,
        mse=error**2,
        coverage=covers(fits),
        rejection=rejects.mask(left_out & gives_intervals, 0),
    )


def failures(results: Stored) -> pd.DataFrame:
    """Every fit that failed or did not converge, with its message."""
    wrong = results.fits[results.fits["status"] != "ok"].sort_values("replicate")
    return wrong[["cell", "replicate", "status", "message"]].fillna({"message": ""})


def replicate_values(results: Stored, records: Records) -> pd.DataFrame:
    """A row a fit: its status, estimands, scores, selection, events, penalty and warnings."""
    fits = results.fits.astype({"cell": str, "replicate": int}).set_index(FIT).sort_index()
    scores = records.scores.pivot(index=FIT, columns="measure", values="value")
    settings = results.points.astype({"cell": str, "replicate": int}).set_index(FIT)
    parts = [
        settings.join(fits["status"], how="right"),
        scores.reindex(columns=list(records.ideals)),
    ]
    for place, (name, rows) in enumerate(target_fits(records).groupby("estimand", sort=False), 1):
        prefix = f"{name}_" if place > 1 else "target_"
        parts.insert(place, rows.set_index(FIT)[["true", *ESTIMATES]].add_prefix(prefix))
    for transition in TRANSITIONS if records.targets.empty or len(records.rates) else ():
        rates = records.rates[records.rates["transition"] == transition].set_index(FIT)
        rates = rates[[*RATES, "true_positives", "false_positives"]]
        parts.append(rates.add_suffix(short_name("", transition)))
    table = pd.concat([part.reindex(fits.index) for part in parts], axis=1).reset_index()
    table["design"] = table["cell"].map(records.cells["design"]).astype(str)
    events = results.events[["design", "replicate", *EVENTS]]
    table = table.merge(events.astype({"design": str, "replicate": int}), how="left")
    return table.drop(columns="design").join(
        fits.reset_index().reindex(columns=[*PENALTY, "warnings"])
    )
