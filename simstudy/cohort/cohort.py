"""A cohort as numbers: what every model is fitted to, in a study and in `fit`.

A *term* is one numeric column of a model, such as `age`, `region=north` or `age:sex`. A *row* is a
subject, or one of a subject's periods where covariates or their effects change.

Whatever a cohort carries for each subject is a field of `Cohort` and a line of `Cohort.take`.
Folds, bootstrap samples, the halves of a split and the batches of a likelihood then have it too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd
from pydantic import BaseModel

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.encoding import Covariate, Encoding
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods
from simstudy.cohort.sampling import Sampling
from simstudy.errors import InputError

Terms = Sequence[Sequence[str]]  # the names of each transition's terms
_NO_ENCODING = Encoding(covariates=[])


def as_frame(table: Floats, names: Sequence[str]) -> pd.DataFrame:
    """A view of an array of rows x terms. Plain objects are the quickest labels to look up."""
    return pd.DataFrame(table, columns=pd.Index(names, dtype=object), copy=False)


def _side_by_side(tables: Sequence[Floats], rows: int) -> tuple[pd.DataFrame, Terms]:
    """The distinct tables as one frame, and the names that each table's columns have in it."""
    tables = list(tables)  # the layers of one array would be new objects each time they are read
    arrays = {id(table): np.asarray(table, dtype=float) for table in tables}
    if any(z.ndim != 2 or len(z) != rows for z in arrays.values()):
        raise InputError(f"covariates must be tables of finite numbers with {rows} rows")
    names, frames = {}, []
    for k, (key, z) in enumerate(arrays.items()):
        names[key] = [f"{k}.{j}" for j in range(z.shape[1])]
        frames.append(as_frame(z, names[key]))
    frames = frames or [as_frame(np.empty((rows, 0)), [])]
    values = frames[0] if len(frames) == 1 else pd.concat(frames, axis="columns")
    return values, [names[id(table)] for table in tables]


class Change(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """A term that is 0 until `time`, and `term` - `pivot` after it: a change in that effect."""

    term: str
    time: float
    pivot: float


@dataclass(frozen=True, eq=False)
class Cohort:
    """The subjects' outcomes and covariates.

    Attributes:
        outcome: What is known of each subject's illness and death.
        values: Rows x terms. Its index is what messages call each row.
        terms: For each transition, the columns of `values` that may act on it.
        periods: The subject and the start of each row; None with a row a subject.
        visits: The visits that found no illness, if they are known.
        weights: The subjects' sampling weights, as `Sampling` scales them.
        clusters: A number for each subject's cluster.
        imputed: Where values were imputed, the other completed copies of this cohort. They differ
            only in `values` and `periods`.
        sources: For each transition, the factor or spline that a term belongs to. Terms with one
            source are selected together, and a term that is not listed stands alone.
        unpenalized: The terms that are always kept.
        changes: The terms that are changes in other terms' effects.
        encoding: How the columns of the user's table became the terms.
        changing: The covariates that differ between a subject's periods.
        dropped: How many subjects were left out for missing values.
        lacking: For each covariate, how many subjects had no value, and were left out or imputed.
        notes: What was assumed in reading the table.
    """

    outcome: Outcome
    values: pd.DataFrame
    terms: Terms
    _: KW_ONLY
    periods: Periods | None = None
    visits: HealthyVisits | None = None
    weights: Floats | None = None
    clusters: Ints | None = None
    imputed: tuple[Self, ...] = ()
    sources: Sequence[Mapping[str, str]] = ({}, {}, {})
    unpenalized: frozenset[str] = frozenset()
    changes: Mapping[str, Change] = field(default_factory=dict)
    encoding: Encoding = _NO_ENCODING
    changing: tuple[str, ...] = ()
    dropped: int = 0
    lacking: Mapping[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, outcome: Outcome, tables: Sequence[Floats], periods: Periods | None = None) -> Self:
        """From an array of rows x covariates for each transition."""
        if periods is not None:
            periods.check(outcome)
        return cls(outcome, *_side_by_side(tables, len(periods or outcome)), periods=periods)

    def __len__(self) -> int:
        return len(self.outcome)

    def take(self, subjects: Ints | Bools) -> Self:
        """These subjects, which may repeat, each with all of their periods and visits."""
        subjects = np.arange(len(self))[subjects]
        periods, rows = self.periods.take(subjects) if self.periods else (None, subjects)
        sampling = self.sampling.take(subjects)
        return replace(
            self,
            outcome=self.outcome.take(subjects),
            values=self.values.take(rows),
            periods=periods,
            visits=self.visits and self.visits.take(subjects),
            weights=sampling.weights,
            clusters=sampling.clusters,
            imputed=tuple(copy.take(subjects) for copy in self.imputed),
        )

    @cached_property
    def sampling(self) -> Sampling:
        """How its subjects stand for their population."""
        return Sampling(len(self), self.weights, self.clusters)

    @cached_property
    def stack_sampling(self) -> Sampling:
        """The same for the subjects of its `stack`."""
        return self.sampling.stacked(len(self.copies)) if self.imputed else self.sampling

    @property
    def copies(self) -> list[Self]:
        """Each completed copy as a cohort by itself. Without imputation there is one."""
        copies = (self, *self.imputed)
        return [replace(self, values=c.values, periods=c.periods, imputed=()) for c in copies]

    def stack(self) -> Self:
        """All the copies end to end. Its likelihood is the mean of theirs."""
        if not self.imputed:
            return self
        copies, periods, count = self.copies, None, len(self)
        if self.periods:
            subject = [copy.follow_up.subject + k * count for k, copy in enumerate(copies)]
            start = [copy.follow_up.start for copy in copies]
            periods = Periods(np.concatenate(subject), np.concatenate(start))
        bare = replace(copies[0], values=self.values[[]])
        return replace(
            bare.take(np.tile(np.arange(count), len(copies))),
            values=pd.concat([copy.values for copy in copies]),
            periods=periods,
            weights=self.stack_sampling.weights,
        )

    @property
    def covariates(self) -> list[Covariate]:
        """The columns of the user's table, each with its kind and levels."""
        return self.encoding.covariates

    @property
    def follow_up(self) -> Periods:
        """The periods that the rows stand for, which may be one a subject."""
        return self.periods or Periods.whole(self.outcome)

    @property
    def at_entry(self) -> pd.DataFrame:
        """Subjects x terms: the values of each subject's first period."""
        return self.values.iloc[self.periods.first] if self.periods else self.values

    @property
    def rows(self) -> pd.Index:
        """What messages call each subject: the label of its row, or its identifier."""
        return self.values.index[self.periods.first] if self.periods else self.values.index

    def tables(self) -> list[Floats]:
        """For each transition, an array of rows x its terms, which must not be changed.

        All terms in their order are a view of `values`. Transitions with the same terms share one
        array, which a model then standardizes only once.
        """
        place = {name: j for j, name in enumerate(self.values.columns.tolist())}
        arrays = {}
        for names in set(map(tuple, self.terms)):
            is_all = names == tuple(place)
            frame = self.values if is_all else self.values.take([place[t] for t in names], axis=1)
            arrays[names] = frame.to_numpy()
        return [arrays[tuple(names)] for names in self.terms]

    def groups(self) -> tuple[Ints, ...] | None:
        """For each transition, a number for each term's source. None if all terms stand alone."""
        if not any(self.sources):
            return None
        labels = tuple(
            pd.factorize(np.array([sources.get(term, term) for term in terms], dtype=object))[0]
            for sources, terms in zip(self.sources, self.terms, strict=False)
        )
        return labels if any(len(set(numbers)) < len(numbers) for numbers in labels) else None

    def with_terms(self, terms: Terms) -> Self:
        """The same subjects, with these terms on the transitions."""
        return replace(self, terms=terms)

    def restricted(self, keep: Sequence[Bools]) -> Self:
        """The same subjects, with only the marked terms of each transition."""
        pairs = zip(self.terms, keep, strict=True)
        return self.with_terms([list(compress(terms, mask)) for terms, mask in pairs])

    def narrowed(self) -> Self:
        """Without the columns of `values` that its terms do not need, so that copies are small."""
        needed = set().union(*self.terms)
        needed |= {change.term for name, change in self.changes.items() if name in needed}
        places = [j for j, name in enumerate(self.values.columns.tolist()) if name in needed]
        imputed = tuple(replace(c, values=c.values.take(places, axis=1)) for c in self.imputed)
        return replace(self, values=self.values.take(places, axis=1), imputed=imputed)

    def cut(self, times: Sequence[float]) -> Self:
        """With a new period from each of these times, for the subjects who are followed then."""
        periods, cuts = self.follow_up, np.asarray(times, dtype=float)
        inside = (periods.start[:, None] < cuts) & (cuts < periods.stop(self.outcome)[:, None])
        row, cut = np.nonzero(inside)
        rows = np.insert(np.arange(len(periods)), row + 1, row)
        periods = Periods(periods.subject[rows], np.insert(periods.start, row + 1, cuts[cut]))
        imputed = tuple(copy.cut(times) for copy in self.imputed)
        return replace(self, values=self.values.take(rows), periods=periods, imputed=imputed)

    def with_changes(self, changes: Mapping[str, Change]) -> Self:
        """With follow-up cut at the times of these changes, and a column of `values` for each."""
        if not changes:
            return self
        cohort = self.cut(sorted({change.time for change in changes.values()}))
        values, start = cohort.values, cohort.follow_up.start
        # Adding 0 turns -0 into 0.
        columns = [
            (values[change.term].to_numpy() - change.pivot) * (start >= change.time) + 0.0
            for change in changes.values()
        ]
        if again := [name for name in changes if name in values]:
            values = values.drop(columns=again)
        added = as_frame(np.array(columns).T, list(changes)).set_axis(values.index)
        values = pd.concat([values, added], axis="columns")
        imputed = tuple(copy.with_changes(changes) for copy in self.imputed)
        return replace(cohort, values=values, changes=changes, imputed=imputed)
