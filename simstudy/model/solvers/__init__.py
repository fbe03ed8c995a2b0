"""Maximizers of a penalized log-likelihood."""
