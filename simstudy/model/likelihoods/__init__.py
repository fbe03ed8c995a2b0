"""Log-likelihoods as functions of the baseline parameters and the linear predictors."""
