"""Value labels and declared missing values, as Stata, SPSS, SAS and R's haven keep them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from simstudy.cohort.table import CODEBOOK
from simstudy.cohort.values import ANSWERS, Code, Column, Declared, label, to_number

_LARGEST = 1e300  # stands for an open end, which JSON cannot write


def missing_range(low: Any, high: Any) -> Code:
    """A declared missing value, or a range of them."""
    if low == high:
        return label(low)
    return max(float(low), -_LARGEST), min(float(high), _LARGEST)


def spelled(labels: Mapping[Any, Any]) -> dict[str, str]:
    """Value labels by their code as text, without those of a missing value."""
    pairs = ((label(code), label(text)) for code, text in labels.items())
    return {code: text for code, text in pairs if text and code != "nan"}


def apply_codebook(frame: pd.DataFrame, declarations: Mapping[str, Declared]) -> pd.DataFrame:
    """Blank the declared missing values, and make factors of the fully labelled columns but the
    0/1 indicators. The declarations stay in `attrs`, by column."""
    codebook = {}
    for name, declared in declarations.items():
        if declared == Declared():
            continue
        column, names = Column.of(frame[name]), declared.labels
        column = column.blank(column.holds(declared.missing))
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
