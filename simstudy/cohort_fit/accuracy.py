"""The AUC, Brier score and calibration of predicted risks, when some statuses are unknown.

An unknown status is replaced by its probability under a working model (docs/validation.md says
why). That model is fitted to these very subjects, so it owes nothing to the calibration of the
model under test, whose scores are only its covariates.

The probability is that of having fallen ill by the horizon, given all that was seen of the subject.
With f(u) the density of an onset at u and of the subject's later death or survival, and q that of
the same end without illness, it is

    integral of f up to the horizon / (integral of f over the possible onsets + q).

Someone undiagnosed who was last known alive before the horizon may also fall ill after that.
A frailty and missed diagnoses change f and q as they do the likelihood (`model.variants`).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits
from simstudy.cohort.sampling import Sampling
from simstudy.cohort_fit.analysis import Procedure
from simstudy.cohort_fit.timescale import Timescale
from simstudy.methods.estimator import Estimator
from simstudy.model.baselines import theta_slices
from simstudy.model.frailty import origin
from simstudy.model.freedom import Z95, Freedom
from simstudy.model.likelihoods.quadrature import Spans
from simstudy.model.refit import Estimate
from simstudy.model.variants import doubted

LEAST_WEIGHT = 1e-8  # of a spline, so that no subject's history is impossible
WIDEST_PREDICTOR = 30.0


def _is_known(outcome: Outcome, horizon: Floats) -> Bools:
    """Who was diagnosed by their horizon, or seen healthy at it or later, or as they died."""
    died_healthy = outcome.dead & ~outcome.ill & (outcome.left == outcome.time)
    return (outcome.ill & (outcome.right <= horizon)) | (outcome.left >= horizon) | died_healthy


class Imputation:
    """Each subject's chance of having fallen ill by their horizon, under a fitted model.

    The cohort has a row a subject, and its terms are those of `estimate`. The private arrays
    have an entry for each history: an onset at a quadrature node, or none.
    """

    def __init__(self, estimate: Estimate, cohort: Cohort, horizon: Floats) -> None:
        family, outcome = estimate.family, cohort.outcome
        visits = cohort.visits if family.sensitivity < 1 else None
        outcome = doubted(outcome, visits) if visits else outcome
        self._estimate, self._diagnosed = estimate, outcome.ill & (outcome.right <= horizon)
        self.unknown = unknown = ~_is_known(outcome, horizon)
        self._covariates = [z[unknown] for z in cohort.tables()]
        outcome, horizon = outcome.take(unknown), horizon[unknown]

        visits = visits and visits.take(unknown)
        subject, start, stop, misses = _onset_intervals(outcome, horizon, visits)
        ends = None if estimate.clock == "study" else np.maximum(outcome.time[subject], stop)[None]
        nodes = Spans(estimate.baselines, start, stop, ends=ends).suited(
            [intensity.theta for intensity in estimate.intensities],
            self._risks(estimate.parameters)[:, subject],
        )
        never = np.flatnonzero(~outcome.ill)
        self._subject = subject = np.r_[subject[nodes.owner], never]
        unnoticed = (1 - family.sensitivity) ** misses[nodes.owner]
        self._weight = np.r_[nodes.weights * unnoticed, np.ones(len(never))]
        onset = np.r_[nodes.times, np.full(len(never), np.inf)]
        time, dead, falls_ill = outcome.time[subject], outcome.dead[subject], np.isfinite(onset)
        self._by_horizon, self._seen = onset <= horizon[subject], ~falls_ill | (onset <= time)

        # Healthy until `leaves`, and then ill from `since` to `until` on its clock.
        leaves = np.where(falls_ill, onset, time)
        self._leaves, zero = leaves, leaves if estimate.clock == "onset" else 0
        since, until = leaves - zero, np.maximum(time, leaves) - zero
        first = origin(estimate.baselines, estimate.clock)  # a frailty's risk counts from there
        spells = [(np.full(len(leaves), first), leaves)] * 2 + [(since, until)]
        self._jumps = [falls_ill, dead & ~falls_ill, dead & falls_ill]
        self._curves = [
            (baseline.exposure_curve(first, last), baseline.intensity_curve(last[jumps]))
            for baseline, (first, last), jumps in zip(
                estimate.baselines, spells, self._jumps, strict=True
            )
        ]

    def __call__(self, parameters: Floats | None = None) -> Floats:
        """A probability a subject, at the estimate or at these parameters. A known status stays."""
        estimate, subject = self._estimate, self._subject
        parameters = estimate.parameters if parameters is None else parameters
        risks = self._risks(parameters)[:, subject]
        extra = parameters[estimate.n_theta - len(estimate.extra) :]
        risks[2] *= estimate.family.by_onset_age(extra, self._leaves)
        log_density, cumulative = np.log(self._weight + 1e-300), np.zeros(len(subject))
        for h, place in enumerate(theta_slices(estimate.baselines)):
            theta = np.maximum(parameters[place], estimate.baselines[h].lower + LEAST_WEIGHT)
            (exposure, intensity), jumps = self._curves[h], self._jumps[h]
            cumulative += risks[h] * exposure(theta)[0]
            log_density[jumps] += np.log(risks[h, jumps] * intensity(theta)[0] + 1e-300)
        if estimate.family.frailty and (v := parameters[estimate.n_theta - 1]) > 0:
            events = np.sum(self._jumps, axis=0)
            cumulative = (1 / v + events) * np.log1p(v * cumulative) - (events == 2) * np.log1p(v)
        log_density -= cumulative
        largest = np.full(self.unknown.sum(), -np.inf)
        np.maximum.at(largest, subject, log_density)
        density = np.exp(log_density - largest[subject])
        ill, seen = (
            np.bincount(subject, density * mask) for mask in (self._by_horizon, self._seen)
        )
        chance = self._diagnosed.astype(float)
        chance[self.unknown] = np.minimum(ill / np.maximum(seen, 1e-300), 1)
        return chance

    def _risks(self, parameters: Floats) -> Floats:
        pairs = zip(self._estimate.at(parameters), self._covariates, strict=True)
        eta = np.array([intensity.predictor(z) for intensity, z in pairs])
        return np.exp(eta.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR))


def _onset_intervals(
    outcome: Outcome, horizon: Floats, visits: HealthyVisits | None
) -> tuple[Ints, Floats, Floats, Ints]:
    """The intervals of possible onset: the subject, start, stop and missing visits of each.

    The last is how many of `visits` would have missed an onset there. The intervals are cut at
    those visits, at the horizon and at the end of follow-up.
    """
    latest = np.where(outcome.ill, outcome.right, outcome.time)
    may_follow = ~outcome.ill & ~outcome.dead
    times = np.r_[outcome.left, latest, np.where(may_follow, horizon, np.minimum(horizon, latest))]
    subject = np.tile(np.arange(len(outcome)), 3)
    if visits:
        subject, times = np.r_[subject, visits.subject], np.r_[times, visits.time]
    order = np.lexsort([times, subject])
    subject, times, so_far = subject[order], times[order], np.cumsum(order >= 3 * len(outcome))
    later: Ints = so_far[np.searchsorted(subject, subject, "right") - 1] - so_far
    kept = (np.diff(subject) == 0) & (np.diff(times) > 0) & (times >= outcome.left[subject])[:-1]
    return subject[1:][kept], times[:-1][kept], times[1:][kept], later[:-1][kept]


DRAWS = 200  # which give a standard error to within 5%
MOST_GROUPS, SMALLEST_GROUP = 10, 50  # of the calibration curve
SMALLEST_RISK = 1e-10  # keeps the logit of a prediction of 0 or 1 finite


@dataclass(frozen=True, eq=False)
class Predictions:
    """What the model under test says of each subject.

    Attributes:
        risk: The probability of having fallen ill by the horizon.
        predictors: The linear predictors that gave it, as subjects x any number.
        fold: The number of the fold whose model it is.
        horizon: On the model's clock.
    """

    risk: Floats
    predictors: Floats
    fold: Ints
    horizon: Floats

    @property
    def logit(self) -> Floats:
        """The logit of each risk."""
        return logit(self.risk.clip(SMALLEST_RISK, 1 - SMALLEST_RISK))

    def varies(self, values: Floats) -> bool:
        """Whether these values differ between subjects, and not only between the folds' models."""
        return any(np.ptp(values[self.fold == k]) > 1e-9 for k in np.unique(self.fold))


def working_model(
    cohort: Cohort, predicted: Predictions, tested: Estimate
) -> tuple[Estimate, Cohort]:
    """The model that imputes unknown statuses, and the stack with that model's covariates.

    It has M-splines, every score on every transition, and the clock, the sensitivity and any
    frailty of the `tested` model.
    """
    scores = np.column_stack([predicted.predictors, predicted.logit]).T
    columns = {f"score {j}": score for j, score in enumerate(scores) if predicted.varies(score)}
    family = tested.family
    estimator = Estimator(
        "none",
        frailty=family.frailty,
        sensitivity=family.sensitivity,
        onset_age=family.onset_center is not None,
        variance="model" if cohort.sampling.is_simple else "robust",
        restarts=True,
    )
    scored = _with_values(cohort, pd.DataFrame(columns, range(len(predicted.risk))))
    analysis = Procedure(estimator, Timescale(clock=tested.clock)).illness_death(scored)
    return analysis.estimate, analysis.problem.cohort.stack()


def _with_values(cohort: Cohort, values: pd.DataFrame) -> Cohort:
    """The same subjects with these covariates alone, which have a row a stacked subject."""
    kept = {name: getattr(cohort, name) for name in ("visits", "weights", "clusters")}
    first, *others = (
        Cohort(cohort.outcome, values.iloc[at : at + len(cohort)], [list(values)] * 3, **kept)
        for at in range(0, len(values), len(cohort))
    )
    return replace(first, imputed=tuple(others))


def common_statuses(cohort: Cohort, horizon: Floats, sensitivity: float) -> tuple[Floats, Floats]:
    """Each subject's status and risk under a model without covariates, whatever is tested."""
    bare = _with_values(cohort, pd.DataFrame(index=range(len(cohort))))
    estimator = Estimator("none", sensitivity=sensitivity, restarts=True)
    estimate, ends = Procedure(estimator).illness_death(bare).estimate, horizon[: len(cohort)]
    risk = estimate.forecast(bare.tables(), cohort.outcome.entry, ends)["f01"]
    ill = Imputation(estimate, bare, ends)()
    return np.resize(ill, len(horizon)), np.resize(risk, len(horizon))


def brier(risk: Floats, ill: Floats, weights: Floats) -> float:
    """The mean squared error of these risks. `ill` is each status, or its chance."""
    return float(np.average(ill * (1 - risk) ** 2 + (1 - ill) * risk**2, weights=weights))


def measures(risk: Floats, ill: Floats, fold: Ints, weights: Floats | None = None) -> Floats:
    """The AUC, the Brier score and the calibration slope. `ill` is each status, or its chance."""
    weights = np.ones(len(risk)) if weights is None else weights
    auc = _auc(risk, weights * ill, weights * (1 - ill), fold)
    return np.array([auc, brier(risk, ill, weights), _slope(risk, ill, weights)])


def _auc(risk: Floats, as_case: Floats, as_control: Floats, fold: Ints) -> float:
    """The AUC over pairs of subjects of the same fold. A tie counts half.

    A fold's model errs against its held-out subjects, so pairs across folds would pull it down.
    """
    ranked = pairs = 0.0
    for in_fold in (fold == k for k in np.unique(fold)):
        rank = np.unique(risk[in_fold].round(12), return_inverse=True)[1]
        cases, controls = (np.bincount(rank, each[in_fold]) for each in (as_case, as_control))
        with_itself = as_case[in_fold] @ as_control[in_fold]
        ranked += cases @ (np.cumsum(controls) - controls / 2) - with_itself / 2
        pairs += cases.sum() * controls.sum() - with_itself
    return ranked / pairs if pairs > 0 else np.nan


def _slope(risk: Floats, ill: Floats, weights: Floats) -> float:
    """b in logit P(ill) = a + b logit risk, by Newton's method. NaN if it has no maximum."""
    x = logit(risk.clip(SMALLEST_RISK, 1 - SMALLEST_RISK))
    design, beta = np.array([np.ones(len(x)), x - x.mean()]), np.zeros(2)
    for _ in range(25):
        mean = expit(beta @ design)
        information = design * (weights * mean * (1 - mean)) @ design.T
        if np.linalg.det(information) < 1e-12:
            break
        beta += (step := np.linalg.solve(information, design @ (weights * (ill - mean))))
        if np.abs(step).max() < 1e-8:
            return beta[1]
    return np.nan


def accuracy(
    predicted: Predictions,
    imputation: Imputation,
    working: Estimate,
    common: tuple[Floats, Floats],
    rng: np.random.Generator,
    sampling: Sampling,
) -> tuple[Floats, pd.DataFrame]:
    """The three `measures`, each with its limits; and the calibration curve.

    A standard error is the spread over draws of all that is uncertain: the working model's
    parameters, then the unknown statuses, then the imputed copy and the subjects or clusters.

    Two working models differ a little in how many fell ill, which moves a Brier score by more than
    a weak covariate does. So every score starts from that of the `common_statuses` and their risks,
    and the working model gives only what the tested risks gain on those.
    """
    risk, weights, count = predicted.risk, sampling.weight, len(predicted.risk)
    fold = predicted.fold * sampling.copies + (0 if sampling.copy is None else sampling.copy)
    varies, subjects = predicted.varies(risk), count // sampling.copies
    groups = np.clip(subjects // SMALLEST_GROUP, 2, MOST_GROUPS) if varies else 1
    edges = np.quantile(risk, np.linspace(0, 1, groups + 1)[1:-1])
    group = np.unique(np.searchsorted(edges, risk), return_inverse=True)[1]
    sizes = np.bincount(group) / sampling.copies

    def means(values: Floats, rows: Ints) -> Floats:
        sums = (np.bincount(group[rows], v * weights[rows], len(sizes)) for v in (values[rows], 1))
        return next(sums) / np.maximum(next(sums), 1e-300)

    def statistics(ill: Floats, rows: Ints) -> Floats:
        return np.r_[measures(risk[rows], ill[rows], fold[rows], weights[rows]), means(ill, rows)]

    values, vectors = np.linalg.eigh(working.covariance)
    noise = rng.standard_normal((DRAWS, len(values))) * np.sqrt(values.clip(0)) @ vectors.T
    draws = [
        statistics(1.0 * (rng.random(count) < imputation(x)), sampling.resampled(rng))
        for x in working.parameters + noise
    ]
    estimates = statistics(statuses := imputation(), everyone := np.arange(count))
    estimates[1] += brier(common[1], common[0], weights) - brier(common[1], statuses, weights)
    errors = pd.DataFrame(draws).std().to_numpy() * Freedom(sampling.freedom).quantile() / Z95
    margins = Z95 * errors[:3, None] * [-1, 1]
    shares = estimates[:2, None].clip(1e-9, 1 - 1e-9)
    limits = [
        *expit(logit(shares) + margins[:2] / (shares * (1 - shares))),
        estimates[2] + margins[2],
    ]
    table = np.column_stack([estimates[:3], limits])
    if not varies:
        table[2] = np.nan
    curve = pd.DataFrame({"subjects": sizes.round().astype(int)})
    curve["predicted"], curve["observed"] = means(risk, everyone), estimates[3:]
    curve["lower"], curve["upper"] = _wilson(estimates[3:], errors[3:], sizes)
    curve["share"] = np.bincount(group, weights) / weights.sum()
    return table, curve


def _wilson(share: Floats, error: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Wilson's limits, for as many known statuses as would give that standard error.

    Unlike those from the logit, they hold for a group in which next to nobody falls ill.
    """
    worth = (share * (1 - share) + 1e-12) / (error**2 + 1e-300)
    k = Z95**2 / np.minimum(worth, sizes)
    middle, half = share + k / 2, np.sqrt(k * share * (1 - share) + k**2 / 4)
    return np.maximum(middle - half, 0) / (1 + k), np.minimum((middle + half) / (1 + k), 1)
