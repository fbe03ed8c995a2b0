"""What a sample cannot estimate, or only poorly, said by name."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.selection import Analysis
from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import listing, quoted
from simstudy.cohort.sample import Sample

FEW_EVENTS = 10
EVENTS_PER_COEFFICIENT = 5
RUNAWAY = 5.0  # a coefficient or standard error this large, for one SD of the covariate


def estimable_terms(sample: Sample, events: Sequence[int]) -> tuple[list[list[str]], list[str]]:
    """Each transition's terms without the constant and the duplicated ones, and the notes."""
    values = sample.values
    constant = list(values.columns[values.min() == values.max()])
    notes = [f"Constant, so left out: {quoted(constant)}."] if constant else []
    varying = values.drop(columns=constant)
    twin = _twins(varying)
    kept, copies = [], {}
    for transition, terms, count in zip(TRANSITIONS, sample.terms, events, strict=False):
        first: dict[str, str] = {}
        # Of two copies, an unpenalized one stays.
        for term in sorted(terms, key=lambda term: term not in sample.unpenalized):
            if term in twin and first.setdefault(twin[term], term) != term:
                copies[term] = first[twin[term]]
        unique = set(first.values())
        kept.append([term for term in terms if term in unique and count > 0])
        if count == 0:
            notes.append(f"No event was seen on {transition}: its covariates are left out.")
        elif count < FEW_EVENTS:
            notes.append(f"Few events on {transition} ({count}): its estimates are unreliable.")
    if copies:
        pairs = listing(f"'{copy}' (as '{original}')" for copy, original in copies.items())
        notes.append(f"Duplicated up to scale, so left out: {pairs}.")
    return kept, notes


def _twins(values: pd.DataFrame) -> dict[str, str]:
    """For each column, the first with which it is perfectly correlated."""
    centered = (values - values.mean()).to_numpy()
    centered = centered / np.abs(centered).max(axis=0)
    unit = centered / np.linalg.norm(centered, axis=0)
    alike = np.abs(unit.T @ unit) > 1 - 1e-10
    return {name: values.columns[row.argmax()] for name, row in zip(values, alike, strict=True)}


def review(
    analysis: Analysis, matrices: Sequence[Floats], events: Sequence[Bools], ill: Bools
) -> list[str]:
    """Notes on a finished fit. `events` marks the subjects seen to make each transition."""
    estimate, terms = analysis.estimate, analysis.terms
    notes = [] if analysis.converged else ["The fit did not converge: its numbers may be wrong."]
    if not analysis.refitted:
        return [
            *notes,
            f"{sum(mask.sum() for mask in estimate.selected)} coefficients are selected, too many "
            "to refit on so few subjects. Predictions use the penalized ones, with no intervals.",
        ]
    at_risk = [np.ones_like(ill), np.ones_like(ill), ill]
    for h, z in enumerate(matrices):
        names, selected = np.array(terms[h], dtype=object), estimate.selected[h]
        beta, se, count = estimate.coefficients[h], estimate.standard_errors[h], events[h].sum()
        if not selected.any():
            continue
        runaway = np.fmax(np.abs(beta), se) * z.std(axis=0) > RUNAWAY
        separated = _separates(z[at_risk[h]], events[h][at_risk[h]])
        if len(found := names[selected & separated]):
            notes.append(
                f"Separation on {TRANSITIONS[h]} by {quoted(found)}: every observed event is at "
                "one extreme, so the unpenalized estimate may be infinite. Do not trust its size."
            )
        if len(found := names[selected & runaway & ~separated & np.isfinite(se)]):
            notes.append(
                f"Huge estimate or standard error on {TRANSITIONS[h]} for {quoted(found)}: "
                "suspect separation or near collinearity."
            )
        if len(found := names[selected & np.isnan(se)]):
            notes.append(
                f"The information matrix is singular on {TRANSITIONS[h]} for {quoted(found)}: "
                "the data do not determine them, so they have no standard error."
            )
        if FEW_EVENTS <= count < EVENTS_PER_COEFFICIENT * selected.sum():
            notes.append(
                f"Few events on {TRANSITIONS[h]} ({count}) for {selected.sum()} coefficients: "
                "expect overfitting."
            )
    if estimate.singular and not any("singular" in note for note in notes):
        notes.append("The information matrix is singular in the parameters of a baseline.")
    return notes


def _separates(z: Floats, event: Bools) -> Bools:
    """Whether all events share a column's extreme value, or lie beyond all other subjects."""
    if event.all() or not event.any():
        return np.zeros(z.shape[1], dtype=bool)
    cases, others = z[event], z[~event]
    apart = (cases.min(axis=0) >= others.max(axis=0)) | (cases.max(axis=0) <= others.min(axis=0))
    return apart & (z.min(axis=0) < z.max(axis=0))
