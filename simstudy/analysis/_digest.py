"""A short text by which two fits of the same subjects are known, without their data."""

from hashlib import sha256

import numpy as np

from simstudy.cohort.outcome import Outcome


def digest(outcome: Outcome) -> str:
    """The same for any order of the rows. Single precision ignores how a file rounded its times."""
    table = np.array(list(vars(outcome).values()), dtype="<f4") + 0  # which turns -0 into 0
    return sha256(table[:, np.lexsort(table)].tobytes()).hexdigest()[:16]
