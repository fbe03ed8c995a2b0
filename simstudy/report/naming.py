"""How a study's cells are arranged and named.

A *condition* is a data-generating design with a baseline: the methods in it saw the same data and
are compared. A *series* is a method with its own settings, the same in every condition.
"""

from collections.abc import Iterable, Sequence

import pandas as pd

from simstudy.measures.paired import ORACLE, PROPOSED
from simstudy.study.results import Results

PAPER_METHODS = (ORACLE, PROPOSED, "reg_idm_tt", "reg_phm")
_DAGGER = "†"
TRANSITION_NAMES = {
    "0->1": "illness",
    "0->2": "death without illness",
    "1->2": "death after illness",
}


def condition_settings(results: Results) -> list[str]:
    """The swept settings that all methods share; the others belong to methods."""
    return [
        name
        for name in results.swept
        if name in results.design_swept or name.split(".")[0] == "baseline"
    ]


def arrange(results: Results) -> pd.DataFrame:
    """The cells in reading order, indexed by id, with their `condition` and `series` named."""
    cells = results.cells.set_index("cell")
    for name in results.swept:
        cells[name] = cells[name].map(_scalar)
    shared = condition_settings(results)
    own = [name for name in results.swept if name not in shared]
    cells["label"] = _distinct(cells["label"], cells["method"])
    cells["condition"] = _distinct(name_conditions(cells, shared), cells["design"])
    cells["series"] = name_series(cells, own)
    rank = {method: place for place, method in enumerate(PAPER_METHODS)}
    order = pd.DataFrame(
        {
            "scenario": cells["scenario"],
            **{name: _ranks(cells[name]) for name in shared},
            "condition": cells["condition"],
            "paper": cells["method"].map(rank),
            "method": cells["method"],
            **{name: _ranks(cells[name]) for name in own},
        }
    )
    return cells.loc[order.sort_values(list(order)).index]


def name_conditions(cells: pd.DataFrame, settings: Sequence[str]) -> pd.Series:
    """Such as "B.1, n_train=500"."""
    names = []
    for row in _rows(cells):
        shared = (text.removeprefix("scenario.") for text in _assignments(row, settings))
        names.append(", ".join([row["scenario"], *shared]))
    return pd.Series(names, cells.index, dtype=str)


def name_series(cells: pd.DataFrame, settings: Sequence[str]) -> pd.Series:
    """Such as "Reg PHM (window=2)", with a dagger on a method that is not in the paper."""
    names = []
    for row in _rows(cells):
        own = [
            text.removeprefix(f"method.{row['method']}.") for text in _assignments(row, settings)
        ]
        label = row["label"] + ("" if row["method"] in PAPER_METHODS else _DAGGER)
        names.append(f"{label} ({', '.join(own)})" if own else label)
    return pd.Series(names, cells.index, dtype=str)


def dagger_note(series: Iterable[str]) -> str:
    return f"{_DAGGER} Not in the paper." if any(_DAGGER in name for name in series) else ""


def value_text(value: object) -> str:
    """A setting's value as it is typed on the command line."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{value_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, Iterable) and not isinstance(value, str):
        return "[" + ",".join(map(value_text, value)) + "]"
    if value is None:
        return "null"
    if pd.api.types.is_bool(value):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def is_number(value: object) -> bool:
    return pd.api.types.is_number(value) and not pd.api.types.is_bool(value)


def sorted_values(values: pd.Series) -> list[object]:
    """The distinct values: numbers rising, then the rest in the order given."""
    distinct = list(values.dropna().unique())
    return sorted(filter(is_number, distinct)) + [v for v in distinct if not is_number(v)]


def _scalar(value: object) -> object:
    return value if value is None or value is pd.NA or is_number(value) else value_text(value)


def _rows(cells: pd.DataFrame) -> list[dict]:
    return cells.to_dict("records")


def _assignments(row: dict, settings: Sequence[str]) -> list[str]:
    return [f"{name}={value_text(row[name])}" for name in settings if pd.notna(row[name])]


def _ranks(values: pd.Series) -> pd.Series:
    return values.map({value: place for place, value in enumerate(sorted_values(values))})


def _distinct(names: pd.Series, ids: pd.Series) -> pd.Series:
    """Add the id to a name that several ids share, so that their results are never merged."""
    clash = ids.groupby(names).transform("nunique") > 1
    return names.where(~clash, names.astype(str) + " [" + ids.astype(str) + "]")
