"""HANDOFF."""

from simstudy.cohort_fit.analysis import INTERVALS, Analysis  # noqa: F401  # HANDOFF
