"""A model joined to a cohort, ready for a search or a refit.

`build` makes every such problem. The four functions after it are the same for plain arrays:

    outcome       an `Outcome`
    covariates    for each transition, a table with a row a subject, or a row for each of `periods`
    baseline      one for all transitions, or one for each
    clock         "onset" puts the 1->2 baseline on the time since onset
    window        how long after the last visit an undiagnosed death counts
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, get_args

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.errors import InputError
from simstudy.model import compiled
from simstudy.model.baselines import Baseline, Baselines, Clock, each_transition
from simstudy.model.likelihoods.base import Likelihood
from simstudy.model.likelihoods.exact import PartialLikelihood, ProportionalHazards
from simstudy.model.regression import Regression
from simstudy.model.variants import PLAIN, Family

WINDOW = 3.0  # the paper's, in years

Kind = Literal["illness_death", "true_times", "cause_specific", "cox"]
# An independent factor of the likelihood, and the cohort's rows that it concerns, in its order.
Part = tuple[Likelihood, Ints | slice]


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood as independent `blocks`, whose transitions follow one another in order.

    Attributes:
        cohort: The data. Its `terms` are the covariates of each transition.
        factors: For each transition, a multiplier of each covariate's penalty; 0 for none.
        baseline: One for all transitions, or one for each. A Cox model has None.
        parts: Gives the independent factors of the likelihood of any cohort.
        clock: The clock of death after illness.
        family: The variant of the illness-death model.
        seed: For the folds of a cross-validation.
        blocks: A regression for each part. It sees (covariates - `centers`) / `scales`.
    """

    cohort: Cohort
    factors: tuple[Floats, ...]
    baseline: Baselines | None
    parts: Callable[[Cohort], list[Part]]
    clock: Clock
    family: Family
    seed: int = 0
    blocks: tuple[Regression, ...] = ()
    centers: tuple[Floats, ...] = ()
    scales: tuple[Floats, ...] = ()

    @property
    def outcome(self) -> Outcome:
        """The outcome of the cohort's subjects."""
        return self.cohort.outcome

    @property
    def covariates(self) -> tuple[Floats, ...]:
        """For each transition, rows x covariates, on their own scale."""
        return tuple(self.cohort.tables())

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """A baseline for each transition; none for a Cox model."""
        return () if self.baseline is None else each_transition(self.baseline, len(self.factors))

    @property
    def candidates(self) -> int:
        """How many coefficients a penalty acts on."""
        return sum(int(block.penalized.sum()) for block in self.blocks)

    def take(self, subjects: Ints) -> "Problem":
        """The same model for these subjects."""
        return _assembled(replace(self, cohort=self.cohort.take(subjects)))

    def restricted(self, keep: Sequence[Bools]) -> "Problem":
        """The same model with only the marked covariates of each transition."""
        factors = tuple(factor[mask] for factor, mask in zip(self.factors, keep, strict=True))
        cohort = self.cohort.restricted(keep).narrowed()
        return _assembled(replace(self, cohort=cohort, factors=factors))

    def weighted(self, factors: Sequence[Floats]) -> "Problem":
        """The same model with these penalty factors. A covariate with 0 is always kept."""
        pairs = zip(self.blocks, self.by_block(factors), strict=True)
        blocks = tuple(replace(block, factors=tuple(of_block)) for block, of_block in pairs)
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


def build(
    cohort: Cohort,
    baseline: Baselines | None,
    kind: Kind = "illness_death",
    *,
    clock: Clock = "study",
    family: Family = PLAIN,
    window: float = WINDOW,
    density: float = 1.0,
) -> Problem:
    """A model of this kind for a cohort. `density` multiplies the quadrature's nodes."""
    count = 3 if kind in ("illness_death", "true_times") else 2
    if len(cohort.terms) != count:
        raise InputError(f"covariates must be a list of {count} tables, one for each transition")
    baselines = () if baseline is None else _suited(baseline, cohort.outcome, count, clock)
    parts = {
        "illness_death": partial(_interval_censored_parts, family, baselines, density, clock),
        "true_times": partial(_true_time_parts, baselines, clock),
        "cause_specific": partial(_cause_specific_parts, baselines, window),
        "cox": partial(_cox_parts, window),
    }[kind]
    is_shared = baselines and all(other == baselines[0] for other in baselines)
    baseline = baselines[0] if is_shared else baselines or None
    factors = tuple(np.ones(len(terms)) for terms in cohort.terms)
    return _assembled(Problem(cohort, factors, baseline, parts, clock, family))


def illness_death(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baselines,
    *,
    clock: Clock = "study",
    periods: Periods | None = None,
) -> Problem:
    """The illness-death model with interval-censored onset."""
    return build(Cohort.of(outcome, covariates, periods), baseline, clock=clock)


def true_times(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baselines,
    *,
    clock: Clock = "study",
    periods: Periods | None = None,
) -> Problem:
    """The illness-death model when every onset is known: three proportional-hazards models."""
    if (outcome.left != np.where(outcome.ill, outcome.right, outcome.time)).any():
        raise InputError("true times need left = right for the ill, and left = time for the others")
    return build(Cohort.of(outcome, covariates, periods), baseline, "true_times", clock=clock)


def cause_specific(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baselines,
    *,
    window: float = WINDOW,
    periods: Periods | None = None,
) -> Problem:
    """The paper's PHM: proportional hazards for 0->1 and 0->2 on `imputed_times`."""
    return build(Cohort.of(outcome, covariates, periods), baseline, "cause_specific", window=window)


def cox(
    outcome: Outcome,
    covariates: Sequence[Floats],
    *,
    window: float = WINDOW,
    periods: Periods | None = None,
) -> Problem:
    """Cox models for 0->1 and 0->2 on `imputed_times`."""
    return build(Cohort.of(outcome, covariates, periods), None, "cox", window=window)


def imputed_times(outcome: Outcome, window: float) -> tuple[Floats, Bools, Bools]:
    """The time, illness and death of an analysis that ignores interval censoring.

    The diagnosed fall ill at the middle of their interval. An undiagnosed death counts if it
    came less than `window` after the last visit. Everyone else is censored at that visit, and
    so a prevalent case at entry.
    """
    died = outcome.dead & ~outcome.ill & (outcome.time - outcome.left < window)
    time = np.where(died, outcome.time, (outcome.left + outcome.right) / 2)
    return time, outcome.incident, died


def _suited(
    baseline: Baselines, outcome: Outcome, count: int, clock: Clock
) -> tuple[Baseline, ...]:
    """Each transition's baseline, suited to the times on its clock."""
    if clock not in get_args(Clock):
        raise InputError(f"clock must be {' or '.join(get_args(Clock))}, not {clock!r}")
    baselines = tuple(b.suited_to(outcome.time) for b in each_transition(baseline, count))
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


def _assembled(problem: Problem) -> Problem:
    """With the blocks, centers and scales that follow from its other fields."""
    cohort = problem.cohort
    weights = cohort.periods.shares(cohort.outcome) if cohort.periods else np.ones(len(cohort))
    tables, groups = cohort.tables(), cohort.groups()
    # Transitions usually share one table, and then share its standardized copy too.
    distinct = {id(z): z for z in tables}
    standardized = {key: _standardize(z, weights) for key, z in distinct.items()}
    designs, centers, scales = zip(*(standardized[id(z)] for z in tables), strict=True)
    blocks, first, all_rows = [], 0, np.arange(len(weights))
    for likelihood, rows in problem.parts(cohort):
        transitions = slice(first, first := first + len(likelihood.events))
        rows, design = all_rows[rows], designs[transitions]
        if not np.array_equal(rows, all_rows):
            design = tuple(z.take(rows, axis=1) for z in design)
        factors, labels = problem.factors[transitions], groups and groups[transitions]
        blocks.append(Regression(likelihood, design, factors, labels, weights[rows]))
    return replace(problem, blocks=tuple(blocks), centers=centers, scales=scales)


def _standardize(table: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The design (covariates x rows) of a table (rows x covariates), its means and its SDs.

    The weights of each subject's rows sum to 1, so that cutting a period changes nothing.
    """
    design, subjects = np.empty(table.shape[::-1]), weights.sum()
    center, scale = np.empty((2, len(design)))

    def standardize(batch: slice) -> None:
        z = design[batch]
        z[:] = table.T[batch]
        if not np.isfinite(z).all():
            raise InputError(f"covariates must be tables of finite numbers with {len(table)} rows")
        constant = (z == z[:, :1]).all(axis=1)
        center[batch] = np.where(constant, z[:, 0], z @ weights / subjects)
        z -= center[batch, None]
        spread = np.sqrt(np.einsum("ji,ji,i->j", z, z, weights) / max(subjects - 1, 1))
        scale[batch] = np.where(constant, 1.0, spread)
        z /= scale[batch, None]

    step = max(compiled.LARGE // max(len(table), 1), 1)  # covariates that stay in the cache
    list(compiled.each(standardize, (slice(j, j + step) for j in range(0, len(design), step))))
    return design, center, scale


def _interval_censored_parts(
    family: Family, baselines: Sequence[Baseline], density: float, clock: Clock, cohort: Cohort
) -> list[Part]:
    """One part, as the unknown onset ties the three transitions together."""
    return [(family.likelihood(baselines, density, clock, cohort), slice(None))]


def _true_time_parts(baselines: Sequence[Baseline], clock: Clock, cohort: Cohort) -> list[Part]:
    outcome = cohort.outcome
    ill, dead, onset = outcome.ill, outcome.dead, outcome.left
    healthy = [
        _at_risk(cohort, outcome.entry, onset, event, ~outcome.prevalent)
        for event in (outcome.incident, dead & ~ill)
    ]
    origin = onset if clock == "onset" else None
    after_onset = _at_risk(cohort, onset, outcome.time, dead, ill, origin)
    return [*map(_parametric, baselines, [*healthy, after_onset])]


def _cause_specific_parts(
    baselines: Sequence[Baseline], window: float, cohort: Cohort
) -> list[Part]:
    return [*map(_parametric, baselines, _imputed(cohort, window))]


def _cox_parts(window: float, cohort: Cohort) -> list[Part]:
    parts: list[Part] = []
    for rows, entry, time, event in _imputed(cohort, window):
        order = np.argsort(-time, kind="stable")
        parts.append((PartialLikelihood(time[order], event[order], entry[order]), rows[order]))
    return parts


class _AtRisk(NamedTuple):
    """Rows that are at risk of one transition from `entry` to `time`, and whether it happens."""

    rows: Ints
    entry: Floats
    time: Floats
    event: Bools


def _at_risk(
    cohort: Cohort,
    entry: Floats,
    time: Floats,
    event: Bools,
    among: Bools,
    origin: Floats | None = None,
) -> _AtRisk:
    """From a value a subject, for the subjects marked in `among`. Times count from `origin`."""
    periods = cohort.follow_up
    subject = periods.subject
    start = np.maximum(periods.start, entry[subject])
    stop = np.minimum(periods.stop(cohort.outcome), time[subject])
    final = np.arange(len(periods)) == periods.holding(time)[subject]
    rows = np.flatnonzero(among[subject] & ((start < stop) | final))
    zero = 0.0 if origin is None else origin[subject[rows]]
    return _AtRisk(rows, start[rows] - zero, stop[rows] - zero, (event[subject] & final)[rows])


def _imputed(cohort: Cohort, window: float) -> list[_AtRisk]:
    outcome = cohort.outcome
    time, *events = imputed_times(outcome, window)
    return [_at_risk(cohort, outcome.entry, time, event, ~outcome.prevalent) for event in events]


def _parametric(baseline: Baseline, at_risk: _AtRisk) -> Part:
    return ProportionalHazards(baseline, at_risk.entry, at_risk.time, at_risk.event), at_risk.rows
