"""Whether a design and a method are the paper's, judged by their settings and not their labels."""

import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from itertools import product
from typing import Any

from simstudy.report.naming import PAPER_METHODS, value_text
from simstudy.settings import CONF
from simstudy.simulate.covariates import CovariateLaw
from simstudy.simulate.design import Design
from simstudy.simulate.scenario import Scenario
from simstudy.study.store.results import Results

# The paper has none of these settings, and a store has them only where they were changed.
_NOT_IN_THE_PAPER = (
    *("criterion", "unpenalized", "factors", "covariates", "frailty", "sensitivity", "varying"),
)


@cache
def _paper() -> dict[str, Any]:
    return json.loads((files(__package__) / "scenarios.json").read_text(encoding="utf-8"))


def is_builtin(method: Mapping[str, Any]) -> bool:
    """Whether a stored method is one of simstudy's, and not a user's that has the same name."""
    return not method.get("source") and (CONF / "method" / f"{method['name']}.yaml").is_file()


def is_paper_study(results: Results) -> bool:
    """Whether it has only the paper's scenarios, some of its methods, and none of a user's."""
    methods = [settings["method"] for settings in results.settings.values()]
    return (
        all(map(paper_scenario, results.designs.values()))
        and all(map(is_builtin, methods))
        and any(method["name"] in PAPER_METHODS for method in methods)
    )


def paper_scenario(design: Design) -> str | None:
    """The paper's label, such as "B.1", if it draws training samples as this design does."""
    if not design.is_plain or design.target:
        return None
    paper, scenario, covariates = _paper(), design.scenario, design.covariates
    assert isinstance(scenario, Scenario) and isinstance(covariates, CovariateLaw)
    ours = {
        "n_train": design.n_train,
        **scenario.model_dump(include={"end", "jitter", "dropout", "visit_interval"}),
        "shapes": [transition.shape for transition in scenario.transitions.values()],
        "rates": [transition.rate for transition in scenario.transitions.values()],
        "count": covariates.count,
        "correlation": covariates.correlation,
        "block_size": covariates.block_size if covariates.correlation else 1,
        "effects": {
            name: {str(number): round(b, 12) for number, b in enumerate(effects, 1) if b}
            for name, effects in design.effects.items()
        },
    }
    for letter, digit in product(paper["scenarios"], paper["covariates"]):
        theirs = paper["shared"] | paper["scenarios"][letter] | paper["covariates"][digit]
        if ours == theirs | {"effects": paper["effects"]}:
            return f"{letter}.{digit}"
    return None


def has_paper_baseline(settings: dict[str, Any]) -> bool:
    """Whether a cell fits the paper's M-splines."""
    baseline = settings["baseline"]
    return baseline["name"] == "mspline" and list(baseline["knots"]) == _paper()["knots"]


def departures(design: Design, settings: dict[str, Any]) -> str:
    """Such as "grid=null (paper: [0.01,100])"; empty if the method runs as published."""
    ours = {"n_test": design.n_test, **settings["method"]["settings"]}
    theirs = {"n_test": _paper()["n_test"], **_paper()["method"]}
    changed = [
        f"{name}={value_text(ours[name])} (paper: {value_text(value)})"
        for name, value in theirs.items()
        if name in ours and value_text(ours[name]) != value_text(value)
    ]
    added = [f"{name}={value_text(ours[name])}" for name in _NOT_IN_THE_PAPER if name in ours]
    return "; ".join(changed + added)
