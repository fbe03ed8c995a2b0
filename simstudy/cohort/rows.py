"""Messages that name the rows at fault."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from simstudy.arrays import Bools


class DataWarning(UserWarning):
    """Something in the data was left out, assumed, or cannot be estimated well.

    The message names the columns or rows, and the setting that settles the matter if there is
    one. A fit also keeps its messages in `Fit.warnings`, and in its report. To stop at the first,
    use `warnings.simplefilter("error", simstudy.DataWarning)`.

    Attributes:
        args: The message, as for any warning.
    """


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b, c', cut short as 'a, b and 7 more'."""
    names = items if isinstance(items, pd.Index) else list(items)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def quoted(names: Iterable[object], most: int = 8) -> str:
    """A `listing` with each name in quotes."""
    return listing((f"'{name}'" for name in names), most)


def name_rows(index: pd.Index, rows: Bools) -> str:
    """'row 3' or 'rows 3, 8' by index label; the index of a text file counts its lines."""
    word = index.name if index.name in ("line", "subject") else "row"
    return f"{word}{'s' if np.sum(rows) > 1 else ''} {listing(index[np.asarray(rows)])}"
