"""The rows of several growing files, each once, in the order of their times."""

import collections
import dataclasses
import hashlib
import itertools
import sys
import zlib
from typing import Any, NamedTuple

import numpy as np

from jaxest._cli.job import Job
from jaxest._data.files import merge
from jaxest._data.files.growing import GrowingFile, NewRows
from jaxest._data.files.options import HOURS, Options, choose
from jaxest._data.files.remarks import Remarks
from jaxest._data.files.table import FileTable
from jaxest._errors import InputError, caseless_match, printable, suggestion
from jaxest._integrate import needs_of

_REMEMBERED = 1000
"""A file's latest times, of which the rows are counted."""


class FileRow(NamedTuple):
    """One row of one file."""

    turn: float
    """The latest time in its file so far, by which the files are interleaved."""
    key: str
    time: float
    values: dict[str, float]
    repeat: int
    """How many rows of the same time precede it in its file, unless that is a long table."""


class Feeds:
    """`progress` is saved with the filter, and holds a count and checksum of the rows taken."""

    def __init__(self, job: Job, progress: dict[str, Any]) -> None:
        choose("unit", job.unit, tuple(HOURS))
        names = (field.name for field in dataclasses.fields(Options))
        self._job, self._options = job, Options(**{name: job.reading[name] for name in names})
        self._files = {str(i): GrowingFile(str(f), self._options) for i, f in enumerate(job.files)}
        self._progress, self._taken = progress, progress.setdefault("taken", {})
        self._waiting = {key: collections.deque[FileRow]() for key in self._files}
        self._tables: dict[str, FileTable] = {}
        self._turns, self._said = dict.fromkeys(self._files, -np.inf), set[str]()
        self._repeats: dict[str, collections.Counter[float]] = {}
        needs = needs_of(job.model._structure)
        self._labels = (*needs.inputs, *needs.events, *needs.outputs)

    @property
    def is_complete(self) -> bool:
        """Whether every file has had a row."""
        return len(self._tables) == len(self._files)

    def poll(self) -> bool:
        """Read what is new, and say whether there was any."""
        news = {key: found for key, file in self._files.items() if (found := file.news())}
        self._tables |= {key: new.table for key, new in news.items()}
        if news and self._progress["origin"] is None:
            origin = merge.origin_of(list(self._tables.values()), self._job.start, self._options)
            self._progress["origin"] = np.asarray(origin).item()
        if any(new.is_whole for new in news.values()):
            self._check([new.table for new in news.values() if new.is_whole])
        for key, new in news.items():
            entries = self._entries(key, new)
            if new.is_whole:
                entries = self._not_yet_taken(key, new.table, entries)
            self._waiting[key].extend(entries)
        return bool(news)

    def _check(self, new: list[FileTable]) -> None:
        """What the command checks and says when it does not follow."""
        tables, remarks = list(self._tables.values()), Remarks()
        merge.origin_of(tables, None, self._options)
        for table in new:
            remarks.extend(table.remarks)
        merge.unit_of(tables, self._progress["origin"], self._job.unit, remarks)
        cautions = set(map(str, remarks.cautions))
        for note in (note for note in remarks.notes if note not in self._said):
            if note in cautions:
                print(printable(f"Warning: {note}"), file=sys.stderr)
            else:
                print(printable(note), flush=True)
        self._said.update(remarks.notes)
        # The names in a long table may be yet to come.
        if not self.is_complete or any(table.settled.long for table in tables):
            return
        merge.check_names(tables, [self._options] * len(tables))
        known = [name for table in tables for name in table.columns]
        for name in (*self._labels, *self._job.reading["before"]):
            if not any(caseless_match(name, table.columns) for table in tables):
                hint = suggestion(name, known)
                raise InputError(f"The files have no column for {name!r}; {hint}")

    def _entries(self, key: str, new: NewRows) -> list[FileRow]:
        table, first = new.table, new.first
        times = merge.elapsed(table, self._progress["origin"], self._job.unit)[first:]
        if not new.is_whole and self._options.period is not None:
            elapsed = merge.elapsed(table, self._progress["origin"], self._job.unit)
            times = times + self._turns[key] - elapsed[first - 1]
        turns = np.maximum.accumulate(np.r_[-np.inf if new.is_whole else self._turns[key], times])
        self._turns[key] = turns[-1]
        found = {label: caseless_match(label, table.columns) for label in self._labels}
        columns = {name: table.columns[own][first:].tolist() for name, own in found.items() if own}
        seen = collections.Counter() if new.is_whole else self._repeats[key]
        entries = []
        for row, (turn, time) in enumerate(zip(turns[1:].tolist(), times.tolist(), strict=True)):
            values = {name: own[row] for name, own in columns.items() if own[row] == own[row]}
            entries.append(FileRow(turn, key, time, values, seen[time]))
            seen[time] += not table.settled.long
        self._repeats[key] = collections.Counter(dict(list(seen.items())[-_REMEMBERED:]))
        return entries

    def _not_yet_taken(self, key: str, table: FileTable, entries: list[FileRow]) -> list[FileRow]:
        """The new rows of a whole file: the same one grown, or the next after a rotation."""
        count, checksum, latest = self._taken.get(key, (0, 0, None))
        is_same = _checksum(entries[:count], 0) == checksum
        if (old := self._progress["files"].pop(key, None)) is not None:
            count, is_same = old[0], _digest(table, old[0]) == old[1]
            self._taken[key] = count, _checksum(entries[:count], 0), entries[:count][-1].turn
        waiting = self._waiting[key]
        if is_same and len(entries) >= count:
            waiting.clear()
            return entries[count:]
        if latest is None or min(entry.time for entry in entries) <= latest:
            raise InputError(
                f"The first {count} rows of {table.path} are no longer those that were filtered, "
                "nor do its rows come after them; to start again, choose another --out."
            )
        waiting.clear()
        self._taken[key] = 0, 0, latest
        return entries

    def __len__(self) -> int:
        return sum(map(len, self._waiting.values()))

    def next_rows(self) -> list[FileRow]:
        """The next row, and those of the same time that complete it. They wait until `take`."""
        queues = [queue for queue in self._waiting.values() if queue]
        first = min((queue[0] for queue in queues), key=lambda entry: entry.turn)
        rows, names = list[FileRow](), set[str]()
        for queue in sorted(queues, key=lambda queue: queue[0] is not first):
            for entry in itertools.takewhile(lambda entry: entry.time == first.time, queue):
                is_apart = entry.repeat != first.repeat or not entry.values
                if rows and (is_apart or names & entry.values.keys()):
                    break
                rows.append(entry)
                names |= entry.values.keys()
        return rows

    def take(self, rows: list[FileRow]) -> None:
        for entry in rows:
            count, checksum, _ = self._taken.get(entry.key, (0, 0, None))
            self._taken[entry.key] = count + 1, _checksum([entry], checksum), entry.turn
            self._waiting[entry.key].popleft()

    def place_of(self, entry: FileRow) -> str:
        return f"row {self._taken.get(entry.key, [0])[0] + 1} of {self._files[entry.key].path}"


def _checksum(entries: list[FileRow], checksum: int) -> int:
    for entry in entries:
        numbers = " ".join(f"{value:.7g}" for value in entry.values.values())
        checksum = zlib.crc32(f"{entry.time:.13g} {numbers}\n".encode(), checksum)
    return checksum


def _digest(table: FileTable, rows: int) -> str:
    """What a saved filter without `taken` holds under `files`, beside its count of rows."""
    digest = hashlib.sha256(np.asarray(table.times[:rows], "<f8").tobytes())
    for _, values in sorted(table.columns.items()):
        if not np.isnan(values[:rows]).all():
            digest.update(np.asarray(np.nan_to_num(values[:rows], nan=np.inf), "<f4").tobytes())
    return digest.hexdigest()
