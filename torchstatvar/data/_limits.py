"""Limits on what is read, checked before the memory is taken."""

MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 20_000_000
MAX_COLUMNS = 20_000
_REMEDY = (
    "Save only the rows and columns that you need, or load it yourself and pass the DataFrame."
)


class TooLarge(ValueError):
    """A file or a table is past one of the limits."""


def check_bytes(size: int, limit: int, name: object) -> None:
    """Refuse a file, or the contents of a compressed one, past its limit."""
    if size > limit:
        raise TooLarge(f"{name} is more than the limit of {limit >> 20:,} MiB. {_REMEDY}")


def check_shape(rows: int, columns: int, name: object) -> None:
    """Refuse a table with too many cells or columns."""
    if rows * columns > MAX_CELLS or columns > MAX_COLUMNS:
        raise TooLarge(
            f"{name} has at least {rows:,} rows of {columns:,} columns, past the limit of "
            f"{MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. {_REMEDY}"
        )
