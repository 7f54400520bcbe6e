"""How much is read."""

from jaxest._errors import InputError

MOST_BYTES = 2**30
"""For a file, and for an archive or a workbook once it is unpacked."""
MOST_COLUMNS = 10_000
MOST_CELLS = 250_000_000


def megabytes() -> str:
    return f"{MOST_BYTES // 2**20:,} MB"


def check_extent(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}.")
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"it has more than {MOST_CELLS:,} cells, which is the limit; split it, or for a long "
            "table keep fewer names with the option columns."
        )
