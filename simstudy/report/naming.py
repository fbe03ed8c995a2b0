"""How a study's cells are arranged and named.

A *condition* is a data-generating design with a baseline: the methods in it saw the same data and
are compared. A *series* is a method with its own settings, the same in every condition.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from simstudy.measures.comparison import ORACLE, PROPOSED
from simstudy.report._words import setting_phrase
from simstudy.simulate.design import Design
from simstudy.study.store.results import Results

PAPER_METHODS = (ORACLE, PROPOSED, "reg_idm_tt", "reg_phm")
PLAIN_METHODS = ("idm_ict", "idm_tt", "phm", "cox")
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


def arrange(results: Results, of_paper: bool = False) -> pd.DataFrame:
    """The cells in reading order, indexed by id, with their `condition` and `series` named.

    Those names are in words; `_condition` and `_series` have the settings as they are typed.
    `_benchmark` marks a method that is given the truth. In a study `of_paper`, simstudy's own
    additions to the paper's methods get a dagger.
    """
    cells = results.cells.set_index("cell")
    for name in results.swept:
        cells[name] = cells[name].map(_scalar)
    shared = condition_settings(results)
    own = [name for name in results.swept if name not in shared]
    cells["label"] = _distinct(cells["label"], cells["method"])
    usual = usual_values(cells, shared)
    cells["_condition"] = _distinct(name_conditions(cells, shared, usual), cells["design"])
    in_words = name_conditions(cells, shared, usual, in_words=True)
    if cells["scenario"].nunique() == 1 and all(one.target for one in results.designs.values()):
        in_words = in_words.str.removeprefix(f"{cells['scenario'].iloc[0]}, ")  # it tells nothing
    cells["condition"] = _distinct(in_words, cells["_condition"])
    cells["addition"] = of_paper & ~cells["method"].isin(PAPER_METHODS)
    cells["_series"] = name_series(cells, own)
    cells["series"] = _distinct(name_series(cells, own, in_words=True), cells["_series"])
    cells["_benchmark"] = [_is_benchmark(results.settings[cell]["method"]) for cell in cells.index]
    rank = {method: place for place, method in enumerate(PAPER_METHODS + PLAIN_METHODS)}
    order = pd.DataFrame(
        {
            "scenario": cells["scenario"],
            "departs": (cells[list(usual)] != pd.Series(usual, dtype=object)).any(axis=1),
            **{f"keeps {name}": cells[name] == usual[name] for name in usual},
            **{name: ranks(cells[name]) for name in shared},
            "condition": cells["_condition"],
            "paper": cells["method"].map(rank),
            "method": cells["method"],
            **{name: ranks(cells[name]) for name in own},
        }
    )
    return cells.loc[order.sort_values(list(order)).index]


def usual_values(cells: pd.DataFrame, settings: Sequence[str]) -> dict[str, object]:
    """The base from which a study departs in a few settings at a time; empty if it is a grid.

    The base is the condition that has the one commonest value of every setting.
    """
    points = cells[list(settings)].drop_duplicates()
    commonest = {name: points[name].mode() for name in settings}
    if len(settings) < 2 or any(len(values) != 1 for values in commonest.values()):
        return {}
    usual = {name: values.iloc[0] for name, values in commonest.items()}
    return usual if usual in _rows(points) else {}


def name_conditions(
    cells: pd.DataFrame,
    settings: Sequence[str],
    usual: Mapping[str, object] | None = None,
    *,
    in_words: bool = False,
) -> pd.Series:
    """Such as "B.1, n_train=500", or "B.1, 500 subjects". A `usual` value goes without saying."""
    names, usual = [], usual or {}
    for row in _rows(cells):
        unusual = [name for name in settings if name not in usual or row[name] != usual[name]]
        shared = (text.removeprefix("scenario.") for text in _assignments(row, unusual, in_words))
        names.append(", ".join([row["scenario"], *shared]))
    return pd.Series(names, cells.index, dtype=str)


def name_series(
    cells: pd.DataFrame, settings: Sequence[str], *, in_words: bool = False
) -> pd.Series:
    """Such as "Reg PHM (window=2)", with a dagger on a cell that is marked as an `addition`."""
    names = []
    for row in _rows(cells):
        prefix = f"method.{row['method']}."
        own = [text.removeprefix(prefix) for text in _assignments(row, settings, in_words)]
        label = row["label"] + (_DAGGER if row.get("addition") else "")
        names.append(f"{label} ({', '.join(own)})" if own else label)
    return pd.Series(names, cells.index, dtype=str)


def dagger_note(series: Iterable[str]) -> str:
    """The key to the daggers, if any of these names has one."""
    return f"{_DAGGER} Not in the paper." if any(_DAGGER in name for name in series) else ""


def arrows(text: str) -> str:
    """With 0→1 for 0->1."""
    return re.sub(r"(?<=[01])->(?=[12])", "→", text)


def covariate_labels(design: Design) -> list[str]:
    """The covariates' names, or just their numbers if they are called x1, x2 and so on."""
    if design.target and len(design.names) <= 10:  # the text calls the target by its name
        return [*design.names]
    numbers = [str(number) for number in range(1, len(design.names) + 1)]
    return numbers if [f"x{number}" for number in numbers] == [*design.names] else [*design.names]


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
    """True and false are not numbers."""
    return pd.api.types.is_number(value) and not pd.api.types.is_bool(value)


def sorted_values(values: pd.Series) -> list[object]:
    """The distinct values: numbers rising, then the rest in the order given."""
    distinct = list(values.dropna().unique())
    return sorted(filter(is_number, distinct)) + [v for v in distinct if not is_number(v)]


def _scalar(value: object) -> object:
    return value if value is None or value is pd.NA or is_number(value) else value_text(value)


def _rows(cells: pd.DataFrame) -> list[dict]:
    return cells.to_dict("records")


def _assignments(row: dict, settings: Sequence[str], in_words: bool) -> list[str]:
    phrase = setting_phrase if in_words else "{}={}".format
    return [phrase(name, value_text(row[name])) for name in settings if pd.notna(row[name])]


def _is_benchmark(method: Mapping[str, object]) -> bool:
    is_builtin = not method.get("source") and method["name"] in (ORACLE, "reg_idm_tt", "idm_tt")
    return is_builtin or bool(method.get("benchmark"))


def ranks(values: pd.Series) -> pd.Series:
    """The place of each value among the `sorted_values`."""
    return values.map({value: place for place, value in enumerate(sorted_values(values))}).astype(
        float
    )


def _distinct(names: pd.Series, ids: pd.Series) -> pd.Series:
    """Add the id to a name that several ids share, so that their results are never merged."""
    clash = ids.groupby(names).transform("nunique") > 1
    return names.where(~clash, names.astype(str) + " [" + ids.astype(str) + "]")
