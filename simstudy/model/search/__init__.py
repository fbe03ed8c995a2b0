"""Choosing the penalty, and so the covariates (the paper's section 2.4.3).

    path          the fits at falling lambdas of a model with covariates on one transition only
    joint fit     a fit with covariates on all of a block's transitions, each with its own lambda
    null fit      the fit without any penalized covariate
    score         what a criterion makes of a fit, such as its BIC. The least wins.

For each mix, the first step solves each transition's path. The second crosses the best lambdas of
the paths in joint fits. `paths` has both steps, and `screen` spares them most of their fits.
`selection` puts them together for a whole problem.
"""
