"""`jaxest filter --follow`: a filter on files that are still being written, or on live signals."""

import contextlib
import json
import math
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxest as je
from jaxest._cli.feeds import Feeds
from jaxest._cli.job import Job, protect
from jaxest._cli.ledger import FileRow
from jaxest._cli.log import Log, clock_of
from jaxest._cli.plant.link import Access
from jaxest._cli.plant.signals import Signals
from jaxest._data.files.options import HOURS
from jaxest._errors import caseless_match, listing, printable
from jaxest._propagate.matching import with_constants

_PAUSE, _BETWEEN_SAVES, _BETWEEN_PAGES = 0.5, 1.0, 2.0
_EVENTS, _LATE = 20, 500
"""How many of each the page shows."""


def follow(job: Job, window: float | None, idle: float | None, access: Access | None) -> None:
    """Filter each new row, append its estimate to a file, and save the filter, until stopped."""
    follower = _Follower(job, window, access)
    with _stop_requests() as stops:
        try:
            follower.open()
            last_news = time.monotonic()
            while not stops:
                if follower.catch_up(stops):
                    last_news = time.monotonic()
                elif idle is not None and time.monotonic() - last_news >= idle:
                    break
                elif access is None:
                    time.sleep(_PAUSE)
                follower.show(quiet=time.monotonic() - last_news)
            if not stops:
                follower.catch_up(stops, is_last=True)
        finally:
            if follower.signals is not None:
                follower.signals.close()
            follower.show(has_stopped=True)
    print(f"{follower.online!r}\n\nEstimates: {printable(str(follower.log.path))}")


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
    def __init__(self, job: Job, window: float | None, access: Access | None) -> None:
        if job.reading["interpolate"]:
            raise je.InputError("--interpolate needs later rows, so it cannot go with --follow.")
        patterns = filter(None, (job.reading["files"] or {}).values())
        if any(own.get("censored") == "limit" for own in (job.reading, *patterns)):
            raise je.InputError("--follow takes no limits; give --censored another value.")
        self.job, log, self.saved = job, job.folder / "follow.csv", job.folder / "online.json"
        protect([job.path, *job.paths], [log, self.saved])
        t0 = job.settings["t0"]
        self._t0 = 0.0 if t0 is None and job.settings["start"] is not None else t0
        self.online = self._resumed(window, log)
        # Saved with the filter, in one step: what has been read, and how much has been written.
        self.progress: dict[str, Any] = self.online._extra
        self._check_options()
        if not self.saved.exists() and (lost := [f for f in job.paths if not f.exists()]):
            raise je.InputError(f"Cannot read {lost[0]}: there is no such file.")
        if self.saved.exists() and ("signals" in self.progress) != (access is not None):
            raise je.InputError(f"{self.saved} had another kind of source; choose another --out.")
        self.log = Log(log, self.online, self.progress)
        known = self.progress, self.log.columns, self._opening(), self._warn
        self.signals = None if access is None else Signals(job, access, *known)
        self.feeds: Any = Feeds(job, self.progress, self._warn) if access is None else self.signals
        self._notes: list[str] = self.progress.setdefault("notes", [])
        self._events: list[Any] = self.progress.setdefault("events", [])
        self._late: list[Any] = self.progress.setdefault("late", [])
        self._shown, self._drawn, self._page_due = "", 0, time.monotonic() + _BETWEEN_PAGES
        if self.online._rows:
            self.progress.setdefault("latest", self.online.time)
        if self.online._retuned:
            self._note(f"Retuned {', '.join(self.online._retuned)}.")
        if any(change.startswith("'initial.") for change in self.online._retuned):
            self._warn("The start lies in the past; to apply its new values, choose another --out.")
        if self.saved.exists():
            self.log.repair()
            self.online.save(self.saved)

    def open(self) -> None:
        if self.signals is not None:
            self.signals.open(self.online._reach, may_wait=self.saved.exists())
            self._save()
            print(f"Listening to {printable(self.job.address or '')}", flush=True)

    def _resumed(self, window: float | None, log: Path) -> je.Online:
        model, method = with_constants(self.job.model, self.job.constants), self.job.method
        if self.saved.exists():
            online = je.Online.load(self.saved, model, method=method, retune=True)
            if online._extra is None or window not in (None, online._window):
                raise je.InputError(
                    f"{self.saved} comes from another kind of run, or window; choose another --out."
                )
            return online
        if log.exists() and len(log.read_bytes().splitlines()) > 1:
            raise je.InputError(
                f"{log} has no saved filter beside it; move it, or choose another --out."
            )
        online = je.Online(model, method=method, window=window or 0.0, t0=self._t0)
        online._extra = {"origin": None, "log_bytes": 0}
        return online

    def _check_options(self) -> None:
        inputs = {n: str(v) for n, v in self._constant_inputs().items()}
        reading = json.loads(json.dumps(self.job.settings | {"metadata": inputs}, default=str))
        known = self.progress.setdefault("reading", reading)
        if changed := [f"--{name}" for name, value in known.items() if reading[name] != value]:
            flags = ["--options" if name == "--files" else name for name in changed]
            raise je.InputError(
                f"The options {listing(flags)} differ from those with which {self.saved} was "
                "made; use those, or choose another --out."
            )

    def _constant_inputs(self) -> dict[str, float]:
        found = (
            (caseless_match(n, self.job.model.input_names), v)
            for n, v in self.job.constants.items()
        )
        return {name: value for name, value in found if name and not math.isnan(value)}

    def _clock(self) -> str:
        if not self.online._rows:
            return ""
        return clock_of(
            self.online.time, self.progress["origin"], self.feeds.kind, self.job.reading["unit"]
        )

    def _warn(self, sentence: str, opening: str = "Warning: ") -> None:
        """On the terminal, and among the events of the page."""
        print(printable(f"{opening}{sentence}"), file=sys.stderr, flush=True)
        self._events[:] = [
            *self._events[1 - _EVENTS :],
            [self.online.time, self._clock(), sentence],
        ]

    def _note(self, sentence: str) -> None:
        """In the next line of the log too."""
        self._warn(sentence, "")
        self._notes.append(sentence)

    def catch_up(self, stops: list[int], is_last: bool = False) -> bool:
        """Whether there was anything new."""
        if (has_news := self.feeds.poll()) or is_last:
            while found := self.feeds.corrections(self.online._reach) or self._earlier_start():
                since = min(found)
                self._note(f"Filtered again from time {since:g}, where {found[since]} has changed.")
                self.online._rewind(since, self._t0)
                self.feeds.withdraw(since)
                self._late[:] = [row for row in self._late if row[0] < since]
        if not self._can_go_on(is_last) and not (self.online._rows and (has_news or self._notes)):
            if has_news and self.signals is not None:
                self._save()
            return has_news
        if not self.saved.exists():  # So that no estimate is ever without a filter.
            self._save()
        due = time.monotonic() + _BETWEEN_SAVES
        try:
            while not stops and self._can_go_on(is_last):
                self._take(self.feeds.next_rows())
                if time.monotonic() > due:
                    self._save()
                    due = time.monotonic() + _BETWEEN_SAVES
            if self._notes and self.online._rows:
                self._write()
        finally:
            self._save()
        if self.online._rows:
            self._print()
        return True

    def _earlier_start(self) -> dict[float, str]:
        """The time and the file of a late row with which the run would have begun."""
        if self._t0 is not None or not self.online._rows or not len(self.feeds):
            return {}
        (first, *_), opening = (rows := self.feeds.next_rows()), self._opening()
        given = {*opening, *(name for row in rows for name in row.values)}
        is_first = self.online._reach <= first.time == first.turn < self.online._rows[0][0]
        can_begin = given >= set(self.job.model.input_names) and first.time >= self.feeds.floor
        return {first.time: self.feeds.path_of(first.key)} if is_first and can_begin else {}

    def _print(self) -> None:
        outputs, model = self.online.outputs, self.job.model
        shown = {name: outputs[name] for name in model.output_names}
        shown |= {name: self.online.mean[name] for name in model.state_names if name not in shown}
        parts = [f"{name} {value:.6g}" for name, value in list(shown.items())[:8]]
        print(
            printable(
                ", ".join(filter(None, [f"time {self.online.time:.6g}", self._clock(), *parts]))
            ),
            flush=True,
        )

    def _save(self) -> None:
        if not self.saved.exists():
            self.job.folder.mkdir(parents=True, exist_ok=True)
            self.log.repair()
        self.log.flush()
        self.feeds.forget(self.online._reach)
        self.online.save(self.saved)
        if self.signals is not None:
            self.signals.confirm()

    def _write(self) -> None:
        now, health = self.online.time, self.online.health
        latest = self.progress.get("latest", -math.inf)
        line = self.log.add(
            self.online, health, self._clock(), now <= latest, " ".join(self._notes)
        )
        if self.signals is not None:
            self.signals.publish(line)
        self._notes.clear()
        if now >= latest or not len(self.feeds):
            # A time that lay far ahead was mistyped, and has been corrected.
            self.progress["latest"] = (
                now if now < latest - self.online._window else max(now, latest)
            )
            if (said := "" if health.ok else health.message) != self.progress.get("health", ""):
                when = f"at time {now:g}" + f" ({self._clock()})" * (self.feeds.kind != "number")
                self._warn(health.message, f"{'Alarm' if said else 'Cleared'} {when}: ")
                self.progress["health"] = said

    def _opening(self) -> dict[str, float]:
        """The inputs that hold from the start."""
        labels, before = self.online._stepper.columns.labels, self.job.reading["before"].items()
        values = {own: value for name, value in before if (own := caseless_match(name, labels))}
        return values | self._constant_inputs()

    def _values(self, rows: list[FileRow]) -> dict[str, float]:
        values = {name: value for row in rows for name, value in self.feeds.news_in(row).items()}
        return values if self.online._rows else self._opening() | values

    def _can_go_on(self, is_last: bool) -> bool:
        """Not while the first row lacks an input that a line not yet written may give."""
        if not len(self.feeds) or self.online._rows or is_last:
            return bool(len(self.feeds))
        rows = self.feeds.next_rows()
        if self._is_early(rows) or self._values(rows).keys() >= set(self.job.model.input_names):
            return True
        return len(rows) < len(self.feeds) and self.feeds.is_complete

    def _is_early(self, rows: list[FileRow]) -> bool:
        return self.job.settings["start"] is not None and rows[0].time < 0

    def _take(self, rows: list[FileRow]) -> None:
        (first, *_), values, latest = rows, self._values(rows), self.online.time
        is_in_reach, is_new = first.time >= max(self.online._reach, self.feeds.floor), False
        try:
            if not self._is_early(rows) and (values or not first.time <= latest):
                if not is_in_reach:
                    self.online._check_time(first.time)
                    raise je.InputError(
                        f"The rows around the time {first.time:g} are no longer kept."
                    )
                self.online._take(first.time, values, first.repeat)
                is_new = True
        except (je.InputError, je.NumericalError) as error:
            if self.signals is not None:
                self.signals.refuse(error)
            elif first.time <= latest and isinstance(error, je.InputError):
                self._warn(f"Skipped {self.feeds.place_of(first)}: {error}", "")
            else:
                raise
        self.feeds.take(rows, is_in_reach if self.signals is None else is_new)
        if is_new and first.time < latest:
            self._notes.append(f"A late row of time {first.time:g}.")
            self._late[:] = [*self._late[1 - _LATE :], [first.time, values]]
        if is_new:
            self._write()

    def show(self, quiet: float = 0.0, has_stopped: bool = False) -> None:
        """Write the page, for at most a fifth of the time. `quiet` is in seconds without news."""
        began = time.monotonic()
        if (
            not self.online._rows
            or not self.log.path.exists()
            or (began < self._page_due and not has_stopped)
        ):
            return
        health, unit = (
            self.online.health,
            "" if self.feeds.kind == "number" else self.job.reading["unit"],
        )
        state = f"At time {self.online.time:g}" + f" ({self._clock()})" * bool(unit)
        state += f": {health.message}" if health.ok else f", alarm: {health.message}"
        patience = self.online._stepper.watch(self.online._state).patience().min()
        if unit and quiet > patience * HOURS[unit] * 3600:
            why = "the files have stopped growing" if self.signals is None else "nothing arrives"
            if (state := f"Every sensor is silent, as {why}. {state}") != self._shown:
                self._warn(f"Every sensor is silent, as {why}.")
        state += " The filter has stopped." * has_stopped
        if state != self._shown or self._drawn != self.progress["log_bytes"]:
            from jaxest._cli.live_page import write_page

            try:
                write_page(self.log, self.online, unit, state, self._events, self._late)
            except je.InputError as error:  # The estimates matter more than their picture.
                self._warn(str(error))
            self._shown, self._drawn = state, self.progress["log_bytes"]
            self._page_due = (now := time.monotonic()) + max(_BETWEEN_PAGES, 4 * (now - began))
