"""Reading data files."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxest._arrays import as_numbers
from jaxest._data.censoring import split_flags
from jaxest._data.data import Data
from jaxest._data.files.options import HOURS, Options, choose
from jaxest._data.files.remarks import Remarks
from jaxest._errors import InputError, caseless_match, check_type, counted, suggestion

FilePath = str | os.PathLike[str]


def read(
    paths: FilePath | Sequence[FilePath] | Mapping[Any, Mapping[str, Any]],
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
    time_format: str | None = None,
    period: float | None = None,
) -> Data:
    """Read CSV, TSV, DAT, xlsx or Parquet files, compressed or not, and merge them by time.

    The encoding, separator, header, decimal sign and date format are found from each file, and
    where a file leaves one open the error names the option that settles it. The result's
    `.notes` say what was read and skipped, and whatever drops, reorders or interleaves rows
    is a warning too. A model finds its columns whatever their letter case.

    Args:
        paths: A file, a list of files, or a dict that gives each file its own values for the
            options from `time` to `sheet`, `time_format` and `period`.
        time: The time column, or several names of which each file has one. `"Date+Time"` joins
            two columns. By default the first with dates or named like a time, or else the first
            if it rises.
        columns: The columns to keep; by default all that hold numbers.
        rename: New names by old.
        scale: Factors by column, a numeric time column included.
        long: For a table with one value per row, the columns of the names and of the values.
            Columns called `name` or `tag`, and `value`, are recognised.
        missing: Further words or numbers that mean "no value".
        censored: What `<0.1` becomes: `"limit"`, as in `Data(below=...)`; or `"missing"`,
            `"zero"` or `"half"`, which all bias a fit. By default an error.
        decimal: The decimal sign, `"."` or `","`.
        dayfirst: Whether 01/02/2024 is in February.
        timezone: The zone of stamps that name none, such as `"Europe/Berlin"`.
        separator: The character between cells; a space stands for any run of spaces.
        encoding: The file's encoding.
        header: The number of the line with the column names, from 1; or 0 if there are none.
            The table ends where its rows do, so this also chooses among several.
        sheet: The sheet of a workbook, or the file in a zip archive.
        start: The stamp or number that becomes time zero and `t0`; earlier rows are left out.
            By default stamps count from the first, and numbers stay as they are.
        unit: What stamps become: `"s"`, `"min"`, `"h"` or `"d"`.
        before: By input, its value until the first that the files give.
        t0: As for `Data`.
        interpolate: As for `Data`.
        time_format: How the time is written: `strptime` codes such as `"%y.%m.%d %H:%M"`, `"epoch"`
            for counts since 1970, or `"excel"` for a spreadsheet's day numbers.
        period: The time between rows, for a file without a time column.
    """
    given = {name: value for name, value in locals().items() if name != "paths"}
    return _read(paths, None, True, given)[""]


def read_runs(
    paths: FilePath | Sequence[FilePath] | Mapping[Any, Mapping[str, Any]],
    by: str | None = None,
    **options: Any,
) -> dict[str, Data]:
    """Read several runs, by name, as `fit` and `fit_each` take them.

    Stamps count from the first of each run.

    Args:
        paths: As for `read`. Each file is a run, named after it, unless `by` is given.
        by: The column whose values, as text, name the runs. A run's rows may be in several files.
            `"well"` also takes a plate that has a column or a row for each well.
        **options: Those of `read`.
    """
    defaults = dict(read.__kwdefaults__ or {})
    for name in options:
        if name not in defaults:
            raise InputError(f"read_runs has no option {name!r}; {suggestion(name, defaults)}")
    return _read(paths, by, by is not None, defaults | options)


def _read(paths: Any, by: str | None, merges: bool, given: dict[str, Any]) -> dict[str, Data]:
    from jaxest._data.files import merge
    from jaxest._data.files.choice import read_tables

    common = Options(**{field.name: given.pop(field.name) for field in dataclasses.fields(Options)})
    choose("unit", given["unit"], tuple(HOURS))
    files, remarks = with_options(paths, common), Remarks()
    found = [read_tables(path, options, by) for path, options in files.items()]
    merge.check_names([next(iter(own.values())) for own in found], list(files.values()))
    runs: dict[str, list[Any]] = {}
    for name, own in zip(_run_names(list(files)), found, strict=True):
        remarks.extend(next(iter(own.values())).remarks)
        for group, table in own.items():
            runs.setdefault(group if merges else name, []).append(table)
    results = {}
    for name, tables in runs.items():
        results[name], own_remarks = _merged(tables, files[tables[0].path], given)
        remarks.extend(own_remarks)
    remarks.issue(stacklevel=3)
    return results


def _run_names(paths: list[str]) -> list[str]:
    """The shortest of the files' stems, names and paths that tells them apart."""
    names = [os.path.basename(path) for path in paths]
    stems = [re.sub(r"(?<=.)\.\w+(\.(gz|bz2|xz|zip))?$", "", name) for name in names]
    return next(own for own in (stems, names, paths) if len(set(own)) == len(paths))


def _merged(tables: list[Any], options: Options, given: dict[str, Any]) -> tuple[Data, Remarks]:
    from jaxest._data.files import merge

    start, unit, before = given["start"], given["unit"], given["before"]
    t0, interpolate = given["t0"], given["interpolate"]
    origin, remarks = merge.origin_of(tables, start, options), Remarks()
    known_unit = merge.unit_of(tables, origin, unit, remarks)
    times, values = merge.merge(tables, [merge.elapsed(t, origin, unit) for t in tables], remarks)
    if start is not None:
        if (early := int(np.searchsorted(times, 0))) == len(times):
            raise InputError(f"Every row lies before the start, {start!r}.")
        if early:
            remarks.note(f"Left out {counted(early, 'row')} before the start.")
        times, values = times[early:], {name: column[early:] for name, column in values.items()}
        t0 = 0.0 if t0 is None else t0
    check_type("before", before or {}, Mapping, "a dict of values by column")
    for name, value in (before or {}).items():
        if (found := caseless_match(name, values)) is None:
            hint = suggestion(name, values)
            raise InputError(f"before names {name!r}, which is not a column; {hint}")
        if np.isnan(values[found][0]):
            first = as_numbers(f"The value of {name!r} in before", value)
            values[found] = np.r_[first, values[found][1:]]
    if not isinstance(interpolate, bool):
        listed = [interpolate] if isinstance(interpolate, str) else interpolate
        interpolate = [caseless_match(name, values) or name for name in listed]
    values, marks = split_flags(values)
    data = Data(times, values, t0=t0, interpolate=interpolate, **marks)
    data._notes = (*(note for table in tables for note in table.remarks.notes), *remarks.notes)
    data._caseless, data._time_unit = True, known_unit
    if start is None and all(table.kind == "number" for table in tables):
        heading = "".join(tables[0].settled.time or ())
        data._time_name = options.rename.get(caseless_match(heading, options.rename), heading)
    return data, remarks


def with_options(paths: Any, common: Options) -> dict[str, Options]:
    """Each file's path, with the options that apply to it."""
    listed = paths if isinstance(paths, Mapping | list | tuple) else [paths]
    files = {}
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A path must be a string or a Path, not {type(path).__name__}.")
        own = common.overridden(paths[path]) if isinstance(paths, Mapping) else common
        files[os.fspath(path)] = own
    if not files:
        raise InputError("There is no file to read: the list of paths is empty.")
    return files
