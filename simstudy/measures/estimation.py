# HANDOFF
# ruff: noqa: F401
from simstudy.measures.records import MEANS, target_fits
from simstudy.measures.summaries import (
    coefficient_performance,
    intervals_after_selection,
    selection_frequency,
    selection_rates,
    target_performance,
)
