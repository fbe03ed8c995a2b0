"""A simulated cohort as a table with a row a visit."""

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import Outcome

HEALTHY, ILL, DEAD, ALIVE = 1, 2, 3, 99
PANEL, EXACT, EXACT_DEATH = 1, 2, 3  # msm's codes of `obstype`
JUST_BEFORE = 1 - 1e-6  # a table cannot hold a visit and a death at one time


def visit_table(
    observed: Outcome, visits: Floats, attended: Bools, watched: Bools | None
) -> pd.DataFrame:
    """The columns `id`, `time` and `state`, in order of subject and time.

    `visits` and `attended` are visits x subjects. The states of the `watched` are known at all
    times, which a further column `obstype` says if there are any.
    """
    n = len(observed)
    watched = np.zeros(n, bool) if watched is None else watched
    # A watched subject's onset is no visit, but needs a row.
    times = np.vstack([observed.entry, visits, observed.right, observed.time])
    kept = np.vstack([np.ones(n, bool), attended, watched & observed.ill, np.ones(n, bool)])
    states = np.where(observed.ill & (times >= observed.right), ILL, HEALTHY)
    states[-1] = np.where(observed.dead, DEAD, np.where(watched, states[-1], ALIVE))
    times[1:-1] *= np.where(observed.dead & (times[1:-1] == observed.time), JUST_BEFORE, 1)

    ids = np.broadcast_to(np.arange(1, n + 1), times.shape)
    table = pd.DataFrame({"id": ids[kept], "time": times[kept], "state": states[kept]})
    table = table.sort_values(["id", "time", "state"])
    table = table.drop_duplicates(["id", "time"], ignore_index=True)
    if watched.any():
        otherwise = np.where(table["state"] == DEAD, EXACT_DEATH, PANEL)
        table["obstype"] = np.where(watched[table["id"] - 1], EXACT, otherwise)
    return table
