"""The unpenalized fit of a selected model, with 95% intervals for its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.baselines import Baseline, Baselines, Clock, each_transition, theta_slices
from simstudy.model.penalties import PenaltyFunction
from simstudy.model.prediction import Intensity
from simstudy.model.problems import Problem
from simstudy.model.regression import Point
from simstudy.model.search.selection import Selection
from simstudy.model.solvers.base import Solution, Solver, starting
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.model.variants import Family

REFIT_SOLVER = ProximalNewton(tolerance=1e-6)
COARSE = ProximalNewton(tolerance=0.05)
FLAT = 1e-10  # an eigenvalue of the information's correlation matrix below this is zero


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum-likelihood fit.

    `parameters` holds every transition's theta, any extra parameters of the `family`, and then
    every transition's selected coefficients on their own scale.

    In `covariance`, a spline weight at zero counts as known, and has a row of
    zeros. Where the data cannot tell parameters apart, it is a pseudo-inverse and `identified`
    is false. `baseline` and `clock` are those of the `Problem`. A Cox model has no baseline, no
    theta and no `intensities`.
    """

    baseline: Baselines | None
    centers: tuple[Floats, ...]
    selected: tuple[Bools, ...]
    parameters: Floats
    covariance: Floats
    identified: Bools
    loglik: float
    converged: bool
    clock: Clock = "study"
    family: Family = field(default=Family(), kw_only=True)
    departures: Floats | None = field(default=None, kw_only=True)  # see `_profile`

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """A baseline for each transition; none for a Cox model."""
        return () if self.baseline is None else each_transition(self.baseline, len(self.selected))

    @property
    def singular(self) -> bool:
        """Whether some parameter is not identified."""
        return not self.identified.all()

    @property
    def coefficients(self) -> tuple[Floats, ...]:
        """For each transition, a value for every covariate: 0 where not selected."""
        return self._by_covariate(self.parameters, 0.0)

    @property
    def standard_errors(self) -> tuple[Floats, ...]:
        """NaN where not selected or not identified."""
        errors = np.sqrt(np.diag(self.covariance))
        return self._by_covariate(np.where(self.identified, errors, np.nan), np.nan)

    @cached_property
    def intensities(self) -> tuple[Intensity, ...]:
        """The fitted intensity of each transition."""
        return self.at(self.parameters)

    @property
    def n_theta(self) -> int:
        """How many of `parameters` belong to the baselines and the family."""
        return len(self.parameters) - sum(int(mask.sum()) for mask in self.selected)

    @property
    def extra(self) -> Floats:
        """The estimates of the family's extra parameters."""
        return self.parameters[self.n_theta - len(self.family.extra) : self.n_theta]

    @property
    def _chosen(self) -> tuple[Bools, ...]:
        """What is reported as selected. An average over models predicts with more than that."""
        return self.selected

    @property
    def _inclusion(self) -> tuple[Floats, ...] | None:
        """The probability that each covariate acts, if the method gives one."""
        return None

    def _doubts(self, terms: Sequence[Sequence[str]]) -> list[str]:
        """Warnings from the method's checks of itself, given each transition's names of terms."""
        return []

    def _forecast(
        self,
        covariates: Sequence[Floats],
        start: Floats,
        horizon: Floats,
        onset: Floats | float | None = None,
    ) -> dict[str, Floats]:
        """The state probabilities and expected times, for each row of the covariates."""
        runs = self.family.forecasts(
            self.intensities, self.extra, covariates, start, horizon, onset
        )
        chunks = [forecast.at(forecast.thetas, forecast.eta) for _, forecast in runs]
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def _widened(self, among: Sequence[Bools], centers: tuple[Floats, ...]) -> "Estimate":
        """As a fit of more covariates, of which those marked in `among` were the candidates."""
        selected = tuple(map(placed, self.selected, among))
        return replace(self, selected=selected, centers=centers)

    def at(self, parameters: Floats) -> tuple[Intensity, ...]:
        """The intensities at other values of `parameters`."""
        if self.baseline is None:
            raise TypeError("a Cox model has no parametric intensities")
        thetas = [parameters[own] for own in theta_slices(self.baselines)]
        betas = self._by_covariate(parameters, 0.0)
        clocks: list[Clock] = ["study", "study", self.clock]
        return tuple(map(Intensity, self.baselines, thetas, betas, self.centers, clocks))

    def _by_covariate(self, values: Floats, fill: float) -> tuple[Floats, ...]:
        selected = np.concatenate(self.selected)
        spread = placed(np.asarray(values[self.n_theta :], float), selected, fill)
        return tuple(np.split(spread, np.cumsum([len(mask) for mask in self.selected])[:-1]))


def placed(values: np.ndarray, among: Bools, fill: float = 0) -> np.ndarray:
    """`values` at the places marked in `among`, and `fill` at the others."""
    spread = np.full(len(among), fill, values.dtype)
    spread[among] = values
    return spread


def refit(
    problem: Problem, selected: Sequence[Bools] | None = None, start: Selection | None = None
) -> Estimate:
    """Maximize the likelihood over these covariates (all by default), from `start` if given."""
    masks = tuple(
        np.ones(len(scale), bool) if selected is None else np.asarray(selected[h], dtype=bool)
        for h, scale in enumerate(problem.scales)
    )
    solutions = []
    for b, (block, keep) in enumerate(zip(problem.blocks, problem.by_block(masks), strict=True)):
        x = start.parameters[b][block.kept(keep)] if start else None
        # Nodes are added only at an optimum, so a coarse one first spares converging twice.
        solutions.append(maximize(maximize(starting(block.restricted(keep), x), COARSE)))
    return estimate_from(problem, masks, solutions)


def maximize(start: Solution, solver: Solver = REFIT_SOLVER) -> Solution:
    """The maximum of the likelihood without a penalty."""
    none = np.zeros(len(start.point.x))
    return solver(PenaltyFunction(none, none), start)


def estimate_from(
    problem: Problem, selected: Sequence[Bools], solutions: Sequence[Solution]
) -> Estimate:
    """Gather each block's solution into one estimate on the covariates' own scale."""
    points = [solution.point for solution in solutions]
    covariances, identified = zip(*map(covariance_at, points), strict=True)
    is_beta = np.concatenate([p.regression.spread([1] * len(p.eta)) for p in points])
    order = np.argsort(is_beta, kind="stable")
    scales = [scale[mask] for scale, mask in zip(problem.scales, selected, strict=True)]
    scale = np.concatenate([np.ones(np.sum(is_beta == 0)), *scales])
    return Estimate(
        baseline=problem.baseline,
        centers=problem.centers,
        selected=tuple(selected),
        parameters=np.concatenate([point.x for point in points])[order] / scale,
        covariance=block_diag(*covariances)[np.ix_(order, order)] / np.outer(scale, scale),
        identified=np.concatenate(identified)[order],
        loglik=sum(point.loglik for point in points),
        converged=all(solution.converged for solution in solutions),
        clock=problem.clock,
        family=problem.family,
    )


@np.errstate(all="ignore")
def covariance_at(point: Point) -> tuple[Floats, Bools]:
    """The inverse information among parameters off their bounds, and which are identified.

    At a bound the likelihood need not be flat or concave, so that direction has no place in the
    inverse: with it, variances can come out negative.
    """
    information = point.information()
    free = point.x > point.regression.lower
    informed = free & (np.diag(information) > 0) & np.isfinite(information).all(axis=0)
    root = np.sqrt(np.diag(information)[informed])
    values, vectors = np.linalg.eigh(information[np.ix_(informed, informed)] / np.outer(root, root))
    curved = values > FLAT
    factor = vectors[:, curved] / np.sqrt(values[curved]) / root[:, None]
    covariance, identified = np.zeros_like(information), ~free
    covariance[np.ix_(informed, informed)] = factor @ factor.T
    identified[informed] = np.sum(vectors[:, ~curved] ** 2, axis=1) < 1e-6
    return covariance, identified


LEVEL = 0.95
Z95 = float(ndtri((1 + LEVEL) / 2))


class CoefficientIntervals(NamedTuple):
    """For each transition, a value for every covariate: NaN where there is no standard error."""

    lower: tuple[Floats, ...]
    upper: tuple[Floats, ...]
    p: tuple[Floats, ...]


def small_sample_errors(estimate: Estimate, events: Ints) -> tuple[Floats, ...]:
    """Standard errors times sqrt(d / (d - k)), for a transition of d events and k coefficients.

    The information understates the variance where there are few events a coefficient.
    """
    parts = zip(estimate.standard_errors, estimate.selected, np.maximum(events, 1), strict=True)
    return tuple(se * np.sqrt(d / max(d - mask.sum(), 1)) for se, mask, d in parts)


def wald(estimate: Estimate, errors: tuple[Floats, ...] | None = None) -> CoefficientIntervals:
    """Valid if the covariates were chosen without these subjects."""
    pairs = zip(estimate.coefficients, errors or estimate.standard_errors, strict=True)
    rows = [(b - Z95 * se, b + Z95 * se, 2 * ndtr(-np.abs(b) / se)) for b, se in pairs]
    return CoefficientIntervals(*zip(*rows, strict=True))


def conditional(
    estimate: Estimate, errors: tuple[Floats, ...], thresholds: tuple[Floats, ...]
) -> CoefficientIntervals:
    """Valid if each covariate was selected because the size of its estimate passed a threshold."""
    rows = []
    for b, se, own in zip(estimate.coefficients, errors, thresholds, strict=True):
        lower, upper, p = np.full((3, len(b)), np.nan)
        for j in np.flatnonzero(np.isfinite(se)):
            lower[j], upper[j], p[j] = truncated_normal_interval(b[j] / se[j], own[j] / se[j])
        rows.append((lower * se, upper * se, p))
    return CoefficientIntervals(*zip(*rows, strict=True))


def truncated_normal_interval(z: float, threshold: float) -> tuple[float, float, float]:
    """Limits for the mean of a unit normal Z that is seen only if |Z| >= threshold, and its p.

    They are the means under which z is the 97.5% and the 2.5% quantile of what can be seen.
    """
    if z < 0:
        lower, upper, p = truncated_normal_interval(-z, threshold)
        return -upper, -lower, p
    # Selection is by likelihood ratio, which z can fall just short of.
    threshold = min(threshold, z)

    def beyond(mean: float) -> float:
        seen = np.logaddexp(log_ndtr(mean - threshold), log_ndtr(-mean - threshold))
        return float(np.exp(log_ndtr(mean - z) - seen))

    lower, upper = (
        brentq(lambda mean, share=share: beyond(mean) - share, -2 * Z95, z + 2 * Z95)
        for share in ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
    )
    return lower, upper, min(2 * beyond(0.0), 1.0)
