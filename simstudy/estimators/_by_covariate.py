"""Settings that name covariates, for all transitions or for one: `unpenalized`, `factors`."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.import_settings import KEYS, by_transition
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.settings import checked, number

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
