"""Bayesian model averaging, by a Gibbs sampler on a quadratic approximation of the likelihood."""
