"""The columns that a built-in method fits in a study: the covariates, or the terms of a formula.

A formula is read as `fit` reads it. The method then sees a sample whose covariates are the terms,
and what it finds is told by covariate again.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.cohort import Cohort, as_frame
from simstudy.cohort.covariates import Covariates, build_terms, choose
from simstudy.cohort.formula import columns_of, parse, written
from simstudy.cohort.import_settings import KEYS, by_transition
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.table import TableSettings, TypedTable
from simstudy.methods.by_covariate import among, among_columns, covariate_names, marked
from simstudy.methods.contract import TrainingSample

Formula = str | Mapping[str, str] | None  # for all transitions, or by transition


class LinearTerms:
    """Each covariate is one term.

    Attributes:
        sample: The training sample, with the terms as its covariates.
        names: Those of the terms.
        terms_of: The terms that a name in a setting stands for.
        of_target: Marks the target's own terms.
        sources: For each transition, the spline or factor that a term belongs to.
    """

    def __init__(self, sample: TrainingSample) -> None:
        self.sample, self.names = sample, covariate_names(sample)
        self.terms_of, self.sources = among(self.names), Cohort.sources
        self.of_target = np.arange(len(self.names)) == (sample.target or ("", -1))[1]

    def offered(self, covariates: Any, count: int) -> list[Bools]:
        """The terms that may act on each of `count` transitions. A target is among them."""
        masks = marked(covariates, "covariates", [self.names] * count, self.terms_of)
        return [mask | self.of_target for mask in masks]

    def encode(self, covariates: Floats) -> Floats:
        """The terms of other subjects."""
        return covariates

    def predicting(self, predict: Callable[..., Any]) -> Callable[..., Any]:
        """From a function of terms and times, one of covariates and times."""
        return predict

    def by_covariate(self, h: int, values: Floats | Bools) -> Floats | Bools:
        """From a value for each term of transition h, one for each covariate."""
        return values


class FormulaTerms(LinearTerms):
    """A covariate is selected if any term with it is. It has an estimate only if it is linear.

    The covariate `target` is added to each transition on which it has no term of its own.
    """

    def __init__(self, sample: TrainingSample, formula: Formula, target: str | None) -> None:
        self._covariates = names = covariate_names(sample)
        table, reading = TypedTable(as_frame(sample.covariates, names)), TableSettings()
        chosen = choose(table, {}, reading, _choice(formula, names, target))
        learned = build_terms(chosen, chosen.columns, table.index, reading, None)
        self._encoding, self.sources = learned.encoding, learned.sources
        self.names = list(dict.fromkeys(chain(*learned.terms)))
        self._offered = [np.isin(self.names, terms) for terms in learned.terms]
        values = self._columns(learned.values)
        self.sample = replace(
            sample, covariates=values, names=self.names, target=None, visits=lambda: sample.visits
        )
        self.terms_of = among_columns(
            Cohort(
                sample.outcome,
                learned.values,
                learned.terms,
                sources=self.sources,
                encoding=self._encoding,
            )
        )
        needs = {
            ":".join(p.name for p in effect): columns_of(effect)
            for effect in chain(*chosen.effects)
        }
        source = {term: effect for of_one in self.sources for term, effect in of_one.items()}
        self.of_target = np.array([needs[source[term]] == {target} for term in self.names], bool)
        # Both are covariates x terms.
        self._uses = np.array([[n in needs[source[t]] for t in self.names] for n in names], bool)
        self._is_itself = np.array(names)[:, None] == np.array(self.names, str)

    def offered(self, covariates: Any, count: int) -> list[Bools]:
        return self._offered[:count]

    def encode(self, covariates: Floats) -> Floats:
        table = TypedTable(as_frame(covariates, self._covariates))
        columns = {name: table[name] for name in self._encoding.columns}
        return self._columns(self._encoding.encode(columns, table.index)[0])

    def predicting(self, predict: Callable[..., Any]) -> Callable[..., Any]:
        return lambda covariates, times: predict(self.encode(covariates), times)

    def by_covariate(self, h: int, values: Floats | Bools) -> Floats | Bools:
        uses = self._uses & self._offered[h]
        if values.dtype == bool:
            return uses @ values
        is_linear = (uses == self._is_itself).all(axis=1) & uses.any(axis=1)
        return np.where(is_linear, np.where(uses, values, 0).sum(axis=1), np.nan)

    def _columns(self, terms: pd.DataFrame) -> Floats:
        return terms.to_numpy()[:, terms.columns.get_indexer(pd.Index(self.names))]


def terms_of_study(sample: TrainingSample, formula: Formula) -> LinearTerms:
    """The terms that a method with this `formula` fits."""
    if formula is None:
        return LinearTerms(sample)
    target = covariate_names(sample)[sample.target[1]] if sample.target else None
    return FormulaTerms(sample, formula, target)


def _choice(formula: Formula, names: Sequence[str], target: str | None) -> Covariates:
    """A formula for each transition: by default every covariate, and always with the target."""
    shared, separate = by_transition(formula, "formula")

    def completed(text: str, setting: str) -> str:
        effects = parse(text, setting, names, names)
        terms = [":".join(part.text for part in effect) for effect in effects]
        if target and {target} not in map(columns_of, effects):
            terms.append(written(target))
        return " + ".join(terms) or "1"

    texts = {h: completed(shared or ".", "formula") for h in TRANSITIONS if h not in separate}
    texts |= {h: completed(text, f"formula.{KEYS[h]}") for h, text in separate.items()}
    return Covariates(formula_by_transition=texts)
