"""Which column of a table is its time, and what that says."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxest._data.files.cells import Numbers, is_value
from jaxest._data.files.dates import counted, formatted, parse_stamps, typed
from jaxest._data.files.names import hints_at_time, is_time, is_time_of, time_unit
from jaxest._data.files.options import Options
from jaxest._data.files.remarks import Remarks
from jaxest._data.files.stamps import FORMS, is_clock, is_stamp
from jaxest._errors import InputError, caseless_match, listing, suggestion

_PARTS = "year", "month", "day", "hour", "minute", "second"
_COUNTER = re.compile(
    r"column \d+|(sample|index|id|no|nr|number|record|row|pt|point|cycle|#)\b.*", re.IGNORECASE
)


class Times(NamedTuple):
    values: np.ndarray
    kind: str
    """`number`, or a kind of `Stamps`, whose times are in microseconds."""
    unit: str = ""
    """Of numbers, if their heading gives it."""
    dayfirst: bool | None = None
    """If the dates have shown it."""


def plain_name(name: str) -> str:
    """A name without the number that tells repeated ones apart."""
    return re.sub(r"(?<=.)#\d+$", "", name)


def find(name: str, frame: pd.DataFrame, role: str) -> str:
    for wanted in name, f"{name}#1":
        if (found := caseless_match(wanted, frame.columns)) is not None:
            return found
    raise InputError(f"it has no {role} column {name!r}; {suggestion(name, frame.columns)}")


def _looks_like(test: Any, column: pd.Series) -> bool:
    if column.dtype.kind not in "OM":
        return column.dtype.kind == "m" and test in (is_stamp, is_clock)
    sample = column.head(1000).dropna()
    sample = (sample.astype(str) if column.dtype.kind == "M" else sample).head(20)
    return bool(sum(bool(test(str(cell).strip())) for cell in sample) > len(sample) / 2)


def _rises(column: pd.Series, groups: Any) -> bool:
    """Whether it could be a time: of numbers that grow, and within a group never fall."""
    if (column := column.head(20_000)).dtype.kind in "Mm":
        return False
    if column.dtype.kind == "O":
        column = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
    column = column[known := column.notna().to_numpy()].astype(float)
    steps = (column if groups is None else column.groupby(groups[known])).diff().dropna()
    return bool(len(column) and not (steps < 0).any() and (not len(steps) or (steps > 0).any()))


def _given(frame: pd.DataFrame, options: Options) -> list[str]:
    for name in options.time:
        for parts in [name], [part.strip() for part in name.split("+")]:
            if all(caseless_match(p, frame.columns) or f"{p}#1" in frame.columns for p in parts):
                return [find(part, frame, "time") for part in parts]
    return [find(options.time[0], frame, "time")]


def time_columns(
    frame: pd.DataFrame, options: Options, groups: Any, remarks: Remarks, timed: Sequence[str]
) -> list[str]:
    """The time column, or those that make up the time.

    `groups` numbers each row's run or tag, and `timed` are the columns with a unit of time.
    """
    if options.time:
        return _given(frame, options)
    names = list(frame.columns)
    stamped = [name for name in names if _looks_like(is_stamp, frame[name])]
    clocks = [name for name in stamped if _looks_like(is_clock, frame[name])]
    clock = re.compile(r":|\d[T_ ]\d+\.\d\d\.|\dT")
    days = [n for n in stamped if _looks_like(lambda c: not clock.search(c), frame[n])]
    parts = [caseless_match(part, names) for part in _PARTS]
    if days and clocks:
        return [days[0], clocks[0]]
    if all(parts[:3]) and not stamped:
        return [str(name) for name in parts[: [*parts, None].index(None)]]
    sure = [name for name in names if name in stamped or is_time(plain_name(name))]
    hinted = (n for n in names if n not in sure and (hints_at_time(plain_name(n)) or n in timed))
    possible = [n for n in hinted if _rises(frame[n], groups)]
    rivals = [name for name in sure + possible if name not in stamped]
    if not sure:
        return [_without_a_name(frame, possible, groups, remarks)]
    column = frame[chosen := sure[0]].dropna()
    rival = next((n for n in rivals if n != chosen and _rises(frame[n], groups)), None)
    others = (n for n in names if n != chosen and hints_at_time(n) and n not in stamped)
    has_other = next(others, None)
    if chosen in days and has_other and groups is None and column.duplicated().mean() > 0.3:
        raise InputError(
            f"{chosen!r} gives only the day of a row; set the option time to {has_other!r}, or to "
            f"'{chosen}+{has_other}' if that holds the hour of the day."
        )
    if rival and len(column) > 1 and column.head(1000).nunique() == 1:
        return [rival]  # The first is a fact about the run, such as its start.
    if chosen in stamped and column.head(20_000).nunique() == 1:
        moving = [name for name in stamped if frame[name].head(20_000).nunique() > 1]
        chosen = [*filter(hints_at_time, moving), *moving, chosen][0]
    times = [name for name in names if name in stamped or name in rivals]
    _refuse_a_time_per_signal(frame, chosen, times, stamped)
    return [chosen]


def _without_a_name(frame: pd.DataFrame, possible: list[str], groups: Any, remarks: Remarks) -> str:
    names = list(frame.columns)
    first = names[0]
    steps = pd.to_numeric(frame[first], errors="coerce").dropna().diff().dropna()
    counts = bool(_COUNTER.fullmatch(first)) and bool((steps == 1).all())
    if counts and first.startswith("column ") and len(names) > 2 and not possible:
        first = names[1] if _rises(frame[names[1]], groups) and "column" not in names[1] else first
    if possible and first not in possible and (counts or not _rises(frame[first], groups)):
        first = possible[0]
    if first in possible:
        if (repeats := frame[first].duplicated().mean() > 0.3) and groups is None:
            others = [name for name in names if name != first and hints_at_time(name)]
            if repeats and others:
                raise InputError(
                    f"its time may be in any of {listing([first, *others])}; "
                    "choose with the option "
                    "time."
                )
        return first
    advice = "name the time column with the option time, or give the time between rows as period"
    if frame[first].isna().all():
        raise InputError(f"its first column, {first!r}, is empty; {advice}.")
    is_text = not is_value(frame[first].dropna().iloc[0])
    if not (hints_at_time(first) or is_text or _rises(frame[first], groups)):
        raise InputError(f"no column is named like a time, and {first!r} does not rise; {advice}.")
    if not hints_at_time(first) and not is_text:
        remarks.warn(
            f"No column is named like a time, so {first!r} was taken; if it is not, {advice}."
        )
    return first


def _refuse_a_time_per_signal(
    frame: pd.DataFrame, chosen: str, times: list[str], stamped: list[str]
) -> None:
    """Refuse columns as historians export them: time, value, time, value."""
    names = list(frame.columns)
    for other in times:
        start, end = sorted(map(names.index, (chosen, other)))
        is_paired = end < len(names) - 1 and any(n not in times for n in names[start + 1 : end])
        if not is_paired or (other in stamped) != (chosen in stamped):
            continue
        if is_time_of(other, names[end + 1], chosen) and not frame[other].equals(frame[chosen]):
            raise InputError(
                f"{chosen!r} and {other!r} hold different times, each for the columns after it; "
                "read one set at a time, with the options time and columns."
            )


def _joined(frame: pd.DataFrame, names: list[str], numbers: Numbers) -> pd.Series:
    """A date and a clock time or an hour, or a year and all that follows it, as one text."""
    when = frame[names[0]]
    if len(names) == 1:
        return when
    if not _looks_like(is_stamp, when) and len(names) > 2:
        parts: list[Any] = [numbers(name, frame[name]) for name in names]
        parts += [np.zeros(len(frame))] * 3
        if any(part is None or np.isnan(part).any() for part in parts):
            raise InputError(f"{listing(names)} do not all hold numbers; check the option time.")
        shape = "{:04.0f}-{:02.0f}-{:02.0f} {:02.0f}:{:02.0f}:{:09.6f}"
        return pd.Series(list(map(shape.format, *parts[:6])), frame.index, object)
    for name in names[1:]:
        if (later := frame[name]).dtype.kind == "m":
            return pd.to_datetime(when) + later
        if not _looks_like(is_stamp, later) and (hours := numbers(name, later)) is not None:
            seconds = np.round(3600 * np.nan_to_num(hours, nan=-1)).astype(int).tolist()
            clock = [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]
            later = pd.Series(clock, frame.index, object)
        day = when.astype(str).astype(object).str.strip().str.removesuffix(" 00:00:00")
        when = day + " " + later.astype(object).fillna("?").str.strip()
    return when


def read_times(
    frame: pd.DataFrame, names: list[str], numbers: Numbers, options: Options, remarks: Remarks
) -> Times:
    when, name, form = _joined(frame, names, numbers), names[0], options.time_format
    if when.dtype.kind in "Mm":
        return Times(*typed(when, options)[:2])
    if form is not None and "%" in form:
        return Times(*formatted(when if when.dtype.kind == "O" else when.astype(str), options)[:2])
    if form is None and _looks_like(is_stamp, when):
        stamps = parse_stamps(when, options)
        for note in stamps.notes:
            remarks.note(note)
        return Times(stamps.microseconds, stamps.kind, dayfirst=stamps.dayfirst)
    if (values := numbers(name, when)) is None:
        raise InputError(
            f"the time column {name!r} holds neither numbers nor dates, but "
            f"{str(when.iloc[0])[:40]!r}. Choose another with the option time, or describe it with "
            f"the option time_format, as in '%d.%m.%Y %H:%M'. Known forms include {FORMS}."
        )
    if form is not None:
        return Times(*counted(values, options)[:2])
    if key := caseless_match(plain_name(name), options.scale):
        return Times(values * options.scale[key], "number")
    return _plain_numbers(name, values, when, options, remarks)


def _plain_numbers(
    name: str, values: np.ndarray, when: pd.Series, options: Options, remarks: Remarks
) -> Times:
    """The numbers as times, unless they are dates in disguise."""
    is_date = bool(re.search("dat|stamp", name, re.IGNORECASE))
    low, high = values.min(), values.max()
    form = None
    if (
        low > 3e4
        and high < 6e4
        and (is_date or (not time_unit(name) and high - low < 1000 and (values % 1).any()))
    ):
        what, form = "a spreadsheet's day numbers", "excel"
        if is_date:
            raise InputError(
                f"the time column {name!r} seems to hold {what}; set the option time_format to "
                "'excel', or give it a factor in the option scale to keep the numbers."
            )
    elif any(low / size > 5e8 and high / size < 4e9 for size in (1, 1e3, 1e6, 1e9)):
        what, form = "counts since 1970", "epoch"
    for digits, pattern in (8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"):
        if (
            low / 10 ** (digits - 4) >= 1900
            and high / 10 ** (digits - 4) < 2100
            and not (values % 1).any()
        ):
            texts = pd.Series(values.astype(np.int64), when.index).astype(str)
            if pd.to_datetime(texts.head(1000), format=pattern, errors="coerce").notna().all():
                what, form = "dates without separators", pattern
                if is_date:
                    remarks.note(f"Read {name!r} as {what}.")
                    return Times(*formatted(texts, options.overridden({"time_format": form}))[:2])
    if form is not None:
        remarks.warn(
            f"The time column {name!r} stays plain numbers, though "
            f"it seems to hold {what}; set the "
            f"option time_format to {form!r} to read them so."
        )
    return Times(values, "number", time_unit(name))
