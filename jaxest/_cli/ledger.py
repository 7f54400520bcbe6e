"""Which rows of a file a running filter has taken, so that a change in the file shows."""

import collections
import hashlib
import math
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxest._data.files.table import FileTable

_REMEMBERED = 200
"""Times before the window whose rows are still told apart."""


class FileRow(NamedTuple):
    """One row of one file."""

    turn: float
    """The latest time in its file so far, by which the files are interleaved."""
    key: str
    time: float
    values: dict[str, float]
    repeat: int
    """How many rows of the same time precede it in its file, unless that is a long table."""
    number: int = 0
    """Its place in its file, from 1."""

    @property
    def checksum(self) -> int:
        numbers = " ".join(f"{name}={value:.9g}" for name, value in sorted(self.values.items()))
        return zlib.crc32(f"{stamp(self.time)} {numbers}".encode())


def stamp(time: float) -> str:
    """Times that only rounding sets apart are the same."""
    return f"{time:.13g}"


def _checksums(rows: Iterable[FileRow]) -> list[int]:
    return [row.checksum for row in rows]


class Changes(NamedTuple):
    new: list[FileRow]
    corrected: list[float]
    """The times within reach whose rows are no longer those that were taken."""
    too_old: list[float]
    """Those out of reach."""


class Ledger:
    """`saved` goes into the filter's file, and is kept up to date.

    By stamp, its `times` hold the rows that were `taken`, of which `former` came from before a
    rotation, and the checksums of those that have been `seen`, whether taken or reported. Rows
    before its `floor` are only summed, as `older`.
    """

    def __init__(self, key: str, saved: dict[str, Any]) -> None:
        self._key, self._saved = key, saved
        self._times: dict[str, dict[str, Any]] = saved.setdefault("times", {})
        self._shown: dict[str, list[FileRow]] | None = None
        """The file's rows by stamp, once it has been read."""
        self._too_late: list[FileRow] = []

    @property
    def floor(self) -> float:
        return float(self._saved.get("floor", -math.inf))

    def _rows(self, own: dict[str, Any], name: str) -> list[FileRow]:
        return [FileRow(own["time"], self._key, own["time"], *row) for row in own[name]]

    def _entry(self, time: float) -> dict[str, Any]:
        blank = {"time": time, "taken": [], "former": [], "seen": []}
        return self._times.setdefault(stamp(time), blank)

    def appended(self, rows: Sequence[FileRow]) -> None:
        assert self._shown is not None
        for row in rows:
            if row.time < self.floor:
                self._too_late.append(row)
            else:
                self._shown.setdefault(stamp(row.time), []).append(row)

    def rewritten(self, rows: Sequence[FileRow]) -> bool:
        """Take in the whole file, and say whether it has changed before the floor."""
        if self._is_rotated(rows):
            for own in self._times.values():
                own["former"] = list(max(own["taken"], own["former"], key=len))
                own["seen"] = _checksums(self._rows(own, "former"))
            self._saved["older"] = 0
        self._shown = collections.defaultdict(list)
        self.appended(rows)
        older, self._too_late = sum(_checksums(self._too_late)), []
        has_changed, self._saved["older"] = older != self._saved.get("older", 0), older
        return has_changed

    def _is_rotated(self, rows: Sequence[FileRow]) -> bool:
        """Whether it is the next file, and not one whose only row has had its time mended."""
        known = sorted(self._times.values(), key=lambda own: own["time"])
        if not known or min(row.time for row in rows) <= known[-1]["time"]:
            return False
        first = [values for values, _ in known[0]["taken"][:1]]
        return self.floor > -math.inf or len(known) > 1 or first != [rows[0].values]

    def changes(self, reach: float) -> Changes:
        """What the file shows beyond what has been dealt with, given how far back rows can go."""
        found = Changes(list(self._too_late), [], [])
        shown = self._shown or {}
        for name in self._times.keys() | shown.keys():
            own, rows = self._times.get(name), shown.get(name, [])
            if own is None:
                found.new.extend(rows)
                continue
            rows, taken = self._rows(own, "former") + rows, self._rows(own, "taken")
            if self._shown is None:  # The file is missing for now.
                rows = max(
                    self._rows(own, "withdrawn") if "withdrawn" in own else [], taken, key=len
                )
            if own["time"] >= reach:
                own["seen"] = _checksums(taken)
            if _checksums(rows[: len(own["seen"])]) == own["seen"]:
                found.new.extend(rows[len(own["seen"]) :])
            elif own["time"] >= reach:
                found.corrected.append(own["time"])
            else:
                found.too_old.append(own["time"])
                own["seen"] = _checksums(rows)
        found.new.sort(key=lambda row: (row.turn, -row.time, row.repeat))
        return found

    def values_at(self, time: float) -> list[dict[str, float]]:
        return [values for values, _ in self._times.get(stamp(time), {}).get("taken", ())]

    def note(self, row: FileRow, is_taken: bool) -> None:
        if row.time < self.floor:
            self._saved["older"] = self._saved.get("older", 0) + row.checksum
            self._too_late = [own for own in self._too_late if own is not row]
            return
        own = self._entry(row.time)
        own["seen"].append(row.checksum)
        own["taken"] += [[row.values, row.repeat]] * is_taken

    def withdraw(self, since: float) -> None:
        for own in (own for own in self._times.values() if own["time"] >= since and own["taken"]):
            own.update(withdrawn=own["taken"], taken=[], seen=[])

    def forget(self, reach: float) -> None:
        old = sorted(
            (own["time"], name) for name, own in self._times.items() if own["time"] < reach
        )
        for _, name in old[:-_REMEMBERED]:
            own = self._times.pop(name)
            seen = own["seen"][len(own["former"]) :]
            self._saved["older"] = self._saved.get("older", 0) + sum(seen)
            self._too_late += (self._shown or {}).pop(name, [])[len(seen) :]
            self._saved["floor"] = old[-_REMEMBERED][0]


def taken_before(
    progress: dict[str, Any], key: str, table: FileTable, rows: Sequence[FileRow]
) -> tuple[int, bool]:
    """For a saved filter without ledgers: how many of a file's first rows it has taken, and whether
    they are as they were. It holds their count and checksum under `taken`, or under `files`."""
    if (old := progress.get("files", {}).pop(key, None)) is not None:
        digest = hashlib.sha256(np.asarray(table.times[: old[0]], "<f8").tobytes())
        for _, values in sorted(table.columns.items()):
            if not np.isnan(own := values[: old[0]]).all():
                digest.update(np.asarray(np.nan_to_num(own, nan=np.inf), "<f4").tobytes())
        return old[0], digest.hexdigest() == old[1]
    count, known, latest = progress.get("taken", {}).pop(key, (0, 0, None))
    if latest is not None and min(row.time for row in rows) > latest:
        progress["firm"] = max(latest, progress.get("firm", latest))
        return 0, True
    checksum = 0
    for row in rows[:count]:
        numbers = " ".join(f"{value:.7g}" for value in row.values.values())
        checksum = zlib.crc32(f"{row.time:.13g} {numbers}\n".encode(), checksum)
    return count, checksum == known
