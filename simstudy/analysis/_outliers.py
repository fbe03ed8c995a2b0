"""Values that lie far outside their column and sway the fit."""

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import listing, name_rows
from simstudy.model.inference._profile import point_of
from simstudy.model.inference.refit import Estimate
from simstudy.model.problems import Problem

# Far values are at most 1% of the rows (or three), lie three times as far from the median as any
# other, and eight of the others' standard deviations from it.
FEW, FEWEST, GAP, FAR = 0.01, 3, 3.0, 8.0
# No column has them unless a value is so many of its deviations from its mean. Where they are at
# most 1% of the rows, they cannot inflate that deviation as much.
SCREEN, LONG_SCREEN = 4.0, 5.5
# They sway a fit if without them a score moves by two standard errors or a standard error doubles,
# or if they multiply an intensity by more than exp(10) and are not just the end of a long tail.
SHIFT, WIDENING, LARGEST_EFFECT = 2.0, 2.0, 10.0
MOST_NAMED = 5


def notes(
    estimate: Estimate, problem: Problem, terms: list[list[str]], values: pd.DataFrame
) -> list[str]:
    """A note for each term with such values. Where no value is far, nothing is evaluated.

    Args:
        estimate: The final fit.
        problem: What it was fitted to, which may be a part of the sample.
        terms: The names of each transition's covariates.
        values: The whole sample's terms, whose index names the rows.
    """
    if len(problem.blocks) > 1:
        return []
    designs = problem.blocks[0].designs
    far = {key: _far_by_column(z) for key, z in {id(z): z for z in designs}.items()}
    if not any(far.values()):
        return []
    with np.errstate(all="ignore"):
        residuals = point_of(estimate, problem).evaluation.d_eta
    swayed: dict[str, list[str]] = {}
    columns: dict[str, tuple[Floats, Bools]] = {}
    for h, design in enumerate(designs):
        for j, rows in far[id(design)].items():
            column = problem.covariates[h][:, j]
            beta, se = estimate.coefficients[h][j], estimate.standard_errors[h][j]
            if not estimate.converged or _sways(column, rows, residuals[h], beta, se):
                swayed.setdefault(terms[h][j], []).append(TRANSITIONS[h])
                columns[terms[h][j]] = column, rows
    named = [_note(term, *columns[term], own, values) for term, own in swayed.items()]
    if len(named) > MOST_NAMED:
        others = listing(f"'{term}'" for term in list(swayed)[MOST_NAMED:])
        named[MOST_NAMED:] = [f"Extreme values of {others} sway the fit too."]
    return named


def _far_by_column(design: Floats) -> dict[int, Bools]:
    """The far rows of each standardized covariate that has any."""
    reach = np.maximum(design.max(axis=1, initial=0), -design.min(axis=1, initial=0))
    screen = LONG_SCREEN if FEW * design.shape[1] >= FEWEST else SCREEN
    found = {int(j): _far(design[j]) for j in np.flatnonzero(reach > screen)}
    return {j: rows for j, rows in found.items() if rows.any()}


def _far(column: Floats) -> Bools:
    distance = np.abs(column - np.median(column))
    largest = -np.sort(-distance)[: max(int(FEW * len(column)), FEWEST) + 1]
    # Where all others are equal, as for a rare exposure, nothing says what is far.
    for count in np.flatnonzero((largest[:-1] > GAP * largest[1:]) & (largest[1:] > 0))[::-1]:
        rows = distance >= largest[count]
        if largest[count] > FAR * column[~rows].std():
            return rows
    return np.zeros(len(column), bool)


@np.errstate(all="ignore")
def _sways(column: Floats, rows: Bools, residuals: Floats, beta: float, se: float) -> bool:
    """Judged by the score of the covariate, which is the sum of its products with the residuals."""
    centred = column - column[~rows].mean()
    scores = centred * residuals
    spread = np.linalg.norm(scores[~rows])  # one over the standard error without those rows
    without = scores[~rows].sum() / spread
    if beta:
        long_tail = np.abs(centred[~rows]).max() > FAR * centred[~rows].std()
        effect = 0.0 if long_tail else np.abs(beta * centred[rows]).max()
        return not (abs(without) < SHIFT and se * spread > 1 / WIDENING and effect < LARGEST_EFFECT)
    # It was left out, and might be selected without them.
    with_them = scores.sum() / np.linalg.norm(scores)
    return bool(without**2 > np.log(len(column)) and abs(without - with_them) > SHIFT)


def _note(term: str, column: Floats, rows: Bools, on: list[str], values: pd.DataFrame) -> str:
    far, others = np.unique(column[rows]), column[~rows]
    where = ""
    if term in values and (marked := values[term].isin(far).to_numpy()).any():
        where = f" in {name_rows(values.index, marked)}"
    return (
        f"'{term}' has the extreme value{'s' * (len(far) > 1)} {listing(f'{x:g}' for x in far)}"
        f"{where}, and is otherwise from {others.min():g} to {others.max():g}. This sways the fit "
        f"of {listing(on)}. Check for an error, or use a transformation such as the logarithm."
    )
