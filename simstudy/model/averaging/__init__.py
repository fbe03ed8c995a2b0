"""Bayesian model averaging, by a Gibbs sampler on a quadratic approximation of the likelihood.

Each term either *acts* or is *idle*, with coefficients of exactly 0. Its *inclusion* is the
posterior probability that it acts. `posterior` alternates between an `expansion` of the
log-likelihood and a short run of the `gibbs` sampler, until the expansion is about the posterior
mean. Two long runs then give the estimates.
"""
