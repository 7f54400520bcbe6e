"""A column of stamps as moments: the order of day and month, zones, and other ways to count."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxest._data.files.options import Options
from jaxest._data.files.stamps import fields
from jaxest._errors import InputError

DAY = 86400 * 10**6
_ORDERS = {"day": (0, 1, 2), "month": (1, 0, 2), "year": (2, 1, 0)}
"""By what comes first: the places of the day, the month and the year."""


class Stamps(NamedTuple):
    microseconds: np.ndarray
    kind: str
    """`zoned` for UTC, `local` for dates without a zone, and `clock` for times without a date."""
    notes: list[str]
    dayfirst: bool | None = None
    """If a number above 12 has shown it."""


def _refuse(column: pd.Series, wrong: np.ndarray, complaint: str) -> None:
    if wrong.any():
        at = int(np.argmax(wrong))
        raise InputError(f"line {column.index[at]} has the time {column.iloc[at]!r}, {complaint}.")


def _days(f: dict[str, np.ndarray], order: str) -> tuple[np.ndarray, np.ndarray]:
    """The days since 1970, and which dates do not exist."""
    year, month, day = f["year"], f["month"], f["day"]
    if (unordered := f["unordered"] > 0).any():
        numbers = f["first"], f["other"], f["year"]
        own = (numbers[place] for place in _ORDERS[order])
        pairs = zip(own, (day, month, year), strict=True)
        day, month, year = (np.where(unordered, a, b) for a, b in pairs)
    if f["short"].any():
        year = year + np.where(f["short"] > 0, np.where(year < 69, 2000, 1900), 0)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    wrong = (month < 1) | (month > 12) | (days.astype("datetime64[M]") != months)
    return days.astype(np.int64), wrong


def _order(column: pd.Series, f: dict[str, np.ndarray], clock: np.ndarray, options: Options) -> str:
    """What comes first in dates of bare numbers. The usual reading must be plausible too."""
    if options.dayfirst is not None:
        return "day" if options.dayfirst else "month"
    readings = {order: _days(f, order) for order in _ORDERS if order != "year" or f["short"].all()}
    valid = {order: days for order, (days, wrong) in readings.items() if not wrong.any()}
    if "day" in valid and "month" in valid and not f["dotted"][f["unordered"] > 0].all():
        differ = f["first"] != f["other"]
        _refuse(
            column, differ, "in which the day or the month may come first; set the option dayfirst"
        )
    if not valid:
        return "month" if f["other"].max() > 12 >= f["first"].max() else "day"
    chosen = next(iter(valid))
    steps = np.diff(valid[chosen] * DAY + clock)
    for order, days in valid.items():
        others = np.diff(days * DAY + clock)
        if order == chosen or not len(steps) or (others < 0).any() or np.array_equal(steps, others):
            continue
        # Values of one time of day may well be monthly.
        is_monthly = not np.ptp(clock) and order != "year"
        longest = (60 if order == "year" else 20) * DAY
        leaps = (steps >= 27 * DAY) & (steps > 10 * others) & (others.max() < longest)
        is_reversed = (steps <= 0).all()
        wrong = ((steps < 0) & (not is_reversed)) | (leaps & (not is_monthly))
        cure = "the option dayfirst"
        if order == "year":
            cure = "the option time_format, as to '%y.%m.%d %H:%M:%S', or else dayfirst"
        complaint = f"which fits the rows before it better with the {order} first; set {cure}"
        _refuse(column, np.r_[False, wrong], complaint)
    return chosen


def parse_stamps(column: pd.Series, options: Options) -> Stamps:
    """A column of text, indexed by line number and without gaps."""
    f, notes, order, dayfirst = fields(column, options.timezone), [], "day", None
    _refuse(column, f["dated"] != f["dated"][0], "but only some times have a date")
    wrong = (f["minute"] > 59) | (f["second"] > 60) | ((f["hour"] > 24) & (f["dated"] > 0))
    _refuse(column, wrong, "which does not exist")
    clock = ((f["hour"] * 60 + f["minute"]) * 60 + f["second"]) * 10**6 + f["micro"]
    if not f["dated"][0]:
        form = "hours:minutes, with any seconds after them"
        form = "minutes:seconds" if f["minutes_first"].all() else form
        unlike = f["minutes_first"] != f["minutes_first"][0]
        _refuse(column, unlike, "unlike the first; set the option time_format")
        return Stamps(clock, "clock", [f"Read the times as {form}."])
    if f["unordered"].any():
        order = _order(column, f, clock, options)
        notes.append(f"Read the dates with the {order} first.")
        if order != "year" and max(f["first"].max(), f["other"].max()) > 12:
            dayfirst = order == "day"
    days, wrong = _days(f, order)
    _refuse(column, wrong, "which does not exist")
    moments, local = days * DAY + clock - f["offset"] * 60 * 10**6, f["zoned"] == 0
    if options.timezone is None:
        complaint = "but only some times have a time zone; set the option timezone for the others"
        _refuse(column, local != local[0], complaint)
    return Stamps(*_placed(moments, local, options), notes, dayfirst)


def typed(column: pd.Series, options: Options) -> Stamps:
    """A column of moments or durations that has its own type."""
    moments = np.array(column.dt.as_unit("us").array.asi8)
    if column.dtype.kind == "m":
        return Stamps(moments, "clock", [])
    return Stamps(*_placed(moments, np.full(len(column), column.dt.tz is None), options), [])


def _placed(moments: np.ndarray, local: np.ndarray, options: Options) -> tuple[np.ndarray, str]:
    if options.timezone is None:
        return moments, "local" if local[0] else "zoned"
    try:
        naive = pd.DatetimeIndex(moments[local].astype("datetime64[us]"))
        placed = naive.tz_localize(options.timezone, ambiguous="infer")
    except Exception as error:  # Its type depends on the version of pandas.
        reason = str(error).split(". ")[0].split(", try")[0]
        raise InputError(
            f"a time is missing or repeated in {options.timezone} as the clocks change ({reason}); "
            "if the logger's clock never changes, set the option "
            "timezone to one such as 'Etc/GMT-1'."
        ) from None
    moments[local] = placed.as_unit("us").asi8
    return moments, "zoned"


def formatted(column: pd.Series, options: Options) -> Stamps:
    """Times by the codes of `strptime`. Without a date, a step back is a wrap of the clock."""
    form, texts = str(options.time_format), column.astype(str).str.split().str.join(" ")
    form, is_late = " ".join(form.split()), np.zeros(len(texts), bool)
    if "%H:%M" in form:
        earlier = texts.str.replace(r"(^|[ T_])24:00", r"\g<1>00:00", regex=True)
        texts, is_late = earlier, (earlier != texts).to_numpy(bool)
    has_day, has_year = (bool(re.search(f"%[{codes}]", form)) for codes in ("djFD", "YyFD"))
    if has_day and not has_year:
        in_2000 = pd.to_datetime("2000 " + texts, format=f"%Y {form}", errors="coerce")
        is_leap = in_2000.dt.strftime("%m%d").eq("0229").any()
        texts, form = ("2000 " if is_leap else "2001 ") + texts, f"%Y {form}"
    try:
        parsed = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"the option time_format cannot be used ({error}).") from None
    complaint = f"which does not fit the option time_format, {options.time_format!r}"
    _refuse(column, parsed.isna().to_numpy(), complaint)
    moments = pd.DatetimeIndex(parsed).as_unit("us").asi8 + DAY * is_late
    if not has_day and not has_year:
        cycle = DAY if re.search("%[HIT]", form) else DAY // 24
        moments = moments - pd.Timestamp("1900-01-01").value // 1000
        return Stamps(moments + cycle * np.cumsum(np.r_[0, np.diff(moments) < 0]), "clock", [])
    if not has_year:
        years = np.cumsum(np.r_[0, np.diff(moments) < -180 * DAY])
        moments = moments + DAY * (365 * years + (bool(is_leap) & (years > 0)))
    local = np.full(len(moments), not re.search("%[zZ]", form))
    return Stamps(*_placed(moments, local, options), [])


def counted(values: np.ndarray, options: Options) -> Stamps:
    """A spreadsheet's days since 1900, or a count since 1970 in the unit that its size implies."""
    if options.time_format == "excel":
        moments = np.round((values - 25569) * 86400e3).astype(np.int64) * 1000
        return Stamps(*_placed(moments, np.ones(len(values), bool), options), [])
    size = next((size for size in (1, 1e3, 1e6) if np.abs(values).max() < 1e11 * size), 1e9)
    return Stamps(np.round(values * (1e6 / size)).astype(np.int64), "zoned", [])
