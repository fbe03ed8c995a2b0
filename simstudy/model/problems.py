"""A model joined to a cohort, ready for a search or a refit.

`build` makes every such problem. The four functions after it are the same for plain arrays:

    outcome       an `Outcome`
    covariates    for each transition, a table with a row a subject, or a row for each of `periods`
    baseline      one for all transitions, or one for each
    clock         "onset" puts the 1->2 baseline on the time since onset
    window        how long after the last visit an undiagnosed death counts
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import getitem
from typing import Literal, NamedTuple, get_args

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.cohort.sampling import group_sums
from simstudy.errors import InputError
from simstudy.model import compiled
from simstudy.model.baselines import Baseline, Baselines, Clock, each_transition
from simstudy.model.likelihoods.base import Likelihood
from simstudy.model.likelihoods.exact import PartialLikelihood, ProportionalHazards
from simstudy.model.regression import Regression
from simstudy.model.variants import PLAIN, Family

WINDOW = 3.0  # the paper's, in years
OLDEST_AGE, LONGEST_FOLLOW_UP = 125, 50  # beyond these, times are not in years

Kind = Literal["illness_death", "true_times", "cause_specific", "cox"]


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood as independent `blocks`, whose transitions follow one another in order.

    Attributes:
        cohort: The data. Its `terms` are the covariates of each transition.
        kind: Which of the four models it is.
        baselines: One for each transition. A Cox model has none.
        factors: For each transition, a multiplier of each covariate's penalty; 0 for none.
        clock: The clock of death after illness.
        family: The variant of the illness-death model.
        window: That of `imputed_times`, in the two models that impute.
        density: Multiplies the nodes of the quadrature over an unknown onset.
        seed: For the folds of a cross-validation.
        costs: For each transition, each covariate's design effect, if the sampling has any.
        blocks: The likelihood's independent factors. They see (covariates - `centers`) / `scales`.
        subjects: For each block, the subject of each of its rows, in the cohort's stack.
    """

    cohort: Cohort
    kind: Kind
    baselines: tuple[Baseline, ...]
    factors: tuple[Floats, ...]
    clock: Clock
    family: Family
    window: float
    density: float
    seed: int = 0
    costs: tuple[Floats, ...] | None = None
    blocks: tuple[Regression, ...] = ()
    centers: tuple[Floats, ...] = ()
    scales: tuple[Floats, ...] = ()
    subjects: tuple[Ints, ...] = ()

    @property
    def outcome(self) -> Outcome:
        """The outcome of the cohort's subjects."""
        return self.cohort.outcome

    @property
    def covariates(self) -> tuple[Floats, ...]:
        """For each transition, rows x covariates, on their own scale."""
        return tuple(self.cohort.tables())

    @property
    def baseline(self) -> Baselines | None:
        """The baseline that all transitions share, or else `baselines`. A Cox model has None."""
        is_shared = self.baselines and all(other == self.baselines[0] for other in self.baselines)
        return self.baselines[0] if is_shared else self.baselines or None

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
        costs = self.costs and tuple(map(getitem, self.costs, keep))
        return _assembled(replace(self, cohort=cohort, factors=factors, costs=costs))

    def copies(self) -> Iterator["Problem"]:
        """The same model for each completed copy. Its parameters mean the same in all."""
        for copy in self.cohort.copies:
            yield _assembled(replace(self, cohort=copy), keeps_scales=True)

    def costed(self, costs: Sequence[Floats]) -> "Problem":
        """The same model with these `costs`."""
        pairs = zip(self.blocks, self.by_block(costs), strict=True)
        blocks = tuple(replace(block, costs=tuple(of_block)) for block, of_block in pairs)
        return replace(self, costs=tuple(costs), blocks=blocks)

    def grouped(self, sources: Sequence[Sequence[str]]) -> "Problem":
        """The same model, in which neighbouring columns with one source are selected together."""
        pairs = zip(self.cohort.terms, sources, strict=False)
        named = [dict(zip(terms, labels, strict=False)) for terms, labels in pairs]
        cohort = replace(self.cohort, sources=named)
        return _assembled(replace(self, cohort=cohort)) if cohort.groups() else self

    def weighted(self, factors: Sequence[Floats]) -> "Problem":
        """The same model with these penalty factors. A covariate with 0 is always kept."""
        factors = [np.asarray(values, dtype=float) for values in factors]
        if [values.shape for values in factors] != [values.shape for values in self.factors]:
            raise InputError("factors must have a value for each covariate of each transition")
        pairs = zip(self.blocks, self.by_block(factors), strict=True)
        blocks = tuple(replace(block, factors=tuple(of_block)) for block, of_block in pairs)
        return replace(self, factors=tuple(factors), blocks=blocks)

    def by_block(self, values: Sequence) -> list[list]:
        """Values given for each transition, grouped by block."""
        remaining = iter(values)
        return [[next(remaining) for _ in block.designs] for block in self.blocks]

    def by_subject(self, values: Floats, b: int = 0) -> Floats:
        """The sum of `values`, which have a column a row of block b, for each stacked subject."""
        subjects, count = self.subjects[b], self.cohort.stack_sampling.subjects
        if np.array_equal(subjects, np.arange(count)):
            return values.copy()
        return group_sums(values, subjects, count)

    def layout(self, selected: Sequence[Bools]) -> tuple[Ints, Floats]:
        """`order` and `scale` such that an estimate's parameters are x[order] / scale.

        x is that of every block, end to end, with only the `selected` covariates.
        """
        pairs = zip(self.blocks, self.by_block(selected), strict=True)
        is_beta = np.concatenate([b.spread([1] * len(keep))[b.kept(keep)] for b, keep in pairs])
        scales = [scale[mask] for scale, mask in zip(self.scales, selected, strict=True)]
        scale = np.concatenate([np.ones(np.sum(is_beta == 0)), *scales])
        return np.argsort(is_beta, kind="stable"), scale

    def block_parameters(self, selected: Sequence[Bools], parameters: Floats) -> list[Floats]:
        """Each block's x with only the `selected` covariates, from an estimate's `parameters`."""
        order, scale = self.layout(selected)
        pairs = zip(self.blocks, self.by_block(selected), strict=True)
        sizes = [block.kept(keep).sum() for block, keep in pairs]
        return np.split((parameters * scale)[np.argsort(order)], np.cumsum(sizes)[:-1])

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
    count = len(cohort.terms)
    baselines = () if baseline is None else _suited(baseline, cohort.outcome, count, clock)
    factors = tuple(np.ones(len(terms)) for terms in cohort.terms)
    return _assembled(Problem(cohort, kind, baselines, factors, clock, family, window, density))


def illness_death(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baselines,
    *,
    clock: Clock = "study",
    periods: Periods | None = None,
) -> Problem:
    """The illness-death model with interval-censored onset."""
    return build(_cohort(outcome, covariates, 3, periods), baseline, clock=clock)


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
    return build(_cohort(outcome, covariates, 3, periods), baseline, "true_times", clock=clock)


def cause_specific(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baselines,
    *,
    window: float = WINDOW,
    periods: Periods | None = None,
) -> Problem:
    """The paper's PHM: proportional hazards for 0->1 and 0->2 on `imputed_times`."""
    cohort = _cohort(outcome, covariates, 2, periods)
    return build(cohort, baseline, "cause_specific", window=window)


def cox(
    outcome: Outcome,
    covariates: Sequence[Floats],
    *,
    window: float = WINDOW,
    periods: Periods | None = None,
) -> Problem:
    """Cox models for 0->1 and 0->2 on `imputed_times`."""
    return build(_cohort(outcome, covariates, 2, periods), None, "cox", window=window)


def check_years(last: float, longest: float, method: str, setting: str) -> None:
    """Refuse the default window if the `last` time, or the `longest` follow-up, is not in years."""
    if last > OLDEST_AGE or longest > LONGEST_FOLLOW_UP:
        raise InputError(
            f"{method} counts deaths within 3 years of the last visit, but times up to {last:g} do "
            f"not look like years: set {setting} to 3 years in the data's unit: 36 for months, "
            "1096 for days."
        )


def imputed_times(outcome: Outcome, window: float) -> tuple[Floats, Bools, Bools]:
    """The time, illness and death of an analysis that ignores interval censoring.

    The diagnosed fall ill at the middle of their interval. An undiagnosed death counts if it
    came less than `window` after the last visit. Everyone else is censored at that visit, and
    so a prevalent case at entry.
    """
    died = outcome.dead & ~outcome.ill & (outcome.time - outcome.left < window)
    time = np.where(died, outcome.time, (outcome.left + outcome.right) / 2)
    return time, outcome.incident, died


def _cohort(outcome: Outcome, tables: Sequence, count: int, periods: Periods | None) -> Cohort:
    if len(tables) != count:
        raise InputError(f"covariates must be a list of {count} tables, one for each transition")
    return Cohort.of(outcome, tables, periods)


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


def _assembled(problem: Problem, keeps_scales: bool = False) -> Problem:
    """With the blocks, centers and scales that follow from its other fields."""
    cohort, copies = problem.cohort.stack(), len(problem.cohort.imputed) + 1
    subject = cohort.periods.subject if cohort.periods else np.arange(len(cohort))
    weight = cohort.sampling.weight
    weights = weight[subject] * cohort.periods.shares(cohort.outcome) if cohort.periods else weight
    tables, groups = cohort.tables(), cohort.groups()
    # Transitions usually share one table, and then share its standardized copy too.
    distinct = {id(z): h for h, z in enumerate(tables)}
    standardized = {
        key: _rescaled(tables[h], problem.centers[h], problem.scales[h])
        if keeps_scales
        else _standardize(tables[h], weights)
        for key, h in distinct.items()
    }
    designs, centers, scales = zip(*(standardized[id(z)] for z in tables), strict=True)
    events = None if cohort.weights is None else cohort.outcome.observed @ weight
    blocks, subjects, first, all_rows = [], [], 0, np.arange(len(weights))
    for likelihood, rows in _likelihoods(replace(problem, cohort=cohort)):
        hs = slice(first, first := first + len(likelihood.events))
        rows, design = all_rows[rows], designs[hs]
        if not np.array_equal(rows, all_rows):
            design = tuple(z.take(rows, axis=1) for z in design)
        likelihood.events = likelihood.events // copies  # a stack has each event in every copy
        block = Regression(
            likelihood,
            design,
            problem.factors[hs],
            groups=groups and groups[hs],
            weights=weights[rows],
            costs=problem.costs and problem.costs[hs],
            events=None if events is None else events[hs],
        )
        blocks.append(block)
        subjects.append(subject[rows])
    return replace(
        problem, blocks=tuple(blocks), centers=centers, scales=scales, subjects=tuple(subjects)
    )


def _rescaled(table: Floats, center: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    return np.ascontiguousarray(((table - center) / scale).T), center, scale


def _standardize(table: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The design (covariates x rows) of a table (rows x covariates), its means and its SDs.

    A subject's rows share that subject's weight, so that cutting a period changes nothing.
    """
    design, subjects = np.empty(table.shape[::-1]), weights.sum()
    center, scale = np.empty((2, len(design)))

    def standardize(batch: slice) -> None:
        z = design[batch]
        z[:] = table.T[batch]
        if len(table) != len(weights) or not np.isfinite(z).all():
            raise InputError(
                f"covariates must be tables of finite numbers with {len(weights)} rows"
            )
        constant = (z == z[:, :1]).all(axis=1)
        center[batch] = np.where(constant, z[:, 0], z @ weights / subjects)
        z -= center[batch, None]
        spread = np.sqrt(np.einsum("ji,ji,i->j", z, z, weights) / max(subjects - 1, 1))
        scale[batch] = np.where(constant, 1.0, spread)
        z /= scale[batch, None]

    step = max(compiled.LARGE // max(len(table), 1), 1)  # covariates that stay in the cache
    list(compiled.each(standardize, (slice(j, j + step) for j in range(0, len(design), step))))
    return design, center, scale


def _likelihoods(problem: Problem) -> Iterator[tuple[Likelihood, Ints | slice]]:
    """The likelihood's independent factors, each with the rows that it concerns, in its order.

    An unknown onset ties the three transitions together. With known times, each stands alone.
    """
    cohort, baselines, clock = problem.cohort, problem.baselines, problem.clock
    if problem.kind == "illness_death":
        yield problem.family.likelihood(baselines, problem.density, clock, cohort), slice(None)
        return
    for h, (rows, entry, time, event) in enumerate(_known_times(problem)):
        if problem.kind == "cox":
            order = np.argsort(-time, kind="stable")
            yield PartialLikelihood(time[order], event[order], entry[order]), rows[order]
        else:
            weights = cohort.sampling.weight[cohort.follow_up.subject[rows]]
            yield ProportionalHazards(baselines[h], entry, time, event, weights), rows


class _AtRisk(NamedTuple):
    """Rows that are at risk of one transition from `entry` to `time`, and whether it happens."""

    rows: Ints
    entry: Floats
    time: Floats
    event: Bools


def _known_times(problem: Problem) -> list[_AtRisk]:
    """Each transition's rows at risk, by the true times or by the imputed ones."""
    outcome, periods = problem.outcome, problem.cohort.follow_up
    subject, stops = periods.subject, periods.stop(outcome)

    def at_risk(among: Bools, entry: Floats, time: Floats, event: Bools) -> _AtRisk:
        """From a value a subject, for the subjects marked in `among`."""
        start, stop = np.maximum(periods.start, entry[subject]), np.minimum(stops, time[subject])
        final = np.arange(len(periods)) == periods.holding(time)[subject]
        rows = np.flatnonzero(among[subject] & ((start < stop) | final))
        return _AtRisk(rows, start[rows], stop[rows], (event[subject] & final)[rows])

    healthy, onset = ~outcome.prevalent, outcome.left
    if problem.kind != "true_times":
        time, *events = imputed_times(outcome, problem.window)
        return [at_risk(healthy, outcome.entry, time, event) for event in events]
    leaving = [at_risk(healthy, outcome.entry, onset, event) for event in outcome.observed[:2]]
    rows, entry, time, dies = at_risk(outcome.ill, onset, outcome.time, outcome.dead)
    origin = onset[subject[rows]] if problem.clock == "onset" else 0.0
    return [*leaving, _AtRisk(rows, entry - origin, time - origin, dies)]
