"""Log-likelihoods as functions of the baseline parameters and the linear predictors.

`base` says what a likelihood provides. `exact` has those for times that are known. The paper's is
`interval_censored`, which sums over the `histories` that `quadrature` gives each subject.
"""
