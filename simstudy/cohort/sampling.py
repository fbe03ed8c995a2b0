"""How subjects stand for their population: by sampling weights, in clusters, and as imputed copies.

A *unit* is what was drawn independently: a cluster, or else a subject. A *stack* has all the
completed copies of a cohort end to end, and gives each a share of the subject's weight. A *design
effect* is the variance of a weighted sum, over what it would be if the weights counted independent
subjects whose values were all known.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.periods import ranges
from simstudy.cohort.table import TypedTable, fold
from simstudy.cohort.values import Column, label, listing, refuse_missing
from simstudy.errors import InputError

FEWEST_CLUSTERS, MOST_COPIES = 5, 1000
_LEAST_REST = 1e-3  # the share of all other clusters, beside the largest
# The columns that look like each role. "weight" alone is more often that of the body.
NAMES = {
    "weight": re.compile(
        r"(sampl\w*?|survey|svy|design|case|prob\w*?|analysis|person|final|ip[a-z]?|p|s)[ _.-]?"
        r"(weights?|wg?ts?)|ip[a-z]?w|wt(mec|int)\dyr"
    ),
    "cluster": re.compile(
        r"(cluster|psu|family|fam|household|hh|(twin[ _.-]?)?pair|matched[ _.-]?(set|pair))"
        r"[ _.-]?(id|no|nr|number)?|(match|set|twin|case)[ _.-]?id"
    ),
    "imputation": re.compile(r"\.imp|_mi_m|_mj|_?imputation_?|imp|imp[ _.-]?(no|nr|num)"),
}
BOOKKEEPING = (".id", "_mi_id", "_mi_miss", "_mi")  # which mice and Stata write beside the copies


@dataclass(frozen=True, eq=False)
class Sampling:
    """Each field has a value a subject, or is None if all subjects are alike in it.

    Attributes:
        weights: As read, they are scaled so that their sum is the effective sample size.
        clusters: A number for each cluster.
        copy: In a stack, the number of the copy, from 0.
    """

    subjects: int
    weights: Floats | None = None
    clusters: Ints | None = None
    copy: Ints | None = None

    @classmethod
    def of(cls, subjects: int, columns: Mapping[str, Column]) -> Self:
        """From a table's columns by their role, at a row a subject."""
        refuse_gaps(columns)
        weights = clusters = copy = None
        if "imputation" in columns:
            copy = np.unique(columns["imputation"].numbers, return_inverse=True)[1]
        if "weight" in columns:
            weights = (weights := columns["weight"].numbers) / weights.max()
            weights = weights * weights.sum() / (weights @ weights)
        if "cluster" in columns and columns["cluster"].variety > 1:
            clusters = pd.factorize(columns["cluster"].identities)[0]
        sampling = cls(subjects, weights, clusters, copy)
        shares = sampling.weight / sampling.copies
        return sampling if copy is None else replace(sampling, weights=shares)

    def take(self, subjects: Ints) -> "Sampling":
        """That of these subjects."""
        arrays: Any = self.weights, self.clusters, self.copy
        return Sampling(len(subjects), *(None if a is None else a[subjects] for a in arrays))

    def stacked(self, copies: int) -> "Sampling":
        """That of so many copies of these subjects, end to end."""
        stack = self.take(np.tile(np.arange(self.subjects), copies))
        copy = np.arange(copies).repeat(self.subjects)
        return replace(stack, weights=stack.weight / copies, copy=copy)

    @property
    def is_simple(self) -> bool:
        """Whether a likelihood of these subjects can be taken at its word."""
        return self.weights is None and self.clusters is None

    @property
    def weight(self) -> Floats:
        """The `weights`, or else ones."""
        return np.ones(self.subjects) if self.weights is None else self.weights

    @property
    def copies(self) -> int:
        """How many there are in a stack; otherwise 1."""
        return 1 if self.copy is None else int(self.copy.max()) + 1

    @property
    def cluster_count(self) -> int:
        """How many clusters there are; 1 without any."""
        return 1 if self.clusters is None else len(np.unique(self.clusters))

    @cached_property
    def freedom(self) -> float:
        """Bell and McCaffrey's degrees of freedom, for the variance of a mean between clusters.

        They are the clusters less one if all are of one size, and fewer if some are much larger.
        """
        if self.clusters is None:
            return np.inf
        shares = np.bincount(self.clusters, self.weight) / self.weight.sum()
        pulls = shares**2 / (1 - shares).clip(_LEAST_REST)
        return round(float(1 / (shares @ shares + pulls.sum() ** 2 - pulls @ pulls)), 6)

    @cached_property
    def shares(self) -> Floats:
        """Each unit's part of its copy: by weight for a cluster, and equal for subjects."""
        if self.clusters is None:
            return np.full(self.subjects, self.copies / self.subjects)
        shares = self.copies * np.bincount(self.units, self.weight) / self.weight.sum()
        return shares.clip(max=1 - _LEAST_REST)

    @cached_property
    def units(self) -> Ints:
        """Each subject's unit, from 0. In a stack, each copy has its own."""
        if self.clusters is None:
            return np.arange(self.subjects)
        offset = 0 if self.copy is None else self.copy * (self.clusters.max() + 1)
        return np.unique(self.clusters + offset, return_inverse=True)[1]

    def members(self, units: Ints) -> Ints:
        """The subjects of these units, which may repeat."""
        order, ends = np.argsort(self.units, kind="stable"), np.cumsum(np.bincount(self.units))
        return order[ranges(np.append(0, ends)[units], ends[units])[1]]

    def dealt(self, count: int, rng: np.random.Generator, among: Bools | None = None) -> list[Ints]:
        """The subjects, or those marked, in so many random parts of whole units."""
        units = np.unique(self.units if among is None else self.units[among])
        return [self.members(part) for part in np.array_split(rng.permutation(units), count)]

    def resampled(self, rng: np.random.Generator) -> Ints:
        """A bootstrap sample of whole units. Of a stack, it is from one copy, chosen at random."""
        units = self.units if self.copy is None else self.units[self.copy == rng.choice(self.copy)]
        units = np.unique(units)
        return self.members(units[rng.integers(len(units), size=len(units))])

    def population(self, count: int) -> Ints:
        """So many subjects, each about as often as its weight; without weights, everyone once."""
        if self.weights is None:
            return np.arange(self.subjects)
        shares = np.cumsum(self.weights) / self.weights.sum()
        return np.searchsorted(shares, (np.arange(count) + 0.5) / count)

    def by_unit(self, values: Floats) -> Floats:
        """Each unit's sum of `values`, which have a column a subject."""
        return values if self.clusters is None else group_sums(values, self.units)

    def variances(self, values: Floats) -> tuple[Floats, Floats]:
        """The variance of each line's sum: the part between imputed copies, and the whole.

        The values have a column a subject, and are weighted already.
        """
        totals, copies = self.by_unit(values), self.copies
        copy = np.zeros(totals.shape[1], int)
        copy[self.units] = 0 if self.copy is None else self.copy
        sums, shares = group_sums(totals, copy), self.shares
        squares = (totals - sums[:, copy] * shares) ** 2
        within = copies * squares @ (1 / (1 - shares).clip(_LEAST_REST))
        between = (1 + 1 / copies) * np.var(copies * sums, axis=1, ddof=copies > 1)
        return between, within + between

    def design_effects(self, scores: Floats) -> Floats:
        """One for each line of weighted `scores`. Clusters never count as better than subjects."""
        apart = replace(self, clusters=None)
        variance = np.maximum(self.variances(scores)[1], apart.variances(scores)[1])
        usual = scores**2 @ (1 / self.weight)
        return np.divide(variance, usual, out=np.ones(len(scores)), where=variance > 0)

    def design_effect(self, scores: Floats, others: Floats) -> float:
        """Rao and Scott's divisor of a likelihood ratio statistic, from the two models' scores."""
        root = np.sqrt(self.weight)
        larger, smaller = (
            each / root / np.linalg.norm(each / root, axis=1, keepdims=True).clip(1e-300)
            for each in (scores, others)
        )
        if not np.isfinite(larger.sum() + smaller.sum()):
            return 1.0
        added = larger - np.linalg.lstsq(smaller.T, larger.T)[0].T @ smaller
        axes = np.linalg.svd(added, full_matrices=False)[2][: max(len(larger) - len(smaller), 1)]
        return float(self.design_effects(axes * root).mean())


def group_sums(values: Floats, groups: Ints, count: int | None = None) -> Floats:
    """Each of `count` groups' sum of `values`, which have a column for each of the `groups`."""
    entries = np.ones(len(groups)), (np.arange(len(groups)), groups)
    return values @ scipy.sparse.csr_array(entries, None if count is None else (len(groups), count))


def refuse_gaps(columns: Mapping[str, Column]) -> None:
    """Refuse a missing value in any of these."""
    for column in columns.values():
        refuse_missing(column.index, {column.name: column.missing})


def rows_in_use(table: TypedTable, roles: Mapping[str, str], subject: str | None) -> Bools:
    """The rows of the completed copies, but for those of a `subject` whose weight is 0."""
    used = np.ones(len(table.index), bool)
    if "imputation" in roles:
        used = _completed(table, table[roles["imputation"]])
    if "weight" in roles:
        column = table[roles["weight"]]
        is_number = (column.numbers >= 0) & (column.numbers < np.inf)
        column.refuse(~(is_number | column.missing), "is no weight", "It must be 0 or more.")
        weights = pd.Series(column.numbers)
        weights = (
            weights.groupby(table[subject].identities).transform("max") if subject else weights
        )
        used &= weights.to_numpy() != 0
    if not used.any():
        raise InputError(f"Every weight in column '{roles['weight']}' is 0.")
    return used


def _completed(table: TypedTable, column: Column) -> Bools:
    """Copy 0 is the incomplete one if it has gaps that the next has not, as in mice and Stata."""
    numbers = column.numbers
    column.refuse(~((numbers >= 0) & (numbers % 1 == 0)), "is no number of a copy")
    copies, sizes = np.unique(numbers, return_counts=True)
    zero, following = numbers == 0, numbers == copies[:2].max()
    gaps = (table[name].missing for name in table.names)
    is_incomplete = zero.any() and any(gap[zero].sum() > gap[following].sum() for gap in gaps)
    if not 2 <= (count := len(copies) - is_incomplete) <= MOST_COPIES:
        raise InputError(
            f"columns.imputation needs 2 to {MOST_COPIES:,} completed copies, and '{column.name}' "
            f"numbers {count:,}."
        )
    if np.ptp(sizes):
        distinct = dict(zip(sizes[::-1], map(label, copies[::-1]), strict=True))
        counts = listing(f"{size:,} in copy {copy}" for size, copy in distinct.items())
        raise InputError(
            f"Each copy in column '{column.name}' must have every row, but there are {counts}. "
            "From Stata, save the table after `mi convert flong`."
        )
    return ~(zero & is_incomplete)


def role_named(name: str) -> str | None:
    """The role that a column's name suggests, if any."""
    return next((role for role, names in NAMES.items() if names.fullmatch(fold(name))), None)
