"""The screen for far values passes over no column that has them."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from simstudy.cohort_fit.diagnostics import _far, _far_by_column


@given(
    rows=st.integers(100, 900), share=st.floats(0, 0.012), size=st.floats(4, 12), flat=st.booleans()
)
def test_the_screen_agrees_with_looking_at_every_column(rows, share, size, flat):
    rng = np.random.default_rng(rows)
    column = rng.uniform(-1.7, 1.7, rows) if flat else rng.normal(size=rows)
    column[: max(int(share * rows), 1)] = size
    column = (column - column.mean()) / column.std()
    assert bool(_far_by_column(column[None])) == _far(column).any()
