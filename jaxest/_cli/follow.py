"""`jaxest filter --follow`: a filter on files that are still being written."""

import contextlib
import csv
import dataclasses
import hashlib
import os
import signal
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxest as je
from jaxest._cli.job import Job, protect
from jaxest._data.files import merge
from jaxest._data.files.grid import NoRowsError
from jaxest._data.files.options import HOURS, Options, choose
from jaxest._data.files.table import FileTable, read_table
from jaxest._dynamics.timeline import needs_of
from jaxest._errors import caseless_match, suggestion
from jaxest._report.tables import csv_cell, printable

_PAUSE = 0.5


def follow(job: Job, window: float | None, idle: float | None) -> None:
    """Filter each new row, append its estimate to a file, and save the filter, until stopped."""
    follower, last_news = _Follower(job, window), time.monotonic()
    with _stop_requests() as stops:
        while not stops:
            if follower.catch_up(stops):
                last_news = time.monotonic()
            elif idle is not None and time.monotonic() - last_news >= idle:
                break
            else:
                time.sleep(_PAUSE)
    print(f"{follower.online!r}\n\nEstimates: {printable(str(follower.log))}")


@contextlib.contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM end the run between two rows."""
    stops: list[int] = []
    old = {
        kind: signal.signal(kind, lambda number, _: stops.append(number))
        for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield stops
    finally:
        for kind, handler in old.items():
            signal.signal(kind, handler)


class _Follower:
    def __init__(self, job: Job, window: float | None) -> None:
        if job.interpolate:
            raise je.InputError("--interpolate needs later rows, so it cannot go with --follow.")
        choose("unit", job.unit, tuple(HOURS))
        self.job, self.log, self.saved = job, job.folder / "follow.csv", job.folder / "online.json"
        self.options = Options(
            **{field.name: job.reading[field.name] for field in dataclasses.fields(Options)}
        )
        self.versions: Any = None
        protect([job.path, *job.files], [self.log, self.saved])
        if self.saved.exists():
            self.online = je.Online.load(self.saved, job.model, method=job.method)
            if self.online._extra is None or window not in (None, self.online._window):
                raise je.InputError(
                    f"{self.saved} comes from another kind of run, or window; choose another --out."
                )
        elif self.log.exists() and len(self.log.read_bytes().splitlines()) > 1:
            raise je.InputError(
                f"{self.log} has no saved filter beside it; move it, or choose another --out."
            )
        else:
            t0 = 0.0 if job.t0 is None and job.start is not None else job.t0
            self.online = je.Online(job.model, method=job.method, window=window or 0.0, t0=t0)
            self.online._extra = {"origin": None, "files": {}, "log_bytes": 0}
        # Saved with the filter, in one step: what has been read, and how much has been written.
        self.progress: dict[str, Any] = self.online._extra

    def _tables(self) -> dict[str, FileTable]:
        tables = {}
        for index, path in enumerate(self.job.files):
            with contextlib.suppress(NoRowsError):
                tables[str(index)] = read_table(str(path), self.options, growing=True)
        return tables

    def _news(self) -> list[tuple[float, str, FileTable, int]]:
        """The rows not yet taken in: each file's in its own order, files interleaved by time."""
        versions = [
            (s.st_size, s.st_mtime_ns) for s in (os.stat(f) for f in self.job.files if f.exists())
        ]
        if versions == self.versions:
            return []
        self.versions, tables, news = versions, self._tables(), []
        if tables and self.progress["origin"] is None:
            self.progress["origin"] = np.asarray(
                merge.origin_of(list(tables.values()), self.job.start, self.options)
            ).item()
        if len(tables) == len(self.job.files):
            self._check_columns(list(tables.values()))
        for key, table in tables.items():
            done, digest = self.progress["files"].get(key, (0, _digest(table, 0)))
            if _digest(table, done) != digest:
                raise je.InputError(
                    f"The first {done} rows of {table.path} are no longer those that were "
                    "filtered; to start again, choose another --out."
                )
            times = merge.elapsed(table, self.progress["origin"], self.job.unit)
            order = np.maximum.accumulate(times)
            news += [(order[row], key, row, times[row], table) for row in range(done, len(times))]
        return [
            (when, key, table, row)
            for _, key, row, when, table in sorted(news, key=lambda entry: entry[:3])
        ]

    def _check_columns(self, tables: list[FileTable]) -> None:
        merge.origin_of(tables, None, self.options)
        known, needs = (
            [name for table in tables for name in table.columns],
            needs_of(self.job.model._blueprint),
        )
        for name in (*needs.inputs, *needs.events, *needs.outputs):
            if not any(table.long or caseless_match(name, table.columns) for table in tables):
                raise je.InputError(
                    f"The files have no column for the model's {name!r}; {suggestion(name, known)}"
                )

    def catch_up(self, stops: list[int]) -> bool:
        if not (news := self._news()):
            return False
        self.job.folder.mkdir(parents=True, exist_ok=True)
        taken: dict[str, tuple[FileTable, int]] = {}
        with open(self.log, "a+", encoding="utf-8", newline="") as file:
            file.truncate(
                min(self.progress["log_bytes"], file.tell())
            )  # Rows written but never saved.
            writer = csv.writer(file, lineterminator="\n")
            if not file.seek(0, os.SEEK_END):
                writer.writerow(map(csv_cell, self._estimate()))
            try:
                for when, key, table, row in news:
                    if stops:
                        break
                    if self._take(when, table, row):
                        writer.writerow(self._estimate().values())
                    taken[key] = table, row + 1
            finally:
                file.flush()
                os.fsync(file.fileno())
                self.progress["files"] |= {
                    key: (n, _digest(table, n)) for key, (table, n) in taken.items()
                }
                self.progress["log_bytes"] = file.tell()
                self.online.save(self.saved)
        shown = list(self._estimate().items())[:9]
        print(printable(", ".join(f"{name} {value:.6g}" for name, value in shown)), flush=True)
        return True

    def _take(self, when: float, table: FileTable, row: int) -> bool:
        online, labels = self.online, self.online._stepper.columns.labels
        found = {name: caseless_match(name, table.columns) for name in labels}
        values = {name: table.columns[column][row] for name, column in found.items() if column}
        if np.isnan(online.time):
            values = self.job.reading["before"] | {
                name: v for name, v in values.items() if not np.isnan(v)
            }
        if self.job.start is not None and when < 0:
            return False
        try:
            online.update(when, values)
        except je.InputError as error:
            if not when < online.time:
                raise
            print(printable(f"Skipped row {row + 1} of {table.path}: {error}"), file=sys.stderr)
            return False
        return True

    def _estimate(self) -> dict[str, float]:
        online = self.online
        means, sds = online.mean, getattr(online, "std", None)
        estimate = {"time": online.time}
        for name in self.job.model.state_names:
            estimate |= {name: float(means[name])} | (
                {} if sds is None else {f"{name}.sd": float(sds[name])}
            )
        return estimate


def _digest(table: FileTable, rows: int) -> str:
    """A fingerprint of the first rows, which columns that appear later leave as it is."""
    digest = hashlib.sha256(np.asarray(table.times[:rows], "<f8").tobytes())
    for _, values in sorted(table.columns.items()):
        if not np.isnan(values[:rows]).all():
            digest.update(np.asarray(np.nan_to_num(values[:rows], nan=np.inf), "<f4").tobytes())
    return digest.hexdigest()
