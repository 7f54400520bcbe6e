"""The rows of several growing files, each once, in the order of their times."""

import collections
import dataclasses
import itertools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxest._cli.job import Job
from jaxest._cli.ledger import FileRow, Ledger, taken_before
from jaxest._data.files import merge
from jaxest._data.files.folders import Finder
from jaxest._data.files.growing import GrowingFile, NewRows
from jaxest._data.files.options import HOURS, Options, choose
from jaxest._data.files.remarks import Remarks
from jaxest._data.files.table import FileTable
from jaxest._errors import InputError, caseless_match, printable, suggestion
from jaxest._integrate import needs_of
from jaxest._propagate.matching import may_be_meant

_REMEMBERED = 1000
"""A file's latest times, of which the rows are counted."""


class Feeds:
    """`progress` is saved with the filter, and holds each file's ledger."""

    def __init__(self, job: Job, progress: dict[str, Any], warn: Callable[[str], None]) -> None:
        choose("unit", job.reading["unit"], tuple(HOURS))
        names = (field.name for field in dataclasses.fields(Options))
        self._job, self._options = job, Options(**{name: job.reading[name] for name in names})
        self._finder = Finder(self._options, job.reading["files"], job.metadata)
        self._progress, self._warn = progress, warn
        saved = progress.setdefault("ledgers", {})
        self._ledgers = {key: Ledger(key, own) for key, own in saved.items()}
        self._files: dict[str, GrowingFile] = {}
        self._waiting: dict[str, collections.deque[FileRow]] = {}
        self._tables: dict[str, FileTable] = {}
        self._turns, self._said = dict[str, float](), set[str]()
        self._repeats: dict[str, collections.Counter[float]] = {}
        self._counts: dict[str, int] = {}
        self._doubted: list[str] = []
        """Files in which some row has changed, and no ledger says which."""
        self._needs = needs_of(job.model._structure)
        self._labels = (*self._needs.inputs, *self._needs.events, *self._needs.outputs)

    @property
    def is_complete(self) -> bool:
        """Whether every file has had a row."""
        return len(self._tables) == len(self._files)

    @property
    def kind(self) -> str:
        """That of the times, as in `FileTable`."""
        return str(self._progress.get("kind", "number"))

    @property
    def floor(self) -> float:
        """The time from which it is known what was taken."""
        firm = math.nextafter(self._progress.get("firm", -math.inf), math.inf)
        return max([firm, *(ledger.floor for ledger in self._ledgers.values())])

    def _look(self) -> None:
        """A folder may get further files."""
        for place, source in enumerate(self._job.paths):
            for path, options in self._finder.files(source, may_be_empty=True).items():
                key = f"{place}/{os.path.basename(path)}" if source.is_dir() else str(place)
                if key not in self._files:
                    self._files[key] = GrowingFile(path, options)

    def poll(self) -> bool:
        """Read what is new, and say whether there was any."""
        self._look()
        news = {key: found for key, file in self._files.items() if (found := file.news())}
        self._tables |= {key: new.table for key, new in news.items()}
        if news and self._progress["origin"] is None:
            tables = list(self._tables.values())
            origin = merge.origin_of(tables, self._job.settings["start"], tables[0].settled)
            self._progress["origin"] = np.asarray(origin).item()
        if any(new.is_whole for new in news.values()):
            self._check([new.table for new in news.values() if new.is_whole])
        for key, new in news.items():
            self._progress["kind"], rows = new.table.kind, self._entries(key, new)
            if key not in self._ledgers:
                self._ledgers[key] = Ledger(key, self._progress["ledgers"].setdefault(key, {}))
                count, is_same = taken_before(self._progress, key, new.table, rows)
                self._doubted += [] if is_same else [new.table.path]
                for row in rows[:count]:
                    self._ledgers[key].note(row, is_taken=True)
            if not new.is_whole:
                self._ledgers[key].appended(rows)
            elif self._ledgers[key].rewritten(rows):
                self._too_old(new.table.path, f"before time {self._ledgers[key].floor:g}")
        return bool(news)

    def _too_old(self, path: str, when: str) -> None:
        self._warn(
            f"{path} has changed {when}, which is beyond the window, so the estimates keep the "
            "old values. To take the change in, start again with another --out."
        )

    def corrections(self, reach: float) -> dict[float, str]:
        """Line up the new rows. By time, the files whose rows have to be taken back first."""
        reach, found = max(reach, self.floor), dict[float, str]()
        can_rewind = not (self._progress.get("taken") or self._progress.get("files"))
        while self._doubted and can_rewind:
            found[reach] = path = self._doubted.pop()
            self._warn(f"{path} has changed. Only a change within the window is taken in.")
        for key, ledger in self._ledgers.items():
            changes, path = ledger.changes(reach), self.path_of(key)
            self._waiting[key] = collections.deque(changes.new)
            found |= dict.fromkeys(changes.corrected if can_rewind else (), path)
            if old := sorted(changes.too_old):
                self._too_old(
                    path, f"at time {old[0]:g}" + f" and {len(old) - 1} more" * (len(old) > 1)
                )
        return found

    def path_of(self, key: str) -> str:
        return self._files[key].path if key in self._files else key.partition("/")[2]

    def withdraw(self, since: float) -> None:
        for ledger in self._ledgers.values():
            ledger.withdraw(since)

    def forget(self, reach: float) -> None:
        for ledger in self._ledgers.values():
            ledger.forget(reach)

    def _check(self, new: list[FileTable]) -> None:
        """What the command checks and says when it does not follow."""
        tables, remarks = list(self._tables.values()), Remarks()
        merge.origin_of(tables, None, self._options)
        for table in new:
            remarks.extend(table.remarks)
        merge.unit_of(tables, self._progress["origin"], self._job.reading["unit"], remarks)
        # The names in a long table may be yet to come, and so may the files of a folder.
        if self.is_complete and not any(table.settled.long for table in tables):
            try:
                self._check_names(tables, remarks)
            except InputError as error:
                if not any(source.is_dir() for source in self._job.paths):
                    raise
                remarks.warn(f"So far, {str(error)[0].lower()}{str(error)[1:]}")
        cautions = set(map(str, remarks.cautions))
        for note in (note for note in remarks.notes if note not in self._said):
            if note in cautions:
                self._warn(note)
            else:
                print(printable(note), flush=True)
        self._said.update(remarks.notes)

    def _check_names(self, tables: list[FileTable], remarks: Remarks) -> None:
        self._finder.check_patterns(table.path for table in tables)
        merge.check_names(tables, [table.settled for table in tables])
        known = [
            *dict.fromkeys(name for table in tables for name in table.columns),
            *self._job.constants,
        ]
        spare = [name for name in known if not caseless_match(name, self._labels)]
        absent = [
            n for n in (*self._labels, *self._job.reading["before"]) if not caseless_match(n, known)
        ]
        for name in absent:
            is_needed = name not in self._needs.outputs or set(self._needs.outputs) <= set(absent)
            if is_needed or may_be_meant(name, spare):
                raise InputError(
                    f"The files have no column for {name!r}; {suggestion(name, known)}"
                )
            remarks.note(f"Nothing measures {name!r}.")

    def _entries(self, key: str, new: NewRows) -> list[FileRow]:
        table, first = new.table, new.first
        elapsed = merge.elapsed(table, self._progress["origin"], self._job.reading["unit"])
        times = elapsed[first:]
        if not new.is_whole and table.settled.period is not None:
            times = times + self._turns[key] - elapsed[first - 1]
        turns = np.maximum.accumulate(np.r_[-np.inf if new.is_whole else self._turns[key], times])
        self._turns[key] = turns[-1]
        found = {label: caseless_match(label, table.columns) for label in self._labels}
        columns = {name: table.columns[own][first:].tolist() for name, own in found.items() if own}
        seen = collections.Counter() if new.is_whole else self._repeats[key]
        entries, before = [], 0 if new.is_whole else self._counts[key]
        self._counts[key] = before + len(times)
        for row, (turn, time) in enumerate(zip(turns[1:].tolist(), times.tolist(), strict=True)):
            values = {name: own[row] for name, own in columns.items() if own[row] == own[row]}
            entries.append(FileRow(turn, key, time, values, seen[time], before + row + 1))
            seen[time] += not table.settled.long
        self._repeats[key] = collections.Counter(dict(list(seen.items())[-_REMEMBERED:]))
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

    def news_in(self, row: FileRow) -> dict[str, float]:
        """A value that another file has given for the same time is one measurement."""
        others = (own.values_at(row.time) for key, own in self._ledgers.items() if key != row.key)
        known = {pair for rows in others for values in rows for pair in values.items()}
        return {name: value for name, value in row.values.items() if (name, value) not in known}

    def take(self, rows: list[FileRow], is_taken: bool) -> None:
        for row in rows:
            self._ledgers[row.key].note(self._waiting[row.key].popleft(), is_taken)

    def place_of(self, row: FileRow) -> str:
        return f"row {row.number} of {self.path_of(row.key)}"
