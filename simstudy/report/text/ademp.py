"""The design of a study in the order of Morris, White and Crowther (2019), from its settings."""

from collections.abc import Iterable

from simstudy.report import naming
from simstudy.report.published.comparison import CITATION
from simstudy.report.tables import design as design_tables
from simstudy.report.tables import side_by_side
from simstudy.report.tables.numbers import counted
from simstudy.report.tables.summary import Summary
from simstudy.report.tables.typeset import Table, markdown, markdown_text
from simstudy.report.text.reproduce import Recipe

_MEASURES = {
    "msep": "the mean square error of the predicted probability of illness (MSEP), at each test"
    " subject's first event or the end of follow-up",
    "brier": "the Brier score",
    "auc": "the area under the ROC curve (AUC)",
    "calibration": "the logistic calibration slope",
}


def paragraphs(summary: Summary) -> dict[str, str]:
    """Aims, data, estimands, methods and performance measures, then the software."""
    versions = summary.results.manifest.get("versions", {})
    software = _listed(f"{name} {version}" for name, version in versions.items())
    return {
        "Aims": _aims(summary),
        "Data-generating mechanisms": _data(summary),
        "Estimands": " ".join(
            [
                "The targets are the set of covariates that act on each transition, their log"
                " intensity ratios, and each subject's probability of having fallen ill by a given"
                " time. The true values are those of the mechanism that generated the data.",
                *side_by_side.empty_notes(summary),
            ]
        ),
        "Methods": _methods(summary),
        "Performance measures": _performance(summary),
        "Software": f"The results were computed with {software or 'simstudy'}.",
    }


def design_markdown(summary: Summary, recipe: Recipe) -> str:
    """The paragraphs, their tables and the commands, to paste into a manuscript."""
    varying, constant = design_tables.split_constant(design_tables.conditions(summary))
    tables = {
        "Data-generating mechanisms": ("Conditions.", varying, design_tables.in_words(constant)),
        "Estimands": ("True effects.", design_tables.effects(summary), "The others have none."),
    }
    parts = []
    for heading, text in paragraphs(summary).items():
        parts += [f"## {heading}\n", f"{markdown_text(text)}\n"]
        if heading in tables:
            caption, rows, note = tables[heading]
            parts.append(markdown(Table(caption, list(rows), rows.to_numpy().tolist(), note)))
    code = "".join(f"    {line}\n" for line in recipe.code.splitlines())
    return "\n".join([*parts, f"{markdown_text(recipe.introduction)}\n", code])


def _aims(summary: Summary) -> str:
    count = summary.cells["method"].nunique()
    shared = naming.condition_settings(summary.results)
    text = (
        f"To {'compare' if count > 1 else 'evaluate'} {counted(count, 'method')} of selecting"
        " covariates, estimating their effects and predicting illness, in cohorts where illness is"
        " seen only at visits and some people die before it is diagnosed"
    )
    text += f", and to see how this depends on {_listed(shared)}." if shared else "."
    return text + (f" The design is that of {CITATION} (“the paper”)." * summary.of_paper)


def _data(summary: Summary) -> str:
    designs, cells = summary.designs, summary.cells
    shared = naming.condition_settings(summary.results)
    sweeps = [
        f"{name} ({', '.join(map(naming.value_text, naming.sorted_values(cells[name])))})"
        for name in shared
    ]
    base = _listed(f"{name}={naming.value_text(value)}" for name, value in summary.usual.items())
    labels = design_tables.paper_scenarios(summary)
    sizes = {
        name: _values(getattr(design, name) for design in designs.values())
        for name in ("n_train", "n_test")
    }
    seeds = _listed(map(str, sorted({design.seed for design in designs.values()})), "or")
    sentences = [
        "All data are simulated. Subjects start healthy (state 0) and may fall ill (1) or die (2).",
        *_generators(summary),
        f"There {'is' if len(designs) == 1 else 'are'} {counted(len(designs), 'condition')}.",
        labels and f"In their labels, {labels}.",
        _listed(sweeps) and f"They vary {_listed(sweeps)}.",
        base and f"A condition's name gives only its departures from {base}.",
        f"Each has {_values(cells['requested'])} replicates, drawn from seed {seeds}, of a training"
        f" sample of {sizes['n_train']} subjects and a test sample of {sizes['n_test']}.",
    ]
    return " ".join(filter(None, sentences))


def _generators(summary: Summary) -> list[str]:
    """What the generators say of themselves, with where it holds unless that is everywhere."""
    places: dict[str, list[str]] = {}
    for condition, design in summary.designs.items():
        for sentence in design.summary.removesuffix(".").split(". "):
            places.setdefault(sentence, []).append(condition)
    total = len(summary.designs)
    return [
        sentence + (f" ({len(where)} of {total} conditions)." if len(where) < total else ".")
        for sentence, where in sorted(places.items(), key=lambda item: -len(item[1]))[:20]
        if sentence
    ]


def _methods(summary: Summary) -> str:
    first = summary.cells.drop_duplicates("method")
    described = [
        f"{label}: {design_tables.about(summary.results.settings[cell]['method'])}"
        for cell, label in first["label"].items()
    ]
    reference = first.loc[first["method"] == summary.reference, "label"].iloc[0]
    compared = (
        "In a replicate, every method gets the same training sample and is scored on the same test"
        f" sample. The others are compared with {reference}."
    )
    return " ".join(described + [compared] * (len(first) > 1))


def _performance(summary: Summary) -> str:
    results, named = summary.results, []
    for name, heading in results.measures.items():
        record = results.measure_settings.get(name, {"name": name})
        if record.get("source") or record["name"] not in _MEASURES:
            named.append(heading.label)
        elif "horizon" in record.get("settings", {}):
            horizon = record["settings"]["horizon"]
            when = "the middle of follow-up" if horizon is None else f"time {horizon:g}"
            named.append(f"{_MEASURES[record['name']]} for illness by {when}")
        else:
            named.append(_MEASURES[record["name"]])
    precision = results.precision
    return (
        f"In the test sample: {'; '.join(named)}. For selection: the true and false positive rates,"
        " the false discovery rate, and how often exactly the true set is selected. For the effects"
        " of selected covariates: bias, empirical and model standard errors, and the coverage and"
        " width of 95% intervals. Each comes with its Monte Carlo standard error. A failed fit is"
        " counted and left out; no replicate is redrawn."
    ) + (
        f" Replicates were added until the Monte Carlo standard error of {precision['measure']} was"
        f" at most {precision['mcse']:g}, or their limit was reached."
        if precision
        else ""
    )


def _values(numbers: Iterable[int]) -> str:
    distinct = [f"{number:,}" for number in sorted(set(numbers))]
    return _listed(distinct, "or") if len(distinct) <= 4 else f"{distinct[0]} to {distinct[-1]}"


def _listed(items: Iterable[str], word: str = "and") -> str:
    *first, last = list(items) or [""]
    return f"{', '.join(first)} {word} {last}" if first else last
