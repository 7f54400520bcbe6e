"""From a pandas table to times and numeric columns."""

from typing import Any

import numpy as np
import pandas as pd

from jaxest._errors import InputError, check_type, suggestion


def split_frame(frame: Any, time: str | None) -> tuple[Any, dict[str, Any], tuple[str, ...]]:
    """The times, the numeric columns, and notes on what was left out."""
    check_type("The frame", frame, pd.DataFrame, "a pandas DataFrame")
    frame = frame.rename(columns=str)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The table holds the column {twice!r} twice.")
    if time in frame.columns:
        times, frame = frame[time], frame.drop(columns=time)
    elif time is None or time == frame.index.name:
        times = frame.index.to_series()
    else:
        hint = suggestion(time, frame.columns)
        raise InputError(f"The table has no time column {time!r}; {hint}")
    if not len(frame):
        raise InputError("The table is empty: it has no rows.")
    columns, notes = {}, []
    for name in frame.columns:
        values = _numbers(name, frame[name])
        if values is None:
            notes.append(f"Skipped the column {name!r}, which holds no numbers.")
        else:
            columns[name] = values
    numeric = _numbers(time or "index", times)
    if numeric is None:
        raise InputError(f"The time column {time or 'index'!r} must hold numbers.")
    return numeric, columns, tuple(notes)


def _numbers(name: str, column: Any) -> np.ndarray | None:
    if column.dtype.kind in "mMc":
        return None
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    words = np.isnan(numbers) & column.notna().to_numpy()
    if not words.any():
        return numbers
    if np.isnan(numbers).all():
        return None
    row = int(np.argmax(words))
    raise InputError(f"The column {name!r} holds {column.iloc[row]!r} in row {row}, not a number.")
