"""Putting the tables of several files on one time axis."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxest._data.censoring import split_flags
from jaxest._data.files.dates import parse_stamps
from jaxest._data.files.options import HOURS, Options
from jaxest._data.files.remarks import Disagreement, Remarks
from jaxest._data.files.table import FileTable
from jaxest._errors import InputError, caseless_match, listing, suggestion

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
            pairs = zip(tables, options, strict=True)
            sources = [table for table, given in pairs if name in getattr(given, option)]
            known = [heading for table in sources for heading in (*table.headings, *table.columns)]
            if not any(caseless_match(name, [heading]) for heading in known):
                raise InputError(
                    f"{option} names {name!r}, which is in no file; {suggestion(name, known)}"
                )


def origin_of(tables: Sequence[FileTable], start: Any, options: Options) -> float:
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
        return 0 if first.kind in ("number", "clock") else min(own.times.min() for own in tables)
    try:
        if first.kind == "number":
            return float(start)
        text = start.isoformat() if isinstance(start, datetime.date) else str(start)
        stamps = parse_stamps(pd.Series([text.strip()], dtype=object), options)
    except (TypeError, ValueError):
        stamps = None
    if stamps is None or stamps.kind != first.kind:
        example = {"number": "2.5", "clock": "'09:30'", "local": "'2024-03-01 09:30'"}
        example["zoned"] = "'2024-03-01 09:30+01:00'"
        raise InputError(
            f"start is {start!r}, but the times are {_KINDS[first.kind]}, such as "
            f"{example[first.kind]}."
        )
    return stamps.microseconds[0]


def elapsed(table: FileTable, origin: float, unit: str) -> np.ndarray:
    since = table.times - origin
    if table.kind != "number":
        return np.asarray(since / round(HOURS[unit] * 3600e6))
    # A factor may have rounded the very time that is the start.
    return np.where(np.abs(since) <= 4 * np.spacing(abs(origin)), 0.0, since)


def unit_of(tables: Sequence[FileTable], origin: float, unit: str, remarks: Remarks) -> str:
    """That of the result's time, if it is known."""
    if (kind := tables[0].kind) == "number":
        units = list(dict.fromkeys(table.unit for table in tables if table.unit))
        if len(units) > 1:
            remarks.warn(
                f"The files' times are in {' and '.join(units)}, and were merged as they stand; "
                "convert them with the option scale."
            )
        if unit != "h" and units != [unit]:
            remarks.warn(
                "The time is plain numbers, which the option unit "
                f"does not convert to {unit}; give "
                "the time column a factor in the option scale."
            )
        return units[0] if len(units) == 1 else ""
    if kind != "clock":
        zone = " UTC" if kind == "zoned" else ""
        remarks.note(f"Time is in {unit} since {pd.Timestamp(int(origin), unit='us')}{zone}.")
    return unit


def merge(
    tables: Sequence[FileTable], times: Sequence[np.ndarray], remarks: Remarks
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One row per time, with further ones where a column has several values at that time."""
    if len(tables) == 1:
        is_sorted = not np.any(times[0][1:] < times[0][:-1])
        order: Any = slice(None) if is_sorted else np.argsort(times[0], kind="stable")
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
            earlier = merged[shared].reindex(frame.index)
            # A value that both files hold is one measurement; a different one is a second.
            differs = earlier.notna() & frame[shared].notna() & (earlier != frame[shared])
            clash = differs.any(axis=1).to_numpy()
            remarks.extend(_on_sharing(table.path, merged[shared], frame[shared], clash))
            beyond = merged.index.get_level_values(1).max() + keys.max() + 1
            frame.index = pd.MultiIndex.from_arrays([time, np.where(clash, keys + beyond, keys)])
        merged = merged.combine_first(frame)[list(dict.fromkeys([*merged.columns, *frame.columns]))]
    assert merged is not None
    merged = merged.sort_index()
    columns = {name: merged[name].to_numpy(float) for name in merged.columns}
    return merged.index.get_level_values(0).to_numpy(float), columns


def _on_sharing(path: str, earlier: pd.DataFrame, later: Any, clash: np.ndarray) -> Remarks:
    """What it means that a file has columns of the files before it."""
    remarks, names = Remarks(path), listing(split_flags(dict.fromkeys(later.columns))[0])
    old, new = (part.dropna(how="all").index.get_level_values(0) for part in (earlier, later))
    inside = new[(new > old.min()) & (new < old.max())].difference(old) if len(old) else old
    cure = "If the files are separate runs, use read_runs, or --runs on the command line."
    if clash.any():
        time = later.index.get_level_values(0)[clash][0]
        remarks.warn(
            f"Disagrees with an earlier file about {names} at {clash.sum()} times, first at "
            f"{time:g}, where both values were kept. {cure}",
            Disagreement,
        )
    elif len(inside):
        remarks.warn(f"Its rows of {names} were interleaved with an earlier file's. {cure}")
    else:
        remarks.note(f"Continues the columns {names}.")
    return remarks
