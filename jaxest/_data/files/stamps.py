"""The forms of date stamps, clock times and durations, and the numbers in them."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from jaxest._errors import InputError

FORMS = "2024-03-01 08:00:00, 01.03.2024 08:00, 3/1/24 8:00 AM, 1-Mar-2024, 08:00:00 and 2.08:00:00"
_NAMES = "jan feb mar/mär/mrz apr may/mai jun jul aug sep oct/okt nov dec/dez".split()
_MONTHS = {name: number for number, names in enumerate(_NAMES, 1) for name in names.split("/")}
_ZONES = {
    name: hours
    for hours, names in {
        -8: "PST AKDT",
        -7: "PDT MST",
        -6: "MDT",
        -5: "EST",
        -4: "EDT",
        0: "Z UTC GMT WET",
        1: "CET MEZ WEST",
        2: "CEST MESZ EET",
        3: "EEST",
        9: "JST KST",
        10: "AEST",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
    }.items()
    for name in names.split()
} | {"CDT": -5}
"""Those that mean one thing. The option timezone settles others, such as CST and IST."""
_TIME = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d)(([.,]|:(?=\d{3}\b))(?P<fraction>\d+))?)?"
    r"( ?(?P<half>[ap])\.?m\.?)?"
)
_DOTTED = r"(?P<hour>\d\d?)\.(?P<minute>\d\d)\.(?P<second>\d\d)([.,](?P<fraction>\d+))?"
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
    *(re.compile(rf"{date}(T|_|,? +){_DOTTED}", re.IGNORECASE) for date in _DATES[:2]),
    re.compile(
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)[T_ ]"
        r"(?P<hour>\d\d):?(?P<minute>\d\d):?(?P<second>\d\d)?" + _ZONE,
        re.IGNORECASE,
    ),
]
_CLOCKS = [
    re.compile(_TIME.replace("{1,2}", "+", 1), re.IGNORECASE),
    re.compile(rf"(?P<days>\d+)(\.|-|:(?=\d\d:\d\d:)| ?d(ays?)?,? ?| ){_TIME}", re.IGNORECASE),
    re.compile(r"(?P<minute>\d\d?):(?P<second>\d\d)[.,](?P<fraction>\d+)"),
]
_LONGEST = 64
_FIELDS = (
    *("year", "month", "day", "first", "other", "hour", "minute", "second", "micro", "offset"),
    *("zoned", "dated", "dotted", "unordered", "short", "minutes_first"),
)


def _match(cell: str) -> re.Match[str] | None:
    found = (pattern.fullmatch(cell) for pattern in (*_CLOCKS, *_STAMPS) if len(cell) <= _LONGEST)
    fits = (m for m in found if m and (m.groupdict().get("word") or "jan")[:3].lower() in _MONTHS)
    return next(fits, None)


def is_stamp(cell: str) -> bool:
    return _match(" ".join(cell.split())) is not None


def is_clock(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _CLOCKS)


def _zones(timezone: str | None) -> dict[str, float]:
    """Hours ahead of UTC by abbreviation."""
    if timezone is None:
        return dict(_ZONES)
    zone = zoneinfo.ZoneInfo(timezone)
    days = (datetime.datetime(2024, month, 1, tzinfo=zone) for month in (1, 7))
    hour = datetime.timedelta(hours=1)
    return _ZONES | {str(day.tzname()): (day.utcoffset() or 0 * hour) / hour for day in days}


def fields(column: pd.Series, timezone: str | None) -> dict[str, np.ndarray]:
    """The numbers in each stamp. Stamps of one shape are read together, as arrays of digits."""
    texts = column.to_numpy(object)
    try:
        codes = np.array(texts, dtype="S")
    except UnicodeEncodeError:
        spaced = (" ".join(str(text).split()) for text in texts)
        codes = np.array([text.encode("latin-1", "replace") for text in spaced])
    letters = codes.view(np.uint8).reshape(len(codes), -1)
    digits = letters - np.uint8(ord("0"))
    shapes = np.where(digits < 10, np.uint8(ord("0")), letters).view(codes.dtype).ravel()
    is_uniform = (shapes == shapes[0]).all()
    groups = np.zeros(len(shapes), int) if is_uniform else pd.factorize(shapes.astype(object))[0]
    # Memory that stays zero is never touched, and costs nothing.
    found, zones = {name: np.zeros(len(codes), np.int64) for name in _FIELDS}, _zones(timezone)
    for group in range(groups.max() + 1):
        rows: Any = np.flatnonzero(groups == group) if groups.max() else slice(None)
        shape = shapes[rows][0].decode("latin-1")
        match, lead = _match(shape.strip()), len(shape) - len(shape.lstrip())
        if match is None or (match.groupdict().get("zone") or "Z").upper() not in zones:
            what = "has a zone that is unknown or ambiguous; name it with the option timezone"
            if match is None:
                what = (
                    "is not a date or a time; to leave out its row, list it in the option missing"
                )
            raise InputError(
                f"line {column.index[rows][0]} has {str(texts[rows][0])[:40]!r} "
                f"as its time, which {what}."
            )
        for name, values in _read_shape(match, digits[rows, lead:], zones).items():
            if np.any(values):
                found[name][rows] = values
    return found


def _read_shape(
    match: re.Match[str], digits: np.ndarray, zones: dict[str, float]
) -> dict[str, Any]:
    parts = match.groupdict()

    def number(name: str, most: int = 9) -> Any:
        total: Any = 0
        for place in range(*match.span(name))[:most] if parts.get(name) else ():
            total = 10 * total + digits[:, place].astype(np.int64)
        return total

    found = {name: number(name) for name in "year month day first other hour minute second".split()}
    found["micro"] = number("fraction", 6) * 10 ** max(6 - len(parts.get("fraction") or ""), 0)
    if parts.get("word"):
        found["month"] = _MONTHS[parts["word"][:3].lower()]
    if parts.get("half"):
        hour = found["hour"] % 12 + 12 * (parts["half"].lower() == "p")
        found["hour"] = np.where(found["hour"] > 12, 99, hour)
    found["hour"] = found["hour"] + 24 * number("days")
    sign = -1 if parts.get("sign") == "-" else 1
    offset = sign * (60 * number("zone_hour") + number("zone_minute"))
    return found | {
        "offset": offset + round(60 * zones[(parts.get("zone") or "Z").upper()]),
        "zoned": bool(parts.get("zone") or parts.get("sign")),
        "dated": "year" in parts,
        "dotted": parts.get("mark") == ".",
        "unordered": "first" in parts,
        "short": len(parts.get("year") or "") == 2,
        "minutes_first": "hour" not in parts,
    }
