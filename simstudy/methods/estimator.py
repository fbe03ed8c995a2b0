"""The one estimator: a penalty, a criterion that tunes it, a selector and a kind of interval."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.methods.by_covariate import checked_variants, listed, multipliers
from simstudy.model import penalties
from simstudy.model.conditional import conditional, selection_gaps
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.problems import Problem
from simstudy.model.refit import CoefficientIntervals, Estimate, refit, wald
from simstudy.model.restarts import restarted
from simstudy.model.search.criteria import Aic, Bic, Criterion
from simstudy.model.search.cross_validation import CrossValidation
from simstudy.model.search.paths import Search, equidistant
from simstudy.model.search.selection import Selection, effect_sizes, select, select_at
from simstudy.model.search.stepwise import Relaxation
from simstudy.model.solvers import Hybrid, ProximalNewton, Solver
from simstudy.model.variance import small_sample_errors, with_variance
from simstudy.settings import (
    SWITCH,
    IdleSettingError,
    InFit,
    Rule,
    check_fields,
    number,
    numbers,
    one_of,
    whole,
)

INTERVALS, VARIANCES = ("refit", "split", "conditional"), ("model", "robust")
SOLVERS: dict[str, Solver] = {"newton": ProximalNewton(), "hybrid": Hybrid()}
LIGHT_RIDGE = 1.0  # next to no shrinkage, but a fit exists for any number of covariates
MOST_MIXES, MOST_FITS = 101, 20_000  # of one search

_CRITERIA = ("bic", "ebic", "aic", "cv")
_CRITERION = Rule(
    f"one of {', '.join(_CRITERIA)}, or a Criterion",
    lambda value: isinstance(value, Criterion) or (isinstance(value, str) and value in _CRITERIA),
)
_PENALTY_WORDS = {"elastic_net": "elastic net", "mcp": "MCP", "scad": "SCAD"}
_INTERVAL_WORDS = {
    "refit": "The selected model is refitted without the penalty.",
    "split": "One random half of the subjects selects, and the other gives the estimates.",
    "conditional": "The selected model is refitted, with intervals conditional on the selection.",
}


class Estimation(NamedTuple):
    """What an `Estimator` finds.

    Attributes:
        selection: The penalized fit, or None without a penalty.
        estimate: The unpenalized fit of the final set of covariates.
        limits: Its 95% intervals and p-values.
        intervals: Their kind: one of `INTERVALS`, "none" if nothing was selected from, or
            "unavailable" if there are as many coefficients as subjects. No unpenalized fit
            exists then, and `estimate` is the penalized one. The methods that never refit have
            "averaged" and "shrunken", and a selector of a user's own can have "withheld".
        problem: What `selection` saw: with split intervals, half of the subjects.
    """

    selection: Selection | None
    estimate: Estimate
    limits: CoefficientIntervals
    intervals: str
    problem: Problem

    def withheld(self) -> "Estimation":
        """Without intervals, as none is known to hold after this selection."""
        unknown = tuple(np.nan * errors for errors in self.estimate.standard_errors)
        return self._replace(limits=wald(self.estimate, unknown), intervals="withheld")


@dataclass(frozen=True)
class Estimator:
    """Selects covariates and estimates their effects, in any model of `simstudy.model.problems`.

    A subclass may replace `search`, `choose` or `estimate`. A setting that would have no effect
    beside the others is refused.

    Examples:
        >>> import simstudy
        >>> simstudy.Estimator(penalty="lasso", criterion="aic").describe()
        'Covariates are selected by the lasso penalty, tuned by AIC. The selected model is ...'
    """

    penalty: Annotated[str | PenaltyFamily, penalties.PENALTY_RULE, InFit("penalty.name")] = (
        Search.penalty
    )
    """`elastic_net`, `none`, `lasso`, `ridge`, `mcp`, `scad`, or
    [your own](extending.md#a-penalty)."""
    mixes: Annotated[Sequence[float], numbers(0, 1), InFit("penalty.mix")] = Search.mixes
    """The shares that are not ridge: the paper's a. For MCP and SCAD, `fit` tries only 1."""
    grid: Annotated[Sequence[float], numbers(), InFit("penalty.grid")] | None = None
    """`[low,high]` for equidistant lambdas. By default they are log-spaced, down from the lambda
    that selects nothing."""
    n_lambdas: Annotated[int, whole(1, 1000), InFit("penalty.n_lambdas")] = Search.n_lambdas
    """How many lambdas are tried for each transition alone."""
    keep: Annotated[int, whole(1, 1000), InFit("penalty.keep")] = Search.keep
    """How many of each transition's best lambdas are crossed in joint fits."""
    gamma: Annotated[float, number(), InFit("penalty.gamma")] | None = None
    """[The concavity](search.md#penalty): by default 3 for MCP, and 3.7 for SCAD."""
    solver: Annotated[str, one_of(*SOLVERS), InFit("method.solver")] = "newton"
    """`newton`, or [`hybrid`](search.md#solvers), the paper's."""
    _: KW_ONLY
    lambdas: Annotated[float | Sequence[float], numbers(), InFit("penalty.lambdas")] | None = None
    """One value, or one for each transition, in place of a search."""
    exhaustive: Annotated[bool, SWITCH, InFit("penalty.exhaustive")] = False
    """Solve every fit of the search, and not only [those that might win](search.md#the-screen)."""
    adaptive: Annotated[bool, SWITCH, InFit(None)] = False
    """Divide each covariate's penalty by the size of a first, ridge, estimate."""
    relax: Annotated[bool, SWITCH, InFit(None)] = False
    """[Improve the selected set](additions.md#relaxed-idm-ict) by the extended BIC of its refit."""
    forward: Annotated[bool, SWITCH, InFit("method.forward")] = Relaxation.forward
    """With `relax`, covariates may join the set as well as leave it."""
    ebic_gamma: Annotated[float, number(), InFit("method.ebic_gamma")] = Relaxation.gamma
    """The extended BIC's gamma, for `relax` and `criterion=ebic`. 0 gives the BIC."""
    intervals: Annotated[str, one_of(*INTERVALS), InFit(None)] = "refit"
    """`refit` gives the paper's, which ignore the selection. [`conditional`](intervals.md) allows
    for it. `split` selects on a random half and estimates on the other."""
    criterion: Annotated[str | Criterion, _CRITERION] = "bic"
    """What [chooses the penalty](search.md#other-criteria): `bic`, `ebic`, `aic`, `cv`, or your
    own."""
    folds: Annotated[int, whole(2, 100)] = CrossValidation.folds
    """The number of folds of `criterion=cv`."""
    unpenalized: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    """Covariates that are always kept. For one transition: `unpenalized.on01`, `.on02`, `.on12`."""
    factors: Annotated[Mapping[str, Any] | None, InFit("penalty.factors")] = None
    """Multipliers of covariates' penalties, as in `penalty.factors.age=0.5`; on one transition,
    `penalty.factors.on01.age=0.5`. In Python, `{"age": 0.5}` or `{"0->1": {"age": 0.5}}`."""
    frailty: bool = False
    """Add [a gamma frailty](robustness.md) that a subject's three transitions share."""
    sensitivity: float = 1.0
    """The known chance that a visit finds an illness. `fit` needs `layout=visits`, and compares
    several values."""
    varying: Mapping[str, Sequence[str] | Sequence[float] | str] | None = None
    """Effects that change at the times in `varying.cuts`. `varying.on01`, `.on02`, `.on12` and
    `.all` each list covariates, or are `all`."""
    variance: Annotated[str, one_of(*VARIANCES), InFit(None)] = "model"
    """`model` is the inverse information. [`robust`](intervals.md#robust-standard-errors) also
    holds if the model is imperfect."""
    restarts: Annotated[bool, SWITCH, InFit(None)] = False
    """Refit from [several starts](model.md#several-maxima) if the data are weak."""
    onset_age: Annotated[bool, SWITCH, InFit(None)] = False
    """With `clock=onset`, death after illness also depends on
    [the age at onset](model.md#time-since-onset)."""

    inapplicable: ClassVar[Mapping[str, str]] = {}
    """The settings that a subclass never uses, each with the end of a sentence that says so."""

    def __post_init__(self) -> None:
        check_fields(self)
        vars(self).update(checked_variants(self.frailty, self.sensitivity, self.varying))
        listed(self.unpenalized, "unpenalized", 0)
        multipliers(self.factors, "factors")
        _refuse_idle(self)
        _refuse_conflicts(self)

    @property
    def penalty_family(self) -> PenaltyFamily:
        """The penalty that `penalty` and `gamma` describe."""
        return penalties.penalty_family(self.penalty, self.gamma)

    @property
    def relaxation(self) -> Relaxation | None:
        """The steps after the penalized fit, if there are any."""
        return Relaxation(self.ebic_gamma, self.forward) if self.relax else None

    def search(self) -> Search:
        """What the settings ask the search to do.

        Returns:
            The penalties to try, the criterion that chooses among them, and the solver.
        """
        is_elastic_net = isinstance(self.penalty_family, penalties.ElasticNet)
        named = multipliers(self.factors, "factors").values()
        factors = [1.0, *(factor for of_one in named for factor in of_one.values() if factor)]
        return Search(
            "elastic_net" if is_elastic_net else self.penalty,
            _mixes(self),
            None if self.grid is None else equidistant(self.grid, self.n_lambdas),
            self.n_lambdas,
            self.keep,
            self.gamma,
            SOLVERS[self.solver],
            self.exhaustive,
            criterion=criterion_of(self),
            factors=(min(factors), max(factors)),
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
        ridge = select_at(problem, Search(), 0.0, [LIGHT_RIDGE] * len(problem.scales))
        pairs = zip(problem.factors, effect_sizes(problem, ridge), strict=True)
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
        return min(fits, key=lambda fit: fit.score)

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
            estimate = _finished(self, refit(problem), problem)[1]
            return Estimation(None, estimate, wald(estimate), "none", problem)
        if rng is not None:  # from a copy, so that a split is the same under every criterion
            problem = replace(problem, seed=int(deepcopy(rng).integers(2**32)))
        refitted_on = problem
        if self.intervals == "split":
            problem, refitted_on = map(problem.take, halves(problem, rng))
        selection = self.choose(problem)
        if sum(mask.sum() for mask in selection.selected) >= len(problem.outcome):
            penalized = penalized_estimate(problem, selection)
            return Estimation(selection, penalized, wald(penalized), "unavailable", problem)

        relaxed = self.relaxation(problem, selection) if self.relaxation else None
        if self.intervals == "split":
            fitted = refit(refitted_on, (relaxed or selection).selected)
        else:
            fitted = relaxed or refit(problem, selection.selected, selection)
        fitted, estimate = _finished(self, fitted, refitted_on)
        errors = _errors(self, estimate, refitted_on)
        result = Estimation(selection, estimate, wald(estimate, errors), self.intervals, problem)
        if self.intervals != "conditional":
            return result
        if (gaps := _gaps(self, problem, selection, fitted)) is None:
            return result.withheld()
        return result._replace(limits=conditional(estimate, errors, gaps))

    def describe(self) -> str:
        """What a report says of the method.

        Returns:
            Sentences on how covariates are selected and their effects estimated.
        """
        errors = " Its standard errors are robust." * (self.variance == "robust")
        if self.penalty == "none":
            return f"It is fitted by maximum likelihood, with no penalty and no selection.{errors}"
        name = self.penalty_family.name
        name = "adaptive " * self.adaptive + _PENALTY_WORDS.get(name, name)
        tuning = f"tuned by {criterion_words(self)}" if self.lambdas is None else "at given lambdas"
        kept = "; some covariates are always kept" if self.unpenalized else ""
        weighted = " with a factor for each covariate" if self.factors else ""
        steps = "leave or join the set" if self.forward else "leave the set"
        score = Bic(self.ebic_gamma).name
        stepwise = f" They then {steps} by the {score} of unpenalized fits." if self.relax else ""
        return (
            f"Covariates are selected by the {name} penalty{weighted}, {tuning}{kept}.{stepwise} "
            + _INTERVAL_WORDS[self.intervals]
            + errors
        )


def criterion_of(estimator: Estimator) -> Criterion:
    """The criterion that the settings `criterion`, `ebic_gamma` and `folds` describe."""
    if isinstance(estimator.criterion, Criterion):
        return estimator.criterion
    criteria = Bic(), Bic(estimator.ebic_gamma), Aic(), CrossValidation(estimator.folds)
    return criteria[_CRITERIA.index(estimator.criterion)]


def criterion_words(estimator: Estimator) -> str:
    """What a report calls the criterion, such as "5-fold cross-validation"."""
    folds = f"{estimator.folds}-fold " if estimator.criterion == "cv" else ""
    return folds + criterion_of(estimator).name


def _mixes(estimator: Estimator) -> tuple[float, ...]:
    """The mixes that are searched. A penalty such as the lasso has only one."""
    fixed = estimator.penalty_family.mix
    return tuple(dict.fromkeys(estimator.mixes)) if fixed is None else (fixed,)


def idle_settings(estimator: Estimator) -> dict[str, str]:
    """Each setting that would have no effect on this estimator, with a sentence that says so."""
    family, has_lambdas = estimator.penalty_family, estimator.lambdas is not None
    reasons: dict[str, str] = {}

    def idle(condition: bool, reason: str, *settings: str) -> None:
        reasons.update(dict.fromkeys(settings if condition else (), reason))

    of_search = ("grid", "n_lambdas", "keep", "exhaustive")
    to_penalty = f"does not apply to {family.name}"
    takes_gamma = isinstance(estimator.penalty, str) and hasattr(family, "gamma")
    idle(family.mix is not None, to_penalty, "mixes")
    idle(not takes_gamma, to_penalty, "gamma")
    idle(has_lambdas, f"{to_penalty} at given lambdas", *of_search)
    idle(has_lambdas and len(_mixes(estimator)) == 1, f"{to_penalty} at given lambdas", "criterion")
    idle(estimator.criterion != "cv", "applies only to criterion=cv", "folds")
    idle(not estimator.relax, "applies only to a relaxed method", "forward")
    idle(
        not estimator.relax and estimator.criterion != "ebic",
        "applies only to a relaxed method or to criterion=ebic",
        "ebic_gamma",
    )
    unpenalized = estimator.penalty == "none"
    idle(unpenalized, to_penalty, "lambdas", *of_search, "solver", "criterion", "factors")
    return {name: f"{name} {why}" for name, why in {**reasons, **estimator.inapplicable}.items()}


def _refuse_idle(estimator: Estimator) -> None:
    defaults = {field.name: field.default for field in fields(estimator)}
    for name, sentence in idle_settings(estimator).items():
        value, default = getattr(estimator, name), defaults[name]
        is_default = value is None if default is None else np.array_equal(value, default)  # type: ignore[arg-type]
        if not is_default and not (name == "mixes" and value == _mixes(estimator)):
            raise IdleSettingError(sentence, name, default)


def _refuse_conflicts(estimator: Estimator) -> None:
    grid, intervals = estimator.grid, estimator.intervals
    if np.size(estimator.lambdas or 0) not in (1, 3):
        raise InputError("lambdas takes one value, or one for each of 3 transitions")
    if grid and (len(grid) != 2 or grid[0] >= grid[1]):
        raise InputError(f"grid must be [low, high], not {list(grid)}")
    mixes, count = len(_mixes(estimator)), estimator.n_lambdas
    fits = mixes * (
        1 if estimator.lambdas is not None else 3 * count + min(estimator.keep, count) ** 3
    )
    if mixes > MOST_MIXES or fits > MOST_FITS:
        raise InputError(
            f"{'mixes' if mixes > MOST_MIXES else 'keep'} is too large: with {mixes:,} mixes, "
            f"n_lambdas={count} and keep={estimator.keep}, a search has {fits:,} fits. The limits "
            f"are {MOST_MIXES} mixes and {MOST_FITS:,} fits."
        )
    selects = estimator.relax or estimator.adaptive or intervals != "refit"
    if selects and estimator.penalty == "none":
        raise InputError("penalty=none selects nothing, so method and intervals do not apply")


def _finished(
    estimator: Estimator, fitted: Estimate, problem: Problem
) -> tuple[Estimate, Estimate]:
    """The fit after any `restarts`: with the model's covariance, and with that of `variance`."""
    fitted = restarted(fitted, problem) if estimator.restarts else fitted

    def again(copy: Problem, start: Estimate) -> Estimate:
        return refit(copy, start.selected, start)

    return fitted, with_variance(fitted, problem, estimator.variance, again)


def _gaps(
    estimator: Estimator, problem: Problem, selection: Selection, estimate: Estimate
) -> list[Floats] | None:
    """The estimates that would not have been selected. None if the selector is not ours."""
    if relaxation := estimator.relaxation:
        return relaxation.gaps(problem, estimate)
    if type(estimator).choose is not Estimator.choose:
        return None
    search = estimator.weighted(problem), estimator.search()
    tuned = estimator.lambdas is None
    return selection_gaps(*search, selection, estimate, tuned=tuned, adaptive=estimator.adaptive)


def _errors(estimator: Estimator, estimate: Estimate, problem: Problem) -> tuple[Floats, ...]:
    """Those of intervals after selection. A robust covariance allows for few events already."""
    if estimator.variance == "robust" or estimator.intervals == "refit":
        return estimate.standard_errors
    events = np.concatenate([block.likelihood.events for block in problem.blocks])
    return small_sample_errors(estimate, events)


def halves(problem: Problem, rng: np.random.Generator | None) -> list[np.ndarray]:
    """The subjects that select, and those held out for the refit."""
    return list(map(np.sort, problem.cohort.sampling.dealt(2, np.random.default_rng(rng))))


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
