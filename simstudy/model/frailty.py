"""A gamma frailty that a subject's transitions share: its likelihood and its predictions.

The frailty w has mean 1 and variance v, and multiplies a subject's three intensities. A history
with d events and a cumulative intensity H, over all three transitions, has w only in
w ** d exp(-w H). The mean of that over w takes the place of `interval_censored`'s exp(-H):

    exp(g) = (1 + v) ** (d == 2) * (1 + v H) ** -(1 / v + d)

Given the history, w has the mean m = -dg/dH = (1 + v d) / (1 + v H), and the variance
d2g/dH2 = v m / (1 + v H).

The frail leave early, so those who enter late are not a fair sample of w. Each subject's H counts
from the `origin` of time, and the likelihood is divided by that of staying healthy until entry.

Likewise, among those still healthy after a cumulative intensity H, w is gamma with the same shape
and the mean 1 / (1 + v H). So their forecast is that of a new cohort with risks smaller by as much.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods, ranges
from simstudy.model.baselines import Baseline, Clock, Spline, once_each
from simstudy.model.compiled import exp, kernel
from simstudy.model.likelihoods.base import ByRow, Evaluation, chain_rule
from simstudy.model.likelihoods.histories import Stretches
from simstudy.model.likelihoods.interval_censored import (
    IntervalCensored,
    Mixture,
    Three,
    add_at,
    centre,
    less_largest,
    row_sums,
)
from simstudy.model.prediction import Cumulative, Forecast, Thetas

SERIES = 1e-3  # below this v H, differences that would cancel are taken from their series


def origin(baselines: Sequence[Baseline], clock: Clock) -> float:
    """When the frailty has mean 1 among the healthy: time 0, or a spline's first knot."""
    on_study_time = baselines if clock == "study" else baselines[:2]
    return max([0.0, *(b.knots[0] for b in on_study_time if isinstance(b, Spline))])


class SharedFrailty(IntervalCensored):
    """The likelihood with a frailty, whose variance v is the last entry of theta.

    Everyone must be healthy at entry. Before it, covariates are taken to be as they were then.
    """

    def __init__(
        self,
        baselines: Sequence[Baseline],
        outcome: Outcome,
        density: float = 1.0,
        clock: Clock = "study",
        periods: Periods | None = None,
        stretches: Callable[..., Stretches] = Stretches,
        onset_center: float | None = None,
        weights: Floats | None = None,
    ):
        periods = periods or Periods.whole(outcome)
        zero, start = np.minimum(origin(baselines, clock), outcome.entry), periods.start.copy()
        start[periods.first] = zero
        self._subject = periods.subject
        healthy_until = np.clip(outcome.left[periods.subject], start, periods.stop(outcome))
        self._healthy = once_each(lambda b: b.exposure_curve(start, healthy_until), baselines[:2])
        longer = replace(outcome, entry=zero), density, clock, Periods(periods.subject, start)
        stretches = partial(stretches, by_subject=True)
        super().__init__(baselines, *longer, stretches, onset_center, weights)
        self.start, self.lower = np.append(self.start, 0.0), np.append(self.lower, 0.0)

        late = outcome.entry > zero
        self._late_rows, self._until_entry = periods.first[late], None
        if late.any():
            entry, no = outcome.entry[late], np.zeros(late.sum(), bool)
            entered = Outcome(zero[late], entry, entry, no, entry, no)
            quiet = Stretches(baselines, entered, Periods.whole(entered), clock, density)
            self._until_entry = self._histories(quiet, np.empty(0), self._late_rows)

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """At theta (K + 1,) and eta (3, R)."""
        joint, rows = _Marginal(self, self.histories, theta, eta).evaluation(), self._late_rows
        if self._until_entry is None:
            return joint
        entry = _Marginal(self, self._until_entry, theta, eta.take(rows, axis=1)).evaluation()

        def information(designs: Sequence[Floats]) -> Floats:
            return joint.information(designs) - entry.information([z[:, rows] for z in designs])

        def by_row(designs: Sequence[Floats]) -> ByRow:
            of_joint = joint.by_row(designs)
            of_joint.scores[:, rows] -= entry.by_row([z[:, rows] for z in designs]).scores
            return of_joint

        joint.d_eta[:, rows] -= entry.d_eta
        loglik, d_theta = joint.loglik - entry.loglik, joint.d_theta - entry.d_theta
        return Evaluation(loglik, d_theta, joint.d_eta, information, by_row)

    def nodes_needed(self, theta: Floats, eta: Floats) -> Floats:
        """As without a frailty, at the largest mean that any of a subject's histories gives it."""
        v = theta[self.slices[2].stop :].sum()  # 0 while the first nodes are laid
        healthy = sum(exp(eta[h]) * self._healthy[h](theta[self.slices[h]])[0] for h in (0, 1))
        largest = (1 + 2 * v) / (1 + v * np.bincount(self._subject, healthy))
        return super().nodes_needed(theta, eta + np.log(largest)[self._subject])


class _Marginal(Mixture):
    """The sums over histories with w integrated out. Each subject must be one stretch.

    `total`, `d` and `m` are each history's H, d and m, and `by_v` is its dg/dv.
    """

    def exponents(self, eta: Floats) -> tuple[Floats, Floats]:
        layout, count = self.layout, len(self.layout.weights)
        x, self.total, self.d = _sums(layout.cells, count, layout.jumps, eta, self.risk, self.e)
        g, self.m, self.by_v, self.psi = _integrated(self.theta[-1], self.total, self.d)
        return less_largest(layout.stretches, x + g)

    def risk_weights(self) -> Floats:
        return self.p * self.m

    def by_theta(self) -> list[Floats]:
        return [*super().by_theta(), np.array([self.p @ self.by_v])]

    def theta_by_row(self) -> Floats:
        # A subject's slope in v goes to their first row, which the first cell of a history has.
        scores, first_rows = super().theta_by_row(), self.layout.row[: len(self.p)]
        scores[-1] = np.bincount(first_rows, self.p * self.by_v, scores.shape[1])
        return scores

    def off_bounds(self) -> Floats:
        return np.where(self.theta == 0, 1e-8 * self.theta.max(), self.theta)

    def information(self, designs: Sequence[Floats], inverses: Sequence[Floats]) -> Floats:
        """The mean over histories of minus their Hessians, less the variance of their scores.

        A history's own Hessian has the variance of w times the square of H's gradient. So two
        sets of gradients are squared and taken off: the `scores`, and the `spreads` of H.
        """
        layout, p, v, size = self.layout, self.p, self.theta[-1], len(self.theta)
        history, to_row, slices = layout.history, layout.to_row, self.likelihood.slices
        risks, shrunk = self.risk.take(layout.row, axis=1), 1 / (1 + v * self.total)
        m_by_v, root = p * (self.d - self.total) * shrunk**2, np.sqrt(p * v * self.m * shrunk)

        scores, d_total = np.zeros((2, size, len(p)))
        for h, k in enumerate(slices):
            add_at(d_total[k], layout.to_history, self.d_e[h], risks[h])
            add_at(scores[k], layout.jumpers[h], self.d_alpha[h], inverses[h])
        scores -= self.m * d_total
        scores[-1] = self.by_v
        centre(layout.stretches, scores, p, layout.stretch_weights)
        theta_theta = self.theta_curvature(inverses, lambda a, b: a @ b.T)
        theta_theta[-1] = theta_theta[:, -1] = d_total @ m_by_v
        theta_theta[-1, -1] = -p @ _curvature_in_v(v, self.total, self.d, self.psi)
        spreads = d_total * root
        theta_theta -= scores @ scores.T + spreads @ spreads.T

        # The same two sets of gradients in each cell's eta, where H's is the cell's own part of H.
        parts, rows = risks * self.e, len(layout.rows)
        means = (self.by_eta / layout.row_weights).take(layout.row, axis=1)
        in_eta = layout.jumps - self.m[history] * parts - means
        pairs = (scores, in_eta * np.sqrt(p)[history]), (spreads, parts * root[history])
        eta_theta, eta_eta = np.zeros((3, size, rows)), np.zeros((3, 3, rows))
        for h in (h for h in range(3) if len(designs[h])):
            add_at(eta_theta[h, slices[h]], to_row, self.d_e[h], -self.by_e[h])
            add_at(eta_theta[h, -1:], to_row, parts[h : h + 1], m_by_v[history])
            add_at(eta_eta[h, h : h + 1], to_row, self.e[h][None], -self.by_e[h])
            for by_theta, by_eta in pairs:
                eta_theta[h] -= row_sums(layout.cells, by_theta, by_eta[h])
                add_at(eta_eta[h, : h + 1], to_row, by_eta[: h + 1], -by_eta[h] * layout.alone)
        eta_theta, eta_eta = (array.take(layout.places, axis=2) for array in (eta_theta, eta_eta))
        matrix = chain_rule(theta_theta, eta_theta, eta_eta, designs)
        if len(matrix) > size and not layout.alone.all():  # gradients covary between rows as well
            cells = np.flatnonzero(~layout.alone)
            places = history[cells], layout.rows[layout.row[cells]]
            for _, by_eta in pairs[: 2 if v else 1]:
                by_row = [
                    scipy.sparse.csr_array((line[cells], places), (len(p), rows)) for line in by_eta
                ]
                in_beta = np.hstack([by_row[h] @ z.T for h, z in enumerate(designs)])
                matrix[size:, size:] -= in_beta.T @ in_beta
        return matrix


@kernel
def _sums(
    cells: Ints, histories: int, jumps: Bools, eta: Floats, risk: Floats, e: Three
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
            log_over_y = shrunk + y * psi[j]
        else:
            log_over_y = np.log(1 + y) / y  # not from psi, which underflows at a wild trial step
            psi[j] = (log_over_y - shrunk) / y
        g[j] = (d[j] == 2) * two_events - (1 + v * d[j]) * total[j] * log_over_y
        m[j] = (1 + v * d[j]) * shrunk
        by_v[j] = (d[j] == 2) / (1 + v) + total[j] * (total[j] * psi[j] - d[j] * shrunk)
    return g, m, by_v, psi


def _curvature_in_v(v: float, total: Floats, d: Floats, psi: Floats) -> Floats:
    """d2g/dv2."""
    y = v * total
    series = -2 / 3 + y * (3 / 2 - y * (12 / 5 - y * 10 / 3))
    slope = np.where(y < SERIES, series, (1 / (1 + y) ** 2 - 2 * psi) / np.maximum(y, SERIES))
    return total**2 * (total * slope + d / (1 + y) ** 2) - (d == 2) / (1 + v) ** 2


class FrailtyForecast(Forecast):
    """Predictions averaged over the frailty. Its variance v is the last of `thetas[3]`."""

    def survival(self, thetas: Thetas, cumulative: Floats) -> Floats:
        """The mean of exp(-w H)."""
        v = thetas[3][-1]
        return np.exp(-np.log1p(v * cumulative) / v if v else -cumulative)

    def density(self, thetas: Thetas, cumulative: Floats) -> Floats:
        """The mean of w exp(-w H)."""
        return self.survival(thetas, cumulative) / (1 + thetas[3][-1] * cumulative)

    def risks(self, thetas: Thetas, eta: Floats) -> Floats:
        """The relative risks, times the mean frailty of those still healthy at the start."""
        risks = super().risks(thetas, eta)
        return risks / (1 + thetas[3][-1] * _total(self._until_start, thetas, risks))

    def risks_for_nodes(self) -> Floats:
        return super().risks_for_nodes() * (1 + self.thetas[3][-1])  # the mean of w, given an onset

    def outlook(self, thetas: Thetas, eta: Floats, ahead: Floats) -> Floats:
        """An average over those who are ill at the start, who are frailer than the healthy.

        After a cumulative intensity H with one onset, survival is as for risks / (1 + v H).
        """
        v, risks, rows = thetas[3][-1], super().risks(thetas, eta), self.rows_ahead
        risks[2] *= self.by_onset_age(thetas, self.ill_since)
        if self.clock == "onset":
            behind = _total(self._through_onset, thetas, risks)
            return self.density(thetas, ahead / (1 + v * behind[rows]))
        past, (place, node) = self._past, self._pairs  # the onset is unknown, and is averaged over
        _, healthy, (alpha01, _) = past.leaving(thetas, risks)
        behind = healthy + past.after_onset(thetas[2], risks[2][:, past.row]).sum(axis=0)
        now, chances = past.integrate(alpha01 * self.density(thetas, behind))[rows], past.weights
        alive = (chances * alpha01)[node] * self.density(thetas, behind[node] + ahead[place])
        later = np.bincount(place, alive, len(rows))
        return np.divide(later, now, out=self.density(thetas, ahead), where=now > 0)

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """Each place in `rows_ahead` with each node of that row's past."""
        order = np.argsort(self._past.row, kind="stable")
        ends = (np.searchsorted(self._past.row[order], self.rows_ahead + k) for k in (0, 1))
        place, node = ranges(*ends)
        return place, order[node]

    @cached_property
    def _origin(self) -> Floats:
        return np.minimum(origin(self.baselines, self.clock), self.start)

    @cached_property
    def _past(self) -> "FrailtyForecast":
        """The forecast from the origin to the start."""
        return replace(self, start=self._origin, horizon=self.start)

    @cached_property
    def _until_start(self) -> list[Cumulative]:
        return self._healthy_until(self.start)

    @cached_property
    def _through_onset(self) -> list[Cumulative]:
        """The three cumulative intensities up to the start, for someone ill since `onset`."""
        ill = np.clip(self.edges, self.ill_since, self.start) - self.ill_since
        return [*self._healthy_until(self.ill_since), Cumulative(self.baselines[2], ill)]

    def _healthy_until(self, time: Floats) -> list[Cumulative]:
        times = np.clip(self.edges, self._origin, np.maximum(time, self._origin))
        return [Cumulative(baseline, times) for baseline in self.baselines[:2]]


def _total(cumulatives: Sequence[Cumulative], thetas: Thetas, risks: Floats) -> Floats:
    """Each row's H over all periods, given the cumulative intensities of the first transitions."""
    return np.sum([part(thetas[h], risks[h]) for h, part in enumerate(cumulatives)], axis=(0, 1))
