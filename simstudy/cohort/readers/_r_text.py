"""Parsing an R file so that its text comes out as R shows it. The rdata library alone decodes
text of a Windows code page to bytes, and spells the NA of `as.character(numbers)` as "nan"."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.cohort.readers.delimited import decode, guess_code_page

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
