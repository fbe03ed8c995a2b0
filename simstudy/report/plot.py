"""`Study.plot`: the measures, conditions and panels that a user chooses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.report.drawing import Sketch
from simstudy.report.naming import among, condition_settings, facet_title, value_text
from simstudy.report.sections import sweeps
from simstudy.report.sections.region import curves_figure
from simstudy.report.summary import Summary
from simstudy.report.surfaces import Factor, crossed

MOST_FACETS = 12

Choice = dict[str, list[Any]]  # the values to keep, by setting


def plot(
    summary: Summary,
    measure: str | Sequence[str],
    against: str | None,
    estimand: str | None,
    where: Mapping[str, Any] | None,
    facets: str | Sequence[str],
) -> Figure:
    """The arguments are those of `Study.plot`."""
    summary = summary.of_estimand(estimand)
    if not isinstance(where, Mapping | None):
        raise InputError('where should be a mapping, such as {"n_train": [500, 2000]}')
    choice = {name: _listed(values) for name, values in (where or {}).items()}
    if empty := [name for name, values in choice.items() if not values]:
        raise InputError(f"where has no value of {empty[0]}")
    if not (names := _listed(measure)):
        raise InputError("measure is empty; choose one of the table summary, such as bias or msep")
    if facets and against is None:
        raise InputError("facets needs a setting for the x axis: add against=...")
    draw = _of_surfaces if summary.region.is_sampled else _of_conditions
    return draw(summary, names, against, choice, _listed(facets or []))


def _listed(values: Any) -> list[Any]:
    """As in `run`, a tuple is one value of a setting, but it may list names."""
    is_names = isinstance(values, tuple) and all(isinstance(value, str) for value in values)
    return list(values) if is_names or isinstance(values, list | range | np.ndarray) else [values]


def _setting(known: Sequence[str], name: str, what: str) -> str:
    return among(known, [name, f"scenario.{name}"], what)


def _kept(cells: pd.DataFrame, name: str, values: list[Any]) -> pd.Series:
    """Which cells have one of these values. Another method's setting excludes none."""
    if name == "method":  # by its name or its label
        labels = dict(cells[["label", "method"]].to_numpy())
        values = [labels.get(value, value) for value in values]
    typed = cells[name].dropna().map(value_text)
    wanted = [among(list(typed.unique()), [value_text(value)], name) for value in values]
    return typed.isin(wanted).reindex(cells.index, fill_value=True)


def _of_conditions(
    summary: Summary, names: list[str], against: str | None, choice: Choice, facets: list[str]
) -> Figure:
    known = list(summary.points(list(summary.formats))["measure"].unique())
    measures = list(dict.fromkeys(among(known, [n, f"{n}_01"], "measure") for n in names))
    cells, settings = summary.cells, ["scenario", "method", *summary.results.swept]
    for name, values in choice.items():
        cells = cells[_kept(cells, _setting(settings, name, "where"), values)]
    shared = ["scenario", *condition_settings(summary.results)]
    facets = [_setting(shared, name, "facets") for name in facets]
    _check_facets(len(cells.drop_duplicates(facets)) if facets else 1, facets, against)
    rows = summary.performance[summary.performance["cell"].isin(cells.index)]
    chosen = replace(summary, records=replace(summary.records, cells=cells), performance=rows)
    vars(chosen).update(formats=summary.formats, usual=summary.usual)
    return sweeps.plot(chosen, measures, against, facets)


def _check_facets(count: int, facets: list[str], against: str | None) -> None:
    if {against, f"scenario.{against}"} & set(facets):
        raise InputError(f"{against} is on the x axis, so cannot be among the facets")
    if count > MOST_FACETS:
        raise InputError(f"facets gives {count} panels, of at most {MOST_FACETS}; choose by where")


def _of_surfaces(
    summary: Summary, names: list[str], against: str | None, choice: Choice, facets: list[str]
) -> Figure:
    """A sampled facet is at the middles of its thirds, unless its values are chosen."""
    region, cells = summary.region, summary.cells
    measures = list(dict.fromkeys(region.surface(name).measure for name in names))
    series = cells.loc[_kept(cells, "method", choice.pop("method", [*cells["method"]])), "series"]
    fitted = {name: region.fitted(name, among=series.unique()) for name in measures}
    parts = [part for by_series in fitted.values() for part in by_series.values()]
    factors = {factor.name: factor for part in parts for factor in part.factors}
    if "scenario" not in factors and "scenario" in choice:
        _kept(cells, "scenario", choice.pop("scenario"))  # which refuses any but the one
    held = {_setting(list(factors), name, "where"): values for name, values in choice.items()}
    facets = [_setting(list(factors), name, "facets") for name in facets]
    if several := [name for name in held if len(held[name]) != 1 and name not in facets]:
        raise InputError(f"where holds {several[0]} at one value, unless it is among the facets")
    held = {name: _usual_facets(factors[name]) for name in facets} | held
    points = pd.DataFrame(crossed(held)).to_dict("records") if held else [{}]
    _check_facets(len(points), facets, against)
    if not (free := [name for name in factors if name not in held]):
        raise InputError("where and facets hold every setting, so none is left for the x axis")
    shown = free if against is None else [_setting(free, against, "against")]
    columns = [(factors[name], point) for name in shown for point in points]
    titles = [facet_title({name: at[name] for name in facets}) for at in points] if facets else []
    return Sketch("plot", partial(curves_figure, summary, fitted, columns, titles), "").figure


def _usual_facets(factor: Factor) -> list[Any]:
    if not factor.interval:
        return list(factor.levels)
    rounded = np.array([float(f"{value:.2g}") for value in factor.steps(3)])
    return np.unique(rounded.clip(factor.interval.low, factor.interval.high)).tolist()
