"""The files of Stata, SPSS, SAS and R, with their dates, value labels and missing values."""

import importlib
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from simstudy.cohort.table import CODEBOOK, check_memory, check_size, match_column, with_text_names
from simstudy.cohort.values import ANSWERS, Code, Column, Declared, label, quoted, to_number
from simstudy.decoding import guess_encoding
from simstudy.errors import DataWarning, InputError

_LARGEST = 1e300  # stands for an open end, which JSON cannot write


def library(name: str) -> ModuleType:
    """The module of an optional dependency, or an error that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"This format needs the package {name}: pip install {name}") from None


def choose_table(tables: dict[str, Any], wanted: str | None) -> Any:
    """The sheet or R object that file.table names, or else the only one."""
    if not tables:
        raise InputError("It holds no table.")
    if wanted is None and len(tables) == 1:
        return next(iter(tables.values()))
    name = None if wanted is None else match_column(tables, wanted)
    if name is None:
        raise InputError(f"It holds the tables {quoted(tables)}. Choose one with file.table.")
    return tables[name]


def _to_dates(seconds: pd.Series, origin: str) -> pd.Series:
    """The dates so many seconds after `origin`."""
    seconds = seconds.round().where(seconds.abs() < 1e12)
    spans = seconds.fillna(0).to_numpy(dtype="int64").astype("timedelta64[s]")
    start = pd.Timestamp(origin).to_datetime64().astype("datetime64[s]")
    return pd.Series(start + spans, seconds.index).where(seconds.notna())


def _missing_range(low: Any, high: Any) -> Code:
    """A declared missing value, or a range of them."""
    if low == high:
        return label(low)
    return max(float(low), -_LARGEST), min(float(high), _LARGEST)


def _labels_by_code(labels: Mapping[Any, Any]) -> dict[str, str]:
    """Value labels by their code as text, without those of a missing value."""
    pairs = ((label(code), label(text)) for code, text in labels.items())
    return {code: text for code, text in pairs if text and code != "nan"}


def _apply_codebook(frame: pd.DataFrame, declarations: Mapping[str, Declared]) -> pd.DataFrame:
    """Blank the declared missing values, and turn each fully labelled column into a factor.

    A 0/1 indicator stays one. The declarations are kept in `attrs`, by column.
    """
    codebook = {}
    for name, declared in declarations.items():
        if declared == Declared():
            continue
        column, names = Column.of(frame[name]), declared.labels
        column = column.without(declared.missing)
        codes = column.levels
        if frame[name].dtype.kind in "iuf":
            codes.sort(key=to_number)
        decoded = bool(codes) and set(codes) <= set(names) and not _is_indicator(codes, names)
        if decoded:
            levels = list(dict.fromkeys(names[code] for code in codes))
            frame[name] = pd.Categorical([names.get(code) for code in column.codes], levels)
        else:
            frame[name] = frame[name].mask(column.missing)
        codebook[label(name)] = asdict(declared) | {"decoded": decoded}
    if codebook:
        frame.attrs[CODEBOOK] = codebook
    return frame


def _is_indicator(codes: Sequence[str], names: Mapping[str, str]) -> bool:
    """Whether the codes are 0 and 1, and their labels do not say that 0 is yes or 1 is no."""
    agree = (ANSWERS.get(names[code].casefold(), int(code)) == int(code) for code in codes)
    return set(codes) <= {"0", "1"} and all(agree)


# Stata, SPSS and SAS

PACKAGE_FORMATS = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav"}
PACKAGE_FORMATS |= {".zsav": "sav", ".por": "por"}

# Each package keeps a date as a number, and only its display format tells that it is one.
# Here are those formats, with the number's origin and its unit in seconds.
_STATA = [(r"%-?t?d.*", "1960-01-01", 86400), (r"%-?t[cC].*", "1960-01-01", 1e-3)]
_SPSS = [(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", "1582-10-14", 1)]
_SAS = [
    (r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM\D*|DT\D+|(E|B|IS)8601D[NTXZ])[\d.]*", "1960-01-01", 1),
    (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA|MONYY|YYMON|JULIAN"
        r"|(WORD|WEEK)DAT[EX]|NLDATE\D*|EURDF(DD|DE|MY|WDX|WKX))[\d.]*",
        "1960-01-01",
        86400,
    ),
]
_SAS_OTHER = r"(\$.*|(BEST|COMMA|DOLLAR|EURO|NUM)[DX]?|PERCENTN?|NL\D+|TIME|HHMM|TOD|[DEFZ])?[\d.]*"


def read_package_file(path: Path, encoding: str | None) -> pd.DataFrame:
    """The table with its dates, its value labels and its declared missing values."""
    kind = PACKAGE_FORMATS[path.suffix.lower()]
    read = getattr(library("pyreadstat"), f"read_{kind}")
    options: dict[str, Any] = {} if kind == "por" else {"encoding": encoding}
    _, meta = read(str(path), metadataonly=True, **options)
    check_size(meta.number_rows or 0, meta.number_columns)
    check_memory(40 * (meta.number_rows or 0) * meta.number_columns, "Reading it")  # bytes a cell
    options |= {"user_missing": True} if kind == "sav" else {}
    frame, meta = read(str(path), disable_datetime_conversion=True, **options)

    formats = {name: form or "" for name, form in meta.original_variable_types.items()}
    sas = kind in ("sas7bdat", "xport")
    labels = _sas_labels(path, formats, encoding) if sas else meta.variable_value_labels
    declarations = {}
    for name, form in formats.items():
        ranges = meta.missing_ranges.get(name, ())
        is_lost = sas and name not in labels and not _is_built_in(form.upper())
        declarations[name] = Declared(
            _labels_by_code(labels.get(name, {})),
            tuple(_missing_range(limits["lo"], limits["hi"]) for limits in ranges),
            lost_format=form if is_lost else "",
        )
    frame = _apply_codebook(frame, declarations)
    for name in frame.select_dtypes("number"):
        for pattern, origin, unit in _SAS if sas else _STATA if kind == "dta" else _SPSS:
            if re.fullmatch(pattern, formats[name].upper() if sas else formats[name]):
                frame[name] = _to_dates(frame[name].astype(float) * unit, origin)
                break
    return frame


def _sas_labels(path: Path, formats: dict[str, str], encoding: str | None) -> dict[str, dict]:
    """SAS keeps value labels in a catalogue, which is looked for beside the file."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    if (catalogue := next(filter(Path.is_file, beside), None)) is None:
        return {}
    _, meta = library("pyreadstat").read_sas7bcat(str(catalogue), encoding=encoding)
    known = {name.upper().rstrip("."): names for name, names in meta.value_labels.items()}
    names = {name: form.upper().rstrip("0123456789.") for name, form in formats.items()}
    return {name: known[form] for name, form in names.items() if form in known}


def _is_built_in(form: str) -> bool:
    return any(re.fullmatch(pattern, form) for pattern in (_SAS_OTHER, *(row[0] for row in _SAS)))


# R

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # R's marks of a string's encoding
_DAY = 86400.0  # seconds
# Zones in use run from 10 hours behind UTC to 13 ahead, with few people beyond.
_FURTHEST_EAST = 13.75 * 3600
_ONE_ZONE = 3 * 3600  # how far summer time and history have moved one place's midnight


def read_r(path: Path, table: str | None, encoding: str | None) -> pd.DataFrame:
    """The data frame named `table`, or the only one. `encoding` is that of its unmarked text."""
    check_memory(5 * path.stat().st_size, "Reading it")
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        # The library warns about classes, which are handled here.
        warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
        objects = _Objects(path, encoding)
        frames = dict(objects.frames(objects.root, table or path.stem))
        columns = list(objects.columns(choose_table(frames, table)))
        if not columns:
            raise InputError("It is empty.")
        series = [_column(name, values, attrs).rename(name) for name, values, attrs in columns]
        frame = pd.concat(series, axis="columns")
    return _apply_codebook(with_text_names(frame), {label(n): _declared(a) for n, _, a in columns})


class _Objects:
    """A parsed file, converted an object at a time so that no attribute is lost."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        rdata = library("rdata")
        self.root = _parse_r(rdata.parser, path, encoding)
        converter = rdata.conversion.SimpleConverter(constructor_dict={}, default_encoding="utf-8")
        self._convert = converter.convert

    def _pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        while node is not None and node.info.type.name == "LIST":
            yield str(self._convert(node.tag)), node.value[0]
            node = node.value[1]

    def _attributes(self, node: Any) -> dict[str, Any]:
        nodes = dict(self._pairs(node.attributes))
        wanted = ("class", "names", "levels", "dim", "tzone", "units", "na_values", "na_range")
        attrs = {key: self._values(nodes[key]) for key in wanted if key in nodes}
        if "dimnames" in nodes and (last := nodes["dimnames"].value[-1]).info.type.name == "STR":
            attrs["colnames"] = self._values(last)
        # haven and foreign::read.spss each have an attribute for value labels.
        named = nodes.get("labels", nodes.get("value.labels"))
        if named is not None and "levels" not in attrs:
            texts = self._attributes(named).get("names", ())
            attrs["labels"] = dict(zip(self._values(named), texts, strict=False))
        return attrs

    def _values(self, node: Any) -> Any:
        """The cells of an R vector or list, as a flat vector."""
        if node.info.type.name in ("INT", "REAL", "LGL"):
            return node.value
        if node.info.type.name in ("STR", "VEC"):
            cells = [self._convert(cell) for cell in node.value]
            return [c if c is None or isinstance(c, str) else _unlisted(c) for c in cells]
        return list(map(str, np.ravel(self._convert(node))))

    def frames(self, node: Any, name: str) -> Iterator[tuple[str, Any]]:
        """The data frames that are the file's object, or are in its workspace or list."""
        kind = node.info.type.name
        if kind == "LIST":
            members = list(self._pairs(node))
        elif kind == "VEC" and not _is(attrs := self._attributes(node), "data.frame"):
            members = list(zip(attrs.get("names", ()), node.value, strict=False))
        else:
            members = [(name, node)]
        for key, member in members:
            if member.info.type.name == "VEC" and _is(self._attributes(member), "data.frame"):
                yield key, member

    def columns(self, frame: Any) -> Iterator[tuple[str, Any, dict[str, Any]]]:
        """Names, values and attributes. A matrix or an inner data frame gives each column."""
        for name, node in zip(self._attributes(frame)["names"], frame.value, strict=True):
            node = node.referenced_object or node
            attrs = self._attributes(node)
            if _is(attrs, "data.frame"):
                for key, values, inner_attrs in self.columns(node):
                    yield f"{name}.{key}", values, inner_attrs
            elif _is(attrs, "POSIXlt"):  # a list of seconds, minutes, hours, days, months, years
                yield name, _from_parts([self._values(part) for part in node.value[:6]]), {}
            elif (width := int(np.prod(attrs.get("dim", [0])[1:]))) == 1:
                yield name, self._values(node), attrs
            else:
                values = self._values(node)
                rows = len(values) // width
                for j, key in enumerate(attrs.get("colnames", range(1, width + 1))):
                    yield f"{name}.{key}", values[j * rows : (j + 1) * rows], attrs


def _from_parts(parts: list[Any]) -> list[Any]:
    """The times of a POSIXlt column, whose months count from 0 and years from 1900."""
    filled = (np.ma.filled(part * 1.0, np.nan) for part in parts)
    named = dict(zip(("second", "minute", "hour", "day", "month", "year"), filled, strict=True))
    named |= {"month": named["month"] + 1, "year": named["year"] + 1900}
    return list(pd.to_datetime(pd.DataFrame(named), errors="coerce"))


def _unlisted(cell: Any) -> Any:
    return np.ravel(cell)[0] if np.size(cell) == 1 else str(cell)


def _is(attrs: dict[str, Any], kind: str) -> bool:
    return kind in attrs.get("class", ())


def _declared(attrs: dict[str, Any]) -> Declared:
    missing = [_missing_range(value, value) for value in attrs.get("na_values", ())]
    missing += [_missing_range(*attrs["na_range"])] if "na_range" in attrs else []
    unit = attrs["units"][0] if _is(attrs, "difftime") else ""
    return Declared(_labels_by_code(attrs.get("labels", {})), tuple(missing), unit=unit)


def _column(name: str, values: Any, attrs: dict[str, Any]) -> pd.Series:
    """An R vector as a Series of the type that its class asks for."""
    if isinstance(values, list):
        return pd.Series(values, dtype=object)
    data, gaps = np.ma.getdata(values), np.ma.getmaskarray(values)
    if _is(attrs, "integer64"):  # its bits are kept in a double
        data = data.astype(float).view(np.int64)
        gaps = data == np.iinfo(np.int64).min
    if data.dtype.kind == "b":
        return pd.Series(data, dtype="boolean").mask(gaps)
    if "levels" in attrs:
        levels = dict(enumerate(attrs["levels"], start=1))
        cells = pd.Series(data).mask(gaps).map(levels)
        known = [level for level in dict.fromkeys(levels.values()) if level is not None]
        return pd.Series(pd.Categorical(cells, known, ordered=_is(attrs, "ordered")))
    # R's NA is a NaN that warns at every use.
    column = pd.Series(data if data.dtype.kind == "i" else np.where(np.isnan(data), np.nan, data))
    column = column.mask(gaps)
    if _is(attrs, "Date"):
        return _to_dates(column * _DAY, "1970-01-01")
    if _is(attrs, "POSIXct"):
        if not (zone := next(iter(attrs.get("tzone", ())), None)):
            return _without_zone(name, column * 1.0)
        moments = _to_dates(column * 1.0, "1970-01-01").dt.tz_localize("UTC")
        return moments.dt.tz_convert(zone).dt.tz_localize(None)
    return column


def _without_zone(name: str, seconds: pd.Series) -> pd.Series:
    """The times of a POSIXct column that has no time zone, with a warning.

    R shows them in the zone of its session, which the file does not record. A date is stored as
    that zone's midnight, which east of Greenwich is on the day before in UTC.
    """
    days = ((seconds + _FURTHEST_EAST) // _DAY) * _DAY
    offsets = (days - seconds).dropna().round().unique()
    if not offsets.any():
        return _to_dates(seconds, "1970-01-01")
    # Before the zones of today, a few places were an odd number of minutes from Greenwich.
    midnight = np.ptp(offsets) <= _ONE_ZONE and np.sum(offsets % 900 != 0) <= 2
    dates = _to_dates(days if midnight else seconds, "1970-01-01")
    how = "as dates at midnight in the zone where they were made" if midnight else "in UTC"
    warnings.warn(
        f"Column '{name}' has times without a time zone, which were read {how}: the first is "
        f"{dates.dropna().iloc[0]}. If R shows another day, save the column as a Date, or set its "
        "tzone.",
        DataWarning,
        stacklevel=2,
    )
    return dates


def _parse_r(parser: Any, path: Path, encoding: str | None) -> Any:
    """The file's root object, with all its text in UTF-8. `parser` is `rdata.parser`.

    The library alone leaves text of a Windows code page as bytes, and spells the NA of
    `as.character(numbers)` as "nan".
    """
    known = parser.DEFAULT_ALTREP_MAP
    added = {
        b"deferred_string": partial(_numbers_as_text, known[b"deferred_string"]),
        b"wrap_list": known[b"wrap_real"],
    }
    parsed = parser.parse_file(path, altrep_constructor_dict={**known, **added})
    strings = [string for string in _strings(parsed.object) if not string.info.gp & _UTF8]
    # Since R 3.6 a file declares its session's encoding, which imported text need not have.
    unmarked = b"\n".join(dict.fromkeys(s.value for s in strings if not s.info.gp & _LATIN1))
    if encoding is None:
        try:
            unmarked.decode(encoding := parsed.extra.encoding or "ascii")
        except (LookupError, UnicodeError):
            encoding = guess_encoding(unmarked, "set file.encoding")
    try:
        for string in strings:
            # To R, latin1 is Windows' code page 1252, which has more letters and the euro sign.
            codec = ("cp1252", "replace") if string.info.gp & _LATIN1 else (encoding,)
            string.value = string.value.decode(*codec).encode()
            string.info = replace(string.info, gp=_UTF8)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"It is not {encoding} text ({error}). Set file.encoding.") from None
    return parsed.object


def _numbers_as_text(expand: Any, state: Any) -> tuple[Any, list[Any]]:
    """R saves `as.character(x)` as the numbers themselves, until the text is first used."""
    numbers = state.value[0]
    values = np.ma.filled(np.ma.asarray(numbers.value).astype(float), np.nan)
    # R shows 15 significant digits.
    shown = replace(numbers, value=np.array([float(f"{value:.15g}") for value in values]))
    info, cells = expand(replace(state, value=(shown, state.value[1])))
    gaps = np.isnan(values)
    return info, [replace(c, value=None) if gap else c for c, gap in zip(cells, gaps, strict=True)]


def _strings(root: Any) -> Iterator[Any]:
    """Every string that is not ASCII, in values, attributes and names."""
    waiting, seen = [root], set()
    while waiting:
        if id(node := waiting.pop()) in seen or not hasattr(node, "info"):
            continue
        if isinstance(node.value, bytes):
            if node.info.type.name == "CHAR" and not node.value.isascii():
                seen.add(id(node))
                yield node
            continue
        seen.add(id(node))
        parts = node.value if isinstance(node.value, list | tuple) else [node.value]
        waiting += [*parts, node.attributes, node.tag, node.referenced_object]
