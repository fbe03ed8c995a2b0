"""From a study's settings to its cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from simstudy.config.axes import Axes, python_axes, typed_axes
from simstudy.config.objects import FOLDER, object_spec
from simstudy.config.points import LISTED, resolved_points
from simstudy.config.sweep import NOT_SWEEPABLE
from simstudy.errors import InputError
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.plugins.spec import ObjectSpec, PluginSpec
from simstudy.report.options import ReportOptions, reference_method
from simstudy.settings import SWITCH, checked, read_conf
from simstudy.simulate.custom import GeneratorSpec
from simstudy.simulate.design import Design, build_design
from simstudy.study.cells import OBJECT_SETTINGS, Cell, MeasureSpec, MethodSpec
from simstudy.study.sweeps import distinct_cells
from simstudy.study.workers.backends import Backend, Dask, Local

# Settings as typed on a command line, or by name as Python values.
Asked = Sequence[str] | Mapping[str, Any]

_NOT_OF_THE_DATA = (
    *(*NOT_SWEEPABLE, *LISTED, "methods", "measures"),
    *("baseline", "grid", "sweep", "unless_chosen", "aim"),
)


@dataclass(frozen=True)
class Plan:
    """What to run, and how. `settings` holds the resolved settings of each point."""

    cells: list[Cell]
    replicates: int
    output: Path
    n_jobs: int | None
    retry_failed: bool
    backend: Backend
    measures: list[MeasureSpec] = field(default_factory=list)
    timeout: float | None = None
    precision: dict[str, Any] | None = None
    dry_run: bool = False
    report: ReportOptions = field(default_factory=ReportOptions)
    settings: list[dict[str, Any]] = field(default_factory=list, repr=False)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of `run_study`."""
        names = ("n_jobs", "backend", "retry_failed", "measures", "timeout", "precision")
        return {name: getattr(self, name) for name in names}


def plan_study(config_name: str, overrides: Asked) -> Plan:
    """The study that conf/<config_name>.yaml describes with these settings."""
    return plan(resolved_points(config_name, _axes(overrides)), spec_maker())


def plan(points: list[dict[str, Any]], spec: Callable) -> Plan:
    cells: list[Cell] = []
    measures: dict[int, MeasureSpec] = {}
    for point in points:
        design = _design(point, spec)
        baseline = _baseline(point["baseline"], spec)
        cells += [
            Cell(design, baseline, spec(MethodSpec, *item)) for item in point["method"].items()
        ]
        measures |= {
            id(one): one for one in (spec(MeasureSpec, *m) for m in point["measure"].items())
        }
    run = _shared(points)
    report = checked(ReportOptions, run["report"], "report")
    if report.reference:
        reference_method(
            report.reference, {c.method.name: c.method.label or c.method.name for c in cells}
        )
    backend: Any = (
        Dask if isinstance(run["backend"], dict) and run["backend"].get("name") == "dask" else Local
    )
    return Plan(
        **{
            key: run[key]
            for key in ("replicates", "n_jobs", "retry_failed", "timeout", "precision")
        },
        cells=distinct_cells(cells),
        output=output_path(run["output"]),
        backend=checked(backend, run["backend"], "backend"),
        measures=list(measures.values()),
        dry_run=checked(SWITCH, run["dry_run"], "dry_run"),
        report=report,
        settings=points,
    )


def plan_sample(overrides: Asked) -> tuple[Design, dict[str, Any]]:
    """The one design of conf/simulate.yaml with these settings, and all of its settings."""
    axes = _axes(overrides)
    for key, values in axes.items():
        if len(values) > 1:
            raise InputError(f"one sample takes one value for {key}, and a list is '{key}=[a,b]'")
    (point,) = resolved_points("simulate", axes)
    return _design(point, spec_maker()), point


def output_path(value: object) -> Path:
    """The setting `output` as a path."""
    if value in (None, "") or isinstance(value, list | dict | bool):
        raise InputError("output= needs a value: one path")
    return Path(str(value)).expanduser()


def _axes(asked: Asked) -> Axes:
    return python_axes(asked) if isinstance(asked, Mapping) else typed_axes(asked)


def _design(point: dict[str, Any], spec: Callable) -> Design:
    values = {key: value for key, value in point.items() if key not in _NOT_OF_THE_DATA}
    own = values.get("generator") or {}
    if "_target_" not in own:
        return build_design(
            values | {"generator": {k: v for k, v in own.items() if k != FOLDER} or None}
        )
    return build_design(values, spec(GeneratorSpec, str(own["label"]), own))


def _baseline(values: Any, spec: Callable) -> BaselineSpec | ObjectSpec:
    if not (isinstance(values, dict) and "_target_" in values):
        return checked(BaselineSpec, values, "baseline")
    if isinstance(values["_target_"], BaselineSpec):
        return values["_target_"]
    default = read_conf("baseline/mspline")  # which a mapping is laid over
    own = {k: v for k, v in values.items() if k not in default or v != default[k]}
    return spec(ObjectSpec, "baseline", own)


def spec_maker() -> Callable[[type[PluginSpec], str, dict[str, Any]], Any]:
    """Points share a plug-in that they have in common, so its code is read and hashed once."""
    made: dict[Any, PluginSpec] = {}

    def spec(kind: type[PluginSpec], name: str, values: dict[str, Any]) -> Any:
        key = kind, name, by_identity(values)
        if key not in made:
            made[key] = _spec(kind, name, values)
        return made[key]

    return spec


def _spec(kind: type[PluginSpec], name: str, values: dict[str, Any]) -> PluginSpec:
    if kind is ObjectSpec:
        return object_spec(name, values)
    settings = {setting: value for setting, value in values.items() if setting != FOLDER}
    for key in OBJECT_SETTINGS if kind is MethodSpec else ():
        if isinstance(settings.get(key), dict) and FOLDER in settings[key]:
            settings[key] = object_spec(f"method.{name}.{key}", settings[key])
    return kind.from_settings(name, settings, values.get(FOLDER))


def by_identity(value: Any) -> Any:
    """A key for settings. Two Python objects may differ though they print alike."""
    if isinstance(value, dict):
        return tuple((key, by_identity(item)) for key, item in value.items())
    is_plain = value is None or isinstance(value, str | int | float | list | Path)
    return repr(value) if is_plain else id(value)


def _shared(points: list[dict[str, Any]]) -> dict[str, Any]:
    """The settings of the whole run. An interpolation could make them differ between points."""
    first = {key: points[0][key] for key in NOT_SWEEPABLE if key in points[0]}
    for key, value in first.items():
        if others := [point[key] for point in points if point[key] != value]:
            raise InputError(f"{key} takes one value, but here it is both {value} and {others[0]}")
    return first
