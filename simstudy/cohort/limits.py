"""The largest tables accepted: far above real cohorts, and within a laptop's memory."""

from simstudy.errors import InputError

MAX_ROWS = 500_000
MAX_COLUMNS = 5_000
MAX_VALUES = 20_000_000
MAX_FILE_BYTES = 500_000_000
MAX_DENSE_COEFFICIENTS = 3_000  # when none can be zero, the cost grows with their cube


def check_size(rows: int, columns: int, what: str = "The table") -> None:
    """Refuse a table that is over any limit."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_VALUES:
        raise InputError(
            f"{what} has {rows:,} rows and {columns:,} columns. The limit is {MAX_ROWS:,} rows, "
            f"{MAX_COLUMNS:,} columns and {MAX_VALUES:,} values."
        )
