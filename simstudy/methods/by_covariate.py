"""From a cohort and a method's settings to its problem, in a study and in `fit` alike.

Some settings name covariates: `unpenalized`, `factors` and `covariates`. Others choose a variant of
the model: `frailty`, `sensitivity`, `varying` and `onset_age`. `with_varying` adds to a cohort the
terms that `varying` asks for, and `problem_for` then joins it to the model.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Protocol

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.cohort import Change, Cohort, Terms, as_frame
from simstudy.cohort.import_settings import KEYS, by_transition
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.periods import HealthyVisits
from simstudy.cohort.table import match_column
from simstudy.errors import InputError
from simstudy.methods.contract import TrainingSample
from simstudy.model.baselines import Baselines, Clock
from simstudy.model.problems import Problem, build
from simstudy.model.variants import Changes, Family, pivots
from simstudy.settings import SWITCH, Rule, checked, numbers, within

# A value for some covariates, under the transition that it is for; None stands for all three.
Values = dict[str | None, dict[Any, float]]
# The terms that a name stands for, given the name and the setting that has it.
TermsOf = Callable[[Any, str], Collection[str]]

_FACTOR = Rule(
    "0, or a number from 1e-12 to 1e+06", lambda x: within(x, 0, 1e6) and not 0 < x < 1e-12, float
)


def listed(names: Any, setting: str, value: float) -> Values:
    """From a list of names, or a mapping from transitions to lists. Each name gets `value`."""
    shared, separate = by_transition(names, setting)
    values: Values = {}
    for transition, entry in [(None, shared), *separate.items()]:
        if entry is None:
            continue
        is_list = isinstance(entry, Iterable) and not isinstance(entry, str)
        items = list(entry) if is_list else [entry]
        if isinstance(entry, Mapping) or not all(map(_is_name, items)):
            raise InputError(f"{_key(setting, transition)} must list covariates, not {entry!r}")
        values[transition] = dict.fromkeys(items, value)
    return values


def multipliers(factors: Any, setting: str) -> Values:
    """From a mapping of names to numbers, in which a transition may stand with its own mapping."""
    factors = factors.to_dict() if hasattr(factors, "to_dict") else factors
    if not isinstance(factors, Mapping | None):
        raise InputError(f"{setting} needs a number for each name, as in {setting}.age=0.5")
    groups = {key: entry for key, entry in (factors or {}).items() if isinstance(entry, Mapping)}
    shared, separate = by_transition(groups, setting)
    shared = dict(shared or {}) | {k: v for k, v in (factors or {}).items() if k not in groups}
    return {
        transition: {
            name: checked(_FACTOR, factor, f"{_key(setting, transition)}.{name}")
            for name, factor in values.items()
        }
        for transition, values in [(None, shared), *separate.items()]
    }


def spread(
    values: Values, setting: str, terms: Terms, terms_of: TermsOf, fill: float
) -> list[Floats]:
    """For each transition, a value for each of its `terms`: `fill` where none is named."""
    arrays = [np.full(len(names), fill, float) for names in terms]
    for transition, named in values.items():  # those for all transitions come first
        key = _key(setting, transition)
        concerned = [h for h in range(len(terms)) if transition in (None, TRANSITIONS[h])]
        for name, value in named.items():
            meant = list(terms_of(name, key))
            masks = {h: np.isin(terms[h], meant) for h in concerned}
            if masks and not any(mask.any() for mask in masks.values()):
                where = f"not on {transition}" if transition else "on no transition"
                raise InputError(f"{key}: '{name}' is {where}. Add it to covariates.")
            for h, mask in masks.items():
                arrays[h][mask] = value
    return arrays


def marked(names: Any, setting: str, terms: Terms, terms_of: TermsOf) -> list[Bools]:
    """The terms that are listed for each transition, or else for all. With no list, every term."""
    lists, masks = listed(names, setting, 1), []
    for h, transition in enumerate(TRANSITIONS[: len(terms)]):
        key = transition if transition in lists else None
        marks = spread({key: lists.get(key, {})}, setting, terms, terms_of, key not in lists)
        masks.append(marks[h] > 0)
    return masks


def penalty_factors(estimator: Any, terms: Terms, terms_of: TermsOf) -> list[Floats]:
    """What an estimator's `unpenalized` and `factors` make of the penalty of each term."""
    kept = listed(estimator.unpenalized, "unpenalized", 0)
    factors = multipliers(estimator.factors, "penalty.factors")
    pairs = zip(
        spread(kept, "unpenalized", terms, terms_of, 1),
        spread(factors, "penalty.factors", terms, terms_of, 1),
        strict=True,
    )
    return [is_penalized * factor for is_penalized, factor in pairs]


def among(names: Sequence[str]) -> TermsOf:
    """For simulated covariates, which go by their names or by their numbers from 1."""

    def terms_of(name: Any, setting: str) -> list[str]:
        if name in names:
            return [name]
        if str(name).isdecimal() and 1 <= int(name) <= len(names):
            return [names[int(name) - 1]]
        known = ", ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])
        raise InputError(f"{setting}: there is no covariate {name!r}; the data have {known}")

    return terms_of


def among_columns(cohort: Cohort) -> TermsOf:
    """For a user's table. A column stands for its own terms, and so does a term of a formula."""

    def terms_of(name: Any, setting: str) -> list[str]:
        encoding, written = cohort.encoding, str(name).replace(" ", "")
        asked = {term for names in cohort.terms for term in names}
        if column := match_column(encoding.columns, str(name)):
            terms = [term for term in asked if term == column or term not in encoding.columns]
            return [term for term in terms if encoding.restricted([term]).columns == [column]]
        sources = {term: source for names in cohort.sources for term, source in names.items()}
        return [
            t for t in asked if written in (t.replace(" ", ""), sources.get(t, t).replace(" ", ""))
        ]

    return terms_of


def _is_name(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def _key(setting: str, transition: str | None) -> str:
    return f"{setting}.{KEYS[transition]}" if transition else setting


_DEFAULTS = {"frailty": False, "sensitivity": 1.0, "varying": None, "onset_age": False}
EVERY = "all"  # in place of a list of covariates
MOST_CUTS = 20
EXACT = 2  # the `obstype` of a state that was known at all times
SENSITIVITY = Rule(
    "a chance above 0 and at most 1, such as 0.8",
    lambda value: isinstance(value, Real) and value is not True and 0 < float(value) <= 1,
    float,
)


class HasVariants(Protocol):
    """Whatever has the settings of the variants: an estimator, or the oracle."""

    @property
    def frailty(self) -> bool: ...
    @property
    def sensitivity(self) -> float: ...
    @property
    def varying(self) -> Mapping[str, Any] | None: ...
    @property
    def onset_age(self) -> bool: ...


def checked_variants(frailty: Any, sensitivity: Any, varying: Any) -> dict[str, Any]:
    """The three settings of the variants by name, checked and in their standard forms."""
    return {
        "frailty": checked(SWITCH, frailty, "frailty"),
        "sensitivity": checked(SENSITIVITY, sensitivity, "sensitivity"),
        "varying": checked_varying(varying),
    }


def checked_varying(varying: Any) -> dict[str, Any] | None:
    """Lists of names under all, on01, on02 or on12, and increasing `cuts`; None if none is set."""
    example = "as in 'varying.on01=[score]' 'varying.cuts=[7]'"
    if not isinstance(varying, Mapping | None):
        raise InputError(f"varying needs covariates and the times of their changes, {example}")
    named = {key: entry for key, entry in (varying or {}).items() if entry is not None}
    cuts = named.pop("cuts", None)
    if unknown := [key for key in named if key not in ("all", *KEYS, *KEYS.values())]:
        raise InputError(f"varying takes on01, on02, on12, all and cuts, not {unknown[0]!r}")
    lists = listed(named, "varying", 1)
    names = {KEYS[key] if key else "all": list(entry) for key, entry in lists.items()}
    if cuts is None and not any(names.values()):
        return None
    if cuts is None or not any(names.values()):
        raise InputError(f"varying needs both covariates and cuts, {example}")
    times = sorted(set(checked(numbers(0), cuts, "varying.cuts")))
    if len(times) > MOST_CUTS:
        raise InputError(f"varying.cuts takes at most {MOST_CUTS} times, not {len(times)}")
    return names | {"cuts": times}


def in_use(method: HasVariants) -> list[str]:
    """The names of the variants' settings that are not at their defaults."""
    return [name for name, default in _DEFAULTS.items() if getattr(method, name) != default]


def refuse_variants(method: HasVariants, model: str) -> None:
    """Refuse the settings of the variants, in a method that fits another `model`."""
    if used := in_use(method):
        raise InputError(
            f"{used[0]} is for the illness-death model of interval-censored onsets, not for {model}"
        )


def describe(method: HasVariants) -> str:
    """Sentences on the variants for a report, each with a space before it."""
    text = " A gamma frailty is shared by the three transitions." * method.frailty
    if method.onset_age:
        text += " Death after illness also depends on the age at onset."
    if method.sensitivity < 1:
        text += f" A visit is taken to find an illness with a chance of {method.sensitivity:g}."
    if method.varying:
        cuts = ", ".join(f"{cut:g}" for cut in method.varying["cuts"])
        text += f" Effects may change at time {cuts}; those before that are reported."
    return text


def with_varying(cohort: Cohort, varying: Mapping[str, Any] | None, terms_of: TermsOf) -> Cohort:
    """With a term for each change in an effect that `varying` allows, and follow-up cut there."""
    if not varying:
        return cohort
    cuts, first, last = varying["cuts"], cohort.outcome.entry.min(), cohort.outcome.time.max()
    if outside := [cut for cut in cuts if not first < cut < last]:
        raise InputError(
            f"varying.cuts must lie within the follow-up, from {first:g} to {last:g}, "
            f"and {outside[0]:g} does not."
        )
    pivot = dict(zip(cohort.values, pivots(cohort.at_entry.to_numpy()), strict=True))
    changes, sources = {}, []
    for h, transition in enumerate(TRANSITIONS):
        key = transition if KEYS[transition] in varying else None
        names = varying.get(KEYS[key] if key else "all", [])
        is_every = names == [EVERY]
        named = {key: {} if is_every else dict.fromkeys(names, 1.0)}
        marks = spread(named, "varying", cohort.terms, terms_of, is_every)[h]
        # A factor's changes at one time lie side by side, after the factor, and form one group.
        groups: dict[str, list[str]] = {}
        for term, varies in zip(cohort.terms[h], marks, strict=True):
            source = cohort.sources[h].get(term, term)
            groups.setdefault(source, []).append(term)
            for cut in cuts if varies else ():
                suffix = f" (change at {cut:.12g})"
                changes[term + suffix] = Change(term=term, time=cut, pivot=pivot[term])
                groups.setdefault(source + suffix, []).append(term + suffix)
        sources.append({term: source for source, terms in groups.items() for term in terms})
    if clashing := [name for name in changes if name in cohort.values]:
        raise InputError(
            f"varying needs the name '{clashing[0]}' for a change. Rename that column."
        )
    return replace(cohort.with_changes(changes), terms=[*map(list, sources)], sources=sources)


def problem_for(cohort: Cohort, method: HasVariants, baseline: Baselines, clock: Clock) -> Problem:
    """The illness-death model of a cohort that is `with_varying`, in the method's variant."""
    changes = Changes.of(cohort.terms, cohort.changes, cohort.terms)
    center, outcome = None, cohort.outcome
    if method.onset_age:
        if clock != "onset":
            raise InputError("onset_age applies only with clock=onset.")
        center = float(np.mean(outcome.right[outcome.ill] if outcome.ill.any() else outcome.time))
    family = Family(method.frailty, method.sensitivity, changes, center)
    return build(cohort, baseline, clock=clock, family=family)


def covariate_names(sample: TrainingSample) -> list[str]:
    """Those of the sample, or else x1, x2 and so on."""
    return list(sample.names) or [f"x{j + 1}" for j in range(sample.covariates.shape[1])]


def study_problem(method: HasVariants, sample: TrainingSample, clock: Clock) -> Problem:
    """The model of a replicate. Its columns are the sample's, and then the changes at each cut."""
    names, table = covariate_names(sample), np.asarray(sample.covariates, float)
    if not len(set(names)) == len(names) == table.shape[1]:  # a user's method replaced the columns
        names = [f"x{j + 1}" for j in range(table.shape[1])]
    visits = _healthy_visits(sample) if method.sensitivity < 1 else None
    cohort = Cohort(sample.outcome, as_frame(table, names), [names] * 3, visits=visits)
    if method.varying:
        cohort = with_varying(cohort, method.varying, among(names))
        since = {name: change.time for name, change in cohort.changes.items()}
        terms = [sorted(terms, key=lambda term: since.get(term, -np.inf)) for terms in cohort.terms]
        cohort = replace(cohort, terms=terms, sources=Cohort.sources)  # each term stands alone
    return problem_for(cohort, method, sample.baseline, clock)


def per_column(family: Family, values: Sequence[np.ndarray], fill: float | None = None) -> list:
    """From a value for each covariate of a study to one for each column of its problem.

    The column of a change gets `fill`, or else the value of the covariate whose effect it changes.
    """
    if not (changes := family.changes):
        return list(values)
    expanded = [array[changes.sources(h)] for h, array in enumerate(values)]
    if fill is not None:
        for longer, array in zip(expanded, values, strict=True):
            longer[len(array) :] = fill
    return expanded


def per_covariate(family: Family, values: Sequence[Floats | Bools]) -> list:
    """From a value for each column of a study's problem to one for each covariate.

    A covariate's estimate is its effect before the first cut. It counts as selected if that effect
    or any change in it is.
    """
    if not (changes := family.changes):
        return list(values)
    counts = [np.bincount(changes.sources(h), array != 0) for h, array in enumerate(values)]
    pairs = zip(values, counts, strict=True)
    return [count > 0 if array.dtype == bool else array[: len(count)] for array, count in pairs]


def _healthy_visits(sample: TrainingSample) -> HealthyVisits:
    if (table := sample.visits) is None:
        raise InputError("sensitivity needs the times of the visits, which this generator lacks")
    if "obstype" in table:  # such a subject's states are certain
        table = table.assign(state=table["state"].mask(table["obstype"] == EXACT, 0))
    return HealthyVisits.from_frame(table)
