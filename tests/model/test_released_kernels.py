"""The pieces of the likelihood that release 0.1.0 made public still compute what they did."""

import numpy as np
from simstudy.model.quadrature import Intervals

from simstudy.model.baselines import MSpline
from simstudy.model.likelihoods import histories

# What the release gives for each array below, as a sum with weights cos(0), cos(1), ...
RELEASED = [
    *(-4.972229, 7.115654, -0.601930, 0.429064, -0.238433, -3.249814, -83.853008, 2.065637),
    *(-41.586360, -5.448566, -0.387017, -0.446462, 2.678671, 1.266688, -0.982747, -1.529400),
    *(-0.060957, 1.379667, 1.221105, -0.889365, 0.023935),
]


def test_rules_and_sums_by_level():
    rng = np.random.default_rng(0)
    intervals = Intervals(MSpline(), np.array([1.0, 2, 0, 5]), np.array([3.0, 2, 17, 9]))
    thetas = rng.uniform(0, 1, (3, 5))
    rule = intervals.rule(counts := intervals.nodes_needed(thetas, np.ones((3, 1))))
    found = [counts, *vars(rule).values(), rule.integrate(rule.nodes)]
    found.append(intervals.exposures(thetas, 2.0))

    levels, (ill, dead) = np.r_[0, 4 + rule.levels], np.array([[0, 1, 1, 0], [1, 1, 0, 1]], bool)
    eta, a = rng.normal(size=(3, 4)), rng.uniform(0, 1, (3, levels[-1]))
    a[2, :4] += 1
    x, scale = histories.exponents(levels, ill, dead, eta, np.exp(eta), *a)
    alphas = rng.uniform(0, 1, len(rule.nodes)), *rng.uniform(0, 1, (2, 4))
    weights = np.r_[~ill, rule.weights]
    totals, p, d_eta, slopes = histories.mix(
        levels, weights, dead, np.exp(x), np.exp(eta), *a, *alphas
    )
    found += [x, scale, totals, p, d_eta, *slopes, histories.sums(levels, a, p), a]
    histories.centre(levels, a, p)
    sums = [np.ravel(values) @ np.cos(np.arange(np.size(values))) for values in found]
    np.testing.assert_allclose(sums, RELEASED, atol=1e-6)
