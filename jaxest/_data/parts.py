"""Taking some rows of a run."""

from typing import Any

import numpy as np

from jaxest._errors import InputError

_LEAST_EARLIER = 128


def chosen_rows(index: Any, count: int) -> np.ndarray:
    """The numbers of the rows that a slice, a mask, a number or a list of numbers stands for."""
    try:
        index = index if isinstance(index, slice) else np.asarray(index)
        rows = np.atleast_1d(np.arange(count)[index])
    except (IndexError, TypeError):
        raise InputError(
            f"Data take a column's name, or a slice, a mask or numbers of their {count} rows; for "
            "a span of time, use .between(start, end)."
        ) from None
    if rows.ndim != 1 or not len(rows) or np.any(np.diff(rows) <= 0):
        raise InputError("A part of the data needs at least one row, and its rows in their order.")
    return rows


def earlier_rows(rows: np.ndarray) -> np.ndarray:
    """The rows that a part keeps of its past. Their count goes by its length, so parts stack."""
    return np.maximum(np.arange(rows[0] - max(len(rows), _LEAST_EARLIER), rows[0]), 0)


def held_values(
    time: np.ndarray, values: np.ndarray, rows: np.ndarray, smooth: np.ndarray
) -> np.ndarray:
    """The cells of these rows, filled as inputs would be from the rows that are left out."""
    held = values[rows]
    after_gap = np.diff(np.r_[-1, rows]) > 1
    before_gap = np.diff(np.r_[rows, len(time)]) > 1
    for column, (own, is_smooth) in enumerate(zip(values.T, smooth, strict=True)):
        known = np.flatnonzero(~np.isnan(own))
        wanted = np.isnan(held[:, column]) & (after_gap | (before_gap & is_smooth))
        if not len(known) or not (wanted := wanted & (rows > known[0])).any():
            continue
        last = known[np.searchsorted(known, rows[wanted]) - 1]
        at = time[rows[wanted]]
        held[wanted, column] = np.interp(at, time[known], own[known]) if is_smooth else own[last]
    return held
