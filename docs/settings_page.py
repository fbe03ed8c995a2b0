"""Write docs/settings.md from the settings' declarations: `python docs/settings_page.py`.

A row's meaning is the docstring under its field. `simstudy VERB --help` prints the sections whose
comment names that verb.
"""

import ast
import inspect
from collections.abc import Iterator
from dataclasses import MISSING
from itertools import pairwise
from pathlib import Path
from typing import Any

from simstudy.cohort_fit.fitting import FitSettings
from simstudy.cohort_fit.method import NAMES_IN_FIT
from simstudy.config import cohort, study
from simstudy.config.overrides import reading_settings
from simstudy.methods.built_in import AveragedIdmIct, RegPhm
from simstudy.report.summary import ReportOptions
from simstudy.settings import Schema, Setting, declared, read_conf
from simstudy.simulate.design import DECLARED
from simstudy.study.planning import Aim, PlanSettings
from simstudy.study.settings import (
    Backend,
    EstimandSettings,
    MeasureSettings,
    Precision,
    RunSettings,
)

PAGE = Path(__file__).with_name("settings.md")
OPENING = """\
# Settings
<!-- Written by `python docs/settings_page.py`. Edit the docstring under a setting's field. -->

These tables are what `simstudy VERB --help` prints. A setting is written `name=value`, or is
[an argument in Python](python.md#settings). Quote a list for the shell, as in `'covariates=[age,sex]'`.
A wrong setting is refused by name before any work, with exit status 2. So is one that would have no
effect. A setting with no default in these tables is unset, which is written `null`.

In a study, every setting of the data, the baseline or a method [can be swept](sweeps.md).
"""  # noqa: E501


def help_of(setting: Setting) -> str:
    """The docstring under a setting's field, in its class or a base. A group may have none."""
    kind, name = setting.field or (object, "")
    for base in (base for base in kind.__mro__ if name in inspect.get_annotations(base)):
        (definition,) = ast.parse(inspect.getsource(base)).body
        for field, below in pairwise(definition.body):
            is_field = isinstance(field, ast.AnnAssign) and field.target.id == name
            if is_field and isinstance(below, ast.Expr):
                return " ".join(below.value.value.split())
    return ""


def spelled(value: Any) -> str:
    """A default as it would be typed."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(spelled, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:g}"
    return value.as_posix() if isinstance(value, Path) else str(value)


def shown(default: Any) -> str:
    if default is MISSING or default in (None, ()):
        return "required" if default is MISSING else ""
    is_number = isinstance(default, int | float) and not isinstance(default, bool)
    return spelled(default) if is_number else f"`{spelled(default)}`"


def rows(schema: Schema, **defaults: str) -> Iterator[list[str]]:
    """A row for each setting. A group has none if its members have, and so has a short form."""
    for key, setting in schema.items():
        is_group = any(other.startswith(f"{key}.") and schema[other] != setting for other in schema)
        is_repeated = schema.get(key.rpartition(".")[0]) == setting
        if help_of(setting) and not is_repeated and (key in defaults or not is_group):
            default = defaults[key] if key in defaults else shown(setting.default)
            yield [f"`{key}`", default, help_of(setting)]


def data_rows() -> Iterator[list[str]]:
    """The defaults of the data are in conf/. The three transitions share their rows."""
    usual = study.study_composer().defaults["unless_chosen"]
    schema = {
        key.replace(".illness.", ".T."): setting
        for prefix, classes in DECLARED.items()
        for kind in classes
        for key, setting in declared(kind, prefix).items()
        if ".death" not in prefix and help_of(setting)
    }
    defaults = {"generator": ""} | {group: f"`{','.join(usual[group])}`" for group in usual}
    for key, setting in schema.items():
        group, *inner = path = key.replace(".T.", ".illness.").split(".")
        if group in usual and inner:
            values = {name: lookup(read_conf(f"{group}/{name}"), inner) for name in usual[group]}
        else:
            values = {"": lookup(read_conf("design"), path)}
        if (first := next(iter(values.values()))) is not None:
            others = [f"; {shown(v)} in `{name}`" for name, v in values.items() if v != first]
            defaults[key] = "the paper's" if ".T." in key else shown(first) + "".join(others)
        elif setting.default is MISSING:
            defaults.setdefault(key, "")
    return rows(schema, **defaults)


def lookup(tree: Any, path: list[str]) -> Any:
    return lookup((tree or {}).get(path[0]), path[1:]) if path else tree


def study_rows() -> Iterator[list[str]]:
    baseline = {
        "baseline": study.ANALYSIS["baseline.name"],
        "baseline.knots": study.ANALYSIS["baseline.knots"],
    }
    backend = {key.removesuffix(".name"): s for key, s in declared(Backend, "backend.").items()}
    run = {key: setting for key, setting in declared(RunSettings).items() if key != "backend"}
    schema = declared(study.Experiment) | declared(study.Contents)
    schema |= declared(MeasureSettings, "measure.NAME.")
    schema |= declared(EstimandSettings, "estimand.NAME.") | baseline
    schema |= run | declared(Precision, "precision.") | backend
    methods = "the paper's four, and `reg_cox`"
    named = {"baseline": shown(baseline["baseline"].default), "backend": shown(Backend().name)}
    return rows(
        schema, methods=methods, **named, **dict.fromkeys(declared(Precision, "precision."), "")
    )


def estimator_rows() -> Iterator[list[str]]:
    for name, setting in (declared(AveragedIdmIct) | declared(RegPhm)).items():
        in_fit = (
            NAMES_IN_FIT.get(name, "").removesuffix(".name")
            if name not in ("covariates", "formula")
            else ""
        )
        yield [f"`{name}`", in_fit and f"`{in_fit}`", shown(setting.default), help_of(setting)]


def fit_rows() -> Iterator[list[str]]:
    reading = {
        key: setting
        for key, setting in reading_settings().items()
        if key not in cohort.PREDICT and not key.startswith("unpenalized")
    }
    moved = {"knots": "baseline.knots", "placement": "baseline.placement"}
    of_fit = {moved.get(key, key): setting for key, setting in declared(FitSettings).items()}
    schema = declared(cohort.FitCommand) | reading | of_fit
    schema |= declared(cohort.FitValidation, "validate.")
    return rows(schema, baseline=shown(FitSettings.baseline))


def sections() -> list[tuple[str, str, str, Any]]:
    """Each section's title, the verbs whose help has it, its opening words, and its rows."""
    plan = {key: declared(PlanSettings)[key] for key in inspect.get_annotations(PlanSettings)}
    of_files = {key: s for key, s in cohort.PREDICT.items() if key in reading_settings()}
    prediction = declared(cohort.PredictCommand) | declared(cohort.PredictionTimes)
    return [
        (
            "The simulated data",
            "run simulate",
            "T is `illness`, `death` or `death_after_illness`. The paper's values are in "
            "`conf/scenario/`.",
            data_rows(),
        ),
        ("The study", "run", "", study_rows()),
        ("The report", "run report merge", "", rows(declared(ReportOptions, "report."))),
        ("A stored study", "report", "", rows(declared(study.StoredStudy))),
        ("A merge", "merge", "", rows(declared(study.Merging))),
        (
            "The estimator",
            "run fit",
            "In a study, each is written as in `method.reg_idm_ict.penalty=mcp`. The defaults are "
            "those of\n`reg_idm_ict`, and another method keeps its own. The oracle has only "
            "`clock`, `frailty`, `sensitivity` and\n`varying`. `fit` has a `covariates`, a "
            "`formula` and a `window` of its own.",
            estimator_rows(),
        ),
        (
            "A plan",
            "plan",
            "`simstudy plan` also takes the settings of `simstudy run`.",
            rows(plan | declared(Aim, "aim.")),
        ),
        (
            "One simulated cohort",
            "simulate",
            "`simstudy simulate` takes one value of each setting of the data, and B.1 by default.",
            rows(declared(study.SampleSettings)),
        ),
        (
            "A replay",
            "replay",
            "Of the stored fits that match, `simstudy replay` takes one with a problem first.",
            rows(declared(study.StoredFit)),
        ),
        (
            "A cohort's fit",
            "fit",
            "For one transition, write `covariates.on01`, `.on02` or `.on12`, with `[]` for none; "
            "and likewise\nfor `formula`. In Python, `baseline.knots` and `baseline.placement` are "
            "`knots` and `placement`.",
            fit_rows(),
        ),
        ("A prediction", "predict", "", rows(prediction)),
        ("Reading a file", "fit predict", "", rows(of_files)),
        ("A comparison", "compare", "", rows(declared(cohort.CompareCommand))),
        ("A validation", "validate", "", rows(declared(cohort.ValidateCommand) | cohort.VALIDATE)),
    ]


def page() -> str:
    """The text of docs/settings.md."""
    parts = [OPENING]
    for title, verbs, opening, table in sections():
        names = ["in a study", "in `fit`"] if title == "The estimator" else ["setting"]
        header = [*names, "default", "meaning"]
        lines = [f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *table)]
        parts += [
            f"## {title}\n<!-- help: {verbs} -->\n",
            opening and f"{opening}\n",
            "".join(lines),
        ]
    return "\n".join(filter(None, parts))


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
