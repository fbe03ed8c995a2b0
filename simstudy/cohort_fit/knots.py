"""HANDOFF."""

from simstudy.cohort_fit.checks import LARGEST_GAP, QUANTITIES  # noqa: F401  # HANDOFF
from simstudy.cohort_fit.final_model import MOST_SUBJECTS  # noqa: F401  # HANDOFF
