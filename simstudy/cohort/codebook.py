"""Value labels and declared missing values, as Stata, SPSS, SAS and R's haven keep them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from simstudy.cohort.table import CODEBOOK
from simstudy.cohort.values import ANSWERS, Code, Column, label, to_number

_LARGEST = 1e300  # stands for an open end, which JSON cannot write


def missing_range(low: Any, high: Any) -> Code:
    """A declared missing value, or a range of them."""
    if low == high:
        return label(low)
    return max(float(low), -_LARGEST), min(float(high), _LARGEST)


def apply_codebook(
    frame: pd.DataFrame,
    labels: Mapping[str, Mapping[Any, Any]],
    missing: Mapping[str, Sequence[Code]],
) -> pd.DataFrame:
    """Blank the declared missing values, and make factors of the fully labelled columns but the
    0/1 indicators. Both declarations stay in `attrs`, by column."""
    codebook = {}
    for name in frame.columns:
        names = {label(code): label(text) for code, text in labels.get(name, {}).items()}
        names = {code: text for code, text in names.items() if text and code != "nan"}
        declared = tuple(missing.get(name, ()))
        if not (names or declared) or frame[name].dtype.kind == "M":
            continue
        column = Column.of(frame[name])
        column = column.blank(column.holds(declared))
        codes = column.levels
        if frame[name].dtype.kind in "iuf":
            codes.sort(key=to_number)
        decoded = bool(codes) and set(codes) <= set(names) and not _is_indicator(codes, names)
        if decoded:
            levels = list(dict.fromkeys(names[code] for code in codes))
            frame[name] = pd.Categorical([names.get(code) for code in column.codes], levels)
        else:
            frame[name] = frame[name].mask(column.missing)
        codebook[label(name)] = {"labels": names, "missing": declared, "decoded": decoded}
    if codebook:
        frame.attrs[CODEBOOK] = codebook
    return frame


def _is_indicator(codes: Sequence[str], names: Mapping[str, str]) -> bool:
    """Not so if 0 is labelled yes or 1 no: the column's name would then mean its opposite."""
    agree = (ANSWERS.get(names[code].casefold(), int(code)) == int(code) for code in codes)
    return set(codes) <= {"0", "1"} and all(agree)
