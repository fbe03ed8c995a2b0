"""A model as `compare` sees it, and whether it is a special case of another."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from simstudy.analysis._loglik import problem_of, rows_of
from simstudy.arrays import Floats
from simstudy.cohort.periods import Periods
from simstudy.cohort.sample import Sample
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, Gompertz, Weibull
from simstudy.model.baselines.spline import Spline
from simstudy.model.inference.refit import Estimate, refit
from simstudy.model.record import Record

NEGLIGIBLE = 1e-6  # of a column's spread


@dataclass(frozen=True, eq=False)
class Compared:
    """`estimate` is the record's, or that of the same terms fitted again. A saved model may come
    without its `sample`."""

    name: str
    record: Record
    sample: Sample | None
    estimate: Estimate
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, record: Record, sample: Sample | None) -> Self:
        """The model as it was fitted."""
        return cls(name, record, sample, record.estimate)

    @property
    def loglik(self) -> float:
        """At the estimate."""
        return float(self.estimate.loglik)

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """Each transition's."""
        return self.estimate.baselines

    @property
    def structure(self) -> tuple:
        """All that makes the model but its baselines."""
        terms = [set(own.terms) for own in self.record.transitions.values()]
        family = self.estimate.family
        return terms, self.record.clock, family.extra, family.sensitivity

    @cached_property
    def df(self) -> int:
        """The number of parameters. A term that the others add up to is none."""
        if self.sample is None:
            return len(self.estimate.parameters)
        return self.estimate.n_theta + sum(_basis(z).shape[1] for z in self.design[0])

    @cached_property
    def design(self) -> tuple[list[Floats], Periods | None]:
        """Each transition's covariates, and the periods that are their rows."""
        assert self.sample
        return rows_of(self.record, self.sample)[1:]

    def needed(self, reason: str) -> Sample:
        """The sample, without which there is no going on."""
        if self.sample is None:
            raise InputError(f"Set data to the cohort of model {self.name}: {reason}.")
        return self.sample

    def refitted(self, baselines: tuple[Baseline, ...], how: str) -> Self:
        """The same terms by maximum likelihood, on these baselines."""
        sample = self.needed(f"it must be fitted again, {how}")
        estimate = refit(problem_of(self.record, sample, baselines))
        return replace(self, estimate=estimate, notes=(f"fitted again {how}",))


def is_nested(smaller: Compared, larger: Compared) -> bool:
    """Whether the larger model can give every set of intensities that the smaller can."""
    small, large = smaller.estimate, larger.estimate
    return (
        small.clock == large.clock
        and small.family.sensitivity == large.family.sensitivity
        and set(small.family.extra) <= set(large.family.extra)
        and all(map(_is_within, small.baselines, large.baselines))
        and _has_terms_of(larger, smaller)
    )


def _is_within(small: Baseline, large: Baseline) -> bool:
    if isinstance(small, Spline) and isinstance(large, Spline):
        return type(small) is type(large) and set(small.knots) <= set(large.knots)
    if isinstance(small, Weibull | Gompertz):  # whose reference time changes only the parameters
        return type(small) is type(large)
    settings = vars(small).items()  # a user's class need not define equality
    return type(small) is type(large) and all(
        np.array_equal(v, vars(large).get(k, [])) for k, v in settings
    )


def _has_terms_of(larger: Compared, smaller: Compared) -> bool:
    """By their values if the subjects are at hand, so that a line is nested in a spline, and one
    coding of a factor in another. Otherwise by their names, and their means."""
    if smaller.sample and larger.sample and _in_same_order(smaller.sample, larger.sample):
        models, whole = (smaller, larger), Periods.whole(smaller.sample.outcome)
        periods = [model.design[1] or whole for model in models]
        small, large = (
            [z[rows] for z in model.design[0]]
            for model, rows in zip(models, _common_rows(periods), strict=True)
        )
        pairs = zip(map(_basis, small), map(_basis, large), strict=True)
        return all(np.linalg.norm(a - b @ (b.T @ a)) < 100 * NEGLIGIBLE for a, b in pairs)
    halves = "split" in (smaller.record.intervals, larger.record.intervals)
    return all(
        name in large.terms and (halves or np.isclose(term.center, large.terms[name].center))
        for small, large in zip(
            smaller.record.transitions.values(), larger.record.transitions.values(), strict=True
        )
        for name, term in small.terms.items()
    )


def _in_same_order(one: Sample, other: Sample) -> bool:
    pairs = zip(vars(one.outcome).values(), vars(other.outcome).values(), strict=True)
    return all(np.array_equal(a, b) for a, b in pairs)


def _common_rows(periods: list[Periods]) -> list[np.ndarray]:
    """With follow-up cut wherever either cuts it, the row of each that holds in every piece."""
    keys = [own.subject + 1j * own.start for own in periods]  # these sort by subject, then start
    return [np.searchsorted(own, np.union1d(*keys), "right") - 1 for own in keys]


def _basis(covariates: Floats) -> Floats:
    """Orthonormal columns that span these, apart from a constant, which the baseline holds."""
    centred = covariates - covariates.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    vectors, values, _ = np.linalg.svd(centred / np.where(lengths > 0, lengths, 1), False)
    return vectors[:, values > NEGLIGIBLE]
