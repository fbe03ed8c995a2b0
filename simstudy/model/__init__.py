"""The penalized illness-death model, from its likelihood to its predictions.

It is best read in this order:

    baselines      the intensity of a transition for a subject with average covariates
    curves         that intensity at fixed times, with its derivatives in the parameters
    likelihoods    the log-likelihood, given baseline parameters and linear predictors
    regression     a likelihood joined to covariates, as a function of one vector x
    solvers        the x that maximizes it, less one of the `penalties`
    problems       a model of a cohort, as one or more independent regressions
    search         which penalty to take, and so which covariates
    refit          the unpenalized estimate of those, or else an `averaging` over all sets
    uncertainty    intervals for what `prediction` computes from an estimate

Transitions are numbered h = 0, 1 and 2, for 0->1 (illness), 0->2 (death) and 1->2 (death after
illness). Throughout, theta is the baseline parameters, beta the coefficients, and eta the linear
predictors.
"""
