"""Tables with one value per row, and a column that says what it is."""

import re

import numpy as np
import pandas as pd

from jaxest._data.censoring import split_flags
from jaxest._data.files.cells import is_value
from jaxest._data.files.clock import find
from jaxest._data.files.limits import check_extent
from jaxest._data.files.options import Options
from jaxest._errors import caseless_match

_NAMES = re.compile(
    r"_?(field|tag|name|variable|signal|channel|parameter|sensor|measurement|metric)[\W_]?(name|id)?",
    re.IGNORECASE,
)
_SELDOM = re.compile("field|measurement|metric", re.IGNORECASE)


def holds_tags(heading: str, options: Options, by: str | None) -> bool:
    """Whether a column may name runs or values, and so has to be parsed as text throughout."""
    given = [name for name in (by, options.long and options.long[0]) if name]
    is_name = _NAMES.fullmatch(heading) and not _SELDOM.search(heading)
    return bool(is_name or caseless_match(heading, given))


def long_columns(frame: pd.DataFrame, options: Options, by: str | None) -> tuple[str, str] | None:
    """The columns of the names and of the values, if the table is a long one."""
    if options.long:
        return find(options.long[0], frame, "name"), find(options.long[1], frame, "value")
    names = [name for name in frame.columns if _NAMES.fullmatch(name) and name != by]
    # A column of numbers that is called "measurement" holds one.
    wordy = (n for n in names if not any(map(is_value, frame[n].dropna().head(20))))
    names = [*wordy, *(name for name in names if not _SELDOM.search(name))]
    names.sort(key=lambda name: ("field" not in name.casefold(), "measurement" in name.casefold()))
    values = [name for name in frame.columns if name.casefold().removeprefix("_") == "value"]
    return (names[0], values[0]) if names and values else None


def widened(
    times: np.ndarray, parts: dict[str, tuple[np.ndarray, np.ndarray]], by_time: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows that stand for all names, and a column for each, from its rows and values.

    With `by_time` there is one row per time, and further ones only for repeats of one name.
    """
    places, firsts = np.arange(len(times)), np.arange(len(times))
    if by_time:
        moments, turns = pd.factorize(times)[0], np.zeros(len(times), np.int64)
        for rows, values in split_flags(parts)[0].values():
            own = moments[rows := rows[~np.isnan(values)]]
            if np.any(own[1:] <= own[:-1]):
                turns[rows] = pd.Series(own).groupby(own).cumcount()
        places = pd.factorize(turns * len(times) + moments)[0] if turns.any() else moments
        firsts = np.flatnonzero(np.r_[True, places[1:] > np.maximum.accumulate(places)[:-1]])
    check_extent(len(firsts), len(parts))
    columns = {}
    for name, (rows, values) in parts.items():
        columns[name], present = np.full(len(firsts), np.nan), ~np.isnan(values)
        columns[name][places[rows[present]]] = values[present]
    return firsts, columns
