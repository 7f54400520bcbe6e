"""From a pandas table to times and numeric columns."""

from typing import Any

import numpy as np
import pandas as pd

from jaxest._data.files.names import hints_at_time, time_unit
from jaxest._data.files.remarks import Remarks
from jaxest._errors import InputError, check_type, suggestion


def split_frame(frame: pd.DataFrame, time: str | None) -> tuple[Any, dict[str, Any], Remarks, str]:
    """The times, the numeric columns, what there is to say, and the time's unit if it is known."""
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
    columns, remarks = {}, Remarks()
    for name in frame.columns:
        values = _numbers(name, frame[name])
        if values is None:
            remarks.note(f"Skipped the column {name!r}, which holds no numbers.")
        else:
            columns[name] = values
    named = [n for n in frame.columns if hints_at_time(n) or frame[n].dtype.kind in "mM"]
    if named and time is None and frame.index.name is None and frame.index.dtype.kind == "i":
        remarks.warn(
            f"The time is the table's row numbers, and not its column {named[0]!r}; to use that, "
            f"pass time={named[0]!r}."
        )
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    if times.dtype.kind == "M":
        remarks.note(f"Time is in h since {times.iloc[0]}.")
        times = times - times.iloc[0]
    if times.dtype.kind == "m":
        hours = (times / pd.Timedelta(hours=1)).to_numpy(float, na_value=np.nan)
        return hours, columns, remarks, "h"
    numeric = _numbers(time or "index", times)
    if numeric is None:
        raise InputError(
            f"The time column {time or 'index'!r} must hold numbers, dates or durations; convert "
            "text with pandas.to_datetime."
        )
    return numeric, columns, remarks, time_unit(str(times.name or ""))


def _numbers(name: str, column: pd.Series) -> np.ndarray | None:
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
