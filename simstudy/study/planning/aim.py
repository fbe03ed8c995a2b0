"""Moved."""

from simstudy.study.planning.answers import OF_THE_TARGET, Aim, PlanSettings  # noqa: F401  # HANDOFF
from simstudy.study.planning.search import Axis, Batch, excess, pooled  # noqa: F401  # HANDOFF
