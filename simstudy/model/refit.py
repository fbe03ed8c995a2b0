"""The unpenalized fit of a selected model, with 95% intervals for its coefficients.

A search works on standardized covariates, block by block. An `Estimate` is on the covariates' own
scale and has all transitions, so it is what gets reported, saved and used to predict.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import stdtr

from simstudy.arrays import Bools, Floats, placed, slices
from simstudy.model import prediction
from simstudy.model.baselines import (
    Baseline,
    Baselines,
    Clock,
    each_transition,
    theta_slices,
)
from simstudy.model.freedom import CERTAIN, Freedom
from simstudy.model.likelihoods.base import Likelihood
from simstudy.model.likelihoods.exact import PartialLikelihood
from simstudy.model.penalties import PenaltyFunction
from simstudy.model.prediction import Forecast, Intensity, Onset, Quantities, Tables
from simstudy.model.problems import Problem
from simstudy.model.regression import Point
from simstudy.model.search.selection import Selection
from simstudy.model.solvers import ProximalNewton, Solution, Solver, starting
from simstudy.model.variants import PLAIN, Family

REFIT_SOLVER = ProximalNewton(tolerance=1e-6)
ROUGH = ProximalNewton(tolerance=0.05)  # enough to rank fits, as a likelihood is flat at its top
FLAT = 1e-10  # an eigenvalue of the information's correlation matrix below this is zero


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum-likelihood fit.

    Attributes:
        baseline: That of the `Problem`. A Cox model has none, and so no theta or `intensities`.
        centers: For each transition, the covariates' values at which its baseline applies.
        selected: For each transition, which covariates have a coefficient.
        parameters: Every transition's theta, any extra parameters of the `family`, and then every
            transition's selected coefficients.
        covariance: That of `parameters`. A spline weight at zero counts as known, and has a row of
            zeros. Where the data cannot tell parameters apart, this is a pseudo-inverse.
        identified: False for each of those parameters.
        departures: Changes of `parameters` that the data allow and `covariance` does not show, if
            they were looked for: see `uncertainty` and `restarts`.
        freedom: How well `covariance` is itself known.
        likelihoods: Each block's, with the quadrature that the fit ended on, if they are at hand.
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
    family: Family = PLAIN
    departures: Floats | None = None
    freedom: Freedom = CERTAIN
    likelihoods: tuple[Likelihood, ...] = ()

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """A baseline for each transition; none for a Cox model."""
        return () if self.baseline is None else each_transition(self.baseline, len(self.selected))

    @cached_property
    def coefficients(self) -> tuple[Floats, ...]:
        """For each transition, a value for every covariate: 0 where not selected."""
        return self.by_covariate(self.parameters, 0.0)

    @cached_property
    def standard_errors(self) -> tuple[Floats, ...]:
        """Like `coefficients`, with NaN where not selected or not identified."""
        errors = np.sqrt(np.diag(self.covariance))
        return self.by_covariate(np.where(self.identified, errors, np.nan), np.nan)

    @property
    def variances(self) -> tuple[Floats, Floats]:
        """Of each parameter: the part between imputed copies, and the whole."""
        between, total = self.freedom.between, np.diag(self.covariance)
        return 0 * total if between is None else np.diag(between), total

    @property
    def quantiles(self) -> Floats:
        """For each parameter, how many standard errors its 95% limits lie from it."""
        return np.broadcast_to(self.freedom.quantile(*self.variances), self.parameters.shape)

    def variances_of(self, gradients: Floats) -> tuple[Floats, Floats]:
        """As `variances`, for the quantities that have these gradients in `parameters`."""
        total = np.sum(gradients @ self.covariance * gradients, axis=-1).clip(0)
        return self.freedom.variance_between(gradients), total

    def margins(self, gradients: Floats) -> Floats:
        """How far the 95% limits of such quantities lie from them, by the delta method."""
        return self.freedom.margin(*self.variances_of(gradients))

    @cached_property
    def intensities(self) -> tuple[Intensity, ...]:
        """The fitted intensity of each transition."""
        return self.at(self.parameters)

    @property
    def n_theta(self) -> int:
        """How many of `parameters` belong to the baselines and the family."""
        return len(self.parameters) - sum(map(np.count_nonzero, self.selected))

    @property
    def betas(self) -> list[slice]:
        """Where each transition's selected coefficients are in `parameters`."""
        return slices(np.cumsum([self.n_theta, *(mask.sum() for mask in self.selected)]))

    @property
    def extra(self) -> Floats:
        """The estimates of the family's extra parameters."""
        return self.parameters[self.n_theta - len(self.family.extra) : self.n_theta]

    @property
    def chosen(self) -> tuple[Bools, ...]:
        """What is reported as selected. An average over models predicts with more than that."""
        return self.selected

    @property
    def inclusion(self) -> tuple[Floats, ...] | None:
        """The probability that each covariate acts, if the method gives one."""
        return None

    def doubts(self, terms: Sequence[Sequence[str]]) -> list[str]:
        """Warnings from the method's checks of itself, given each transition's names of terms."""
        return []

    def forecast(
        self, covariates: Tables, start: Floats, horizon: Floats, onset: Onset = None
    ) -> Quantities:
        """The state probabilities and expected times, for each row of the covariates."""
        return prediction.quantities(self.forecasts(covariates, start, horizon, onset))

    def forecasts(
        self, covariates: Tables, start: Floats | float, horizon: Floats, onset: Onset = None
    ) -> Iterator[tuple[slice, Forecast]]:
        """The quadratures of `forecast`, for successive runs of rows."""
        eta = np.concatenate(self.family.predictors(self.intensities, covariates))
        forecast = self.family.forecast(self.intensities, self.extra)
        return prediction.in_runs(forecast, eta, start, horizon, onset)

    def illness_probability(self, covariates: Floats, times: Floats, start: float = 0.0) -> Floats:
        """F01 alone, which is all that most studies need, and much quicker than `forecast`.

        All transitions have the same `covariates` (rows x covariates), and each row has a time.
        """
        if not self.family.frailty and not self.family.changes:
            illness, death, *_ = self.intensities
            z = covariates
            return prediction.illness_probability(illness, death, z, z, times, start)
        runs = self.forecasts([covariates] * 3, start, np.maximum(times, start))
        return np.concatenate([f.at(f.thetas, f.eta, after_onset=False)["f01"] for _, f in runs])

    def widened(self, among: Sequence[Bools], centers: tuple[Floats, ...]) -> "Estimate":
        """The same fit as one of more covariates, among which it had those marked in `among`."""
        selected = tuple(map(placed, self.selected, among))
        return replace(self, selected=selected, centers=centers)

    def at(self, parameters: Floats) -> tuple[Intensity, ...]:
        """The intensities at other values of `parameters`."""
        if self.baseline is None:
            raise TypeError("a Cox model has no parametric intensities")
        thetas = [parameters[k] for k in theta_slices(self.baselines)]
        betas = self.by_covariate(parameters, 0.0)
        clocks: list[Clock] = ["study", "study", self.clock]
        return tuple(map(Intensity, self.baselines, thetas, betas, self.centers, clocks))

    def by_covariate(self, values: Floats, fill: float) -> tuple[Floats, ...]:
        """From a value a parameter to one for each covariate of each transition."""
        selected = np.concatenate(self.selected)
        spread = placed(np.asarray(values[self.n_theta :], float), selected, fill)
        return tuple(np.split(spread, np.cumsum([len(mask) for mask in self.selected])[:-1]))


def refit(
    problem: Problem,
    selected: Sequence[Bools] | None = None,
    start: Selection | Estimate | None = None,
) -> Estimate:
    """The maximum-likelihood fit of a problem.

    Args:
        problem: The model and its data.
        selected: For each transition, a mask of the covariates to keep. By default all are.
        start: A penalized fit to start from, or an estimate of the same covariates.
    """
    masks = tuple(
        np.ones(len(scale), bool) if selected is None else np.asarray(selected[h], dtype=bool)
        for h, scale in enumerate(problem.scales)
    )
    solutions = []
    for b, (block, keep) in enumerate(zip(problem.blocks, problem.by_block(masks), strict=True)):
        x: Floats | None
        if isinstance(start, Estimate):
            x = problem.block_parameters(masks, start.parameters)[b]
        else:
            x = start.parameters[b][block.kept(keep)] if start else None
        # Nodes are added only at an optimum, so a rough one first spares converging twice.
        solutions.append(maximize(maximize(starting(block.restricted(keep), x), ROUGH)))
    return estimate_from(problem, masks, solutions)


PRIOR_SD = 0.5  # of an effect for one SD


def weak_prior(estimate: Estimate, weak: Sequence[Bools]) -> Floats:
    """The precision of a normal prior on each entry of the x that has every candidate.

    The terms marked as `weak` would overfit, or have no maximum. The others have no prior.
    """
    return np.where(np.concatenate([np.zeros(estimate.n_theta, bool), *weak]), PRIOR_SD**-2, 0.0)


def full_model(problem: Problem, estimate: Estimate, prior: Floats) -> Estimate:
    """The illness-death model with every candidate, given the `estimate` of some of them.

    Its covariance is the posterior's, under that `weak_prior`.
    """
    (block,), (likelihood,) = problem.blocks, estimate.likelihoods or [problem.blocks[0].likelihood]
    (x,) = problem.block_parameters(estimate.selected, estimate.parameters)
    start = starting(block.on(likelihood), placed(x, block.kept(estimate.selected)))
    solution = ProximalNewton()(PenaltyFunction(0 * prior, prior / 2), start)
    return estimate_from(problem, list(map(np.ones_like, estimate.selected)), [solution], prior)


def maximize(start: Solution, solver: Solver = REFIT_SOLVER) -> Solution:
    """The maximum of the likelihood without a penalty."""
    zeros = np.zeros(len(start.point.x))
    return solver(PenaltyFunction(zeros, zeros), start)


def estimate_from(
    problem: Problem,
    selected: Sequence[Bools],
    solutions: Sequence[Solution],
    prior: Floats | float = 0.0,
) -> Estimate:
    """Gather each block's solution into one estimate on the covariates' own scale.

    `prior` is the precision of a normal prior on each entry of x, if the fit had one.
    """
    points = [solution.point for solution in solutions]
    covariances, identified = zip(*(covariance_at(point, prior) for point in points), strict=True)
    order, scale = problem.layout(selected)
    covariance = scipy.linalg.block_diag(*covariances) if len(points) > 1 else covariances[0]
    return Estimate(
        baseline=problem.baseline,
        centers=problem.centers,
        selected=tuple(selected),
        parameters=np.concatenate([point.x for point in points])[order] / scale,
        covariance=covariance[np.ix_(order, order)] / np.outer(scale, scale),
        identified=np.concatenate(identified)[order],
        loglik=sum(point.loglik for point in points),
        converged=all(solution.converged for solution in solutions),
        clock=problem.clock,
        family=problem.family,
        likelihoods=tuple(point.regression.likelihood for point in points),
    )


@np.errstate(all="ignore")
def covariance_at(point: Point, prior: Floats | float = 0.0) -> tuple[Floats, Bools]:
    """The inverse information among parameters off their bounds, and which are identified.

    At a bound the likelihood need not be flat or concave, so that direction has no place in the
    inverse: with it, variances can come out negative.
    """
    information = point.information()
    information[np.diag_indices_from(information)] += prior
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


def cox_illness_probability(
    problem: Problem, estimate: Estimate, covariates: Floats, times: Floats
) -> Floats:
    """F01 at a time a row, from a `problems.cox` with the same covariates on both transitions."""
    steps, risks = [], []
    for h, block in enumerate(problem.blocks):
        likelihood, beta = block.likelihood, estimate.coefficients[h]
        assert isinstance(likelihood, PartialLikelihood)
        eta = (beta * problem.scales[h]) @ block.designs[0]
        steps.append((likelihood.event_times[::-1], likelihood.breslow(eta)[::-1]))
        risks.append(np.exp((covariates - problem.centers[h]) @ beta))
    return prediction.breslow_illness_probability(steps, np.array(risks), times)


class CoefficientIntervals(NamedTuple):
    """For each transition, a value for every covariate: NaN where there is no standard error."""

    lower: tuple[Floats, ...]
    upper: tuple[Floats, ...]
    p: tuple[Floats, ...]


def wald(estimate: Estimate, errors: tuple[Floats, ...] | None = None) -> CoefficientIntervals:
    """The usual intervals, which are valid if other subjects chose the covariates."""
    degrees = estimate.freedom.degrees(*estimate.variances)
    of_t = (estimate.by_covariate(values, np.nan) for values in (estimate.quantiles, degrees))
    parts = zip(estimate.coefficients, errors or estimate.standard_errors, *of_t, strict=True)
    rows = [(b - t * se, b + t * se, 2 * stdtr(df, -np.abs(b) / se)) for b, se, t, df in parts]
    return CoefficientIntervals(*zip(*rows, strict=True))


@np.errstate(all="ignore")
def expected_events(estimate: Estimate, problem: Problem) -> Floats:
    """How many made each transition, given what was seen. Undiagnosed deaths are divided."""
    points = points_of(estimate, problem)
    totals = np.concatenate([point.expected_events() for point in points])
    return totals / problem.cohort.stack_sampling.copies


def points_of(estimate: Estimate, problem: Problem) -> list[Point]:
    """Each block's likelihood at an estimate, for the `problem` that it was fitted to."""
    parameters = problem.block_parameters(estimate.selected, estimate.parameters)
    likelihoods = estimate.likelihoods or [block.likelihood for block in problem.blocks]
    parts = zip(
        problem.blocks, problem.by_block(estimate.selected), likelihoods, parameters, strict=True
    )
    return [block.restricted(keep).on(finest).at(x).refined() for block, keep, finest, x in parts]
