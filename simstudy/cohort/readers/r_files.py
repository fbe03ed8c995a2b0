"""R's rds and rda files.

Parsing an R file so that its text comes out as R shows it. The rdata library alone decodes
text of a Windows code page to bytes, and spells the NA of `as.character(numbers)` as "nan".
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.cohort.readers.delimited import decode, guess_code_page
from simstudy.cohort.readers.formats import (
    apply_codebook,
    choose_table,
    library,
    missing_range,
    spelled,
    to_dates,
)
from simstudy.cohort.table import check_memory, with_text_names
from simstudy.cohort.values import DataWarning, Declared, label
from simstudy.errors import InputError

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # R's marks of a string's encoding


def parse_r(parser: Any, path: Path, encoding: str | None) -> Any:
    """The file's root object, with all its text in UTF-8. `parser` is `rdata.parser`."""
    known = parser.DEFAULT_ALTREP_MAP
    own = {
        b"deferred_string": partial(_numbers_as_text, known[b"deferred_string"]),
        b"wrap_list": known[b"wrap_real"],
    }
    parsed = parser.parse_file(path, altrep_constructor_dict={**known, **own})
    strings = [one for one in _strings(parsed.object) if not one.info.gp & _UTF8]
    unmarked = b"\n".join(dict.fromkeys(one.value for one in strings if not one.info.gp & _LATIN1))
    encoding = encoding or _native_encoding(unmarked, parsed.extra.encoding)
    for one in strings:
        text = _latin1(one.value) if one.info.gp & _LATIN1 else decode(one.value, encoding)
        one.value, one.info = text.encode(), replace(one.info, gp=_UTF8)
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


def _native_encoding(text: bytes, declared: str | None) -> str:
    """Since R 3.6 a file declares its session's encoding, but imported text may have another."""
    for encoding in filter(None, [declared, "utf-8"]):
        try:
            text.decode(encoding)
        except (LookupError, UnicodeError):
            continue
        return encoding
    return guess_code_page(text)


def _latin1(text: bytes) -> str:
    """To R, latin1 is Windows' code page 1252, which has more letters and the euro sign."""
    try:
        return text.decode("cp1252")
    except UnicodeError:
        return text.decode("latin-1")


_DAY = 86400.0  # seconds
# Zones in use run from 10 hours behind UTC to 13 ahead, with few people beyond.
_FURTHEST_EAST = 13.75 * 3600
_ONE_ZONE = 3 * 3600  # how far summer time and history have moved one place's midnight


def read_r(path: Path, table: str | None, *, encoding: str | None = None) -> pd.DataFrame:
    """The data frame named `table`, or the only one. `encoding` is that of its unmarked text."""
    check_memory(5 * path.stat().st_size, "Reading it")
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        # The library warns about classes, which are handled here.
        warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
        objects = _Objects(path, encoding)
        frames = dict(objects.frames(objects.root, table or path.stem))
        found = list(objects.columns(choose_table(frames, table)))
        if not found:
            raise InputError("It is empty.")
        frame = pd.concat(
            [_column(n, values, attrs).rename(n) for n, values, attrs in found], axis=1
        )
    return apply_codebook(with_text_names(frame), {label(n): _declared(a) for n, _, a in found})


class _Objects:
    """A parsed file, converted an object at a time so that no attribute is lost."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        rdata = library("rdata")
        self.root = parse_r(rdata.parser, path, encoding)
        converter = rdata.conversion.SimpleConverter(constructor_dict={}, default_encoding="utf-8")
        self._convert = converter.convert

    def _pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        while node is not None and node.info.type.name == "LIST":
            yield str(self._convert(node.tag)), node.value[0]
            node = node.value[1]

    def _attributes(self, node: Any) -> dict[str, Any]:
        found = dict(self._pairs(node.attributes))
        wanted = ("class", "names", "levels", "dim", "tzone", "units", "na_values", "na_range")
        attrs = {key: self._values(found[key]) for key in wanted if key in found}
        if "dimnames" in found and (last := found["dimnames"].value[-1]).info.type.name == "STR":
            attrs["colnames"] = self._values(last)
        # haven's, or those of foreign::read.spss
        named = found.get("labels", found.get("value.labels"))
        if named is not None and "levels" not in attrs:
            texts = self._attributes(named).get("names", ())
            attrs["labels"] = dict(zip(self._values(named), texts, strict=False))
        return attrs

    def _values(self, node: Any) -> Any:
        """A flat vector."""
        if node.info.type.name in ("INT", "REAL", "LGL"):
            return node.value
        if node.info.type.name in ("STR", "VEC"):
            cells = [self._convert(cell) for cell in node.value]
            return [c if c is None or isinstance(c, str) else _unlisted(c) for c in cells]
        return list(map(str, np.ravel(self._convert(node))))

    def frames(self, node: Any, name: str) -> Iterator[tuple[str, Any]]:
        """The data frames that are the file's object, or are in its workspace or list."""
        if node.info.type.name == "LIST":
            members = list(self._pairs(node))
        elif node.info.type.name == "VEC" and not _is(
            attrs := self._attributes(node), "data.frame"
        ):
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
                inner = self.columns(node)
                yield from ((f"{name}.{key}", values, own) for key, values, own in inner)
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
    filled = (np.ma.filled(part * 1.0, np.nan) for part in parts)
    named = dict(zip(("second", "minute", "hour", "day", "month", "year"), filled, strict=True))
    named |= {"month": named["month"] + 1, "year": named["year"] + 1900}
    return list(pd.to_datetime(pd.DataFrame(named), errors="coerce"))


def _unlisted(cell: Any) -> Any:
    return np.ravel(cell)[0] if np.size(cell) == 1 else str(cell)


def _is(attrs: dict[str, Any], kind: str) -> bool:
    return kind in attrs.get("class", ())


def _declared(attrs: dict[str, Any]) -> Declared:
    missing = [missing_range(value, value) for value in attrs.get("na_values", ())]
    missing += [missing_range(*attrs["na_range"])] if "na_range" in attrs else []
    unit = attrs["units"][0] if _is(attrs, "difftime") else ""
    return Declared(spelled(attrs.get("labels", {})), tuple(missing), unit=unit)


def _column(name: str, values: Any, attrs: dict[str, Any]) -> pd.Series:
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
        return to_dates(column * _DAY, "1970-01-01")
    if _is(attrs, "POSIXct"):
        if not (zone := next(iter(attrs.get("tzone", ())), None)):
            return _without_zone(name, column * 1.0)
        moments = to_dates(column * 1.0, "1970-01-01").dt.tz_localize("UTC")
        return moments.dt.tz_convert(zone).dt.tz_localize(None)
    return column


def _without_zone(name: str, seconds: pd.Series) -> pd.Series:
    """R shows such times in the zone of its session, which the file does not record. A date is
    stored as that zone's midnight, which east of Greenwich is on the day before in UTC."""
    days = ((seconds + _FURTHEST_EAST) // _DAY) * _DAY
    offsets = (days - seconds).dropna().round().unique()
    if not offsets.any():
        return to_dates(seconds, "1970-01-01")
    # Before the zones of today, a few places were an odd number of minutes from Greenwich.
    midnight = np.ptp(offsets) <= _ONE_ZONE and np.sum(offsets % 900 != 0) <= 2
    dates = to_dates(days if midnight else seconds, "1970-01-01")
    how = "as dates at midnight in the zone where they were made" if midnight else "in UTC"
    warnings.warn(
        f"Column '{name}' has times without a time zone, which were read {how}: the first is "
        f"{dates.dropna().iloc[0]}. If R shows another day, save the column as a Date, or set its "
        "tzone.",
        DataWarning,
        stacklevel=2,
    )
    return dates
