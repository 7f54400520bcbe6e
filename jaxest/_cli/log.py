"""`follow.csv`: a line for each estimate of a running filter."""

import csv
import datetime
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

import jaxest as je
from jaxest._data.files.options import HOURS
from jaxest._report import csv_cell, write_files

_EPOCH = datetime.datetime(1970, 1, 1)
_OF_OUTPUTS = "", ".sd", ".measured", ".innovation"
_LAST = "clock", "nis", "health", "revised", "note"


def clock_of(time: float, origin: Any, kind: str, unit: str) -> str:
    """A time as the files' clock has it; empty if they have plain numbers."""
    if kind == "number":
        return ""
    since = datetime.timedelta(milliseconds=round(origin / 1000 + time * HOURS[unit] * 3.6e6))
    moment = (_EPOCH + since).replace(tzinfo=datetime.UTC if kind == "zoned" else None)
    return moment.time().isoformat() if kind == "clock" else moment.isoformat(" ")


class Log:
    """`progress` holds how many of its bytes belong to the saved filter."""

    def __init__(self, path: Path, online: je.Online, progress: dict[str, Any]) -> None:
        structure, self.has_sds = online._structure, online._stepper.method._gaussian
        self.path, self._progress, self._file = path, progress, io.StringIO()
        self.states = structure.all_states.labels
        taken = ("time", *self.states)
        self.outputs = [f"{n} (output)" if n in taken else n for n in structure.outputs.labels]
        names = [name + end for name in self.states for end in _OF_OUTPUTS[:2]]
        names += [name + end for name in self.outputs for end in _OF_OUTPUTS]
        own = (f"sensor.{name}" if name in names else name for name in _LAST)
        names = [name for name in names if self.has_sds or not name.endswith(".sd")]
        self.columns = ["time", *names, *own]

    def repair(self) -> None:
        """Cut off what was written but never saved, and widen a file that has fewer columns."""
        if not self.path.exists():
            self._progress.update(log_bytes=0, columns=len(self.columns))
            return
        with open(self.path, "r+", encoding="utf-8", newline="") as file:
            is_wide = len(next(csv.reader([file.readline()]), ())) == len(self.columns)
            if "columns" in self._progress or not is_wide:  # Else it was widened, and not saved.
                file.truncate(min(self._progress["log_bytes"], file.seek(0, os.SEEK_END)))
            if not is_wide and file.seek(0, os.SEEK_END):
                file.seek(0)
                rows = [row + [""] * (len(self.columns) - len(row)) for row in csv.reader(file)]
                text = io.StringIO()
                csv.writer(text, lineterminator="\n").writerows(
                    [map(csv_cell, self.columns), *rows[1:]]
                )
        if not is_wide and self.path.stat().st_size:
            write_files({self.path: text.getvalue()})
        self._progress.update(log_bytes=self.path.stat().st_size, columns=len(self.columns))

    def add(
        self, online: je.Online, health: Any, clock: str, is_revised: bool, note: str
    ) -> dict[str, Any]:
        """Add a line, and return it by column."""
        (mean, factor), outputs = online._stepper.moments(online._state), online.outputs
        measured, innovations = online._rows[-1][-len(self.outputs) :], health.innovations._flat
        states: list[Any] = [mean]
        seen: list[Any] = [outputs._mean, measured, innovations]
        if self.has_sds:
            states.append(np.linalg.norm(factor, axis=1))
            seen.insert(1, outputs._std)
        numbers = np.r_[online.time, np.ravel(states, "F"), np.ravel(seen, "F")].tolist()
        words = clock, health.nis, "ok" if health.ok else health.message, int(is_revised), note
        csv.writer(self._file, lineterminator="\n").writerow(map(csv_cell, [*numbers, *words]))
        return dict(zip(self.columns, [*numbers, *words], strict=True))

    def flush(self) -> None:
        if not (text := self._file.getvalue()):
            return
        with open(self.path, "a", encoding="utf-8", newline="") as file:
            if not file.tell():
                csv.writer(file, lineterminator="\n").writerow(map(csv_cell, self.columns))
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
            self._progress["log_bytes"], self._file = file.tell(), io.StringIO()
