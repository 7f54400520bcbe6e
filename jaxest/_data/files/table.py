"""One file as times and named columns of numbers, in the order of its rows."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxest._data.files import cells
from jaxest._data.files.grid import Grid, is_value, read_grid
from jaxest._data.files.options import Options
from jaxest._data.files.stamps import CLOCK, is_stamp, parse_stamps
from jaxest._data.files.text import check_extent, load_text
from jaxest._errors import InputError, caseless_match, listing, suggestion

_TIME_NAME = re.compile(r"(t|time|timestamp|datetime|date|zeit)([\W_].*)?", re.IGNORECASE)
_LONG_NAMES = ("name", "tag", "variable", "signal", "channel", "parameter")


class FileTable(NamedTuple):
    path: str
    times: np.ndarray
    kind: str
    """`number`, or a kind of `Stamps`, whose times are in microseconds."""
    columns: dict[str, np.ndarray]
    notes: list[str]
    headings: list[str]
    """The names as the file has them."""
    long: bool


def read_table(path: str, options: Options, growing: bool = False) -> FileTable:
    try:
        text, source = load_text(path, options, growing)
        grid = read_grid(text, options, "\t" if source.startswith("sheet") else None)
        return _interpret(path, source, grid, options, growing)
    except InputError as error:
        raise type(error)(f"Cannot read {path}: {error}") from error.__cause__


def _find(name: str, frame: Any, role: str) -> str:
    found = caseless_match(name, dict.fromkeys(frame.columns))
    if found is None:
        raise InputError(f"it has no {role} column {name!r}; {suggestion(name, frame.columns)}")
    if list(frame.columns).count(found) > 1:
        raise InputError(
            f"it has the column {found!r} twice; rename one, or leave it out of the option columns."
        )
    return found


def _looks_like(test: Any, column: Any) -> bool:
    if column.dtype.kind != "O":
        return False
    sample = column.head(1000).dropna().head(20)
    return bool(sum(bool(test(str(cell).strip())) for cell in sample) > len(sample) / 2)


def _time_columns(frame: Any, options: Options) -> list[str]:
    """The time column, or a column of dates and one of clock times."""
    for name in options.time:
        for parts in [name], name.split("+"):
            if all(caseless_match(part.strip(), dict.fromkeys(frame.columns)) for part in parts):
                return [_find(part.strip(), frame, "time") for part in parts]
    if options.time:
        _find(options.time[0], frame, "time")
    names = list(frame.columns)
    stamped = [i for i in range(len(names)) if _looks_like(is_stamp, frame.iloc[:, i])]
    clocks = [i for i in stamped if _looks_like(CLOCK.fullmatch, frame.iloc[:, i])]
    days = [
        i
        for i in stamped
        if _looks_like(lambda cell: ":" not in cell and "T" not in cell, frame.iloc[:, i])
    ]
    timed = [
        i
        for i, name in enumerate(names)
        if _TIME_NAME.fullmatch(name) and name != "T" and not name.startswith("T ")
    ]
    named = [i for i, name in enumerate(names) if not re.fullmatch(r"column \d+", name)]
    chosen = (
        [days[0], clocks[0]] if days and clocks else sorted([*stamped, *timed])[:1] or named[:1]
    )
    return [_find(names[i], frame, "time") for i in chosen or [0]]


def _interpret(path: str, source: str, grid: Grid, options: Options, growing: bool) -> FileTable:
    frame, notes = grid.frame, list(grid.notes)
    time_names = _time_columns(frame, options)
    frame = _rows_with_values(frame, time_names[0], options, notes)
    signs = cells.evidence_in(frame.drop(columns=time_names)) if not grid.decimal.given else set()
    if grid.decimal.sign is None:
        signs |= cells.evidence_in(frame[time_names])
    elif any(
        kind.kind == "f" and (frame.iloc[:, i].head(5000) % 1 > 0).any()
        for i, kind in enumerate(frame.dtypes)
    ):
        signs.add(grid.decimal.sign)

    def numbers(name: str, column: Any) -> np.ndarray | None:
        return cells.to_numbers(name, column, grid.decimal, signs, options)

    when = frame[time_names[0]]
    for name in time_names[1:]:
        when = (
            when.astype(object).str.strip().str.removesuffix(" 00:00:00")
            + " "
            + frame[name].fillna("?").str.strip()
        )
    if _looks_like(is_stamp, when):
        times, kind, remarks = parse_stamps(when, options)
        notes += remarks
    elif (found := numbers(time_names[0], when)) is None:
        raise InputError(
            f"the time column {time_names[0]!r} holds neither numbers nor dates, but "
            f"{str(when.iloc[0])[:40]!r}; choose another with the option time."
        )
    else:
        times, kind = found, "number"
        if not caseless_match(time_names[0], options.scale):
            _refuse_day_counts(time_names[0], times)

    rest = frame.drop(columns=time_names)
    folded = [name.casefold() for name in rest.columns]
    long = options.long or next(
        ((name, "value") for name in _LONG_NAMES if name in folded and "value" in folded), ()
    )
    sources = (
        _spread_out(rest, long)
        if long
        else [(name, rest.iloc[:, i]) for i, name in enumerate(rest.columns)]
    )
    columns: dict[str, np.ndarray] = {}
    for heading, column in sources:
        name = options.rename.get(caseless_match(heading, options.rename), heading)
        if options.columns and not any(caseless_match(n, options.columns) for n in (heading, name)):
            continue
        if (values := numbers(heading, column)) is None:
            notes.append(f"Skipped the column {name!r}, which holds text.")
            continue
        if name in columns or heading in time_names:
            raise InputError(
                f"it has the column {name!r} twice; rename one, or leave it out of the "
                "option columns."
            )
        key = caseless_match(name, options.scale) or caseless_match(heading, options.scale)
        columns[name] = values if key is None else values * options.scale[key]
        if long:
            columns[name] = pd.Series(columns[name], column.index).reindex(frame.index).to_numpy()
    if long and not growing:  # A row that has been taken in must not change.
        times, columns = _gather(times, columns)
    if kind == "number" and (key := caseless_match(time_names[0], options.scale)):
        times = times * options.scale[key]
    how = source if source.startswith("sheet") else f"{source}, separator {grid.separator!r}"
    how += ", decimal comma" * (grid.decimal.sign == "," or signs == {","})
    opening = f"Read {len(frame)} rows ({how}), with the time from {listing(time_names)}."
    notes = [
        f"{os.path.basename(path)}: {note[:1].lower()}{note[1:]}" for note in (opening, *notes)
    ]
    return FileTable(
        path, times, kind, columns, notes, [*time_names, *(name for name, _ in sources)], bool(long)
    )


def _refuse_day_counts(name: str, times: np.ndarray) -> None:
    """A spreadsheet saves unformatted dates as days since 1900, which would pass for hours."""
    if re.search("dat|stamp", name, re.IGNORECASE) and np.all((times > 3e4) & (times < 6e4)):
        raise InputError(
            f"the time column {name!r} seems to hold a spreadsheet's day numbers; give it the "
            "factor 24 in the option scale for hours, or 1 to keep it as it is."
        )


def _rows_with_values(frame: Any, time: str, options: Options, notes: list[str]) -> Any:
    """Drop blank lines, repeats of the header, and closing lines without numbers."""
    when = frame[time]
    if when.dtype.kind == "O":
        if len(repeats := when.index[when.to_numpy(object) == time]):
            notes.append(f"Skipped the header where it repeats, first in line {repeats[0]}.")
            frame = frame.drop(index=repeats)
        keep = len(frame)
        while keep > 1 and not any(map(is_value, frame.iloc[keep - 1].dropna())):
            keep -= 1
        if (closing := frame.iloc[keep:].dropna(how="all")).size:
            notes.append(f"Skipped the closing text from line {closing.index[0]}.")
        frame = frame.iloc[:keep]
    untimed = frame[time].isna().to_numpy()
    if untimed.any():
        for line, row in frame[untimed].dropna(how="all").iterrows():
            if any(map(is_value, row.dropna())):
                raise InputError(f"line {line} has values but no time.")
        frame = frame[~untimed]
    return frame


def _spread_out(frame: Any, long: tuple[str, ...]) -> list[tuple[str, Any]]:
    """A long table's values, name by name."""
    names, values = (
        frame[_find(name, frame, role)] for name, role in zip(long, ("name", "value"), strict=True)
    )
    if (nameless := names.isna() & values.notna()).any():
        raise InputError(f"line {nameless.idxmax()} has a value but no name.")
    groups = values.groupby(names.dropna().astype(str).str.strip(), sort=False)
    check_extent(len(frame), groups.ngroups)
    return [(str(name), part) for name, part in groups]


def _gather(
    times: np.ndarray, columns: dict[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One row per time, and further ones only for repeated values of one name."""
    keys = np.zeros(len(times), int)
    for values in columns.values():
        present = np.flatnonzero(~np.isnan(values))
        keys[present] = pd.Series(times[present]).groupby(times[present]).cumcount()
    frame = pd.DataFrame(columns, range(len(times))).groupby([times, keys], sort=False).first()
    return frame.index.get_level_values(0).to_numpy(), {
        name: frame[name].to_numpy() for name in columns
    }
