"""A gamma frailty that a subject's transitions share: its likelihood and its predictions.

A gamma frailty w, of mean 1 and variance v, that multiplies a subject's three intensities.

A history with d events and a cumulative intensity H, over all three transitions, has w only in
w ** d exp(-w H). The mean of that over w takes the place of `interval_censored`'s exp(-H):

    exp(g) = (1 + v) ** (d == 2) * (1 + v H) ** -(1 / v + d)

Given the history, w has the mean m = -dg/dH = (1 + v d) / (1 + v H), and the variance
d2g/dH2 = v m / (1 + v H).

The frail leave early, so those who enter late are not a fair sample of w. Each subject's H counts
from the `origin` of time, and the likelihood is divided by that of staying healthy until entry.

Predictions averaged over a gamma frailty w of variance v.

Among those still healthy after a cumulative intensity H, w is gamma with the same shape and the
mean 1 / (1 + v H). So their forecast is that of a new cohort whose risks are smaller by as much.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model.baselines import Baseline, Clock, Spline, once_each
from simstudy.model.compiled import exp, kernel
from simstudy.model.likelihoods import mixture
from simstudy.model.likelihoods.base import Evaluation, chain_rule
from simstudy.model.likelihoods.histories import Histories, Stretches
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.prediction import Cumulative, Forecast

SERIES = 1e-3  # below this v H, differences that would cancel are taken from their series


def origin(baselines: Sequence[Baseline], clock: Clock) -> float:
    """When the frailty has mean 1 among the healthy: time 0, or a spline's first knot."""
    on_study_time = baselines if clock == "study" else baselines[:2]
    return max([0.0, *(own.knots[0] for own in on_study_time if isinstance(own, Spline))])


class SharedFrailty(IntervalCensored):
    """Its theta ends with the variance v. All are healthy at entry, with covariates as then."""

    def __init__(
        self,
        baselines: Sequence[Baseline],
        outcome: Outcome,
        density: float = 1.0,
        clock: Clock = "study",
        periods: Periods | None = None,
        *,
        stretches: Callable[..., Stretches] = Stretches,
    ):
        periods = periods or Periods.whole(outcome)
        zero, start = np.minimum(origin(baselines, clock), outcome.entry), periods.start.copy()
        start[periods.first] = zero
        self._subject = periods.subject
        healthy_until = np.clip(outcome.left[periods.subject], start, periods.stop(outcome))
        self._healthy = once_each(lambda b: b.exposure_curve(start, healthy_until), baselines[:2])
        longer = replace(outcome, entry=zero), density, clock, Periods(periods.subject, start)
        super().__init__(baselines, *longer, stretches=partial(stretches, whole=True))
        self.start, self.lower = np.append(self.start, 0.0), np.append(self.lower, 0.0)

        late = outcome.entry > zero
        self._late_rows, self._until_entry = periods.first[late], None
        if late.any():
            entry, no = outcome.entry[late], np.zeros(late.sum(), bool)
            entered = Outcome(zero[late], entry, entry, no, entry, no)
            quiet = Stretches(baselines, entered, Periods.whole(entered), clock, density)
            self._until_entry = quiet.histories(quiet.spans.nodes(np.empty(0)))

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """At theta (K + 1,) and eta (3, R)."""
        whole, rows = _Marginal(self.histories, self.slices, theta, eta).evaluation, self._late_rows
        if self._until_entry is None:
            return whole
        entry = _Marginal(self._until_entry, self.slices, theta, eta.take(rows, axis=1)).evaluation

        def information(designs: Sequence[Floats]) -> Floats:
            return whole.information(designs) - entry.information([z[:, rows] for z in designs])

        whole.d_eta[:, rows] -= entry.d_eta
        loglik, d_theta = whole.loglik - entry.loglik, whole.d_theta - entry.d_theta
        return Evaluation(loglik, d_theta, whole.d_eta, information)

    def _nodes_needed(self, theta: Floats, eta: Floats) -> Floats:
        """As without a frailty, at the largest mean that any of a subject's histories gives it."""
        v = theta[self.slices[2].stop :].sum()  # 0 while the first nodes are laid
        healthy = sum(exp(eta[h]) * self._healthy[h](theta[self.slices[h]])[0] for h in (0, 1))
        largest = (1 + 2 * v) / (1 + v * np.bincount(self._subject, healthy))
        return super()._nodes_needed(theta, eta + np.log(largest)[self._subject])


class _Marginal:
    """The log-likelihood of these histories, in which each subject is one stretch.

    The names and shapes are those of `interval_censored`, with `total` for each history's H.
    """

    def __init__(self, at: Histories, slices: Sequence[slice], theta: Floats, eta: Floats):
        self.at, self.slices, self.theta, self.eta = at, slices, theta, eta
        own_eta, v = eta.take(at.rows, axis=1), theta[-1]
        self.risk = risk = exp(own_eta)
        parts = [(theta[own], h) for h, own in enumerate(slices)]
        self.e, self.d_e = zip(*(at.exposures[h](x) for x, h in parts), strict=True)
        self.alpha, self.d_alpha = zip(*(at.intensities[h](x) for x, h in parts), strict=True)
        x, self.total, self.d = _sums(at.cells, len(at.weights), at.jumps, own_eta, risk, self.e)
        g, self.m, self.by_v, self.psi = _integrated(v, self.total, self.d)
        x, log_scale = mixture.less_largest(at.stretches, x + g)
        totals, self.p, self.by_alpha = mixture.mix(
            at.stretches, at.jumpers, at.weights, exp(x), self.alpha
        )
        self.by_eta, self.by_e = _slopes(at.cells, at.jumps, self.p, self.m, risk, self.e)
        self.loglik = log_scale + mixture.sum_of_logs(totals)

    @property
    def evaluation(self) -> Evaluation:
        parts = zip(self.d_e, self.by_e, self.d_alpha, self.by_alpha, strict=True)
        by_theta = [d_e @ by_e + d_alpha @ by_alpha for d_e, by_e, d_alpha, by_alpha in parts]
        d_theta = np.concatenate([*by_theta, [self.p @ self.by_v]])
        d_eta = self.by_eta.take(self.at.places, axis=1)
        return Evaluation(self.loglik, d_theta, d_eta, self.information)

    def information(self, designs: Sequence[Floats]) -> Floats:
        """The mean over histories of minus their Hessians, less the variance of their scores.

        A history's own Hessian has the variance of w times the square of H's gradient. So two
        sets of gradients are squared and taken off: the `scores`, and the `spreads` of H.
        """
        at, p, v, size = self.at, self.p, self.theta[-1], len(self.theta)
        # A history of intensity 0 has no score, but its limit from above counts.
        if any(a.min(initial=np.inf) < 1e-12 * a.max(initial=0) for a in self.alpha):
            inside = np.where(self.theta == 0, 1e-8 * self.theta.max(), self.theta)
            if (inside > self.theta).any():
                return _Marginal(at, self.slices, inside, self.eta).information(designs)
        risks, shrunk = self.risk.take(at.row, axis=1), 1 / (1 + v * self.total)
        m_by_v, root = p * (self.d - self.total) * shrunk**2, np.sqrt(p * v * self.m * shrunk)

        scores, d_total = np.zeros((2, size, len(p)))
        theta_theta = np.zeros((size, size))
        for h, own in enumerate(self.slices):
            d_alpha, inverse = (
                self.d_alpha[h],
                1 / np.where(self.alpha[h] > 0, self.alpha[h], np.inf),
            )
            mixture.add(d_total[own], at.to_history, self.d_e[h], risks[h])
            mixture.add(scores[own], at.jumpers[h], d_alpha, inverse)
            theta_theta[own, own] = (
                (d_alpha * (self.by_alpha[h] * inverse)) @ d_alpha.T
                - at.intensities[h].curvature(self.theta[own], self.by_alpha[h])
                - at.exposures[h].curvature(self.theta[own], self.by_e[h])
            )
        scores -= self.m * d_total
        scores[-1] = self.by_v
        mixture.centre(at.stretches, scores, p)
        theta_theta[-1] = theta_theta[:, -1] = d_total @ m_by_v
        theta_theta[-1, -1] = -p @ _curvature_in_v(v, self.total, self.d, self.psi)
        spreads = d_total * root
        theta_theta -= scores @ scores.T + spreads @ spreads.T

        # The same two sets of gradients in each cell's eta, where H's is the cell's own part of H.
        parts = risks * self.e
        in_eta = at.jumps - self.m[at.history] * parts - self.by_eta.take(at.row, axis=1)
        pairs = (scores, in_eta * np.sqrt(p)[at.history]), (spreads, parts * root[at.history])
        eta_theta, eta_eta = np.zeros((3, size, len(at.rows))), np.zeros((3, 3, len(at.rows)))
        for h in (h for h in range(3) if len(designs[h])):
            mixture.add(eta_theta[h, self.slices[h]], at.to_row, self.d_e[h], -self.by_e[h])
            mixture.add(eta_theta[h, -1:], at.to_row, parts[h : h + 1], m_by_v[at.history])
            mixture.add(eta_eta[h, h : h + 1], at.to_row, self.e[h][None], -self.by_e[h])
            for by_theta, by_eta in pairs:
                eta_theta[h] -= mixture.row_sums(at.cells, by_theta, by_eta[h])
                mixture.add(eta_eta[h, : h + 1], at.to_row, by_eta[: h + 1], -by_eta[h] * at.alone)
        matrix = chain_rule(
            theta_theta, eta_theta.take(at.places, axis=2), eta_eta.take(at.places, axis=2), designs
        )
        if len(matrix) > size and not at.alone.all():  # gradients covary from row to row as well
            cells = np.flatnonzero(~at.alone)
            places, shape = (at.history[cells], at.rows[at.row[cells]]), (len(p), len(at.rows))
            for _, by_eta in pairs[: 2 if v else 1]:
                by_row = (csr_array((own[cells], places), shape) for own in by_eta)
                in_beta = np.hstack([own @ z.T for own, z in zip(by_row, designs, strict=True)])
                matrix[size:, size:] -= in_beta.T @ in_beta
        return matrix


@kernel
def _sums(
    cells: Ints, histories: int, jumps: Bools, eta: Floats, risk: Floats, e: mixture.Three
) -> tuple[Floats, Floats, Floats]:
    """For each history, the sum of eta over its events, its H, and its number of events."""
    x, total, d = np.zeros(histories), np.zeros(histories), np.zeros(histories)
    for h in range(3):
        exposure = e[h]  # which rounding can leave just below 0
        for c, j, r, n in cells:
            for i in range(n):
                x[j + i] += jumps[h, c + i] * eta[h, r + i]
                total[j + i] += risk[h, r + i] * abs(exposure[c + i])
                d[j + i] += jumps[h, c + i]
    return x, total, d


@kernel
def _integrated(v: float, total: Floats, d: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """g, m and dg/dv; and psi = (log(1 + y) - y / (1 + y)) / y ** 2 at y = v H, for d2g/dv2."""
    size, two_events = len(total), np.log1p(v)
    g, m, by_v, psi = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for j in range(size):
        y = v * total[j]
        shrunk = 1 / (1 + y)
        if y < SERIES:
            psi[j] = 1 / 2 - y * (2 / 3 - y * (3 / 4 - y * (4 / 5 - y * 5 / 6)))
        else:
            psi[j] = (np.log(1 + y) - y * shrunk) / y**2
        g[j] = (d[j] == 2) * two_events - (1 + v * d[j]) * total[j] * (shrunk + y * psi[j])
        m[j] = (1 + v * d[j]) * shrunk
        by_v[j] = (d[j] == 2) / (1 + v) + total[j] * (total[j] * psi[j] - d[j] * shrunk)
    return g, m, by_v, psi


def _curvature_in_v(v: float, total: Floats, d: Floats, psi: Floats) -> Floats:
    """d2g/dv2."""
    y = v * total
    series = -2 / 3 + y * (3 / 2 - y * (12 / 5 - y * 10 / 3))
    slope = np.where(y < SERIES, series, (1 / (1 + y) ** 2 - 2 * psi) / np.maximum(y, SERIES))
    return total**2 * (total * slope + d / (1 + y) ** 2) - (d == 2) / (1 + v) ** 2


@kernel
def _slopes(
    cells: Ints, jumps: Bools, p: Floats, m: Floats, risk: Floats, e: mixture.Three
) -> tuple[Floats, Floats]:
    """As `mixture.slopes`, with each history's risks multiplied by its mean frailty m."""
    by_eta, by_e = np.zeros(risk.shape), np.empty(jumps.shape)
    for h in range(3):
        exposure = e[h]
        for c, j, r, n in cells:
            for i in range(n):
                by_e[h, c + i] = slope = -p[j + i] * m[j + i] * risk[h, r + i]
                by_eta[h, r + i] += p[j + i] * jumps[h, c + i] + slope * exposure[c + i]
    return by_eta, by_e


Thetas = Floats | Sequence[Floats]


class FrailtyForecast(Forecast):
    """`thetas` end with [v]. p11 averages over those ill at the start, who are frailer."""

    def __init__(
        self,
        baselines: Sequence[Baseline],
        thetas: Thetas,
        eta: Floats,
        start: Floats,
        horizon: Floats,
        clock: Clock = "study",
        onset: Floats | float = np.nan,
        *,
        cuts: Sequence[float] = (),
    ):
        self._baselines, self._start, self._cuts = baselines, start, cuts
        self._onset = np.where(np.isnan(onset), start, onset)
        self._zero = np.minimum(origin(baselines, clock), start)
        self._until_start = self._healthy_until(start)
        super().__init__(baselines, thetas, eta, start, horizon, clock, onset, cuts=cuts)

    def _survival(self, thetas: Thetas, cumulative: Floats) -> Floats:
        """The mean of exp(-w H)."""
        v = thetas[3][0]
        return np.exp(-np.log1p(v * cumulative) / v if v else -cumulative)

    def _density(self, thetas: Thetas, cumulative: Floats) -> Floats:
        """The mean of w exp(-w H)."""
        return self._survival(thetas, cumulative) / (1 + thetas[3][0] * cumulative)

    def _risks(self, thetas: Thetas, eta: Floats) -> Floats:
        risks = super()._risks(thetas, eta)
        return risks / (1 + thetas[3][0] * _total(self._until_start, thetas, risks))

    def _risks_for_nodes(self) -> Floats:
        return super()._risks_for_nodes() * (1 + self.thetas[3][0])  # the mean of w, given an onset

    def _p11(self, thetas: Thetas, eta: Floats) -> Floats:
        """After a cumulative intensity H with one onset, survival is as for risks / (1 + v H)."""
        v, risks = thetas[3][0], super()._risks(thetas, eta)
        ahead = self._already_ill(thetas[2], risks[2]).sum(axis=0)
        if not self._markov:
            behind = _total(self._through_onset, thetas, risks)
            return self._density(thetas, ahead / (1 + v * behind))
        past = self._past  # the onset is unknown, and is averaged over
        _, healthy, (alpha01, _) = past._leaving(thetas, risks)
        behind = healthy + past._after_onset(thetas[2], risks[2][:, past._row]).sum(axis=0)
        now, later = (
            past._integrate(alpha01 * self._density(thetas, behind + more))
            for more in (0, ahead[past._row])
        )
        return np.divide(later, now, out=self._density(thetas, ahead), where=now > 0)

    @cached_property
    def _past(self) -> "FrailtyForecast":
        times = self._zero, self._start
        return FrailtyForecast(self._baselines, self.thetas, self.eta, *times, cuts=self._cuts)

    @cached_property
    def _through_onset(self) -> list[Cumulative]:
        ill = np.clip(self._edges, self._onset, self._start) - self._onset
        return [*self._healthy_until(self._onset), Cumulative(self._dying, ill)]

    def _healthy_until(self, time: Floats) -> list[Cumulative]:
        edges = np.r_[-np.inf, self._cuts, np.inf][:, None]
        times = np.clip(edges, self._zero, np.maximum(time, self._zero))
        return [Cumulative(own, times) for own in self._baselines[:2]]


def _total(cumulatives: Sequence[Cumulative], thetas: Thetas, risks: Floats) -> Floats:
    """Over these transitions, the first ones, and all periods."""
    return np.sum([own(thetas[h], risks[h]) for h, own in enumerate(cumulatives)], axis=(0, 1))
