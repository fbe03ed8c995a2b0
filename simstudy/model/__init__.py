"""The penalized illness-death model: likelihoods, penalties, solvers, selection, prediction."""
