"""A likelihood joined to covariates, which makes it a function of one parameter vector.

x         the baseline parameters theta, and then each transition's coefficients beta
design    a transition's standardized covariates (covariates, rows)
row       a subject, or one of a subject's periods if covariates change
block     a regression that is an independent factor of a model's likelihood. It has all three
          transitions if onset is interval censored, and otherwise just one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import getitem
from typing import Any

import numpy as np

from simstudy.arrays import Bools, Floats, Ints, slices
from simstudy.model.compiled import kernel, scores, some_scores
from simstudy.model.likelihoods.base import ByRow, Evaluation, Likelihood
from simstudy.model.penalties import Terms


@dataclass(frozen=True, eq=False)
class Regression:
    """A likelihood, and the covariates of each of its transitions.

    Attributes:
        likelihood: A function of theta and the linear predictors.
        designs: A design for each transition.
        factors: For each transition, what multiplies each covariate's lambda; 0 if unpenalized.
        groups: For each transition, a label for each covariate. Neighbours with the same label
            form a term, and share a penalty factor.
        weights: The rows' weights in the standardization, if they are not all 1.
        costs: For each transition, each covariate's design effect, by which a criterion counts it.
        events: Each transition's sum of the weights of those who are seen to make it.
        screened: If given, the gradient is computed only for these entries of x and for those
            that are not 0. It is left at 0 for the other coefficients.
    """

    likelihood: Likelihood
    designs: tuple[Floats, ...]
    factors: tuple[Floats, ...]
    groups: tuple[Ints, ...] | None = None
    weights: Floats | None = None
    costs: tuple[Floats, ...] | None = None
    events: Floats | None = None
    screened: Bools | None = None

    def __post_init__(self) -> None:
        if self.groups is not None:
            pairs = zip(self.groups, self.factors, strict=True)
            pooled = tuple(Terms.labelled(labels).pooled(factors) for labels, factors in pairs)
            object.__setattr__(self, "factors", pooled)

    @cached_property
    def theta(self) -> slice:
        """Where the baseline parameters are in x."""
        return slice(len(self.likelihood.start))

    @cached_property
    def betas(self) -> list[slice]:
        """Where each transition's coefficients are in x."""
        return slices(np.cumsum(self._sizes).tolist())

    @cached_property
    def lower(self) -> Floats:
        """The lower bound of each entry of x."""
        return self._padded(self.likelihood.lower, -np.inf)

    @property
    def start(self) -> Floats:
        """An x with crude baselines and no effects."""
        return self._padded(self.likelihood.start, 0.0)

    @cached_property
    def penalized(self) -> Bools:
        """Which entries of x a penalty acts on."""
        return self._factors > 0

    @cached_property
    def terms(self) -> Terms:
        """The terms of x. Each unpenalized entry is a term by itself."""
        begins = np.ones(len(self._factors), bool)
        for beta, labels in zip(self.betas, self.groups or (), strict=False):
            begins[beta][1:] = labels[1:] != labels[:-1]
        return Terms.beginning(begins | ~self.penalized)

    @cached_property
    def rough_information(self) -> Floats:
        """About the information in each coefficient, which is its transition's number of events."""
        events = self.likelihood.events if self.events is None else self.events
        return np.maximum(self.spread(events), 1)

    @cached_property
    def cost(self) -> Floats:
        """What each entry of x adds to a fit's size, unless it is 0."""
        if self.costs is None:
            return self.spread([1] * len(self.designs))
        return np.concatenate([np.zeros(self.theta.stop), *self.costs])

    @cached_property
    def dearest(self) -> float:
        """The most that one term can add to a fit's size."""
        return self.terms.widest * float(self.cost.max(initial=1))

    def spread(self, values: Sequence[float] | Floats | Ints) -> Floats:
        """A vector like x, with each transition's value at its coefficients, and 0 at theta."""
        return np.array([0.0, *values]).repeat(self._sizes)

    def strengths(self, lambdas: Sequence[float]) -> Floats:
        """The lambda of each entry of x, given that of each transition."""
        return self.spread(lambdas) * self._factors

    def restricted(self, keep: Sequence[Bools]) -> "Regression":
        """The same regression with only the covariates marked in `keep`, a mask a transition."""
        designs = (z if mask.all() else z[mask] for z, mask in zip(self.designs, keep, strict=True))
        by_covariate: Any = self.factors, self.groups, self.costs
        factors, groups, costs = (each and tuple(map(getitem, each, keep)) for each in by_covariate)
        kept: Any = {"designs": tuple(designs), "factors": factors, "groups": groups}
        return replace(self, **kept, costs=costs, screened=None)

    def within(self, entries: Bools) -> "Regression":
        """The same regression with only the coefficients marked in a vector like x."""
        return self.restricted([entries[beta] for beta in self.betas])

    def on(self, likelihood: Likelihood) -> "Regression":
        """The same covariates with another likelihood."""
        return self if likelihood is self.likelihood else replace(self, likelihood=likelihood)

    def kept(self, keep: Sequence[Bools]) -> Bools:
        """Which entries of x remain in `restricted(keep)`."""
        return np.concatenate([np.ones(self.theta.stop, bool), *keep])

    def at(self, x: Floats) -> "Point":
        """The log-likelihood and its gradient at x."""
        eta = np.zeros((len(self.designs), self.designs[0].shape[1]))
        for h in self._with_covariates:
            _add_predictor(self.designs[h], x[self.betas[h]], eta[h])
        evaluation = self.likelihood.evaluate(x[self.theta], eta)
        gradient = self._gradient(evaluation, x)
        return Point(self, x, eta, float(evaluation.loglik), gradient, evaluation)

    def _gradient(self, evaluation: Evaluation, x: Floats) -> Floats:
        if self.screened is None:
            return np.concatenate([evaluation.d_theta, *scores(self.designs, evaluation.d_eta)])
        needed = self.screened | (x != 0)
        d_betas = map(some_scores, self.designs, evaluation.d_eta, (needed[b] for b in self.betas))
        return np.concatenate([evaluation.d_theta, *d_betas])

    @cached_property
    def _sizes(self) -> Ints:
        return np.array([self.theta.stop, *map(len, self.designs)])

    @cached_property
    def _factors(self) -> Floats:
        return np.concatenate([np.zeros(self.theta.stop), *self.factors])

    @cached_property
    def _with_covariates(self) -> list[int]:
        return [h for h, design in enumerate(self.designs) if len(design)]

    def _padded(self, theta: Floats, fill: float) -> Floats:
        return np.concatenate([theta, np.full(self._sizes[1:].sum(), fill)])


@dataclass(eq=False, slots=True)
class Point:
    """A regression's log-likelihood and gradient at x, where its linear predictors are `eta`."""

    regression: Regression
    x: Floats
    eta: Floats
    loglik: float
    gradient: Floats
    evaluation: Evaluation

    def information(self, among: Bools | None = None) -> Floats:
        """Minus the Hessian, in the baseline parameters and the coefficients marked in `among`."""
        designs = self.regression.designs
        if among is not None:
            masks = (among[beta] for beta in self.regression.betas)
            designs = tuple(z if m.all() else z[m] for z, m in zip(designs, masks, strict=True))
        return self.evaluation.information(designs)

    def by_row(self) -> ByRow:
        """Each row's score in x, and its expected events."""
        return self.evaluation.by_row(self.regression.designs)

    def expected_events(self) -> Floats:
        """The number of each transition that the subjects made, seen or not."""
        return self.evaluation.by_row([z[:0] for z in self.regression.designs]).events.sum(axis=1)

    def steepest(self, h: int) -> float:
        """The least lasso lambda that holds transition h's penalized coefficients at zero here."""
        block = self.regression
        slopes, factors = block.terms.sizes(self.gradient)[block.betas[h]], block.factors[h]
        return float(np.max(slopes[factors > 0] / factors[factors > 0], initial=0.0))

    def unscreened(self) -> "Point":
        """The same point with its whole gradient; see `Regression.screened`."""
        full = replace(self.regression, screened=None)
        return replace(self, regression=full, gradient=full._gradient(self.evaluation, self.x))

    def refined(self) -> "Point":
        """This point if its quadrature is fine enough, or else the same x with a finer one."""
        return self._on(self.regression.likelihood.refined(self.x[self.regression.theta], self.eta))

    def checked(self) -> "Point | None":
        """As `refined`, by comparing with a finer quadrature. None if none is fine enough."""
        finer = self.regression.likelihood.checked(self.x[self.regression.theta], self.eta)
        return None if finer is None else self._on(finer)

    def _on(self, finer: Likelihood) -> "Point":
        return self if finer is self.regression.likelihood else self.regression.on(finer).at(self.x)


@kernel
def _add_predictor(design: Floats, beta: Floats, eta: Floats) -> None:
    """eta += beta @ design, skipping the zeros that most coefficients are."""
    for j in range(len(beta)):
        if beta[j] != 0:
            coefficient, row = beta[j], design[j]
            for i in range(len(eta)):
                eta[i] += coefficient * row[i]


REDUNDANT = 1e-10  # a combination of standardized columns with less variance than this is constant


class Whitening:
    """Makes each term's columns uncorrelated, so that a penalty does not depend on their coding.

    If a term's columns Z have covariance V diag(v) V', then `block` has diag(v)^-1/2 V' Z, with
    coefficients u = diag(v)^1/2 V' beta. So |u| is the SD of the term's share of the linear
    predictor, whichever level of a factor is the reference and whichever basis a spline has.
    """

    def __init__(self, regression: Regression):
        self.block = regression
        self._maps: list[tuple[slice, Floats, Floats]] = []  # a term, beta to u, and u to beta
        if regression.terms.widest == 1:
            return
        # Transitions with the same columns and terms share one whitened copy.
        copies: dict[tuple[int, bytes], Floats] = {}
        designs = []
        for design, beta in zip(regression.designs, regression.betas, strict=True):
            key = id(design), regression.terms.among(beta).edges.tobytes()
            copies[key] = copies[key] if key in copies else design.copy()
            designs.append(copies[key])
        weights = np.ones(designs[0].shape[1]) if regression.weights is None else regression.weights
        for term in regression.terms.wide:
            h = next(h for h, beta in enumerate(regression.betas) if term.start < beta.stop)
            first = regression.betas[h].start
            rows = slice(term.start - first, term.stop - first)
            z = regression.designs[h][rows]
            variances, axes = np.linalg.eigh((z * weights) @ z.T / max(weights.sum() - 1, 1))
            axes *= np.outer(z.any(axis=1), variances > REDUNDANT)
            sds = np.sqrt(np.maximum(variances, REDUNDANT))
            designs[h][rows] = (axes / sds).T @ z
            self._maps.append((term, (axes * sds).T, axes / sds))
        self.block = replace(regression, designs=tuple(designs))

    def whitened(self, x: Floats) -> Floats:
        """The parameters of `block` that mean what x means in the original regression."""
        x = x.copy()
        for term, forward, _ in self._maps:
            x[term] = forward @ x[term]
        return x

    def original(self, x: Floats) -> Floats:
        """The parameters of the original regression that mean what x means in `block`."""
        x = x.copy()
        for term, _, back in self._maps:
            x[term] = back @ x[term]
        return x
