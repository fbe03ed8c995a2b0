"""The settings under `aim`, and the score that each fit gets for it."""

import re
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from simstudy.arrays import Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.measures.records import RATES, fit_rates
from simstudy.settings import Settings
from simstudy.study._planning.curve import Kind
from simstudy.study.cells import Cell
from simstudy.study.store.results import Results

OF_THE_TARGET: dict[str, Kind] = {"power": "binary", "coverage": "binary", "width": "positive"}
_RATE = re.compile(rf"({'|'.join(RATES)})(?:_(01|02|12))?")


class Aim(Settings):
    """The `value` that the mean of `measure` should reach, and how closely and where to search."""

    measure: str
    value: float
    precision: Annotated[float, Field(ge=0.001, le=1)]
    range: tuple[float, float] | None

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
