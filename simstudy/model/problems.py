"""The models that can be fitted to a cohort, ready for a search or a refit.

Their arguments, each with an entry a transition unless it is shared:

    covariates    tables with a row a subject, or with `periods` a row for each of those
    baseline      one for all transitions, or one for each
    unpenalized   masks of the covariates that are always kept
    groups        a label a covariate; neighbours with the same label enter or leave together
    clock         "onset" puts the 1->2 baseline on the time since onset
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, get_args

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods
from simstudy.errors import InputError
from simstudy.model import compiled
from simstudy.model.baselines import Baseline, Baselines, Clock, each_transition
from simstudy.model.likelihoods.base import Likelihood
from simstudy.model.likelihoods.exact import PartialLikelihood, ProportionalHazards
from simstudy.model.regression import Regression
from simstudy.model.variants import Family

# An independent factor of the likelihood, and the rows that it concerns, in its order.
Part = tuple[Likelihood, Ints | slice]


def _interval_censored_parts(
    baselines: Sequence[Baseline],
    density: float,
    clock: Clock,
    outcome: Outcome,
    periods: Periods | None = None,
    *,
    family: Family | None = None,
    visits: HealthyVisits | None = None,
) -> list[Part]:
    """One part, as the unknown onset ties the three transitions together."""
    family = family or Family()
    return [(family.likelihood(baselines, density, clock, outcome, periods, visits), slice(None))]


def _true_time_parts(
    baselines: Sequence[Baseline], clock: Clock, outcome: Outcome, periods: Periods | None = None
) -> list[Part]:
    """A part for each of the three transitions."""
    ill, dead, onset = outcome.ill, outcome.dead, outcome.left
    healthy = [
        _at_risk(outcome, periods, outcome.entry, onset, event, ~outcome.prevalent)
        for event in (outcome.incident, dead & ~ill)
    ]
    origin = onset if clock == "onset" else None
    after_onset = _at_risk(outcome, periods, onset, outcome.time, dead, ill, origin)
    return [*map(_parametric, baselines, [*healthy, after_onset])]


def _cause_specific_parts(
    baselines: Sequence[Baseline], window: float, outcome: Outcome, periods: Periods | None = None
) -> list[Part]:
    """A part for 0->1 and one for 0->2, on `imputed_times`."""
    return [*map(_parametric, baselines, _imputed(outcome, periods, window))]


def _cox_parts(window: float, outcome: Outcome, periods: Periods | None = None) -> list[Part]:
    """As `cause_specific`, with partial likelihoods."""
    parts: list[Part] = []
    for rows, entry, time, event in _imputed(outcome, periods, window):
        order = np.argsort(-time, kind="stable")
        parts.append((PartialLikelihood(time[order], event[order], entry[order]), rows[order]))
    return parts


def imputed_times(outcome: Outcome, window: float) -> tuple[Floats, Bools, Bools]:
    """The time, illness and death of an analysis that ignores interval censoring.

    The diagnosed fall ill at the middle of their interval. An undiagnosed death counts if it
    came less than `window` after the last visit. Everyone else is censored at that visit, and
    so a prevalent case at entry.
    """
    died = outcome.dead & ~outcome.ill & (outcome.time - outcome.left < window)
    time = np.where(died, outcome.time, (outcome.left + outcome.right) / 2)
    return time, outcome.incident, died


class _AtRisk(NamedTuple):
    """Rows that are at risk of one transition from `entry` to `time`, and whether it happens."""

    rows: Ints
    entry: Floats
    time: Floats
    event: Bools


def _at_risk(
    outcome: Outcome,
    periods: Periods | None,
    entry: Floats,
    time: Floats,
    event: Bools,
    among: Bools,
    origin: Floats | None = None,
) -> _AtRisk:
    """From a value a subject, for the subjects marked in `among`. Times count from `origin`."""
    periods = periods or Periods.whole(outcome)
    subject = periods.subject
    start = np.maximum(periods.start, entry[subject])
    stop = np.minimum(periods.stop(outcome), time[subject])
    final = np.arange(len(periods)) == periods.holding(time)[subject]
    rows = np.flatnonzero(among[subject] & ((start < stop) | final))
    zero = 0.0 if origin is None else origin[subject[rows]]
    return _AtRisk(rows, start[rows] - zero, stop[rows] - zero, (event[subject] & final)[rows])


def _imputed(outcome: Outcome, periods: Periods | None, window: float) -> list[_AtRisk]:
    time, *events = imputed_times(outcome, window)
    return [_at_risk(outcome, periods, outcome.entry, time, e, ~outcome.prevalent) for e in events]


def _parametric(baseline: Baseline, at_risk: _AtRisk) -> Part:
    return ProportionalHazards(baseline, at_risk.entry, at_risk.time, at_risk.event), at_risk.rows


__all__ = ["Problem", "cause_specific", "cox", "illness_death", "imputed_times", "true_times"]

Masks = Sequence[Bools] | None
Groups = Sequence[Ints] | None


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood as independent `blocks`, whose transitions follow one another in order.

    `covariates` (rows x covariates), the penalty `factors` and `groups` have an entry a transition,
    and so has `baseline` where they differ. The blocks see (covariates - centers) / scales.
    `seed` fixes the folds of a cross-validation.
    """

    outcome: Outcome
    covariates: tuple[Floats, ...]
    factors: tuple[Floats, ...]
    baseline: Baselines | None
    parts: Callable[..., list[Part]]  # of the outcome, and of the periods if there are any
    blocks: tuple[Regression, ...] = ()
    centers: tuple[Floats, ...] = ()
    scales: tuple[Floats, ...] = ()
    clock: Clock = "study"
    periods: Periods | None = None
    groups: tuple[Ints, ...] | None = None
    family: Family = field(default=Family(), kw_only=True)
    seed: int = field(default=0, kw_only=True)
    visits: HealthyVisits | None = field(default=None, kw_only=True)  # if some may have missed

    @property
    def _block_factors(self) -> list[Floats]:
        """Each transition's penalty factors as they act: the members of a term share one."""
        return [factors for block in self.blocks for factors in block.factors]

    @property
    def _candidates(self) -> int:
        """How many coefficients a penalty acts on."""
        return sum(int(block.penalized.sum()) for block in self.blocks)

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """A baseline for each transition; none for a Cox model."""
        return () if self.baseline is None else each_transition(self.baseline, len(self.factors))

    def take(self, rows: Ints) -> "Problem":
        """The same model for these subjects, each with all of their periods and visits."""
        outcome, visits = self.outcome.take(rows), self.visits and self.visits.take(rows)
        periods, rows = self.periods.take(rows) if self.periods else (None, rows)
        taken = {id(z): z for z in self.covariates}
        taken = {key: z[rows] for key, z in taken.items()}
        covariates = tuple(taken[id(z)] for z in self.covariates)
        some = replace(self, outcome=outcome, covariates=covariates, periods=periods, visits=visits)
        return _assembled(some)

    def _restricted(self, keep: Sequence[Bools]) -> "Problem":
        """The same model with only these covariates of each transition."""

        def kept(values: Sequence[np.ndarray]) -> tuple:
            return tuple(own[..., mask] for own, mask in zip(values, keep, strict=True))

        fewer = replace(self, covariates=kept(self.covariates), factors=kept(self.factors))
        return _assembled(replace(fewer, groups=self.groups and kept(self.groups)))

    def weighted(self, factors: Sequence[Floats]) -> "Problem":
        """The same model with these penalty factors."""
        pairs = zip(self.blocks, self.by_block(factors), strict=True)
        blocks = tuple(replace(block, factors=tuple(own)) for block, own in pairs)
        return replace(self, factors=tuple(factors), blocks=blocks)

    def by_block(self, values: Sequence) -> list[list]:
        """Values given for each transition, grouped by block."""
        remaining = iter(values)
        return [[next(remaining) for _ in block.designs] for block in self.blocks]

    def coefficients(self, parameters: Sequence[Floats]) -> tuple[Floats, ...]:
        """Each transition's coefficients on the covariates' own scale, from each block's x."""
        blocks = zip(self.blocks, parameters, strict=True)
        betas = [x[beta] for block, x in blocks for beta in block.betas]
        # Adding 0 turns the -0 of soft thresholding into 0.
        return tuple(beta / scale + 0.0 for beta, scale in zip(betas, self.scales, strict=True))


def illness_death(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baselines,
    unpenalized: Masks = None,
    density: float = 1.0,
    clock: Clock = "study",
    periods: Periods | None = None,
    groups: Groups = None,
    *,
    family: Family | None = None,
    visits: HealthyVisits | None = None,
) -> Problem:
    """The illness-death model with interval-censored onset. `density` scales the quadrature."""
    baselines = _suited(baseline, outcome, 3, clock)
    family = family or Family()
    build = partial(_interval_censored_parts, baselines, density, clock, family=family)
    visits = visits if family.sensitivity < 1 else None
    given = outcome, covariates, baselines, build, unpenalized, periods, groups, clock, visits
    return replace(_problem(*given), family=family)


def true_times(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baselines,
    unpenalized: Masks = None,
    clock: Clock = "study",
    periods: Periods | None = None,
    groups: Groups = None,
) -> Problem:
    """The illness-death model when every onset is known: three proportional-hazards models."""
    if (outcome.left != np.where(outcome.ill, outcome.right, outcome.time)).any():
        raise InputError("true times need left = right for the ill, and left = time for the others")
    baselines = _suited(baseline, outcome, 3, clock)
    build = partial(_true_time_parts, baselines, clock)
    return _problem(outcome, covariates, baselines, build, unpenalized, periods, groups, clock)


def cause_specific(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baselines,
    unpenalized: Masks = None,
    window: float = 3.0,
    periods: Periods | None = None,
    groups: Groups = None,
) -> Problem:
    """The paper's PHM: proportional hazards for 0->1 and 0->2 on `imputed_times`."""
    baselines = _suited(baseline, outcome, 2, "study")
    build = partial(_cause_specific_parts, baselines, window)
    return _problem(outcome, covariates, baselines, build, unpenalized, periods, groups)


def cox(
    outcome: Outcome,
    covariates: Sequence[Floats],
    unpenalized: Masks = None,
    window: float = 3.0,
    periods: Periods | None = None,
    groups: Groups = None,
) -> Problem:
    """Cox models for 0->1 and 0->2 on `imputed_times`."""
    build = partial(_cox_parts, window)
    return _problem(outcome, covariates, (), build, unpenalized, periods, groups)


def _suited(
    baseline: Baselines, outcome: Outcome, count: int, clock: Clock
) -> tuple[Baseline, ...]:
    """Each transition's baseline, suited to the times on its clock."""
    if clock not in get_args(Clock):
        raise InputError(f"clock must be {' or '.join(get_args(Clock))}, not {clock!r}")
    baselines = tuple(own.suited_to(outcome.time) for own in each_transition(baseline, count))
    if clock == "study":
        return baselines
    dying = baseline.from_zero() if isinstance(baseline, Baseline) else baselines[2]
    if unknown := outcome.prevalent.sum():
        raise InputError(
            f"clock=onset needs the time since onset, which is unknown for the {unknown} subjects "
            "who are ill at entry. Leave them out, which biases nothing, or use clock=study."
        )
    sudden = np.sum(outcome.ill & outcome.dead & (outcome.left == outcome.time))
    if sudden and dying.singular:
        raise InputError(
            f"{sudden} subjects die at the very time of their onset, where a {dying.name} "
            "intensity on clock=onset is 0 or infinite. Use baseline=mspline or baseline=piecewise."
        )
    return (*baselines[:2], dying.suited_to(outcome.time - outcome.left))


def _problem(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baselines: tuple[Baseline, ...],
    build: Callable[..., list[Part]],
    unpenalized: Masks,
    periods: Periods | None,
    groups: Groups,
    clock: Clock = "study",
    visits: HealthyVisits | None = None,
) -> Problem:
    if len(covariates) != (count := len(baselines) or 2):
        raise InputError(f"covariates must be a list of {count} tables, one for each transition")
    tables = tuple(covariates)
    if periods is not None:
        periods.check(outcome)
    widths = [np.shape(z)[1:] for z in tables]
    for name, given in {"unpenalized": unpenalized, "groups": groups}.items():
        if given is not None and [np.shape(own) for own in given] != widths:
            raise InputError(f"{name} must have a value for each covariate of each transition")
    masks = map(np.zeros, widths) if unpenalized is None else unpenalized
    factors = tuple(1.0 - np.asarray(mask, dtype=float) for mask in masks)
    labels = None if groups is None else tuple(map(np.asarray, groups))
    shared = baselines and all(own == baselines[0] for own in baselines)
    baseline = baselines[0] if shared else baselines or None
    bare = Problem(outcome, tables, factors, baseline, build, visits=visits)
    return _assembled(replace(bare, clock=clock, periods=periods, groups=labels))


def _assembled(problem: Problem) -> Problem:
    """With the blocks, centers and scales that follow from its other fields."""
    outcome, periods, groups = problem.outcome, problem.periods, problem.groups
    weights = periods.shares(outcome) if periods else np.ones(len(outcome))
    # Transitions usually share one table, and then share its standardized copy too.
    shared = {id(z): z for z in problem.covariates}
    standardized = {key: _standardize(z, weights) for key, z in shared.items()}
    tables, designs, centers, scales = zip(
        *(standardized[id(z)] for z in problem.covariates), strict=True
    )
    blocks, first = [], 0
    parts = partial(problem.parts, visits=problem.visits) if problem.visits else problem.parts
    for likelihood, rows in parts(outcome, periods) if periods else parts(outcome):
        own = slice(first, first := first + len(likelihood.events))
        rows = np.arange(len(weights))[rows]
        whole = np.array_equal(rows, np.arange(len(weights)))
        subset = designs[own] if whole else tuple(z.take(rows, axis=1) for z in designs[own])
        labels = groups and groups[own]
        blocks.append(Regression(likelihood, subset, problem.factors[own], labels, weights[rows]))
    return replace(problem, covariates=tables, blocks=tuple(blocks), centers=centers, scales=scales)


def _standardize(table: Floats, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The table as an array, its design (covariates x rows), means and sample SDs.

    The weights of each subject's rows sum to 1, so that cutting a period changes nothing.
    """
    table = np.asarray(table, dtype=float)
    refusal = InputError(f"covariates must be tables of finite numbers with {len(weights)} rows")
    if table.ndim != 2 or len(table) != len(weights):
        raise refusal
    design, subjects = np.empty(table.shape[::-1]), weights.sum()
    center, scale = np.empty((2, len(design)))

    def standardize(own: slice) -> None:
        z = design[own]
        z[:] = table.T[own]
        if not np.isfinite(z).all():
            raise refusal
        constant = (z == z[:, :1]).all(axis=1)
        center[own] = np.where(constant, z[:, 0], z @ weights / subjects)
        z -= center[own, None]
        spread = np.sqrt(np.einsum("ji,ji,i->j", z, z, weights) / max(subjects - 1, 1))
        scale[own] = np.where(constant, 1.0, spread)
        z /= scale[own, None]

    step = max(compiled.LARGE // max(len(table), 1), 1)  # covariates that stay in the cache
    list(compiled.each(standardize, (slice(j, j + step) for j in range(0, len(design), step))))
    return table, design, center, scale
