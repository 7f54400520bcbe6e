"""Reading a large file, with all its checks, against pandas alone."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxest as je

from .harness import Contender, race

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
