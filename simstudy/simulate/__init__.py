"""Simulated cohorts: covariates, event times and visits."""
