"""Reading the files that the data's settings name: correlations, covariates and saved fits.

Each becomes an `InputFile`, which a cell's id knows by the numbers that were read. This module
needs the readers and the model, which are slow to import, so it is imported only when needed.
"""

import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic_core import to_jsonable_python

from simstudy.arrays import Floats
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.covariates import Covariates
from simstudy.cohort.files import FileSettings, read_table
from simstudy.cohort.import_settings import covariate_terms
from simstudy.cohort.table import fold
from simstudy.cohort.values import quoted
from simstudy.errors import DataWarning, InputError
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.model.baselines import Gompertz, MSpline, Piecewise, Weibull
from simstudy.model.frailty import origin
from simstudy.model.prediction import Intensity
from simstudy.model.record import Record, read_record
from simstudy.model.variants import unchanged
from simstudy.settings import Settings, checked, one_of
from simstudy.simulate.events import (
    GompertzHazard,
    Hazard,
    Intensities,
    PiecewiseHazard,
    Shift,
    WeibullHazard,
)
from simstudy.simulate.fitted import Schedule
from simstudy.simulate.generator import NamedMatrix, numbered_names
from simstudy.simulate.scenario import Departures, InputFile, digest_of

ROUNDING = 1e-6
DECIMALS = 12  # a spreadsheet keeps fewer digits than a text file, and should give the same id
GRID = 8192  # times at which a spline's integral is tabulated, to invert it
TIME_ROUNDING = 1e-6
REPEATS = 10  # of a row with the mean weight, when a weighted cohort stands for its population
HOW_TO_READ = (
    "Give the table that was fitted. If the model does not say how to read it, add the fit's "
    "settings under generator, as in generator.columns.entry=age"
)
# A reader's message may offer a setting by the name that it has in `simstudy fit`.
_OF_FIT = re.compile(r"(?:[Ss]et|with) '?(?:file\.|columns\.|codes\.|missing|categorical|layout)")


class TableReading(Settings):
    """How `covariates.data` becomes covariates. The settings mean what they do for `fit`."""

    file: FileSettings = FileSettings()
    use: list[str] | None = None
    exclude: list[str] = []  # noqa: RUF012 (pydantic copies it)
    categorical: list[str] = []  # noqa: RUF012
    reference: dict[str, str] | None = None
    missing: Annotated[str, one_of("refuse", "drop")] = "refuse"
    missing_codes: Any = ()


def load_covariates(group: Mapping[str, Any]) -> dict[str, Any]:
    """The settings under `covariates`, with files read. A matrix sets the number of covariates."""
    values = dict(group)
    if "data" in values:
        if "count" in values:
            raise InputError("covariates.data needs covariates=resample")
        stated = {key: values.pop(key) for key in TableReading.model_fields if key in values}
        reading = checked(TableReading, stated, "covariates").model_dump(exclude_defaults=True)
        return values | {"data": _cached(_read_covariates, reading, values["data"])}
    if values.get("matrix") is None:
        return values
    file = checked(FileSettings, values.pop("file", {}), "covariates.file")
    reading = {"file": file.model_dump(exclude_defaults=True)}
    matrix = _cached(_read_matrix, reading, values["matrix"])
    blocks = {"count": len(matrix.content.names), "block_size": 1, "correlation": 0}
    return values | blocks | {"matrix": matrix}


def load_fitted(group: Mapping[str, Any]) -> dict[str, Any]:
    """The settings under `generator`, with `model` and `data` read. The rest are `fit`'s."""
    reading = dict(group)
    label, model, data = (reading.pop(key, None) for key in ("label", "model", "data"))
    if model is None or data is None:
        raise InputError(
            f"generator.{'model' if model is None else 'data'} is missing: write generator=fitted "
            "generator.model=FOLDER generator.data=FILE, or generator=mine.yaml"
        )
    files = _cached(_read_fit, to_jsonable_python(reading), model, data)
    return {"label": label or "fitted", **files}


def _cached(reader: Callable[..., Any], reading: dict[str, Any], *inputs: Any) -> Any:
    """Every point of a sweep names the same files, which are read again only if they change."""
    sources = [Path(x).expanduser() if isinstance(x, str | Path) else x for x in inputs]
    if not all(isinstance(path, Path) and path.exists() for path in sources):
        return reader(reading, *sources)
    files = [path / "model.json" if (path / "model.json").exists() else path for path in sources]
    # On Windows ctime is the time of creation, and elsewhere a copy may keep an old mtime.
    stats = [(file.resolve(), file.stat()) for file in files]
    stamps = tuple((path, s.st_ctime_ns, s.st_mtime_ns, s.st_size) for path, s in stats)
    return _read_once(reader, json.dumps(reading), tuple(sources), stamps)


@lru_cache(maxsize=8)
def _read_once(reader: Callable[..., Any], reading: str, paths: tuple, stamps: tuple) -> Any:
    return reader(json.loads(reading), *paths)


def _file_or_frame(source: Any) -> Path | pd.DataFrame:
    if not isinstance(source, Path | pd.DataFrame):
        raise InputError("it should be a file or a DataFrame")
    return source


def _input_file(source: Any, name: str, reading: dict, content: Any, hashed: tuple) -> InputFile:
    """`name` is for a source that is no file, and `hashed` is what a cell's id depends on."""
    path = source.resolve() if isinstance(source, Path) else None
    return InputFile(
        digest=digest_of(*hashed),
        name=path.name if path else name,
        path=str(path) if path else None,
        reading=reading,
        content=content,
    )


@contextmanager
def _naming(setting: str, source: Any) -> Iterator[None]:
    """Put the setting's name before the message of an error in its file."""
    try:
        yield
    except InputError as error:
        name = f"{setting}={source}" if isinstance(source, Path) else setting
        group = setting.partition(".")[0]
        advice = f" Here, write `{group}.` before that setting." * bool(_OF_FIT.search(str(error)))
        raise InputError(f"{name}: {error}{advice}") from None


def _read_covariates(reading: dict[str, Any], source: Any) -> InputFile:
    how = TableReading(**reading)
    choice = Covariates(**how.model_dump(include={"use", "exclude", "categorical", "reference"}))
    with _naming("covariates.data", source):
        frame = how.file.read(_file_or_frame(source), how.use or ())
        terms, notes = covariate_terms(frame, choice, how.missing, how.missing_codes)
        if terms.empty:
            raise InputError(f"it has no column that can be a covariate. {' '.join(notes)}")
        if constant := list(terms.columns[terms.nunique() < 2]):
            raise InputError(f"{quoted(constant)} never varies; name it in covariates.exclude")
    for note in notes:
        warnings.warn(f"covariates.data: {note}", DataWarning, stacklevel=2)
    table = NamedMatrix(tuple(terms.columns), terms.to_numpy(dtype=float))
    return _input_file(source, "a DataFrame", reading, table, (table.names, table.values))


def _read_matrix(reading: dict[str, Any], source: Any) -> InputFile:
    with _naming("covariates.matrix", source):
        is_file = isinstance(source, Path)
        table = read_table(source, **reading["file"], header=False) if is_file else source
        matrix = _correlation_matrix(table)
    return _input_file(source, "a matrix", reading, matrix, (matrix.names, matrix.values))


def _correlation_matrix(table: Any) -> NamedMatrix:
    """From a DataFrame or an array. Its cells may include a row and a column of names."""
    try:
        frame = pd.DataFrame(table).dropna(axis="columns", how="all")
    except (TypeError, ValueError):
        raise InputError("it should be a file, or a square table of numbers") from None
    cells = pd.DataFrame([list(frame.columns), *frame.to_numpy(dtype=object)], dtype=object)
    numbers = cells.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    # The matrix is the square that ends at the last number: a title or a note may surround it.
    bottom = max(np.flatnonzero(np.isfinite(numbers).any(axis=1)), default=0) + 1
    has_row_names = cells.shape[1] > 1 and _are_labels(numbers[1:bottom, 0])
    size = cells.shape[1] - has_row_names
    top = bottom - size
    if size == 0 or top < 1 or (top > 1 and not _are_labels(numbers[top - 1])):
        rows = np.isfinite(numbers[1:, has_row_names:]).any(axis=1).sum()
        raise InputError(f"it should be square, but has {rows} rows of numbers and {size} columns")
    block = np.s_[top:bottom, int(has_row_names) :]
    if (texts := np.argwhere(cells.notna().to_numpy()[block] & np.isnan(numbers[block]))).size:
        raise InputError(
            f"{_place(*texts[0])} is {cells.to_numpy()[block][*texts[0]]!r}, no number"
        )
    for labels in (cells.iloc[top - 1].dropna()[-size:], cells.iloc[top:bottom, 0]):
        names = tuple(name for name in labels if isinstance(name, str) and not name.isdecimal())
        if len(set(names)) == size:
            return NamedMatrix(names, _valid_correlations(numbers[block]))
    return NamedMatrix(numbered_names(size), _valid_correlations(numbers[block]))


def _are_labels(numbers: Floats) -> bool:
    """Whether cells, as numbers, are text or a numbering, which no line of correlations is."""
    finite = numbers[np.isfinite(numbers)].tolist()
    return finite in ([], [0, 1]) or (max(finite) > 1 and all(x.is_integer() for x in finite))


def _valid_correlations(values: Floats) -> Floats:
    values = np.where(np.isnan(values), values.T, values)
    faults = {
        "is empty": np.isnan(values),
        "should be 1, on the diagonal": np.diag(np.abs(np.diag(values) - 1) > ROUNDING),
        "is not between -1 and 1": np.abs(values) > 1 + ROUNDING,
        "differs from its mirror image": np.abs(values - values.T) > ROUNDING,
    }
    for fault, cells in faults.items():
        if cells.any():
            place = tuple(np.argwhere(cells)[0])
            value = "" if np.isnan(values[place]) else f" ({values[place]:g})"
            raise InputError(f"{_place(*place)}{value} {fault}")
    values = np.round((values + values.T) / 2, DECIMALS)
    if (smallest := np.linalg.eigvalsh(values)[0]) < 1e-10:
        raise InputError(
            f"it is not positive definite (its smallest eigenvalue is {smallest:.2g}): the "
            "correlations contradict each other, or one covariate is a sum of others"
        )
    return values


def _place(row: int, column: int) -> str:
    return f"row {row + 1}, column {column + 1} of the matrix"


def _read_fit(reading: dict[str, Any], model: Any, data: Any) -> dict[str, InputFile]:
    with _naming("generator.model", model):
        saved = getattr(getattr(model, "model", model), "record", None)
        record = read_record(model) if isinstance(model, Path) else saved
        if not isinstance(record, Record):
            raise InputError("it should be the output folder of `simstudy fit`, a fit or a model")
        _refuse_own_baselines(record)
    with _naming("generator.data", data):
        intensities, table, schedule = _fitted_parts(record, _file_or_frame(data), reading)
    baselines = [
        (spec.name, spec.times, getattr(spec, "reference", None), transition.theta)
        for spec, transition in zip(record.baselines, record.transitions.values(), strict=True)
    ]
    by_age = [intensities.onset_age] if record.family.onset_age else []
    of_model = (baselines, record.clock, intensities.effects, intensities.centers, *by_age)
    family = record.family
    own = Departures(frailty=family.frailty or 0, sensitivity=family.sensitivity).options
    variants = [own, list(map(tuple, intensities.shifts))] if own or intensities.shifts else []
    kept = set(map(fold, record.intake.covariates.unpenalized))
    selects = record.penalty.name not in ("none", "ridge") and record.intervals != "split"
    chosen = {name for name in table.names if selects and fold(name.partition("=")[0]) not in kept}
    of_data = (table.names, table.values, schedule.digest)
    return {
        "model": _input_file(
            model, "in memory", {}, (intensities, chosen, own), (*of_model, *variants)
        ),
        "data": _input_file(data, "a DataFrame", reading, (table, schedule), of_data),
    }


def _refuse_own_baselines(record: Record) -> None:
    """Only built-in baselines can be simulated from."""
    for spec in record.baselines:
        if not isinstance(spec, BaselineSpec):
            raise InputError(
                f"it has a baseline of your own, {spec.family}, which generator=fitted cannot draw "
                "from. Fit a built-in baseline, or write a generator"
            )


def _fitted_parts(
    record: Record, data: Any, reading: dict[str, Any]
) -> tuple[Intensities, NamedMatrix, Schedule]:
    """The fit's intensities, and the covariates and visit pattern of its cohort.

    `data` is read with the settings that the fit saved, changed by those in `reading`.
    """
    cohort = _rows_to_draw(record, _read_cohort(record, data, reading))
    values = cohort.at_entry
    names = _candidates(record, cohort, values)
    start, end = float(cohort.outcome.entry.min()), float(cohort.outcome.time.max())
    slack = TIME_ROUNDING * record.last_time
    if start < record.first_entry - slack or end > record.last_time + slack:
        raise InputError(
            f"its times run from {start:g} to {end:g}, but the fit's from {record.first_entry:g} "
            f"to {record.last_time:g}. {HOW_TO_READ}"
        )
    effects, centers = np.zeros((2, 3, len(names)))
    shifts = []
    for h, transition in enumerate(record.transitions.values()):
        for name, term in transition.terms.items():
            if change := record.family.changes.get(name):
                j, when = names.index(change.term), (change.time, change.pivot)
                shifts.append(Shift(h, j, *when, term.coefficient, term.center))
            else:
                place = h, names.index(name)
                effects[place], centers[place] = term.coefficient, term.center
    hazards = tuple(_hazard(intensity, end) for intensity in record.estimate.intensities)
    intensities = Intensities(hazards, effects, centers, start, end, clock=record.clock)
    intensities = replace(intensities, shifts=tuple(shifts))
    if record.family.frailty:
        since = min(origin(record.estimate.baselines, record.clock), start)
        intensities = replace(intensities, frailty_origin=since)
    if age := record.family.onset_age:
        intensities = replace(intensities, onset_age=(age.coefficient, age.center))
    table = NamedMatrix(names, values[list(names)].to_numpy(dtype=float))
    return intensities, table, Schedule.of(cohort.outcome)


def _read_cohort(record: Record, data: Any, reading: dict[str, Any]) -> Cohort:
    if record.format_version == 1:  # it kept no settings, but these two show in what it did keep
        factors = [covariate.name for covariate in record.covariates if covariate.kind == "factor"]
        reading = {"categorical": factors, "missing": "drop" if record.dropped else None} | reading
    try:
        return record.read_sample(data, **reading)
    except InputError as error:
        advice = f"\n{HOW_TO_READ}" if record.format_version == 1 else ""
        raise InputError(f"{error}{advice}") from None


def _rows_to_draw(record: Record, cohort: Cohort) -> Cohort:
    """Those healthy at entry, by weight. Warns of each way in which the data are unlike the fit."""
    ill, prevalent = cohort.outcome.events[0], cohort.outcome.prevalent
    if not ill:
        raise InputError("nobody in it falls ill after entry, so it shows no gap between visits")
    notes = {
        "The fit did not converge, and its last estimates are the truth.": not record.converged,
        "The fit's baselines failed their check, so simulated cohorts may be unlike the real "
        "one.": record.adequate is False,
        f"{prevalent.sum()} subjects were ill at entry, and are left out.": prevalent.any(),
        f"Covariates that change are held at their value at entry: {quoted(cohort.changing)}.": (
            cohort.changing
        ),
        "Rows are drawn by their weights, so a simulated cohort is a simple sample of the "
        "population.": cohort.weights is not None,
        "Simulated subjects are independent, and not in clusters.": cohort.clusters is not None,
        f"The table has {ill} diagnoses and the fit had {record.events['0->1']}, so it is not the "
        "fit's own.": ill != record.events["0->1"],
    }
    for note in filter(notes.get, notes):
        warnings.warn(f"generator=fitted: {note}", DataWarning, stacklevel=2)
    stack = cohort.take(~prevalent).stack()
    count = len(stack) * (1 if cohort.weights is None else REPEATS)
    return stack.take(stack.sampling.population(count))


def _candidates(record: Record, cohort: Cohort, values: pd.DataFrame) -> tuple[str, ...]:
    """Every term that the fit could choose, on any transition: those it left out are noise."""
    acting = [name for terms in unchanged(record.terms, record.family.changes) for name in terms]
    if lacking := [name for name in acting if name not in values]:
        raise InputError(f"it does not give the model's {quoted(lacking)}. {HOW_TO_READ}")
    in_table, in_fit = cohort.encoding.restricted(acting), record.encoder.restricted(acting)
    for now, then in zip(in_table.derived, in_fit.derived, strict=True):
        if any(not np.allclose(now.state[key], value) for key, value in then.state.items()):
            raise InputError(f"{then.expression} depends on the rows, which differ. {HOW_TO_READ}")
    offered = [name for terms in cohort.terms for name in terms if values[name].nunique() > 1]
    if not offered + acting:
        raise InputError("the fit had no covariates, so a study has nothing to select")
    return tuple(dict.fromkeys(offered + acting))


def _hazard(intensity: Intensity, end: float) -> Hazard:
    baseline, theta = intensity.baseline, intensity.theta
    if isinstance(baseline, Weibull):
        return WeibullHazard(*baseline.shape_rate(theta))
    if isinstance(baseline, Gompertz):
        level, slope = float(np.exp(theta[0])), float(theta[1] / baseline.reference)
        return GompertzHazard(level, slope) if slope else WeibullHazard(1, level)
    if isinstance(baseline, Piecewise):
        return PiecewiseHazard(np.array(baseline.knots[:-1]), theta / np.diff(baseline.knots))
    assert isinstance(baseline, MSpline)
    return SplineHazard(baseline, theta, end)


@dataclass(frozen=True, eq=False)
class SplineHazard(Hazard):
    """A fitted spline, held constant after its last knot. It is inverted up to `end`."""

    spline: MSpline
    theta: Floats
    end: float

    @property
    def breaks(self) -> tuple[float, ...]:
        return self.spline.knots

    def intensity(self, times: Floats) -> Floats:
        return self.spline.intensity(self.theta, self._inside(times))

    def cumulative(self, times: Floats) -> Floats:
        beyond = np.maximum(times - self.breaks[-1], 0) * self.intensity(np.array(self.breaks[-1:]))
        return self.spline.cumulative(self.theta, self._inside(times)) + beyond

    def inverse(self, totals: Floats) -> Floats:
        return np.interp(totals, *self._table, right=np.inf)

    def __str__(self) -> str:
        return "M-splines"

    def _inside(self, times: Floats) -> Floats:
        return np.clip(times, self.breaks[0], self.breaks[-1])

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        times = np.union1d(np.linspace(self.breaks[0], self.end, GRID), self.breaks)
        return np.maximum.accumulate(self.cumulative(times)), times
