"""What a report calls a study's settings, conditions and methods, and in what order it has them.

A *condition* is a data-generating design with a baseline: the methods in it saw the same data and
are compared. A *series* is a method with its own settings, the same in every condition. Pages and
figures give settings in a reader's words, while CSV files and commands keep them as they are typed.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from simstudy.cohort.import_settings import by_transition
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.errors import InputError
from simstudy.measures.summaries import ORACLE, PROPOSED
from simstudy.methods import by_covariate
from simstudy.methods.built_in import RegCox, method_settings
from simstudy.model.baseline_spec import BaselineSpec
from simstudy.model.penalties import PenaltyFamily
from simstudy.model.search.criteria import Criterion
from simstudy.plugins.spec import is_description
from simstudy.released import load_target
from simstudy.report.table import abridged, listed
from simstudy.settings import CONF, Words, assigned, build_inheriting, marker
from simstudy.simulate.design import Design, data_words
from simstudy.simulate.region import ELSEWHERE, Interval, Sampled
from simstudy.study.estimands import Estimand
from simstudy.study.results import Results

PAPER_METHODS = (ORACLE, PROPOSED, "reg_idm_tt", "reg_phm")
PLAIN_METHODS = ("idm_ict", "idm_tt", "phm", "cox")
_GIVEN_THE_TRUTH = (ORACLE, "reg_idm_tt", "idm_tt")
TRANSITION_NAMES = {
    "0->1": "illness",
    "0->2": "death without illness",
    "1->2": "death after illness",
}
DAGGER = "†"
_FAMILIES = {
    "mspline": "M-splines",
    "piecewise": "piecewise constant",
    "weibull": "Weibull",
    "gompertz": "Gompertz",
}
_LOG_RATIO = "log hazard ratio"
_QUANTITIES = {
    "f01": ("illness by time", "risk"),
    "p00": ("being healthy at time", "probability"),
    "p01": ("being ill at time", "probability"),
    "p02": ("death by time", "risk"),
    "time_healthy": ("the time spent healthy until", "mean"),
    "time_ill": ("the time spent ill until", "mean"),
}
_MOST_NAMED = 12
SAMPLED = "[varies]"
_NUMBERS = re.compile(r"(?<![\w>])(-?\d(?:[\d.]|,(?=\d{3})|e[-+])*(?<=\d)%?)")


def setting_title(name: str) -> str:
    """Such as "Years between visits"."""
    words, plain = _words(name), _plain(name)
    return words.title if words else plain[:1].upper() + plain[1:]


def full_title(name: str) -> str:
    """A method's setting names its method, as in "Window of phm"."""
    group, *rest = name.split(".")
    return setting_title(name) + (f" of {rest[0]}" if group == "method" else "")


def setting_name(name: str) -> str:
    """Such as "the years between visits"."""
    return f"the {lowered(full_title(name))}"


def lowered(title: str) -> str:
    """For the middle of a sentence. An abbreviation keeps its capitals."""
    return title if title[1:2].isupper() else title[:1].lower() + title[1:]


def value_words(name: str, value: object) -> str:
    """A setting's value as it is read, such as "M-spline" for mspline."""
    words, typed = _words(name), value_text(value)
    return dict([("null", "default"), *(words.values if words else ())]).get(typed, typed)


def setting_phrase(name: str, value: object) -> str:
    """Such as "visits every 2 years"."""
    words, text = _words(name), value_words(name, value)
    if not words or text == "default":
        return f"{_plain(name)} = {text}"
    return words.phrase.format(text).replace("every 1 years", "every year")


def facet_title(values: Mapping[Any, Any] | pd.Series) -> str:
    """Such as "B.1, 500 subjects", from some settings' values."""
    return ", ".join(v if k == "scenario" else setting_phrase(str(k), v) for k, v in values.items())


def among(known: Sequence[str], spellings: Sequence[str], what: str) -> str:
    """The first of the spellings that is known. The error names the first of all."""
    for name in spellings:
        if name in known:
            return name
    options = f"choose from {', '.join(known)}" if known else "it has none"
    raise InputError(f"{what}={spellings[0]} is not in this study; {options}")


def masked(text: str, other: str) -> str:
    """A text about one point of a region, without the numbers that differ at an `other`."""
    ours, theirs = _NUMBERS.split(text), _NUMBERS.split(other)
    if ours[::2] != theirs[::2]:
        return text if text == other else _NUMBERS.sub(SAMPLED, text)
    return "".join(a if a == b else SAMPLED for a, b in zip(ours, theirs, strict=True))


def _words(name: str) -> Words | None:
    """Those that the setting is declared with, if any."""
    group, _, key = name.partition(".")
    if group != "baseline":
        return data_words(name)
    return marker(BaselineSpec.__annotations__.get(key or "name"), Words)


def _plain(name: str) -> str:
    short = re.sub(r"^(scenario|generator|method(\.[^.]+(?=\.))?)\.", "", name)
    return " ".join(
        re.split("[._]", short.replace("_target_", "class").replace("_source_", "code"))
    )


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


def sorted_values(values: pd.Series) -> list[Any]:
    """The distinct values: numbers rising, then the rest in the order given."""
    distinct = list(values.dropna().unique())
    return sorted(filter(is_number, distinct)) + [v for v in distinct if not is_number(v)]


def ranks(values: pd.Series) -> pd.Series:
    """The place of each value among the `sorted_values`."""
    places = {value: place for place, value in enumerate(sorted_values(values))}
    return values.map(places).astype(float)


def arrows(text: str) -> str:
    """With 0→1 for 0->1."""
    return re.sub(r"(?<=[01])->(?=[12])", "→", text)


def covariate_labels(design: Design) -> list[str]:
    """The covariates' names, or just their numbers if they are called x1, x2 and so on."""
    if design.target and len(design.names) <= 10:  # the text calls the target by its name
        return [*design.names]
    numbers = [str(number) for number in range(1, len(design.names) + 1)]
    return numbers if [f"x{number}" for number in numbers] == [*design.names] else [*design.names]


def estimand_words(estimand: Estimand) -> tuple[str, str]:
    """What it is, such as "the effect of x1 on illness", and the scale of its values."""
    spec, settings, covariate = estimand.spec, estimand.settings, estimand.covariate
    if estimand.transition:
        return f"the effect of {covariate} on {TRANSITION_NAMES[estimand.transition]}", _LOG_RATIO
    if spec.built_in == "composite_ratio":
        return f"the effect of {covariate} on the first of illness and death", _LOG_RATIO
    if not spec.built_in:
        label = estimand.name if spec.label in ("", spec.name) else spec.label
        return f"the estimand {label}", "value"
    outcome, scale = _QUANTITIES[settings["quantity"]]
    reference, level = settings["levels"]
    levels = "" if (reference, level) == (0, 1) else f" = {level:g} against {reference:g}"
    time = f"{settings['horizon']:g}"
    return f"the effect of {covariate}{levels} on {outcome} {time}", f"{scale} {spec.built_in}"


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
        cells[name] = cells[name].map(
            lambda v: v if v is None or v is pd.NA or is_number(v) else value_text(v)
        )
    shared = condition_settings(results)
    of_methods = [name for name in results.swept if name not in shared]
    cells["label"] = _distinct(cells["label"], cells["method"])
    usual = usual_values(cells, shared)
    cells["_condition"] = _distinct(name_conditions(cells, shared, usual), cells["design"])
    in_words = name_conditions(cells, shared, usual, in_words=True)
    if cells["scenario"].nunique() == 1 and all(
        design.target for design in results.designs.values()
    ):
        in_words = in_words.str.removeprefix(f"{cells['scenario'].iloc[0]}, ")  # it tells nothing
    cells["condition"] = _distinct(in_words, cells["_condition"])
    cells["addition"] = of_paper & ~cells["method"].isin(PAPER_METHODS)
    cells["_series"] = name_series(cells, of_methods)
    cells["series"] = _distinct(name_series(cells, of_methods, in_words=True), cells["_series"])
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
            **{name: ranks(cells[name]) for name in of_methods},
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
    return usual if usual in points.to_dict("records") else {}


def name_conditions(
    cells: pd.DataFrame,
    settings: Sequence[str],
    usual: Mapping[str, object] | None = None,
    *,
    in_words: bool = False,
) -> pd.Series:
    """Such as "B.1, n_train=500", or "B.1, 500 subjects". A `usual` value goes without saying."""
    names, usual = [], usual or {}
    for row in cells.to_dict("records"):
        unusual = [name for name in settings if name not in usual or row[name] != usual[name]]
        shared = (text.removeprefix("scenario.") for text in _assignments(row, unusual, in_words))
        names.append(", ".join([row["scenario"], *shared]))
    return pd.Series(names, cells.index, dtype=str)


def name_series(
    cells: pd.DataFrame, settings: Sequence[str], *, in_words: bool = False
) -> pd.Series:
    """Such as "Reg PHM (window=2)", with a dagger on a cell that is marked as an `addition`."""
    names = []
    for row in cells.to_dict("records"):
        prefix = f"method.{row['method']}."
        varied = [text.removeprefix(prefix) for text in _assignments(row, settings, in_words)]
        label = row["label"] + (DAGGER if row.get("addition") else "")
        names.append(f"{label} ({', '.join(varied)})" if varied else label)
    return pd.Series(names, cells.index, dtype=str)


def dagger_note(series: Iterable[str]) -> str:
    """The key to the daggers, if any of these names has one."""
    return f"{DAGGER} Not in the paper." if any(DAGGER in name for name in series) else ""


def _assignments(row: dict, settings: Sequence[str], in_words: bool) -> list[str]:
    phrase = setting_phrase if in_words else lambda name, value: f"{name}={value_text(value)}"
    return [phrase(name, row[name]) for name in settings if pd.notna(row[name])]


def _distinct(names: pd.Series, ids: pd.Series) -> pd.Series:
    """Add the id to a name that several ids share, so that their results are never merged."""
    clash = ids.groupby(names).transform("nunique") > 1
    return names.where(~clash, names.astype(str) + " [" + ids.astype(str) + "]")


def is_builtin(method: Mapping[str, Any]) -> bool:
    """Whether a stored method is one of simstudy's, and not a user's that has the same name."""
    return not method.get("source") and (CONF / "method" / f"{method['name']}.yaml").is_file()


def _is_benchmark(method: Mapping[str, object]) -> bool:
    knows_the_truth = not method.get("source") and method["name"] in _GIVEN_THE_TRUTH
    return knows_the_truth or bool(method.get("benchmark"))


def method_text(cell: Mapping[str, Any], design: Design | None = None) -> str:
    """What a stored cell's method does. With its `design`, also which covariates it fits."""
    other = _with_sampled(cell, lambda interval: interval.at(ELSEWHERE).item())
    return masked(_described(cell["method"], design), _described(other, design))


def _with_sampled(cell: Mapping[str, Any], value: Callable[[Interval], Any]) -> dict[str, Any]:
    """A stored cell's method, with each sampled setting at this `value` of its interval."""
    method = cell["method"]
    for setting in (Sampled(**each) for each in cell.get("region", ())):
        name = setting.name.removeprefix(f"method.{method['name']}.")
        method = assigned(method, f"settings.{name}", value(setting.interval))
    return method


def cell_settings(cell: Mapping[str, Any]) -> list[str]:
    """The settings of a stored cell's method, as they are typed."""
    return _settings_text(_with_sampled(cell, str))


def _described(method: Mapping[str, Any], design: Design | None) -> str:
    estimator = _estimator(method)
    if estimator is None:
        code = method["target"].removeprefix("__main__.")
        settings = _settings_text(method)
        origin = "Defined" if is_builtin(method) else "Defined by the user,"
        return f"{origin} in {code}" + (f", with {listed(settings)}." if settings else ".")
    return " ".join([estimator.describe(), *_details(estimator, design)])


def _settings_text(method: Mapping[str, Any]) -> list[str]:
    """Each setting that has a value, as it is typed. A user's object goes by its class."""
    texts = []
    for key, value in method.get("settings", {}).items():
        if is_description(value):
            arguments = (f"{k}={value_text(v)}" for k, v in value.items() if not k.startswith("_"))
            value = f"{value['_target_'].rpartition('.')[2]}({', '.join(arguments)})"
        texts += [] if value is None else [f"{key}={value_text(value)}"]
    return texts


def baseline_text(cells: Sequence[Mapping[str, Any]]) -> str:
    """The baselines that the built-in methods fit; `cells` are their stored settings."""
    families, has_cox = [], False
    for cell in cells:
        estimator, baseline = _estimator(cell["method"]), cell["baseline"]
        has_cox |= isinstance(estimator, RegCox)
        if estimator is not None and not isinstance(estimator, RegCox):
            knots = baseline.get("knots") or ()
            places = (
                "that follow the data"
                if knots == "auto"
                else f"at {listed(f'{k:.4g}' for k in knots)}"
            )
            name = _FAMILIES.get(baseline["name"], f"the user's {baseline['name']}")
            families.append(name + (f" with knots {places}" if knots else ""))
    if not families:
        return ""
    but = ", but for the Cox models, which leave them unspecified" * has_cox
    return f"The fitted baseline intensities are {', or '.join(dict.fromkeys(families))}{but}."


def _estimator(method: Mapping[str, Any]) -> Any:
    """The built-in object that ran, or None. A report never runs a user's code."""
    if not (target := method["target"]).startswith("simstudy."):
        if not is_builtin(method):
            return None
        target = method_settings(method["name"])["_target_"]
    settings = dict(method.get("settings", {}))
    for key, kind in {"penalty": PenaltyFamily, "criterion": Criterion}.items():
        if isinstance(settings.get(key), Mapping):  # a stand-in, which has only the user's name
            name = settings[key]["_target_"].rpartition(".")[2]
            settings[key] = type(name, (kind,), {"score": None, "mix": None})()
    try:  # a store also holds the settings that had no effect
        estimator = build_inheriting(load_target(target), settings, inherited=settings)
    except (InputError, TypeError, AttributeError, ImportError):  # stored by another version
        return None
    return estimator if hasattr(estimator, "describe") else None


def _details(estimator: Any, design: Design | None) -> Iterator[str]:
    """What `describe` leaves out: the values and names that the settings list."""
    names, target = (design.names, design.target_position) if design else ((), None)
    selects = getattr(estimator, "penalty", None) != "none"
    if (lambdas := getattr(estimator, "lambdas", None)) is not None:
        yield f"Lambda is {listed(f'{value:g}' for value in lambdas)}."
    covariates = getattr(estimator, "covariates", None)
    role = "chooses among" if selects else "adjusts for" if target else "fits"
    if (formula := getattr(estimator, "formula", None)) is not None:
        shared, separate = by_transition(formula, "formula")
        parts = [f"{text} on {transition}" for transition, text in separate.items()]
        usual = [(shared or "all covariates") + " elsewhere" * bool(parts)] * (len(parts) < 3)
        yield f"Its terms are {'; '.join(parts + usual)}."
    elif covariates is not None:
        lists = by_covariate.listed(covariates, "covariates", 1)
        rest = None not in lists and len(lists) < len(TRANSITIONS)
        yield f"It {role} {_named(lists, names)}{'; elsewhere, all covariates' * rest}."
    elif target and not selects:
        others = {name: 1.0 for column, name in enumerate(names) if column != target[1]}
        is_fixed = design and design.elsewhere.names == names  # their number may be sampled
        yield f"It {role} {_named({None: others}, names) if is_fixed else 'all other covariates'}."
    if kept := getattr(estimator, "unpenalized", None):
        yield f"Unpenalized: {_named(by_covariate.listed(kept, 'unpenalized', 0), names)}."
    if factors := getattr(estimator, "factors", None):
        values = by_covariate.multipliers(factors, "factors")
        yield f"Penalty factors: {_named(values, names, with_values=True)}."
    if target and selects:
        yield "The target is always kept."


def _named(values: by_covariate.Values, names: Sequence[str], with_values: bool = False) -> str:
    """Such as "x2 and x3; x4 on 0->1"."""
    parts = []
    for transition, covariates in values.items():
        texts = []
        for name, value in covariates.items():
            is_position = name not in names and str(name).isdecimal() and int(name) <= len(names)
            shown = names[int(name) - 1] if is_position else name
            texts.append(f"{shown} ({value:g})" if with_values else str(shown))
        if texts or not with_values:
            where = f" on {transition}" if transition else ""
            parts.append((listed(abridged(texts, _MOST_NAMED)) or "no other covariate") + where)
    return "; ".join(parts)
