"""What a cohort cannot estimate, or only poorly, said by name."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.table import MAX_DENSE_COEFFICIENTS
from simstudy.cohort.values import Doubt, listing, name_rows, quoted
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, Clock, theta_slices
from simstudy.model.freedom import Z95
from simstudy.model.problems import Problem
from simstudy.model.refit import Estimate, points_of
from simstudy.model.standardization import SUSPECT
from simstudy.model.uncertainty import FALL, STRAY, profile_fall
from simstudy.model.variants import unchanged

FEW_EVENTS = 10
EVENTS_PER_COEFFICIENT = 5
HEAP = 0.08  # of the subjects, with one exact time of onset
RUNAWAY = 5.0  # a coefficient or standard error this large, for one SD of the covariate
NEARLY_ALL, FEWEST_EXAMINED = 0.9, 20  # of the subjects who had a visit


def check_outcome(cohort: Cohort, baseline: str | Baseline, clock: Clock) -> list[str]:
    """Refuse outcomes that this baseline cannot be fitted to, and note any that it will miss."""
    outcome = cohort.outcome
    if not outcome.events.any():
        raise InputError("Nobody falls ill or dies, so there is nothing to fit.")
    origin = np.where(outcome.ill, outcome.left, 0) if clock == "onset" else 0
    singular = baseline == "weibull" if isinstance(baseline, str) else baseline.singular
    if singular and (at_zero := outcome.dead & (outcome.time == origin)).any():
        raise InputError(
            f"There is a death at time 0{' since onset' * (clock == 'onset')} in "
            f"{name_rows(cohort.rows, at_zero)}, where this baseline can be 0 or infinite. Give "
            "its exact time, or use baseline=mspline. Leaving it out would understate the risk."
        )
    return _heaped_onsets(outcome)


def _heaped_onsets(outcome: Outcome) -> list[str]:
    """A note if many onsets share one exact time. A smooth risk misses such a jump by half."""
    exact = outcome.left[outcome.incident & (outcome.left == outcome.right)]
    times, counts = np.unique(exact, return_counts=True)
    if counts.max(initial=0) < max(HEAP * len(outcome), FEW_EVENTS):
        return []
    return [
        f"{counts.max()} subjects fall ill at exactly {times[counts.argmax()]:g}, a jump that "
        f"predicted risks near that time miss by about {counts.max() / len(outcome) / 2:.2f}. If "
        "onsets are rounded, or are times of visits, give each its interval: left before right."
    ]


def late_visits(outcome: Outcome) -> list[str]:
    """A warning if the visits come too late to show when anyone falls ill."""
    examined = outcome.incident | (outcome.left > outcome.entry)
    at_first_visit = outcome.incident & (outcome.left == outcome.entry)
    if examined.sum() < FEWEST_EXAMINED or at_first_visit.sum() < NEARLY_ALL * examined.sum():
        return []
    return [
        f"Nearly everyone is ill by the first visit ({at_first_visit.sum()} of the "
        f"{examined.sum()} who had one), so the data can hardly tell when illness begins or what "
        "hastens it. Do not trust the estimates of 0->1 and 0->2."
    ]


def refuse_if_never_healthy(outcome: Outcome) -> None:
    """Refuse a cohort in which a flexible model would move onset ever nearer to entry."""
    diagnosed, healthy = outcome.incident.sum(), np.sum(outcome.left > outcome.entry)
    if diagnosed >= FEWEST_EXAMINED and healthy <= STRAY * diagnosed:
        raise InputError(
            f"Nearly everyone is ill by the first visit ({diagnosed} diagnoses, and {healthy} "
            "subjects seen healthy after entry), so this baseline and clock cannot be fitted. "
            "baseline=mspline clock=study can, though it says little about when illness begins."
        )


def refuse_too_many(count: int, subjects: int, penalty: str) -> None:
    """Refuse more coefficients than this penalty can estimate."""
    advice = "or name fewer covariates, chosen without looking at the outcome"
    if penalty == "none" and count >= subjects:
        raise InputError(
            f"{count} coefficients cannot be estimated from {subjects} subjects without a "
            f"penalty. Choose one, {advice}."
        )
    if penalty in ("none", "ridge") and count > MAX_DENSE_COEFFICIENTS:
        raise InputError(
            f"penalty={penalty} keeps all {count:,} coefficients, and its limit is "
            f"{MAX_DENSE_COEFFICIENTS:,}. Choose a penalty that selects, {advice}."
        )


def _maybe_healthy(cohort: Cohort) -> Bools:
    """The rows of `cohort.values` in which a subject may be healthy."""
    outcome, periods = cohort.outcome, cohort.follow_up
    return ~outcome.ill[periods.subject] | (periods.start < outcome.right[periods.subject])


def informing_events(outcome: Outcome) -> list[int]:
    """The events of each transition. For 1->2 they may be the undiagnosed deaths alone.

    Those inform it unless the diagnosed, of whom none died, were followed for longer after their
    diagnoses than they were ill before. Then at most a few can have died before a diagnosis.
    """
    events = outcome.events.tolist()
    after, before = outcome.time - outcome.right, (outcome.right - outcome.left) / 2
    if not events[2] and after[outcome.ill].sum() < before[outcome.ill].sum():
        events[2] = int(np.sum(outcome.observed[1] & (outcome.left < outcome.time)))
    return events


def estimable_terms(cohort: Cohort, events: Sequence[int]) -> tuple[list[list[str]], list[str]]:
    """Each transition's terms without the constant and the duplicated ones, and the notes."""
    names = list(dict.fromkeys(term for terms in cohort.terms for term in terms))
    values = pd.DataFrame(cohort.with_terms([names]).tables()[0], columns=names, copy=False)
    constant = _constant(values)
    for copy in cohort.imputed:
        if partly := sorted(set(constant) ^ set(_constant(copy.values[names]))):
            raise InputError(
                f"{quoted(partly)} varies in only some of the imputed copies, so cannot be pooled. "
                "Merge so rare a level with another, or leave it out."
            )
    notes = [f"Constant, so left out: {quoted(constant)}."] if constant else []
    idle = _constant(values, _maybe_healthy(cohort))  # such as a treatment of the illness
    of_the_healthy = {*cohort.terms[0], *cohort.terms[1]}.difference(constant)
    if idle := [term for term in idle if term in of_the_healthy]:
        notes.append(f"Constant among the healthy, so left out of 0->1 and 0->2: {quoted(idle)}.")
    twin = _twins(values, constant)
    kept, copies = [], {}
    for transition, terms, count in zip(TRANSITIONS, cohort.terms, events, strict=False):
        first: dict[str, str] = {}
        terms = [term for term in terms if transition == "1->2" or term not in idle]
        # Of two copies, an unpenalized one stays.
        for term in sorted(terms, key=lambda term: term not in cohort.unpenalized):
            if term in twin and first.setdefault(twin[term], term) != term:
                copies[term] = first[twin[term]]
        unique = set(first.values())
        kept.append([term for term in terms if term in unique and count > 0])
        if count == 0:
            notes.append(f"No event was seen on {transition}: its covariates are left out.")
    if copies:
        pairs = listing(f"'{copy}' (as '{original}')" for copy, original in copies.items())
        notes.append(f"Duplicated up to scale, so left out: {pairs}.")
    return kept, notes


def _constant(values: pd.DataFrame, among: Bools | None = None) -> list[str]:
    """The columns with one value in these rows. Most show a second one in the first few."""
    z, rows = values.to_numpy(), np.arange(len(values)) if among is None else np.flatnonzero(among)
    if not len(rows):
        return []
    suspects = np.flatnonzero((z[rows[:64]] == z[rows[:1]]).all(axis=0))
    return [values.columns[j] for j in suspects if (z[rows, j] == z[rows[0], j]).all()]


def _twins(values: pd.DataFrame, constant: list[str]) -> dict[str, str]:
    """For each column that varies, the first with which it is perfectly correlated."""
    # Perfectly correlated columns stay so in any rows, so a few rows name the pairs to compare.
    rows = np.linspace(0, len(values) - 1, min(len(values), 256)).astype(int)
    few = _unit_columns(values.iloc[rows].to_numpy())
    flat = np.asarray(~few.any(axis=0))
    suspects = (np.abs(few.T @ few) > 1 - 1e-6) | np.outer(flat, flat)
    twin: dict[str, str] = {}
    for group in sorted({tuple(np.flatnonzero(row)) for row in suspects if row.sum() > 1}):
        names = values.columns[list(group)].difference(constant, sort=False)
        unit = _unit_columns(values[names].to_numpy())
        for name, alike in zip(names, np.abs(unit.T @ unit) > 1 - 1e-10, strict=True):
            twin[name] = twin.get(name) or names[alike.argmax()]
    return {name: twin.get(name, name) for name in values if name not in constant}


def _unit_columns(z: Floats) -> Floats:
    """Centred and of length 1, or else 0 where constant."""
    centered = (z - z.mean(axis=0)) * (z != z[:1]).any(axis=0)
    centered /= np.maximum(np.abs(centered).max(axis=0), 1e-300)
    return centered / np.maximum(np.linalg.norm(centered, axis=0), 1e-300)


def are_thin(events: Floats, coefficients: Sequence[int] | int) -> Bools:
    """Whether so many events are too few for so many coefficients."""
    return events < EVENTS_PER_COEFFICIENT * np.asarray(coefficients)


def few_events(seen: Floats | Ints, expected: Floats, chosen: Sequence[Bools]) -> list[str]:
    """Notes on the transitions that few events inform.

    Many undiagnosed deaths may have followed illness, so 0->2 has only those that the model
    expects. The others count for 1->2 only if it has nothing else.
    """
    notes, counts = [], np.where(np.isfinite(expected), expected, seen)
    for h, (transition, size) in enumerate(zip(TRANSITIONS, map(np.sum, chosen), strict=False)):
        count = round(min(counts[h], seen[h]) if seen[h] or h < 2 else counts[h])
        shown = count if count == seen[h] else f"about {count}, as the model divides the deaths"
        if count < FEW_EVENTS and (seen[h] or size):
            notes.append(f"Few events on {transition} ({shown}): its estimates are unreliable.")
        elif count < EVENTS_PER_COEFFICIENT * size:
            notes.append(
                f"Few events on {transition} ({shown}) for {size} coefficients: expect overfitting."
            )
        if count and not seen[h]:
            notes.append(
                f"No death was seen after a diagnosis. All that is known of {transition} comes "
                f"from the undiagnosed deaths, of which the model puts {count} after illness."
            )
    return notes


BOUNDLESS = 10.0  # a change in a log ratio over a covariate's range that the data should rule out


@np.errstate(all="ignore")
def separated(estimate: Estimate, problem: Problem, at_maximum: bool) -> list[Bools]:
    """For each transition, the terms that alone or together all but decide who has the event.

    On 0->1, that is so if every diagnosis is at one extreme. Deaths cannot be counted so, as the
    model moves them between transitions. A vast standard error marks a term. For a fit that is
    `at_maximum`, the profile likelihood decides about a large one, and on a transition with few
    events, one such term or one huge ratio marks them all.
    """
    marks = [np.zeros(len(selected), bool) for selected in estimate.selected]
    if estimate.inclusion or not np.isfinite(estimate.covariance).all():  # they are shrunken
        return marks
    points = points_of(estimate, problem) if at_maximum else []
    copies = problem.cohort.stack_sampling.copies
    places = [(b, k) for b, block in enumerate(problem.blocks) for k in range(len(block.designs))]
    for h, ((b, k), selected) in enumerate(zip(places, estimate.selected, strict=True)):
        if not (z := problem.blocks[b].designs[k][selected]).size:
            continue
        sizes, errors = (
            np.abs(values[h] * problem.scales[h])[selected]
            for values in (estimate.coefficients, estimate.standard_errors)
        )
        thin = at_maximum and are_thin(points[b].expected_events()[k] / copies, len(z))
        is_doubtful = thin or (errors * np.ptp(z, axis=1) > SUSPECT).any()
        ranges = _own_ranges(z) if is_doubtful else np.zeros(len(z))
        flat = errors * ranges > BOUNDLESS / Z95
        incident = problem.outcome.incident.take(problem.subjects[b], mode="wrap")  # in any copy
        if h == 0 and (diagnosed := z[:, incident]).size:
            flat |= (diagnosed.min(1) == z.max(1)) | (diagnosed.max(1) == z.min(1))
        for j in np.flatnonzero(at_maximum & ~flat & (errors * ranges > SUSPECT)):
            place = points[b].regression.betas[k].start + j
            flat[j] = profile_fall(points[b], place, BOUNDLESS / ranges[j]) < FALL
        marks[h][selected] = flat | (thin and (flat | (sizes * ranges > RUNAWAY)).any())
    return marks


def _own_ranges(z: Floats) -> Floats:
    """Each covariate's range without its tails, less what the other covariates explain of it."""
    low, high = np.quantile(z, [0.05, 0.95], axis=1, method="nearest")
    covariance = np.atleast_2d(np.cov(z))
    inflation = np.diag(covariance) * np.diag(np.linalg.pinv(covariance))
    return np.where(low < high, high - low, np.ptp(z, axis=1)) / np.sqrt(inflation)


def without_errors(estimate: Estimate, marked: Sequence[Bools]) -> Estimate:
    """With no standard error, and so no interval or test, for the marked terms."""
    identified = estimate.identified.copy()
    identified[estimate.n_theta :] &= ~np.concatenate(marked)[np.concatenate(estimate.selected)]
    return replace(estimate, identified=identified)


def review(
    estimate: Estimate, cohort: Cohort, separations: Sequence[Bools], expected: Floats
) -> list[str]:
    """Notes on an unpenalized fit of the cohort's terms, with these `expected` events."""
    notes = []
    for h, z in enumerate(cohort.tables()):
        if not (selected := estimate.chosen[h]).any():
            continue
        names, z = np.array(cohort.terms[h], dtype=object)[selected], z[:, selected]
        beta, se = estimate.coefficients[h][selected], estimate.standard_errors[h][selected]
        middle = np.diff(np.quantile(z, [0.25, 0.75], axis=0), axis=0)[0]
        # A long tail inflates the SD, but not the distance between the quartiles.
        spread = np.fmin(z.std(axis=0), np.where(middle > 0, middle, np.nan))
        runaway, separated = np.fmax(np.abs(beta), se) * spread > RUNAWAY, separations[h][selected]
        if len(culprits := names[separated]):
            notes.append(
                f"Separation on {TRANSITIONS[h]} by {quoted(culprits)}: the data can hardly keep a "
                "ratio there from 0 or infinity. The size of these estimates means nothing, and "
                "they have no intervals."
            )
        if len(culprits := names[runaway & np.isfinite(se)]):
            notes.append(
                f"Huge estimate or standard error on {TRANSITIONS[h]} for {quoted(culprits)}: "
                "suspect separation or near collinearity."
            )
        if len(culprits := names[np.isnan(se) & ~separated]):
            notes.append(
                f"The information matrix is singular on {TRANSITIONS[h]} for {quoted(culprits)}: "
                "the data do not determine them, so they have no standard error."
            )
    if estimate.identified[estimate.n_theta :].all():  # or else those notes have said it
        parts = zip(TRANSITIONS, theta_slices(estimate.baselines), expected, strict=False)
        if vague := [
            name
            for name, theta, count in parts
            if count >= 1 and not estimate.identified[theta].all()
        ]:
            notes.append(
                f"The data do not determine the whole baseline of {listing(vague)}, as at times "
                "when nobody is at risk. Do not trust its intensity or band there."
            )
    return notes


# Far values are at most 5% of the rows (or three), lie three times as far from the median as any
# other, and eight of the others' standard deviations from it.
FEW, FEWEST, GAP, FAR = 0.05, 3, 3.0, 8.0
# No column has them unless a value is so many of its SDs from its mean, or they inflate that SD
# until half of the values are this near the mean.
SCREEN, HUDDLED = 5.5, 0.4
# They sway a fit if without them a score moves by two standard errors or a standard error doubles,
# or if they multiply an intensity by more than exp(10) and are not just the end of a long tail.
SHIFT, WIDENING, LARGEST_EFFECT = 2.0, 2.0, 10.0


def far_values(estimate: Estimate, problem: Problem, values: pd.DataFrame) -> list[str]:
    """A doubt for each term whose far values sway the fit.

    `problem` may hold a part of the cohort. `values` are the whole cohort's, and name the rows.
    """
    designs = problem.blocks[0].designs
    far = {key: _far_by_column(z) for key, z in {id(z): z for z in designs}.items()}
    if not any(far.values()):
        return []
    with np.errstate(all="ignore"):
        residuals = points_of(estimate, problem)[0].evaluation.d_eta
    terms, swayed = problem.cohort.terms, dict[str, list[str]]()
    columns: dict[str, tuple[Floats, Bools]] = {}
    for h, design in enumerate(designs):
        for j, rows in far[id(design)].items():
            column = np.concatenate([copy.values[terms[h][j]] for copy in problem.cohort.copies])
            beta, se = estimate.coefficients[h][j], estimate.standard_errors[h][j]
            sways = not estimate.converged or _sways(column, rows, residuals[h], beta, se)
            if sways and not _is_tail(column, rows):
                swayed.setdefault(terms[h][j], []).append(TRANSITIONS[h])
                columns[terms[h][j]] = column, rows
    cohort = problem.cohort
    return [
        _doubt(term, *columns[term], on, values).about(
            *cohort.encoding.restricted(unchanged([[term]], cohort.changes)[0]).columns
        )
        for term, on in swayed.items()
    ]


def _is_tail(column: Floats, rows: Bools) -> bool:
    """Whether the far `rows` are only the end of a skewed marker, and ordinary on the log scale."""
    if column.min() < 0 or column[rows].min() < np.median(column):
        return False
    logs = np.log(column[~rows & (column > 0)])
    return bool(np.log(column.max()) < logs.mean() - ndtri(0.001 / len(logs)) * logs.std())


def _far_by_column(design: Floats) -> dict[int, Bools]:
    """The far rows of each standardized covariate that has any."""
    reach = np.maximum(design.max(axis=1, initial=0), -design.min(axis=1, initial=0))
    usual = np.median(np.abs(design[:, :: -(-design.shape[1] // 200)]), axis=1)
    suspects = np.flatnonzero((reach > SCREEN) | ((reach > 4) & (usual < HUDDLED)))
    far = {int(j): _far(design[j]) for j in suspects}
    return {j: rows for j, rows in far.items() if rows.any()}


def _far(column: Floats) -> Bools:
    distance = np.abs(column - np.median(column))
    largest = -np.sort(-distance)[: max(int(FEW * len(column)), FEWEST) + 1]
    # Where all others are equal, as for a rare exposure, nothing says what is far.
    for count in np.flatnonzero((largest[:-1] > GAP * largest[1:]) & (largest[1:] > 0))[::-1]:
        rows = distance >= largest[count]
        if largest[count] > FAR * column[~rows].std():
            return rows
    return np.zeros(len(column), bool)


@np.errstate(all="ignore")
def _sways(column: Floats, rows: Bools, residuals: Floats, beta: float, se: float) -> bool:
    """Whether the far `rows` move the covariate's score: its sum of products with the residuals."""
    centred = column - column[~rows].mean()
    scores = centred * residuals
    spread = np.linalg.norm(scores[~rows])  # one over the standard error without those rows
    without = scores[~rows].sum() / spread
    if beta:
        long_tail = np.abs(centred[~rows]).max() > FAR * centred[~rows].std()
        effect = 0.0 if long_tail else np.abs(beta * centred[rows]).max()
        return not (abs(without) < SHIFT and se * spread > 1 / WIDENING and effect < LARGEST_EFFECT)
    # It was left out, and might be selected without them.
    with_them = scores.sum() / np.linalg.norm(scores)
    return bool(without**2 > np.log(len(column)) and abs(without - with_them) > SHIFT)


def _doubt(term: str, column: Floats, rows: Bools, on: list[str], values: pd.DataFrame) -> Doubt:
    far, others = np.unique(column[rows]), column[~rows]
    where = ""
    if term in values and (marked := values[term].isin(far).to_numpy()).any():
        where = f" in {name_rows(values.index, marked)}"
    return Doubt(
        f"'{term}' has the extreme value{'s' * (len(far) > 1)} {listing(f'{x:g}' for x in far)}"
        f"{where}, and is otherwise from {others.min():g} to {others.max():g}. This sways the fit "
        f"of {listing(on)}. Mend it, name it in missing_codes, or transform it in a formula."
    )
