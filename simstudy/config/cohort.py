"""The settings that `fit`, `predict`, `validate` and `compare` take on the command line."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from simstudy.cohort.import_settings import KEYS
from simstudy.cohort.sampling import NAMES
from simstudy.cohort_fit.fitting import FitSettings
from simstudy.cohort_fit.method import ESTIMATOR_SETTINGS
from simstudy.cohort_fit.stability import MOST_SAMPLES
from simstudy.config.overrides import (
    Tree,
    for_each_transition,
    is_file_name,
    merged,
    read_option,
    read_single,
    read_yaml,
    reading_settings,
)
from simstudy.errors import InputError
from simstudy.plugins.spec import ObjectSpec
from simstudy.settings import PATH, SWITCH, CheckedFields, Schema, Setting, declared, whole

Command = TypeVar("Command")
UserPath = Annotated[Path, PATH]
Times = float | Sequence[float] | str


@dataclass(frozen=True)
class FitCommand(CheckedFields):
    """What `simstudy fit` takes beside the settings of `simstudy.fit`."""

    data: UserPath
    """A [CSV, Excel, Parquet, Stata, SAS, SPSS or R file](files.md#formats)."""
    output: UserPath = Path("out/fit")
    """The [folder](cohort-reference.md#what-fit-writes) for the results."""
    bootstrap: Annotated[int, whole(0, MOST_SAMPLES)] = 0
    """Samples of subjects, each fitted at the chosen knots and penalty. Failed ones are counted,
    not redrawn."""


@dataclass(frozen=True)
class FitValidation:
    """The group `validate` of `simstudy fit`."""

    horizon: float | None = None
    """[Cross-validate](validation.md#does-it-predict) the risk of illness this long after entry."""
    folds: int | None = None
    """The number of its folds, by default 5."""


@dataclass(frozen=True, kw_only=True)
class SavedModel(CheckedFields):
    """The model that a command loads."""

    model: UserPath
    """The folder of a fit, or its `model.json`."""
    baseline: Any = None
    """For a model with [a baseline of your own](extending.md#a-baseline), its YAML file again."""


@dataclass(frozen=True, kw_only=True)
class PredictCommand(SavedModel):
    """What `simstudy predict` reads and writes."""

    data: UserPath
    """A row a subject, with the covariates of the final model."""
    standardize: str | None = None
    """[Mean risks](validation.md#by-how-much-does-the-risk-differ) with this covariate set to each
    of its `levels`."""
    output: UserPath = Path("predictions.csv")
    """The table."""
    plot: Annotated[bool, SWITCH] = True
    """The state probabilities of the first six subjects go beside it."""


@dataclass(frozen=True)
class PredictionTimes:
    """The arguments that `simstudy predict` passes to `Model.predict` or `Model.standardize`."""

    start: float | str | None = None
    """When the subjects are healthy: a time, or a column. By default 0, if anyone in the fitted
    cohort entered at 0."""
    horizon: Times | None = None
    """A time on the fit's clock, a list of them, or a column. It is required, or else `after`."""
    after: Times | None = None
    """In place of `horizon`, the time from `start`."""
    beyond: str = "refuse"
    """`empty` leaves empty, and counts, what reaches beyond a spline's knots."""
    onset: float | str | None = None
    """With `clock=onset`, when someone ill at `start` fell ill. Only `p11` needs it."""
    levels: Sequence[Any] | None = None
    """With `standardize`, the values to compare, the reference first."""


@dataclass(frozen=True, kw_only=True)
class ValidateCommand(SavedModel):
    """What `simstudy validate` takes."""

    data: UserPath
    """The second cohort, laid out as the fit's was."""
    horizon: float
    """The time after each subject's entry."""
    output: UserPath = Path("out/validation")
    """The folder for `validation.csv`, `calibration.csv` and the plot."""
    seed: int = FitSettings.seed
    """For the intervals."""


@dataclass(frozen=True)
class CompareCommand(CheckedFields):
    """What `simstudy compare` takes."""

    models: Sequence[str]
    """The folders of two or more fits. Each is tested against the one before it."""
    data: UserPath | None = None
    """Their cohort. Models with different knots are fitted again, on common ones; and with it, a
    term is known to be nested in a spline of it."""
    baseline: Any = None
    """For a model with a baseline of your own, its YAML file again."""
    output: UserPath | None = None
    """A CSV file for the table."""


def _model_settings() -> Schema:
    """What a saved model remembers. In `fit`, a setting takes names where a study takes numbers."""
    reading = reading_settings()
    names = replace(ESTIMATOR_SETTINGS["varying"], annotation=Sequence[str])
    return {
        **{key: setting for key, setting in ESTIMATOR_SETTINGS.items() if key not in reading},
        **reading,
        **for_each_transition("varying", names),
        "varying.cuts": Setting(Sequence[float]),
        "sensitivity": replace(ESTIMATOR_SETTINGS["sensitivity"], annotation=Times),
    }


def _fit_settings() -> Schema:
    """On the command line, the knots and their placement are in the group `baseline`."""
    schema = _model_settings() | declared(FitSettings)
    knots = ("knots", *KEYS.values())
    schema |= {f"baseline.{key}": schema["knots"] for key in knots}
    schema |= {f"{group}.name": schema[group] for group in ("baseline", "method")}
    schema["baseline.placement"] = schema.pop("placement")
    del schema["knots"]
    return schema | declared(FitValidation, "validate.")


FIT = _fit_settings()
_SAMPLING = {f"columns.{role}": FIT[f"columns.{role}"] for role in NAMES}
PREDICT = (
    declared(PredictionTimes)
    | _SAMPLING
    | {key: setting for key, setting in FIT.items() if key.startswith(("missing", "file."))}
)


VALIDATE = {key: FIT[key] for key in ("missing", "missing_codes", "accept")} | _SAMPLING


def read_fit(overrides: Iterable[str]) -> tuple[FitCommand, FitValidation, dict[str, Any]]:
    """The command's own settings, those of its validation, and the keywords of `simstudy.fit`."""
    command, keywords = read_command(FitCommand, overrides, FIT)
    if baseline := keywords.pop("baseline", None):
        named = {"baseline": "name", "placement": "placement"}
        keywords |= {key: baseline.pop(name) for key, name in named.items() if name in baseline}
        keywords["knots"] = {"all": baseline.pop("knots", None), **baseline}
    return command, FitValidation(**keywords.pop("validate", {})), keywords


def read_command(
    kind: type[Command], overrides: Iterable[str], further: Schema | None = None
) -> tuple[Command, dict[str, Any]]:
    """A command's settings, and in their groups those of the `further` ones that were given."""
    of_command = declared(kind)
    schema = of_command | (further or {})
    remembered = _model_settings().keys() - schema.keys()
    for key in (line.lstrip("+").partition("=")[0] for line in overrides):
        if key not in schema and any(f"{key}.".startswith(f"{name}.") for name in remembered):
            raise InputError(f"{key} is a setting of fit. The saved model remembers it.")
    tree = read_single(overrides, schema)
    for key, value in tree.items():
        if isinstance(value, dict) and is_file_name(value.get("name")):
            tree[key] = _with_file(key, value)
        elif key in ("criterion", "baseline") and is_file_name(value):
            tree[key] = _user_object(key, value) or value
    return kind(**{key: tree.pop(key) for key in of_command if key in tree}), tree


def _with_file(group: str, settings: Tree) -> Tree:
    """A group whose `name` is a file. Without a `_target_`, that holds settings of the group."""
    file = settings.pop("name")
    if (built := _user_object(group, file)) is not None:
        return settings | {"name": built}
    return {"name": file} if group == "method" else merged(read_option(group, file), settings)


def _user_object(setting: str, file: str) -> Any:
    """The object that a file describes, as a study would build it. None if it names no class."""
    path = Path(file).expanduser()
    if "_target_" not in (values := read_yaml(path)):
        return None
    label = values.pop("label", None)
    built = ObjectSpec.from_settings(setting, values, path.parent).build()
    if label and setting == "method":
        object.__setattr__(built, "label", str(label))
    return built
