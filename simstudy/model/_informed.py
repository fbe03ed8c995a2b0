"""The times at which a cohort's visits say who is ill, and those at which they do not."""

from collections.abc import Sequence

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.rows import listing
from simstudy.errors import InputError

STRAY = 0.01  # so small a share of the visits does not fill a gap
LONG = 0.24  # of the whole follow-up: a gap matters if it is so long,
EVENTFUL = 0.5  # or if this share of the diagnosed fell ill in it
FEWEST_UNSEEN = 5  # subjects whose state is unknown in the middle of a gap
MARGIN = 0.1  # of a gap: a time so near its visits is informed by them
NEARLY_ALL, FEWEST_EXAMINED = 0.9, 20

Gap = tuple[float, float | None]  # one that has no end begins at the last visit


def gaps(outcome: Outcome) -> list[Gap]:
    """The long stretches of follow-up without visits, in order.

    Only the visits that bound a time of onset count, since no other enters the likelihood.
    """
    first, last, ill = outcome.entry.min(), outcome.time.max(), outcome.incident
    visits = np.sort(np.r_[outcome.left[outcome.left > outcome.entry], outcome.right[ill]])
    strays = int(STRAY * len(visits))
    times = np.r_[[first] * (strays + 1), visits, [last] * (strays + 1)]
    starts, stops = times[: -strays - 1], times[strays + 1 :]
    unseen_until = np.where(outcome.ill, outcome.right, outcome.time)
    found: list[Gap] = []
    widths = stops - starts
    for _ in range(int(2 / LONG)):  # the widest first
        widest = widths.argmax()
        if widths[widest] <= 0:
            break
        start, stop = _trimmed(times[widest : widest + strays + 2])
        widths[(starts < stop) & (start < stops)] = 0
        middle = (start + stop) / 2
        unseen = (outcome.left < middle) & (middle < unseen_until)
        within = unseen & ill & (unseen_until - outcome.left < 2 * (stop - start))
        matters = stop - start > LONG * (last - first) or within.sum() > EVENTFUL * ill.sum()
        if matters and unseen.sum() >= FEWEST_UNSEEN:
            # After the last visit, the end of follow-up informs nothing.
            found.append((start, stop if stop <= visits.max(initial=first) else None))
    return sorted(found, key=lambda gap: gap[0])


def _trimmed(times: Floats) -> tuple[float, float]:
    """From the first of these times to the last, less those that huddle at either end."""
    near = MARGIN * (times[-1] - times[0])
    return float(times[times <= times[0] + near][-1]), float(times[times >= times[-1] - near][0])


def prediction_notes(found: Sequence[Gap], times: Floats, last_time: float) -> list[str]:
    """A warning if any of a prediction's starts or horizons lies well inside one of these gaps."""
    times, places = np.unique(times), []
    for start, stop in found:
        margin = MARGIN * ((stop or last_time) - start)
        if len(inside := times[(start + margin < times) & (times < (stop or np.inf) - margin)]):
            which = f"{inside[0]:g}" + f" to {inside[-1]:g}" * (len(inside) > 1)
            where = f"from {start:.3g} to {stop:.3g}" if stop else f"after {start:.3g}"
            places.append(f"time {which} (the fit's cohort has next to no visits {where})")
    if not places:
        return []
    return [
        f"No visit informs {listing(places)}. Who is ill by then rests on the shape of the "
        "baselines, and can lie outside its interval. Prefer a time at which there were visits."
    ]


def fit_notes(outcome: Outcome) -> list[str]:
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
    """For a model that would move onset ever nearer to entry, in a search that does not end."""
    diagnosed, healthy = outcome.incident.sum(), np.sum(outcome.left > outcome.entry)
    if diagnosed >= FEWEST_EXAMINED and healthy <= STRAY * diagnosed:
        raise InputError(
            f"Nearly everyone is ill by the first visit ({diagnosed} diagnoses, and {healthy} "
            "subjects seen healthy after entry), so this baseline and clock cannot be fitted. "
            "baseline=mspline clock=study can, though it says little about when illness begins."
        )
