"""Which penalties a search tries, and solving its fits, each from the one before."""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats, placed
from simstudy.errors import InputError
from simstudy.model.penalties import PenaltyFamily, PenaltyFunction, penalty_at, penalty_family
from simstudy.model.regression import Regression
from simstudy.model.search.criteria import Bic, Candidate, Criterion, InformationCriterion
from simstudy.model.solvers import Curvature, ProximalNewton, Solution, Solver, starting

GRID_SPAN = 100.0  # the largest lambda of a default grid over its smallest


@dataclass(frozen=True)
class Search:
    """The penalties to try, and the criterion that chooses among them.

    `Estimator.search` makes one from settings that it has checked.

    Attributes:
        penalty: The name of a penalty, or a `PenaltyFamily`.
        mixes: The shares of the penalty that are not ridge: the paper's a.
        grid: Every lambda of a path. Without it they are log-spaced, down from the least lambda
            that selects nothing on that transition.
        n_lambdas: How many lambdas a path has, if there is no `grid`.
        keep: How many of each path's best lambdas are crossed in joint fits.
        gamma: The concavity of mcp and scad.
        solver: What maximizes each penalized log-likelihood.
        exhaustive: Solve every fit, even those that cannot win.
        criterion: What scores the fits.
        factors: The least and the greatest of the user's penalty factors above 0.
    """

    penalty: str | PenaltyFamily = "elastic_net"
    mixes: Sequence[float] = (0.25, 0.5, 0.75, 1.0)
    grid: Sequence[float] | None = None
    n_lambdas: int = 20
    keep: int = 3
    gamma: float | None = None
    solver: Solver = field(default_factory=ProximalNewton)
    exhaustive: bool = False
    criterion: Criterion = field(default_factory=Bic)
    factors: tuple[float, float] = (1.0, 1.0)

    @property
    def family(self) -> PenaltyFamily:
        """The kind of penalty."""
        return penalty_family(self.penalty, self.gamma)

    def descent(self, span: float, further: float) -> Floats:
        """`n_lambdas` shares from 1 to 1 / `span`, and more that go `further` times as far."""
        steps = self.n_lambdas - 1
        more = int(np.ceil(steps * np.log(further) / np.log(span) - 1e-9))
        return np.geomspace(1, span ** -(1 + more / max(steps, 1)), self.n_lambdas + more)

    def penalize(self, block: Regression, mix: float, lambdas: Sequence[float]) -> PenaltyFunction:
        """The penalty on a block's x, given a lambda for each transition."""
        strengths = block.strengths(lambdas)
        return penalty_at(self.family, strengths, mix, block.rough_information, block.terms)


def equidistant(ends: Sequence[float], n_lambdas: int) -> list[float]:
    """A grid like that of the paper's authors, who take 20 lambdas from 0.01 to 100."""
    return np.linspace(ends[0], ends[1], n_lambdas).tolist()


Lambdas = tuple[float, ...]  # one for each transition of a block


class PenalizedFit(NamedTuple):
    """A block's parameters `x` at these lambdas. `objective` is `loglik` less the penalty."""

    lambdas: Lambdas
    x: Floats
    loglik: float
    objective: float
    score: float
    converged: bool


by_score = attrgetter("score")
Path = list[PenalizedFit]
Paths = dict[float, list[Path]]  # for each mix, a path for each transition
# Says whether a path can end, given its fits so far and the solution of the last.
Enough = Callable[["PathSolver", Path, Solution], bool]


class Origin(NamedTuple):
    """The arguments of `starting`. Unlike a `Solution`, it keeps no array with a value a row."""

    regression: Regression
    x: Floats
    memory: Curvature | None = None


class SingleTransition:
    """A block with penalized covariates on transition `h` only.

    Attributes:
        kept: Which of the block's parameters it has.
        null: Its null fit, from which its paths start.
    """

    def __init__(self, block: Regression, h: int, null_x: Floats):
        self.h, self.kept = h, entries_alone(block, h)
        self.null = Origin(block.within(self.kept), null_x[self.kept])
        self._penalized, self._events = block.penalized[self.kept], block.likelihood.events[h]

    @cached_property
    def steepest(self) -> float:
        """The least lasso lambda that selects nothing."""
        return starting(*self.null).point.steepest(self.h)

    def grid(self, search: Search, mix: float) -> list[float]:
        """The transition's lambdas on its path, largest first."""
        if not self._penalized.any():
            return [0.0]
        if search.grid is not None:
            return sorted(map(float, search.grid), reverse=True)
        # So that every covariate is within reach. The adaptive lasso's weights do not count.
        factors = self.null.regression.factors[self.h]
        factors = factors[factors > 0].clip(*search.factors)
        further = factors.max() / factors.min()
        if mix == 0:  # ridge selects everything: go from keeping 1% of an effect to keeping 99%
            largest = 50 * max(self._events, 1) / factors.min()
            return (largest * search.descent(1e4, further)).tolist()
        clear = max(self.steepest, 1 / factors.max()) * (1 + 1e-4)  # of the first entry
        largest = clear / mix
        return (largest * search.descent(GRID_SPAN, further)).tolist()

    def lambdas(self, lam: float) -> Lambdas:
        """A lambda for each of the block's transitions: `lam` for this one, and 0 for the rest."""
        return tuple(lam if g == self.h else 0.0 for g in range(len(self.null.regression.designs)))

    def saturated(self, fit: PenalizedFit) -> bool:
        """With more covariates than events, the far end of a path only interpolates the data."""
        candidates, size = self._penalized.sum(), np.count_nonzero(fit.x[self._penalized])
        limit = min(candidates, 2 * size - 1)
        return bool(limit >= self._events and limit >= self._with_unseen)

    @cached_property
    def _with_unseen(self) -> float:
        """The expected deaths after illness, if they are many and nearly all undiagnosed."""
        expected = starting(*self.null).point.expected_events()[2] if self.h == 2 else 0.0
        return expected if expected > 4 * max(self._events, 5) else 0.0


def entries_alone(block: Regression, h: int) -> Bools:
    """The entries of x that remain if only transition h keeps its penalized covariates."""
    return block.kept([(factors == 0) | (g == h) for g, factors in enumerate(block.factors)])


EMPTY = 1e9  # a lambda under which a transition keeps no penalized covariate
CLEARANCE = 1.01  # a lambda reported as emptying a transition is this far above the least that does

# Called after every fit, so that a long search can show its progress.
ON_EACH_FIT: ContextVar[Callable[[], None]] = ContextVar("on_each_fit", default=lambda: None)


@dataclass(eq=False)
class PathSolver:
    """Solves and scores the fits of a `search` for one `block` of a model.

    Attributes:
        subjects: The number of subjects, for the criterion.
        candidates: The number of penalized coefficients in the whole model, likewise.
        converged: Whether it did, for each fit solved so far.
        walked: The paths solved so far, by their mix and transition.
    """

    block: Regression
    search: Search
    subjects: int
    candidates: int = 1
    converged: list[bool] = field(default_factory=list)
    walked: dict[tuple[float, int], Path] = field(default_factory=dict)
    _last_joint: Solution | None = None

    @property
    def is_priced(self) -> bool:
        """Whether the score is -2 loglik + price * size, which the screen can bound."""
        return type(self.search.criterion).score is InformationCriterion.score

    @cached_property
    def price(self) -> float:
        """What a coefficient adds to such a score."""
        assert isinstance(self.search.criterion, InformationCriterion)
        return self.search.criterion.price(self.subjects, self.candidates)

    @cached_property
    def null(self) -> PenalizedFit:
        """The block's null fit."""
        block, free = self.block, ~self.block.penalized
        # It is a start and no candidate, so it is not counted, and never cross-validated.
        search = self.search if self.is_priced else replace(self.search, criterion=Bic())
        apart = replace(self, search=search, converged=[])
        null = apart.fit(1.0, [0.0] * len(block.designs), starting(block.within(free)))[1]
        return null._replace(x=placed(null.x, free))

    def only(self, h: int) -> SingleTransition:
        """The block with penalized covariates on transition h only."""
        return SingleTransition(self.block, h, self.null.x)

    def fit(
        self, mix: float, lambdas: Sequence[float], start: Solution, alone: int | None = None
    ) -> tuple[Solution, PenalizedFit]:
        """Solve the regression of `start` at this penalty. On a path, `alone` is its transition."""
        penalty = self.search.penalize(start.point.regression, mix, lambdas)
        solution = self.search.solver(penalty, start)
        x, loglik = solution.polished or (solution.point.x, solution.point.loglik)
        nonzero = float(start.point.regression.cost @ (x != 0))
        size = _ridge_size(solution, penalty) if mix == 0 else nonzero
        sample = self.subjects, int(self.block.likelihood.events.sum()), self.candidates
        criterion = self.search.criterion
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
        paths: Paths = {mix: [] for mix in self.search.mixes}
        for alone in map(self.only, range(len(self.block.designs))):
            origin = alone.null
            for mix in paths:
                path, origin = self.path(alone, mix, origin, enough)
                paths[mix].append(path)
        return paths

    def path(
        self, alone: SingleTransition, mix: float, origin: Origin, enough: Enough | None
    ) -> tuple[Path, Origin]:
        """The fits from the largest lambda down, until there are `enough`.

        Also returns where the next mix's path starts, which is at this one's first fit.
        """
        path: Path = []
        self.walked[mix, alone.h] = path
        latest = starting(*origin)
        for lam in alone.grid(self.search, mix):
            latest, fit = self.fit(mix, alone.lambdas(lam), latest, alone.h)
            if not path:
                origin = origin._replace(x=latest.point.x, memory=latest.memory)
            elif mix > 0 and alone.saturated(fit):
                break
            path.append(fit._replace(x=placed(fit.x, alone.kept)))
            if mix > 0 and enough and enough(self, path, latest):
                break
        return path, origin._replace(regression=latest.point.regression)

    def origin(self, alone: SingleTransition, mix: float) -> Origin:
        """Where `paths` would start this mix's path, found without the earlier mixes' paths."""
        mixes = self.search.mixes
        if self.search.grid is None or mix == mixes[0]:  # a default grid begins at the null fit
            return alone.null
        latest = starting(*alone.null)
        for earlier in mixes[: mixes.index(mix)]:
            largest = alone.lambdas(alone.grid(self.search, earlier)[0])
            latest = self.fit(earlier, largest, latest, alone.h)[0]
        return Origin(latest.point.regression, latest.point.x, latest.memory)

    def best_lambdas(self, path: Path, h: int) -> list[float]:
        """The lambdas of transition h's path that go on to the second step, the best first."""
        return [fit.lambdas[h] for fit in sorted(path, key=by_score)[: self.search.keep]]

    def joint_fits(self, mix: float, axes: Sequence[Sequence[float]]) -> Iterator[PenalizedFit]:
        """The search's second step. `axes` has the lambdas to cross, for each transition."""
        latest = self._last_joint or starting(self.block, self.null.x)
        for lambdas in self.crossed(mix, axes):
            latest, fit = self.fit(mix, lambdas, latest)
            if EMPTY not in lambdas:
                self._last_joint = latest
            yield fit

    def crossed(self, mix: float, axes: Sequence[Sequence[float]]) -> list[Lambdas]:
        """Every combination of a lambda from each axis. On the default grid, `EMPTY` is one too.

        A lambda that empties a transition alone need not do so beside the others' covariates.
        """
        axes = [sorted(axis, reverse=True) for axis in axes]
        combinations = list(_snake(axes))
        if self.search.grid is None and mix > 0:
            empty = [[EMPTY] if factors.any() else [] for factors in self.block.factors]
            for some_empty in list(product(*zip(axes, empty, strict=True)))[1:]:
                combinations += _snake(some_empty)
        return combinations

    @np.errstate(all="ignore")  # under separation, a finer quadrature may overflow
    def reported(self, mix: float, fit: PenalizedFit) -> PenalizedFit:
        """The same fit, with the lambdas to report.

        Any large lambda gives a transition no covariate. For such a transition we report the
        largest lambda of its grid, or else the least one that does empty it.
        """
        lambdas = list(fit.lambdas)
        for h, beta in enumerate(self.block.betas):
            if mix > 0 and not fit.x[beta][self.block.penalized[beta]].any():
                lambdas[h] = self.only(h).grid(self.search, mix)[0]
                if fit.lambdas[h] == EMPTY:
                    needed = self.block.at(fit.x).refined().steepest(h) / mix
                    lambdas[h] = max(lambdas[h], CLEARANCE * needed)
        return fit._replace(lambdas=tuple(lambdas))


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
    point, bend = solution.point, 2 * penalty.ridge
    inverse = np.linalg.pinv(point.information() + np.diag(bend), hermitian=True)
    return float((1 - bend * np.diag(inverse)) @ point.regression.cost)
