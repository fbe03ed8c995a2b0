"""Signs that a table is not what it seems. A fit refuses each, until it is mended or accepted.

`OF_ANY_COHORT` and `OF_A_MODEL` list the checks. Those of the status codes and of exact times are
made where these are read, and that of a far value once there is a fit that it may sway. A false
alarm stops a user too, so each asks for far more evidence than a test would.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.encoding import MAX_LEVELS, Covariate
from simstudy.cohort.identifiers import names_groups, repeated_subjects
from simstudy.cohort.sampling import FEWEST_CLUSTERS, role_named
from simstudy.cohort.table import TableSettings, TypedTable, fold
from simstudy.cohort.values import Column, Doubt, describe_labels, label, name_rows, quoted
from simstudy.errors import InputError
from simstudy.shell import quote

MOST_SHOWN = 8
FEWEST = 10  # subjects or events, from which anything is concluded


def settled(notes: Iterable[str], accept: Collection[str], refuse: bool = True) -> list[str]:
    """The notes without the doubts about a column in `accept`. Any other doubt is refused."""
    accepted = set(map(fold, accept))
    notes = [n for n in notes if accepted.isdisjoint(map(fold, getattr(n, "columns", ())))]
    first: dict[str, Doubt] = {}  # by column: a second doubt mostly follows from the first
    for note in notes:
        if isinstance(note, Doubt) and first.keys().isdisjoint(note.columns):
            first |= dict.fromkeys(note.columns, note)
    if not (refuse and (doubts := list(dict.fromkeys(first.values())))):
        return notes
    names = dict.fromkeys([*accept, *(doubt.columns[0] for doubt in doubts)])
    setting = quote(f"accept=[{','.join(f'{n!r}' if ',' in n else n for n in names)}]")
    more = [f"There are {len(doubts) - MOST_SHOWN} more."] * (len(doubts) > MOST_SHOWN)
    ending = f"If the table is just as you mean it, set {setting}."
    raise InputError("\n".join([*doubts[:MOST_SHOWN], *more, ending]))


class AsRead(NamedTuple):
    """A table, and the cohort that it was read as.

    `roles` names the columns of the outcome and of the sampling. `columns` are the covariates at
    the cohort's rows, and `unnamed` those of them that are covariates only by default.
    """

    table: TypedTable
    roles: Mapping[str, str]
    reading: TableSettings
    cohort: Cohort
    columns: Mapping[str, Column]
    unnamed: Collection[str] = ()


SHARED_BY = 10  # rows a cluster, from which a level belongs to clusters and is not just rare
_IF_IGNORED = {
    "weight": "sampling weights. Without them, the estimates may be biased",
    "cluster": "groups of dependent subjects. Without them, the intervals may be too narrow",
    "imputation": "the numbers of imputed copies. Each copy would count as new subjects",
}


def unnamed_sampling(table: TypedTable, names: Iterable[str], subjects: int) -> Iterator[Doubt]:
    """One of these columns is named like weights, clusters or copies, and has such values."""
    for name in names:
        column, role = table[name], role_named(name) or ""
        counts = np.bincount(column.cells + 1)[1:]
        is_like = {
            "weight": column.is_numeric and column.limits[0] >= 0 and column.variety > 1,
            "cluster": 2 * FEWEST_CLUSTERS <= column.variety < subjects,
            "imputation": column.is_whole and len(counts) > 1 and not np.ptp(np.sort(counts)[:2]),
        }
        if is_like[role]:
            yield Doubt(
                f"Column '{name}' looks like {_IF_IGNORED[role]}. Set "
                f"{quote(f'columns.{role}={name}')}, or put it in exclude."
            ).about(name)


def _repeated_subjects(read: AsRead) -> Iterator[Doubt]:
    is_wide = read.reading.layout == "wide"
    for column, rows in repeated_subjects(read.table, read.roles) if is_wide else ():
        yield Doubt(
            f"Column '{column.name}' repeats in {name_rows(column.index, rows)}, as if subjects "
            "had several rows. Each would count as another subject, and the intervals would be "
            "too narrow. Keep one row a subject; or see layout=visits for visits, and "
            "columns.imputation for imputed copies."
        ).about(column.name)


def _ages_without_entry(read: AsRead) -> Iterator[Doubt]:
    """A column is like an age at entry, or nothing happens for a long time after 0."""
    outcome, table, roles = read.cohort.outcome, read.table, read.roles
    if "entry" in roles or "left" not in roles or len(outcome) < FEWEST:
        return
    seen = np.where(outcome.ill & (outcome.left == 0), outcome.right, outcome.left)
    first, last = np.quantile(seen, 0.01, method="lower"), outcome.time.max()
    left, time = (table[roles[role]].numbers for role in ("left", "time"))
    rounding = min(last / 25, 1)  # of an age to whole years
    latest = np.where(left > 0, left, np.inf if first else 0) + rounding

    def is_entry(column: Column) -> bool:
        entry = column.numbers
        if np.any(entry[:50] > latest[:50]) or np.any(entry > latest) or column.limits[0] < 0:
            return False
        if column.variety < FEWEST or (known := np.isfinite(entry + time)).mean() < 0.9:
            return False
        (slope, follow_up), squares = np.polyfit(entry[known], time[known], 1, cov=True)
        return bool(4 * squares[0, 0] ** 0.5 < slope < 1.3 and follow_up > 1.5)

    entries = [name for name in table.names if name not in roles.values() and is_entry(table[name])]
    if entries or (last > 25 and first > last / (6 if 60 < last < 125 else 4)):
        setting = quote(f"columns.entry={entries[0]}") if entries else "columns.entry"
        yield Doubt(
            f"Everyone would be at risk from time 0, yet in '{roles['left']}' hardly anyone was "
            f"seen before {first:g}. If the times are ages, name the age at entry: {setting}."
        ).about(roles["time"], roles["left"], roles["right"], *entries)


def _deaths_at_the_end(read: AsRead) -> Iterator[Doubt]:
    outcome, name = read.cohort.outcome, read.roles.get("dead") or read.roles["state"]
    at_end = outcome.dead[outcome.time == outcome.time.max()]
    if len(at_end) >= FEWEST and at_end.all():
        yield Doubt(
            f"By column '{name}', all {len(at_end)} subjects who are followed to the very end die "
            "at that moment. If it marks the living, set codes.dead to the value that means death."
        ).about(name)


def _odd_values(read: AsRead) -> Iterator[Doubt]:
    return odd_values(read.cohort.covariates, read.columns, read.reading)


def odd_values(
    covariates: Iterable[Covariate], columns: Mapping[str, Column], reading: TableSettings
) -> Iterator[Doubt]:
    """Codes among a covariate's measurements, and two spellings of a factor's level."""
    for covariate in covariates:
        name, column = covariate.name, columns[covariate.name]
        plain = {level: fold(level).rstrip(".") for level in covariate.levels}
        spellings = Counter(plain.values())
        alike = [level for level in plain if spellings[plain[level]] > 1]
        if alike and not (len(alike) == 3 and len(alike[0]) == 2):  # as in AA, Aa and aa
            text = f"Column '{name}' has {quoted(alike)} as separate levels. Spell each in one way."
            yield Doubt(text).about(name)
        is_open = covariate.kind == "number" and reading.codes_named_for(name) is None
        if is_open and (codes := _codes_for_unknown(column)):
            rows, listed = np.isin(column.numbers, codes), ",".join(map(label, codes))
            others = column.numbers[~rows]
            yield Doubt(
                f"Column '{name}' has {listed} in {name_rows(column.index, rows)}, and is "
                f"otherwise from {others.min():g} to {others.max():g}. If that means a missing "
                f"value, set {quote(f'missing_codes.{name}=[{listed}]')} missing=drop."
            ).about(name)


_HIGH_CODE = re.compile(r"([789])\1*(\.\1+)?|9+[5-8]")
_LOW_CODE = re.compile(r"-[123]|-([789])\1*(\.\1+)?|-9+[5-8]")


def _codes_for_unknown(column: Column) -> list[float]:
    """The values at either end of a column that are customary codes or tied, and stand apart."""
    codes: list[float] = []
    for sign, customary, end in zip((-1, 1), (_LOW_CODE, _HIGH_CODE), column.limits, strict=True):
        is_customary = customary.fullmatch(label(end))
        if not is_customary and not 3 <= np.count_nonzero(column.numbers == end) < len(column) / 5:
            continue
        numbers = column.numbers[~np.isin(column.numbers, codes)]
        values, counts = np.unique(sign * numbers, return_counts=True)
        ends = [label(sign * value) for value in values[:1:-1][:4]]
        for k in range(len(ends), 0, -1):
            are_codes = all(map(customary.fullmatch, ends[:k]))
            if (are_codes or k == 1) and _stand_apart(values, counts, k, sign, are_codes):
                codes += sorted(map(float, ends[:k]))
                break
    return codes


def _stand_apart(values: Floats, counts: Ints, k: int, sign: int, are_codes: bool) -> bool:
    """Whether the last k of these rising values are no part of the others' tail.

    A tail skips values only where it is thin, and there it has no ties. At the low end, `sign` is
    -1 and the values are negated.
    """
    code, heap, edge = values[-k], counts[-k:].sum(), values[-k - 1]
    gap, span, step = code - edge, edge - values[0], np.diff(values[:-k])[-3:].max()
    if not are_codes:  # such as 0, which is often a true value
        return bool(heap >= 5 and len(values) > MAX_LEVELS and gap > span / 5)
    if sign < 0 and edge <= 0 < code:  # the only negative values: are they too many, or too few?
        expected, noise = counts[-k - 1] ** 2 / counts[-k - 2], 3 * np.sqrt(heap)
        is_odd = span > 3 and not heap - noise < expected < 2 * (heap + noise)
        is_odd |= len(values) == 3 and 4 * heap < counts[:2].min()  # beside 0 and 1
        if code >= 7 or (is_odd and counts[-k:].min() >= 5 and (k == 1 or values[-1] > k)):
            return True
    skipped, ties = gap / step - 1, np.sqrt(min(heap, 4) * counts[-k - 1])
    is_lone_code = gap > span and set(label(abs(values[-1]))) <= {"9", "."}
    return bool(skipped * ties >= 8 and (gap > span / 10 if heap >= 3 else is_lone_code))


def _levels_of_few_clusters(read: AsRead) -> Iterator[Doubt]:
    """A robust error of a level rests on the clusters that have it, however many subjects do."""
    cohort = read.cohort
    if cohort.clusters is None:
        return
    clusters = pd.Series(cohort.clusters[cohort.follow_up.subject])
    for name in (covariate.name for covariate in cohort.covariates if covariate.kind != "number"):
        counts = clusters.groupby(read.columns[name].identities).agg(["nunique", "size"])
        is_shared = counts["size"] >= SHARED_BY * counts["nunique"]
        if len(counts) > 1 and (fewest := counts["nunique"][is_shared].min()) < FEWEST_CLUSTERS:
            yield Doubt(
                f"Column '{name}' has a level in only {fewest:g} of the clusters, and a robust "
                f"error needs {FEWEST_CLUSTERS}. Its interval would be too narrow. Merge that "
                "level with another, or put the column in exclude."
            ).about(name)


def _numbered_groups(read: AsRead) -> Iterator[Doubt]:
    """A number that stands for a category: by its name, its labels, or its erratic risks."""
    cohort, outcome = read.cohort, read.cohort.outcome
    lines, exposure = set().union(*cohort.terms), outcome.time - outcome.entry
    reasons = {}
    for name in (c.name for c in cohort.covariates if c.kind == "number" and c.name in lines):
        column, labels = read.columns[name], read.columns[name].declared.labels
        is_named = names_groups(name)
        if not column.is_whole or not 2 < column.variety <= (np.inf if is_named else MAX_LEVELS):
            continue
        codes, level = np.unique(cohort.at_entry[name], return_inverse=True)
        is_few = len(codes) <= 12 and read.reading.codes_named_for(name) is None
        if is_few and any(label(code) in labels for code in codes[1:-1]):
            reasons[name] = describe_labels(column, np.isin(column.codes, list(labels)))
        elif is_few and (form := column.declared.lost_format):
            reasons[name] = f"Column '{name}' has the SAS format {form}, but no formats.sas7bcat"
        elif is_named:
            reasons[name] = f"Column '{name}' is named like a group, and numbered"
        elif any(_is_erratic(codes, level, e, exposure) for e in (outcome.incident, outcome.dead)):
            reasons[name] = f"The risks go up and down over the values of column '{name}'"
    setting = quote(f"categorical=[{','.join(reasons)}]")
    for name, why in reasons.items():
        yield Doubt(f"{why}. It would act as a line: for categories, set {setting}.").about(name)


def _is_erratic(codes: Floats, level: Ints, event: Bools, exposure: Floats) -> bool:
    """Whether the levels' crude rates are far from any steady trend, and from any parabola."""
    from scipy.optimize import isotonic_regression

    events, times = np.bincount(level, event), np.bincount(level, exposure)
    if (known := (events >= 5) & (times > 0)).sum() < 3:
        return False
    is_numbering = known.all() and codes[0] == 1 and codes[-1] == len(codes) > 3
    codes, rates = codes[known], np.log(events[known] / times[known])
    weights = 1 / (1 / events[known] + 0.07**2)  # a misfit of that size is harmless
    doubtful = 2e-3 if is_numbering else 1e-5

    def is_far(curve: Floats) -> bool:
        return bool(chdtrc(len(codes) - 2, weights @ (rates - curve) ** 2) < doubtful)

    trends = (isotonic_regression(rates, weights=weights, increasing=up).x for up in (True, False))
    if not all(map(is_far, trends)):
        return False
    parabola = np.polynomial.Polynomial.fit(codes, rates, 2, w=np.sqrt(weights))
    return len(codes) == 3 or is_far(parabola(codes))


_AFTER_ENTRY = re.compile(
    r"(?!.*(parent|mother|father|spouse|partner|family|sibling))(.*[ _.-])?(exit|censor\w*|fu"
    r"|futime|follow[ _.-]?up|death|died|dead|(last|final)[ _.-]?(visit|seen|contact|exam|wave))"
    r"([ _.-].*)?|age[ _.-]?(at[ _.-])?(last|final|end)"
    r"|(n|num|no|number|count|total)[ _.-]?(of[ _.-])?visits|visits?[ _.-]?count"
)
_ENOUGH_SUBJECTS, _MOST_TOGETHER = 2000, 40
_NEARLY_ALL = 0.9  # of an outcome's variance; no risk factor explains as much


def _made_from_the_outcome(read: AsRead) -> Iterator[Doubt]:
    """Covariates that all but give an outcome, grow with the follow-up, or are named so."""
    cohort, outcome = read.cohort, read.cohort.outcome
    sources = {term: c.name for c in cohort.covariates for term in c.terms}  # they come first
    if not read.unnamed or len(outcome) < 3 * FEWEST:
        return
    some = slice(None, None, -(-len(outcome) // _ENOUGH_SUBJECTS))
    entry, dead, gone = outcome.entry[some], outcome.dead[some], (outcome.ill | outcome.dead)[some]
    statuses = [s for s in (outcome.ill[some], dead, gone) if min(s.sum(), (~s).sum()) >= FEWEST]
    y = _beside(entry, np.column_stack([outcome.time[some], outcome.left[some], *statuses]))
    z = _beside(entry, values := cohort.at_entry.iloc[some, : len(sources)].to_numpy())
    names, correlations = np.array(list(sources.values())), z.T @ y

    is_made = np.abs(correlations).max(axis=1) > 5 / np.sqrt(len(y))
    is_made &= [bool(_AFTER_ENTRY.fullmatch(fold(name))) for name in names]
    is_made |= _grows(z, y[:, 0], dead) | _grows(z, y[:, 1], gone)
    for status in statuses:  # such as the years since a diagnosis, which are 0 without one
        is_made |= ~(values != 0)[~status].any(axis=0) & ((values != 0)[status].mean(axis=0) > 0.8)
    for k, target in enumerate(y.T):
        closest = np.argsort(-np.abs(correlations[:, k]))[: min(_MOST_TOGETHER, len(y) // 10)]
        slopes = np.linalg.lstsq(z[:, closest], target, rcond=1e-6)[0]
        # A later year of entry shortens the follow-up, and is a fair covariate.
        parts = slopes if k < 2 else np.abs(slopes)
        if slopes @ correlations[closest, k] > _NEARLY_ALL and parts.max() > 0.3:
            is_made[closest[parts.argmax()]] = True
    made = [name for name in dict.fromkeys(names[is_made].tolist()) if name in read.unnamed]
    setting = quote(f"exclude=[{','.join(made)}]")
    for name in made:
        yield Doubt(
            f"Column '{name}' seems to be made from the outcome, as an age at exit or a count of "
            f"visits is, and would predict it falsely. Set {setting}; or, if it was known at "
            "entry, name it in covariates."
        ).about(name)


def _beside(entry: Floats, columns: Floats) -> Floats:
    """What the entry does not explain of each column, at length 1; 0 if that is nothing."""
    rest, line = columns - columns.mean(axis=0), entry - entry.mean()
    if np.ptp(entry):
        rest -= np.outer(line, line @ rest / (line @ line))
    whole, lengths = (np.einsum("ij,ij->j", z, z) ** 0.5 for z in (columns, rest))
    return np.divide(rest, np.where(lengths > 1e-6 * whole, lengths, np.inf), out=rest)


@np.errstate(all="ignore")
def _grows(z: Floats, time: Floats, event: Bools) -> Bools:
    """Which columns rise with the time, whether or not an event ended it.

    A protective factor also rises with the time of an event. But it is higher still in those who
    had none by then, by about as much as it rises in one SD of that time.
    """
    if min(event.sum(), (~event).sum()) < FEWEST or not np.ptp(time[event]):
        return np.zeros(z.shape[1], bool)
    since = (time - time[event].mean()) / time[event].std()
    rise = (since * event) @ z / event.sum()
    level, squares = event @ z / event.sum(), np.einsum("i,ij,ij->j", event, z, z) / event.sum()
    spread = np.sqrt(squares - level**2)
    excess = ~event @ z / (~event).sum() - level - rise * since[~event].mean()
    shares = (1 + since[~event].mean() ** 2) / event.sum() + 1 / (~event).sum()
    error = np.sqrt((spread**2 - rise**2) * shares)
    is_steep = rise > spread * max(0.4, 6 / np.sqrt(event.sum()))
    return is_steep & (excess < 0.4 * rise) & (error < rise / 4)


OF_ANY_COHORT = (_repeated_subjects, _ages_without_entry, _deaths_at_the_end, _odd_values)
OF_A_MODEL = (*OF_ANY_COHORT, _numbered_groups, _levels_of_few_clusters, _made_from_the_outcome)
