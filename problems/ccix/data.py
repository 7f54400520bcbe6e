"""Hendry's step tests, and the series that the thesis made of them. See data/README.md."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

import jaxest as je

SETTLING_TIME = 1e5
"""Minutes of running before the step: enough for any of the columns to reach steady state."""
SERIES_STEPS = {"s200": 0.012, "s100": 0.012, "s100_direct": 2.35 / 195, "s18": 2.7}
"""The Euler step, in minutes, with which the thesis's programs use each series."""


def _table(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "data" / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def conditions(run: int) -> dict[str, Any]:
    runs = _table("runs").set_index("run")
    if run not in runs.index:
        raise je.InputError(f"There is no run {run!r}; the runs are 1, 2, 3 and 4.")
    return dict(runs.loc[run])


def load_run(run: int = 1) -> je.Data:
    """One step test, in minutes: the `feed` in eq/l and the normalised change by stage.

    The column starts long before the step, so a simulation is at steady state when it comes.
    Of the two rows at time zero, the first holds the old feed and the second the new.
    """
    setting, rows = conditions(run), _table("measurements")
    rows = rows[rows["run"] == run]
    rows = rows.assign(fc=rows["fc"].where(rows["flag"].isin(["ok", "repaired"])))
    wide = rows.pivot(index="time_min", columns="stage", values="fc")
    feed = np.full(len(wide) + 2, setting["feed_after_meq_per_l"] / 1000)
    feed[0] = setting["feed_before_meq_per_l"] / 1000
    columns = {f"stage {stage}": np.r_[np.nan, np.nan, wide[stage]] for stage in wide.columns}
    time = pd.Index(np.r_[0, 0, wide.index], name="time (min)")
    return je.Data.from_frame(pd.DataFrame({"feed": feed, **columns}, time), t0=-SETTLING_TIME)


def load_series(name: str) -> je.Data:
    """A series of the thesis, as the fractions `x`, with its constant `resin` flow and `feed`."""
    if name not in SERIES_STEPS:
        raise je.InputError(f"There is no series {name!r}; there are {', '.join(SERIES_STEPS)}.")
    rows = _table("author_series")
    x = rows[rows["series"] == name].pivot(index="k", columns="stage", values="x").to_numpy()
    upflow, feed = (21.6, 0.436) if name == "s18" else (17.0, 0.435)
    inputs = {"resin": 32.93 * (2 / 3) / upflow, "feed": feed}
    return je.Data(SERIES_STEPS[name] * np.arange(len(x)), {"x": x, **inputs})
