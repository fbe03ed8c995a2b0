"""Sections that check that the screened search ends where the exhaustive one does."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from experiments.benchmark.timing import CHECKOUT, PAPER_GRID, cohort, timed
from simstudy.methods.built_in import RegCox, RegIdmIct, RegIdmTt, RegPhm
from simstudy.methods.contract import TrainingSample
from simstudy.model.baselines import MSpline
from simstudy.simulate.design import PAPER_LABELS
from simstudy.study.cells import Cell
from simstudy.study.debugging import Replayer
from simstudy.study.replicate import Replicate, prepared
from simstudy.study.results import load_results

STORES = {"paper": 200, "paper-weibull": 20}  # replicates of each scenario
HARD_REPLICATES = 24  # which go round the paper's scenarios and the two grids
QUARTER, FEW = {"scenario": {"effect_size": 0.25}}, {"n_train": 500}
CORRELATED = {"covariates": {"correlation": 0.9, "block_size": 10}}
WIDE = {"covariates": {"count": 200}}
HARD: dict[str, tuple[dict[str, Any], str]] = {
    "a quarter of the effects": (QUARTER, "elastic_net"),
    "500 subjects": (FEW, "elastic_net"),
    "correlation 0.9": (CORRELATED, "elastic_net"),
    "200 covariates": (WIDE, "elastic_net"),
    "MCP": ({}, "mcp"),
    "the first three at once": (QUARTER | FEW | CORRELATED, "elastic_net"),
}


def stores() -> Iterator[str]:
    """The covariates that each method selects, against the committed results of a full search."""
    for name, count in STORES.items():
        folder = CHECKOUT / "results" / name
        results = load_results(folder)
        stored = results.coefficients.query(f"replicate <= {count}")
        chosen = stored["transition"] + ":" + stored["covariate"].astype(str)
        sets = chosen.groupby([stored["cell"], stored["replicate"]]).agg(frozenset).to_dict()
        tasks = []
        for _, ids in results.cells.groupby("design")["cell"]:
            cells = [Replayer(folder).cell(cell) for cell in ids]
            for number in range(1, count + 1):
                expected = [sets.get((cell, number), frozenset()) for cell in ids]
                tasks.append(delayed(_against_store)(cells, number, expected))
        rows = pd.DataFrame([row for own in Parallel(n_jobs=-1)(tasks) for row in own])
        for method, own in rows.groupby("method"):
            yield f"{name}, {method}: the same in {own['same'].sum()} of {len(own)}"
            yield from _differences(own)


def hard() -> Iterator[str]:
    """The screened search against the exhaustive one, on designs that it was not tuned on."""
    for name, (changes, penalty) in HARD.items():
        numbers = range(1, HARD_REPLICATES + 1)
        found = Parallel(n_jobs=-1)(delayed(_hard)(changes, penalty, n) for n in numbers)
        rows = pd.DataFrame([row for own in found for row in own])
        yield (
            f"{name}: the same in {rows['same'].sum()} of {len(rows)} searches, "
            f"of which {rows['other_mix'].sum()} end below mix 1; "
            f"{rows['exhaustive_seconds'].sum() / rows['seconds'].sum():.1f} times as fast"
        )
        yield from _differences(rows)


def _differences(rows: pd.DataFrame) -> Iterator[str]:
    for row in rows[~rows["same"]].itertuples():
        yield f"  {row.method}, {row.case}: BIC {row.excess:+.3f} from the exhaustive winner's"


def _against_store(cells: list[Cell], number: int, expected: list[frozenset]) -> list[dict]:
    replicate, rows = Replicate(cells[0].design, number), []
    for cell, stored in zip(cells, expected, strict=True):
        method = prepared(cell)
        sample = replicate.sample(cell, method)
        selected = method(sample).selected
        found = {f"{h}:{j + 1}" for h, mask in selected.items() for j in np.flatnonzero(mask)}
        row = _compare(method, sample) if found != stored and isinstance(method, RegIdmIct) else {}
        case = f"{cell.design.label} replicate {number}"
        rows.append(row | {"method": cell.method.name, "case": case, "same": found == stored})
    return rows


def _hard(changes: dict[str, Any], penalty: str, number: int) -> list[dict]:
    cases = list(product((PAPER_GRID, None), PAPER_LABELS))
    grid, label = cases[number % len(cases)]
    drawn, rng = cohort(label, number, **changes), np.random.default_rng(0)
    sample = TrainingSample(drawn.observed, drawn.covariates, MSpline(), rng, drawn.true)
    return [
        _compare(kind(penalty, grid=grid), sample)
        | {"method": kind.__name__, "case": f"{label} replicate {number}, grid={grid}"}
        for kind in (RegIdmIct, RegIdmTt, RegPhm, RegCox)
    ]


def _compare(method: RegIdmIct, sample: TrainingSample) -> dict[str, Any]:
    problem = method.problem(sample)
    seconds, screened = timed(method.choose, problem)
    exhaustive_seconds, exhaustive = timed(replace(method, exhaustive=True).choose, problem)
    return {
        "same": np.array_equal(screened.selected, exhaustive.selected),
        "excess": screened.score - exhaustive.score,
        "other_mix": exhaustive.mix < 1 and np.any(exhaustive.selected),
        "seconds": seconds,
        "exhaustive_seconds": exhaustive_seconds,
    }
