"""A cold process, many starts, and many samples, all on the fermenter."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxest as je

from .fermenter import Setting, measurements
from .harness import Contender, difference, first_call, peak_memory, race, seconds, table, verdict


def first_gradient(who: str, path: str) -> None:
    """What a cold process does. Both contenders pay for importing jaxest, to get the model."""
    s = Setting(continuous=True, frame=pd.read_csv(path, index_col=0))
    call = s.as_in_fit() if who == "jaxest" else s.peer(who, s.cd_dynamax, None, True).call
    print(json.dumps([np.asarray(call()[1]).tolist(), 1e3 * peak_memory()]))


def cold_start() -> None:
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    with tempfile.TemporaryDirectory() as folder:
        measurements(5000).to_csv(path := Path(folder) / "run.csv")

        def run(who: str) -> Any:
            code = f"from benchmarks.scale import *; first_gradient({who!r}, {str(path)!r})"
            printed = subprocess.check_output([sys.executable, "-c", code], env=uncached)
            return json.loads(printed.splitlines()[-1])

        (ours, (gradient, peak)), (theirs, (other, their_peak)) = (
            seconds(lambda who=who: run(who)) for who in ("jaxest", "cd-dynamax")
        )
    if difference(np.array(gradient), np.array(other)) > 1e-4:
        raise SystemExit("Cold start: cd-dynamax and jaxest disagree.")
    ratio = theirs / ours
    table(
        "From a cold process to the first gradient of the `drift` fermenter",
        ("", "Seconds", "Peak MB", "jaxest is faster by", "Target"),
        [
            ("jaxest", ours, peak, 1, ""),
            ("cd-dynamax", theirs, their_peak, ratio, verdict("1", ratio >= 1)),
        ],
    )


def starts() -> None:
    warnings.filterwarnings("ignore", "Not converged")
    for samples in 100, 400:
        _starts(Setting(continuous=False, frame=measurements(samples)), 256)


def _starts(s: Setting, count: int) -> None:
    """Only the best losses are compared, since a batch gives up the starts that lag."""
    scatter = np.exp(s.logs + 0.5 * np.random.default_rng(0).normal(size=(count, len(s.logs))))
    points = [dict(zip(s.model.free_values(), row, strict=True)) for row in scatter]

    def loop() -> float:
        return min(je.fit(s.model.with_values(point), s.data).loss for point in points)

    race(
        f"{count} starts on {len(s.data):,} samples",
        "start",
        count,
        lambda: je.fit(s.model, s.data, starts=points).loss,
        Contender("a Python loop over `fit`", loop, 2),
    )


def samples() -> None:
    header = (
        "Work",
        "Samples",
        "Time, ms",
        "Times the last",
        "Compile, s",
        "Peak MB added",
        "Target",
    )
    table("Ten times the samples", header, _growth())


def _growth() -> Iterator[tuple[Any, ...]]:
    frame = measurements(1000)
    for work, make in ("Log-likelihood", Setting.value), ("Gradient in `fit`", Setting.as_in_fit):
        make(Setting(continuous=False, frame=frame))()  # Warms up the compiler itself.
        calls, firsts = [], []
        for repeats in 10, 100, 1000:
            long = pd.concat([frame] * repeats, ignore_index=True)
            calls.append(make(Setting(continuous=False, frame=long.set_index(long.index / 4))))
            jax.clear_caches()
            firsts.append(first_call(calls[-1]))
        best = np.min([[seconds(call)[0] for call in calls] for _ in range(5)], axis=0)
        for at, (first, _, peak) in enumerate(firsts):
            ratio = best[at] / best[at - 1] if at else "-"
            targets = [verdict("12 times", ratio <= 12)] if at else []
            if at == 2 and make is Setting.value:
                targets.append(verdict("100 MB", peak < 100))
            cost = 1e3 * best[at], ratio, first - best[at], f"{peak:.0f}"
            yield work, f"{10 ** (4 + at):,}", *cost, "; ".join(targets)
