"""Date stamps and clock times, as whole microseconds."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxest._data.files.options import Options
from jaxest._errors import InputError

_MONTHS = {
    name: number + 1
    for number, names in enumerate(
        [
            "jan",
            "feb",
            "mar/mär/mrz",
            "apr",
            "may/mai",
            "jun",
            "jul",
            "aug",
            "sep",
            "oct/okt",
            "nov",
            "dec/dez",
        ]
    )
    for name in names.split("/")
}
_ZONES = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "PST": -8,
    "PDT": -7,
}
_TIME = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d)([.,](?P<fraction>\d+))?)?"
    r"( ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r" ?(?P<zone>[a-z]{1,4})?((?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
_WORD = r"(?P<word>[^\W\d]{3,9})\.?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)",
    rf"(?P<day>\d\d?)(st|nd|rd|th|\.)?[-/ ]?{_WORD}[-/, ]*(?P<year>\d{{4}}|\d\d)",
    rf"{_WORD} (?P<day>\d\d?)(st|nd|rd|th)?,? (?P<year>\d{{4}})",
)
_STAMPS = [
    *(
        re.compile(rf"([a-z]{{2,9}}\.?,? )?{date}((T|_|,? +| at ){_TIME}{_ZONE})?", re.IGNORECASE)
        for date in _DATES
    ),
    re.compile(
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)[T_ ]"
        r"(?P<hour>\d\d):?(?P<minute>\d\d):?(?P<second>\d\d)?" + _ZONE,
        re.IGNORECASE,
    ),
]
CLOCK = re.compile(_TIME.replace("{1,2}", "+", 1), re.IGNORECASE)
_LONGEST = 64


class Stamps(NamedTuple):
    microseconds: np.ndarray
    kind: str
    """`zoned` for UTC, `local` for dates without a zone, and `clock` for times without a date."""
    notes: list[str]


def _match(cell: str) -> re.Match[str] | None:
    found = (pattern.fullmatch(cell) for pattern in (*_STAMPS, CLOCK) if len(cell) <= _LONGEST)
    return next(
        (m for m in found if m and (m.groupdict().get("word") or "jan")[:3].lower() in _MONTHS),
        None,
    )


def is_stamp(cell: str) -> bool:
    return _match(" ".join(cell.split())) is not None


def _fields(column: Any) -> dict[str, np.ndarray]:
    """The numbers in each stamp. Stamps of one shape are read together, as arrays of digits."""
    texts = column.to_numpy(object)
    try:
        codes = np.array(texts, dtype="S")
    except UnicodeEncodeError:
        codes = np.array([" ".join(text.split()).encode("latin-1", "replace") for text in texts])
    letters = codes.view(np.uint8).reshape(len(codes), -1)
    digits = letters - np.uint8(ord("0"))
    shapes = np.where(digits < 10, np.uint8(ord("0")), letters).view(codes.dtype).ravel()
    groups = (
        np.zeros(len(shapes), int)
        if (shapes == shapes[0]).all()
        else pd.factorize(shapes.astype(object))[0]
    )
    names = [
        "year",
        "month",
        "day",
        "first",
        "other",
        "hour",
        "minute",
        "second",
        "micro",
        "offset",
        "zoned",
        "dated",
        "dotted",
    ]
    fields = {name: np.zeros(len(codes), np.int64) for name in names}
    for group in range(groups.max() + 1):
        rows: Any = np.flatnonzero(groups == group) if groups.max() else slice(None)
        shape = shapes[rows][0].decode("latin-1")
        match, lead = _match(shape.strip()), len(shape) - len(shape.lstrip())
        if match is None or (match.groupdict().get("zone") or "Z").upper() not in _ZONES:
            what = (
                "is not a date or a time"
                if match is None
                else "has a time zone that is not known; give an offset"
            )
            raise InputError(
                f"line {column.index[rows][0]} has {texts[rows][0][:40]!r} as its "
                f"time, which {what}."
            )
        for name, values in _read_shape(match, digits[rows, lead:]).items():
            fields[name][rows] = values
    return fields


def _read_shape(match: re.Match[str], digits: np.ndarray) -> dict[str, Any]:
    parts = match.groupdict()

    def number(name: str, most: int = 9) -> Any:
        total: Any = 0
        for place in range(*match.span(name))[:most] if parts.get(name) else ():
            total = 10 * total + digits[:, place].astype(np.int64)
        return total

    found = {
        name: number(name)
        for name in ("year", "month", "day", "first", "other", "hour", "minute", "second")
    }
    found["micro"] = number("fraction", 6) * 10 ** max(6 - len(parts.get("fraction") or ""), 0)
    if len(parts.get("year") or "") == 2:
        found["year"] += np.where(found["year"] < 69, 2000, 1900)
    if parts.get("word"):
        found["month"] = _MONTHS[parts["word"][:3].lower()]
    if parts.get("half"):
        found["hour"] = np.where(
            found["hour"] > 12, 99, found["hour"] % 12 + 12 * (parts["half"].lower() == "p")
        )
    offset = (60 * number("zone_hour") + number("zone_minute")) * (
        -1 if parts.get("sign") == "-" else 1
    )
    return found | {
        "offset": offset + 60 * _ZONES[(parts.get("zone") or "Z").upper()],
        "zoned": bool(parts.get("zone") or parts.get("sign")),
        "dated": "year" in parts,
        "dotted": parts.get("mark") == ".",
    }


def parse_stamps(column: Any, options: Options) -> Stamps:
    """A column of text, indexed by line number and without gaps."""
    f, notes = _fields(column), []

    def refuse(wrong: np.ndarray, complaint: str) -> None:
        if wrong.any():
            at = int(np.argmax(wrong))
            raise InputError(
                f"line {column.index[at]} has the time {column.iloc[at]!r}, {complaint}."
            )

    refuse(f["dated"] != f["dated"][0], "but only some times have a date")
    refuse(
        (f["minute"] > 59) | (f["second"] > 60) | ((f["hour"] > 24) & (f["dated"] > 0)),
        "which does not exist",
    )
    clock = ((f["hour"] * 60 + f["minute"]) * 60 + f["second"]) * 10**6 + f["micro"]
    if not f["dated"][0]:
        refuse(
            np.r_[False, np.diff(clock) < -12 * 3600 * 10**6],
            "which seems to be past midnight; add the dates",
        )
        return Stamps(
            clock, "clock", ["Read the times as hours:minutes, with any seconds after them."]
        )

    if (unordered := f["first"] + f["other"] > 0).any():
        dayfirst = options.dayfirst
        if dayfirst is None and (f["first"].max() > 12 or f["other"].max() > 12):
            dayfirst = bool(f["first"].max() > 12)
        elif dayfirst is None and f["dotted"][unordered].all():
            dayfirst = True  # No country writes the month first with dots.
        elif dayfirst is None:
            refuse(
                f["first"] != f["other"],
                "in which the day or the month may come first; set the option dayfirst",
            )
        day, month = (f["first"], f["other"]) if dayfirst else (f["other"], f["first"])
        f["day"], f["month"] = f["day"] + day, f["month"] + month
        notes.append(f"Read the dates with the {'day' if dayfirst else 'month'} first.")
    months = ((f["year"] - 1970) * 12 + f["month"] - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (f["day"] - 1)
    refuse(
        (f["month"] < 1) | (f["month"] > 12) | (days.astype("datetime64[M]") != months),
        "which does not exist",
    )
    moments = days.astype(np.int64) * 86400 * 10**6 + clock - f["offset"] * 60 * 10**6

    local = f["zoned"] == 0
    if options.timezone is None:
        refuse(
            local != local[0],
            "but only some times have a time zone; set the option timezone for the others",
        )
        return Stamps(moments, "local" if local[0] else "zoned", notes)
    try:
        placed = pd.DatetimeIndex(moments[local].astype("datetime64[us]")).tz_localize(
            options.timezone, ambiguous="infer"
        )
    except Exception as error:  # Its type depends on the version of pandas.
        reason = str(error).split(". ")[0].split(", try")[0]
        raise InputError(
            f"a time is missing or repeated in {options.timezone} as the clocks change ({reason})."
        ) from None
    moments[local] = placed.as_unit("us").asi8
    return Stamps(moments, "zoned", notes)
