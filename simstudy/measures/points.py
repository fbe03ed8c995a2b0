"""The true effects at each point of a region, as a fit stores them among its scores.

They are kept as differences from the region's typical design, which mostly takes one number:

    true:scale       a factor of all effects
    true:0->1/3      the effect of covariate 3 on 0->1, if the factor does not give it
    true:0->1        how many covariates act on 0->1
    true:covariates  how many there are
    true:KEY         the truth of the estimand with this key, unless it is a coefficient
"""

from collections.abc import Mapping
from statistics import mode

import numpy as np
import pandas as pd

from simstudy.arrays import Floats

TRUE = "true:"


def stored_effects(
    effects: Mapping[str, Floats], typical: Mapping[str, Floats]
) -> dict[str, float]:
    """A point's `effects` by their keys. They have the precision of stored estimates."""
    here, usual = np.array(list(effects.values())), np.array(list(typical.values()))
    count = here.shape[1]
    usual = np.hstack([usual, np.zeros_like(here)])[:, :count]
    both = np.abs(here * usual) > 0
    scale = mode((here[both] / usual[both]).round(12).tolist() or [1])
    values = {"scale": scale, "covariates": count}
    others = ~np.isclose(here, scale * usual, rtol=1e-9, atol=0, equal_nan=True)
    for transition, row, differs in zip(effects, here, others, strict=True):
        values[transition] = np.count_nonzero(row)
        values |= {f"{transition}/{j + 1}": row[j] for j in np.flatnonzero(differs)}
    return {TRUE + key: float(np.float32(value)) for key, value in values.items()}


def at_points(stored: pd.Series, rows: pd.DataFrame, keys: str | pd.Series) -> pd.Series:
    """For each row's fit, the value under its key; NaN if it has none.

    `stored` is indexed by cell, replicate and key.
    """
    if stored.empty:
        return pd.Series(np.nan, rows.index)
    wanted = rows[["cell", "replicate"]].assign(key=TRUE + keys)
    return stored.reindex(pd.MultiIndex.from_frame(wanted)).set_axis(rows.index)


def effects_at_points(stored: pd.Series, rows: pd.DataFrame, typical: pd.Series) -> pd.Series:
    """The true effect of each row's `covariate` on its `transition`, given the `typical` ones."""
    if stored.empty:
        return typical
    own = at_points(stored, rows, rows["transition"] + "/" + rows["covariate"].astype(str))
    return own.fillna(typical * at_points(stored, rows, "scale").fillna(1))
