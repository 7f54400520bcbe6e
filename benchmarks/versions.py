"""The same calls in this version, in it without scalar code, and in the last release."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import warm
from .first_answer import RELEASE, ROOT, release_in
from .harness import table, verdict


class Worker(subprocess.Popen[str]):
    """A process that times the works of `warm` on request."""

    def __init__(self, settings: dict[str, str], module: str, *flags: str) -> None:
        environment = os.environ | {"PYTHONPATH": str(ROOT)} | settings
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        super().__init__([sys.executable, "-P", "-m", module, *flags], env=environment, **pipes)
        self.stdout.readline()  # It has imported all, and will not disturb another.

    def ask(self, work: str) -> list[float]:
        """The seconds and the result."""
        print(work, file=self.stdin, flush=True)
        return list(map(float, self.stdout.readline().split()))


def best_times(workers: Sequence[Worker], work: str, repeats: bool = True) -> tuple[Any, Any]:
    """The seconds of each worker's first call, and of its best later one. They take turns."""
    firsts, answers = np.transpose([worker.ask(work) for worker in workers])
    if np.ptp(answers) > 1e-4 * abs(answers[0]):
        raise SystemExit(f"{work}: the answers disagree ({answers}).")
    rounds: list[list[float]] = []
    until = time.perf_counter() + 3
    while repeats and (len(rounds) < 2 or (len(rounds) < 25 and time.perf_counter() < until)):
        rounds.append([worker.ask(work)[0] for worker in workers])
    return firsts, np.min(rounds or [firsts], axis=0)


def once_compiled() -> None:
    versions = "jaxest", "Without scalar code", f"Release {RELEASE}"
    header = "", *(f"{name}, ms" for name in versions), "Faster than the release by", "Target"
    table("Once compiled, and the first call", (*header, "First calls, s"), _rows())


def _rows() -> Iterator[tuple[Any, ...]]:
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        # The release's own benchmarks must not stand in for these.
        shutil.rmtree((release := release_in(Path(name))) / "benchmarks")
        old = {"PYTHONPATH": f"{release}{os.pathsep}{ROOT}"}
        settings = {}, {"JAXEST_SCALAR_CODE": "0"}, old
        workers = [stack.enter_context(Worker(own, warm.__name__)) for own in settings]
        for work in warm.WORKS:
            firsts, best = best_times(workers, work)
            ratio, waits = best[2] / best[0], " / ".join(f"{wait:.1f}" for wait in firsts)
            yield work, *(1e3 * best), ratio, verdict("1 / 1.3", ratio >= 1 / 1.3), waits
