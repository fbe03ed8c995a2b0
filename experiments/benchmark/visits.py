"""Simulated cohorts with a row a visit and covariates that change, and the search on them."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.benchmark.timing import SEED, timed
from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.cohort_fit.fitting import fit
from simstudy.model import problems
from simstudy.model.baselines import Clock, MSpline
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import Selection, select

END = 12.0
RATES = np.array([0.05, 0.02, 0.10])  # of 0->1, 0->2 and 1->2, half way through follow-up
EFFECTS = np.array([[0.5, -0.4, 0.3, 0.0], [0.0, 0.3, 0.0, 0.4], [0.3, 0.0, 0.0, -0.3]])
CORRELATION = 0.9  # of a covariate with itself a year later
MISSED = 0.05
COHORTS = 3
HEALTHY, ILL, DEAD, NOT_EXAMINED = 1, 2, 3, 99


class Visits(NamedTuple):
    """`covariates` has a row for each of the `periods`, which begin at the visits."""

    outcome: Outcome
    periods: Periods
    covariates: Floats


def draw_visits(subjects: int, planned: int, covariates: int, replicate: int = 0) -> Visits:
    """Each subject has `planned` visits while alive, and at a few of them is not examined.

    The first four covariates act, and the intensities rise from visit to visit.
    """
    rng, gap = np.random.default_rng([SEED, replicate]), END / planned
    times = gap * (np.arange(planned + 1) + rng.uniform(-0.25, 0.25, (subjects, planned + 1)))
    times[:, 0], times[:, -1] = 0, END
    z, memory = rng.normal(size=(subjects, planned, covariates)), CORRELATION**gap
    onset, death = np.full((2, subjects), np.inf)
    for visit in range(planned):
        if visit:
            z[:, visit] = memory * z[:, visit - 1] + np.sqrt(1 - memory**2) * z[:, visit]
        start, stop = times[:, visit], times[:, visit + 1]
        rates = RATES[:, None] * (0.5 + start / END) * np.exp(EFFECTS @ z[:, visit, :4].T)
        to_onset, to_death, after_onset = rng.exponential(1 / rates)
        falls_ill = np.isinf(onset) & (start + to_onset < np.minimum(stop, start + to_death))
        onset = np.where(falls_ill & np.isinf(death), start + to_onset, onset)
        dies = np.where(np.isinf(onset), start + to_death, np.maximum(start, onset) + after_onset)
        death = np.where(np.isinf(death) & (dies < stop), dies, death)

    examined = (times < death[:, None]) & ((rng.random(times.shape) > MISSED) | (times == 0))
    left = np.where(examined & (times < onset[:, None]), times, 0).max(axis=1)
    right = np.where(examined & (times > onset[:, None]), times, np.inf).min(axis=1)
    ill, time = np.isfinite(right), np.minimum(death, END)
    outcome = Outcome(0 * left, left, np.where(ill, right, left), ill, time, death < END)
    rows = times[:, :-1] < time[:, None]
    return Visits(outcome, Periods(np.nonzero(rows)[0], times[:, :-1][rows]), z[rows])


def long_table(cohort: Visits) -> pd.DataFrame:
    """msm's long format: a row for the start of each period, and one for the end of follow-up."""
    outcome, periods, z = cohort
    subject = np.concatenate([periods.subject, np.arange(len(outcome))])
    time = np.concatenate([periods.start, outcome.time])
    known = outcome.take(subject)
    state = np.select(
        [known.dead & (time == known.time), time <= known.left, known.ill & (time >= known.right)],
        [DEAD, HEALTHY, ILL],
        NOT_EXAMINED,
    )
    covariates = {f"x{j + 1}": column for j, column in enumerate(np.vstack([z, z[periods.last]]).T)}
    table = pd.DataFrame({"id": subject + 1, "time": time, "state": state, **covariates})
    return table.sort_values(["id", "time"], ignore_index=True)


def changing() -> Iterator[str]:
    """The full search with 50 changing covariates a transition: means of three cohorts."""
    # Ten planned visits leave over eight a subject, on average, after the deaths.
    base = _measure(2000, 10, "study")
    yield _line("2,000 subjects", base, base)
    yield _line("on the onset clock", _measure(2000, 10, "onset"), base)
    yield _line("ten times the subjects", _measure(20000, 10, "study"), base)
    yield _line("ten times the visits", _measure(2000, 100, "study"), base)
    tables = (long_table(draw_visits(subjects, 10, 50)) for subjects in (2000, 20000))
    small, large = (timed(partial(fit, layout="visits"), table)[0] for table in tables)
    yield (
        f"simstudy.fit with its defaults, on one cohort: {small:.2f} s, and {large:.2f} s "
        f"(x{large / small:.1f}) for ten times the subjects"
    )


def _measure(subjects: int, planned: int, clock: Clock) -> Floats:
    """The mean rows, CPU-seconds, fits solved exactly, and share of searches that converged."""

    def search(cohort: Visits) -> Selection:
        outcome, periods, z = cohort
        spline = MSpline((0, END / 2, END))
        return select(
            problems.illness_death(outcome, [z] * 3, spline, clock=clock, periods=periods), Search()
        )

    figures = []
    for replicate in range(COHORTS):
        cohort = draw_visits(subjects, planned, 50, replicate)
        seconds, found = timed(search, cohort)
        figures.append([len(cohort.periods), seconds, found.n_solved, found.converged])
    return np.mean(figures, axis=0)


def _line(name: str, figures: Floats, base: Floats) -> str:
    rows, seconds, solved, converged = figures
    return (
        f"{name}: {rows:,.0f} rows (x{rows / base[0]:.1f}), {seconds:.2f} s "
        f"(x{seconds / base[1]:.1f}), {solved:.0f} fits solved, {converged:.0%} converged"
    )
