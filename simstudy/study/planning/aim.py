"""What a plan aims at, and the curve of that measure against one setting."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import model_validator
from scipy.special import ndtr, ndtri

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.measures.records import RATES, fit_rates
from simstudy.model.refit import Z95
from simstudy.settings import Settings, number, whole
from simstudy.study.cells import Cell
from simstudy.study.settings import FOLDER, RunSettings
from simstudy.study.store.results import Results

# What one fit gives: 0 or 1, a number from 0 to 1, a positive number, or any number.
Kind = Literal["binary", "share", "positive", "real"]


@dataclass(frozen=True)
class Axis:
    """The range of a setting, and the scale on which the search steps along it.

    A `position` is the log of the value; for a hazard `ratio`, the log of its |log|; and on a
    `linear` axis, twice its share of the range. `exponent` is given where theory says that the
    curve is a line in exp(position) ** exponent, as the probit of power is in the root of n.
    """

    low: float
    high: float
    scale: Literal["log", "ratio", "linear"] = "log"
    whole: bool = False
    exponent: float | None = None

    def position(self, value: Any) -> Any:
        if self.scale == "linear":
            return 2 * (value - self.low) / (self.high - self.low)
        return np.log(np.abs(np.log(value)) if self.scale == "ratio" else value)

    def value(self, position: Any) -> Any:
        if self.scale == "linear":
            return self.low + position / 2 * (self.high - self.low)
        size = np.exp(position)
        return np.exp(size * np.sign(np.log(self.low))) if self.scale == "ratio" else size

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest position."""
        first, last = sorted(map(self.position, (self.low, self.high)))
        return first, last

    def rounded(self, position: float) -> float:
        """The nearest value within the range that is short to write."""
        value = float(self.value(np.clip(position, *self.ends)))
        value = round(value) if self.whole else float(f"{value:.5g}")
        return min(max(value, self.low), self.high)


@dataclass(frozen=True, eq=False)
class Batch:
    """The measure in independent replicates at one value. Fits that lack it are left out."""

    value: float
    scores: Floats

    @property
    def mean(self) -> float:
        return float(self.scores.mean()) if len(self.scores) else np.nan

    @property
    def mcse(self) -> float:
        count = len(self.scores)
        return float(self.scores.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan


def pooled(batches: Sequence[Batch]) -> list[Batch]:
    """One batch for each value that has two scores or more, in rising order."""
    merged = (
        Batch(value, np.concatenate([one.scores for one in batches if one.value == value]))
        for value in sorted({one.value for one in batches})
    )
    return [batch for batch in merged if len(batch.scores) > 1]


def excess(batch: Batch, aim: float, kind: Kind) -> float:
    """By how many Monte Carlo standard errors the batch's mean is above the aim."""
    error = np.sqrt(aim * (1 - aim) / len(batch.scores)) if kind == "binary" else batch.mcse
    return (batch.mean - aim) / max(error, 1e-12 * abs(aim), 1e-300)


class Curve:
    """A quasi-likelihood regression of the scores on the position, near `centre`.

    The link is the probit for a share, the log for a positive measure, and else the identity.
    The predictor is a line where the axis has an `exponent`, and otherwise a parabola.
    """

    def __init__(
        self, batches: Sequence[Batch], axis: Axis, kind: Kind, aim: float, centre: float
    ) -> None:
        self.axis, self.kind, self.centre = axis, kind, centre
        self.goal = self._link(aim)
        self.positions = axis.position(np.array([batch.value for batch in batches], float))
        self.degree = min(1 if axis.exponent else 2, len(batches) - 1)
        counts = np.array([len(batch.scores) for batch in batches])
        means = np.array([batch.mean for batch in batches])
        if kind != "real":  # half a fit at the aim keeps the link of a mean of 0 or 1 finite
            means = (counts * means + aim / 2) / (counts + 0.5)
        self.dispersion = 1.0
        if kind != "binary":
            squares = np.array([np.sum((batch.scores - batch.mean) ** 2) for batch in batches])
            spread = np.sum(squares / self._moments(self._link(means))[2]) / np.sum(counts - 1)
            # A measure that hardly varies must not make the curve's own shape seem exact.
            self.dispersion = max(float(spread), (np.ptp(self._link(means)) / 20) ** 2, 1e-300)
        design, predictor = self._design(self.positions), self._link(means)
        for _ in range(25):
            mean, slope, variance = self._moments(predictor)
            weights = counts * slope**2 / variance
            self.covariance = np.linalg.pinv(design.T * weights @ design, 1e-13)
            working = predictor + np.clip((means - mean) / slope, -self._reach, self._reach)
            self.coefficients = self.covariance @ (design.T * weights @ working)
            predictor, earlier = design @ self.coefficients, predictor
            if np.allclose(predictor, earlier, 1e-9, 0):
                break

    def mean(self, positions: Floats) -> Floats:
        """The fitted measure."""
        return self._moments(self._design(positions) @ self.coefficients)[0]

    def excess(self, positions: Floats) -> Floats:
        """By how many standard errors the curve is above the aim."""
        design = self._design(positions)
        variance = self.dispersion * np.sum(design @ self.covariance * design, axis=1)
        return (design @ self.coefficients - self.goal) / np.sqrt(variance)

    @property
    def slope(self) -> float:
        """Of the predictor in the position, at the centre."""
        return float(self.coefficients[1])

    @property
    def noise(self) -> float:
        """The standard deviation of one fit's score at the aim, on the scale of the link."""
        _, slope, variance = self._moments(np.array([self.goal]))
        return float(np.sqrt(self.dispersion * variance[0]) / slope[0])

    def solve(self, first: float, last: float) -> tuple[float, bool, float, float]:
        """Where the curve is nearest the aim, whether it meets it there, and a 95% interval.

        The interval holds the positions at which the curve does not differ from the aim, as in
        Fieller's method. A bound that is not between `first` and `last` is NaN.
        """
        grid = np.linspace(first, last, 801)
        gap = self._design(grid) @ self.coefficients - self.goal
        if not len(roots := _zeros(grid, gap)):
            return float(grid[np.argmin(np.abs(gap))]), False, np.nan, np.nan
        root = float(roots[np.argmin(np.abs(roots - self.centre))])
        bounds = []
        for end in (first, last):
            side = root + (end - root) * np.linspace(0, 1, 401) ** 2
            bounds.append(float([*_zeros(side, np.abs(self.excess(side)) - Z95), np.nan][0]))
        return root, True, bounds[0], bounds[1]

    def _design(self, positions: Floats) -> Floats:
        moved, exponent = positions - self.centre, self.axis.exponent
        moved = np.expm1(exponent * moved) / exponent if exponent else moved
        return np.vander(moved, self.degree + 1, increasing=True)

    @property
    def _reach(self) -> float:
        """The longest step of the iteration, which a nearly flat link would otherwise overshoot."""
        return np.inf if self.kind == "real" else 10

    def _link(self, mean: Any) -> Any:
        if self.kind == "positive":
            return np.log(np.maximum(mean, 1e-300))
        return mean if self.kind == "real" else ndtri(mean)

    def _moments(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, its derivative in the predictor, and the variance up to the dispersion."""
        if self.kind == "real":
            return predictor, np.ones_like(predictor), np.ones_like(predictor)
        if self.kind == "positive":
            mean = np.exp(np.clip(predictor, -300, 300))
            return mean, mean, mean**2
        predictor = np.clip(predictor, -6, 6)
        mean = ndtr(predictor)
        return mean, np.exp(-(predictor**2) / 2) / np.sqrt(2 * np.pi), mean * (1 - mean)


def _zeros(grid: Floats, values: Floats) -> Floats:
    """Where the values change sign, by linear interpolation, in the order of the grid."""
    at = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    return grid[at] + (grid[at + 1] - grid[at]) * values[at] / (values[at] - values[at + 1])


OF_THE_TARGET: dict[str, Kind] = {"power": "binary", "coverage": "binary", "width": "positive"}
_RATE = re.compile(rf"({'|'.join(RATES)})(?:_(01|02|12))?")


class Aim(Settings):
    """The `value` that the mean of `measure` should reach, and how closely and where to search."""

    measure: str = "power"
    """Of the target: `power`, `width`, `coverage`. Of a selection: `tpr`, `fpr`, `fdr`, `exact`,
    or as in `tpr_02`. Or [any measure](measures.md)."""
    value: float = 0.8
    """What the measure's mean should be."""
    precision: Annotated[float, number(0.001, 1)] = 0.05
    """Half the width of the answer's interval, as a share of the answer; for a hazard ratio, of
    its log; for a range from 0 or below, of the range."""
    range: tuple[float, float] | None = None
    """`[low,high]`. By default a factor of 10 either way, and of 100 for `n_train`."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.kind in ("binary", "share") and not 0 < self.value < 1:
            raise ValueError(f"value={self.value:g} must be between 0 and 1 for {self.measure}")
        if self.kind == "positive" and self.value <= 0:
            raise ValueError(f"value={self.value:g} must be above 0 for {self.measure}")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError(f"range must be [low, high], not {list(self.range)}")
        return self

    @property
    def kind(self) -> Kind:
        """What one fit's score is."""
        if rate := _RATE.fullmatch(self.measure):
            return "binary" if rate[1] == "exact" else "share"
        return OF_THE_TARGET.get(self.measure, "real")

    @property
    def is_stored_score(self) -> bool:
        """Whether it is one of a study's `measures`, and not read from the coefficients."""
        return self.measure not in OF_THE_TARGET and not _RATE.fullmatch(self.measure)

    def transition(self, cell: Cell) -> str:
        """That of a selection's rate: as named, as in `tpr_02`; else the target's; else 0->1."""
        if (rate := _RATE.fullmatch(self.measure)) and rate[2]:
            return "->".join(rate[2])
        return (cell.design.target_position or TRANSITIONS)[0]

    def scores(self, results: Results, cell: Cell, count: int) -> Floats:
        """For each of the cell's first replicates. NaN is none, but a failed fit has power 0."""
        if self.is_stored_score:
            return _by_replicate(self._stored(results), cell, count)["value"].to_numpy(float)
        if self.measure not in OF_THE_TARGET:
            return self._rates(results, cell, count)
        fits = target_fits(results, cell, count)
        if self.measure == "power":
            return rejections(fits)
        if self.measure == "width":
            return (fits["upper"] - fits["lower"]).to_numpy()
        known = fits[["lower", "upper", "true"]].notna().all(axis=1)
        covers = (fits["lower"] <= fits["true"]) & (fits["true"] <= fits["upper"])
        return np.where(known, covers, np.nan)

    def _stored(self, results: Results) -> pd.DataFrame:
        parts = [name for name in results.measures if name.startswith(f"{self.measure}.")]
        has_values = results.scores["value"].notna().any()
        if self.measure not in results.measures and (parts or has_values):
            raise InputError(
                f"aim.measure={self.measure} is not one number; "
                f"choose from {', '.join(parts or results.measures)}"
            )
        return results.scores[results.scores["measure"] == self.measure]

    def _rates(self, results: Results, cell: Cell, count: int) -> Floats:
        transition, table = self.transition(cell), results.coefficients
        if transition not in results.cells.set_index("cell")["transitions"][cell.id]:
            return np.full(count, np.nan)
        acts = cell.design.effects[transition] != 0
        chosen = table[(table["cell"] == cell.id) & (table["transition"] == transition)]
        is_true = acts[chosen["covariate"].to_numpy() - 1]
        true, false = (
            np.bincount(chosen["replicate"][kept], minlength=count + 1)[1 : count + 1]
            for kept in (is_true, ~is_true)
        )
        rates = fit_rates(true, false, acts.sum(), (~acts).sum())[self.measure.partition("_")[0]]
        return np.where(failures(results, cell, count).notna(), np.nan, rates)


class PlanSettings(RunSettings):
    """A plan also takes every setting of a run, except `precision`."""

    solve: str = "n_train"
    """Any numeric setting of the data or of a method. The search starts from its value. One of
    your own is whole if written so: 2, and not 2.0."""
    aim: Aim = Aim()
    """What the search should reach."""
    replicates: Annotated[int, whole(200, 1_000_000)] = 3000
    """The most fits for one answer."""
    output: Annotated[Path, FOLDER] = Path("out/plan")
    """The folder."""


def target_fits(results: Results, cell: Cell, count: int) -> pd.DataFrame:
    """A row a replicate: the target's `true` value, `estimate`, `se`, `lower` and `upper`."""
    assert cell.design.target_position
    (transition, column), table = cell.design.target_position, results.coefficients
    own = table[(table["transition"] == transition) & (table["covariate"] == column + 1)]
    fits = _by_replicate(own, cell, count)[["estimate", "se", "lower", "upper"]]
    return fits.assign(true=cell.design.estimands[transition][column])


def rejections(fits: pd.DataFrame) -> Floats:
    """1 where the 95% interval leaves out a hazard ratio of 1; 0 where not, or there is none."""
    return ((fits["lower"] > 0) | (fits["upper"] < 0)).to_numpy(float)


def failures(results: Results, cell: Cell, count: int) -> pd.Series:
    """The message of each replicate whose fit failed, and NaN for the others."""
    fits = _by_replicate(results.fits, cell, count)
    return fits["message"].where(fits["status"] == "failed")


def _by_replicate(table: pd.DataFrame, cell: Cell, count: int) -> pd.DataFrame:
    return table[table["cell"] == cell.id].set_index("replicate").reindex(range(1, count + 1))
