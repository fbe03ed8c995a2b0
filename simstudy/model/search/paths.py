"""Which penalties a search tries, and solving its fits along paths of lambdas.

Solving a search's fits along paths of lambdas, each fit starting from the one before.

A block is an independent factor of the likelihood: all three transitions if onset is interval
censored, or else one of them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.errors import InputError
from simstudy.model import penalties
from simstudy.model.penalties import PenaltyFunction
from simstudy.model.regression import Regression
from simstudy.model.search.criteria import Bic, Candidate, Criterion, InformationCriterion
from simstudy.model.solvers.base import Origin, Solution, Solver, starting
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.settings import SWITCH, Rule, checked, number, numbers, whole

GRID_SPAN = 100.0  # lambda_max over the smallest lambda of a default grid

LAMBDAS, _NUMBER, _COUNT = numbers(), number(), whole(1, 100_000)
_RULES = {
    "penalty": penalties.PENALTY_RULE,
    "mixes": numbers(0, 1),
    "grid": LAMBDAS,
    "n_lambdas": _COUNT,
    "keep": _COUNT,
    "exhaustive": SWITCH,
    "criterion": Rule("a Criterion", lambda value: isinstance(value, Criterion)),
}


@dataclass(frozen=True)
class Search:
    """The penalties to try, and the `criterion` that chooses among them.

    For each of `mixes` (the paper's a), each transition alone is fitted at each lambda of `grid`,
    and the `keep` best lambdas of each are crossed in joint fits. Without a `grid`, each
    transition gets `n_lambdas` log-spaced values from the smallest lambda that selects nothing.
    An `exhaustive` search solves every one of these fits, even those that cannot win.
    """

    penalty: str | penalties.PenaltyFamily = "elastic_net"
    mixes: Sequence[float] = (0.25, 0.5, 0.75, 1.0)
    grid: Sequence[float] | None = None
    n_lambdas: int = 20
    keep: int = 3
    gamma: float | None = None
    solver: Solver = field(default_factory=ProximalNewton)
    exhaustive: bool = False
    criterion: Criterion = field(default=Bic(), kw_only=True)

    def __post_init__(self) -> None:
        for name, kind in _RULES.items():
            if (value := getattr(self, name)) is not None or name != "grid":
                object.__setattr__(self, name, checked(kind, value, name))
        if self.gamma is not None:
            penalties.penalty_family(self.penalty, checked(_NUMBER, self.gamma, "gamma"))

    @property
    def _family(self) -> penalties.PenaltyFamily:
        return penalties.penalty_family(self.penalty, self.gamma)

    @property
    def n_steps(self) -> int:
        """The lambdas of a path."""
        return self.n_lambdas if self.grid is None else len(self.grid)

    def lambdas(self, mix: float, steepest: float, events: int) -> list[float]:
        """A transition's grid, largest first; `steepest` is its largest score at beta = 0."""
        if self.grid is not None:
            return sorted(map(float, self.grid), reverse=True)
        if mix == 0:  # ridge selects everything: go from keeping 1% of an effect to keeping 99%
            return (max(events, 1) * np.geomspace(50, 0.005, self.n_lambdas)).tolist()
        lambda_max = max(steepest, 1.0) * (1 + 1e-4) / mix  # just clear of the first entry
        return (lambda_max * np.geomspace(1, 1 / GRID_SPAN, self.n_lambdas)).tolist()

    def penalize(
        self, block: Regression, mix: float, lambdas: Sequence[float]
    ) -> penalties.PenaltyFunction:
        """The penalty on a block's x, for a lambda of each transition."""
        # The information for a standardized covariate is about its transition's number of events.
        information = np.maximum(block.spread(block.likelihood.events), 1)
        penalty = self._family._function(block.strengths(lambdas), mix, information)
        return penalties.by_term(penalty, block.terms)


def equidistant(ends: Sequence[float], n_lambdas: int) -> list[float]:
    """A grid like that of the paper's authors, who take 20 lambdas from 0.01 to 100."""
    values = checked(LAMBDAS, ends, "grid")
    if len(values) != 2 or values[0] >= values[1]:
        raise InputError(f"grid must be [low, high] with 0 <= low < high, not {ends!r}")
    return np.linspace(values[0], values[1], checked(_COUNT, n_lambdas, "n_lambdas")).tolist()


EMPTY = 1e9  # a lambda under which a transition keeps no penalized covariate
CLEARANCE = 1.01  # a lambda reported as emptying a transition is this far above the least that does

ON_EACH_FIT: ContextVar[Callable[[], None]] = ContextVar("on_each_fit", default=lambda: None)

Lambdas = tuple[float, ...]  # one for each transition of a block


class PenalizedFit(NamedTuple):
    """A block's parameters `x` at these lambdas.

    `objective` is `loglik` less the penalty. `bic` is the score under the search's criterion.
    """

    lambdas: Lambdas
    x: Floats
    loglik: float
    objective: float
    bic: float
    converged: bool


by_bic = attrgetter("bic")
Paths = dict[float, list[list[PenalizedFit]]]  # for each mix, a path for each transition
Enough = Callable[[list[PenalizedFit], Solution], bool]  # of a path so far, and its last solution


@dataclass(frozen=True, eq=False)
class SingleTransition:
    """A block with penalized covariates on transition `h` only.

    `kept` marks its parameters among the block's, and `null` is its fit without those covariates.
    """

    h: int
    kept: Bools
    null: Origin

    @cached_property
    def steepest(self) -> float:
        """The least lasso lambda that selects nothing."""
        return self.null.start().point.steepest(self.h)

    def grid(self, search: Search, mix: float) -> list[Lambdas]:
        """The lambdas of its path, largest first."""
        regression = self.null.regression
        steepest = self.steepest if search.grid is None else np.nan  # which a given grid ignores
        own = search.lambdas(mix, steepest, self._events) if self._penalized.any() else [0.0]
        before, after = (0.0,) * self.h, (0.0,) * (len(regression.designs) - self.h - 1)
        return [(*before, lam, *after) for lam in own]

    def saturated(self, fit: PenalizedFit) -> bool:
        """With more covariates than events, the far end of a path only interpolates the data."""
        wide = self._penalized.sum() >= self._events
        return bool(wide and np.count_nonzero(fit.x[self._penalized]) > self._events / 2)

    def widened(self, fit: PenalizedFit) -> PenalizedFit:
        """The same fit, with an x for the whole block."""
        x = np.zeros(len(self.kept))
        x[self.kept] = fit.x
        return fit._replace(x=x)

    @cached_property
    def _penalized(self) -> Bools:
        return self.null.regression.penalized

    @cached_property
    def _events(self) -> int:
        return self.null.regression.likelihood.events[self.h]


@dataclass(eq=False)
class PathSolver:
    """Solves and scores the fits of `search` for one `block` of a model of these `subjects`.

    `candidates` counts the whole model's penalized coefficients. `criterion` is the search's,
    made ready for this block.
    """

    block: Regression
    search: Search
    subjects: int
    _last_joint: Solution | None = None
    converged: list[bool] = field(default_factory=list)  # for each fit solved so far
    candidates: int = field(default=1, kw_only=True)
    criterion: Criterion | None = field(default=None, kw_only=True)

    @property
    def screens(self) -> bool:
        """Whether the criterion is one that the screen can bound."""
        return type(self.search.criterion).score is InformationCriterion.score

    @cached_property
    def price(self) -> float:
        """What a coefficient adds to an information criterion."""
        assert isinstance(self.search.criterion, InformationCriterion)
        return self.search.criterion.price(self.subjects, self.candidates)

    def fit(
        self, mix: float, lambdas: Sequence[float], start: Solution, alone: int | None = None
    ) -> tuple[Solution, PenalizedFit]:
        """The regression of `start` at this penalty. `alone` is its transition, if it has one."""
        penalty = self.search.penalize(start.point.regression, mix, lambdas)
        solution = self.search.solver(penalty, start)
        x, loglik = solution.polished or (solution.point.x, solution.point.loglik)
        nonzero = int(np.count_nonzero(x[self.block.theta.stop :]))
        size = _ridge_size(solution, penalty) if mix == 0 else nonzero
        sample = self.subjects, int(self.block.likelihood.events.sum()), self.candidates
        criterion = self.criterion or self.search.criterion
        score = criterion.score(Candidate(loglik, size, *sample, mix, tuple(lambdas), alone))
        if np.isnan(score):
            raise InputError(f"The criterion {criterion.name} gave NaN for a fit of size {size:g}.")
        objective = loglik - penalty.value(x)
        self.converged.append(solution.converged)
        ON_EACH_FIT.get()()
        fit = PenalizedFit(tuple(lambdas), x, loglik, objective, score, solution.converged)
        return solution, fit

    def paths(self, enough: Enough | None = None) -> Paths:
        """The search's first step."""
        alone = [self.alone(h, enough) for h in range(len(self.block.designs))]
        return {mix: [paths[mix] for paths in alone] for mix in self.search.mixes}

    def alone(self, h: int, enough: Enough | None = None) -> dict[float, list[PenalizedFit]]:
        """For each mix, the path of the model with penalized covariates on transition h only."""
        alone, paths = self.only(h), {}
        origin = alone.null
        for mix in self.search.mixes:
            paths[mix], origin = self.path(alone, mix, origin, enough)
        return paths

    def origin(self, alone: SingleTransition, mix: float) -> Origin:
        """The start that an exhaustive search gives this mix's path, without the earlier paths."""
        mixes = self.search.mixes
        if self.search.grid is None or mix == mixes[0]:  # a default grid begins at the null fit
            return alone.null
        latest = alone.null.start()
        for earlier in mixes[: mixes.index(mix)]:
            latest = self.fit(earlier, alone.grid(self.search, earlier)[0], latest, alone.h)[0]
        return Origin(latest.point.regression, latest.point.x, latest.memory)

    def path(
        self, alone: SingleTransition, mix: float, origin: Origin, enough: Enough | None = None
    ) -> tuple[list[PenalizedFit], Origin]:
        """The fits from the largest lambda down, until there are `enough`.

        Also returns where the next mix's path starts: at this one's first fit.
        """
        path: list[PenalizedFit] = []
        latest = origin.start()
        for lambdas in alone.grid(self.search, mix):
            latest, fit = self.fit(mix, lambdas, latest, alone.h)
            if not path:
                origin = origin._replace(x=latest.point.x, memory=latest.memory)
            elif mix > 0 and alone.saturated(fit):
                break
            path.append(alone.widened(fit))
            if mix > 0 and enough and enough(path, latest):
                break
        return path, origin._replace(regression=latest.point.regression)

    def kept(self, path: list[PenalizedFit], h: int) -> list[float]:
        """The best lambdas on transition h's path, the best first."""
        return [fit.lambdas[h] for fit in sorted(path, key=by_bic)[: self.search.keep]]

    def joint_fits(self, mix: float, paths: Sequence[list[PenalizedFit]]) -> list[PenalizedFit]:
        """The full model at every combination of each path's best lambdas."""
        latest, fits = self._last_joint or starting(self.block, self.null.x), []
        for lambdas in self.crossed(mix, [self.kept(path, h) for h, path in enumerate(paths)]):
            latest, fit = self.fit(mix, lambdas, latest)
            fits.append(fit)
            if EMPTY not in lambdas:
                self._last_joint = latest
        return fits

    def crossed(self, mix: float, best: Sequence[Sequence[float]]) -> list[Lambdas]:
        """Every combination of these lambdas, and on the default grid of `EMPTY` with them.

        A lambda that empties a transition alone need not do so beside the others' covariates.
        """
        axes = [sorted(lambdas, reverse=True) for lambdas in best]
        combinations = list(_snake(axes))
        if self.search.grid is None and mix > 0:
            empty = [[EMPTY] if factor.any() else [] for factor in self.block.factors]
            for parts in list(product(*zip(axes, empty, strict=True)))[1:]:
                combinations += _snake(parts)
        return combinations

    def stated(self, mix: float, fit: PenalizedFit) -> PenalizedFit:
        """The same fit, with the lambdas to report.

        Any large lambda gives a transition no covariate. For such a transition we report the
        largest lambda of its grid, or else the least one that does empty it.
        """
        lambdas = list(fit.lambdas)
        for h, beta in enumerate(self.block.betas):
            if mix > 0 and not fit.x[beta][self.block.penalized[beta]].any():
                lambdas[h] = self.only(h).grid(self.search, mix)[0][h]
                if fit.lambdas[h] == EMPTY:
                    needed = self.block.at(fit.x).refined().steepest(h) / mix
                    lambdas[h] = max(lambdas[h], CLEARANCE * needed)
        return fit._replace(lambdas=tuple(lambdas))

    @property
    def planned(self) -> int:
        """How many fits the search has, if no path ends early."""
        sizes = [self.search.n_steps if factor.any() else 1 for factor in self.block.factors]
        kept = [range(min(size, self.search.keep)) for size in sizes]
        joint = [len(self.crossed(mix, kept)) * (len(sizes) > 1) for mix in set(self.search.mixes)]
        return len(joint) * sum(sizes) + sum(joint)

    def only(self, h: int) -> SingleTransition:
        """The block with penalized covariates on transition h only."""
        keep = [(factor == 0) | (g == h) for g, factor in enumerate(self.block.factors)]
        kept = self.block.kept(keep)
        return SingleTransition(h, kept, Origin(self.block.restricted(keep), self.null.x[kept]))

    @cached_property
    def null(self) -> PenalizedFit:
        """The block's fit with no penalized covariate."""
        keep = [factor == 0 for factor in self.block.factors]
        x = self.block.start
        # It is a start and no candidate, so it is not counted, and never cross-validated.
        search = self.search if self.screens else replace(self.search, criterion=Bic())
        apart = replace(self, search=search, criterion=None, converged=[])
        null = apart.fit(1.0, [0.0] * len(keep), starting(self.block.restricted(keep)))[1]
        x[self.block.kept(keep)] = null.x
        return null._replace(x=x)


def winners(
    walkers: Sequence[PathSolver],
    paths: Sequence[Paths],
    _joint_fits: Callable[..., list[PenalizedFit]] = PathSolver.joint_fits,
) -> dict[float, list[PenalizedFit]]:
    """The search's second step: for each mix, each block's best fit. A lone path has it already."""
    return {
        mix: [
            min(
                _joint_fits(walker, mix, own[mix]) if len(own[mix]) > 1 else own[mix][0], key=by_bic
            )
            for walker, own in zip(walkers, paths, strict=True)
        ]
        for mix in paths[0]
    }


def _snake(axes: Sequence[Sequence[float]]) -> Iterator[Lambdas]:
    """Every combination, ordered so that neighbours differ by one step on one axis."""
    if not axes:
        yield ()
        return
    rest = list(_snake(axes[1:]))
    for value in axes[0]:
        yield from ((value, *others) for others in rest)
        rest.reverse()


def _ridge_size(solution: Solution, penalty: PenaltyFunction) -> float:
    """Effective degrees of freedom: ridge zeroes nothing, so a count would not tell fits apart."""
    information = solution.point.information()
    inverse = np.linalg.pinv(information + np.diag(2 * penalty.ridge), hermitian=True)
    return float(
        np.sum((1 - 2 * penalty.ridge * np.diag(inverse))[solution.point.regression.theta.stop :])
    )
