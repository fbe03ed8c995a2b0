"""The settings that a study's commands take, and from them its cells and measures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from simstudy.config.overrides import (
    Tree,
    read_axes,
    read_single,
    reading_settings,
)
from simstudy.config.points import LISTED, Composer, default_settings
from simstudy.config.region import OF_THE_DATA, check_region
from simstudy.errors import InputError
from simstudy.methods.built_in import AveragedIdmIct, RegPhm
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.plugins.spec import ObjectSpec, PluginSpec
from simstudy.report.summary import ReportOptions, reference_method
from simstudy.settings import (
    PATH,
    SWITCH,
    CheckedFields,
    Schema,
    Setting,
    checked,
    declared,
    one_of,
    read_conf,
    whole,
)
from simstudy.simulate.custom import GeneratorSpec
from simstudy.simulate.design import DECLARED, DERIVED, Design, build_design
from simstudy.simulate.scenario import TRANSITION_KEYS, InputFile
from simstudy.study.cells import Cell, MeasureSpec, MethodSpec, distinct_cells
from simstudy.study.estimands import EstimandSpec, estimands_of
from simstudy.study.planning import Aim, PlanSettings
from simstudy.study.settings import Backend, EstimandSettings, Precision, RunSettings

# Settings as they are typed on a command line, or by name as Python values.
Asked = Sequence[str] | Mapping[str, Any]
Command = TypeVar("Command")
Entry = str | Path | Callable[..., Any]  # a built-in name, a YAML file, or the code itself


@dataclass(frozen=True)
class Contents:
    """What a study fits to its data, and how it judges the fits."""

    methods: Sequence[Entry | Mapping[str, Entry]] = (
        *("reg_idm_ict", "oracle_idm_ict", "reg_idm_tt", "reg_phm", "reg_cox"),
    )
    """[Built-in names](methods.md#built-in-methods), or YAML files. `method.NAME.KEY` changes one's
    setting."""
    measures: Sequence[Entry | Mapping[str, Entry]] | None = None
    """`msep`, [`brier`, `auc`, `calibration`](measures.md), or YAML files. By default `[msep]`, or
    with a target none."""
    estimands: Sequence[Entry | Mapping[str, Entry]] | None = None
    """[What is estimated](estimands.md) about the target: `log_ratio`, which is the default,
    `risk_difference`, `risk_ratio`, `healthy_time`, `composite_ratio`, or your own."""
    grid: Sequence[float] | None = None
    """`[low,high]` gives equidistant lambdas, in place of log-spaced ones, to every method that
    searches as the paper does."""


@dataclass(frozen=True)
class Experiment:
    """Settings that are kept in a file."""

    experiment: str | None = None
    """A set of settings: `paper`, `exposure`, another of `conf/experiment/`, or
    [a YAML file](sweeps.md#an-experiment-file)."""
    sweep: Sequence[Mapping[str, Any]] | None = None
    """[In an experiment](sweeps.md#an-experiment-file), the values of each swept setting."""


@dataclass(frozen=True)
class SampleSettings(CheckedFields):
    """Which one sample of a design is drawn, and how it is written."""

    replicate: Annotated[int, whole(1, 2**31 - 1)] = 1
    """Which replicate's training sample."""
    true_times: Annotated[bool, SWITCH] = False
    """`true` adds `true_onset` and `true_ill`."""
    layout: Annotated[str, one_of("wide", "visits")] = "wide"
    """`visits` writes a row for each entry, attended visit and end of follow-up. It has an
    `obstype` if onsets are seen at once."""
    output: Annotated[Path, PATH] = Path("cohort.csv")
    """A file with other content is not overwritten."""


@dataclass(frozen=True)
class StoredStudy(CheckedFields):
    """The study that `simstudy report` opens."""

    output: Annotated[Path, PATH] = RunSettings().output
    """The folder of a run."""
    everything: Annotated[bool, SWITCH] = False
    """`true` also shows earlier runs with other settings."""


@dataclass(frozen=True)
class Merging(CheckedFields):
    """The stores that `simstudy merge` joins."""

    inputs: list[str]
    """The folders of runs. A pattern such as `part*` stands for all that match."""
    output: Annotated[Path, PATH]
    """The folder of the joined study. If it has a store already, that is added to."""


@dataclass(frozen=True)
class StoredFit:
    """The fit that `simstudy replay` runs. Of those that match, one with a problem comes first."""

    output: Path = StoredStudy.output
    """The folder of a run."""
    cell: str | None = None
    """A cell's id, as in the tables."""
    scenario: str | None = None
    """A scenario's label, such as `B.1`."""
    method: str | None = None
    """A method's name."""
    replicate: int | None = None
    """The replicate's number, from 1."""
    folder: Path | None = None
    """Where your code and data files are, if they have moved."""
    sample: Path | None = None
    """A CSV file for the fit's training sample, as `simstudy fit` reads it."""


def _data_settings() -> Schema:
    schema: Schema = {}
    # A table of covariates, and the cohort of `generator=fitted`, are read as `fit` reads one.
    for key, setting in reading_settings().items():
        schema["covariates." + key.replace("covariates", "use")] = setting
        schema["generator." + key] = setting
    for prefix, classes in DECLARED.items():
        for kind in reversed(classes):
            schema |= declared(kind, prefix)
    for key in (*DERIVED, *(f"scenario.{key}.named" for key in TRANSITION_KEYS)):
        del schema[key]  # no user gives it
    schema["covariates.prevalence"] = replace(schema["covariates.prevalence"], annotation=float)
    for key, setting in schema.items():
        annotation = Path | None if InputFile in setting.types else setting.annotation
        schema[key] = replace(setting, annotation=annotation, sweeps=True)
    return schema


DATA = _data_settings()
REPORT = {"report": Setting(ReportOptions), **declared(ReportOptions, "report.")}
_LIST = Setting(list, sweeps=True)
ANALYSIS = {
    **declared(Contents, sweeps=True),
    "baseline": Setting(sweeps=True),
    **declared(BaselineSpec, "baseline.", sweeps=True),
    **declared(RegPhm, "method.NAME.", sweeps=True),
    **{f"method.NAME.penalty.{key}": _LIST for key in ("mixes", "grid", "lambdas")},
    **declared(AveragedIdmIct, "method.NAME.", sweeps=True),
    **declared(EstimandSettings, "estimand.NAME.", sweeps=True),
}
_ONE_SCENARIO = {"unless_chosen": {"scenario": ["B"], "covariates": ["independent"]}}


def _data_defaults() -> Tree:
    return read_conf("design") | dict.fromkeys(("scenario", "covariates", "generator"))


def study_composer(kind: type[RunSettings] = RunSettings, **fixed: Any) -> Composer:
    """For `run`, or with `PlanSettings` for `plan`. No experiment changes the `fixed` values."""
    of_the_run = declared(kind) | declared(Precision, "precision.") | REPORT
    of_the_run |= declared(Aim, "aim.") if "aim" in of_the_run else {}
    defaults = {
        **_data_defaults(),
        **default_settings(declared(Contents) | of_the_run),
        **{"baseline": BaselineSpec().name, "backend": Backend().name},
        **{kind: {} for kind in LISTED},
        "unless_chosen": {"scenario": ["A", "B", "C"], "covariates": ["independent", "toeplitz"]},
    }
    schema = DATA | ANALYSIS | of_the_run | declared(Backend, "backend.") | declared(Experiment)
    return Composer(schema, defaults, fixed)


@dataclass(frozen=True)
class StudyDefinition:
    """What to compute, and how. `points` holds all settings at each point of the sweep."""

    cells: list[Cell]
    measures: list[MeasureSpec]
    settings: RunSettings
    report: ReportOptions
    points: list[Tree]


def read_study(asked: Asked, **fixed: Any) -> StudyDefinition:
    """The study that `run` computes with these settings."""
    composer = study_composer(**fixed)
    return define_study(composer.compose(read_axes(asked, composer.schema)), SpecCache())


def read_check(asked: Asked) -> StudyDefinition:
    """The small study on which `check` tries a user's code."""
    return read_study(asked, n_train=500, n_test=500, **_ONE_SCENARIO)


def read_sample_design(asked: Asked) -> tuple[Design, SampleSettings]:
    """The one design that `simulate` draws from, and which sample it draws."""
    of_the_sample = declared(SampleSettings)
    axes = read_axes(asked, DATA | of_the_sample)
    for key, values in axes.items():
        if len(values) > 1:
            raise InputError(f"one sample takes one value for {key}, and a list is '{key}=[a,b]'")
    defaults = _data_defaults() | default_settings(of_the_sample) | _ONE_SCENARIO
    (point,) = Composer(DATA | of_the_sample, defaults).compose(axes)
    sample = SampleSettings(**{key: point.pop(key) for key in of_the_sample})
    return _design(point, SpecCache()), sample


def read_stored(kind: type[Command], overrides: Sequence[str]) -> tuple[Command, ReportOptions]:
    """The settings of `report` or `merge`, and those of the report that it writes."""
    settings = read_single(overrides, declared(kind) | REPORT)
    options = checked(ReportOptions, settings.pop("report", None) or {}, "report")
    return kind(**settings), options


class SpecCache:
    """Points share the plug-ins that they have in common, so each is read and hashed once."""

    def __init__(self) -> None:
        self._specs: dict[Any, Any] = {}

    def spec(self, kind: type[PluginSpec], name: str, values: Tree) -> Any:
        """The method, measure, generator or object that has these settings."""
        key = kind, name, by_identity(values)
        if key not in self._specs:
            self._specs[key] = kind.from_settings(name, values, None)
        return self._specs[key]


def by_identity(value: Any) -> Any:
    """A key for settings. Two Python objects may differ though they print alike."""
    if isinstance(value, dict):
        return tuple((key, by_identity(item)) for key, item in value.items())
    return repr(value) if isinstance(value, str | int | float | list | Path | None) else id(value)


def define_study(
    points: list[Tree], specs: SpecCache, kind: type[RunSettings] = RunSettings
) -> StudyDefinition:
    """Check the settings at these points, and make their cells."""
    cells = distinct_cells([cell for point in points for cell in cells_at(point, specs)])
    measures = [specs.spec(MeasureSpec, *item) for p in points for item in p["measure"].items()]
    run = {key: _shared(key, points) for key in kind.model_fields}
    report = checked(ReportOptions, _shared("report", points), "report")
    if report.reference:
        labels = {cell.method.name: cell.method.label or cell.method.name for cell in cells}
        reference_method(report.reference, labels)
    distinct_measures = list({id(spec): spec for spec in measures}.values())
    return StudyDefinition(cells, distinct_measures, checked(kind, run), report, points)


def _shared(key: str, points: list[Tree]) -> Any:
    """A setting of the whole run. An interpolation could make it differ between points."""
    value = points[0][key]
    if others := [point[key] for point in points[1:] if point[key] != value]:
        raise InputError(f"{key} takes one value, but here it is both {value} and {others[0]}")
    return value


def cells_at(point: Tree, specs: SpecCache) -> list[Cell]:
    """A cell for each method of a point."""
    design, baseline = _design(point, specs), point["baseline"]
    if not (isinstance(baseline, dict) and "_target_" in baseline):
        baseline = checked(BaselineSpec, baseline, "baseline")
    elif isinstance(baseline["_target_"], BaselineSpec):
        baseline = baseline["_target_"]
    else:  # a user's class is laid over the default family, whose settings it does not take
        usual = read_conf(f"baseline/{BaselineSpec().name}").items()
        arguments = {key: value for key, value in baseline.items() if (key, value) not in usual}
        baseline = specs.spec(ObjectSpec, "baseline", arguments)
    region = point.get("region", ())
    sources = {setting.name: setting.source for setting in region}
    asked = tuple(
        specs.spec(EstimandSpec, name, values | {"follows": sources.get(f"estimand.{name}.truth")})
        for name, values in point["estimand"].items()
    )
    estimands_of(design, asked)  # which refuses wrong settings
    methods = [specs.spec(MethodSpec, *item) for item in point["method"].items()]
    possible = [method for method in methods if design.facts.has_oracle or not method.is_oracle]
    if not possible:
        raise InputError(
            f"{design.label} has no oracle, as its true terms are unknown. Name them among the "
            'effects, as in {"I(x^2)": 0.4}, or choose other methods'
        )
    cells = [
        Cell(design, baseline, m, asked, tuple(s for s in region if s.name.startswith(f"{m.key}.")))
        for m in possible
    ]
    check_region(cells)
    return cells


_NOT_OF_THE_DATA = {
    *(key.partition(".")[0] for key in ANALYSIS | REPORT),
    *(*declared(PlanSettings), *declared(Experiment), "measure", "unless_chosen"),
}


def _design(point: Tree, specs: SpecCache) -> Design:
    """What no command declares is left among the values, so that `Design` refuses it by name."""
    values = {key: value for key, value in point.items() if key not in _NOT_OF_THE_DATA}
    region = values.pop("region", ())
    values["region"] = tuple(s for s in region if s.name.partition(".")[0] in OF_THE_DATA)
    generator = values.get("generator") or {}
    if "_target_" in generator:
        if "label" not in generator:
            raise InputError("generator.label is required: add generator.label=...")
        return build_design(values, specs.spec(GeneratorSpec, str(generator["label"]), generator))
    return build_design(values | {"generator": generator or None})
