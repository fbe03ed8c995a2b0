"""Python values as R code."""

from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
import pandas as pd


def to_r(value: Any, arrays: BinaryIO) -> str:
    """An ASCII expression. Arrays go to `arrays` as doubles, and `take(n)` reads them in turn.

    A mapping becomes a named list, and a list of numbers, of texts or of booleans a vector.
    """
    match value:
        case None:
            return "NULL"
        case bool():
            return str(value).upper()
        case int() | float():
            return float(value).hex()  # R's reading of decimals may miss the last bit
        case str():
            return '"' + "".join(map(_character, value)) + '"'
        case np.ndarray():
            arrays.write(np.ascontiguousarray(value, float).tobytes())
            doubles = f"take({value.size})"
            return f"as.integer({doubles})" if value.dtype == bool else doubles
        case pd.DataFrame():
            return f"list2DF({to_r({name: value[name].to_numpy() for name in value}, arrays)})"
        case Mapping():
            items = ", ".join(to_r(item, arrays) for item in value.values())
            return f"structure(list({items}), names = {to_r(list(map(str, value)), arrays)})"
    kinds = {float if type(item) is int else type(item) for item in value}
    function = "c" if kinds in ({float}, {str}, {bool}) else "list"
    return f"{function}({', '.join(to_r(item, arrays) for item in value)})"


def _character(character: str) -> str:
    plain = " " <= character <= "~" and character not in '"\\'
    return character if plain else f"\\U{{{ord(character):x}}}"
