"""The mean of a fit's value as a smooth function of the settings, with honest limits.

Each setting has a place from 0 to 1. The function is a sum of terms, and a term is a product of
shapes of single settings: a line, a parabola, and then ever faster waves. A term's coefficient has
a normal prior with the variance

    size * product over its settings of (relevance / degree ** smoothness)

which makes a Gaussian process. The data choose its size, and each setting's relevance and
smoothness. Only the likeliest terms are fitted, so the time grows linearly with the points.

The limits count three errors: that of the fitted terms, the prior variance of the other terms, and
any further misfit that shows at points which the function was not fitted to.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import ndtr, ndtri, stdtrit

from simstudy.arrays import Floats, Ints
from simstudy.simulate.region import even_places, point_of

TERMS, CANDIDATES, HIGHEST_DEGREE = 256, 4000, 48
ROUNDS, CHOOSING_ROUNDS = 25, 4
LOOSER, LOOSE_ROUNDS = 2.0, 4  # the first multiplies the variances of the prior of a share
FOLDS, NEIGHBOURS = 4, 8
OTHER_PLACES = 256  # over which the settings that are not given are averaged
# The mean and standard deviation of the priors of log size, log relevance and smoothness.
_SIZE, _RELEVANCE, _SMOOTHNESS = (-1.0, 2.0), (-2.5, 1.5), (3.0, 1.0)
_LARGEST_STEP = 2.0  # on a log or probit scale
_RAREST, _MOST_SHARED = 1e-12, 0.98


class Link(NamedTuple):
    """The scale on which the function is fitted."""

    of: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # of the inverse, at a mean
    variance: Callable[[Floats], Floats]  # of a value with that mean, up to a factor


PLAIN = Link(np.asarray, np.asarray, np.ones_like, np.ones_like)
POSITIVE = Link(np.log, np.exp, np.asarray, np.square)
# Coverage and power are normal probabilities, so they are simplest on the probit scale.
SHARE: Link = Link(
    lambda mean: ndtri(np.clip(mean, _RAREST, 1 - _RAREST)),
    ndtr,
    lambda mean: np.exp(-(SHARE.of(mean) ** 2) / 2) / np.sqrt(2 * np.pi),
    lambda mean: np.maximum(mean * (1 - mean), _RAREST),
)


class HeldOut(NamedTuple):
    """Mean square errors on the link's scale, at points that the function was not fitted to."""

    stated: float
    seen: float
    se: float  # of `seen`


@dataclass(frozen=True, eq=False)
class Smooth:
    """A fitted function.

    Attributes:
        levels: For each setting, how many evenly placed values it has; 0 if it has any.
        terms: Terms x settings, the degrees of their shapes.
        misfit: The variance, on the link's scale, that the `covariance` lacks.
        draws: How many independent sets of random numbers are behind its `fits`.
        freedom: The degrees of freedom of its limits.
        is_widened: Whether the check found more error than was stated, so that `misfit` has it.
    """

    link: Link
    levels: tuple[int, ...]
    terms: Ints
    coefficients: Floats
    covariance: Floats
    misfit: float
    fits: int
    draws: int
    freedom: int
    held_out: HeldOut
    is_widened: bool = False

    def means(self, places: Mapping[int, Floats]) -> tuple[Floats, Floats]:
        """The mean at each row of `places`, by setting, and its gradient in the coefficients.

        It is averaged over the settings that are not given.
        """
        others = [j for j in range(len(self.levels)) if j not in places]
        even = spread([self.levels[j] for j in others], OTHER_PLACES).T
        here, there = (
            _basis(self.terms, at) for at in (places, dict(zip(others, even, strict=True)))
        )
        means = self.link.inverse((here * self.coefficients) @ there.T)
        return means.mean(axis=1), here * (self.link.slope(means) @ there) / len(there)

    def variances(self, gradients: Floats) -> Floats:
        """Of the quantities that have these gradients."""
        return np.sum((gradients @ self.covariance) * gradients, axis=-1).clip(0)

    def quantile(self, level: float) -> float:
        """How many standard errors the limits of this level lie from the estimate."""
        return float(stdtrit(self.freedom, (1 + level) / 2))

    def limits(self, places: Mapping[int, Floats], *levels: float) -> list[Floats]:
        """The `means`, and then the lower and the upper limits of each level."""
        mean, gradients = self.means(places)
        se = np.sqrt(self.variances(gradients / self.link.slope(mean)[:, None]) + self.misfit)
        steps = [side * self.quantile(level) for level in levels for side in (-1, 1)]
        ends = [self.link.inverse(self.link.of(mean) + step * se) for step in steps]
        if self.link is SHARE:
            ends = [self._for_few_events(mean, *pair) for pair in zip(ends, steps, strict=True)]
        return [mean, *ends]

    def _for_few_events(self, share: Floats, limit: Floats, step: float) -> Floats:
        """A share's limit, no nearer than Wilson's is when the rarer outcome was never seen."""
        side, unseen = np.sign(step), step**2 / (self.draws + step**2)
        distance = np.maximum(side * (limit - share), side * (1 - 2 * share) * unseen)
        return (share + side * (distance + 1 / self.fits)).clip(0, 1)


def spread(levels: Sequence[int], count: int) -> Floats:
    """Places x settings that stand for a region: about `count`, or all of a small grid."""
    if all(levels) and (prod(levels) <= 4 * count or len(levels) == 1):
        return np.array(list(product(*((np.arange(n) + 0.5) / n for n in levels))))
    even, steps = even_places(count, len(levels)), np.maximum(levels, 1)
    return np.where(levels, (np.floor(even * steps) + 0.5) / steps, even)


def fit_smooth(
    places: Floats,
    levels: tuple[int, ...],
    values: Floats,
    weights: Floats,
    replicates: Ints,
    link: Link,
) -> Smooth:
    """Fit the `values` at `places`, which is fits x settings.

    A value that is the mean of several has their number as its weight. Fits with one number among
    the `replicates` shared their random numbers, so they count as one draw.
    """
    fitting = _Fitting(places, levels, values, weights, replicates, link)
    for round_number in range(ROUNDS):
        if fitting.step(chooses_terms=round_number < CHOOSING_ROUNDS) and round_number > 3:
            break
    if fitting.is_binary:
        fitting.loosen()
    smooth = fitting.result()
    stated, seen, se = smooth.held_out
    # A grid is never asked about a place between its points, and its check is too noisy to act on.
    if seen - stated > 2 * se and not all(levels):
        return replace(smooth, misfit=smooth.misfit + seen - stated, is_widened=True)
    return smooth


class _Fitting:
    """Reweighted least squares, with a step for the prior and one for the noise in each round."""

    def __init__(
        self,
        places: Floats,
        levels: tuple[int, ...],
        values: Floats,
        weights: Floats,
        replicates: Ints,
        link: Link,
    ) -> None:
        self.points = np.unique(point_of(replicates), return_inverse=True)[1]
        self.draws = np.unique(replicates, return_inverse=True)[1]
        self.places, self.at = np.unique(places, axis=0, return_inverse=True)
        self.levels, self.weights, self.link = levels, weights, link
        self.is_binary = link is SHARE and bool(np.isin(values, (0, 1)).all())
        # Half a success and half a failure keep a share finite on the probit scale.
        self.values = values + (link is SHARE) * (0.5 - values) / (len(values) + 1)
        self.center = link.of(np.average(self.values, weights=weights, keepdims=True)).item()
        self.unit = max(values.std(), 1e-12) if link is PLAIN else 1.0
        self.predictor = np.full(len(self.places), self.center)
        self.candidates, self.exponents = _candidates(levels)
        priors = np.array([_SIZE, *[_RELEVANCE] * len(levels), *[_SMOOTHNESS] * len(levels)])
        self.usual, self.firmness = priors[:, 0], priors[:, 1] ** -2.0
        self.prior, self.fitted_terms = self.usual.copy(), 1.0
        self.log_noise = np.zeros(len(self.places))

    def loosen(self) -> None:
        """Fit again with a wider prior than the likeliest.

        A yes or no says little, so the likeliest prior shrinks a real interaction by more than the
        limits show.
        """
        self.prior[0] += np.log(LOOSER)
        for _ in range(LOOSE_ROUNDS):
            self.step(chooses_terms=False, prior_steps=0)

    def step(self, chooses_terms: bool, prior_steps: int = 2) -> bool:
        """One round. It returns whether the function has settled."""
        if chooses_terms:
            self.chosen = np.argsort(-self._variances(), kind="stable")[:TERMS]
            self.basis = _basis(self.candidates[self.chosen], dict(enumerate(self.places.T)))
        self._weigh()
        information, score = self._sums(slice(None))
        for _ in range(prior_steps):
            self._learn_prior(information, score)
        self.information, self.covariance = information, self._posterior(information)
        self.coefficients = self.covariance @ score
        self.fitted_terms = float(np.sum(self.covariance * information))
        change = self.center + self.basis @ self.coefficients - self.predictor
        largest = np.abs(change).max() / self.unit
        self.predictor += change * (
            1 if self.link is PLAIN else _LARGEST_STEP / max(largest, _LARGEST_STEP)
        )
        return np.sum(self.precisions * change[self.at] ** 2) < 0.5

    def _weigh(self) -> None:
        """Each fit's value on the link's scale, and its precision there."""
        mean = self.link.inverse(self.predictor)
        slope = self.link.slope(mean)[self.at]
        residuals = (self.values - mean[self.at]) / slope
        self.working = self.predictor[self.at] - self.center + residuals
        self.precisions = self.weights * slope**2 / self.link.variance(mean)[self.at]
        if not self.is_binary:
            self.precisions = self.precisions / self._noise(self.precisions * residuals**2)
        # The terms that are left out act as noise, which the fits at one place share.
        self.omitted = float(np.delete(self._variances(), self.chosen).sum())
        self.precisions /= 1 + self.omitted * np.bincount(self.at, self.precisions)[self.at]
        self._correlate(residuals * np.sqrt(self.precisions))

    def _correlate(self, residuals: Floats) -> None:
        """The fits of one draw share a part of their noise, which would otherwise pass for signal.

        With a correlation r among n fits, the inverse of their correlation matrix is the identity
        less `overlap` times a matrix of ones, all over 1 - r.
        """
        sizes, squares = np.bincount(self.draws), residuals @ residuals
        products = np.sum(np.bincount(self.draws, residuals) ** 2) - squares
        pairs = max(int(sizes @ (sizes - 1)), 1)
        r = np.clip(products / pairs / (squares / len(residuals) + 1e-300), 0, _MOST_SHARED)
        self.unshared, self.overlap = 1 - r, r / (1 + (sizes - 1) * r)

    def _scores(self, residuals: Floats) -> Floats:
        """Each fit's part of the score, for these residuals on the link's scale."""
        roots = np.sqrt(self.precisions)
        shared = self.overlap * np.bincount(self.draws, roots * residuals)
        return roots * (roots * residuals - shared[self.draws]) / self.unshared

    def _noise(self, squares: Floats) -> Floats:
        """Each fit's variance. Its logarithm is a parabola in each setting, held near the mean."""
        shapes = _shapes(self.places.ravel(), 2)[1:].T.reshape(len(self.places), -1)
        counts, sums = np.bincount(self.at), np.bincount(self.at, squares + 1e-24)
        stiffness = (shapes.T * counts) @ shapes + 50 * np.eye(shapes.shape[1])
        ratios = sums * np.exp(-self.log_noise)
        excess = counts * self.log_noise + ratios * counts.sum() / ratios.sum() - counts
        self.log_noise = (shapes @ np.linalg.solve(stiffness, shapes.T @ excess)).clip(-3, 3)
        freedom = max(len(squares) - self.fitted_terms, 1)
        return np.exp(self.log_noise)[self.at] * (sums @ np.exp(-self.log_noise)) / freedom

    def _sums(self, fits: slice | Ints) -> tuple[Floats, Floats]:
        """The information and the score of these fits, which make up whole draws."""
        precisions, at, count = self.precisions[fits], self.at[fits], len(self.places)
        totals = np.bincount(at, precisions, count)
        weighted = self.basis[totals > 0] * np.sqrt(totals[totals > 0])[:, None]
        information = weighted.T @ weighted
        if self.overlap.any():
            shared = self._by_draw(np.sqrt(self.precisions * self.overlap[self.draws]), fits)
            information -= shared.T @ shared
        score = np.bincount(at, self._scores(self.working)[fits], count) @ self.basis
        return information / self.unshared, score

    def _by_draw(self, weights: Floats, fits: slice | Ints = slice(None)) -> Floats:
        """Draws x terms: the sum of these fits' weights times their terms."""
        entries = weights[fits], (self.draws[fits], self.at[fits])
        shape = len(self.overlap), len(self.places)
        return scipy.sparse.coo_array(entries, shape).tocsr() @ self.basis

    def _variances(self) -> Floats:
        """Of each candidate's coefficient. The first is the constant, which is left free."""
        return self.unit**2 * np.append(100, np.exp(self.exponents[1:] @ self.prior))

    def _posterior(self, information: Floats) -> Floats:
        """The coefficients' covariance."""
        scales = np.outer(sd := np.sqrt(self._variances()[self.chosen]), sd)
        precision = information * scales
        precision.flat[:: len(sd) + 1] += 1 + 1e-12 * precision.max()
        factor = scipy.linalg.lapack.dpotrf(precision, lower=True)[0]
        lower = np.tril(scipy.linalg.lapack.dpotri(factor, lower=True)[0])
        return (lower + np.tril(lower, -1).T) * scales

    def _learn_prior(self, information: Floats, score: Floats) -> None:
        """A step of Fisher scoring, toward the prior under which the data are likeliest."""
        covariance, sd = self._posterior(information), np.sqrt(self._variances()[self.chosen])
        learned = np.eye(len(sd)) - covariance / np.outer(sd, sd)
        exponents, pull = self.exponents[self.chosen], self.firmness * (self.usual - self.prior)
        slope = exponents.T @ ((covariance @ score / sd) ** 2 - np.diag(learned)) / 2 + pull
        curvature = exponents.T @ learned**2 @ exponents / 2 + np.diag(self.firmness)
        step = np.linalg.solve(curvature, slope)
        self.prior += step / max(1, np.abs(exponents @ step).max() / _LARGEST_STEP)
        smoothness = self.prior[1 + len(self.levels) :]
        smoothness[:] = smoothness.clip(0.5)

    def result(self) -> Smooth:
        """The function, before it is widened by its check."""
        draws, covariance = self.draws, self.covariance
        count, variances = int(draws.max()) + 1, self._variances()
        if count < len(draws):  # the spread of the replicates' scores replaces the information
            residuals = self.working - (self.basis @ self.coefficients)[self.at]
            scores = self._by_draw(self._scores(residuals))
            spread = count * np.cov(scores.T) + np.diag(1 / variances[self.chosen])
            covariance = covariance @ spread @ covariance
        coefficients = self.coefficients + self.center * (self.chosen == 0)
        freedom = count - 1 if count < len(draws) else max(count - round(self.fitted_terms), 1)
        stated, seen, se = self._held_out()
        stated *= np.sum(covariance * self.information) / self.fitted_terms  # for shared draws
        return Smooth(
            link=self.link,
            levels=self.levels,
            terms=self.candidates[self.chosen],
            coefficients=coefficients,
            covariance=covariance,
            misfit=self.omitted,
            fits=len(draws),
            draws=count,
            freedom=freedom,
            held_out=HeldOut(stated + self.omitted, seen, se),
        )

    def _held_out(self) -> HeldOut:
        """Fit without each quarter of the points in turn, and predict that quarter.

        A residual is mostly noise. But two neighbours have independent noise and the same misfit,
        so the mean product of their residuals is the function's own mean square error.
        """
        points, draws = self.points, self.draws
        folds, score = points * FOLDS // (points.max() + 1), self._sums(slice(None))[1]
        squares = self.coefficients**2 @ (self.candidates[self.chosen] > 0)
        located = self.places * np.sqrt(squares / max(squares.max(), 1e-300) + 0.01)
        repeats, shared = len(draws) // len(self.places), len(draws) // (draws.max() + 1)
        neighbours = repeats if repeats > 1 else NEIGHBOURS + shared  # the nearest are at one place
        products, weights, stated = np.zeros((3, len(draws)))
        for fits in (np.flatnonzero(folds == fold) for fold in np.unique(folds)):
            information, own = self._sums(fits)
            covariance = self._posterior(self.information - information)
            places, at = np.unique(self.at[fits], return_inverse=True)
            basis, precisions = self.basis[places], self.precisions[fits]
            residuals = self.working[fits] - (basis @ covariance @ (score - own))[at]
            stated[fits] = np.sum((basis @ covariance) * basis, axis=1)[at]
            ranks = np.arange(min(neighbours, len(fits), 64)) + 1
            near = scipy.spatial.KDTree(located[self.at[fits]]).query(located[places], ranks)[1][at]
            pairs = (
                precisions[:, None] * precisions[near] * (draws[fits, None] != draws[fits][near])
            )
            products[fits] = residuals * np.sum(pairs * residuals[near], axis=1)
            weights[fits] = pairs.sum(axis=1)
        total = max(weights.sum(), 1e-300)
        seen = products.sum() / total
        se = np.sqrt(2 * np.sum(np.bincount(draws, products - seen * weights) ** 2)) / total
        return HeldOut(float(weights @ stated / total), seen, se)


@cache
def _candidates(levels: tuple[int, ...]) -> tuple[Ints, Floats]:
    """The simplest terms, and how the logarithm of each one's variance follows the prior."""
    terms = np.zeros((1, 0), int)
    for count in levels:
        degrees = np.arange(min(count or np.inf, HIGHEST_DEGREE + 1), dtype=int)
        terms = np.column_stack([terms.repeat(len(degrees), 0), np.tile(degrees, len(terms))])
        terms = terms[np.argsort(np.log(np.maximum(2 * terms, 1)).sum(axis=1), kind="stable")]
        terms = terms[:CANDIDATES]
    exponents = np.column_stack([terms.any(axis=1), terms > 0, -np.log(np.maximum(terms, 1))])
    return terms, exponents.astype(float)


def _shapes(places: Floats, highest: int) -> Floats:
    """Degrees x places. Each has mean 0 and variance 1, but for the constant."""
    shapes = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(max(highest, 2) + 1), places))
    line = np.sqrt(3) * (2 * places - 1)
    shapes[:3] = np.ones_like(line), line, np.sqrt(5) / 2 * (line**2 - 1)
    return shapes


def _basis(terms: Ints, places: Mapping[int, Sequence[float] | Floats]) -> Floats:
    """Rows x terms: the product of each term's shapes in the settings that have `places`."""
    basis = np.ones((len(terms), max(map(len, places.values()), default=1)))
    for setting, column in places.items():
        degrees = terms[:, setting]
        basis[degrees > 0] *= _shapes(np.asarray(column), degrees.max())[degrees[degrees > 0]]
    return basis.T
