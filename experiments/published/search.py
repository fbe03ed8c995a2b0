"""The outer loop, with HIDeM's treatment of unconverged fits and of ties."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from published.fits import Candidate, ColdFits
from simstudy.model.problems import Problem
from simstudy.model.search.selection import Selection


def shortlist(bics: Sequence[float], converged: Sequence[bool], keep: int) -> list[int]:
    """The places on a path, in order of increasing lambda, that go on to the joint fits.

    The `keep` least distinct BICs of the converged fits qualify, or the least of all if none
    converged. As many lambdas go on as BICs qualify: the smallest that have one of them.
    """
    eligible = {bic for bic, good in zip(bics, converged, strict=True) if good}
    least = sorted(eligible)[:keep] or [min(bics)]
    return [place for place, bic in enumerate(bics) if bic in least][: len(least)]


def joint_fits(fits: ColdFits, mix: float, grid: Sequence[float], keep: int) -> list[Candidate]:
    """The paper's section 2.4.3: a path for each transition alone, then the best crossed."""
    transitions, grid, kept = range(len(fits.problem.scales)), sorted(grid), []
    for h in transitions:
        path = [fits(mix, [lam if g == h else None for g in transitions]) for lam in grid]
        places = shortlist([fit.bic for fit in path], [fit.stop.converged for fit in path], keep)
        kept.append([grid[place] for place in places])
    return [fits(mix, lambdas) for lambdas in product(*kept)]


def least_bic(problem: Problem, candidates: Sequence[Candidate]) -> Selection:
    """The joint fit of least BIC, converged or not, as HIDeM's vignettes take it."""
    best = min(candidates, key=lambda candidate: candidate.bic)
    parameters = tuple(np.concatenate([p.baseline, p.beta]) for p in best.stop.positions)
    coefficients = problem.coefficients(parameters)
    return Selection(
        coefficients=coefficients,
        selected=tuple(beta != 0 for beta in coefficients),
        mix=float(best.mix),
        lambdas=tuple(lam for lam in best.lambdas if lam is not None),
        loglik=best.stop.loglik,
        objective=best.stop.objective,
        score=best.bic,
        converged=best.stop.converged,
        parameters=parameters,
    )
