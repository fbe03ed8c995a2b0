"""Running a study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, overload

import yaml

from simstudy.api.study import Study
from simstudy.config.axes import dotted
from simstudy.config.plan import Plan, plan_study
from simstudy.config.points import FOLDER
from simstudy.errors import InputError
from simstudy.progress import _computing
from simstudy.study.preview import Preview, preview_study
from simstudy.study.runner import run_study

Entry = str | Path | Callable[..., Any]
Entries = Entry | Mapping[str, Entry] | Sequence[Entry | Mapping[str, Entry]]


@dataclass(frozen=True, repr=False)
class DryRun:
    """What `run(dry_run=True)` returns.

    Attributes:
        settings: The resolved settings by name. One that is swept has the list of its values.
        preview: The `cells`, the fits `to_do` and the `seconds` that they should take.
    """

    settings: dict[str, Any]
    preview: Preview

    def __repr__(self) -> str:
        lines = [f"  {key}: {_text(value)}" for key, value in self.settings.items()]
        return "\n".join(["Settings", *lines, "", str(self.preview)])


@overload
def run(*, dry_run: Literal[True], **more: Any) -> DryRun: ...
@overload
def run(**more: Any) -> Study: ...
def run(
    *,
    methods: Entries | None = None,
    measures: Entries | None = None,
    replicates: int | None = None,
    output: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    **more: Any,
) -> Study | DryRun:
    """Run a simulation study, or compute what `output` still lacks of it.

    Every setting of `simstudy run` is an argument, with the same default, and the two share their
    stores. A list sweeps a setting. Where the value is itself a list, as for `grid`, `mixes` or
    `effects`, a list of lists sweeps it. A tuple is always one value.

    Args:
        methods: Built-in names, YAML files, or functions and classes that take a
            `TrainingSample` and return a `MethodResult`. A mapping gives them names.
        measures: Likewise, beside the selection rates and the MSEP. With a `target`, the MSEP
            is computed only if it is listed.
        replicates: How many each cell should have (10).
        output: The folder of the store (out/study).
        settings: Settings whose names have a dot: `{"scenario.dropout": [0, 0.2]}`.
        **more: Any other, such as `scenario`, `covariates`, `generator`, `n_train`, `seed`,
            `baseline`, `target`, `experiment`, `n_jobs`, `backend`, `timeout` or `dry_run`.

    Returns:
        The study, whose `report()` writes the page, tables and figures.

    Raises:
        InputError: For a wrong setting or file, before any fit.
    """
    named = {"methods": methods, "measures": measures, "replicates": replicates, "output": output}
    given = {key: value for key, value in named.items() if value is not None} | more
    return carry_out(plan_study("run", merged(given, settings)))


def carry_out(plan: Plan) -> Study | DryRun:
    """Run a plan with a progress bar, or only say what it would do."""
    work = plan.cells, plan.replicates, plan.output
    if plan.dry_run:
        return DryRun(_by_name(plan.settings), preview_study(*work, **plan.options))
    with _computing("Computing {} fits.") as progress:
        results = run_study(*work, **plan.options, progress=progress)
    return Study(plan.output.absolute(), results, plan.report)


def merged(arguments: dict[str, Any], settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """Keyword arguments and the mapping `settings` as one, if they name nothing twice."""
    if not isinstance(settings, Mapping | None):
        raise InputError('settings should be a mapping, such as {"scenario.dropout": 0.1}')
    if twice := arguments.keys() & (settings or {}).keys():
        raise InputError(f"{min(twice)} is given twice: as an argument, and in settings")
    return arguments | dict(settings or {})


def _by_name(points: list[dict[str, Any]]) -> dict[str, Any]:
    values: dict[str, dict[str, Any]] = {}
    for point in points:
        shown = {key: point[key] for key in point if key not in ("sweep", "unless_chosen")}
        for key, value in dotted(shown):
            if not key.endswith(FOLDER):
                values.setdefault(key, {})[_text(value)] = value
    return {k: [*v.values()] if len(v) > 1 else next(iter(v.values())) for k, v in values.items()}


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if value is None or isinstance(value, bool):
        return yaml.safe_dump(value).split()[0]
    plain = isinstance(value, str | int | float | dict)
    return str(value) if plain else getattr(value, "__name__", type(value).__name__)
