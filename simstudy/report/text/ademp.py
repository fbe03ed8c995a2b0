"""The design of a study in the order of Morris, White and Crowther (2019), from its settings."""

from collections.abc import Iterable

import numpy as np

from simstudy.report import naming
from simstudy.report._words import setting_phrase, setting_title, value_words
from simstudy.report.published.comparison import CITATION
from simstudy.report.tables import design as design_tables
from simstudy.report.tables import side_by_side
from simstudy.report.tables._target import rejection_meaning, target_name
from simstudy.report.tables.numbers import counted, listed
from simstudy.report.tables.summary import Summary
from simstudy.report.tables.typeset import Table, markdown, markdown_text
from simstudy.report.text._methods import baseline_text, method_text
from simstudy.report.text.reproduce import Recipe

_OF_TEST_SAMPLES = ("The true F01", "Test subjects")  # how a generator's sentences on them begin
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
    software = listed(f"{name} {version}" for name, version in versions.items())
    return {
        "Aims": _aims(summary),
        "Data-generating mechanisms": _data(summary),
        "Estimands": _estimands(summary),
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
    effects = "estimating their effects" if summary.selects else "estimating covariates' effects"
    tasks = [
        "selecting covariates" * summary.selects,
        effects * (not summary.has_target),
        "predicting illness" * summary.predicts,
    ]
    if summary.has_target:
        tasks.insert(0, f"estimating {target_name(summary)}")
    text = (
        f"To {'compare' if count > 1 else 'evaluate'} {counted(count, 'method')} of"
        f" {listed(filter(None, tasks))}, in cohorts where illness is seen only at visits and some"
        " people die before it is diagnosed"
    )
    text += f", and to see how this depends on {listed(map(_the, shared))}." if shared else "."
    return text + (f" The design is that of {CITATION} (“the paper”)." * summary.of_paper)


def _estimands(summary: Summary) -> str:
    selection = ["the set of covariates that act on each transition"] * summary.selects
    risk = ["each subject's probability of having fallen ill by a given time"] * summary.predicts
    if summary.has_target:
        ratios = np.exp(np.unique(summary.records.targets["estimand"].dropna()))
        texts = list(dict.fromkeys(f"{ratio:.4g}" for ratio in ratios))
        values = listed(texts, "or") if len(texts) <= 8 else f"{texts[0]} to {texts[-1]}"
        others = listed(selection + risk)
        sentences = [
            f"The target is {target_name(summary)}, as a log hazard ratio.",
            values and f"Its true hazard ratio is {values}.",
            others and f"The study also looks at {others}.",
        ]
    else:
        effects = ("their" if selection else "the covariates'") + " log intensity ratios"
        sentences = [f"The targets are {', and '.join([', '.join([*selection, effects]), *risk])}."]
    sentences.append("The true values are those of the mechanism that generated the data.")
    return " ".join(filter(None, [*sentences, *side_by_side.empty_notes(summary)]))


def _data(summary: Summary) -> str:
    designs, cells = summary.designs, summary.cells
    shared = naming.condition_settings(summary.results)
    sweeps = []
    for name in shared:
        values = map(naming.value_text, naming.sorted_values(cells[name]))
        sweeps.append(f"{_the(name)} ({', '.join(value_words(name, value) for value in values)})")
    base = listed(setting_phrase(k, naming.value_text(v)) for k, v in summary.usual.items())
    labels = design_tables.paper_scenarios(summary)
    sizes = {
        name: _values(getattr(design, name) for design in designs.values())
        for name in ("n_train", "n_test")
    }
    seeds = listed(map(str, sorted({design.seed for design in designs.values()})), "or")
    sentences = [
        "All data are simulated. Subjects start healthy (state 0) and may fall ill (1) or die (2).",
        *_generators(summary),
        f"There {'is' if len(designs) == 1 else 'are'} {counted(len(designs), 'condition')}.",
        labels and f"In their labels, {labels}.",
        listed(sweeps) and f"They vary {listed(sweeps)}.",
        base and f"A condition's name gives only its departures from {base}.",
        f"Each has {_values(cells['requested'])} replicates, drawn from seed {seeds}, of a training"
        f" sample of {sizes['n_train']} subjects"
        + (f" and a test sample of {sizes['n_test']}." if summary.records.ideals else "."),
    ]
    return " ".join(filter(None, sentences))


def _generators(summary: Summary) -> list[str]:
    """The generators' own sentences. One that is not true of all conditions says of how many."""
    places: dict[str, list[str]] = {}
    for condition, design in summary.designs.items():
        for sentence in design.summary.removesuffix(".").split(". "):
            if summary.records.ideals or not sentence.startswith(_OF_TEST_SAMPLES):
                places.setdefault(sentence, []).append(condition)
    total = len(summary.designs)
    return [
        sentence + (f" ({len(where)} of {total} conditions)." if len(where) < total else ".")
        for sentence, where in sorted(places.items(), key=lambda item: -len(item[1]))[:20]
        if sentence
    ]


def _methods(summary: Summary) -> str:
    results, texts = summary.results, dict[str, dict[str, None]]()
    for cell, label, series, design in summary.cells[["label", "series", "design"]].itertuples():
        text = method_text(results.settings[cell]["method"], results.designs[design])
        name = label if series.removesuffix("†") == label else series
        texts.setdefault(name, {})[text] = None
    described = [
        f"{name}: {' In other conditions: '.join(list(own)[:3])}" for name, own in texts.items()
    ]
    described += filter(None, [baseline_text(list(results.settings.values()))])
    scored = " and is scored on the same test sample" * bool(summary.records.ideals)
    compared = (
        f"In a replicate, every method gets the same training sample{scored}. The others are"
        f" compared with {summary.reference_label}."
    )
    return " ".join(described + [compared] * (summary.cells["method"].nunique() > 1))


def _performance(summary: Summary) -> str:
    results, named = summary.results, []
    for name, heading in results.measures.items():
        record = results.measure_settings.get(name, {"name": name})
        if name == "msep" and not summary.predicts:
            continue
        if record.get("source") or record["name"] not in _MEASURES:
            named.append(heading.label)
        elif "horizon" in record.get("settings", {}):
            horizon = record["settings"]["horizon"]
            when = "the middle of follow-up" if horizon is None else f"time {horizon:g}"
            named.append(f"{_MEASURES[record['name']]} for illness by {when}")
        else:
            named.append(_MEASURES[record["name"]])
    precision, several = results.precision, summary.cells["series"].nunique() > 1
    sentences = [
        summary.has_target
        and "For the target: bias, empirical and model standard errors, mean square error, the"
        " coverage of 95% intervals and their bias-eliminated coverage, the share of intervals that"
        f" exclude 0 ({rejection_meaning(summary)})"
        + (f", and the precision relative to {summary.reference_label}." if several else "."),
        named and f"In the test sample: {'; '.join(named)}.",
        summary.selects
        and "For selection: the true and false positive rates, the false discovery rate, and how"
        " often exactly the true set is selected.",
        summary.asks("intervals")
        and f"For the effects of {'selected' if summary.selects else 'the'} covariates: bias,"
        " empirical and model standard errors, and the coverage and width of 95% intervals.",
        "Each comes with its Monte Carlo standard error. A failed fit is counted and left out; no"
        " replicate is redrawn.",
        precision
        and f"Replicates were added until the Monte Carlo standard error of {precision['measure']}"
        f" was at most {precision['mcse']:g}, or their limit was reached.",
    ]
    return " ".join(text for text in sentences if isinstance(text, str) and text)


def _the(setting: str) -> str:
    title = setting_title(setting)
    return f"the {title[:1].lower()}{title[1:]}"


def _values(numbers: Iterable[int]) -> str:
    distinct = [f"{number:,}" for number in sorted(set(numbers))]
    return listed(distinct, "or") if len(distinct) <= 4 else f"{distinct[0]} to {distinct[-1]}"
