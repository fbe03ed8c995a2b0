"""The models that can be fitted to a cohort, ready for a search or a refit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline
from simstudy.model.likelihoods.base import Likelihood
from simstudy.model.likelihoods.cox import PartialLikelihood
from simstudy.model.likelihoods.exact import ProportionalHazards
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.regression import Regression

Masks = Sequence[Bools] | None
# An independent factor of the likelihood, and the subjects that it concerns, in its order.
Part = tuple[Likelihood, Ints | slice]


@dataclass(frozen=True, eq=False)
class Problem:
    """A likelihood as independent `blocks`, whose transitions follow one another in order.

    `covariates` (subjects x covariates) and the penalty `factors` have an entry a transition.
    The blocks see (covariates - centers) / scales.
    """

    outcome: Outcome
    covariates: tuple[Floats, ...]
    factors: tuple[Floats, ...]
    baseline: Baseline | None
    parts: Callable[[Outcome], list[Part]]
    blocks: tuple[Regression, ...]
    centers: tuple[Floats, ...]
    scales: tuple[Floats, ...]

    def take(self, rows: Ints) -> "Problem":
        """The same model for these subjects."""
        covariates = [z[rows] for z in self.covariates]
        return _assemble(
            self.outcome.take(rows), covariates, self.factors, self.baseline, self.parts
        )

    def weighted(self, factors: Sequence[Floats]) -> "Problem":
        """The same model with these penalty factors."""
        return _assemble(self.outcome, self.covariates, tuple(factors), self.baseline, self.parts)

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
    baseline: Baseline,
    unpenalized: Masks = None,
    density: float = 1.0,
) -> Problem:
    """The illness-death model with interval-censored onset. `density` scales the quadrature."""
    baseline = baseline.suited_to(outcome.time)
    parts = partial(_interval_censored_parts, baseline, density)
    return _assemble(outcome, covariates, _factors(covariates, unpenalized, 3), baseline, parts)


def true_times(
    outcome: Outcome, covariates: Sequence[Floats], baseline: Baseline, unpenalized: Masks = None
) -> Problem:
    """The illness-death model when every onset is known: three proportional-hazards models."""
    if (outcome.left != np.where(outcome.ill, outcome.right, outcome.time)).any():
        raise InputError("true times need left = right for the ill, and left = time for the others")
    baseline = baseline.suited_to(outcome.time)
    parts = partial(_true_time_parts, baseline)
    return _assemble(outcome, covariates, _factors(covariates, unpenalized, 3), baseline, parts)


def cause_specific(
    outcome: Outcome,
    covariates: Sequence[Floats],
    baseline: Baseline,
    unpenalized: Masks = None,
    window: float = 3.0,
) -> Problem:
    """The paper's PHM: proportional hazards for 0->1 and 0->2 on `imputed_times`."""
    baseline = baseline.suited_to(outcome.time)
    parts = partial(_cause_specific_parts, baseline, window)
    return _assemble(outcome, covariates, _factors(covariates, unpenalized, 2), baseline, parts)


def cox(
    outcome: Outcome, covariates: Sequence[Floats], unpenalized: Masks = None, window: float = 3.0
) -> Problem:
    """Cox models for 0->1 and 0->2 on `imputed_times`."""
    if outcome.entry.any():
        raise InputError("the Cox model here does not handle delayed entry")
    parts = partial(_cox_parts, window)
    return _assemble(outcome, covariates, _factors(covariates, unpenalized, 2), None, parts)


def imputed_times(outcome: Outcome, window: float) -> tuple[Floats, Bools, Bools]:
    """The time, illness and death of an analysis that ignores interval censoring.

    The diagnosed fall ill at the middle of their interval. An undiagnosed death counts if it
    came less than `window` after the last visit. Everyone else is censored at that visit.
    """
    died = outcome.dead & ~outcome.ill & (outcome.time - outcome.left < window)
    time = np.where(died, outcome.time, (outcome.left + outcome.right) / 2)
    return time, outcome.ill, died


def _interval_censored_parts(baseline: Baseline, density: float, outcome: Outcome) -> list[Part]:
    return [(IntervalCensored(baseline, outcome, density), slice(None))]


def _true_time_parts(baseline: Baseline, outcome: Outcome) -> list[Part]:
    ill, dead, onset = outcome.ill, outcome.dead, outcome.left
    return [
        (ProportionalHazards(baseline, outcome.entry, onset, ill), slice(None)),
        (ProportionalHazards(baseline, outcome.entry, onset, dead & ~ill), slice(None)),
        (
            ProportionalHazards(baseline, onset[ill], outcome.time[ill], dead[ill]),
            np.flatnonzero(ill),
        ),
    ]


def _cause_specific_parts(baseline: Baseline, window: float, outcome: Outcome) -> list[Part]:
    time, *events = imputed_times(outcome, window)
    return [(ProportionalHazards(baseline, outcome.entry, time, e), slice(None)) for e in events]


def _cox_parts(window: float, outcome: Outcome) -> list[Part]:
    time, *events = imputed_times(outcome, window)
    order = np.argsort(-time, kind="stable")
    return [(PartialLikelihood(time[order], event[order]), order) for event in events]


def _factors(covariates: Sequence[Floats], unpenalized: Masks, count: int) -> tuple[Floats, ...]:
    if len(covariates) != count:
        raise InputError(f"covariates must be a list of {count} tables, one for each transition")
    if unpenalized is None:
        return tuple(np.ones(np.shape(z)[1]) for z in covariates)
    return tuple(1.0 - np.asarray(mask, dtype=float) for mask in unpenalized)


def _assemble(
    outcome: Outcome,
    covariates: Sequence[Floats],
    factors: tuple[Floats, ...],
    baseline: Baseline | None,
    parts: Callable[[Outcome], list[Part]],
) -> Problem:
    # Transitions usually share one table, and then share its standardized copy too.
    shared = {id(z): z for z in covariates}
    standardized = {key: _standardize(z, len(outcome)) for key, z in shared.items()}
    tables, designs, centers, scales = zip(*(standardized[id(z)] for z in covariates), strict=True)
    blocks, first = [], 0
    for likelihood, rows in parts(outcome):
        own = slice(first, first := first + len(likelihood.events))
        subset = tuple(np.ascontiguousarray(design[:, rows]) for design in designs[own])
        blocks.append(Regression(likelihood, subset, factors[own]))
    return Problem(outcome, tables, factors, baseline, parts, tuple(blocks), centers, scales)


def _standardize(table: Floats, subjects: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The table as an array, its design (covariates x subjects), means and sample SDs."""
    table = np.asarray(table, dtype=float)
    if table.ndim != 2 or len(table) != subjects or not np.isfinite(table).all():
        raise InputError(f"covariates must be tables of finite numbers with {subjects} rows")
    design = np.array(table.T, order="C")
    constant = (design == design[:, :1]).all(axis=1)
    center = np.where(constant, design[:, 0], design.mean(axis=1))
    design -= center[:, None]
    scale = np.sqrt(np.einsum("ji,ji->j", design, design) / max(subjects - 1, 1))
    scale[constant] = 1.0
    design /= scale[:, None]
    return table, design, center, scale
