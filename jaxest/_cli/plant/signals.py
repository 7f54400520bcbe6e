"""A connection's readings as the rows of a running filter, each once. It stands in for `Feeds`."""

import collections
import datetime
import math
import queue
import uuid
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxest._cli.job import Job
from jaxest._cli.ledger import FileRow, stamp
from jaxest._cli.plant.link import Access, Link, Reading, Stamp
from jaxest._data.files.options import HOURS, choose
from jaxest._errors import InputError, caseless_match, counted, listing, suggestion
from jaxest._integrate import needs_of
from jaxest._names import entry_labels

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_OPTIONS = "time rename scale timezone time_format start unit before t0".split()
_REMEMBERED, _PACE, _GAP = 1000, 20, 1.75
"""Times before the window that are known again; and the spacings by which a gap is judged."""


class Signals:
    """`progress` is saved with the filter, and holds the values that it has taken lately."""

    floor, is_complete = -math.inf, True

    def __init__(
        self,
        job: Job,
        access: Access,
        progress: dict[str, Any],
        published: Sequence[str],
        opening: Mapping[str, float],
        warn: Callable[[str], None],
    ) -> None:
        self._options, self._progress, self._warn = job.settings, progress, warn
        choose("unit", job.reading["unit"], tuple(HOURS))
        choose("time_format", job.reading["time_format"] or "epoch", ("epoch",))
        if unfit := [f"--{n}" for n, v in job.reading.items() if v and n not in _OPTIONS]:
            raise InputError(f"{listing(unfit)} is for files, and not for {access.scheme}.")
        try:
            self._zone = zoneinfo.ZoneInfo(zone) if (zone := job.reading["timezone"]) else None
        except (KeyError, ValueError):
            raise InputError(f"There is no timezone {zone!r}.") from None
        self._needs = needs = needs_of(job.model._structure)
        self._labels = (*needs.inputs, *needs.events, *needs.outputs)
        for name in (name for name in job.reading["scale"] if name not in self._labels):
            raise InputError(f"--scale names {name!r}; {suggestion(name, self._labels)}")
        empty: dict[str, Any] = {"seen": {}, "last": {}, "skipped": {}, "spacings": []}
        empty |= {"session": f"jaxest{uuid.uuid4().hex[:16]}", "has_subscribed": False}
        self._saved = progress.setdefault("signals", empty | {"inputs": dict(opening)})
        self._link = self._linked(access, published, opening)
        self._readings, self._receipts = collections.deque[Reading](), list[Any]()
        self._next: FileRow | None = None
        self._ignored: set[str] = set()
        if (start := self._options["start"]) is not None and progress["origin"] is None:
            try:
                self._elapsed(start)
            except ValueError:
                raise InputError(f"start is {start!r}, and no number or ISO time stamp.") from None

    def _linked(self, access: Access, published: Sequence[str], opening: Any) -> Link:
        if access.scheme != "opc.tcp":
            from jaxest._cli.plant.mqtt import Mqtt

            return Mqtt(access, self._options["time"] or ["time"], self._saved)
        from jaxest._cli.plant.opcua import OpcUa

        link = OpcUa(access, self._labels, published)
        if lacking := [n for n in self._needs.inputs if n not in link.nodes and n not in opening]:
            raise InputError(f"Give a --node, or a value by --before, for {listing(lacking)}.")
        return link

    def open(self, reach: float, may_wait: bool) -> None:
        if self._link.access.is_exposed:
            self._warn("The password goes over a connection that is not encrypted.")
        self.forget(reach)
        self._link.open(may_wait)

    def close(self) -> None:
        self._link.close()
        if skipped := self._saved["skipped"]:
            self._warn(f"In all, skipped {', '.join(counted(n, k) for k, n in skipped.items())}.")

    @property
    def kind(self) -> str:
        return str(self._progress.get("kind", "number"))

    @property
    def _unit(self) -> int:
        """In microseconds."""
        return round(HOURS[self._options["unit"]] * 3600e6)

    def _elapsed(self, given: Any) -> float:
        """The first stamp sets the kind of all, and is time zero unless it is a plain number."""
        if isinstance(given, bool) or not isinstance(given, int | float | str | datetime.datetime):
            raise ValueError
        try:
            own: Any = float(given)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            own = datetime.datetime.fromisoformat(given) if isinstance(given, str) else given
        if isinstance(own, float) and self._options["time_format"]:
            own = _EPOCH + datetime.timedelta(seconds=own)
        if (kind := "number" if isinstance(own, float) else "zoned") == "zoned":
            own = own if own.tzinfo else own.replace(tzinfo=self._zone or datetime.UTC)
            own = (own - _EPOCH) // datetime.timedelta(microseconds=1)
        if not math.isfinite(own) or self._progress.setdefault("kind", kind) != kind:
            raise ValueError
        if self._progress["origin"] is None:
            self._progress["origin"] = own if kind == "zoned" or self._options["start"] else 0
        return float((own - self._progress["origin"]) / (self._unit if kind == "zoned" else 1))

    def _stamp_of(self, time: float) -> Stamp:
        if self.kind == "number":
            return time
        since = self._progress["origin"] + round(time * self._unit)
        return _EPOCH + datetime.timedelta(microseconds=since)

    def skip(self, what: str, why: str) -> None:
        """Count it, and speak of the first few and then of ever fewer."""
        count = self._saved["skipped"][what] = self._saved["skipped"].get(what, 0) + 1
        if count <= 10 or not count & (count - 1):
            self._warn(f"Skipped {what} number {count}: {why}.")

    def _numbers(self, reading: Reading) -> dict[str, float | None]:
        """By the model's labels; None for bad quality."""
        numbers: dict[str, float | None] = {}
        for key, value in reading.values.items():
            name = self._options["rename"].get(key, key)
            names = entry_labels(name, (len(value),)) if isinstance(value, list) else [name]
            for own, part in zip(names, value if isinstance(value, list) else [value], strict=True):
                if label := caseless_match(own, self._labels):
                    try:
                        number = None if part is None else float(part)
                    except (TypeError, ValueError, OverflowError):
                        number = math.inf
                    if number is not None and math.isinf(number):
                        raise InputError(f"its {label!r} is no finite number")
                    numbers[label] = number and number * self._options["scale"].get(label, 1)
                elif key not in self._ignored and len(self._ignored) < 20:
                    self._ignored.add(key)
                    self._warn(f"The model has no use for {key[:60]!r} in the messages.")
        return numbers

    def _row_of(self, reading: Reading) -> FileRow | None:
        try:
            if reading.problem:
                raise InputError(reading.problem)
            numbers = self._numbers(reading)
            values = {name: x for name, x in numbers.items() if x is not None and x == x}
            is_void = not values and (None in numbers.values() or not numbers)
            time = math.nan if is_void else self._elapsed(reading.stamp)
        except (ValueError, OverflowError) as error:
            why = error if isinstance(error, InputError) else "its time is not like the others"
            return self.skip("malformed message", str(why))  # type: ignore[func-returns-value]
        seen, last = self._saved["seen"].get(stamp(time)), self._saved["last"]
        if seen is None and (bad := [name for name, x in numbers.items() if x is None]):
            self.skip("bad reading", f"the source doubts its {listing(bad)}")
        values = {
            name: value
            for name, value in values.items()
            if [name, value] not in (seen or ()) and last.get(name) != [time, value]
        }
        is_empty = seen is None and all(x != x for x in numbers.values())
        if is_void or not (values or is_empty):
            return None
        if "latest" not in self._saved and not self._can_begin(time, values):
            return None
        return FileRow(math.inf, "", time, self._saved["inputs"] | values, 0)

    def _can_begin(self, time: float, values: Mapping[str, float]) -> bool:
        """Until then, the inputs are only gathered."""
        inputs = self._saved["inputs"]
        inputs |= {name: value for name, value in values.items() if name in self._needs.inputs}
        if self._options["start"] is not None and time < 0:
            return False
        lacking = [name for name in self._needs.inputs if name not in inputs]
        if lacking and values.keys() - inputs.keys():
            self.skip("early row", f"there is no value of {listing(lacking)} yet; see --before")
        return not lacking

    def poll(self) -> bool:
        """Whether there was any reading. It waits a moment, as more may follow on a receipt."""
        count = len(self._readings)
        try:
            while len(self._readings) < count + _REMEMBERED:
                item = self._link.news.get(timeout=0.1 * (len(self._readings) == count))
                self._warn(item) if isinstance(item, str) else self._readings.append(item)
        except queue.Empty:
            pass
        return len(self._readings) > count

    def __len__(self) -> int:
        while self._next is None and self._readings:
            if (row := self._row_of(self._readings[0])) is None:
                self._receipts.append(self._readings.popleft().receipt)
            self._next = row
        return len(self._readings)

    def next_rows(self) -> list[FileRow]:
        return [self._next] if len(self) and self._next else []

    def news_in(self, row: FileRow) -> dict[str, float]:
        return row.values

    def take(self, rows: list[FileRow], is_taken: bool) -> None:
        (row,), saved, self._next = rows, self._saved, None
        self._receipts.append(self._readings.popleft().receipt)
        saved["seen"].setdefault(stamp(row.time), []).extend(map(list, row.values.items()))
        saved["last"] |= {name: [row.time, value] for name, value in row.values.items()}
        if is_taken:
            if (spacing := row.time - (latest := saved.get("latest", row.time))) > 0:
                if len(known := sorted(saved["spacings"])) >= 3 and spacing > _GAP * known[-2]:
                    self._warn(f"There is a gap: no row from time {latest:g} to {row.time:g}.")
                saved["spacings"] = [*saved["spacings"][1 - _PACE :], spacing]
            saved.update(latest=max(latest, row.time), inputs={})

    def refuse(self, error: Exception) -> None:
        """One row must not stop the filter, but a model that keeps failing does."""
        if not isinstance(error, InputError):
            recent = sorted(map(float, self._saved["seen"]))[-2:]
            if len(recent) == 2 and recent[0] > self._saved.get("latest", -math.inf):
                raise error
        self.skip("unusable row", str(error).rstrip("."))

    def corrections(self, reach: float) -> dict[float, str]:
        return {}

    def forget(self, reach: float) -> None:
        old = sorted((key for key in self._saved["seen"] if float(key) < reach), key=float)
        for key in old[:-_REMEMBERED]:
            del self._saved["seen"][key]
        if math.isfinite(reach):
            self._link.since = self._stamp_of(reach)

    def confirm(self) -> None:
        """After a save."""
        self._link.acknowledge(list(filter(None, self._receipts)))
        self._receipts.clear()

    def publish(self, line: Mapping[str, Any]) -> None:
        self._link.publish(self._stamp_of(line["time"]), line)
