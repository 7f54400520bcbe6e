"""`jaxest filter --follow`: a filter on files that are still being written."""

import contextlib
import csv
import json
import os
import signal
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxest as je
from jaxest._cli.feeds import Feeds, FileRow
from jaxest._cli.job import Job, protect
from jaxest._errors import caseless_match, listing, printable
from jaxest._report import csv_cell

_PAUSE, _BETWEEN_SAVES = 0.5, 1.0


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
        if not stops:
            follower.catch_up(stops, is_last=True)
    print(f"{follower.online!r}\n\nEstimates: {printable(str(follower.log))}")


@contextlib.contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM end the run between two rows."""
    stops: list[int] = []
    kinds = signal.SIGINT, signal.SIGTERM
    old = {kind: signal.signal(kind, lambda number, _: stops.append(number)) for kind in kinds}
    try:
        yield stops
    finally:
        for kind, handler in old.items():
            signal.signal(kind, handler)


class _Follower:
    def __init__(self, job: Job, window: float | None) -> None:
        if job.interpolate:
            raise je.InputError("--interpolate needs later rows, so it cannot go with --follow.")
        if job.censored == "limit":
            raise je.InputError("--follow takes no limits; give --censored another value.")
        self.job, self.log, self.saved = job, job.folder / "follow.csv", job.folder / "online.json"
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
        reading = json.loads(json.dumps(job.reading))
        known = self.progress.setdefault("reading", reading)
        if changed := [f"--{name}" for name, value in known.items() if reading[name] != value]:
            raise je.InputError(
                f"The options {listing(changed)} differ from those with which {self.saved} was "
                "made; use those, or choose another --out."
            )
        if not self.saved.exists() and (lost := [f for f in job.files if not f.exists()]):
            raise je.InputError(f"Cannot read {lost[0]}: there is no such file.")
        self.feeds = Feeds(job, self.progress)

    def catch_up(self, stops: list[int], is_last: bool = False) -> bool:
        """Whether there was anything new."""
        has_news = self.feeds.poll()
        if not len(self.feeds) or (not is_last and self._awaits_inputs()):
            return has_news
        self.job.folder.mkdir(parents=True, exist_ok=True)
        if not self.saved.exists():  # So that no estimate is ever without a filter.
            self.online.save(self.saved)
        with open(self.log, "a+", encoding="utf-8", newline="") as file:
            file.truncate(min(self.progress["log_bytes"], file.tell()))  # Written, but never saved.
            writer, due = csv.writer(file, lineterminator="\n"), time.monotonic() + _BETWEEN_SAVES
            if not file.seek(0, os.SEEK_END):
                writer.writerow(map(csv_cell, self._estimate()))
            try:
                while len(self.feeds) and not stops and (is_last or not self._awaits_inputs()):
                    if self._take(rows := self.feeds.next_rows()):
                        writer.writerow(self._estimate().values())
                    self.feeds.take(rows)
                    if time.monotonic() > due:
                        self._save(file)
                        due = time.monotonic() + _BETWEEN_SAVES
            finally:
                self._save(file)
        shown = list(self._estimate().items())[:9]
        print(printable(", ".join(f"{name} {value:.6g}" for name, value in shown)), flush=True)
        return True

    def _save(self, log: Any) -> None:
        log.flush()
        os.fsync(log.fileno())
        self.progress["log_bytes"] = log.tell()
        self.online.save(self.saved)

    def _values(self, rows: list[FileRow]) -> dict[str, float]:
        values: dict[str, float] = {}
        if np.isnan(self.online.time):
            labels = self.online._stepper.columns.labels
            before = self.job.reading["before"].items()
            values = {own: value for name, value in before if (own := caseless_match(name, labels))}
        return values | {name: value for row in rows for name, value in row.values.items()}

    def _awaits_inputs(self) -> bool:
        """Whether the first row lacks an input that a line not yet written may give."""
        if not np.isnan(self.online.time):
            return False
        rows = self.feeds.next_rows()
        if self._is_early(rows) or self._values(rows).keys() >= set(self.job.model.input_names):
            return False
        return len(rows) == len(self.feeds) or not self.feeds.is_complete

    def _is_early(self, rows: list[FileRow]) -> bool:
        return self.job.start is not None and rows[0].time < 0

    def _take(self, rows: list[FileRow]) -> bool:
        if self._is_early(rows):
            return False
        try:
            self.online._take(rows[0].time, self._values(rows), rows[0].repeat)
        except je.InputError as error:
            if not rows[0].time < self.online.time:
                raise
            print(printable(f"Skipped {self.feeds.place_of(rows[0])}: {error}"), file=sys.stderr)
            return False
        return True

    def _estimate(self) -> dict[str, float]:
        online = self.online
        means, sds = online.mean, getattr(online, "std", None)
        estimate = {"time": online.time}
        for name in self.job.model.state_names:
            estimate[name] = float(means[name])
            estimate |= {} if sds is None else {f"{name}.sd": float(sds[name])}
        return estimate
