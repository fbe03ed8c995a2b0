"""A study's main results: two tables, their notes and the sentences that open the report.

The page, the terminal and a notebook all show these, so nothing here imports Matplotlib.
"""

from html import escape
from textwrap import fill

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from simstudy.measures.montecarlo import margin
from simstudy.measures.records import MEANS, TARGET_MEASURES, short_name, target_fits
from simstudy.measures.summaries import TOLERANCES
from simstudy.report.findings import findings, findings_note
from simstudy.report.naming import TRANSITION_NAMES, dagger_note, estimand_words
from simstudy.report.summary import OF_ONE_POINT, Summary
from simstudy.report.table import (
    BEST,
    MISSING,
    Table,
    abridged,
    by_method,
    counted,
    fixed,
    joined,
    listed,
    significant,
    span,
)
from simstudy.study.cells import cannot_answer

_MOST_NAMED, _LIKEWISE = 4, "likewise for {} more"
# What it means to be the best at a measure, and how its values are introduced.
_WINS = {
    "msep": (
        "predicts illness best",
        "its prediction error (MSEP \N{MULTIPLICATION SIGN}1,000) is {}",
    ),
    "tpr": ("finds the most true covariates", "it selects {} of them"),
    "fdr": ("selects the fewest false covariates", "{} of its selection is false"),
    "coverage": ("has the most reliable 95% intervals", "they cover {}"),
}
_MISSES = {
    "bias": "The {scale} is biased by {}.",
    "coverage": "The 95% intervals cover {}.",
    "type_i_error": "The type I error is not 5% but {}.",
}
_MOST_ROWS, _MOST_MESSAGES = 80, 3
_LABELS = ["Condition", "Method", "n", "Missing"]  # the columns that come before the measures
_WIDTH = 79


def target_name(summary: Summary) -> str:
    """Such as "the effect of x1 on illness"."""
    names = dict.fromkeys(estimand_words(e)[0] for e in summary.estimands.values())
    return listed(abridged(names, _MOST_NAMED), "or")


def study_subject(summary: Summary) -> str:
    """The estimand's name, or with several "the effects of x1"."""
    if len(summary.by_estimand) == 1:
        return target_name(summary)
    names = dict.fromkeys(estimand.covariate for estimand in summary.estimands.values())
    return f"the effects of {listed(names, 'or')}"


def target_scale(summary: Summary) -> str:
    """Such as "log hazard ratio"."""
    return listed(dict.fromkeys(estimand_words(e)[1] for e in summary.estimands.values()), "or")


def null_text(summary: Summary) -> str:
    """The value that a test rejects, such as "0"."""
    return listed((f"{value:g}" for value in summary.target["null_value"].unique()), "or")


def target_table(summary: Summary) -> pd.DataFrame:
    """Condition, Method, n, the true value, and each measure as "value (MCSE)"."""
    rows, form = summary.target, summary.formats["bias"]
    true = [fixed(value, form.digits) for value in rows["true"]]
    varies = [summary.estimands[cell].varies for cell in rows["cell"]]
    is_sampled = (rows["true_mcse"] >= 0.5 * 10.0**-form.digits).any()
    columns = {
        "n": rows["n"],
        **_missing(summary, rows),
        "True": np.where(varies, "varies", form.texts(rows, "true") if is_sampled else true),
    }
    for name in _target_measures(summary):
        form = summary.formats[name]
        texts = np.array(form.texts(rows, name))
        if name == "rejection":
            null = rows["is_null"]
            for meaning, holds in {"type_i_error": null, "power": ~null}.items():
                if holds.any():
                    columns[summary.formats[meaning].heading] = np.where(holds, texts, MISSING)
        elif name != "relative_precision" or rows["series"].nunique() > 1:
            columns[form.heading] = texts
    return by_method(rows, columns)


def _target_measures(summary: Summary) -> list[str]:
    return [m for m in TARGET_MEASURES if not (summary.region.is_sampled and m in OF_ONE_POINT)]


def rejection_meaning(summary: Summary) -> str:
    """What the share of intervals that exclude the null value is called for this estimand."""
    null = summary.target["is_null"]
    if null.any() and not null.all():
        where = f"where the true effect is {null_text(summary)}"
        return f"the type I error {where}, and the power elsewhere"
    return "the type I error" if null.any() else "the power"


def target_note(summary: Summary) -> str:
    """How to read the `target_table`."""
    is_average = summary.region.is_sampled
    return joined(
        f"The {target_scale(summary)} for {target_name(summary)}, over n simulated replicates, with"
        " Monte Carlo standard errors in brackets.",
        "Each value is an average over the region." * is_average,
        "Coverage is that of the 95% interval"
        + ("." if is_average else "; bias-eliminated, it is of the mean estimate."),
        f"The share of intervals that exclude {null_text(summary)} is"
        f" {rejection_meaning(summary)}.",
        summary.cells["series"].nunique() > 1
        and not is_average
        and f"Relative precision is the gain in 1 / variance over {summary.reference_label}.",
        truth_note(summary),
        *_target_caveats(summary),
    )


def truth_note(summary: Summary) -> str:
    """Where the true value comes from, unless it is exact."""
    if any(estimand.spec.truth is not None for estimand in summary.estimands.values()):
        return "The true value was given, and not computed."
    if not (largest := summary.target["true_mcse"].max()) > 0:
        return ""
    return (
        f"The true value is from large samples. Its Monte Carlo error, at most"
        f" {significant(largest, 2)}, is included in that of the bias."
    )


def _target_caveats(summary: Summary) -> list[str]:
    """What is missing from the `target_table`, and why."""
    cells, fits, notes = summary.cells, summary.about(target_fits(summary.records)), []
    answering = fits.loc[fits["estimate"].notna(), "cell"].unique()
    for cell in fits.loc[~fits["cell"].isin(answering), "cell"].unique():
        notes.append(f"{cells['series'][cell]} has no estimate: {_why_none(summary, cell)}.")
    fits = fits[fits["cell"].isin(answering)]
    no_estimate, no_test = fits["estimate"].isna(), fits["rejection"].isna()
    lacking = "no estimate of the target in {}"
    gaps = {
        f"{lacking}, counted as not rejecting and else left out": no_estimate & ~no_test,
        lacking: no_estimate & no_test,
        "no interval in {}, left out of coverage and rejection": ~no_estimate & no_test,
    }
    notes += [
        f"{series} gave {text.format(counted(count, 'fit'))}."
        for text, lacks in gaps.items()
        for series, count in fits.loc[lacks, "cell"].map(cells["series"]).value_counts().items()
    ]
    for cell, true in summary.target[["cell", "true"]].to_numpy():
        estimand = summary.estimands[cell]
        if (np.isnan(true) and not estimand.varies) or not estimand.design.facts.has_oracle:
            notes.append(estimand.design.no_estimand)
    return list(dict.fromkeys(notes))


def _why_none(summary: Summary, cell: str) -> str:
    method, estimand = summary.results.settings[cell]["method"], summary.estimands[cell]
    is_users, runs = method.get("source"), summary.results.manifest.get("runs", [])
    if reason := cannot_answer(method, estimand):
        return reason
    if estimand.transition and not is_users:
        return f"its model has no one coefficient for {estimand.covariate} on that transition"
    if runs and cell not in runs[-1]["cells"]:
        return "it was not in the last run, which asked for this estimand"
    return f"it does not return the estimand {estimand.name}" if is_users else "no fit gave one"


def target_caption(summary: Summary, measures: list[str]) -> str:
    """What a figure's caption must add if some of its `measures` are the target's."""
    if not (summary.has_target and {*TARGET_MEASURES} & {*measures}):
        return ""
    caption = f" The target is {target_name(summary)}, as a {target_scale(summary)}."
    if "rejection" in measures and summary.formats["rejection"].title == "Rejection":
        caption += f" Rejection is {rejection_meaning(summary)}."
    return caption


def target_verdict(summary: Summary) -> str:
    """Which methods miss the target's ideal bias, coverage or type I error, and by how much."""
    sentences, faulted, judged = [], set(), dict[str, None]()
    for measure, sentence in _MISSES.items():
        rows = summary.points([measure]).dropna(subset="margin")
        judged |= dict.fromkeys(rows["series"])
        totals, parts = rows["series"].value_counts(), []
        for name, off in rows[_departs(summary, measure, rows)].groupby("series", sort=False):
            faulted.add(name)
            parts.append(
                f"{_size(summary, measure, off)} for {name}{_where(len(off), totals[name])}"
            )
        if parts:
            sentences.append(
                sentence.format(
                    listed(abridged(parts, _MOST_NAMED, _LIKEWISE)), scale=target_scale(summary)
                )
            )
    if sound := [name for name in judged if name not in faulted]:
        bias = summary.points(["bias"]).query("series in @sound")
        size = "" if bias.empty else f" (bias {_size(summary, 'bias', bias)})"
        names = listed(sound) if len(sound) <= _MOST_NAMED else f"{len(sound)} methods"
        claim = "no bias or wrong coverage" if size else "no fault"
        sentences.insert(0, f"For {names}, {claim} shows beyond Monte Carlo error{size}.")
    return " ".join(sentences)


def _headings(summary: Summary) -> dict[str, str]:
    """The column's heading for each measure. They omit the transition, which the note names."""
    asked, transition = summary.records.ideals, f", {TRANSITION_NAMES[summary.transition]}"
    titles = {name: summary.formats[name].heading for name in summary.headline()}
    titles = {
        k: title if k in asked else title.replace(transition, "") for k, title in titles.items()
    }
    taken = ["Condition", "Method", "n", "Minus", *titles.values()]
    return {k: f"{v} [{k}]" if k in asked and taken.count(v) > 1 else v for k, v in titles.items()}


def summary_table(summary: Summary) -> pd.DataFrame:
    """Condition, Method, n, and each measure as "mean (MCSE)", after `BEST` if it is the best."""
    rows, columns = summary.measures["summary"], {}
    for name, heading in _headings(summary).items():
        marked = zip(rows[f"{name}_best"], summary.formats[name].texts(rows, name), strict=True)
        columns[heading] = [f"{BEST} {text}" if best else text for best, text in marked]
    return by_method(rows, {"n": rows["n"], **_missing(summary, rows), **columns})


def _missing(summary: Summary, rows: pd.DataFrame) -> dict[str, pd.Series]:
    """A column with the share of the stored fits that each row's n lacks, if any row lacks some."""
    stored = rows["cell"].map(summary.measures["fits"].set_index("cell")["n"])
    shares = (1 - rows["n"] / stored.where(stored > 0)).fillna(0)
    # A method whose fits never answer an estimand has a note in place of this.
    shares = shares.mask((rows["n"] == 0) & rows["cell"].isin(summary.records.fits["cell"]), 0)
    return {"Missing": shares.map("{:.1%}".format)} if shares.any() else {}


def difference_table(summary: Summary) -> pd.DataFrame:
    """Each other method minus the reference, for the measures that every fit has."""
    pairs = summary.against_reference()
    keys = pairs["measure"].str.cat(pairs["transition"].str.replace("->", ""), "_").str.rstrip("_")
    rows = pairs.drop_duplicates("cell")
    columns = {"Minus": rows["reference_label"], "n": rows["n"]}
    of_target = {name: summary.formats[name].heading for name in MEANS if summary.has_target}
    for name, heading in (of_target | _headings(summary)).items():
        if (keys == name).any():
            differences = pairs[keys == name].set_index("cell").reindex(rows["cell"])
            columns[heading] = summary.formats[name].texts(differences, "difference")
    return by_method(rows, columns)


def summary_note(summary: Summary, mark: str = BEST) -> str:
    """How to read the table. `mark` is how it shows the best value."""
    benchmarks = list(summary.cells.loc[summary.cells["_benchmark"], "label"].unique())
    verb = "are benchmarks, given" if len(benchmarks) > 1 else "is a benchmark, given"
    selected = "selected" if summary.selects else "estimated"
    pooled = (
        f"Bias: relative, of the {selected} true effects on illness."
        f" Coverage: of the 95% intervals of all {selected} covariates."
    )
    return joined(
        "Mean (Monte Carlo standard error) over n simulated replicates.",
        f"{mark}: better than every other method, beyond Monte Carlo error in their paired"
        " differences"
        + ("." if summary.has_target else "; bias must also be within 10% and coverage near 95%."),
        f"{listed(benchmarks)} {verb} the truth, and not ranked." * bool(benchmarks),
        "MSEP: error in the predicted probability of illness." * summary.predicts,
        f"For {TRANSITION_NAMES[summary.transition]}: true and false positive rates, false"
        " discovery rate, and the share of fits that select exactly the true set."
        * summary.selects,
        *(() if summary.has_target else [pooled, *empty_notes(summary)]),
        dagger_note(summary.cells["series"]),
    )


def empty_notes(summary: Summary) -> list[str]:
    """Why bias and coverage are left empty in some conditions, if they are."""
    return list(dict.fromkeys(d.no_estimand for d in summary.designs.values() if d.no_estimand))


def best_methods(summary: Summary) -> str:
    """A sentence for each main measure on which some method is the best."""
    benchmarks = summary.cells.index[summary.cells["_benchmark"]]
    table = summary.performance[~summary.performance["cell"].isin(benchmarks)].dropna(subset="mean")
    if table.empty:
        table = summary.performance.dropna(subset="mean")
    rates = {short_name(rate, summary.transition): rate for rate in ("tpr", "fdr")}
    wanted = [*list(summary.records.ideals)[:2], *rates, "coverage"]
    measures = [m for m in wanted if m in summary.headline() and (table["measure"] == m).any()]
    rows = {name: table[table["measure"] == name] for name in measures}
    wins = list(filter(None, (_win(summary, m, rates.get(m, m), rows[m]) for m in measures)))
    sentences = [
        f"{'It' if place and wins[place - 1][0] == winner else winner} {claim}"
        for place, (winner, claim) in enumerate(wins)
    ]
    if measures and not sentences:
        sizes = (f"{_title(summary, m)} is {_size(summary, m, rows[m])}" for m in measures)
        alone = table["series"].nunique() == 1
        opening = f"For {table['series'].iloc[0]}," if alone else "No method is clearly the best:"
        sentences = [f"{opening} {listed(sizes)}."]
    if "coverage" in measures:
        best = rows["coverage"].sort_values("mean").drop_duplicates("condition", keep="last")
        low = best[
            _departs(summary, "coverage", best) & (best["mean"] < 0.95 - TOLERANCES["coverage"])
        ]
        if len(low) and table["series"].nunique() > 1:
            where = _where(len(low), len(summary.designs)).strip().capitalize()
            sentences.append(
                f"{where + ', no' if where else 'No'} method's 95% intervals hold: at best they"
                f" cover {_size(summary, 'coverage', low)}."
            )
    return " ".join(sentences)


def _win(summary: Summary, measure: str, kind: str, rows: pd.DataFrame) -> tuple[str, str] | None:
    """The method that is marked most often, and its values against the usual runner-up's."""
    wins, total = rows.loc[rows["best"], "series"].value_counts(), len(summary.designs)
    if wins.empty or wins.iloc[0] < total / 10:  # among many conditions, a few marks come by chance
        return None
    won = rows[rows["best"] & (rows["series"] == wins.index[0])]
    others = rows[rows["condition"].isin(won["condition"]) & ~rows["best"]]
    ideal = summary.formats[measure].ideal or 0
    distance = -np.sign(ideal) * others["mean"] if np.isinf(ideal) else abs(others["mean"] - ideal)
    second = others.loc[distance.groupby(others["condition"]).idxmin(), "series"].mode().iloc[0]
    claim, values = _WINS.get(kind, (f"has the best {_title(summary, measure)}", "it is {}"))
    return wins.index[0], (
        f"{claim}{_where(len(won), total)}:"
        f" {values.format(_size(summary, measure, won))}, against"
        f" {_size(summary, measure, others[others['series'] == second])} for {second}."
    )


def _departs(summary: Summary, measure: str, rows: pd.DataFrame) -> pd.Series:
    """Whether each mean differs from the measure's ideal, at the 5% level."""
    ideal, n = summary.formats[measure].ideal or 0, rows["n"].astype(int)
    if summary.formats[measure].share and summary.has_target:
        # By the binomial test, as a share of 0 or 1 has an MCSE of 0.
        count = (rows["mean"] * n).round().astype(int)
        tails = bdtr(count, n, ideal), bdtrc(count - 1, n, ideal)
        return pd.Series(np.minimum(*tails) < 0.025, rows.index)
    return (rows["mean"] - ideal).abs() > margin(rows["mcse"], n)


def _title(summary: Summary, measure: str) -> str:
    return _headings(summary)[measure].removesuffix(" (%)")


def _size(summary: Summary, measure: str, rows: pd.DataFrame) -> str:
    """The range of the rows' means, in the unit of the tables."""
    form = summary.formats[measure]
    unit = "%" * (form.scale == 100)
    return span(form.scale * rows["mean"], lambda value: fixed(value, form.digits) + unit)


def _where(count: int, total: int) -> str:
    return f" in {count} of {total} conditions" if count < total else ""


def completeness(summary: Summary) -> str:
    """How many fits are stored, went wrong or are still to run."""
    fits = summary.measures["fits"]
    stored, failed, stalled = (int(fits[name].sum()) for name in ("n", "failed", "not_converged"))
    lacking = int((fits["requested"] - fits["n"]).clip(lower=0).sum())
    return joined(
        f"{counted(stored, 'fit')} stored: {failed:,} failed, {stalled:,} did not converge.",
        (failed or stalled) and "The measures leave those out, and may flatter a method for it.",
        lacking and f"The study is incomplete, with {counted(lacking, 'fit')} still to run.",
    )


def failures(summary: Summary) -> pd.DataFrame:
    """Failures with the same method, status and message, counted, with the first of each."""
    rows = summary.measures["failures"]
    groups = rows.groupby(["series", "status", "message"], sort=False)
    first = {name: (name, "first") for name in ("condition", "cell", "replicate")}
    table = groups.agg(count=("cell", "size"), **first).reset_index()
    verbs = table["status"].replace("not_converged", "did not converge")
    table["what"] = [f"{count} {verb}" for count, verb in zip(table["count"], verbs, strict=True)]
    return table.sort_values(["status", "count"], ascending=[True, False], kind="stable")


def summary_text(summary: Summary) -> str:
    """For a terminal, within 80 columns: the two tables in brief, and what went wrong."""
    tables = list(map(_target_in_brief, summary.by_estimand))
    tables += [_measures_in_brief(summary)] if summary.headline() else []
    tables += [fill(text, _WIDTH) for text in _answers(summary)]  # last, to stay on the screen
    messages = [
        f"{group['series']}, {group['what']}: {' '.join(group['message'].split())[:200]}"
        for group in failures(summary).to_dict("records")
    ]
    messages = abridged(messages, _MOST_MESSAGES, "The other messages are in tables/failures.csv.")
    ending = (fill(text.rstrip(": "), _WIDTH) for text in [completeness(summary), *messages])
    title = fill(summary.options.title or "", _WIDTH)
    return "\n".join([title, "\n\n".join(tables), *ending]).strip("\n")


def summary_html(summary: Summary) -> str:
    """The two tables for a notebook, with all their text escaped."""
    tables = [(target_table(each), target_note(each)) for each in summary.by_estimand]
    if summary.headline():
        tables.append((summary_table(summary), summary_note(summary)))
    parts = [f"<p><b>{escape(title)}</b></p>"] if (title := summary.options.title) else []
    parts += [f"<p>{escape(text)}</p>" for text in _answers(summary)]
    for place, (table, note) in enumerate(tables, 1):
        text, more = _first_conditions(table)
        with pd.option_context("display.max_colwidth", None):
            parts += [text.to_html(index=False, border=0, classes="tex2jax_ignore mathjax_ignore")]
        ending = completeness(summary) if place == len(tables) else ""
        parts.append(f"<p><small>{escape(f'{note} {ending} {more}')}</small></p>")
    return "".join(parts)


def _answers(summary: Summary) -> list[str]:
    """The findings on when each method works, about the first estimand."""
    if not summary.asks_when:
        return []
    about = f"These are about {target_name(summary)}." if summary.by_estimand[1:] else ""
    return [*findings(summary), *filter(None, [joined(about, findings_note(summary))])]


def by_condition(text: pd.DataFrame, caption: str, note: str) -> Table:
    """With the conditions as headings. A constant n takes the place of "n" in the note."""
    if text["n"].nunique() == 1:
        text, note = text.drop(columns="n"), note.replace(" n ", f" {text['n'].iloc[0]} ", 1)
    return Table(text, caption, note, headings=1)


def _target_in_brief(summary: Summary) -> str:
    """Only the main measures, so that a method takes one line."""
    text, more = _first_conditions(target_table(summary))
    text["Condition"] += ": true effect " + text.pop("True")
    spread = "mse" if summary.region.is_sampled else "empirical_se"
    shown = [summary.formats[name].heading for name in ("bias", spread, "coverage")]
    text[shown[1]] = text[shown[1]].str.partition(" (")[0]
    null, grids = summary.target["is_null"][: len(text)].to_numpy(), []
    for meaning, rows in {"type_i_error": text[null], "power": text[~null]}.items():
        if not rows.empty:
            columns = [
                *text.columns.intersection(_LABELS, sort=False),
                *shown,
                summary.formats[meaning].heading,
            ]
            grids.append(Table(rows[columns], headings=1).text(_WIDTH))
    title = f"T{target_name(summary)[1:]} ({target_scale(summary)})"
    title += ", averaged over the region" * summary.region.is_sampled
    note = "Monte Carlo SE in brackets; more measures are in tables/target.csv."
    note = joined(note, *_target_caveats(summary), more)
    return fill(title, _WIDTH) + "\n" + "\n\n".join([*grids, fill(note, _WIDTH)])


def _measures_in_brief(summary: Summary) -> str:
    """Only the measures that the study asked for keep their MCSE, to fit the screen."""
    text, more = _first_conditions(summary_table(summary))
    for heading in text.columns.drop(_LABELS, errors="ignore")[len(summary.records.ideals) :]:
        text[heading] = text[heading].str.partition(" (")[0]
    text.iloc[:, 2:] = text.iloc[:, 2:].replace(f"{BEST} ", "*", regex=True)
    note = joined(
        "Means over n replicates (Monte Carlo SE). *: the best beyond Monte Carlo error.",
        "Each is an average over the region." * summary.region.is_sampled,
        summary.selects
        and f"TPR, FPR, FDR and Exact are for {TRANSITION_NAMES[summary.transition]}.",
        *empty_notes(summary),
        dagger_note(text["Method"]),
        more,
    )
    return by_condition(text, "", note).text(_WIDTH)


def _first_conditions(text: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows that a screen has room for, and a sentence on the others."""
    shown = text["Condition"][:_MOST_ROWS].unique()
    hidden = text["Condition"].nunique() - len(shown)
    more = f"{hidden} more conditions are in the report." if hidden else ""
    return text[text["Condition"].isin(shown)].copy(), more
