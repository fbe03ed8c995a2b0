"""The answer to "when?": where each method can be trusted, and which settings matter.

The page, the terminal and a notebook all show these sentences.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.report.naming import is_number, lowered, setting_name, value_words
from simstudy.report.summary import Summary
from simstudy.report.surfaces import CLEAR, Factor, Response, by_importance
from simstudy.report.table import abridged, fixed, joined, listed, span

ENOUGH_COVERAGE, LEAST_COVERAGE, MOST_FAILURES = 0.9, 0.8, 0.1
# How a rule is introduced, by the share of the places that it names in which it must hold.
_PURITIES = {0.97: "for example with", 0.75: "and usually with"}
_SMALLEST = 0.01  # a share of the region that is worth a mention
_WORTH_A_BOUND = 1.5  # how much larger a further bound must make a rule's part of the region
_CUTS, _MOST_TRIED = 12, 6  # along a sampled setting, and settings for a rule
_MOST_METHODS, _MOST_SETTINGS, _MOST_MEASURES = 8, 4, 2


def findings(summary: Summary) -> list[str]:
    """A few sentences for each method, and then for each rival of the reference."""
    region, sentences = summary.region, []
    if region.obstacle:
        return [f"The measures are not mapped, as {region.obstacle}."]
    for series in summary.cells["series"].unique():
        mapped = {m: region.fitted(m).get(series) for m in summary.mapped()}
        parts = {measure: part for measure, part in mapped.items() if part}
        ranges = listed(_range(summary, *item) for item in parts.items())
        trust = _trust(summary, series, parts)
        opening = "Its" if trust and summary.has_target else f"For {series}, the"
        sentences += [joined(trust, f"{opening} {ranges}.")] * bool(parts)
    rivals = [_contest(summary, *item) for item in summary.differences().items()]
    rest = "The other {} are in the figures and tables."
    return [*abridged(sentences, _MOST_METHODS, rest), *abridged(rivals, _MOST_METHODS, rest)]


def findings_note(summary: Summary) -> str:
    """How to read the `findings`."""
    mapped = summary.mapped()
    return joined(
        "coverage" in mapped
        and f"A method is trusted where its 95% intervals cover at least {ENOUGH_COVERAGE:.0%} by"
        f" the surface, and {LEAST_COVERAGE:.0%} by its lower limit. It fails where even the upper"
        f" limit is under {ENOUGH_COVERAGE:.0%}, provided that this is clear somewhere.",
        "failure" in mapped
        and f"It must also complete {1 - MOST_FAILURES:.0%} of its fits, and the other measures are"
        " of those that it completes. They are left out where it completes under half.",
        mapped and f"A clear finding rests on {CLEAR:.1%} limits, as many places are looked at.",
        mapped and summary.region.is_sampled and "A range leaves out the outer 1% at each end.",
        mapped and "A measure that no setting moves has the 95% limits of its mean in brackets.",
    )


def _trust(summary: Summary, series: str, parts: dict[str, Response]) -> str:
    if not (coverage := parts.get("coverage")):
        return ""
    places = coverage.everywhere
    mean, lower, upper, _, highest = coverage.limits(places, 0.95, CLEAR)
    good = (mean >= ENOUGH_COVERAGE) & (lower >= LEAST_COVERAGE)
    bad, clearly = upper < ENOUGH_COVERAGE, highest < ENOUGH_COVERAGE
    if failure := parts.get("failure"):
        rate, lower, _, lowest, _ = failure.limits(places, 0.95, CLEAR)
        good &= rate <= MOST_FAILURES
        bad, clearly = bad | (lower > MOST_FAILURES), clearly | (lowest > MOST_FAILURES)
    fails = _where(summary, coverage, bad) if clearly.mean() >= _SMALLEST else ""
    # Without a clear failure, a rule for the trusted part would only describe noise.
    trusted = _where(summary, coverage, good, with_rule=bool(fails))
    name = series if summary.has_target else f"The coverage of {series}"
    if not (trusted or fails):
        return f"{name} cannot be judged: the limits of its surface are too wide."
    if not trusted:
        return joined(f"{name} fails {fails}.", not bad.all() and "Nowhere is it shown to hold.")
    elsewhere = f"It fails {fails}." if fails else not good.all() and "Elsewhere it is in doubt."
    return joined(f"{name} can be trusted {trusted}.", elsewhere)


def _contest(summary: Summary, series: str, difference: Response) -> str:
    """Where a method is better than the reference, and where it is worse."""
    form, reference = summary.formats[summary.ranked_by], summary.reference_series
    _, lower, upper = difference.limits(difference.everywhere, CLEAR)
    sides = (upper < 0, lower > 0) if form.ideal == -np.inf else (lower > 0, upper < 0)
    ours, theirs = (_where(summary, difference, side) for side in sides)
    title = lowered(form.title)
    if not (ours or theirs):
        return f"{series} and {reference} nowhere differ clearly in {title}."
    winner, loser, where, other = (
        (reference, series, theirs, ours) if theirs else (series, reference, ours, theirs)
    )
    return joined(
        f"{winner} has a clearly better {title} than {loser} {where}.",
        other and f"{loser} overtakes it {other}.",
    )


def _range(summary: Summary, measure: str, part: Response) -> str:
    """Such as "bias runs from -0.5 to 0.1". One that does not vary is given with its limits."""
    form, (mean,) = summary.formats[measure], part.limits(part.everywhere)
    digits, unit = (0, "%") if form.scale == 100 else (form.digits, "")
    title = lowered(form.title if unit else form.heading).replace(", ", " for ")

    def text(values: Floats) -> str:
        return span(form.scale * values, lambda value: fixed(value, digits) + unit)

    if not len(mean := mean[np.isfinite(mean)]) or np.isnan(overall := part.limits({}, 0.95)).any():
        return f"{title} is unknown, as most fits fail"
    ends = np.quantile(mean, [_SMALLEST, 1 - _SMALLEST]) if summary.region.is_sampled else mean
    if part.varies and " to " in text(ends):
        return f"{title} runs from {text(ends)}"
    return f"{title} is about {text(overall[0])} ({text(np.ravel(overall[1:]))})"


def _where(summary: Summary, part: Response, holds: Bools, with_rule: bool = True) -> str:
    """How much of the region these places are, with a rule for some of them; empty if none."""
    whole = "the region" if summary.region.is_sampled else "the conditions"
    if (share := holds.mean()) < _SMALLEST:
        return ""
    if share == 1:
        return f"throughout {whole}"
    text = f"in {min(share, 0.99):.0%} of {whole}"
    for purity, words in _PURITIES.items():
        if with_rule and share < purity and (rule := _rule(part, holds, purity)):
            return f"{text}, {words} {rule}"
    return text


def _rule(part: Response, holds: Bools, purity: float) -> str:
    """The largest corner of the region in which it holds, by bounds on up to three settings."""
    cuts = {factor: _cuts(factor) for factor in by_importance([part])[:_MOST_TRIED]}
    places = {factor: factor.places(part.everywhere[factor.name]) for factor in cuts}
    steps = {f: np.searchsorted(f.places(cuts[f]), places[f]) for f in cuts}
    best, largest = list[str](), _SMALLEST * len(holds)
    for group in (group for size in (1, 2, 3) for group in combinations(cuts, size)):
        counts = np.zeros([2, *(len(cuts[factor]) + 1 for factor in group)])
        np.add.at(counts, (holds.astype(int), *(steps[factor] for factor in group)), 1)
        for sides in product((1, -1), repeat=len(group)):
            within = counts[(slice(None), *(slice(None, None, side) for side in sides))]
            for axis in range(len(group)):
                within = within.cumsum(axis + 1)
            sizes = np.where(within[1] >= purity * within.sum(axis=0), within[1], 0)
            sizes = sizes[(slice(-1),) * len(group)]  # the last step bounds nothing
            if sizes.max(initial=0) > largest * _WORTH_A_BOUND ** max(len(group) - len(best), 0):
                largest, ends = sizes.max(), np.unravel_index(sizes.argmax(), sizes.shape)
                best = list(map(_bound, group, map(cuts.get, group), sides, ends))
    return listed(best)


def _cuts(factor: Factor) -> list:
    """The values after which a rule may cut the factor: round numbers, or its levels."""
    if not factor.interval:
        return list(factor.levels[:-1])
    low, high = factor.interval.low, factor.interval.high
    digits = 2 + int(np.log10(max(abs(low), abs(high)) / (high - low)).clip(0))
    rounded = {float(f"{v:.{digits}g}") for v in factor.values(np.arange(1, _CUTS) / _CUTS)}
    return sorted(value for value in rounded if low <= value < high)


def _bound(factor: Factor, cuts: Any, side: int, end: Any) -> str:
    """Such as "the years between visits up to 2"."""
    title, place = setting_name(factor.name), end if side > 0 else len(cuts) - 1 - end
    if factor.interval:
        return f"{title} {'up to' if side > 0 else 'above'} {value_words(factor.name, cuts[place])}"
    levels = factor.levels[: place + 1] if side > 0 else factor.levels[place + 1 :]
    if len(levels) > 2 and all(map(is_number, levels)):
        return f"{title} from {levels[0]:g} to {levels[-1]:g}"
    return f"{title} at {listed((value_words(factor.name, level) for level in levels), 'or')}"


def what_matters(summary: Summary) -> Iterator[str]:
    """For the first measures: the settings that explain their variation, and those that do not."""
    for measure in summary.mapped()[:_MOST_MEASURES]:
        parts = summary.region.fitted(measure)
        title = lowered(summary.formats[measure].title)
        flat = [series for series, part in parts.items() if not part.varies]
        for series in (series for series in parts if series not in flat):
            yield f"The {title} of {series} {_depends(parts[series].variation)}"
        if flat:
            yield f"No setting clearly changes the {title} of {listed(flat, 'or')}."


def _depends(variation: pd.DataFrame) -> str:
    rows = variation[variation["matters"]].sort_values("share", ascending=False)
    parts = [
        f"{_titles(filter(None, names), 'together with')} ({share:.0%})"
        for *names, share in rows[["setting", "second", "share"]].to_numpy()
    ]
    parts[0] = parts[0].removesuffix(")") + " of its variation)"
    acting = {*rows["setting"], *rows["second"]}
    idle = _titles((name for name in variation["setting"].unique() if name not in acting), "or")
    named = listed(parts[:_MOST_SETTINGS])
    return joined(
        f"depends {'most ' * (len(parts) > _MOST_SETTINGS)}on {named}.",
        idle and f"Little or no effect shows for {idle}.",
    )


def _titles(settings: Iterable[str], word: str) -> str:
    return listed(map(setting_name, settings), word)
