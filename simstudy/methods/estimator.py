"""The one estimator: a penalty, a criterion that tunes it, a selector and a kind of interval."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import IdleSettingWarning, InputError
from simstudy.methods.by_covariate import TermsOf, checked_variants, listed, multipliers, spread
from simstudy.model import penalties
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.problems import Problem
from simstudy.model.refit import (
    CoefficientIntervals,
    Estimate,
    conditional,
    refit,
    small_sample_errors,
    wald,
)
from simstudy.model.search.criteria import Aic, Bic, Criterion
from simstudy.model.search.cross_validation import CrossValidation
from simstudy.model.search.paths import Search, equidistant
from simstudy.model.search.selection import Selection, effect_sizes, select, select_at
from simstudy.model.search.stepwise import Relaxation
from simstudy.model.solvers.base import Solver
from simstudy.model.solvers.hybrid import Hybrid
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.settings import CONF, SWITCH, Rule, checked, number, numbers, one_of, read_conf, whole

# A setting without effect is refused. But a released study took these, and so only warns of them.
ONCE_ACCEPTED = ("grid", "n_lambdas", "keep", "exhaustive", "solver", "forward", "ebic_gamma")
# Likewise for `fit`.
ONCE_ACCEPTED_BY_FIT = ("n_lambdas", "keep", "exhaustive", "solver")


def idle_settings(estimator: Any) -> dict[str, str]:
    """Each setting that would have no effect on this estimator, with a sentence that says so."""
    family, is_given = estimator._penalty_family, estimator.lambdas is not None
    reasons: dict[str, str] = {}

    def idle(condition: bool, reason: str, *settings: str) -> None:
        reasons.update(dict.fromkeys(settings if condition else (), reason))

    searching = ("grid", "n_lambdas", "keep", "exhaustive")
    to_penalty = f"does not apply to {family.name}"
    idle(family.mix is not None, to_penalty, "mixes")
    idle(
        not isinstance(estimator.penalty, str) or not hasattr(family, "gamma"), to_penalty, "gamma"
    )
    idle(is_given, f"{to_penalty} at given lambdas", *searching)
    idle(is_given and len(estimator._mixes) == 1, f"{to_penalty} at given lambdas", "criterion")
    idle(estimator.criterion != "cv", "applies only to criterion=cv", "folds")
    idle(not estimator.relax, "applies only to a relaxed method", "forward")
    idle(
        not estimator.relax and estimator.criterion != "ebic",
        "applies only to a relaxed method or to criterion=ebic",
        "ebic_gamma",
    )
    unpenalized = estimator.penalty == "none"
    idle(unpenalized, to_penalty, "lambdas", *searching, "solver", "criterion", "factors")
    return {name: f"{name} {reason}" for name, reason in (reasons | estimator._idle).items()}


def check_settings(estimator: Any, defaults: type) -> None:
    """Refuse, or warn of, each idle setting that is at neither class's default."""
    usual = [{field.name: field.default for field in fields(c)} for c in (defaults, estimator)]
    for name, sentence in idle_settings(estimator).items():
        value = getattr(estimator, name)
        harmless = [own[name] for own in usual] + _of_built_in_methods(name)
        if value in harmless or (name == "mixes" and value == estimator._mixes):
            continue
        if name not in ONCE_ACCEPTED:
            raise InputError(sentence)
        warnings.warn(f"{sentence}, and is ignored.", IdleSettingWarning, stacklevel=4)


@contextmanager
def quietly() -> Iterator[None]:
    """For a caller that knows which settings were given, and so gives its own warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdleSettingWarning)
        yield


@cache
def _of_built_in_methods(name: str) -> list[Any]:
    """The search that a built-in method lists stays in its settings, whatever the user changes."""
    if name not in ("mixes", "grid", "n_lambdas", "keep"):
        return []
    files = (CONF / "method").glob("*.yaml")
    values = [read_conf(f"method/{path.stem}").get(name) for path in files]
    return [tuple(value) if isinstance(value, list) else value for value in values]


INTERVALS = ("refit", "split", "conditional")


class Estimation(NamedTuple):
    """What an `Estimator` finds.

    Attributes:
        selection: The penalized fit, or None without a penalty.
        estimate: The unpenalized fit of the final set of covariates.
        limits: Its 95% intervals and p-values.
        intervals: Their kind: one of `INTERVALS`, "none" if nothing was selected from, or
            "unavailable" if there are as many coefficients as subjects. No unpenalized fit
            exists then, and `estimate` is the penalized one. The methods that never refit have
            "averaged" and "shrunken".
        problem: What `selection` saw: with split intervals, half of the subjects.
    """

    selection: Selection | None
    estimate: Estimate
    limits: CoefficientIntervals
    intervals: str
    problem: Problem


def estimate_after(
    choose: Callable[[Problem], Selection],
    problem: Problem,
    relaxation: Relaxation | None = None,
    intervals: str = "refit",
    rng: np.random.Generator | None = None,
) -> Estimation:
    """`choose` makes the penalized fit, and a `relaxation` then improves its set."""
    held_out = None
    if intervals == "split":
        problem, held_out = map(problem.take, halves(problem, rng))
    selection = choose(problem)
    if sum(mask.sum() for mask in selection.selected) >= len(problem.outcome):
        penalized = penalized_estimate(problem, selection)
        return Estimation(selection, penalized, wald(penalized), "unavailable", problem)

    estimate = relaxation(problem, selection) if relaxation else None
    if held_out is not None:
        estimate = refit(held_out, (estimate or selection).selected)
    estimate = estimate or refit(problem, selection.selected, selection)
    events = np.concatenate([block.likelihood.events for block in (held_out or problem).blocks])
    errors = None if intervals == "refit" else small_sample_errors(estimate, events)
    if intervals == "conditional":
        assert relaxation and errors
        limits = conditional(estimate, errors, relaxation.thresholds(problem, estimate))
    else:
        limits = wald(estimate, errors)
    return Estimation(selection, estimate, limits, intervals, problem)


def halves(problem: Problem, rng: np.random.Generator | None) -> list[np.ndarray]:
    """The subjects that select, and those held out for the refit."""
    rows = np.random.default_rng(rng).permutation(len(problem.outcome))
    return [np.sort(half) for half in np.array_split(rows, 2)]


def penalized_estimate(problem: Problem, selection: Selection) -> Estimate:
    """The penalized fit itself, which can still predict. It has no covariance."""
    blocks = zip(problem.blocks, selection.parameters, strict=True)
    thetas = [x[block.theta] for block, x in blocks]
    betas = [b[mask] for b, mask in zip(selection.coefficients, selection.selected, strict=True)]
    parameters = np.concatenate([*thetas, *betas])
    return Estimate(
        problem.baseline,
        problem.centers,
        selection.selected,
        parameters,
        covariance=np.broadcast_to(np.nan, (len(parameters), len(parameters))),
        identified=np.zeros(len(parameters), dtype=bool),
        loglik=selection.loglik,
        converged=selection.converged,
        clock=problem.clock,
        family=problem.family,
    )


SOLVERS: dict[str, Solver] = {"newton": ProximalNewton(), "hybrid": Hybrid()}
LIGHT_RIDGE = 1.0  # next to no shrinkage, but a fit exists for any number of covariates

_CRITERIA = ("bic", "ebic", "aic", "cv")
_RULES: dict[str, Any] = {
    "penalty": penalties.PENALTY_RULE,
    "mixes": numbers(0, 1),
    "n_lambdas": whole(1, 1000),
    "keep": whole(1, 1000),
    "solver": one_of(*SOLVERS),
    "ebic_gamma": number(),
    "intervals": one_of(*INTERVALS),
    "criterion": Rule(
        f"one of {', '.join(_CRITERIA)}, or a Criterion",
        lambda value: (
            isinstance(value, Criterion) or (isinstance(value, str) and value in _CRITERIA)
        ),
    ),
    "folds": whole(2, 100),
    **dict.fromkeys(("relax", "forward", "adaptive", "exhaustive"), SWITCH),
}
_OPTIONAL: dict[str, Any] = {"grid": numbers(), "lambdas": numbers(), "gamma": number()}


@dataclass(frozen=True)
class Estimator:
    """Selects covariates and estimates their effects, in any model of `simstudy.model.problems`.

    A subclass may replace `search`, `choose` or `estimate`.

    Attributes:
        penalty: none, lasso, ridge, elastic_net, mcp or scad; or a `PenaltyFamily`.
        mixes: The shares of the L1 (or concave) part to search: the paper's a.
        grid: `[low, high]` for equidistant lambdas. By default they are log-spaced, down from
            the lambda that selects nothing.
        n_lambdas: How many lambdas are tried for each transition alone.
        keep: How many of each transition's best are crossed in joint fits.
        gamma: The concavity of mcp (3) and scad (3.7).
        solver: newton, or hybrid, the paper's.
        lambdas: One value, or one for each transition, in place of a search.
        exhaustive: Solve every point of the search exactly, and not only those that might win.
        adaptive: Divide each penalty by the size of a first, ridge, estimate.
        relax: Improve the selected set by the extended BIC of its unpenalized fit.
        forward: With `relax`, covariates may join the set as well as leave it.
        ebic_gamma: The extended BIC's gamma, for `relax` and `criterion="ebic"`. 0 gives the BIC.
        intervals: refit (the paper's, which ignore the selection), split (select on a random
            half, estimate on the other) or conditional (given the selection; needs `relax`).
        criterion: What chooses the penalty: bic, ebic, aic, cv, or a `Criterion`.
        folds: The number of folds of `criterion="cv"`.
        unpenalized: Covariates that are always kept: `["age"]`, or `{"0->1": ["age"]}`.
        factors: Multipliers of covariates' penalties: `{"age": 0.5}`, or `{"0->1": {"age": 0.5}}`.
        frailty: Add a gamma frailty that a subject's three transitions share.
        sensitivity: The known chance that a visit finds an existing illness.
        varying: Effects that change at given times: `{"on01": ["score"], "cuts": [7]}`. The keys
            are on01, on02, on12 and all; "all" in place of a list is every covariate.
    """

    penalty: str | PenaltyFamily = Search.penalty
    mixes: Sequence[float] = Search.mixes
    grid: Sequence[float] | None = None
    n_lambdas: int = Search.n_lambdas
    keep: int = Search.keep
    gamma: float | None = None
    solver: str = "newton"
    _: KW_ONLY
    lambdas: float | Sequence[float] | None = None
    exhaustive: bool = False
    adaptive: bool = False
    relax: bool = False
    forward: bool = Relaxation.forward
    ebic_gamma: float = Relaxation.gamma
    intervals: str = "refit"
    criterion: str | Criterion = "bic"
    folds: int = CrossValidation.folds
    unpenalized: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    factors: Mapping[str, Any] | None = None
    frailty: bool = False
    sensitivity: float = 1.0
    varying: Mapping[str, Any] | None = None
    _idle: ClassVar[dict[str, str]] = {}  # settings that a subclass never uses, with the reason

    def __post_init__(self) -> None:
        for name, kind in (_RULES | _OPTIONAL).items():
            if (value := getattr(self, name)) is not None or name in _RULES:
                object.__setattr__(self, name, checked(kind, value, name))
        vars(self).update(checked_variants(self.frailty, self.sensitivity, self.varying))
        listed(self.unpenalized, "unpenalized", 0)
        multipliers(self.factors, "factors")
        if conflict := next((text for text, found in self._conflicts().items() if found), None):
            raise InputError(conflict)
        check_settings(self, Estimator)

    def _conflicts(self) -> dict[str, Any]:
        grid, selects = self.grid, self.relax or self.adaptive or self.intervals != "refit"
        return {
            "lambdas takes one value, or one for each of 3 transitions": np.size(self.lambdas or 0)
            not in (1, 3),
            f"grid must be [low, high], not {list(grid or ())}": grid
            and (len(grid) != 2 or grid[0] >= grid[1]),
            "penalty=none selects nothing, so method and intervals do not apply": selects
            and self.penalty == "none",
            "intervals=conditional holds only for the selection of relaxed_idm_ict": not self.relax
            and self.intervals == "conditional",
        }

    @property
    def relaxation(self) -> Relaxation | None:
        """The steps after the penalized fit, if there are any."""
        return Relaxation(self.ebic_gamma, self.forward) if self.relax else None

    def search(self) -> Search:
        """What the settings ask the search to do.

        Returns:
            The penalties to try, the criterion that chooses among them, and the solver.
        """
        is_net = isinstance(self._penalty_family, penalties.ElasticNet)
        return Search(
            "elastic_net" if is_net else self.penalty,
            self._mixes,
            None if self.grid is None else equidistant(self.grid, self.n_lambdas),
            self.n_lambdas,
            self.keep,
            self.gamma,
            SOLVERS[self.solver],
            self.exhaustive,
            criterion=self._criterion,
        )

    def weighted(self, problem: Problem) -> Problem:
        """Apply the adaptive lasso's weights, 1 / |ridge estimate|, if they are asked for.

        Args:
            problem: The model and its data.

        Returns:
            The same with those penalty factors.
        """
        if not self.adaptive:
            return problem
        first = select_at(problem, Search(), 0.0, [LIGHT_RIDGE] * len(problem.scales))
        pairs = zip(problem.factors, effect_sizes(problem, first), strict=True)
        return problem.weighted([factor / np.maximum(size, 1e-8) for factor, size in pairs])

    def choose(self, problem: Problem) -> Selection:
        """Choose the penalty.

        Args:
            problem: The model and its data.

        Returns:
            The penalized fit that the criterion prefers, with its `mix`, `lambdas` and `selected`.
        """
        problem, search = self.weighted(problem), self.search()
        if self.lambdas is None:
            return select(problem, search)
        lambdas = np.resize(self.lambdas, len(problem.scales)).tolist()
        fits = [select_at(problem, search, mix, lambdas) for mix in search.mixes]
        return min(fits, key=lambda fit: fit.bic)

    def estimate(self, problem: Problem, rng: np.random.Generator | None = None) -> Estimation:
        """Select, refit, and put intervals on the effects.

        Args:
            problem: The model and its data.
            rng: For the folds and the split.

        Returns:
            The penalized fit, the final estimate, its intervals, their kind, and the problem that
            the selection saw.
        """
        if self.penalty == "none":
            estimate = refit(problem)
            return Estimation(None, estimate, wald(estimate), "none", problem)
        if rng is not None:  # from a copy, so that a split is the same under every criterion
            problem = replace(problem, seed=int(deepcopy(rng).integers(2**32)))
        return estimate_after(self.choose, problem, self.relaxation, self.intervals, rng)

    def describe(self) -> str:
        """What a report says of the method.

        Returns:
            Sentences on how covariates are selected and their effects estimated.
        """
        if self.penalty == "none":
            return "It is fitted by maximum likelihood, with no penalty and no selection."
        name = self._penalty_family.name
        name = "adaptive " * self.adaptive + _PENALTY_WORDS.get(name, name)
        tuning = f"tuned by {self._criterion_text}" if self.lambdas is None else "at given lambdas"
        kept = "; some covariates are always kept" if self.unpenalized else ""
        weighted = " with a factor for each covariate" if self.factors else ""
        steps = "leave or join the set" if self.forward else "leave the set"
        by = Bic(self.ebic_gamma).name
        stepwise = f" They then {steps} by the {by} of unpenalized fits." if self.relax else ""
        return (
            f"Covariates are selected by the {name} penalty{weighted}, {tuning}{kept}.{stepwise} "
            + _INTERVAL_WORDS[self.intervals]
        )

    def _factors(self, terms: Sequence[Sequence[str]], terms_of: TermsOf) -> list[Floats]:
        """What `unpenalized` and `factors` make of the penalty of each transition's terms."""
        named = {
            "unpenalized": listed(self.unpenalized, "unpenalized", 0),
            "penalty.factors": multipliers(self.factors, "penalty.factors"),
        }
        both = (spread(own, key, terms, terms_of, 1) for key, own in named.items())
        return list(map(np.multiply, *both))

    @property
    def _penalty_family(self) -> PenaltyFamily:
        return penalties.penalty_family(self.penalty, self.gamma)

    @property
    def _mixes(self) -> tuple[float, ...]:
        fixed = self._penalty_family.mix
        return tuple(dict.fromkeys(self.mixes)) if fixed is None else (fixed,)

    @property
    def _criterion(self) -> Criterion:
        if isinstance(self.criterion, Criterion):
            return self.criterion
        built = Bic(), Bic(self.ebic_gamma), Aic(), CrossValidation(self.folds)
        return built[_CRITERIA.index(self.criterion)]

    @property
    def _criterion_text(self) -> str:
        return f"{self.folds}-fold " * (self.criterion == "cv") + self._criterion.name


_PENALTY_WORDS = {"elastic_net": "elastic net", "mcp": "MCP", "scad": "SCAD"}
_INTERVAL_WORDS = {
    "refit": "The selected model is refitted without the penalty.",
    "split": "One random half of the subjects selects, and the other gives the estimates.",
    "conditional": "The selected model is refitted, with intervals conditional on the selection.",
}
