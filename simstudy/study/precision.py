"""Adding replicates until a measure's Monte Carlo error is small enough.

A design is judged at counts of replicates that follow from its results alone, so where it stops
depends neither on `n_jobs` nor on interruptions. All its methods get the same replicates.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd
from pydantic import PositiveFloat

from simstudy.errors import InputError
from simstudy.measures.montecarlo import describe
from simstudy.measures.records import RATES, join_records
from simstudy.settings import Settings
from simstudy.study.cells import Cell
from simstudy.study.store.results import Results

FIRST_LOOK = 20  # fewer replicates say too little about their spread
SMALLEST_STEP = 10


class Precision(Settings):
    """The largest Monte Carlo standard error that is wanted for the mean of `measure`."""

    measure: str
    mcse: PositiveFloat

    def check(self, measures: Iterable[str]) -> None:
        """Refuse a `measure` that the run does not compute; `measures` names those that it does."""
        measures = list(measures)  # each may give a mapping, whose values are called `name.key`
        known = list(dict.fromkeys([*RATES, "msep", *measures]))
        if self.measure not in known and self.measure.partition(".")[0] not in measures:
            raise InputError(
                f"precision.measure must be one of {', '.join(known)} or another of `measures`, "
                f"not {self.measure!r}"
            )


def add_until_precise(
    precision: Precision,
    cells: Sequence[Cell],
    most: int,
    bring_to: Callable[[dict[str, int]], Results],
) -> str:
    """Call `bring_to` with growing numbers of replicates by design. Returns how it ended."""
    labels = {cell.design_id: cell.design.label for cell in cells}
    targets = dict.fromkeys(labels, min(FIRST_LOOK, most))
    while True:
        values, errors = _values(bring_to(targets), precision.measure), {}
        for design, count in targets.items():
            own = values[values["cell"].isin([c.id for c in cells if c.design_id == design])]
            errors[design] = _largest_mcse(own[own["replicate"] <= count])
            if not errors[design] > precision.mcse:  # the report shows every stored replicate
                errors[design] = _largest_mcse(own)
        wanted = {
            design: min(most, _next_count(count, errors[design] / precision.mcse))
            for design, count in targets.items()
        }
        if wanted == targets:
            return "\n".join(
                _verdict(precision, labels[design], count, errors[design])
                for design, count in targets.items()
            )
        targets = wanted


def _values(results: Results, measure: str) -> pd.DataFrame:
    """cell, replicate, value, and `part`: the transition, or which of several namesakes."""
    columns: dict[Any, str]
    if measure in RATES:
        table = join_records(results, results.cells.set_index("cell")).rates
        columns = {"transition": "part", measure: "value"}
    else:
        names = [key for key, one in results.measure_settings.items() if one["name"] == measure]
        table = results.scores[results.scores["measure"].isin(names or [measure])]
        columns = {"measure": "part"}
    return table.rename(columns=columns)[["cell", "replicate", "part", "value"]]


def _largest_mcse(values: pd.DataFrame) -> float:
    """Infinite if a mean rests on one value, and NaN if there is none at all."""
    means = describe(values.dropna().groupby(["cell", "part"])["value"])
    return float(means["mcse"].fillna(math.inf).max())


def _next_count(count: int, excess: float) -> int:
    """An MCSE falls as 1 / sqrt(count). Its estimate is rough, so a step at most doubles."""
    if not excess > 1:
        return count
    return max(count + SMALLEST_STEP, math.ceil(count * min(excess, math.sqrt(2)) ** 2 - 1e-9))


def _verdict(precision: Precision, label: str, count: int, error: float) -> str:
    if math.isnan(error):
        return f"{label}: no fit has a value of {precision.measure}; stopped at {count} replicates."
    found = f"the largest MCSE of {precision.measure} is {error:.2g}"
    if error <= precision.mcse:
        return (
            f"{label}: precision.mcse={precision.mcse:g} is met with {count} replicates ({found})."
        )
    return f"{label}: precision.mcse={precision.mcse:g} is NOT met at replicates={count} ({found})."
