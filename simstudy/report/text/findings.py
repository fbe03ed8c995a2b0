"""What the results say, in sentences. Every number and every direction is computed."""

from collections.abc import Iterator

import pandas as pd
from scipy.special import bdtrc

from simstudy.measures.comparison import EVENT_TITLES, ORACLE
from simstudy.measures.records import margin
from simstudy.report.tables.display import against_reference
from simstudy.report.tables.numbers import MISSING, MSEP_SCALE, counted, listed, span
from simstudy.report.tables.summary import Summary
from simstudy.report.text._headline import best_methods

_OFTEN = 0.2  # a false selection is named when its frequency is clearly above this
_MOST_NAMED = 6


def completeness(summary: Summary) -> str:
    """How many fits are stored, went wrong or are still to run."""
    fits = summary.measures["fits"]
    stored, failed, stalled = (int(fits[name].sum()) for name in ("n", "failed", "not_converged"))
    lacking = int((fits["requested"] - fits["n"]).clip(lower=0).sum())
    sentences = [
        f"{counted(stored, 'fit')} stored: {failed:,} failed, {stalled:,} did not converge."
    ]
    if failed:
        sentences.append("Failed fits have no values, so the measures leave them out.")
    if stalled:
        sentences.append("Unconverged fits stay in the measures.")
    if lacking:
        sentences.append(f"The study is incomplete, with {counted(lacking, 'fit')} still to run.")
    return " ".join(sentences)


def winners(summary: Summary) -> str:
    """Which methods the summary table marks as the best, and by how much."""
    return best_methods(summary)


def findings(summary: Summary) -> dict[str, list[str]]:
    """Sentences by topic. A range spans the study's conditions."""
    measures = summary.measures
    frequency = measures["selection_frequency"]
    frequency = frequency.assign(label=summary.covariate_labels(frequency))
    topics = {
        "The target": _target(measures["target"]) if summary.has_target else [],
        "Prediction": _prediction(measures["msep"], against_reference(summary)),
        "Selection": _selection(measures["selection_rates"], frequency) if summary.selects else [],
        "Intervals after selection": (
            _intervals(measures["intervals"], summary.selects) if summary.asks("intervals") else []
        ),
        "Beside the paper": _published(measures["published"]) if summary.of_paper else [],
    }
    return {topic: found for topic, sentences in topics.items() if (found := list(sentences))}


def _target(table: pd.DataFrame) -> Iterator[str]:
    percent = "{:.1%}".format
    for name, rows in table[table["n"] > 0].groupby("series", sort=False):
        null = rows["true"] == 0
        parts = {
            "bias": span(rows["bias"], "{:z.3f}".format),
            "coverage": span(rows["coverage"], percent),
            "type I error": span(rows.loc[null, "rejection"], percent),
            "power": span(rows.loc[~null, "rejection"], percent),
        }
        if known := [f"{measure} {text}" for measure, text in parts.items() if text != MISSING]:
            yield f"{name}: {listed(known)}."


def _prediction(msep: pd.DataFrame, paired: pd.DataFrame) -> Iterator[str]:
    paired = paired[paired["measure"] == "msep"]
    for name, rows in msep[msep["n"] > 0].groupby("series", sort=False):
        text = f"{name}: mean MSEP \N{MULTIPLICATION SIGN}{MSEP_SCALE:,} is "
        text += span(MSEP_SCALE * rows["mean"], "{:.2f}".format)
        if rows["oracle_ratio"].notna().any():
            text += f", which is {span(rows['oracle_ratio'], '{:.2f}'.format)} times the oracle's"
        rivals = paired[(paired["series"] == name) & (paired["n"] > 1)]
        yield f"{text}." + ("" if rivals.empty else _verdict(rivals))


def _verdict(pairs: pd.DataFrame) -> str:
    half = margin(pairs["difference_mcse"], pairs["n"])
    better, worse = pairs["difference"] < -half, pairs["difference"] > half
    verdicts = {"better": better, "worse": worse, "within Monte Carlo error": ~(better | worse)}
    parts = [
        f"{verdict} in {_where(pairs.loc[holds, 'condition'], len(pairs))}"
        for verdict, holds in verdicts.items()
        if holds.any()
    ]
    return f" Against {pairs['reference_label'].iloc[0]} on the same data: {'; '.join(parts)}."


def _where(conditions: pd.Series, total: int) -> str:
    if len(conditions) == total > 1:
        return f"all {total} conditions"
    names = ", ".join(f"({name})" if "," in name else name for name in conditions)
    return names if len(names) <= 60 else f"{len(conditions)} of {counted(total, 'condition')}"


def _selection(rates: pd.DataFrame, frequency: pd.DataFrame) -> Iterator[str]:
    rates = rates[(rates["method"] != ORACLE) & (rates["n"] > 0)]
    for name, rows in rates.groupby("series", sort=False):
        illness = rows["transition"] == "0->1"
        parts = [
            f"for {what}, TPR {span(part['tpr'], '{:.1%}'.format)}"
            f", FPR {span(part['fpr'], '{:.1%}'.format)}"
            f" and FDR {span(part['fdr'], '{:.1%}'.format)}"
            for what, part in (("illness", rows[illness]), ("death", rows[~illness]))
            if not part.empty
        ]
        mistakes = _false_selection(frequency[frequency["series"] == name])
        yield f"{name}: {'; '.join(parts)}.{mistakes}"


def _false_selection(rows: pd.DataFrame) -> str:
    null = rows[(rows["transition"] == "0->1") & (rows["true_effect"] == 0) & (rows["n"] > 0)]
    times = (null["frequency"] * null["n"]).round()
    often = null[bdtrc(times.astype(int) - 1, null["n"].astype(int), _OFTEN) < 0.001]
    if often.empty:
        return ""
    ranked = often.groupby(["covariate", "label"])["frequency"].max().nlargest(_MOST_NAMED)
    others = often["label"].nunique() - len(ranked)
    names = ", ".join(label for _, label in sorted(ranked.index))
    names += f" and {others} more" if others else ""
    where = _where(often["condition"].drop_duplicates(), null["condition"].nunique())
    return (
        f" Often selected for illness without any effect on it: covariate{'s' * (len(ranked) > 1)}"
        f" {names} ({span(often['frequency'], '{:.0%}'.format)} of replicates, in {where})."
    )


def _intervals(intervals: pd.DataFrame, selects: bool) -> Iterator[str]:
    pooled = intervals[(intervals["transition"] == "all") & (intervals["fits"] == "all")]
    everything = "all selected covariates" if selects else "all covariates"
    nouns = {"all": everything, "true": "the true ones", "false": "the false ones"}
    for name, rows in pooled.dropna(subset="coverage").groupby("series", sort=False):
        kinds = dict(list(rows.groupby("covariates", sort=False)))
        parts = [
            f"{span(kinds[kind]['coverage'], '{:.1%}'.format)} among {nouns[kind]}"
            for kind in (kinds if len(kinds) == len(nouns) else list(kinds)[:1])
        ]
        yield f"{name}: coverage of the 95% intervals is {', '.join(parts)}."


def _published(table: pd.DataFrame) -> Iterator[str]:
    topics = {
        "event counts of Table S2": (table["source"] == "Table S2", ".1f"),
        "TPRs of Table S3": (table["measure"] == "tpr", ".1%"),
        "FPRs of Table S3": (table["measure"] == "fpr", ".1%"),
    }
    for topic, (chosen, spec) in topics.items():
        if chosen.any():
            row = table.loc[table.loc[chosen, "difference"].abs().idxmax()]
            what = EVENT_TITLES.get(row["measure"], f"{row['series']}, {row['transition']}")
            error = "" if pd.isna(row["mcse"]) else f" (MCSE {row['mcse']:{spec}})"
            theirs = format(row["published"], spec.replace("1", "0"))
            yield (
                f"Among {chosen.sum()} {topic}, the largest gap is in {row['condition']}, {what}:"
                f" {row['ours']:{spec}}{error} here and {theirs} in the paper."
            )
    means = table[table["measure"] == "msep_mean"]
    if not means.empty:
        ratios = span(means["ours"] / means["published"], "{:.2f}".format)
        yield f"Where the paper gives a mean MSEP, to one digit, ours is {ratios} times that."
