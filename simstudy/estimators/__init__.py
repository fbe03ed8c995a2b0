"""Selecting covariates and estimating their effects: what a study and `fit` both call."""
