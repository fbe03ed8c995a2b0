"""Trying out your own code, in this process: before a study, and after a fit has failed."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from simstudy.api.running import merged
from simstudy.config.plan import Plan, output_path, plan_study
from simstudy.errors import InputError
from simstudy.estimators.contract import MethodResult
from simstudy.plugins.spec import name_of
from simstudy.study.conformance import verdicts
from simstudy.study.replay import Replayer


def check(*, settings: Mapping[str, Any] | None = None, **more: Any) -> bool:
    """Check that your methods, generator and measures keep their contracts, and print each rule.

    Args:
        settings: Settings whose names have a dot, as in `run`.
        **more: The arguments of `run`, such as `methods`, `generator` and `measures`. The data
            are 500 subjects of scenario B.1 unless they say otherwise.

    Returns:
        Whether every rule is kept.

    Raises:
        InputError: For a wrong setting, or code that cannot be loaded.
    """
    return print_verdicts(plan_study("check", merged(more, settings)))


def print_verdicts(plan: Plan) -> bool:
    """Print what `check` finds, as it goes. True if every rule is kept."""
    passed = True
    for verdict in verdicts(plan.cells, plan.measures):
        print(verdict, flush=True)
        passed &= bool(verdict)
    return passed


def replay(
    output: str | Path = "out/study",
    *,
    method: str | Callable | None = None,
    scenario: str | None = None,
    replicate: int | None = None,
    cell: str | None = None,
    code: Any = (),
    folder: str | Path | None = None,
) -> MethodResult | None:
    """Run one stored fit again, on the same data and random numbers. The store is not changed.

    Among the fits that match, it takes the first that failed, did not converge or lost a measure.
    What your code raises is not caught, so that a debugger can enter it.

    Args:
        output: The folder of a run.
        method: A method's name, or the function or class itself.
        scenario: Such as "B.1".
        replicate: Its number, from 1.
        cell: A cell's id, as in the tables.
        code: The methods, generator, measures, penalty, criterion and baseline that were defined
            in a notebook or script: one, or a list. A mapping gives their names in the study.
        folder: Where the files of plug-ins are, if they have moved.

    Returns:
        The method's result, or None if nothing was asked for and no fit is at fault.
    """
    named = _by_name(code)
    if callable(method):
        named[name_of(method)], method = method, name_of(method)
    asked = {"cell": cell, "scenario": scenario, "method": method, "replicate": replicate}
    replayer = Replayer(output_path(output), Path(folder).expanduser() if folder else None, named)
    return replayer.run({key: value for key, value in asked.items() if value is not None})


def _by_name(code: Any) -> dict[str, Any]:
    listed = list(code) if isinstance(code, list | tuple) else [code]
    given = code.values() if isinstance(code, Mapping) else listed
    if any(isinstance(one, str | Path | int | float | None) for one in given):
        raise InputError("code should be a function, class or object, or a list or mapping of them")
    return dict(code) if isinstance(code, Mapping) else {name_of(one): one for one in listed}
