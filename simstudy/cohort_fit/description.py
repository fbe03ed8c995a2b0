"""The tables that describe a cohort in a paper: who the subjects are, and how often they fall ill.

The *incidence* in a band of time is the onsets in it over the time spent healthy in it. Neither is
seen, so each subject counts by what the fitted model expects of them, given all that was seen. An
undiagnosed death is thus in part an onset. The variance is that of the subjects' *influences*:
their own onsets and time, and what they add through the model's parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.model.final_model import FinalModel
from simstudy.model.freedom import Freedom
from simstudy.model.problems import Problem
from simstudy.model.refit import covariance_at
from simstudy.model.regression import Point

# The fewest subjects in a group that is described. The mean and SD of two give away their values,
# and so do the quartiles of a few more.
FEWEST, FEWEST_FOR_QUARTILES = 3, 10
MEDIAN = ", median"  # after a name, so that no two rows have the same
MOST_BANDS, FOR_GRADIENT, STEP = 8, 1000, 1e-5

Statistic = Callable[[Floats, Floats, int], str]  # of values, their weights, and so many decimals


def description(cohort: Cohort) -> pd.DataFrame:
    """Text cells, by final status. Covariates are as at entry, and averaged over imputed copies."""
    outcome, stack = cohort.outcome, cohort.stack()
    ill, dead = outcome.incident, outcome.dead
    groups = {
        "Overall": np.ones(len(outcome), dtype=bool),
        "Alive, not diagnosed": ~dead & ~outcome.ill,
        "Alive, diagnosed": ~dead & ill,
        "Dead, not diagnosed": dead & ~outcome.ill,
        "Dead, diagnosed": dead & ill,
    } | ({"Ill at entry": outcome.prevalent} if outcome.prevalent.any() else {})
    weights, copies = stack.sampling.weight, len(cohort.copies)
    rows = [["Subjects", "n", *(str(members.sum()) for members in groups.values())]]
    rows[0].append(str(cohort.dropped))

    def cell(statistic: Statistic, values: Floats, members: Bools) -> str:
        if members.sum() < (FEWEST_FOR_QUARTILES if statistic is _quartiles else FEWEST):
            return ""
        who, digits = np.tile(members, copies), 2 - np.floor(np.log10(values.std() or 1))
        count = f"{values[who].sum() / copies:.0f} " if statistic is _percent else ""
        return count + statistic(values[who], weights[who], int(np.clip(digits, 1, 12)))

    is_counted = bool(cohort.lacking) or not cohort.imputed  # it takes the incomplete copy
    for name, values, is_number, lacking in _characteristics(stack, is_counted):
        for statistic in (_mean_sd, _quartiles) if is_number else (_percent,):
            cells = [cell(statistic, values, members) for members in groups.values()]
            title = name + MEDIAN * (statistic is _quartiles)
            rows.append([title, _TITLES[statistic], *cells, str(lacking)])
    return pd.DataFrame(rows, columns=["Characteristic", "Statistic", *groups, "Missing"])


def _characteristics(
    cohort: Cohort, is_counted: bool
) -> Iterator[tuple[str, Floats, bool, int | str]]:
    """Each one's name, its values, whether it is a measurement, and how many subjects lacked it."""
    outcome, at_entry = cohort.outcome, cohort.at_entry
    if outcome.entry.any():
        yield "Time of entry", outcome.entry, True, ""
    yield "Length of follow-up", outcome.time - outcome.entry, True, ""
    for covariate in cohort.covariates:
        values = at_entry[covariate.terms].to_numpy()
        lacking = cohort.lacking.get(covariate.name, 0) if is_counted else ""
        if len(covariate.levels) > 1:
            yield f"{covariate.name}={covariate.levels[0]}", 1 - values.sum(1), False, lacking
        for term, column in zip(covariate.terms, values.T, strict=True):
            yield term, column, covariate.kind == "number", lacking


def _mean_sd(values: Floats, weights: Floats, digits: int) -> str:
    mean, variance = np.average(values, weights=weights), np.cov(values, aweights=weights)
    return f"{mean:.{digits}f} ({np.sqrt(variance):.{digits}f})"


def _quartiles(values: Floats, weights: Floats, digits: int) -> str:
    shares = [0.5, 0.25, 0.75]
    quartiles = np.quantile(values, shares)
    if np.ptp(weights):
        quartiles = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    return "{} ({}, {})".format(*(f"{value:.{digits}f}" for value in quartiles))


def _percent(values: Floats, weights: Floats, digits: int) -> str:
    return f"({100 * np.average(values, weights=weights):.1f})"


_TITLES = {_mean_sd: "mean (SD)", _quartiles: "median (Q1, Q3)", _percent: "n (%)"}


def usual_bands(outcome: Outcome) -> Floats:
    """Round times from the first entry to the last examination, after which no onset is seen."""
    first, last = outcome.entry.min(), outcome.right.max()
    least = (last - first) / MOST_BANDS or 1.0
    step = min(s for s in 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10]) if s >= least)
    inner = step * np.arange(np.ceil(first / step + 0.5), last / step - 0.5)
    return np.unique([first, *inner.round(12), last])


@np.errstate(all="ignore")
def incidence(model: FinalModel, edges: Sequence[float] | Floats) -> pd.DataFrame:
    """The table of `Fit.incidence`, for a `collapsed` model."""
    edges, sampling = np.asarray(edges, float), model.cohort.sampling
    model = replace(model.on_baselines({}), held=None)
    whole, few = (_Bands(each, edges) for each in (model, model.thinned(FOR_GRADIENT)))
    onsets, time = whole.expected(whole.point)
    rate = onsets @ sampling.weight / (time @ sampling.weight)
    scores = whole.problem.by_subject(whole.point.by_row().scores)
    gradients = few.gradients(rate) * sampling.weight.sum() * few.scale / whole.scale
    influences = (onsets - rate[:, None] * time) * sampling.weight
    influences += gradients @ covariance_at(whole.point)[0] @ scores
    total, quantile = sampling.variances(influences)[1], Freedom(sampling.freedom).quantile()
    factor = np.exp(quantile * np.sqrt(total) / (onsets @ sampling.weight))
    outcome = model.cohort.outcome
    middles = np.sort((outcome.left + outcome.right)[outcome.incident] / 2)
    diagnosed = np.diff(np.searchsorted(middles, edges, side="right"))
    columns = {
        "start": np.r_[edges[:-1], edges[0]],
        "stop": np.r_[edges[1:], edges[-1]],
        "diagnosed": np.r_[diagnosed, diagnosed.sum()],
        "onsets": onsets.sum(axis=1),
        "person_time": time.sum(axis=1),
        "rate": 1000 * rate,
        "lower": 1000 * rate / factor,
        "upper": 1000 * rate * factor,
    }
    table = pd.DataFrame(columns)[np.sum(time > 1e-9, axis=1) >= FEWEST_FOR_QUARTILES]
    return table.drop_duplicates(["start", "stop"], ignore_index=True)


class _Bands:
    """A model with follow-up cut at the `edges`. Its sums are for each band, and then for all."""

    def __init__(self, model: FinalModel, edges: Floats) -> None:
        cohort = model.cohort.cut(edges.tolist())
        self.problem: Problem = (model := replace(model, cohort=cohort)).problem()
        self.point = model.start(self.problem).point.refined()
        self.scale = self.problem.layout([np.ones(len(s), bool) for s in self.problem.scales])[1]
        start, self._weights = cohort.follow_up.start, cohort.sampling.weight
        self._length = cohort.follow_up.stop(cohort.outcome) - start
        inside = (edges[:-1, None] <= start) & (start < edges[1:, None])
        self._inside = np.vstack([inside, inside.any(axis=0)])

    def expected(self, point: Point) -> tuple[Floats, Floats]:
        """The onsets and the time spent healthy, each as bands x subjects."""
        rows = point.evaluation.by_row([z[:0] for z in point.regression.designs])
        onsets, time = rows.events[0], self._length - rows.time_ill
        by_subject = self.problem.by_subject
        return by_subject(self._inside * onsets), by_subject(self._inside * time)

    def gradients(self, rate: Floats) -> Floats:
        """Of the mean onsets beyond what the `rate` gives, as bands x parameters."""

        def excess(x: Floats) -> Floats:
            onsets, time = self.expected(self.point.regression.at(x))
            return np.average(onsets - rate[:, None] * time, axis=1, weights=self._weights)

        x = self.point.x
        return (np.array(list(map(excess, x + STEP * np.eye(len(x))))) - excess(x)).T / STEP
