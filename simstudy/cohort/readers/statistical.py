"""Stata, SPSS and SAS files."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.cohort.limits import check_memory, check_size
from simstudy.cohort.readers.codebook import apply_codebook, missing_range, spelled
from simstudy.cohort.readers.formats import library
from simstudy.cohort.values import Declared

STATISTICAL = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav"}
STATISTICAL |= {".zsav": "sav", ".por": "por"}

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


def read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """The table with its dates, its value labels and its declared missing values."""
    kind = STATISTICAL[path.suffix.lower()]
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
        own_format = sas and name not in labels and not _is_built_in(form.upper())
        declarations[name] = Declared(
            spelled(labels.get(name, {})),
            tuple(missing_range(one["lo"], one["hi"]) for one in ranges),
            lost_format=form if own_format else "",
        )
    frame = apply_codebook(frame, declarations)
    for name in frame.select_dtypes("number"):
        for pattern, origin, unit in _SAS if sas else _STATA if kind == "dta" else _SPSS:
            if re.fullmatch(pattern, formats[name].upper() if sas else formats[name]):
                frame[name] = to_dates(frame[name].astype(float) * unit, origin)
                break
    return frame


def to_dates(seconds: pd.Series, origin: str) -> pd.Series:
    """The dates so many seconds after `origin`."""
    seconds = seconds.round().where(seconds.abs() < 1e12)
    spans = seconds.fillna(0).to_numpy(dtype="int64").astype("timedelta64[s]")
    start = pd.Timestamp(origin).to_datetime64().astype("datetime64[s]")
    return pd.Series(start + spans, seconds.index).where(seconds.notna())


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
