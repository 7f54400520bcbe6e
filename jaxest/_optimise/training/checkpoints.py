"""The file from which a long fit goes on after it was killed."""

import dataclasses
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxest._errors import InputError, check_type
from jaxest._loss.evaluation import Point, Query
from jaxest._loss.problem import Problem
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.trace import SearchLog
from jaxest._report import load_json, to_json, write_files

FORMAT, VERSION = "jaxest-checkpoint", 1
_LEAST_PAUSE, _PAUSE_PER_WRITE = 1.0, 20


class Checkpoint:
    """A fit's arrays by name, under a `signature`: losses that no other fit would begin with."""

    def __init__(self, path: Any) -> None:
        check_type("checkpoint", path, str | os.PathLike, "the path of a file")
        self._path, self._due, self._signature = Path(path), 0.0, np.zeros(0)
        if not self._path.parent.is_dir():
            raise InputError(f"Cannot write {self._path}: there is no such folder.")
        self._stored = load_json(path, FORMAT, VERSION) if self._path.exists() else None

    def open(self, signature: Any, names: tuple[str, ...]) -> dict[str, np.ndarray] | None:
        """What was stored, if anything. Nothing is written before this has accepted the file."""
        self._signature = np.asarray(signature, float)
        if self._stored is None:
            return None
        try:
            stored = np.array(self._stored["signature"], float)
            if stored.shape == self._signature.shape and np.allclose(
                stored, self._signature, rtol=1e-6, atol=0, equal_nan=True
            ):
                return {name: np.array(self._stored[name], float) for name in names}
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{self._path} is damaged: a part of it is missing.") from None
        raise InputError(
            f"{self._path} is of a fit with another model, start, data or options; choose another "
            "path, or delete that file to begin anew."
        )

    def write(self, arrays: Callable[[], Mapping[str, Any]], is_last: bool = False) -> None:
        """Replace the file, unless that was done a moment ago."""
        if is_last or time.monotonic() >= self._due:
            began, head = time.monotonic(), {"format": FORMAT, "version": VERSION}
            write_files({self._path: to_json({**head, "signature": self._signature, **arrays()})})
            self._due = began + max(_LEAST_PAUSE, _PAUSE_PER_WRITE * (time.monotonic() - began))


@dataclasses.dataclass
class _SavedLog(SearchLog):
    checkpoint: Checkpoint | None = None

    def record(self, point: Point) -> None:
        super().record(point)
        self.save()

    def conclude(self, curvature: Any) -> None:
        super().conclude(curvature)
        self.save(is_last=True)

    def save(self, is_last: bool = False) -> None:
        if self.checkpoint and self.best is not None and np.isfinite(self.best.value):
            arrays = {"best": self.best.z, "history": self.history, "path": self.path}
            self.checkpoint.write(lambda: arrays, is_last)


def resumed(job: Job, settings: Settings, checkpoint: Checkpoint) -> Job:
    """A search that stores its best point, and starts from any that is stored."""
    problem: Problem = job.problem
    first = problem.evaluator(settings.mode_for(problem))(Query(job.start))
    stored = checkpoint.open([first.value, *job.start], ("best", "history", "path"))
    if stored is None:
        return job._replace(trace=_SavedLog(checkpoint=checkpoint))
    history, path = stored["history"].tolist(), list(stored["path"])
    trace = _SavedLog(history=history, path=path, checkpoint=checkpoint)
    return job._replace(start=stored["best"], trace=trace)
