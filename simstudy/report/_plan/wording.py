"""What a plan says of each answer: its warnings, and a paragraph for a protocol."""

from pathlib import Path

import numpy as np
import pandas as pd

from simstudy import __version__
from simstudy.report.naming import TRANSITION_NAMES
from simstudy.report.text._methods import baseline_text, method_text
from simstudy.study.planning.aim import Aim, Batch, excess, pooled
from simstudy.study.planning.answers import Answer
from simstudy.study.planning.search import CLEAR

LEVEL = 0.05
_TITLES = {
    "power": "power",
    "width": "mean width of the 95% interval",
    "coverage": "coverage of the 95% interval",
    "tpr": "true positive rate",
    "fpr": "false positive rate",
    "fdr": "false discovery rate",
    "exact": "chance of selecting exactly the true covariates",
    "msep": "mean MSEP",
}


def measure_title(aim: Aim) -> str:
    """Such as "power"."""
    return _TITLES.get(aim.measure, f"mean {aim.measure}")


def measure_text(aim: Aim, value: float) -> str:
    """A value of the aim's measure, as a percentage if it is a share."""
    if np.isnan(value):
        return ""
    return (
        f"{100 * value:.1f}%".replace(".0%", "%")
        if aim.kind in ("binary", "share")
        else f"{value:.3g}"
    )


def value_text(answer: Answer, value: float) -> str:
    """A value of the setting that is solved for."""
    axis = answer.question.axis
    if axis.whole or abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.4g}" if axis.scale == "ratio" else f"{value:.3g}"


def interval_text(answer: Answer) -> str:
    """The answer's Monte Carlo interval, which may be open on one side."""
    solution = answer.search.solution
    lower, upper = (value_text(answer, end) for end in (solution.lower, solution.upper))
    if np.isnan(solution.lower):
        return f"at most {upper}"
    return f"at least {lower}" if np.isnan(solution.upper) else f"{lower} to {upper}"


def errors(fits: pd.DataFrame | None) -> Batch:
    """The estimates of the target less its true value."""
    values = np.empty(0) if fits is None else (fits["estimate"] - fits["true"]).to_numpy(float)
    return Batch(0, values[np.isfinite(values)])


def warnings_of(answer: Answer) -> list[str]:
    """All that a reader should know before relying on the answer."""
    found = answer.search.solution.status == "found"
    notes = [*_of_the_answer(answer), *_of_bias(answer)] if found else [_no_answer(answer)]
    if failed := len(answer.failures):
        counted = "count as not rejecting" if answer.aim.measure == "power" else "are left out"
        notes.append(
            f"{failed:,} of {answer.fits:,} fits failed, and {counted}. "
            f"The first said: {answer.failures[0]}"
        )
    return notes


def _no_answer(answer: Answer) -> str:
    aim, solve, batches = answer.aim, answer.question.solve, pooled(answer.search.batches)
    title, status = measure_title(aim), answer.search.solution.status
    if len(answer.failures) == answer.fits or status == "no values":
        return f"No answer: the fits gave no {title}."
    if aim.measure == "power" and not answer.has_intervals:
        return "No answer: no fit gave a standard error or an interval for the target."
    first, last = (
        f"{measure_text(aim, batch.mean)} at {value_text(answer, batch.value)}"
        for batch in (batches[0], batches[-1])
    )
    if status == "flat":
        mean = np.concatenate([batch.scores for batch in batches]).mean()
        span = " to ".join(value_text(answer, batches[end].value) for end in (0, -1))
        return (
            f"No answer: the {title} does not move measurably with {solve}. "
            f"From {span} it is about {measure_text(aim, mean)}."
        )
    nearest = min(batches, key=lambda batch: abs(excess(batch, aim.value, aim.kind)))
    if abs(excess(nearest, aim.value, aim.kind)) < 2:
        return (
            f"No answer: the {title} is {first} and {last}. It comes within Monte Carlo error of "
            f"the aim, at {value_text(answer, nearest.value)}, but does not clearly cross it."
        )
    return (
        f"No answer: an aim of {measure_text(aim, aim.value)} is not reached, for the {title} "
        f"stays {status} it. It is {first} and {last}. aim.range bounds the search."
    )


def _of_the_answer(answer: Answer) -> list[str]:
    aim, solution, confirmed, notes = answer.aim, answer.search.solution, answer.confirmed, []
    axis = answer.question.axis
    width = np.ptp(axis.position(np.array([solution.lower, solution.upper]))) / 2
    usual = 1.5 * aim.precision * (2 if axis.scale == "linear" else 1)
    if not solution.is_precise and not width <= usual:
        notes.append(
            f"The answer is less precise than aim.precision={aim.precision:g} asks: "
            f"{interval_text(answer)}. More replicates would narrow it."
        )
    assert confirmed is not None
    if len(confirmed.scores) > 1 and not _is_confirmed(answer, confirmed):
        notes.append(
            f"New replicates do not confirm the answer: the {measure_title(aim)} there is "
            f"{measure_text(aim, confirmed.mean)}. It may jump with {answer.question.solve}."
        )
    return notes


def _is_confirmed(answer: Answer, confirmed: Batch) -> bool:
    """Whether new replicates agree with the curve, allowing for the errors of both."""
    aim, solution, axis = answer.aim, answer.search.solution, answer.question.axis
    slack = 0.0
    if solution.curve and np.isfinite(solution.lower + solution.upper):
        ends = solution.curve.mean(axis.position(np.array([solution.lower, solution.upper])))
        slack = np.abs(ends - aim.value).max()
    is_near = abs(confirmed.mean - aim.value) <= 2 * slack
    return bool(is_near or abs(excess(confirmed, aim.value, aim.kind)) <= CLEAR + 0.5)


def _of_bias(answer: Answer) -> list[str]:
    from scipy.stats import binom

    notes, rejected = [], answer.type_1_error
    if rejected and binom.sf(rejected.scores.sum() - 1, len(rejected.scores), LEVEL) < 0.005:
        notes.append(
            f"The type I error is {100 * rejected.mean:.1f}% and not 5%, so the power means little."
        )
    elif not rejected and answer.aim.measure == "power":
        notes.append("The type I error is unknown, since the generator cannot set target.ratio=1.")
    for where, fits in (("with no effect", answer.null), ("at the answer", answer.target)):
        if abs((error := errors(fits)).mean) > CLEAR * error.mcse:
            notes.append(
                f"The method is biased {where}: by {error.mean:+.3f} in the log hazard ratio "
                f"(MCSE {error.mcse:.3f})."
            )
    return notes


def paragraph(answer: Answer) -> str:
    """For a protocol. It is built from the cell at the answer."""
    aim, cell, confirmed, events = answer.aim, answer.cell, answer.confirmed, answer.events
    assert cell and confirmed
    design, solve = cell.design, answer.question.solve
    value = value_text(answer, answer.search.solution.value)
    solved = {"n_train": f"{value} subjects", "target.ratio": f"a hazard ratio of {value}"}
    subjects = "" if solve == "n_train" else f" in {design.n_train:,} subjects"
    deaths = events["observed_02"] + events["observed_12"]
    record = cell.record(Path())
    method = record["method"]
    facts = design.facts.description
    sentences = [
        f"The study was planned by simulation, with simstudy {__version__}.",
        design.summary,
        f"The design was as follows. {'; '.join(f'{k}: {v}' for k, v in facts.items())}.",
        f"Each simulated cohort was analysed by {method['label']}.",
        method_text(method, design),
        baseline_text([record]),
        f"The aim was a {measure_title(aim)} of {measure_text(aim, aim.value)}{_object(answer)}.",
        f"It is reached with {solved.get(solve, f'{solve}={value}')}{subjects} "
        f"(95% Monte Carlo interval {interval_text(answer)}).",
        f"In {len(confirmed.scores):,} further cohorts the {measure_title(aim)} was "
        f"{measure_text(aim, confirmed.mean)} (Monte Carlo standard error "
        f"{measure_text(aim, confirmed.mcse)}).",
    ]
    if rejected := answer.type_1_error:
        sentences.append(
            f"In {len(rejected.scores):,} cohorts with no effect, the type I error was "
            f"{measure_text(aim, rejected.mean)} ({measure_text(aim, rejected.mcse)})."
        )
    sentences.append(
        f"Such a cohort is expected to have {events['true_01']:,.0f} onsets, "
        f"{events['observed_01']:,.0f} diagnoses and {deaths:,.0f} deaths."
    )
    return " ".join(filter(None, [*sentences, *_of_bias(answer)]))


def _object(answer: Answer) -> str:
    """What the measure is of."""
    aim, cell = answer.aim, answer.cell
    assert cell
    if aim.is_stored_score:
        return ""
    transition = TRANSITION_NAMES[aim.transition(cell)]
    if aim.measure not in ("power", "width", "coverage"):
        return f" among the covariates of {transition}"
    name, column = cell.design.target_position or ("", 0)
    covariate, ratio = cell.design.names[column], np.exp(cell.design.estimands[name][column])
    is_known = np.isfinite(ratio) and answer.question.solve != "target.ratio"
    effect = f"the effect of {covariate} on {transition}"
    effect += f", at a hazard ratio of {ratio:.3g}" if is_known else ""
    test = ", in a two-sided test at the 5% level" if aim.measure == "power" else ""
    return f"{', on the log scale,' if aim.measure == 'width' else ''} for {effect}{test}"
