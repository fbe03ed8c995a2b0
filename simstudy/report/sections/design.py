"""The design of a study, in the order of Morris, White and Crowther (2019), from its settings."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.arrays import Floats
from simstudy.report import naming, panels, writer
from simstudy.report.drawing import Sketch
from simstudy.report.headline import (
    empty_notes,
    null_text,
    rejection_meaning,
    study_subject,
    target_name,
    target_scale,
    truth_note,
)
from simstudy.report.naming import setting_name
from simstudy.report.paper import CITATION, paper_scenario
from simstudy.report.reproduce import recipe_of
from simstudy.report.summary import Summary
from simstudy.report.table import (
    ABBREVIATIONS,
    MISSING,
    Table,
    abridged,
    column,
    counted,
    effect_text,
    fixed,
    joined,
    listed,
    markdown_text,
    with_error,
)
from simstudy.simulate.design import Design
from simstudy.simulate.generator import EVENT_TITLES
from simstudy.simulate.parametric import CovariateLaw
from simstudy.simulate.region import Sampled
from simstudy.study.results import region_of

_MOST_COVARIATES = 100
_OF_TEST_SAMPLES = ("The true F01", "Test subjects")  # how a generator's sentences on them begin
_MEASURES = {
    "msep": "the mean square error of the predicted probability of illness (MSEP), at each test"
    " subject's first event or the end of follow-up",
    "brier": "the Brier score",
    "auc": "the area under the ROC curve (AUC)",
    "calibration": "the logistic calibration slope",
}
_PAPER_SCENARIOS = {
    "A": "low event rates and frequent visits",
    "B": "high event rates and frequent visits",
    "C": "high event rates and sparse visits",
    ".1": "independent covariates",
    ".2": "correlated covariates",
}


def section(summary: Summary) -> Iterator[writer.Block]:
    """The paragraphs, the tables of what was simulated, and the command that repeats it."""
    recipe = recipe_of(summary.results, summary.options)
    source = writer.markup(
        "In the order of Morris, White and Crowther (2019). For a manuscript, it is design.md among"
        ' the <a href="#files">files</a>.'
    )
    yield writer.heading("Design", "design")
    texts: list[writer.Block] = []
    for title, text in paragraphs(summary).items():
        texts += [writer.Element("h3", [title]), writer.paragraph(text)]
    title = "Aims, data, estimands, methods and performance measures"
    yield writer.folded(title, *texts, writer.paragraph(source, "note"))
    yield writer.folded_table("conditions", _conditions(summary))
    wordy = {"true effects": _effects(summary), "methods and their settings": _settings(summary)}
    yield writer.Element("div", [writer.folded_table(*t) for t in wordy.items()], {"class": "wrap"})
    yield writer.folded_table("events in a training sample", _events(summary))
    yield writer.folded_figures("correlation of the covariates", correlation_figures(summary))
    command = writer.paragraph(recipe.introduction, "note"), writer.code(recipe.code, "command")
    yield writer.folded("To reproduce", *command, is_open=len(recipe.code) < 500)
    yield writer.text_file("tables/design.md", partial(design_markdown, summary))
    if not summary.region.is_sampled:
        yield from writer.manuscript("events", _table_s2(summary))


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


def design_markdown(summary: Summary, texts: dict[str, str] | None = None) -> str:
    """The paragraphs, their tables and the commands, to paste into a manuscript."""
    tables = {"Data-generating mechanisms": _conditions(summary), "Estimands": _effects(summary)}
    parts = []
    for heading, text in (texts or paragraphs(summary)).items():
        parts += [f"## {heading}\n", f"{markdown_text(text)}\n"]
        parts += [tables[heading].markdown()] if heading in tables else []
    recipe = recipe_of(summary.results, summary.options)
    code = "".join(f"    {line}\n" for line in recipe.code.splitlines())
    return "\n".join([*parts, f"{markdown_text(recipe.introduction)}\n", code])


def _aims(summary: Summary) -> str:
    count = summary.cells["method"].nunique()
    shared = dict.fromkeys([*naming.condition_settings(summary.results), *_sampled(summary)])
    effects = "estimating their effects" if summary.selects else "estimating covariates' effects"
    tasks = [
        "selecting covariates" * summary.selects,
        effects * (not summary.has_target),
        "predicting illness" * summary.predicts,
    ]
    if summary.has_target:
        tasks.insert(0, f"estimating {study_subject(summary)}")
    text = (
        f"To {'compare' if count > 1 else 'evaluate'} {counted(count, 'method')} of"
        f" {listed(filter(None, tasks))}, in cohorts where illness is seen only at visits and some"
        " people die before it is diagnosed"
    )
    text += (
        f", and to see how this depends on {listed(map(setting_name, shared))}." if shared else "."
    )
    return text + (f" The design is that of {CITATION} (“the paper”)." * summary.of_paper)


def _data(summary: Summary) -> str:
    designs, cells, sweeps = list(summary.designs.values()), summary.cells, []
    for name in naming.condition_settings(summary.results):
        values = (naming.value_words(name, value) for value in naming.sorted_values(cells[name]))
        sweeps.append(f"{setting_name(name)} ({', '.join(values)})")
    base = listed(naming.setting_phrase(*setting) for setting in summary.usual.items())
    labels = " ".join(design.label for design in designs if paper_scenario(design) == design.label)
    key = "; ".join(
        f"{part} has {what}" for part, what in _PAPER_SCENARIOS.items() if part in labels
    )
    seeds = listed(map(str, sorted({design.seed for design in designs})), "or")
    tests, points = (
        f" and a test sample of {_sizes(designs, 'n_test')}",
        summary.results.point_count,
    )
    counts = _values(cells["requested"] // (points or 1))
    if points and len(stored := summary.results.points):  # an earlier run may have added to some
        counts = _values(stored.groupby(["cell", "point"]).size())
    return joined(
        "All data are simulated. Subjects start healthy (state 0) and may fall ill (1) or die (2).",
        *_generators(summary),
        f"There {'is' if len(designs) == 1 else 'are'} {counted(len(designs), 'condition')}.",
        key and f"In their labels, {key}.",
        sweeps and f"They vary {listed(sweeps)}.",
        base and f"A condition's name gives only its departures from {base}.",
        _points(summary),
        f"Each{' point' * bool(points)} has {counts} replicate{'s' * (counts != '1')}, drawn from"
        f" seed {seeds}, of a training sample of {_sizes(designs, 'n_train')} subjects"
        f"{tests if summary.records.ideals else ''}.",
    )


def _sampled(summary: Summary) -> dict[str, Sampled]:
    """The settings that were given an interval, by name."""
    return {k: s for region in summary.results.intervals.values() for k, s in region.items()}


def _points(summary: Summary) -> str:
    ranges = [
        f"{setting_name(name)} ({each.interval.low:g} to {each.interval.high:g}"
        f"{', on the log scale' * each.interval.log})"
        for name, each in _sampled(summary).items()
    ]
    cells = summary.results.settings.values()
    region = chain(*(region_of(cell, summary.results.designs) for cell in cells))
    followers = {
        f"T{setting_name(each.name)[1:]} equals {setting_name(each.source)}.": None
        for each in region
        if each.is_follower
    }
    return joined(
        ranges
        and f"A scrambled Sobol' sequence spreads {summary.results.point_count:,} points evenly"
        f" over {listed(ranges)}. Each point has its own random numbers.",
        *followers,
    )


def _sizes(designs: Iterable[Design], name: str) -> str:
    """Those of the training samples or of the test samples."""
    for interval in (each.interval for d in designs for each in d.region if each.name == name):
        return f"{interval.low:,.0f} to {interval.high:,.0f}"
    return _values(getattr(design, name) for design in designs)


def _generators(summary: Summary) -> list[str]:
    """The generators' own sentences. One that is not true of all conditions says of how many."""
    places: dict[str, list[str]] = {}
    for condition, design in summary.designs.items():
        text = naming.masked(design.summary, design.elsewhere.summary)
        for sentence in text.removesuffix(".").split(". "):
            if summary.records.ideals or not sentence.startswith(_OF_TEST_SAMPLES):
                places.setdefault(sentence, []).append(condition)
    total = len(summary.designs)
    return [
        sentence + (f" ({len(where)} of {total} conditions)." if len(where) < total else ".")
        for sentence, where in sorted(places.items(), key=lambda item: -len(item[1]))[:20]
        if sentence
    ]


def _estimands(summary: Summary) -> str:
    selection = ["the set of covariates that act on each transition"] * summary.selects
    risk = ["each subject's probability of having fallen ill by a given time"] * summary.predicts
    if summary.has_target:
        sentences = list(map(_estimand, summary.by_estimand))
        if others := listed(selection + risk):
            sentences.append(f"The study also looks at {others}.")
    else:
        effects = ("their" if selection else "the covariates'") + " log intensity ratios"
        sentences = [f"The targets are {', and '.join([', '.join([*selection, effects]), *risk])}."]
    if not any(e.spec.truth is not None for e in chain(*summary.results.estimands.values())):
        sentences.append("The true values are those of the mechanism that generated the data.")
    return joined(*sentences, *empty_notes(summary))


def _estimand(summary: Summary) -> str:
    scale, estimand = target_scale(summary), next(iter(summary.estimands.values()))
    true, kind = np.unique(summary.target["true"].dropna()), estimand.spec.built_in
    is_log = kind in ("log_ratio", "composite_ratio")
    texts = list(dict.fromkeys(f"{value:.4g}" for value in (np.exp(true) if is_log else true)))
    values = listed(texts, "or") if len(texts) <= 8 else f"{texts[0]} to {texts[-1]}"
    named, opening = estimand.settings.get("covariates"), "Another" if summary.suffix else "The"
    adjusted = "the covariates that act on that event" if named is None else listed(named)
    return joined(
        f"{opening} target is {target_name(summary)}, as a {scale}.",
        kind in ("difference", "ratio")
        and "It compares means over the population, with that covariate set for everyone.",
        kind == "composite_ratio"
        and "It is what a Cox model converges to on the true times of that event, adjusted for"
        f" {adjusted or 'nothing'}.",
        values and f"Its true {'hazard ratio' if is_log else 'value'} is {values}.",
        estimand.varies and "Its true value is that at each point.",
        truth_note(summary),
    )


def _methods(summary: Summary) -> str:
    results, texts = summary.results, dict[str, dict[str, None]]()
    for cell, label, series, design in summary.cells[["label", "series", "design"]].itertuples():
        text = naming.method_text(results.settings[cell], results.designs[design])
        name = label if series.removesuffix(naming.DAGGER) == label else series
        texts.setdefault(name, {})[text] = None
    described = [
        f"{name}: {' In other conditions: '.join(list(variants)[:3])}"
        for name, variants in texts.items()
    ]
    baselines = naming.baseline_text(list(results.settings.values()))
    scored = " and is scored on the same test sample" * bool(summary.records.ideals)
    compared = (
        f"In a replicate, every method gets the same training sample{scored}. The others are"
        f" compared with {summary.reference_label}."
    )
    return joined(*described, baselines, summary.cells["method"].nunique() > 1 and compared)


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
    rejects = "the null value (the type I error where that is true, and else the power)"
    at_one = not summary.region.is_sampled  # some measures have a meaning only at one point
    if len(summary.by_estimand) == 1:
        rejects = f"{null_text(summary)} ({rejection_meaning(summary)})"
    return joined(
        summary.has_target
        and f"For {'each' if summary.by_estimand[1:] else 'the'} target: bias,"
        f" {'empirical and model standard errors, ' * at_one}mean square error, the coverage of 95%"
        f" intervals{' and their bias-eliminated coverage,' if at_one else ', and'} the share of"
        f" intervals that exclude {rejects}"
        + (
            f", and the precision relative to {summary.reference_label}."
            if several and at_one
            else "."
        ),
        named and f"In the test sample: {'; '.join(named)}.",
        summary.selects
        and "For selection: the true and false positive rates, the false discovery rate, and how"
        " often exactly the true set is selected.",
        summary.pools
        and f"For the effects of {'selected' if summary.selects else 'the'} covariates: bias,"
        f" {'empirical and model standard errors, ' * at_one}and the coverage and width of 95%"
        " intervals.",
        summary.asks_when
        and "The main measures are smoothed over the settings by a Gaussian process, whose limits"
        " allow for its misfit.",
        "Each comes with its Monte Carlo standard error. A fit that failed or did not converge is"
        " counted and left out; no replicate is redrawn.",
        precision
        and f"Replicates were added until the Monte Carlo standard error of {precision['measure']}"
        f" was at most {precision['mcse']:g}, or their limit was reached.",
    )


def _values(numbers: Iterable[int]) -> str:
    distinct = [f"{number:,}" for number in sorted(set(numbers))]
    return listed(distinct, "or") if len(distinct) <= 4 else f"{distinct[0]} to {distinct[-1]}"


def _conditions(summary: Summary) -> Table:
    """A row a condition, with what its generator says of itself; and a note of what is constant."""
    rows = []
    for cell, condition in summary.cells["condition"].drop_duplicates().items():
        design, baseline = summary.designs[condition], summary.results.settings[cell]["baseline"]
        knots = f", knots {naming.value_text(baseline['knots'])}" if baseline.get("knots") else ""
        paper = {"In the paper": paper_scenario(design)} if summary.of_paper else {}
        fitted = naming.value_words("baseline", baseline["name"]) + knots
        last = {"Fitted baseline": fitted, "Seed": str(design.seed)}
        other = design.elsewhere.description
        facts = {k: naming.masked(v, other.get(k, "")) for k, v in design.description.items()}
        rows.append({"Condition": condition, **paper, **facts, **last})
    unused = [] if summary.records.ideals else ["Test subjects", "True F01"]
    table = pd.DataFrame(rows).drop(columns=unused, errors="ignore").fillna(MISSING)
    constant = [title for title in table.columns[2:] if table[title].nunique() == 1]
    shared = "; ".join(f"{title}: {table[title].iloc[0]}" for title in constant)
    note = shared and f"In every condition. {shared}."
    caption = "The simulated conditions."
    return Table(table.drop(columns=constant), caption, note, "conditions", labels=1)


def _effects(summary: Summary) -> Table:
    """The true effects, once for all the conditions that share them."""
    sharing = defaultdict(list)
    for condition, design in summary.designs.items():
        texts = map(naming.masked, _effect_texts(design), _effect_texts(design.elsewhere))
        sharing[tuple(zip(design.effects, texts, strict=True))].append(condition)
    rows = [
        ("all" if len(sharing) == 1 else "; ".join(abridged(conditions, 8)), *row)
        for effects_texts, conditions in sharing.items()
        for row in effects_texts
    ]
    cells = pd.DataFrame(rows, columns=["Conditions", "Transition", "Covariate (log hazard ratio)"])
    return Table(cells, "True effects.", "All other covariates have none.", "effects", labels=3)


def _effect_texts(design: Design) -> Iterator[str]:
    labels = naming.covariate_labels(design)
    for transition, effects in design.effects.items():
        acting = [f"{labels[k]} ({effect_text(effects[k])})" for k in np.flatnonzero(effects)]
        if design.terms:
            acting = [f"{t} ({effect_text(b)})" for t, b in design.terms[transition].items()]
        yield ", ".join(abridged(acting, 100)) or "none"


def _settings(summary: Summary) -> Table:
    """What each method does, and its settings."""
    rows, first = [], summary.cells[["series", "design"]].drop_duplicates("series")
    for cell, series, design in first.itertuples():
        stored = summary.results.settings[cell]
        text = naming.method_text(stored, summary.results.designs[design])
        rows.append((series, text, ", ".join(naming.cell_settings(stored))))
    cells = pd.DataFrame(rows, columns=["Method", "What it does", "Settings"])
    return Table(cells, name="methods", labels=3)


def _events(summary: Summary) -> Table:
    rows = summary.measures["events"]
    counts = {title: column(rows, name, 1) for name, title in EVENT_TITLES.items()}
    cells = pd.DataFrame({"Condition": rows["condition"], "n": rows["n"], **counts})
    note = "The undiagnosed died between onset and the visit that would have found it."
    return Table(cells, "Mean count (MCSE).", note, "events", labels=1)


def _table_s2(summary: Summary) -> Table:
    """The events for a manuscript, laid out as in the paper."""
    rows = []
    for row in summary.measures["events"].to_dict("records"):
        design = summary.results.designs[row["design"]]
        true, observed = (
            [_count(row, f"{kind}_{pair}", design.n_train) for pair in ("01", "02", "12")]
            for kind in ("true", "observed")
        )
        heading = f"{row['condition']} (n = {row['n']})"
        if weibull := design.weibull_baselines:
            parameters = (f"{shape:g}, {rate:g}" for shape, rate in weibull)
            rows.append([heading, "Weibull shape, rate", *parameters, ""])
        rows.append([heading, "True", *true, ""])
        rows.append([heading, "Observed", *observed, _count(row, "undiagnosed", row["true_01"])])
    titles = ["Condition", "Scenario", "0->1", "0->2", "1->2", "Undiagnosed because of death"]
    return Table(
        pd.DataFrame(rows, columns=titles),
        "Simulated transitions in the training sample.",
        "Mean count (% of the subjects; for the undiagnosed, of the truly ill) [MCSE of the"
        f" count]. {ABBREVIATIONS}",
        headings=1,
    )


def _count(row: dict, name: str, total: float) -> str:
    if pd.isna(row[name]):
        return MISSING
    percent = 100 * row[name] / total if total else float("nan")
    return f"{with_error(row[name], percent, 0)} [{fixed(row[f'{name}_mcse'], 1)}]"


def correlation_figures(summary: Summary) -> Iterator[Sketch]:
    """One heatmap for each distinct known matrix; the identity only if there is no other."""
    matrices, users, cut = {}, dict[bytes, list[str]](), ""
    for condition, design in summary.designs.items():
        if (matrix := _first_correlations(design)) is None:
            continue
        if len(design.names) > _MOST_COVARIATES:
            cut = f" Only the first {_MOST_COVARIATES} covariates are drawn."
        matrices[matrix.tobytes()] = matrix, naming.covariate_labels(design)[:_MOST_COVARIATES]
        users.setdefault(matrix.tobytes(), []).append(condition)
    keys = [key for key, (matrix, _) in matrices.items() if np.count_nonzero(matrix) > len(matrix)]
    keys, left_out = panels.thinned(keys or list(matrices), 4, "matrices")
    if keys:
        titles = ["; ".join(abridged(users[key], 3, "…")) for key in keys]
        yield Sketch(
            "correlation",
            partial(_heatmaps, titles, [matrices[key] for key in keys]),
            "The correlation matrix from which the covariates are drawn." + cut + left_out,
        )


def _first_correlations(design: Design) -> Floats | None:
    """Among the covariates that are drawn. The whole matrix of 20,000 would take 3 GB."""
    law = design.covariates
    is_sampled = any(each.name.startswith("covariates.") for each in design.region)
    if not isinstance(law, CovariateLaw) or is_sampled:
        return None
    matrix = law.model_copy(update={"count": min(law.count, _MOST_COVARIATES)}).correlation_matrix
    return None if matrix is None else matrix[:_MOST_COVARIATES, :_MOST_COVARIATES]


def _heatmaps(titles: list[str], matrices: list[tuple[Floats, list[str]]]) -> Figure:
    import seaborn  # slow to import, and a study without such a figure never needs it

    ticks = [panels.covariate_ticks(labels, 22) for _, labels in matrices]
    room = max(panels.inches(labels) for _, labels in ticks) + 0.12
    columns, side = min(len(titles), 2), min(2.6, 3 - room)
    figure, grid = panels.Sheet(
        panels.in_rows(titles, columns),
        side,
        "Covariate",
        "Covariate",
        left=room,
        gap=room + 0.1,
        below=room,
        right=0.8,
        sharex="none",
        sharey="none",
        width=columns * (side + room + 0.1) + 0.96,
    ).open()
    width = figure.get_figwidth()
    bar = figure.add_axes((1 - 0.68 / width, 0.3, 0.1 / width, 0.5))
    key = {"cbar_ax": bar, "cbar_kws": {"label": "Correlation", "ticks": [-1, 0, 1]}}
    look = {"vmin": -1, "vmax": 1, "cmap": "RdBu_r", "xticklabels": False, "yticklabels": False}
    for axes, (matrix, _), (places, labels) in zip(grid.flat, matrices, ticks, strict=False):
        seaborn.heatmap(matrix, ax=axes, cbar=axes is grid[0, 0], rasterized=True, **look, **key)
        axes.set_xticks(np.subtract(places, 0.5), labels, rotation=90 * (room > 0.35))
        axes.set_yticks(np.subtract(places, 0.5), labels)
    return figure
