"""Reading data files."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxest._arrays import as_numbers
from jaxest._data.censoring import split_flags
from jaxest._data.data import Data
from jaxest._data.files.folders import Finder, runs_in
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
    files: Mapping[str, Mapping[str, Any] | None] | None = None,
) -> Data:
    """Read CSV, TSV, DAT, xlsx or Parquet files, compressed or not, and merge them by time.

    The encoding, separator, header, decimal sign and date format are found from each file, and
    where a file leaves one open the error names the option that settles it. The result's
    `.notes` say what was read and skipped, and whatever drops, reorders or interleaves rows
    is a warning too. A model finds its columns whatever their letter case.

    Args:
        paths: A file, a folder, a list of these, or a dict that gives each its own values for the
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
        files: Those options by a pattern of file names, such as `{"*.dat": {"decimal": ","}}`.
            None in their place leaves such files of a folder out.
    """
    given = {name: value for name, value in locals().items() if name != "paths"}
    return _read({"": paths}, None, None, given)[""]


def read_runs(
    paths: FilePath | Sequence[Any] | Mapping[Any, Any],
    by: str | None = None,
    *,
    metadata: Any = None,
    **options: Any,
) -> dict[str, Data]:
    """Read several runs, by name, as `fit` and `fit_each` take them.

    Stamps count from the first of each run, or from its start.

    Args:
        paths: A list of runs, each a file, a folder or a list of files, and named after that; or
            a dict of them by name; or a folder of such folders. A dict may also give options by
            file, as for `read`.
        by: The column whose values, as text, name the runs. A run's rows may be in several files.
            `"well"` also takes a plate that has a column or a row for each well.
        metadata: A sheet with a row per run: a file or a data frame. The column `run`, or else
            the first, names the runs. `start` and `t0` are those options of `read`. Any other is a
            constant input of its run; one that is named like a number of the model, such as `k` or
            `initial.X`, sets that number for the run, even a `Param`, unless its cell is empty.
        **options: Those of `read`.
    """
    defaults = dict(read.__kwdefaults__ or {})
    for name in options:
        if name not in defaults:
            raise InputError(f"read_runs has no option {name!r}; {suggestion(name, defaults)}")
    return _read(runs_in(paths, metadata), by, metadata, defaults | options)


def _read(
    sources: Mapping[str, Any], by: str | None, metadata: Any, given: dict[str, Any]
) -> dict[str, Data]:
    from jaxest._data.files import merge
    from jaxest._data.files.choice import read_tables
    from jaxest._data.files.sheet import read_sheet

    common = Options(**{field.name: given.pop(field.name) for field in dataclasses.fields(Options)})
    choose("unit", given["unit"], tuple(HOURS))
    finder, remarks = Finder(common, given["files"], metadata), Remarks()
    groups = {name: finder.files(source) for name, source in sources.items()}
    files = {path: options for group in groups.values() for path, options in group.items()}
    finder.check_patterns(files)
    found = {path: read_tables(path, options, by) for path, options in files.items()}
    merge.check_names([next(iter(own.values())) for own in found.values()], list(files.values()))
    runs: dict[str, list[Any]] = {}
    for name, path in ((name, path) for name, group in groups.items() for path in group):
        remarks.extend(next(iter(found[path].values())).remarks)
        for group, table in found[path].items():
            runs.setdefault(name if by is None else group, []).append(table)
    sheet, results = {} if metadata is None else read_sheet(metadata, list(runs)), {}
    for name, tables in runs.items():
        settings, constants = sheet.get(name, ({}, {}))
        try:
            data, own_remarks = _merged(tables, files[tables[0].path], given | settings)
            data._notes += tuple(finder.notes(table.path for table in tables))
            results[name] = data._with_constants(constants) if constants else data
        except InputError as error:
            raise InputError(f"In the run {name!r}: {error}") if len(runs) > 1 else error from None
        remarks.extend(own_remarks)
    remarks.issue(stacklevel=3)
    return results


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
