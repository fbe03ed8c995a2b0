"""A cohort's sample under `frailty` and `varying`, and the variant of the model that it gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.sample import Sample
from simstudy.errors import InputError
from simstudy.methods.by_covariate import HasVariants, TermsOf, varying_terms
from simstudy.model.record import Change, FamilyRecord
from simstudy.model.refit import Z95, Estimate
from simstudy.model.variants import Changes, Column, Family, check_cuts, cut_periods, pivots


@dataclass(frozen=True, eq=False)
class SampleWithChanges(Sample):
    """Its follow-up is cut where effects change, and each of `changes` is a term of its own."""

    changes: Mapping[str, Change] = field(default_factory=dict, kw_only=True)


def changes_of(sample: Sample) -> Mapping[str, Change]:
    """The terms that are changes of others' effects, by name."""
    return sample.changes if isinstance(sample, SampleWithChanges) else {}


def prepared(sample: Sample, method: HasVariants, terms_of: TermsOf) -> tuple[Sample, list[str]]:
    """The sample as this method's model needs it, and notes."""
    sample, notes = healthy_at_entry(sample) if method.frailty else (sample, [])
    if not method.varying:
        return sample, notes
    check_cuts(cuts := method.varying["cuts"], sample.outcome)
    masks = varying_terms(method.varying, sample.terms, terms_of)
    at_entry = sample.values.iloc[sample.periods.first] if sample.periods else sample.values
    pivot = dict(zip(at_entry, pivots(at_entry.to_numpy()), strict=True))
    changes: dict[str, Change] = {}
    terms, sources = [], []
    for h, (own, mask) in enumerate(zip(sample.terms, masks, strict=True)):
        source = {
            term: sample.sources[h].get(term, term) if sample.sources else term for term in own
        }
        # A factor's changes at one time lie side by side, after the factor, and form one group.
        groups: dict[str, list[str]] = {}
        for term, varies in zip(own, mask, strict=True):
            groups.setdefault(source[term], []).append(term)
            for cut in cuts if varies else ():
                changes[_named(term, cut)] = Change(term=term, time=cut, pivot=pivot[term])
                groups.setdefault(_named(source[term], cut), []).append(_named(term, cut))
        sources.append({term: label for label, members in groups.items() for term in members})
        terms.append(list(sources[h]))
    if clashing := [name for name in changes if name in sample.values]:
        raise InputError(
            f"varying needs the name '{clashing[0]}' for a change. Rename that column."
        )

    periods, rows = cut_periods(sample.outcome, sample.periods, cuts)
    values = sample.values.iloc[rows]
    added = {
        name: (values[one.term].to_numpy() - one.pivot) * (periods.start >= one.time) + 0.0
        for name, one in changes.items()
    }
    values = pd.concat([values, pd.DataFrame(added, values.index)], axis="columns")
    new = {"values": values, "terms": terms, "sources": sources, "periods": periods}
    return SampleWithChanges(**vars(sample) | new, changes=changes), notes


def healthy_at_entry(sample: Sample) -> tuple[Sample, list[str]]:
    """The subjects whose frailty a model can describe, and a note on the others."""
    if not (prevalent := sample.outcome.prevalent).any():
        return sample, []
    if prevalent.all():
        raise InputError("frailty needs subjects who are healthy at entry, and everyone was ill.")
    return sample.take(~prevalent), [
        f"With frailty=true, the {prevalent.sum()} subjects who were ill at entry are left out "
        "after all, as their frailty depends on an unknown past. This loses precision on 1->2, "
        "and biases nothing."
    ]


def family_for(method: HasVariants, sample: Sample, terms: Sequence[Sequence[str]]) -> Family:
    """For the sample's `matrices` of these terms."""
    family, changes = Family(method.frailty, method.sensitivity), changes_of(sample)

    def column(term: str, places: Mapping[str, int]) -> Column:
        if (change := changes.get(term)) is None:
            return Column(places[term])
        if change.term not in places:
            raise InputError(f"varying: the effect of '{change.term}' cannot be estimated at all.")
        return Column(places[change.term], change.time, change.pivot)

    if not changes:
        return family
    places = [{term: j for j, term in enumerate(own)} for own in terms]
    columns = tuple(tuple(column(term, own) for term in own) for own in places)
    return replace(family, changes=Changes(columns))


def family_record(sample: Sample, estimate: Estimate, used: set[str]) -> FamilyRecord:
    """What a saved model needs of its variant, given the terms that it has."""
    return FamilyRecord(
        frailty=estimate.extra[0] if estimate.family.frailty else None,
        sensitivity=estimate.family.sensitivity,
        changes={name: change for name, change in changes_of(sample).items() if name in used},
    )


@np.errstate(over="ignore")
def effects_by_period(
    sample: Sample, terms: Sequence[Sequence[str]], estimate: Estimate
) -> pd.DataFrame | None:
    """Each effect that may change, in each period: with its changes so far, and Wald limits."""
    if not (changes := estimate.family.changes):
        return None
    edges = [sample.outcome.entry.min(), *changes.cuts, sample.outcome.time.max()]
    rows, first = [], estimate.n_theta
    for h, selected in enumerate(estimate.selected):
        own = slice(first, first := first + selected.sum())
        since = np.array([column.since for column in changes.columns[h]])
        sources = changes.sources(h)
        for j in np.intersect1d(sources[since > -np.inf], sources[estimate._chosen[h]]):
            for start, stop in pairwise(edges):
                acts = ((sources == j) & (since <= start))[selected]
                variance = estimate.covariance[own, own][np.ix_(acts, acts)].sum()
                known = acts.any() and estimate.identified[own][acts].all()
                beta, se = estimate.parameters[own][acts].sum(), variance**0.5 if known else np.nan
                ratios = np.exp(beta + np.array([0, -Z95 * se, Z95 * se]))
                rows.append((TRANSITIONS[h], terms[h][j], start, stop, beta, se, *ratios))
    names = ["transition", "covariate", "start", "stop", "estimate", "se", "hr", "lower", "upper"]
    return pd.DataFrame(rows, columns=names)


def _named(term: str, cut: float) -> str:
    return f"{term} (change at {cut:.12g})"
