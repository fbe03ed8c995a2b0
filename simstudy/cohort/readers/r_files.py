"""R's rds and rda files. A column's meaning is in its attributes, which are all read."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.cohort.columns import with_text_names
from simstudy.cohort.readers.codebook import apply_codebook, missing_range, spelled
from simstudy.cohort.readers.formats import choose_table, library
from simstudy.cohort.readers.statistical import to_dates
from simstudy.cohort.values import Declared, label
from simstudy.errors import InputError


def read_r(path: Path, table: str | None) -> pd.DataFrame:
    """The data frame named `table`, or the only one."""
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # about classes, which are handled here
        objects = _Objects(path)
        frames = dict(objects.frames(objects.root, table or path.stem))
        found = list(objects.columns(choose_table(frames, table)))
        if not found:
            raise InputError("It is empty.")
        frame = pd.concat([_column(values, attrs).rename(n) for n, values, attrs in found], axis=1)
    return apply_codebook(with_text_names(frame), {label(n): _declared(a) for n, _, a in found})


class _Objects:
    """A parsed file, converted an object at a time so that no attribute is lost."""

    def __init__(self, path: Path) -> None:
        rdata = library("rdata")
        self.root = rdata.parser.parse_file(path).object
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


def _column(values: Any, attrs: dict[str, Any]) -> pd.Series:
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
        return to_dates(column * 86400.0, "1970-01-01")
    if _is(attrs, "POSIXct"):
        zone = next(iter(attrs.get("tzone", ())), None) or "UTC"
        moments = to_dates(column * 1.0, "1970-01-01").dt.tz_localize("UTC")
        return moments.dt.tz_convert(zone).dt.tz_localize(None)
    return column
