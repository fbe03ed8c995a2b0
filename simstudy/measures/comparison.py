# HANDOFF
# ruff: noqa: F401
from simstudy.measures.montecarlo import Tally, beats
from simstudy.measures.records import EVENTS, failures, replicate_values
from simstudy.measures.summaries import (
    IDEALS,
    ORACLE,
    PROPOSED,
    TOLERANCES,
    event_counts,
    fit_counts,
    msep,
    paired_differences,
    performance,
)
from simstudy.simulate.generator import EVENT_TITLES
