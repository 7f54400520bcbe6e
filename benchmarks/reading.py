"""Reading a large file, with all its checks, against pandas alone."""

import functools
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxest as je
from jaxest._data.files.growing import GrowingFile
from jaxest._data.files.options import Options

from .cold import culture
from .harness import Contender, race, seconds, table, verdict

ROWS = 1_000_000


def million_rows() -> None:
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(ROWS, 5)).round(5), columns=list("abcde")
    )
    stamps = pd.date_range("2024-01-13", periods=ROWS, freq="s").astype(str)
    with tempfile.TemporaryDirectory() as folder:
        for name, time in ("numeric times", np.arange(ROWS) / 10), ("date stamps", stamps):
            path = Path(folder) / "run.csv"
            frame.set_axis(pd.Index(time, name="time")).to_csv(path)
            rival = Contender(
                "`pandas.read_csv`", lambda path=path: pd.read_csv(path)["e"].to_numpy(), 0.333
            )
            race(
                f"A million rows with {name}",
                "row",
                ROWS,
                lambda path=path: je.read(path)["e"],
                rival,
            )


def _best(call: Callable[[], Any]) -> float:
    return min(seconds(call)[0] for _ in range(3))


def awkward_files() -> None:
    """Each against a plain file of as many bytes."""
    plain = "".join(f"{k},{1 + k * 1e-7:.7f}\n" for k in range(1, ROWS))
    files = {
        "A long table of 500 tags": "time,tag,value\n"
        + "".join(f"{k // 500},T{k % 500},{k % 97 / 8}\n" for k in range(600_000)),
        "100,000 empty rows at the end": "time,y\n0,1.5\n1,1.6\n" + ",\n" * 100_000,
        "One `<0.1` in a million rows": "time,y\n0,<0.1\n" + plain,
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.csv"
        for name, text in files.items():
            costs = []
            for content in text, "time,y\n" + plain[: plain.rfind("\n", 0, len(text)) + 1]:
                path.write_text(content)
                call = functools.partial(je.read, path, censored="zero")
                tracemalloc.start()
                call()
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                costs.append((_best(call), peak))
            ratios = np.divide(*costs)
            rows.append((name, costs[0][0], *ratios, verdict("3", max(ratios) <= 3)))
    table("Awkward files", ("", "Seconds", "Times a plain file's", "In memory", "Target"), rows)


def following() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in 1000, 200_000:
            path = Path(folder) / f"{count}.csv"
            path.write_text("time,y\n" + "".join(f"{k},1.5\n" for k in range(count)))
            followed, times = GrowingFile(str(path), Options()), []
            followed.news()
            for time in range(count, count + 40):
                with open(path, "a") as file:
                    file.write(f"{time},1.5\n")
                times.append(seconds(lambda followed=followed: followed.news().first)[0])
            rows.append((f"{count:,}", 1e3 * float(np.median(times))))
    table("Reading one new row under --follow", ("Rows before it", "ms"), rows)


_MODEL = """
from benchmarks.cold import culture
model = culture().with_values({"mu_max": 0.45, "measurement_noise.substrate": 0.1})
"""
_TABLES = """
import pandas as pd
table = pd.read_csv("run.csv")
table[["time"]].assign(**{name: table["substrate"] / 7 for name in "abcd"}).to_csv("states.csv")
"""


def command_line() -> None:
    """`jaxest filter`, against reading its input and writing a table like its result."""
    time = np.arange(ROWS) / 20
    plan = je.Data(time, {"D": np.where(time % 48 < 24, 0.15, 0.3)})
    frame = je.simulate(culture().with_values({"mu_max": 0.45}), plan).data.to_frame()
    frame["substrate"] += np.random.default_rng(0).normal(0, 0.1, ROWS)
    commands = {
        "pandas alone": ["-c", _TABLES],
        "`jaxest filter`": ["-m", "jaxest", "filter", "model.py", "run.csv"],
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        frame.round(5).to_csv(Path(folder) / "run.csv")
        (Path(folder) / "model.py").write_text(_MODEL)
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
        for name, words in commands.items():
            options: Any = {"cwd": folder, "env": environment}
            call = functools.partial(subprocess.check_output, [sys.executable, *words], **options)
            rows.append((name, seconds(call)[0]))
    table("Filtering a million rows", ("", "Seconds"), rows)
