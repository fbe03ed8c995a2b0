"""The settings `frailty`, `sensitivity` and `varying`, and the model that they give a study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Protocol

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.import_settings import KEYS
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.estimators import _by_covariate
from simstudy.estimators.contract import TrainingSample
from simstudy.model import problems
from simstudy.model.baselines import Clock
from simstudy.model.families._base import Family
from simstudy.model.families._changes import Changes, Column, check_cuts, cut_periods, pivots
from simstudy.settings import SWITCH, checked, numbers, rule

DEFAULTS = {"frailty": False, "sensitivity": 1.0, "varying": None}
EVERY = "all"  # in place of a list of covariates
MOST_CUTS = 20
EXACT = 2  # the `obstype` of a state that was known at all times
SENSITIVITY = rule(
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
    lists = _by_covariate.listed(given, "varying", 1)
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
    varying: Mapping[str, Any], terms: Sequence[Sequence[str]], terms_of: _by_covariate.TermsOf
) -> list[Bools]:
    """For each transition, which of its `terms` have effects that may change."""
    masks = []
    for h, transition in enumerate(TRANSITIONS):
        key = transition if KEYS[transition] in varying else None
        names = varying.get(KEYS[key] if key else "all", [])
        is_every = names == [EVERY]
        named = {key: {} if is_every else dict.fromkeys(names, 1.0)}
        masks.append(_by_covariate.spread(named, "varying", terms, terms_of, is_every)[h] > 0)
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
    spread = [own[changes.sources(h)] for h, own in enumerate(values)]
    for own, given in zip(spread, values, strict=True):
        own[len(given) :] = own[len(given) :] if fill is None else fill
    return spread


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
    for mask in varying_terms(varying, [names] * 3, _by_covariate.among(names)):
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
