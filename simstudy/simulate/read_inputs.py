"""Read the files that settings name, and put an `InputFile` in the place of each."""

import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic_core import to_jsonable_python

from simstudy.cohort.covariates.choice import Covariates
from simstudy.cohort.import_settings import FileSettings
from simstudy.cohort.readers.any_format import read_table
from simstudy.cohort.rows import DataWarning, quoted
from simstudy.cohort.sample import covariate_terms
from simstudy.errors import InputError
from simstudy.model.record import Record, read_record
from simstudy.settings import Settings, checked, one_of
from simstudy.simulate.correlation import correlation_matrix
from simstudy.simulate.covariates import NamedMatrix
from simstudy.simulate.generators.saved_fit import fitted_parts, refuse_unsupported
from simstudy.simulate.input_files import InputFile, digest_of

_MISSING = one_of("refuse", "drop")
# A reader's message may offer a setting by the name that it has in `simstudy fit`.
_OF_FIT = re.compile(r"(?:[Ss]et|with) '?(?:file\.|columns\.|codes\.|missing|categorical|layout)")


class TableReading(Settings):
    """How `covariates.data` becomes covariates. The settings mean what they do for `fit`."""

    file: FileSettings = FileSettings()
    use: list[str] | None = None
    exclude: list[str] = []  # noqa: RUF012 (pydantic copies it)
    categorical: list[str] = []  # noqa: RUF012
    reference: dict[str, str] | None = None
    missing: _MISSING = "refuse"  # type: ignore[valid-type]
    missing_codes: Any = ()


def load_covariates(group: Mapping[str, Any]) -> dict[str, Any]:
    """The settings under `covariates`, with files read. A matrix sets the number of covariates."""
    values = dict(group)
    if "data" in values:
        if "count" in values:
            raise InputError("covariates.data needs covariates=resample")
        given = {key: values.pop(key) for key in TableReading.model_fields if key in values}
        reading = checked(TableReading, given, "covariates").model_dump(exclude_defaults=True)
        return values | {"data": _read(_table, reading, values["data"])}
    if values.get("matrix") is None:
        return values
    file = checked(FileSettings, values.pop("file", {}), "covariates.file")
    matrix = _read(_matrix, {"file": file.model_dump(exclude_defaults=True)}, values["matrix"])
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
    return {"label": label or "fitted", **_read(_fit, to_jsonable_python(reading), model, data)}


def _matrix(reading: dict[str, Any], given: Any) -> InputFile:
    with _naming("covariates.matrix", given):
        is_file = isinstance(given, Path)
        table = read_table(given, **reading["file"], header=False) if is_file else given
        matrix = correlation_matrix(table)
    return _attached(given, "a matrix", reading, matrix, (matrix.names, matrix.values))


def _table(reading: dict[str, Any], given: Any) -> InputFile:
    how = TableReading(**reading)
    choice = Covariates(how.use, None, how.exclude, (), how.categorical, how.reference)
    with _naming("covariates.data", given):
        frame = how.file.read(_file_or_frame(given), how.use or ())
        terms, notes = covariate_terms(frame, choice, how.missing, how.missing_codes)
        if terms.empty:
            raise InputError(f"it has no column that can be a covariate. {' '.join(notes)}")
        if constant := list(terms.columns[terms.nunique() < 2]):
            raise InputError(f"{quoted(constant)} never varies; name it in covariates.exclude")
    for note in notes:
        warnings.warn(f"covariates.data: {note}", DataWarning, stacklevel=2)
    table = NamedMatrix(tuple(terms.columns), terms.to_numpy(dtype=float))
    return _attached(given, "a DataFrame", reading, table, (table.names, table.values))


def _fit(reading: dict[str, Any], model: Any, data: Any) -> dict[str, InputFile]:
    with _naming("generator.model", model):
        saved = getattr(getattr(model, "model", model), "record", None)
        record = read_record(model) if isinstance(model, Path) else saved
        if not isinstance(record, Record):
            raise InputError("it should be the output folder of `simstudy fit`, a fit or a model")
        refuse_unsupported(record)
    with _naming("generator.data", data):
        intensities, table, schedule = fitted_parts(record, _file_or_frame(data), reading)
    baselines = [
        (spec.name, spec.times, getattr(spec, "reference", None), own.theta)
        for spec, own in zip(record.baselines, record.transitions.values(), strict=True)
    ]
    of_model = (baselines, record.clock, intensities.effects, intensities.centers)
    of_data = (table.names, table.values, schedule.digest)
    return {
        "model": _attached(model, "in memory", {}, intensities, of_model),
        "data": _attached(data, "a DataFrame", reading, (table, schedule), of_data),
    }


def _read(reader: Callable[..., Any], reading: dict[str, Any], *inputs: Any) -> Any:
    """Every point of a sweep names the same files, which are read again only if they change."""
    given = [Path(x).expanduser() if isinstance(x, str | Path) else x for x in inputs]
    if not all(isinstance(path, Path) and path.exists() for path in given):
        return reader(reading, *given)
    files = [path / "model.json" if (path / "model.json").exists() else path for path in given]
    # On Windows ctime is the time of creation, and elsewhere a copy may keep an old mtime.
    stats = [(file.resolve(), file.stat()) for file in files]
    stamps = tuple((path, s.st_ctime_ns, s.st_mtime_ns, s.st_size) for path, s in stats)
    return _read_once(reader, json.dumps(reading), tuple(given), stamps)


@lru_cache(maxsize=8)
def _read_once(reader: Callable[..., Any], reading: str, paths: tuple, stamps: tuple) -> Any:
    return reader(json.loads(reading), *paths)


def _file_or_frame(given: Any) -> Path | pd.DataFrame:
    if not isinstance(given, Path | pd.DataFrame):
        raise InputError("it should be a file or a DataFrame")
    return given


def _attached(given: Any, otherwise: str, reading: dict, content: Any, hashed: tuple) -> InputFile:
    path = given.resolve() if isinstance(given, Path) else None
    return InputFile(
        digest=digest_of(*hashed),
        name=path.name if path else otherwise,
        path=str(path) if path else None,
        reading=reading,
        content=content,
    )


@contextmanager
def _naming(setting: str, given: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        name = f"{setting}={given}" if isinstance(given, Path) else setting
        group = setting.partition(".")[0]
        advice = f" Here, write `{group}.` before that setting." * bool(_OF_FIT.search(str(error)))
        raise InputError(f"{name}: {error}{advice}") from None
