"""The same calls in this version, in it without scalar code, and in the first release."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from . import warm
from .first_answer import RELEASE, ROOT, release_in
from .harness import table, verdict


def once_compiled() -> None:
    versions = "jaxest", "Without scalar code", f"Release {RELEASE}"
    header = "", *(f"{name}, ms" for name in versions), "Faster than the release by", "Target"
    table("Once compiled, and the first call", (*header, "First calls, s"), _rows())


def _rows() -> Iterator[tuple[Any, ...]]:
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        # The release's own benchmarks must not stand in for these.
        shutil.rmtree((release := release_in(Path(name))) / "benchmarks")
        new, old = ({"PYTHONPATH": os.pathsep.join(map(str, x))} for x in ([ROOT], [release, ROOT]))

        def start(environment: dict[str, str], *flags: str) -> subprocess.Popen[str]:
            command = [sys.executable, "-P", "-m", warm.__name__, *flags]
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            return stack.enter_context(
                subprocess.Popen(command, env=os.environ | environment, **pipes)
            )

        processes = start(new), start(new, "--without-scalar-code"), start(old)
        for work in warm.WORKS:
            firsts, answers = np.transpose([_ask(process, work) for process in processes])
            if np.ptp(answers) > 1e-4 * abs(answers[0]):
                raise SystemExit(f"{work}: the versions disagree ({answers}).")
            rounds: list[list[float]] = []
            until = time.perf_counter() + 4
            while len(rounds) < 2 or (len(rounds) < 25 and time.perf_counter() < until):
                rounds.append([_ask(process, work)[0] for process in processes])
            best = np.min(rounds, axis=0)
            ratio, waits = best[2] / best[0], " / ".join(f"{wait:.1f}" for wait in firsts)
            yield work, *(1e3 * best), ratio, verdict("1 / 1.2", ratio >= 1 / 1.2), waits


def _ask(process: Any, work: str) -> list[float]:
    print(work, file=process.stdin, flush=True)
    return list(map(float, process.stdout.readline().split()))
