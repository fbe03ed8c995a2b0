"""The illness-death likelihood with interval-censored onset (the paper's section 2.3).

It is a product over stretches, each a sum over the histories j that fit what was seen
(`histories` lays them out). A history has the density of exactly known times, times its
quadrature weight w_j. With h a transition, and c a cell of j that lies in row r:

    log f_j = log w_j + sum_hc [jump_hc (log alpha_hj + eta_hr) - exp(eta_hr) e_hc]

Here alpha_hj is the baseline intensity when h happens, and e_hc its integral over the cell's time
at risk of h. For covariates that never change, with S = exp(-A01 - A02) counted from entry, that is

    onset at u:  S(u) alpha01(u) exp(A12(u) - A12(T)) alpha12(T) ** dead
    no onset:    S(T) alpha02(T) ** dead

and on the onset clock, exp(-A12(T - u)) alpha12(T - u) ** dead takes the place of the 1->2 terms.

Let p_j be f_j's share of its stretch's sum. The gradient is the p-weighted mean of the gradients
of log f_j (the scores). The information is the mean of minus their Hessians, less their variance.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model.baselines import Baselines, Clock, each_transition, theta_slices
from simstudy.model.compiled import exp
from simstudy.model.likelihoods import mixture
from simstudy.model.likelihoods.base import Evaluation, Likelihood, chain_rule, crude_start
from simstudy.model.likelihoods.histories import Stretches

# Nodes are laid again, with room to spare, when one span or the average lacks this share of them.
SHORT_AT_WORST, SHORT_ON_AVERAGE, HEADROOM = 0.25, 0.005, 1.05
MOST_AT_FIRST = 8  # nodes are never taken away, so the crude start must not ask for many
_MOST_A_SPAN, _MOST_BESIDES = 400, 1_000_000  # nodes in all, which bounds time and memory
# Finer nodes must move each row's slopes in eta, and the log-likelihood of 2,000 subjects, by less.
_SLOPE_ERROR, _LOGLIK_ERROR = 1e-3, 0.01
_LARGEST_ETA = 100.0
# Covariates make a few spans steep. If a large share are, a baseline is running off to infinity, as
# when nearly everyone is ill by the first visit. To follow it would take minutes, to no purpose.
_FEW_SPANS, _STRAINED, _RUNAWAY = 150, 0.25, 0.5


class IntervalCensored(Likelihood):
    """The likelihood of a cohort whose onsets are known only to lie between two visits.

    Args:
        baseline: One for all three transitions, or one for each.
        outcome: What was seen of each subject.
        density: Multiplies the number of quadrature nodes.
        clock: What the 1->2 baseline runs on: the study's time, or the time since onset.
        periods: Where covariates change. eta has a column for each period, or else each subject.
        stretches: Lays out the histories. A variant of the model gives its own.
    """

    def __init__(
        self,
        baseline: Baselines,
        outcome: Outcome,
        density: float = 1.0,
        clock: Clock = "study",
        periods: Periods | None = None,
        *,
        stretches: Callable[..., Stretches] = Stretches,
    ):
        self.baseline, self.outcome, self.events = baseline, outcome, outcome.events
        baselines = each_transition(baseline, 3)
        onset = np.where(outcome.ill, (outcome.left + outcome.right) / 2, outcome.time)
        healthy, ill = (onset - outcome.entry).sum(), (outcome.time - onset).sum()
        thetas = [*map(crude_start, baselines, self.events, (healthy, healthy, ill or healthy))]
        self.start = np.concatenate(thetas)
        self.lower = np.concatenate([own.lower for own in baselines])
        self.slices = theta_slices(baselines)
        periods = periods or Periods.whole(outcome)
        self.stretches = stretches(baselines, outcome, periods, clock, density)
        needed = self._nodes_needed(self.start, np.zeros((3, len(periods))))
        self._lay_nodes(np.minimum(needed, MOST_AT_FIRST * density))

    @property
    def n_histories(self) -> int:
        """How many terms an evaluation sums."""
        return len(self.histories.weights)

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """At the K baseline parameters and the predictors (3, R). `_Point` lists the arrays."""
        at = self.histories
        if (bounded := _bounded(eta)) is not eta:
            near = self.evaluate(theta, bounded)
            slopes = np.minimum(np.rint(_by_state(near.d_eta)), 0)  # whole numbers, but for error
            return near._replace(loglik=near.loglik + np.sum(slopes * (eta - bounded)[1:]))
        own_eta = eta.take(at.rows, axis=1)
        risk = exp(own_eta)
        e, d_e = zip(*(at.exposures[h](theta[k]) for h, k in enumerate(self.slices)), strict=True)
        alpha, d_alpha = zip(
            *(at.intensities[h](theta[k]) for h, k in enumerate(self.slices)), strict=True
        )
        x, log_scale = mixture.exponents(at.cells, at.stretches, at.jumps, own_eta, risk, e)
        totals, p, by_alpha = mixture.mix(at.stretches, at.jumpers, at.weights, exp(x), alpha)
        by_eta, by_e = mixture.slopes(at.cells, at.jumps, p, risk, e)
        by_theta = np.concatenate(
            [d_e[h].dot(by_e[h]) + d_alpha[h].dot(by_alpha[h]) for h in range(3)]
        )
        point = _Point(self, theta, eta, risk, p, by_eta, e, d_e, by_e, alpha, d_alpha, by_alpha)
        loglik = log_scale + mixture.sum_of_logs(totals)
        return Evaluation(loglik, by_theta, by_eta.take(at.places, axis=1), point.information)

    def refined(self, theta: Floats, eta: Floats) -> "IntervalCensored":
        """This likelihood if its nodes suffice at this point, or else a copy with more."""
        needed = self._nodes_needed(theta, eta)
        short = np.maximum(needed - self._counts, 0) / np.maximum(needed, 1)
        on_average = short.sum() <= SHORT_ON_AVERAGE * len(self.outcome)
        if on_average and short.max(initial=0) <= SHORT_AT_WORST:
            return self
        runaway = _many(self.stretches.spans.steep(needed), _RUNAWAY)
        finer = None if runaway else self._with(np.maximum(self._counts, HEADROOM * needed))
        if finer is None and not self.exhausted:
            finer = copy.copy(self)
            finer.exhausted = True
        return finer or self

    def checked(self, theta: Floats, eta: Floats) -> "IntervalCensored | None":
        """This likelihood if more nodes change nothing, or else one with more where they do."""
        spans, thetas = self.stretches.spans, [theta[own] for own in self.slices]
        more = spans.finer(self._counts, self._nodes_needed(theta, eta), thetas)
        if self._counts.max(initial=0) >= spans.largest_count or not (finer := self._with(more)):
            return None
        ours, theirs = self.evaluate(theta, eta), finer.evaluate(theta, eta)
        if (_by_state(theirs.d_eta)[(eta > _bounded(eta))[1:]] > 0.1).any():
            return None  # a baseline is so near 0 that `_bounded` matters
        agree = np.isclose(ours.d_eta, theirs.d_eta, _SLOPE_ERROR, _SLOPE_ERROR)
        if (wrong := self.stretches.spans_of(np.any(~agree, axis=0)) & (more > self._counts)).any():
            return self._with(np.where(wrong, more, self._counts))
        allowed = _LOGLIK_ERROR * max(len(self.outcome) / 2000, 1)
        return self if abs(ours.loglik - theirs.loglik) <= allowed else finer

    def _with(self, counts: Floats) -> "IntervalCensored | None":
        """A copy with these counts of nodes, unless they are too many."""
        spans = self.stretches.spans
        if spans.total(counts) > _MOST_A_SPAN * spans.density * len(counts) + _MOST_BESIDES:
            return None
        finer = copy.copy(self)
        finer._lay_nodes(counts)
        finer.exhausted = bool(counts.max(initial=0) >= spans.largest_count)
        finer.strained = _many(spans.steep(counts), _STRAINED)
        return finer

    def _nodes_needed(self, theta: Floats, eta: Floats) -> Floats:
        thetas, stretches = [theta[own] for own in self.slices], self.stretches
        return stretches.spans.nodes_needed(thetas, stretches.onset_risks(exp(_bounded(eta))))

    def _lay_nodes(self, counts: Floats) -> None:
        self._counts = np.maximum(np.ceil(counts), 1)  # an exact onset is one node
        self.histories = self.stretches.histories(self.stretches.spans.nodes(self._counts))


def _many(steep: Bools, share: float) -> bool:
    return bool(steep.sum() > max(share * len(steep), _FEW_SPANS))


def _bounded(eta: Floats) -> Floats:
    """eta, lowered to where its exponential can be squared without overflow.

    Such a subject leaves the state at once, and its log-likelihood is linear in eta from there on,
    or else below -1e40. Both ways out of state 0 are lowered alike, as their ratio still counts.
    """
    if not eta.max(initial=0) > _LARGEST_ETA:
        return eta
    excess = np.maximum([eta[:2].max(axis=0)] * 2 + [eta[2]], _LARGEST_ETA) - _LARGEST_ETA
    return np.minimum(eta - excess, _LARGEST_ETA)


def _by_state(d_eta: Floats) -> Floats:
    """The slopes (2, R) along which `_bounded` moves: out of state 0, and out of state 1."""
    return np.array([d_eta[0] + d_eta[1], d_eta[2]])


@dataclass(eq=False, slots=True)
class _Point:
    """What an evaluation found, for its information. Sequences have an entry a transition.

    `d_x` is the Jacobian of x in the transition's k parameters, and `by_x` the slope of the
    log-likelihood in x. The letters of the shapes are those of `mixture`.
    """

    likelihood: IntervalCensored
    theta: Floats  # (K,)
    eta: Floats  # (3, R)
    risk: Floats  # (3, R) exp(eta)
    p: Floats  # (J,)
    by_eta: Floats  # (3, R)
    e: Sequence[Floats]  # (C,)
    d_e: Sequence[Floats]  # (k, C)
    by_e: Floats  # (3, C) -p * risk
    alpha: Sequence[Floats]  # (jumpers,)
    d_alpha: Sequence[Floats]  # (k, jumpers)
    by_alpha: Sequence[Floats]  # (jumpers,) p / alpha

    def information(self, designs: Sequence[Floats]) -> Floats:
        """In theta, then the coefficients of each transition's design (covariates, R)."""
        # A history of intensity 0 has no score, but its limit from above counts.
        inside = np.maximum(self.theta, self.likelihood.lower + 1e-8 * self.theta.max())
        vanishes = (a.min(initial=np.inf) < 1e-12 * a.max(initial=0) for a in self.alpha)
        if (inside > self.theta).any() and any(vanishes):
            return self.likelihood.evaluate(inside, self.eta).information(designs)

        # Scores are centred and weighted by sqrt(p), so that sums of products are covariances.
        at, size = self.likelihood.histories, len(self.theta)
        risks = self.risk.take(at.row, axis=1)  # (3, C)
        inverses = [1 / np.where(alpha > 0, alpha, np.inf) for alpha in self.alpha]
        in_theta = self._theta_scores(risks, inverses)  # (K, J)
        theta_theta = self._theta_curvature(inverses) - mixture.products(in_theta, in_theta)

        in_eta, root = np.zeros(risks.shape), np.sqrt(self.p).take(at.history)  # (3, C), (C,)
        eta_theta, eta_eta = np.empty((3, size, len(at.rows))), np.empty((3, 3, len(at.rows)))
        for h in (h for h in range(3) if len(designs[h])):
            # A cell's score in its row's eta is jump - risk * e, and the mean of that is by_eta.
            in_eta[h] = root * (at.jumps[h] - risks[h] * self.e[h] - self.by_eta[h].take(at.row))
            eta_theta[h], eta_eta[h] = self._within_rows(h, in_theta, in_eta)
        del in_theta, risks, inverses  # the largest arrays, lest they add to the peak below
        matrix = chain_rule(theta_theta, eta_theta, eta_eta, designs)
        if len(matrix) > size and not at.alone.all():
            in_beta = self._beta_scores(in_eta, designs)
            matrix[size:, size:] -= in_beta.T @ in_beta
        return matrix

    def _theta_scores(self, risks: Floats, inverses: Sequence[Floats]) -> Floats:
        """jump * d_alpha / alpha - sum over cells of risk * d_e, centred and weighted: (K, J)."""
        at, scores = self.likelihood.histories, np.zeros((len(self.theta), len(self.p)))
        for h, own in enumerate(self.likelihood.slices):
            mixture.add(scores[own], at.to_history, self.d_e[h], -risks[h])
            mixture.add(scores[own], at.jumpers[h], self.d_alpha[h], inverses[h])
        mixture.centre(at.stretches, scores, self.p)
        return scores

    def _theta_curvature(self, inverses: Sequence[Floats]) -> Floats:
        """The mean of risk * e'' + jump * ((alpha' / alpha)^2 - alpha'' / alpha): (K, K)."""
        at, matrix = self.likelihood.histories, np.zeros((len(self.theta), len(self.theta)))
        for h, own in enumerate(self.likelihood.slices):
            d_alpha, theta = self.d_alpha[h], self.theta[own]
            matrix[own, own] = (
                mixture.products(d_alpha * (self.by_alpha[h] * inverses[h]), d_alpha)
                - at.intensities[h].curvature(theta, self.by_alpha[h])
                - at.exposures[h].curvature(theta, self.by_e[h])
            )
        return matrix

    def _within_rows(self, h: int, in_theta: Floats, in_eta: Floats) -> tuple[Floats, Floats]:
        """For each of the cohort's rows, the information between its eta_h and

        theta (K, R):           the mean of risk * d_e, less the covariance of their scores
        its etas to h (3, R):   the mean of risk * e with itself, less that covariance
        """
        at, own = self.likelihood.histories, self.likelihood.slices[h]
        with_theta = mixture.row_sums(at.cells, in_theta, -in_eta[h])
        mixture.add(with_theta[own], at.to_row, self.d_e[h], -self.by_e[h])
        with_eta = np.zeros(self.risk.shape)
        mixture.add(with_eta[h : h + 1], at.to_row, self.e[h][None], -self.by_e[h])
        mixture.add(with_eta[: h + 1], at.to_row, in_eta[: h + 1], -in_eta[h] * at.alone)
        return with_theta.take(at.places, axis=1), with_eta.take(at.places, axis=1)

    def _beta_scores(self, in_eta: Floats, designs: Sequence[Floats]) -> Floats:
        """The sum over cells of in_eta * covariates: (histories of several rows, coefficients).

        Their scores covary from row to row as well, so `_within_rows` leaves them out.
        """
        at = self.likelihood.histories
        cells = np.flatnonzero(~at.alone)
        history = np.unique(at.history[cells], return_inverse=True)[1]
        rows, row = np.unique(at.rows[at.row[cells]], return_inverse=True)
        pairs = zip(in_eta[:, cells], designs, strict=True)
        return np.hstack([csr_array((own, (history, row))) @ z.T[rows] for own, z in pairs])
