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
A sampling weight multiplies each p_j of its subject, and so all of these.

Shapes count K baseline parameters, R rows, S stretches, J histories and C cells. An axis or a tuple
of 3 runs over the transitions. `d_x` is the Jacobian of x in its transition's k parameters, and
`by_x` is the slope of the log-likelihood in x. Indices are held as `histories.runs`.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model.baselines import Baselines, Clock, each_transition, theta_slices
from simstudy.model.compiled import exp, kernel
from simstudy.model.likelihoods.base import (
    ByRow,
    Evaluation,
    Likelihood,
    chain_rule,
    crude_start,
    row_scores,
)
from simstudy.model.likelihoods.histories import Histories, Stretches, runs

# Nodes are laid again, with room to spare, when one span or the average lacks this share of them.
SHORT_AT_WORST, SHORT_ON_AVERAGE, HEADROOM = 0.25, 0.005, 1.05
MOST_AT_FIRST = 8  # nodes are never taken away, so the crude start must not ask for many
MOST_A_SPAN, MOST_BESIDES = 400, 1_000_000  # bound the nodes in all, and so time and memory
# Finer nodes must move each row's slopes in eta, and the log-likelihood of 2,000 subjects, by less.
SLOPE_ERROR, LOGLIK_ERROR = 1e-3, 0.01
LARGEST_ETA = 100.0  # see `_bounded`
# Covariates make a few spans steep. If a large share are, a baseline is running off to infinity, as
# when nearly everyone is ill by the first visit. To follow it would take minutes, to no purpose.
FEW_SPANS, STRAINED, RUNAWAY = 150, 0.25, 0.5
HEAVY_A_SPAN, HEAVY = 150, 10_000  # nodes that show the same in a small cohort, under separation


class IntervalCensored(Likelihood):
    """The likelihood of a cohort whose onsets are known only to lie between two visits.

    Args:
        baseline: One for all three transitions, or one for each.
        outcome: What was seen of each subject.
        density: Multiplies the number of quadrature nodes.
        clock: What the 1->2 baseline runs on: the study's time, or the time since onset.
        periods: Where covariates change. eta has a column for each period, or else each subject.
        stretches: Lays out the histories. A variant of the model gives its own.
        onset_center: If given, death after illness has the factor exp(slope * (onset - that)).
            The slope is the last parameter of 1->2.
        weights: Each subject's sampling weight.
    """

    def __init__(
        self,
        baseline: Baselines,
        outcome: Outcome,
        density: float = 1.0,
        clock: Clock = "study",
        periods: Periods | None = None,
        stretches: Callable[..., Stretches] = Stretches,
        onset_center: float | None = None,
        weights: Floats | None = None,
    ):
        self._subjects, self.events = len(outcome), outcome.events
        baselines = each_transition(baseline, 3)
        onset = np.where(outcome.ill, (outcome.left + outcome.right) / 2, outcome.time)
        healthy, ill = (onset - outcome.entry).sum(), (outcome.time - onset).sum()
        thetas = [*map(crude_start, baselines, self.events, (healthy, healthy, ill or healthy))]
        self.start = np.concatenate(thetas)
        self.lower = np.concatenate([baseline.lower for baseline in baselines])
        self.slices = self._of_baselines = theta_slices(baselines)
        self._onset_center = onset_center
        if onset_center is not None:
            self.start, self.lower = np.append(self.start, 0.0), np.append(self.lower, -np.inf)
            self.slices = [*self.slices[:2], slice(self.slices[2].start, len(self.start))]
        periods = periods or Periods.whole(outcome)
        self._weights = None if weights is None else weights[periods.subject]  # of each row
        self.stretches = stretches(baselines, outcome, periods, clock, density)
        needed = self.nodes_needed(self.start, np.zeros((3, len(periods))))
        self._lay_nodes(np.minimum(needed, MOST_AT_FIRST * density))

    @property
    def n_histories(self) -> int:
        """How many terms an evaluation sums."""
        return len(self.histories.weights)

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """At theta (K,) and eta (3, R)."""
        if (bounded := _bounded(eta)) is eta:
            return Mixture(self, self.histories, theta, eta).evaluation()
        near = self.evaluate(theta, bounded)
        slopes = np.minimum(np.rint(_by_state(near.d_eta) / self._weight), 0)  # they are whole
        beyond = slopes * self._weight * (eta - bounded)[1:]
        return near._replace(loglik=near.loglik + beyond.sum())

    @property
    def _weight(self) -> Floats | float:
        return 1.0 if self._weights is None else self._weights

    def refined(self, theta: Floats, eta: Floats) -> "IntervalCensored":
        """This likelihood if its nodes suffice at this point, or else a copy with more."""
        needed = self.nodes_needed(theta, eta)
        short = np.maximum(needed - self._counts, 0) / np.maximum(needed, 1)
        on_average = short.sum() <= SHORT_ON_AVERAGE * self._subjects
        if on_average and short.max(initial=0) <= SHORT_AT_WORST:
            return self
        runaway = _many(self.stretches.spans.steep(needed), RUNAWAY)
        finer = None if runaway else self._with(np.maximum(self._counts, HEADROOM * needed))
        if finer is None and not self.exhausted:
            finer = copy.copy(self)
            finer.exhausted = True
        return finer or self

    def checked(self, theta: Floats, eta: Floats) -> "IntervalCensored | None":
        """This likelihood if more nodes change nothing, or else one with more where they do."""
        spans, thetas = self.stretches.spans, [theta[k] for k in self._of_baselines]
        more = spans.finer(self._counts, self.nodes_needed(theta, eta), thetas)
        if self._counts.max(initial=0) >= spans.largest_count or not (finer := self._with(more)):
            return None
        coarse, fine = self.evaluate(theta, eta), finer.evaluate(theta, eta)
        rough, precise = coarse.d_eta / self._weight, fine.d_eta / self._weight
        if (_by_state(precise)[(eta > _bounded(eta))[1:]] > 0.1).any():
            return None  # a baseline is so near 0 that `_bounded` matters
        agree = np.isclose(rough, precise, SLOPE_ERROR, SLOPE_ERROR)
        if (wrong := self.stretches.spans_of(np.any(~agree, axis=0)) & (more > self._counts)).any():
            return self._with(np.where(wrong, more, self._counts))
        allowed = LOGLIK_ERROR * max(self._subjects / 2000, 1)
        return self if abs(coarse.loglik - fine.loglik) <= allowed else finer

    def _with(self, counts: Floats) -> "IntervalCensored | None":
        """A copy with these counts of nodes, unless they are too many."""
        spans = self.stretches.spans
        if spans.total(counts) > MOST_A_SPAN * spans.density * len(counts) + MOST_BESIDES:
            return None
        finer = copy.copy(self)
        finer._lay_nodes(counts)
        finer.exhausted = bool(counts.max(initial=0) >= spans.largest_count)
        is_heavy = finer.n_histories > max(HEAVY_A_SPAN * spans.density * len(counts), HEAVY)
        finer.strained = is_heavy or _many(spans.steep(counts), STRAINED)
        return finer

    def nodes_needed(self, theta: Floats, eta: Floats) -> Floats:
        """The count of nodes that each span needs at this point."""
        risks = self.stretches.onset_risks(exp(_bounded(eta)))
        if self._onset_center is not None:
            slope = theta[self.slices[2]][-1]
            risks[2] *= np.exp(slope * (self.stretches.latest - self._onset_center))
        return self.stretches.spans.nodes_needed([theta[k] for k in self._of_baselines], risks)

    def _lay_nodes(self, counts: Floats) -> None:
        self._counts = np.maximum(np.ceil(counts), 1)  # an exact onset is one node
        self.histories = self._histories(self.stretches, self._counts, slice(None))

    def _histories(self, stretches: Stretches, counts: Floats, rows: Ints | slice) -> Histories:
        """`rows` are the cohort's rows that these stretches have."""
        histories = stretches.histories(stretches.spans.nodes(counts))
        if self._weights is not None:
            histories = replace(histories, sampling=self._weights[rows][histories.rows])
        center = self._onset_center
        return histories if center is None else histories.with_onset_age(center)


def _many(steep: Bools, share: float) -> bool:
    return bool(steep.sum() > max(share * len(steep), FEW_SPANS))


def _bounded(eta: Floats) -> Floats:
    """eta, lowered to where its exponential can be squared without overflow.

    Such a subject leaves the state at once, and its log-likelihood is linear in eta from there on,
    or else below -1e40. Both ways out of state 0 are lowered alike, as their ratio still counts.
    """
    if not eta.max(initial=0) > LARGEST_ETA:
        return eta
    excess = np.maximum([eta[:2].max(axis=0)] * 2 + [eta[2]], LARGEST_ETA) - LARGEST_ETA
    return np.minimum(eta - excess, LARGEST_ETA)


def _by_state(d_eta: Floats) -> Floats:
    """The slopes (2, R) along which `_bounded` moves: out of state 0, and out of state 1."""
    return np.array([d_eta[0] + d_eta[1], d_eta[2]])


class Mixture:
    """The sums over the histories of `layout` at one theta and eta. A frailty replaces some steps.

    Attributes:
        risk: exp(eta), in the layout's order of rows (3, R).
        e, d_e: For each transition, the cells' exposures (C,) and their Jacobian (k, C).
        alpha, d_alpha: Likewise its baseline intensity, in the histories in which it happens.
        p: Each history's probability given its stretch, times its subject's weight (J,).
        by_eta, by_e, by_alpha: The slopes in those. The first two are (3, R) and (3, C).
    """

    def __init__(self, likelihood: IntervalCensored, layout: Histories, theta: Floats, eta: Floats):
        self.likelihood, self.layout, self.theta, self.eta = likelihood, layout, theta, eta
        thetas, eta = [theta[k] for k in likelihood.slices], eta.take(layout.rows, axis=1)
        self.risk = exp(eta)
        self.e, self.d_e = zip(*[layout.exposures[h](thetas[h]) for h in range(3)], strict=True)
        intensities = [layout.intensities[h](thetas[h]) for h in range(3)]
        self.alpha, self.d_alpha = zip(*intensities, strict=True)
        (x, largest), weights = self.exponents(eta), layout.stretch_weights
        totals, self.p, self.by_alpha = _mix(
            layout.stretches, layout.jumpers, layout.weights, exp(x), self.alpha, weights
        )
        self.by_eta, self.by_e = _slopes(
            layout.cells, layout.jumps, self.p, self.risk_weights(), self.risk, self.e
        )
        logs = sum_of_logs(totals) if layout.sampling is None else weights @ np.log(totals)
        self.loglik = weights @ largest + logs

    def exponents(self, eta: Floats) -> tuple[Floats, Floats]:
        """log f_j without its weight and alphas, as `less_largest` returns it."""
        layout = self.layout
        return _exponents(layout.cells, layout.stretches, layout.jumps, eta, self.risk, self.e)

    def risk_weights(self) -> Floats:
        """Minus the slope of the log-likelihood in each history's cumulative intensity (J,)."""
        return self.p

    def by_theta(self) -> list[Floats]:
        """The gradient in each transition's baseline parameters."""
        parts = zip(self.d_e, self.by_e, self.d_alpha, self.by_alpha, strict=True)
        return [d_e.dot(by_e) + d_alpha.dot(by_alpha) for d_e, by_e, d_alpha, by_alpha in parts]

    def evaluation(self) -> Evaluation:
        """The result, in the cohort's order of rows."""
        d_theta, d_eta = np.concatenate(self.by_theta()), self.by_eta.take(self.layout.places, 1)
        return Evaluation(self.loglik, d_theta, d_eta, self._information, self._by_row)

    def theta_by_row(self) -> Floats:
        """The terms of `by_theta`, summed within each row: (K, R)."""
        layout, scores = self.layout, np.zeros((len(self.theta), len(self.layout.rows)))
        for h, k in enumerate(self.likelihood.slices):
            add_at(scores[k], layout.to_row, self.d_e[h], self.by_e[h])
            add_at(scores[k], runs(layout.row[layout.jumps[h]]), self.d_alpha[h], self.by_alpha[h])
        return scores

    def _by_row(self, designs: Sequence[Floats]) -> ByRow:
        layout, means = self.layout, np.zeros((4, len(self.layout.rows)))
        of_cells = np.vstack([layout.jumps, layout.time_ill])
        add_at(means, layout.to_row, of_cells, self.p.take(layout.history))
        arrays = self.theta_by_row(), self.by_eta, means / layout.row_weights
        in_theta, d_eta, expected = (array.take(layout.places, 1) for array in arrays)
        return ByRow(row_scores(in_theta, d_eta, designs), expected[:3], expected[3])

    def _information(self, designs: Sequence[Floats]) -> Floats:
        # A history of intensity 0 has no score, but its limit from above counts.
        vanishes = (a.min(initial=np.inf) < 1e-12 * a.max(initial=0) for a in self.alpha)
        if ((inside := self.off_bounds()) > self.theta).any() and any(vanishes):
            return type(self)(self.likelihood, self.layout, inside, self.eta)._information(designs)
        inverses = [1 / np.where(alpha > 0, alpha, np.inf) for alpha in self.alpha]
        return self.information(designs, inverses)

    def off_bounds(self) -> Floats:
        """theta, with the parameters at their bounds raised a little."""
        return np.maximum(self.theta, self.likelihood.lower + 1e-8 * self.theta.max())

    def information(self, designs: Sequence[Floats], inverses: Sequence[Floats]) -> Floats:
        """As `Evaluation.information`, given each transition's 1 / alpha."""
        # Scores are centred and weighted by sqrt(p), so that sums of products are covariances.
        layout, size, rows = self.layout, len(self.theta), len(self.layout.rows)
        risks = self.risk.take(layout.row, axis=1)  # (3, C)
        in_theta = self._theta_scores(risks, inverses)  # (K, J)
        theta_theta = self.theta_curvature(inverses, _products) - _products(in_theta, in_theta)

        in_eta, root = np.zeros(risks.shape), np.sqrt(self.p).take(layout.history)  # (3, C), (C,)
        eta_theta, eta_eta = np.empty((3, size, rows)), np.empty((3, 3, rows))
        for h in (h for h in range(3) if len(designs[h])):
            # A cell's score in its row's eta is jump - risk * e, and the mean of that is by_eta.
            mean = (self.by_eta[h] / layout.row_weights).take(layout.row)
            in_eta[h] = root * (layout.jumps[h] - risks[h] * self.e[h] - mean)
            eta_theta[h], eta_eta[h] = self._within_rows(h, in_theta, in_eta)
        del in_theta, risks  # the largest arrays, lest they add to the peak below
        matrix = chain_rule(theta_theta, eta_theta, eta_eta, designs)
        if len(matrix) > size and not layout.alone.all():
            in_beta = self._beta_scores(in_eta, designs)
            matrix[size:, size:] -= in_beta.T @ in_beta
        return matrix

    def theta_curvature(self, inverses: Sequence[Floats], products: Callable) -> Floats:
        """The mean of risk * e'' + jump * ((alpha' / alpha)^2 - alpha'' / alpha): (K, K).

        `products(a, b)` computes a @ b.T.
        """
        matrix = np.zeros((len(self.theta), len(self.theta)))
        for h, k in enumerate(self.likelihood.slices):
            matrix[k, k] = (
                products(self.d_alpha[h] * (self.by_alpha[h] * inverses[h]), self.d_alpha[h])
                - self.layout.intensities[h].curvature(self.theta[k], self.by_alpha[h])
                - self.layout.exposures[h].curvature(self.theta[k], self.by_e[h])
            )
        return matrix

    def _theta_scores(self, risks: Floats, inverses: Sequence[Floats]) -> Floats:
        """jump * d_alpha / alpha - sum over cells of risk * d_e, centred and weighted: (K, J)."""
        layout, scores = self.layout, np.zeros((len(self.theta), len(self.p)))
        for h, k in enumerate(self.likelihood.slices):
            add_at(scores[k], layout.to_history, self.d_e[h], -risks[h])
            add_at(scores[k], layout.jumpers[h], self.d_alpha[h], inverses[h])
        centre(layout.stretches, scores, self.p, layout.stretch_weights)
        return scores

    def _within_rows(self, h: int, in_theta: Floats, in_eta: Floats) -> tuple[Floats, Floats]:
        """For each of the cohort's rows, the information between its eta_h and two other things.

        theta (K, R):              the mean of risk * d_e, less the covariance of their scores
        its etas up to h (3, R):   the mean of risk * e with itself, less that covariance
        """
        layout, k = self.layout, self.likelihood.slices[h]
        with_theta = row_sums(layout.cells, in_theta, -in_eta[h])
        add_at(with_theta[k], layout.to_row, self.d_e[h], -self.by_e[h])
        with_eta = np.zeros(self.risk.shape)
        add_at(with_eta[h : h + 1], layout.to_row, self.e[h][None], -self.by_e[h])
        add_at(with_eta[: h + 1], layout.to_row, in_eta[: h + 1], -in_eta[h] * layout.alone)
        return with_theta.take(layout.places, axis=1), with_eta.take(layout.places, axis=1)

    def _beta_scores(self, in_eta: Floats, designs: Sequence[Floats]) -> Floats:
        """The sum over cells of in_eta * covariates: (histories of several rows, coefficients).

        Their scores covary from row to row as well, so `_within_rows` leaves them out.
        """
        layout, cells = self.layout, np.flatnonzero(~self.layout.alone)
        history = np.unique(layout.history[cells], return_inverse=True)[1]
        rows, row = np.unique(layout.rows[layout.row[cells]], return_inverse=True)
        pairs = zip(in_eta[:, cells], designs, strict=True)
        return np.hstack(
            [scipy.sparse.csr_array((scores, (history, row))) @ z.T[rows] for scores, z in pairs]
        )


SMALLEST_EXPONENT = -300.0  # a smaller term counts as 0, as subnormal numbers are slow
TILE = 256  # histories whose scores fit in the nearest cache

Three = tuple[Floats, Floats, Floats]


@kernel
def _exponents(
    cells: Ints, stretches: Ints, jumps: Bools, eta: Floats, risk: Floats, e: Three
) -> tuple[Floats, Floats]:
    """x_j = sum over its cells and the transitions of jump * eta - risk * e, for exposures e (C,).

    Returns x (J,) less each stretch's largest, and what was taken off (S,).
    """
    x = np.zeros(_size(stretches[:, 0], stretches))
    for h in range(3):
        exposure = e[h]  # which rounding can leave just below 0
        for c, j, r, n in cells:
            for i in range(n):
                x[j + i] += jumps[h, c + i] * eta[h, r + i] - risk[h, r + i] * abs(exposure[c + i])
    return less_largest(stretches, x)


@kernel
def less_largest(stretches: Ints, x: Floats) -> tuple[Floats, Floats]:
    """x (J,) less each stretch's largest, in place, and what was taken off (S,).

    The exponentials of x then neither overflow nor all vanish.
    """
    largest = np.full(_size(stretches[:, 1], stretches), -np.inf)
    for j, s, n in stretches:
        for i in range(n):
            largest[s + i] = max(largest[s + i], x[j + i])
    for j, s, n in stretches:
        for i in range(n):
            below = x[j + i] - largest[s + i]
            # Not a floor: even exp(-300) would count, times the square of a huge score.
            x[j + i] = -np.inf if below < SMALLEST_EXPONENT else below
    return x, largest


@kernel
def _mix(
    stretches: Ints,
    jumpers: tuple[Ints, Ints, Ints],
    weights: Floats,
    terms: Floats,
    alpha: Three,
    sampling: Floats,
) -> tuple[Floats, Floats, Three]:
    """f_j = weight * term * the baseline intensity alpha of each transition that j makes.

    Returns each stretch's total of f (S,), p = sampling * f / total (J,), and the slopes
    p / alpha of the log-likelihood in each alpha, found without dividing, as alpha may be 0.
    """
    p = weights * terms
    slopes = np.empty(len(alpha[0])), np.empty(len(alpha[1])), np.empty(len(alpha[2]))
    for h in range(3):  # a slope starts as f without that alpha and the later ones
        slope, intensity = slopes[h], alpha[h]
        for q, j, n in jumpers[h]:
            for i in range(n):
                slope[q + i] = p[j + i]
                p[j + i] *= intensity[q + i]
    totals, share = np.zeros(_size(stretches[:, 1], stretches)), np.empty(len(p))
    for j, s, n in stretches:
        for i in range(n):
            totals[s + i] += p[j + i]
    inverse = sampling / totals
    for j, s, n in stretches:
        for i in range(n):
            share[j + i] = inverse[s + i]
            p[j + i] *= inverse[s + i]
    for h in range(2, -1, -1):  # and ends multiplied by the later ones, over the total
        slope, intensity = slopes[h], alpha[h]
        for q, j, n in jumpers[h]:
            for i in range(n):
                slope[q + i] *= share[j + i]
                share[j + i] *= intensity[q + i]
    return totals, p, slopes


@kernel
def _slopes(
    cells: Ints, jumps: Bools, p: Floats, weights: Floats, risk: Floats, e: Three
) -> tuple[Floats, Floats]:
    """The log-likelihood's slopes in eta (3, R) and in the exposures e (3, C).

    They are the sum of p * jump - weight * risk * e over each row's cells, and -weight * risk.
    """
    by_eta, by_e = np.zeros(risk.shape), np.empty(jumps.shape)
    for h in range(3):
        exposure = e[h]
        for c, j, r, n in cells:
            for i in range(n):
                by_e[h, c + i] = slope = -weights[j + i] * risk[h, r + i]
                by_eta[h, r + i] += p[j + i] * jumps[h, c + i] + slope * exposure[c + i]
    return by_eta, by_e


@kernel
def add_at(totals: Floats, index: Ints, values: Floats, weights: Floats) -> None:
    """totals[:, index[c]] += weights[c] * values[:, c], with `index` as runs."""
    for k in range(len(values)):
        for c, t, n in index:
            for i in range(n):
                totals[k, t + i] += weights[c + i] * values[k, c + i]


@kernel
def row_sums(cells: Ints, scores: Floats, weights: Floats) -> Floats:
    """Each row's sum over its cells of weight (C,) times the history's scores (K, J): (K, R)."""
    totals = np.zeros((len(scores), _size(cells[:, 2], cells)))
    for k in range(len(scores)):
        for c, j, r, n in cells:
            for i in range(n):
                totals[k, r + i] += weights[c + i] * scores[k, j + i]
    return totals


@kernel
def centre(stretches: Ints, scores: Floats, p: Floats, sampling: Floats) -> None:
    """Make each of the scores (K, J) sqrt(p) (score - its stretch's mean).

    Sums of their products are then covariances.
    """
    root = np.sqrt(p)
    for score in scores:
        mean = np.zeros(len(sampling))
        for j, s, n in stretches:
            for i in range(n):
                mean[s + i] += p[j + i] * score[j + i]
        mean /= sampling
        for j, s, n in stretches:
            for i in range(n):
                score[j + i] = (score[j + i] - mean[s + i]) * root[j + i]


@kernel
def _products(a: Floats, b: Floats) -> Floats:
    """a @ b.T, known to be symmetric. With so few rows, BLAS takes up to three times as long."""
    sums = np.zeros((len(a), len(a)))
    for first in range(0, a.shape[1], TILE):
        for k in range(len(a)):
            for m in range(k + 1):
                u, v, total = a[k, first : first + TILE], b[m, first : first + TILE], 0.0
                for i in range(len(u)):
                    total += u[i] * v[i]
                sums[k, m] = sums[m, k] = sums[k, m] + total
    return sums


@kernel
def sum_of_logs(values: Floats) -> float:
    """np.log(values).sum(), with one logarithm for as many values as can be multiplied."""
    total, product = 0.0, 1.0
    for value in values:
        if 1e-200 < product * value < 1e200:
            product *= value
        else:
            total, product = total + np.log(product) + np.log(value), 1.0
    return total + np.log(product)


@kernel
def _size(first: Ints, index: Ints) -> int:
    """The length of the array that this column of the runs points into."""
    size = 0
    for run in range(len(first)):
        size = max(size, int(np.int64(first[run] + index[run, -1])))
    return size
