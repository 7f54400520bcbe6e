"""A sheet with a row for each run."""

import csv
import io
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxest._data.files.options import Options
from jaxest._data.files.text import load_text
from jaxest._errors import InputError, caseless_match, check_type, listing, suggestion

_SETTINGS = {"start": "start", "start time": "start", "start_time": "start", "t0": "t0"}
_EMPTY = {"", "-", "na", "n/a", "nan", "nat", "none", "<na>"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class SheetRow(NamedTuple):
    settings: dict[str, Any]
    """Options of `read`."""
    constants: dict[str, float]


def _cells(given: Any) -> list[list[str]]:
    """The headings and the rows, as text."""
    if isinstance(given, str | os.PathLike):
        text = load_text(os.fspath(given), Options())
        if text.frame is None:
            lines = [line for line in text.text.split("\n") if line.strip() and line[0] != "#"]
            separator = text.separator or max("\t;,|", key="".join(lines[:1]).count)
            rows = list(csv.reader(io.StringIO("\n".join(lines)), delimiter=separator))
            return [[cell.strip() for cell in row] for row in rows if any(map(str.strip, row))]
        given = text.frame
    check_type("metadata", given, pd.DataFrame, "a file or a data frame")
    if not isinstance(given.index, pd.RangeIndex) and not caseless_match("run", map(str, given)):
        given = given.reset_index()
    return [[str(cell).strip() for cell in row] for row in (given, *given.astype(object).values)]


def _numbers(name: str, cells: Sequence[str]) -> list[float] | None:
    """None for a column of text."""
    flags = {"true": "1", "false": "0"}
    filled = [flags.get(cell.casefold(), cell) for cell in cells if cell]
    if wrong := [cell for cell in filled if not _NUMBER.fullmatch(cell)]:
        if 2 * len(wrong) > len(filled) and not all(
            re.match(r"[<>~]?\s*[\d.,]+\s*\D*$", c) for c in wrong
        ):
            return None
        raise InputError(f"{wrong[0]!r} in the column {name!r} is not a number.")
    commas = [cell for cell in filled if "," in cell]
    if commas and (all(map(_GROUPED.fullmatch, commas)) or any("." in cell for cell in filled)):
        raise InputError(
            f"the comma of {commas[0]!r} in the column {name!r} may be a decimal sign or group "
            "thousands; write that column with decimal points, and no groups."
        )
    values = (float(cell.replace(",", ".")) for cell in filled)
    return [next(values) if cell else np.nan for cell in cells]


def _rows(given: Any, runs: Sequence[str]) -> dict[str, SheetRow]:
    if len(cells := _cells(given)) < 2:
        raise InputError("it has no row below its headings.")
    headings = [re.sub(r"\s+(\[.*\]|\(.*\))$", "", cell) for cell in cells[0]]
    for row in (row for row in cells[1:] if any(row[len(headings) :])):
        raise InputError(f"the row of {row[0]!r} has more cells than there are headings.")
    for twice in (name for name in headings if name and headings.count(name) > 1):
        raise InputError(f"it has the column {twice!r} twice.")
    padded = [row + [""] * len(headings) for row in cells[1:]]
    key = headings.index(caseless_match("run", headings) or headings[0])
    names, rows = [row[key] for row in padded], [SheetRow({}, {}) for _ in padded]
    for place, heading in enumerate(headings):
        column = ["" if row[place].casefold() in _EMPTY else row[place] for row in padded]
        setting = _SETTINGS.get(heading.casefold())
        is_stamp = setting == "start" and not all(_NUMBER.fullmatch(c) for c in column if c)
        if place == key or not heading:
            continue
        values: Any = column if is_stamp else _numbers(heading, column)
        for own, cell, value in zip(rows, column, values or (), strict=False):
            if setting is None:
                own.constants[heading] = value
            elif cell:
                own.settings[setting] = value
    found = {}
    for run in runs:
        if (name := caseless_match(run, dict.fromkeys(names))) is None:
            hint = suggestion(run, filter(None, names))
            raise InputError(f"its column {headings[key]!r} does not have the run {run!r}; {hint}")
        if names.count(name) > 1:
            raise InputError(f"it has several rows for {listing([name])}.")
        found[run] = rows[names.index(name)]
    return found


def read_sheet(given: Any, runs: Sequence[str]) -> dict[str, SheetRow]:
    """The rows of these runs, from a file or a data frame. Columns of text are passed over."""
    try:
        return _rows(given, runs)
    except (InputError, csv.Error) as error:
        name = f" {os.fspath(given)}" if isinstance(given, str | os.PathLike) else ""
        raise InputError(f"Cannot read the sheet{name}: {error}") from None
