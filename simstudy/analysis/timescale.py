"""The settings that are times, and so depend on the cohort's unit: knots and the PHM's window."""

from collections.abc import Sequence

import numpy as np

from simstudy.analysis.checks import number_list, one_of, whole_number
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, MSpline, Weibull

MOST_KNOTS = 30
ROUNDING = 1e-4  # an end knot that misses the data by this share of their range was only rounded
PAPER_WINDOW = 3.0
OLDEST_AGE, LONGEST_FOLLOW_UP = 125, 50  # beyond these, times are not in years

Knots = int | Sequence[float] | None


def choose_baseline(outcome: Outcome, name: str, knots: Knots, placement: str) -> Baseline:
    one_of("baseline", name, ("mspline", "weibull"))
    one_of("baseline.placement", placement, ("equidistant", "quantile"))
    first, last = outcome.entry.min(), outcome.time.max()
    if np.all(outcome.time == outcome.entry):
        raise InputError("Nobody has any follow-up: every final time equals the time of entry.")
    if name == "weibull":
        if knots is not None or placement != "equidistant":
            raise InputError("Knots do not apply to baseline=weibull.")
        return Weibull()
    if knots is None or np.ndim(knots) == 0:
        return MSpline(_place_knots(outcome, 3 if knots is None else knots, placement))
    given = number_list("baseline.knots", knots)
    whole_number("The number of baseline.knots", len(given), 2, MOST_KNOTS)
    if np.diff(given).min() <= 0:
        raise InputError(f"baseline.knots must be increasing, not {knots!r}.")
    if placement != "equidistant":
        raise InputError("baseline.placement needs a number of knots, not a list of them.")
    slack = ROUNDING * (last - first)
    if given[0] > first + slack or given[-1] < last - slack:
        raise InputError(
            f"baseline.knots go from {given[0]:.10g} to {given[-1]:.10g}, but must cover the "
            f"data's times, {first:.10g} to {last:.10g}."
        )
    return MSpline((min(given[0], first), *given[1:-1], max(given[-1], last)))


def _place_knots(outcome: Outcome, count: object, placement: str) -> tuple[float, ...]:
    whole_number("baseline.knots", count, 2, MOST_KNOTS)
    shares = np.linspace(0, 1, int(str(count)))
    knots = np.linspace(outcome.entry.min(), outcome.time.max(), len(shares))
    if placement == "quantile":
        onsets = (outcome.left + outcome.right)[outcome.ill] / 2
        knots[1:-1] = np.quantile(np.r_[onsets, outcome.time[outcome.dead]], shares[1:-1])
        if np.diff(knots).min() <= 0:
            raise InputError(f"Too many event times are tied to place {count} knots at quantiles.")
    return tuple(knots)


def choose_window(outcome: Outcome, window: float | None) -> tuple[float, list[str]]:
    """The paper's 3 years stand only for times that could be years, and never without a note."""
    if window is not None:
        value, *others = number_list("window", window)
        if others or value == 0:
            raise InputError(f"window must be one positive number, not {window!r}.")
        return value, []
    advice = "set window to 3 years in the data's unit: 36 for months, 1096 for days"
    longest = (outcome.time - outcome.entry).max()
    if outcome.time.max() > OLDEST_AGE or longest > LONGEST_FOLLOW_UP:
        raise InputError(
            f"Reg PHM counts deaths within 3 years of the last visit, but times up to "
            f"{outcome.time.max():g} do not look like years: {advice}."
        )
    return PAPER_WINDOW, [f"Reg PHM's window of 3 takes times to be years. If not, {advice}."]
