"""Reading data files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxest._arrays import as_numbers
from jaxest._data.data import Data
from jaxest._data.files.options import HOURS, Options, choose
from jaxest._errors import InputError, caseless_match, check_type, suggestion

Path = str | os.PathLike[str]


def read(
    paths: Path | Sequence[Path] | Mapping[Any, Mapping[str, Any]],
    *,
    time: str | Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    scale: Mapping[str, float] | None = None,
    long: tuple[str, str] | None = None,
    missing: Sequence[str | float] | None = None,
    censored: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    start: Any = None,
    unit: str = "h",
    before: Mapping[str, float] | None = None,
    t0: float | None = None,
    interpolate: bool | str | Sequence[str] = False,
) -> Data:
    """Read CSV, TSV, DAT or xlsx files, and merge them by time.

    The encoding, separator, header, decimal sign and date format are found from each file, and
    where a file leaves one open the error names the option that settles it. The result's
    `.notes` say what was read and skipped. A model finds its columns whatever their letter case.

    Args:
        paths: A file, a list of files, or a dict that gives each file its own values for the
            options from `time` to `sheet`.
        time: The time column, or several names of which each file has one. `"Date+Time"` joins
            two columns. By default the first with dates or named like a time, or else the first.
        columns: The columns to keep; by default all that hold numbers.
        rename: New names by old.
        scale: Factors by column, a numeric time column included.
        long: For a table with one value per row, the columns of the names and of the values.
            Columns called `name` or `tag`, and `value`, are recognised.
        missing: Further words or numbers that mean "no value".
        censored: What `<0.1` becomes: `"missing"`, `"zero"` or `"half"`. By default an error.
        decimal: The decimal sign, `"."` or `","`.
        dayfirst: Whether 01/02/2024 is in February.
        timezone: The zone of stamps that name none, such as `"Europe/Berlin"`.
        separator: The character between cells; a space stands for any run of spaces.
        encoding: The file's encoding.
        header: The number of the line with the column names, from 1.
        sheet: The sheet of a workbook.
        start: The stamp or number that becomes time zero and `t0`; earlier rows are left out.
            By default stamps count from the first, and numbers stay as they are.
        unit: What stamps become: `"s"`, `"min"`, `"h"` or `"d"`.
        before: By input, its value until the first that the files give.
        t0: As for `Data`.
        interpolate: As for `Data`.
    """
    from jaxest._data.files import merge
    from jaxest._data.files.table import read_table

    common = Options(
        time,
        columns,
        rename,
        scale,
        long,
        missing,
        censored,
        decimal,
        dayfirst,
        timezone,
        separator,
        encoding,
        header,
        sheet,
    )
    choose("unit", unit, tuple(HOURS))
    files = with_options(paths, common)
    tables = [read_table(path, options) for path, options in files.items()]
    merge.check_names(tables, list(files.values()))
    origin = merge.origin_of(tables, start, next(iter(files.values())))
    notes = [note for table in tables for note in table.notes]
    notes += merge.describe_origin(tables[0].kind, origin, unit)
    times, values = merge.merge(
        tables, [merge.elapsed(table, origin, unit) for table in tables], notes
    )
    if start is not None:
        if (early := int(np.searchsorted(times, 0))) == len(times):
            raise InputError(f"Every row lies before the start, {start!r}.")
        notes += [f"Left out {early} rows before the start."] * bool(early)
        times, values = times[early:], {name: column[early:] for name, column in values.items()}
        t0 = 0.0 if t0 is None else t0
    check_type("before", before or {}, Mapping, "a dict of values by column")
    for name, value in (before or {}).items():
        if (found := caseless_match(name, values)) is None:
            raise InputError(
                f"before names {name!r}, which is not a column; {suggestion(name, values)}"
            )
        if np.isnan(values[found][0]):
            values[found] = np.r_[
                as_numbers(f"The value of {name!r} in before", value), values[found][1:]
            ]
    if not isinstance(interpolate, bool):
        listed = [interpolate] if isinstance(interpolate, str) else interpolate
        interpolate = [caseless_match(name, values) or name for name in listed]
    data = Data(times, values, t0=t0, interpolate=interpolate)
    data._notes, data._caseless = tuple(notes), True
    return data


def with_options(paths: Any, common: Options) -> dict[str, Options]:
    """Each file's path, with the options that apply to it."""
    listed = paths if isinstance(paths, Mapping | list | tuple) else [paths]
    files = {}
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A path must be a string or a Path, not {type(path).__name__}.")
        files[os.fspath(path)] = (
            common.overridden(paths[path]) if isinstance(paths, Mapping) else common
        )
    if not files:
        raise InputError("There is no file to read: the list of paths is empty.")
    return files
