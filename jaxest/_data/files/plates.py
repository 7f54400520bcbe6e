"""Plates whose wells have a column or a row each, as a table with a column of wells."""

import itertools
import re

import pandas as pd

from jaxest._data.files.cells import is_value
from jaxest._data.files.extent import split
from jaxest._data.files.names import hints_at_time
from jaxest._data.files.remarks import Remarks
from jaxest._errors import caseless_match

_WELL = re.compile(r"[A-P](0?[1-9]|1\d|2[0-4])")
ADVICE = "read_runs with by='well' gives a run for each well"


def _is_wanted(by: str | None) -> bool:
    return by is not None and by.casefold() == "well"


def are_wells(names: list[str]) -> bool:
    return sum(bool(_WELL.fullmatch(name)) for name in names) > 1


def upright(text: str, by: str | None) -> str:
    """If wells are wanted and the time runs across their rows, those rows as columns."""
    lines = text.split("\n") if _is_wanted(by) else []
    for index, separator in itertools.product(range(min(len(lines), 1000)), "\t;,"):
        name, *times = split(lines[index], separator) or [""]
        if hints_at_time(name) and any(times) and all(map(is_value, filter(None, times))):
            rows = list(itertools.takewhile(any, (split(x, separator) for x in lines[index:])))
            if are_wells([row[0] for row in rows]):
                columns = itertools.zip_longest(*rows, fillvalue="")
                quoted = (separator.join(f'"{cell}"' for cell in own) for own in columns if own[0])
                return "\n" * min(index, 100) + "\n".join(quoted) + "\n"
    return text


def by_well(frame: pd.DataFrame, by: str | None, remarks: Remarks) -> pd.DataFrame:
    """If wells are wanted and each has a column, those stacked as the column `value`."""
    wells = [name for name in frame.columns if _WELL.fullmatch(name)]
    if len(wells) < 2 or caseless_match("well", frame.columns):
        return frame
    if not _is_wanted(by):
        if len(wells) >= 8:
            remarks.note(f"The columns look like a plate's; {ADVICE}.")
        return frame
    shared, used = frame.drop(columns=wells), [name for name in wells if frame[name].notna().any()]
    return pd.concat([shared.assign(well=name, value=frame[name]) for name in used or wells])
