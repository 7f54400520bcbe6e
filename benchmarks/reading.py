"""Reading a large file, with all its checks, against pandas alone."""

import functools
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
