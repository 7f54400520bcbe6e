"""Putting the tables of several files on one time axis."""

import datetime
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxest._data.files.options import HOURS, Options
from jaxest._data.files.stamps import parse_stamps
from jaxest._data.files.table import FileTable
from jaxest._errors import InputError, caseless_match, suggestion

_KINDS = {
    "number": "plain numbers",
    "clock": "clock times",
    "local": "dates without a time zone",
    "zoned": "dates with a time zone",
}


def check_names(tables: Sequence[FileTable], options: Sequence[Options]) -> None:
    """Every column that an option names must be in one of the files that it applies to."""
    for option in ("columns", "rename", "scale"):
        for name in dict.fromkeys(name for given in options for name in getattr(given, option)):
            sources = [
                t
                for t, given in zip(tables, options, strict=True)
                if name in getattr(given, option)
            ]
            known = [heading for table in sources for heading in (*table.headings, *table.columns)]
            if not any(caseless_match(name, [heading]) for heading in known):
                raise InputError(
                    f"{option} names {name!r}, which is in no file; {suggestion(name, known)}"
                )


def origin_of(tables: Sequence[FileTable], start: Any, options: Options) -> Any:
    """The moment that becomes time zero, in the tables' own terms."""
    first = tables[0]
    for table in tables:
        if table.kind != first.kind:
            cure = "timezone" if {table.kind, first.kind} == {"local", "zoned"} else "time"
            raise InputError(
                f"The times of {first.path} are {_KINDS[first.kind]} and those of {table.path} are "
                f"{_KINDS[table.kind]}, so they cannot be merged; set the option {cure}."
            )
    if start is None:
        return (
            0 if first.kind in ("number", "clock") else min(table.times.min() for table in tables)
        )
    try:
        if first.kind == "number":
            return float(start)
        text = start.isoformat() if isinstance(start, datetime.date) else str(start)
        stamps = parse_stamps(pd.Series([text.strip()], dtype=object), options)
    except (TypeError, ValueError):
        stamps = None
    if stamps is None or stamps.kind != first.kind:
        example = {
            "number": "2.5",
            "clock": "'09:30'",
            "local": "'2024-03-01 09:30'",
            "zoned": "'2024-03-01 09:30+01:00'",
        }
        raise InputError(
            f"start is {start!r}, but the times are {_KINDS[first.kind]}, such as "
            f"{example[first.kind]}."
        )
    return stamps.microseconds[0]


def elapsed(table: FileTable, origin: Any, unit: str) -> np.ndarray:
    since = table.times - origin
    return since if table.kind == "number" else since / round(HOURS[unit] * 3600e6)


def describe_origin(kind: str, origin: Any, unit: str) -> list[str]:
    if kind in ("number", "clock"):
        return []
    return [
        f"Time is in {unit} since "
        f"{pd.Timestamp(int(origin), unit='us')}{' UTC' * (kind == 'zoned')}."
    ]


def merge(
    tables: Sequence[FileTable], times: Sequence[np.ndarray], notes: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One row per time, with further ones where a column has several values at that time."""
    for table, time in zip(tables, times, strict=True):
        if np.any(time[1:] < time[:-1]):
            hint = " If the clocks went back, set the option timezone." * (table.kind == "local")
            notes.append(
                f"{os.path.basename(table.path)}: the times decrease, so the rows "
                f"were sorted.{hint}"
            )
    if len(tables) == 1:
        order: Any = (
            np.argsort(times[0], kind="stable")
            if np.any(times[0][1:] < times[0][:-1])
            else slice(None)
        )
        return times[0][order], {name: values[order] for name, values in tables[0].columns.items()}

    merged = None
    for table, time in zip(tables, times, strict=True):
        keys = pd.Series(time).groupby(time).cumcount().to_numpy()
        frame = pd.DataFrame(table.columns, pd.MultiIndex.from_arrays([time, keys]))
        if merged is None:
            merged = frame
            continue
        shared = [name for name in frame.columns if name in merged.columns]
        if shared:
            notes.append(
                f"{os.path.basename(table.path)}: continues the columns "
                f"{', '.join(map(repr, shared[:8]))}."
            )
            earlier = merged[shared].reindex(frame.index)
            # A value that both files hold is one measurement; a different one is a second.
            clash = (
                (earlier.notna() & frame[shared].notna() & (earlier != frame[shared]))
                .any(axis=1)
                .to_numpy()
            )
            beyond = merged.index.get_level_values(1).max() + keys.max() + 1
            frame.index = pd.MultiIndex.from_arrays([time, np.where(clash, keys + beyond, keys)])
        merged = merged.combine_first(frame)[list(dict.fromkeys([*merged.columns, *frame.columns]))]
    assert merged is not None
    merged = merged.sort_index()
    return merged.index.get_level_values(0).to_numpy(float), {
        name: merged[name].to_numpy(float) for name in merged.columns
    }
