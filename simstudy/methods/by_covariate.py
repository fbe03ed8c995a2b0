"""A method's settings that name covariates, and those of the model's variants."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Protocol

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.import_settings import KEYS, by_transition
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.periods import HealthyVisits
from simstudy.errors import InputError
from simstudy.methods.contract import TrainingSample
from simstudy.model import problems
from simstudy.model.baselines import Clock
from simstudy.model.variants import Changes, Column, Family, check_cuts, cut_periods, pivots
from simstudy.settings import SWITCH, Rule, checked, number, numbers

# A value for some covariates, under the transition that it is for; None stands for all three.
Values = dict[str | None, dict[Any, float]]
# The terms that a name stands for, given the name and the setting that has it.
TermsOf = Callable[[Any, str], Collection[str]]

_FACTOR = number(0, 1e6)


def listed(names: Any, setting: str, value: float) -> Values:
    """From a list of names, or a mapping from transitions to lists. Each name gets `value`."""
    shared, own = by_transition(names, setting)
    found: Values = {}
    for transition, given in [(None, shared), *own.items()]:
        if given is None:
            continue
        several = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        if isinstance(given, Mapping) or not all(map(_is_name, several)):
            raise InputError(f"{_key(setting, transition)} must list covariates, not {given!r}")
        found[transition] = dict.fromkeys(several, value)
    return found


def multipliers(factors: Any, setting: str) -> Values:
    """From a mapping of names to numbers, in which a transition may stand with its own mapping."""
    factors = factors.to_dict() if hasattr(factors, "to_dict") else factors
    if not isinstance(factors, Mapping | None):
        raise InputError(f"{setting} needs a number for each name, as in {setting}.age=0.5")
    groups = {key: own for key, own in (factors or {}).items() if isinstance(own, Mapping)}
    shared, own = by_transition(groups, setting)
    shared = dict(shared or {}) | {k: v for k, v in (factors or {}).items() if k not in groups}
    return {
        transition: {
            name: checked(_FACTOR, factor, f"{_key(setting, transition)}.{name}")
            for name, factor in values.items()
        }
        for transition, values in [(None, shared), *own.items()]
    }


def spread(
    values: Values, setting: str, terms: Sequence[Sequence[str]], terms_of: TermsOf, fill: float
) -> list[Floats]:
    """For each transition, a value for each of its `terms`: `fill` where none is named."""
    found = [np.full(len(own), fill, float) for own in terms]
    for transition, named in values.items():  # those for all transitions come first
        key, places = _key(setting, transition), [*enumerate(TRANSITIONS[: len(terms)])]
        for name, value in named.items():
            meant = list(terms_of(name, key))
            masks = {h: np.isin(terms[h], meant) for h, own in places if transition in (None, own)}
            if masks and not any(mask.any() for mask in masks.values()):
                where = f"not on {transition}" if transition else "on no transition"
                raise InputError(f"{key}: '{name}' is {where}. Add it to covariates.")
            for h, mask in masks.items():
                found[h][mask] = value
    return found


def marked(
    names: Any, setting: str, terms: Sequence[Sequence[str]], terms_of: TermsOf
) -> list[Bools]:
    """The terms that are listed for each transition, or else for all. With no list, every term."""
    lists, masks = listed(names, setting, 1), []
    for h, transition in enumerate(TRANSITIONS[: len(terms)]):
        key = transition if transition in lists else None
        own = spread({key: lists.get(key, {})}, setting, terms, terms_of, key not in lists)
        masks.append(own[h] > 0)
    return masks


def penalty_factors(
    estimator: Any, terms: Sequence[Sequence[str]], terms_of: TermsOf
) -> list[Floats]:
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


def _is_name(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def _key(setting: str, transition: str | None) -> str:
    return f"{setting}.{KEYS[transition]}" if transition else setting


DEFAULTS = {"frailty": False, "sensitivity": 1.0, "varying": None}
EVERY = "all"  # in place of a list of covariates
MOST_CUTS = 20
EXACT = 2  # the `obstype` of a state that was known at all times
SENSITIVITY = Rule(
    "a chance above 0 and at most 1, such as 0.8",
    lambda value: isinstance(value, Real) and value is not True and 0 < float(value) <= 1,
    float,
)


class HasVariants(Protocol):
    """An estimator, or the oracle."""

    @property
    def frailty(self) -> bool: ...
    @property
    def sensitivity(self) -> float: ...
    @property
    def varying(self) -> Mapping[str, Any] | None: ...


def checked_variants(frailty: Any, sensitivity: Any, varying: Any) -> dict[str, Any]:
    """The three settings by name, each in one form."""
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
    given = {key: own for key, own in (varying or {}).items() if own is not None}
    cuts = given.pop("cuts", None)
    if unknown := [key for key in given if key not in ("all", *KEYS, *KEYS.values())]:
        raise InputError(f"varying takes on01, on02, on12, all and cuts, not {unknown[0]!r}")
    lists = listed(given, "varying", 1)
    names = {KEYS[key] if key else "all": list(own) for key, own in lists.items()}
    if cuts is None and not any(names.values()):
        return None
    if cuts is None or not any(names.values()):
        raise InputError(f"varying needs both covariates and cuts, {example}")
    times = sorted(set(checked(numbers(0), cuts, "varying.cuts")))
    if len(times) > MOST_CUTS:
        raise InputError(f"varying.cuts takes at most {MOST_CUTS} times, not {len(times)}")
    return names | {"cuts": times}


def in_use(method: HasVariants) -> list[str]:
    """The names of those of the three settings that are not at their defaults."""
    return [name for name, default in DEFAULTS.items() if getattr(method, name) != default]


def refuse_variants(method: HasVariants, model: str) -> None:
    """For a method of another `model`."""
    if used := in_use(method):
        raise InputError(
            f"{used[0]} is for the illness-death model of interval-censored onsets, not for {model}"
        )


def describe(method: HasVariants) -> str:
    """Sentences for a report, each with a space before it."""
    text = " A gamma frailty is shared by the three transitions." * method.frailty
    if method.sensitivity < 1:
        text += f" A visit is taken to find an illness with a chance of {method.sensitivity:g}."
    if method.varying:
        cuts = ", ".join(f"{cut:g}" for cut in method.varying["cuts"])
        text += f" Effects may change at time {cuts}; those before that are reported."
    return text


def varying_terms(
    varying: Mapping[str, Any], terms: Sequence[Sequence[str]], terms_of: TermsOf
) -> list[Bools]:
    """For each transition, which of its `terms` have effects that may change."""
    masks = []
    for h, transition in enumerate(TRANSITIONS):
        key = transition if KEYS[transition] in varying else None
        names = varying.get(KEYS[key] if key else "all", [])
        is_every = names == [EVERY]
        named = {key: {} if is_every else dict.fromkeys(names, 1.0)}
        masks.append(spread(named, "varying", terms, terms_of, is_every)[h] > 0)
    return masks


def study_problem(method: HasVariants, sample: TrainingSample, clock: Clock) -> problems.Problem:
    """The illness-death model of a replicate. Any changes follow the sample's own columns."""
    family, tables, periods = (
        Family(method.frailty, method.sensitivity),
        [sample.covariates] * 3,
        None,
    )
    if method.varying:
        check_cuts(cuts := method.varying["cuts"], sample.outcome)
        changes = _changes(method.varying, sample)
        periods, rows = cut_periods(sample.outcome, None, cuts)
        made = {
            own: changes.table(h, sample.covariates[rows], periods.start)
            for own, h in {own: h for h, own in enumerate(changes.columns)}.items()
        }  # transitions with the same columns share one table
        family, tables = replace(family, changes=changes), [made[own] for own in changes.columns]
    visits = _healthy_visits(sample) if method.sensitivity < 1 else None
    return problems.illness_death(
        sample.outcome, tables, sample.baseline,
        clock=clock, periods=periods, family=family, visits=visits,
    )  # fmt: skip


def with_changes(family: Family, values: Sequence[np.ndarray], fill: float | None = None) -> list:
    """From a value a covariate to a value a column: a change has `fill`, or its covariate's."""
    if not (changes := family.changes):
        return list(values)
    expanded = [own[changes.sources(h)] for h, own in enumerate(values)]
    for own, given in zip(expanded, values, strict=True):
        own[len(given) :] = own[len(given) :] if fill is None else fill
    return expanded


def without_changes(family: Family, values: Sequence[Floats | Bools]) -> list:
    """The reverse. A number is that before the first cut; a mark holds if any of them does."""
    if not (changes := family.changes):
        return list(values)
    counts = [np.bincount(changes.sources(h), own != 0) for h, own in enumerate(values)]
    pairs = zip(values, counts, strict=True)
    return [count > 0 if own.dtype == bool else own[: len(count)] for own, count in pairs]


def _changes(varying: Mapping[str, Any], sample: TrainingSample) -> Changes:
    count, at = sample.covariates.shape[1], pivots(sample.covariates).tolist()
    names = list(sample.names) or [f"x{j + 1}" for j in range(count)]
    columns = []
    for mask in varying_terms(varying, [names] * 3, among(names)):
        changing = np.flatnonzero(mask).tolist()
        later = [Column(j, cut, at[j]) for cut in varying["cuts"] for j in changing]
        columns.append((*map(Column, range(count)), *later))
    return Changes(tuple(columns))


def _healthy_visits(sample: TrainingSample) -> HealthyVisits:
    if (table := sample.visits) is None:
        raise InputError("sensitivity needs the times of the visits, which this generator lacks")
    if "obstype" in table:  # such a subject's states are certain
        table = table.assign(state=table["state"].mask(table["obstype"] == EXACT, 0))
    return HealthyVisits.from_frame(table)
