"""One file as times and named columns of numbers, in the order of its rows."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxest._data.censoring import SIDES, flag_name
from jaxest._data.files.cells import Numbers, is_value, signs_of_limits
from jaxest._data.files.clock import Times, find, plain_name, read_times, time_columns
from jaxest._data.files.grid import Grid
from jaxest._data.files.labels import check_case, check_turns, labels_of, series_of, without_totals
from jaxest._data.files.long import long_columns, widened
from jaxest._data.files.options import Options
from jaxest._data.files.order import check_order
from jaxest._data.files.remarks import Remarks
from jaxest._errors import InputError, caseless_match, counted, listing

_BAD = re.compile(r"\b(bad|invalid|uncertain|questionable|error|fail(ed|ure)?|fault)\b", re.I)


class FileTable(NamedTuple):
    path: str
    times: np.ndarray
    kind: str
    unit: str
    """Both as in `Times`."""
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    """Where each row stands in the file."""
    remarks: Remarks
    headings: list[str]
    """The names as the file has them."""
    settled: Options
    """The options, with all that this file has shown filled in."""


class Reading:
    def __init__(
        self, path: str, source: str, grid: Grid, options: Options, by: str | None, remarks: Remarks
    ) -> None:
        self._path, self._source, self._grid = path, source, grid
        self._options, self._remarks, self._unread = options, remarks, list[str]()
        frame = grid.frame
        if frame.iloc[:, 0].isna().any():
            frame = frame.dropna(how="all")
        self._by = None if by is None else find(by, frame, "grouping")
        frame = frame if self._by is None else without_totals(frame, self._by, remarks)
        self._long = long_columns(frame, options, self._by)
        keys = [name for name in (self._by, self._long and self._long[0]) if name]
        groups = frame.head(20_000).groupby(keys, dropna=False).ngroup() if keys else None
        groups = None if groups is None else groups.to_numpy()
        self._time_names = []
        if options.period is None:
            self._time_names = time_columns(
                frame.drop(columns=keys), options, groups, remarks, grid.timed
            )
            frame = self._timed_rows(frame)
        self._frame, self._numbers = frame, Numbers(frame, self._time_names, grid.decimal, options)

    def _timed_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        untimed = frame[self._time_names[0]].isna().to_numpy()
        if not untimed.any():
            return frame
        rows = frame[untimed].iterrows()
        lines = [line for line, row in rows if any(map(is_value, row.dropna()))]
        if lines and not self._options.missing:
            raise InputError(
                f"line {lines[0]} has values but no time; to leave out such rows, list what stands "
                "for their time, or '', in the option missing."
            )
        if lines:
            self._remarks.warn(
                f"Left out {counted(len(lines), 'row')} without a time, the first in line "
                f"{lines[0]}."
            )
        if untimed.all():
            raise InputError(
                f"the time column {self._time_names[0]!r} is empty; set the option period."
            )
        return frame[~untimed]

    def _name_for(self, heading: str) -> str | None:
        """A column's name in the result; None if the options leave it out."""
        options = self._options
        name = options.rename.get(caseless_match(heading, options.rename), heading)
        if options.columns and not any(caseless_match(n, options.columns) for n in (heading, name)):
            heading = plain_name(heading)
            if not caseless_match(heading, options.columns):
                return None
        if name in self._grid.numbered and not caseless_match(name, options.columns):
            raise InputError(
                f"it has the column {plain_name(name)!r} twice or more; call them "
                f"'{plain_name(name)}#1', '{plain_name(name)}#2' and "
                "so on in the option columns or "
                "rename, or leave them out of columns."
            )
        return str(name)

    def _values(self, heading: str, name: str, column: pd.Series) -> np.ndarray | None:
        options = self._options
        key = caseless_match(name, options.scale) or caseless_match(heading, options.scale)
        is_wanted = any(caseless_match(n, options.columns) for n in (heading, name))
        values = self._numbers(heading, column, has_factor=key is not None)
        if values is not None:
            return values if key is None else values * options.scale[key]
        if (reason := self._numbers.obstacle(heading, column)) is None:
            self._remarks.note(f"Skipped the column {name!r}, which holds text.")
            self._check_flags(name, column)
        elif is_wanted:
            raise InputError(f"{reason}.")
        else:
            self._unread.append(reason)
        return None

    def _limits(self, heading: str, name: str, column: Any, values: Any) -> dict[str, np.ndarray]:
        """Further columns that mark the limits among these values, and go wherever they go."""
        scale = self._options.scale
        if self._options.censored != "limit":
            return {}
        factor = scale.get(caseless_match(name, scale) or caseless_match(heading, scale), 1)
        signs = signs_of_limits(column) * np.sign(factor) + 0 * values
        found = ((side, sign) for side, sign in SIDES.items() if (signs == sign).any())
        return {flag_name(name, side): (signs == sign) + 0 * values for side, sign in found}

    def _check_flags(self, name: str, column: pd.Series) -> None:
        if re.search("qual|stat|flag|valid", name, re.IGNORECASE):
            bad = [cell for cell in column.dropna().unique()[:100] if _BAD.search(str(cell))]
            if bad:
                flagged = column.isin(bad)
                self._remarks.warn(
                    f"{name!r} marks {counted(flagged.sum(), 'row')} as "
                    f"{listing(map(str, bad))}, the first in "
                    f"line {flagged.idxmax()}, but their values were read like any other."
                )

    def _wide(self, rest: pd.DataFrame) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for heading in rest.columns:
            if (name := self._name_for(heading)) is None:
                continue
            if (values := self._values(heading, name, rest[heading])) is None:
                continue
            if name in columns:
                raise InputError(f"it has the column {name!r} twice; check the option rename.")
            columns |= {name: values} | self._limits(heading, name, rest[heading], values)
        return columns

    def _parts(self, rest: pd.DataFrame, tags: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each name's rows and values in a long table."""
        assert self._long is not None
        for name in rest.columns.drop(list(self._long)):
            self._remarks.note(f"Skipped the column {name!r}, which is neither names nor values.")
            self._check_flags(name, rest[name])
        parts: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        column, spellings = rest[self._long[1]], dict[str, str]()
        places = tags.groupby(tags, observed=True).indices
        for heading in tags.cat.categories:
            if (name := self._name_for(heading)) is None:
                continue
            if (
                values := self._values(heading, name, column.iloc[rows := places[heading]])
            ) is None:
                continue
            limits = self._limits(heading, name, column.iloc[rows], values)
            for key, own in ({name: values} | limits).items():
                earlier = parts.get(key, (rows[:0], own[:0]))
                at, own = np.r_[earlier[0], rows], np.r_[earlier[1], own]
                parts[key] = np.sort(at), own[np.argsort(at, kind="stable")]
            if spellings.setdefault(name.casefold(), name) != name:
                self._remarks.warn(
                    f"{spellings[name.casefold()]!r} and {name!r} differ only in letter case, and "
                    "stay two columns; the option rename makes them one."
                )
        return parts

    def tables(self, growing: bool) -> dict[str, FileTable]:
        frame, options, remarks = self._frame, self._options, self._remarks
        names = [*self._time_names, *([self._by] if self._by else [])]
        times = Times(np.zeros(len(frame)), "number")
        if options.period is None:
            times = read_times(frame, self._time_names, self._numbers, options, remarks)
            first = self._time_names[0]
            twins = [n for n in frame.columns if n != first and plain_name(n) == plain_name(first)]
            names += [name for name in twins if frame[name].equals(frame[first])]
        rest, runs = frame.drop(columns=names), self._runs()
        tags = None
        if self._long is not None:
            order = times.values if options.period is None else np.arange(len(rest))
            tags, naming = series_of(rest, self._long, order, runs)
            if naming[1:]:
                remarks.note(f"Named each series by {listing(naming)}.")
            rest = rest.drop(columns=[name for name in naming if name != self._long[0]])
        keys = [key.cat.codes.to_numpy() for key in (runs, tags) if key is not None]
        if options.period is not None:
            counts = pd.Series(times.values).groupby(keys or [times.values]).cumcount().to_numpy()
            times = times._replace(values=options.period * counts)
        elif not growing:
            said = len(remarks.cautions)
            check_order(times, keys, rest, remarks)
            if not keys and not any("read_runs" in str(own) for own in remarks.cautions[said:]):
                check_turns(rest, remarks)
        columns = self._wide(rest) if tags is None else {}
        parts = {} if tags is None else self._parts(rest, tags)
        if self._unread and not (columns or parts):
            raise InputError(f"{self._unread[0]}.")
        for reason in self._unread:
            remarks.warn(f"Skipped a column: {reason}.")
        self._describe()

        headings = [*names, *(rest.columns if tags is None else tags.cat.categories)]
        headings += list(map(plain_name, headings))
        everything: Any = slice(None)
        groups = {"": everything} if runs is None else runs.groupby(runs, observed=True).indices
        tables, settled, lines = {}, self._settled(times), frame.index.to_numpy()
        labels = [""] if runs is None else runs.cat.categories.tolist()
        for run, own_parts in zip(labels, _by_run(parts, runs), strict=False):
            rows = groups[run]
            own = {name: values[rows] for name, values in columns.items()}
            if tags is not None:
                rows = np.arange(len(frame)) if runs is None else rows
                within = {n: (np.searchsorted(rows, at), x) for n, (at, x) in own_parts.items()}
                firsts, own = widened(times.values[rows], within, not growing)
                rows = rows[firsts]
            found = times.values[rows], times.kind, times.unit, own, lines[rows]
            tables[run] = FileTable(self._path, *found, remarks, headings, settled)
        return tables

    def _runs(self) -> pd.Series | None:
        if self._by is None:
            return None
        if (blank := self._frame[self._by].isna()).any():
            raise InputError(f"line {blank.idxmax()} has no {self._by!r}; check the option by.")
        check_case(runs := labels_of(self._frame[self._by]), self._remarks)
        return runs

    def _describe(self) -> None:
        grid, how = self._grid, self._source
        if not how.startswith(("sheet", "Parquet")):
            how += f", separator {grid.separator!r}"
        how += ", decimal comma" if self._numbers.sign == "," else ""
        opening = Remarks(self._path)
        time = listing(self._time_names) or "the option period"
        opening.note(f"Read {counted(len(self._frame), 'row')} ({how}), with the time from {time}.")
        self._remarks.notes[:0] = opening.notes

    def _settled(self, times: Times) -> Options:
        found = {"header": self._grid.header, "separator": self._grid.separator, "long": self._long}
        found |= {"time": "+".join(self._time_names) or None}
        shown = {"decimal": self._numbers.sign, "dayfirst": times.dayfirst}
        return self._options.overridden(found | {k: v for k, v in shown.items() if v is not None})


def _by_run(parts: dict[str, Any], runs: pd.Series | None) -> Iterator[dict[str, Any]]:
    """The parts of each run in turn."""
    if runs is None:
        yield parts
        return
    codes, count, ordered = runs.cat.codes.to_numpy(), len(runs.cat.categories), {}
    for name, (rows, values) in parts.items():
        order = np.argsort(codes[rows], kind="stable")
        ends = np.searchsorted(codes[rows][order], np.arange(count + 1))
        ordered[name] = rows[order], values[order], ends.tolist()
    for run in range(count):
        yield {
            name: (rows[ends[run] : ends[run + 1]], values[ends[run] : ends[run + 1]])
            for name, (rows, values, ends) in ordered.items()
        }
