"""A replicate's two samples, and the random numbers that they come from."""

import numpy as np

from simstudy.simulate.design import Design
from simstudy.simulate.generators.base import (
    SimulatedCohort,
    cohort_of,
    keyed_stream,
    sample_streams,
)


def random_stream(design: Design, replicate: int, purpose: str) -> np.random.Generator:
    """A generator that depends on the seed, the scenario's label, the replicate and `purpose`.

    Designs with one label share their random numbers, so a sweep changes only what it sweeps.
    """
    return keyed_stream(design.seed, design.label, int(replicate), purpose)


def draw_cohort(design: Design, replicate: int = 1, *, test: bool = False) -> SimulatedCohort:
    """A replicate's training sample, or its test sample. The arrays are read-only.

    A test sample has no delayed entry and no loss to follow-up.
    """
    sample, n = ("test", design.n_test) if test else ("train", design.n_train)
    streams = sample_streams(design.seed, design.label, int(replicate), sample=sample)
    return cohort_of(design.built, n, streams, test=test)
