"""Selecting covariates and estimating their effects: the methods of a study and of `fit`."""
