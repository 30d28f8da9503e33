"""The largest file that is read. The limits hold for what a file unpacks to."""

from defaultcycle.errors import DataError

#: The longest table. Every row is held in memory, and identical loans can be given as one row with a count.
MAX_ROWS = 10_000_000
#: The largest file. It is read into memory whole.
MAX_BYTES = 2**31
#: The widest table, as wide as a worksheet can be.
MAX_COLUMNS = 16_384


def check_bytes(size: int, what: str) -> None:
    """Refuse so many bytes, if they are too many. `what` starts the message, as in "it is larger"."""
    if size > MAX_BYTES:
        raise DataError(f"{what} than the limit of {MAX_BYTES >> 30} GiB. Leave out columns, or aggregate rows.")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too long or too wide."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise DataError(
            f"it has {max(rows, columns):,} rows or columns; the limit is {MAX_ROWS:,} rows and {MAX_COLUMNS:,} "
            "columns. Put identical rows together with a 'count' column."
        )
