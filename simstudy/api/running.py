"""Running a study, drawing one cohort, and trying out your own code."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, overload

import pandas as pd

from simstudy.api.study import Study
from simstudy.config.overrides import dotted
from simstudy.config.study import (
    Entry,
    SampleSettings,
    StoredFit,
    StudyDefinition,
    read_check,
    read_sample_design,
    read_study,
)
from simstudy.errors import InputError
from simstudy.methods.contract import MethodResult
from simstudy.plugins.spec import FOLDER, INHERITED, name_of
from simstudy.progress import computing
from simstudy.report.summary import summarize
from simstudy.settings import PATH, checked, one_of, plain
from simstudy.simulate.design import PAPER_LABELS, Design, draw_cohort
from simstudy.simulate.region import as_typed
from simstudy.study.debugging import Replayer, verdicts
from simstudy.study.runner import Preview, planned, preview_cells, run_cells
from simstudy.writing import ReportFolder

Entries = Entry | Mapping[str, Entry] | Sequence[Entry | Mapping[str, Entry]]


@dataclass(frozen=True, repr=False)
class DryRun:
    """What `run(dry_run=True)` returns.

    Attributes:
        settings: The resolved settings by name. One that is swept has the list of its values.
        preview: The `cells`, the fits `to_do` and the `seconds` that they should take.
    """

    settings: dict[str, Any]
    preview: Preview

    def __repr__(self) -> str:
        lines = [f"  {key}: {_text(value)}" for key, value in self.settings.items()]
        return "\n".join(["Settings", *lines, "", str(self.preview)])


@overload
def run(*, dry_run: Literal[True], **more: Any) -> DryRun: ...
@overload
def run(**more: Any) -> Study: ...
def run(
    *,
    methods: Entries | None = None,
    measures: Entries | None = None,
    estimands: Entries | None = None,
    replicates: int | None = None,
    output: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    **more: Any,
) -> Study | DryRun:
    """Run a simulation study, or compute what `output` still lacks of it.

    Every setting of `simstudy run` is an argument, with the same default, and the two share their
    stores. A list sweeps a setting. Where the value is itself a list, as for `grid`, `mixes` or
    `effects`, a list of lists sweeps it. A tuple is always one value. An `interval` is sampled.

    Args:
        methods: Built-in names, YAML files, or functions and classes that take a
            `TrainingSample` and return a `MethodResult`. A mapping gives them names.
        measures: Likewise, beside the selection rates and the MSEP. With a `target`, the MSEP
            is computed only if it is listed.
        estimands: With a `target`, what is estimated: built-in names, YAML files, or functions of
            a `LargeSample`. By default its log hazard ratio.
        replicates: How many each cell should have (10).
        output: The folder of the store (out/study).
        settings: Settings whose names have a dot: `{"scenario.dropout": [0, 0.2]}`.
        **more: Any other, such as `scenario`, `covariates`, `generator`, `n_train`, `seed`,
            `baseline`, `target`, `experiment`, `points`, `shard`, `n_jobs` or `dry_run`.

    Returns:
        The study, whose `report()` writes the page, tables and figures.

    Raises:
        InputError: For a wrong setting or file, before any fit.

    Examples:
        >>> import simstudy
        >>> study = simstudy.run(
        ...     experiment="exposure", methods=["cox"], n_train=[200, 400], replicates=2, n_jobs=1
        ... )
        >>> study.results.cells["n_train"].tolist()
        [200, 400]
    """
    named = {"methods": methods, "measures": measures, "estimands": estimands}
    more |= {"replicates": replicates, "output": output}
    return carry_out(read_study(all_keywords(settings, named | more)))


def all_keywords(settings: Mapping[str, Any] | None, arguments: dict[str, Any]) -> dict[str, Any]:
    """The mapping `settings` and the other arguments as one, if they name nothing twice."""
    if not isinstance(settings, Mapping | None):
        raise InputError('settings should be a mapping, such as {"scenario.dropout": 0.1}')
    optional = ("methods", "measures", "estimands", "replicates", "output", "solve", "aim")
    arguments = {k: v for k, v in arguments.items() if v is not None or k not in optional}
    if twice := arguments.keys() & (settings or {}).keys():
        raise InputError(f"{min(twice)} is given twice: as an argument, and in settings")
    return arguments | plain(settings or {})


def carry_out(study: StudyDefinition) -> Study | DryRun:
    """Run a study with a progress bar, or only say what that would do."""
    if study.settings.dry_run:
        return dry_run(study)
    with computing("Computing {} fits.") as progress:
        results = run_cells(study.cells, study.measures, study.settings, progress)
    return Study(study.settings.output.absolute(), results, study.report)


def dry_run(study: StudyDefinition) -> DryRun:
    """A study's settings by name, and the fits that its store lacks."""
    distinct: dict[str, dict[str, Any]] = {}
    for point in study.points:
        shown = {
            key: point[key] for key in point if key not in ("sweep", "unless_chosen", "region")
        }
        for key, value in (dict(dotted(shown, {})) | as_typed(point.get("region", ()))).items():
            if not key.endswith((FOLDER, INHERITED)):
                distinct.setdefault(key.removesuffix("."), {})[_text(value)] = value
    swept = {key: list(values.values()) for key, values in distinct.items()}
    settings = {key: values if len(values) > 1 else values[0] for key, values in swept.items()}
    return DryRun(settings, preview_cells(study.cells, study.measures, study.settings))


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    is_plain = isinstance(value, str | int | float | dict)
    return str(value) if is_plain else getattr(value, "__name__", type(value).__name__)


def draw(
    label: str | None = None,
    *,
    replicate: int = SampleSettings.replicate,
    true_times: bool = SampleSettings.true_times,
    layout: str = SampleSettings.layout,
    settings: Mapping[str, Any] | None = None,
    **more: Any,
) -> pd.DataFrame:
    """The training sample of one replicate of `run`, as a table that `fit` reads.

    Args:
        label: One of the paper's scenarios, "A.1" to "C.2". By default "B.1", unless `scenario`,
            `covariates` or `generator` says otherwise.
        replicate: Its number, from 1. The same settings and number always give the same sample.
        true_times: Add `true_onset` (empty if never ill) and `true_ill`, which no study observes.
        layout: "wide" for a row a subject, or "visits" for a row a visit that was attended.
        settings: Settings whose names have a dot: `{"scenario.frailty": 0.5}`.
        **more: Any other setting of the data, such as `n_train` or `seed`. None is swept.

    Returns:
        The outcome's columns, then the covariates. In the wide layout they are `left` (last seen
        healthy), `right` (diagnosed), `ill`, `time` (death or end of follow-up) and `dead`, after
        `entry` if that is delayed. With visits they are `id`, `time` and `state`: 1 healthy, 2 ill,
        3 dead, 99 alive but not examined.

    Raises:
        InputError: If a setting is wrong. The message names it.

    Examples:
        >>> import simstudy
        >>> cohort = simstudy.draw("B.1", n_train=100)
        >>> cohort.shape, list(cohort)[:6]
        ((100, 55), ['left', 'right', 'ill', 'time', 'dead', 'x1'])
    """
    sample = {"replicate": replicate, "true_times": true_times, "layout": layout}
    keywords = all_keywords(settings, sample | more)
    if label is not None:
        scenario, number = checked(one_of(*PAPER_LABELS), label, "label").split(".")
        covariates = "independent" if number == "1" else "toeplitz"
        keywords = all_keywords(keywords, {"scenario": scenario, "covariates": covariates})
    return sample_table(*read_sample_design(keywords))


def sample_table(design: Design, sample: SampleSettings) -> pd.DataFrame:
    """One replicate's training sample, as `draw` returns it."""
    cohort = draw_cohort(design, sample.replicate)
    as_table = cohort.to_frame if sample.layout == "wide" else cohort.to_visits_frame
    return as_table(true_times=sample.true_times)


def check(*, settings: Mapping[str, Any] | None = None, **more: Any) -> bool:
    """Check that your methods, generator and measures keep their contracts, and print each rule.

    Args:
        settings: Settings whose names have a dot, as in `run`.
        **more: The arguments of `run`, such as `methods`, `generator` and `measures`. The data
            are 500 subjects of scenario B.1 unless they say otherwise.

    Returns:
        Whether every rule is kept.

    Raises:
        InputError: For a wrong setting, or code that cannot be loaded.
    """
    return print_verdicts(read_check(all_keywords(settings, more)))


def print_verdicts(study: StudyDefinition) -> bool:
    """Print what `check` finds, as it goes. True if every rule is kept."""
    passed = True
    for verdict in verdicts(study.cells, study.measures):
        print(verdict, flush=True)
        passed &= bool(verdict)
    return passed


def replay(
    output: str | Path = StoredFit.output,
    *,
    method: str | Callable | None = None,
    scenario: str | None = None,
    replicate: int | None = None,
    cell: str | None = None,
    code: Any = (),
    folder: str | Path | None = None,
    sample: str | Path | None = None,
) -> MethodResult | None:
    """Run one stored fit again, on the same data and random numbers, and print its estimates.

    The store is not changed. Among the fits that match, it takes the first that failed, did not
    converge or lost a measure. What your code raises is not caught, so a debugger can enter it.

    Args:
        output: The folder of a run.
        method: A method's name, or the function or class itself.
        scenario: Such as "B.1".
        replicate: Its number, from 1.
        cell: A cell's id, as in the tables.
        code: The methods, generator, measures, penalty, criterion and baseline that were defined
            in a notebook or script: one, or a list. A mapping gives their names in the study.
        folder: Where the files of plug-ins are, if they have moved.
        sample: A CSV file to write the fit's training sample to.

    Returns:
        The method's result, or None if nothing was asked for and no fit is at fault.
    """
    named = _code_by_name(code)
    if callable(method):
        named[name_of(method)], method = method, name_of(method)
    asked = {"cell": cell, "scenario": scenario, "method": method, "replicate": replicate}
    moved_to = Path(folder).expanduser() if folder else None
    replayer = Replayer(checked(PATH, output, "output"), moved_to, named)
    asked = {key: value for key, value in asked.items() if value is not None}
    return replayer.run(asked, None if sample is None else checked(PATH, sample, "sample"))


def _code_by_name(code: Any) -> dict[str, Any]:
    listed = list(code) if isinstance(code, list | tuple) else [code]
    objects = code.values() if isinstance(code, Mapping) else listed
    if any(isinstance(item, str | Path | int | float | None) for item in objects):
        raise InputError("code should be a function, class or object, or a list or mapping of them")
    return dict(code) if isinstance(code, Mapping) else {name_of(item): item for item in listed}


def protocol(*, settings: Mapping[str, Any] | None = None, **more: Any) -> str:
    """Write what a study will do to protocol.md in its `output`, before any fit.

    It states the aims, data, estimands, methods and measures, and the Monte Carlo error that the
    replicates will give.

    Args:
        settings: Settings whose names have a dot, as in `run`.
        **more: The arguments of `run`.

    Returns:
        The protocol, as Markdown.

    Raises:
        InputError: For a wrong setting or file.

    Examples:
        >>> import simstudy
        >>> "standard error of 0.49 percentage points" in simstudy.protocol(
        ...     experiment="exposure", replicates=2000
        ... )
        True
    """
    return write_protocol(read_study(all_keywords(settings, more)))


def write_protocol(study: StudyDefinition) -> str:
    """With `dry_run`, it is only returned."""
    from simstudy.report.protocol import protocol_markdown  # which imports Matplotlib

    output, results = study.settings.output, planned(study.cells, study.measures, study.settings)
    text = protocol_markdown(summarize(results, study.report))
    if not study.settings.dry_run:
        with ReportFolder(output, "protocol", ("protocol.md",)).replacing() as draft:
            (draft / "protocol.md").write_text(text, "utf-8")
    return text
