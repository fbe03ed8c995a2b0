"""A likelihood joined to covariates: a function of one parameter vector."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel, scores, some_scores
from simstudy.model.likelihoods.base import Evaluation, Likelihood
from simstudy.model.penalties import Terms


@dataclass(frozen=True, eq=False)
class Regression:
    """The parameter vector x holds the baseline parameters, then each transition's coefficients.

    Each transition has a design (covariates x rows of data, standardized) and a penalty factor for
    each covariate, 0 for an unpenalized one. `groups` labels each transition's covariates by
    term: neighbours with one label, such as a factor's indicators, are selected together, and
    share a penalty factor. `weights` are the rows' weights in the standardization, if not all 1.
    """

    likelihood: Likelihood
    designs: tuple[Floats, ...]
    factors: tuple[Floats, ...]
    groups: tuple[Ints, ...] | None = None
    weights: Floats | None = None
    _scored: Bools | None = field(default=None, kw_only=True)  # if only some slopes are needed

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
        edges = np.cumsum(self._sizes).tolist()
        return list(map(slice, edges[:-1], edges[1:]))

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
        """The runs of x that are selected together. Each unpenalized entry is a run by itself."""
        begins = np.ones(len(self._factors), bool)
        for beta, labels in zip(self.betas, self.groups or (), strict=False):
            begins[beta][1:] = labels[1:] != labels[:-1]
        return Terms.beginning(begins | ~self.penalized)

    def spread(self, values: Sequence[float] | Floats | Ints) -> Floats:
        """A value for each transition, repeated for its coefficients; 0 for the baseline."""
        return np.array([0.0, *values]).repeat(self._sizes)

    def strengths(self, lambdas: Sequence[float]) -> Floats:
        """Each parameter's lambda."""
        return self.spread(lambdas) * self._factors

    def restricted(self, keep: Sequence[Bools]) -> "Regression":
        """The same regression with only these covariates."""
        designs = (z if mask.all() else z[mask] for z, mask in zip(self.designs, keep, strict=True))
        factors = (factor[mask] for factor, mask in zip(self.factors, keep, strict=True))
        groups = self.groups and tuple(g[mask] for g, mask in zip(self.groups, keep, strict=True))
        return Regression(self.likelihood, tuple(designs), tuple(factors), groups, self.weights)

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
        if self._scored is None:
            return np.concatenate([evaluation.d_theta, *scores(self.designs, evaluation.d_eta)])
        needed = self._scored | (x != 0)
        own = map(some_scores, self.designs, evaluation.d_eta, (needed[b] for b in self.betas))
        return np.concatenate([evaluation.d_theta, *own])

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
    """A regression's log-likelihood and gradient at x."""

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

    def steepest(self, h: int) -> float:
        """The least lasso lambda that holds transition h's penalized coefficients at zero here."""
        block = self.regression
        slopes, factors = block.terms.sizes(self.gradient)[block.betas[h]], block.factors[h]
        return float(np.max(slopes[factors > 0] / factors[factors > 0], initial=0.0))

    def _completed(self) -> "Point":
        """With every slope, if its regression gave only some."""
        whole = replace(self.regression, _scored=None)
        return replace(self, regression=whole, gradient=whole._gradient(self.evaluation, self.x))

    def refined(self) -> "Point":
        """This point if its quadrature is fine enough, or else the same x with a finer one."""
        regression = self.regression
        likelihood = regression.likelihood.refined(self.x[regression.theta], self.eta)
        if likelihood is regression.likelihood:
            return self
        return regression.on(likelihood).at(self.x)

    def checked(self) -> "Point | None":
        """As `refined`, by comparing with a finer quadrature. None if none is fine enough."""
        regression = self.regression
        likelihood = regression.likelihood.checked(self.x[regression.theta], self.eta)
        if likelihood is regression.likelihood:
            return self
        return None if likelihood is None else regression.on(likelihood).at(self.x)


@kernel
def _add_predictor(design: Floats, beta: Floats, eta: Floats) -> None:
    """eta += beta @ design, skipping the zeros that most coefficients are."""
    for j in range(len(beta)):
        if beta[j] != 0:
            coefficient, row = beta[j], design[j]
            for i in range(len(eta)):
                eta[i] += coefficient * row[i]
