"""Which of an estimator's settings have no effect beside the others, in a study as in `fit`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import cache
from typing import Any

from simstudy.errors import IdleSettingWarning, InputError
from simstudy.settings import CONF, read_conf

# A setting without effect is refused. But a released study took these, and so only warns of them.
ONCE_ACCEPTED = ("grid", "n_lambdas", "keep", "exhaustive", "solver", "forward", "ebic_gamma")
# Likewise for `fit`.
ONCE_ACCEPTED_BY_FIT = ("n_lambdas", "keep", "exhaustive", "solver")


def idle_settings(estimator: Any) -> dict[str, str]:
    """Each setting that would have no effect on this estimator, with a sentence that says so."""
    family, is_given = estimator._penalty_family, estimator.lambdas is not None
    reasons: dict[str, str] = {}

    def idle(condition: bool, reason: str, *settings: str) -> None:
        reasons.update(dict.fromkeys(settings if condition else (), reason))

    searching = ("grid", "n_lambdas", "keep", "exhaustive")
    to_penalty = f"does not apply to {family.name}"
    idle(family.mix is not None, to_penalty, "mixes")
    idle(
        not isinstance(estimator.penalty, str) or not hasattr(family, "gamma"), to_penalty, "gamma"
    )
    idle(is_given, f"{to_penalty} at given lambdas", *searching)
    idle(is_given and len(estimator._mixes) == 1, f"{to_penalty} at given lambdas", "criterion")
    idle(estimator.criterion != "cv", "applies only to criterion=cv", "folds")
    idle(not estimator.relax, "applies only to a relaxed method", "forward")
    idle(
        not estimator.relax and estimator.criterion != "ebic",
        "applies only to a relaxed method or to criterion=ebic",
        "ebic_gamma",
    )
    unpenalized = estimator.penalty == "none"
    idle(unpenalized, to_penalty, "lambdas", *searching, "solver", "criterion", "factors")
    return {name: f"{name} {reason}" for name, reason in (reasons | estimator._idle).items()}


def check_settings(estimator: Any, defaults: type) -> None:
    """Refuse, or warn of, each idle setting that is at neither class's default."""
    usual = [{field.name: field.default for field in fields(c)} for c in (defaults, estimator)]
    for name, sentence in idle_settings(estimator).items():
        value = getattr(estimator, name)
        harmless = [own[name] for own in usual] + _of_built_in_methods(name)
        if value in harmless or (name == "mixes" and value == estimator._mixes):
            continue
        if name not in ONCE_ACCEPTED:
            raise InputError(sentence)
        warnings.warn(f"{sentence}, and is ignored.", IdleSettingWarning, stacklevel=4)


@contextmanager
def quietly() -> Iterator[None]:
    """For a caller that knows which settings were given, and so gives its own warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdleSettingWarning)
        yield


@cache
def _of_built_in_methods(name: str) -> list[Any]:
    """The search that a built-in method lists stays in its settings, whatever the user changes."""
    if name not in ("mixes", "grid", "n_lambdas", "keep"):
        return []
    files = (CONF / "method").glob("*.yaml")
    values = [read_conf(f"method/{path.stem}").get(name) for path in files]
    return [tuple(value) if isinstance(value, list) else value for value in values]
