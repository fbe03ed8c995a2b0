"""Moved."""

from simstudy.study.cells import distinct_cells  # noqa: F401  # HANDOFF
