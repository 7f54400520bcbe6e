"""`follow.html`: the curves and the health of a running filter, on a page that reloads itself."""

import datetime
import io
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxest as je
from jaxest._cli.log import Log
from jaxest._lazy import pd
from jaxest._report import Curve, Displayable, Panel, Table, write_files
from jaxest._report.page import render

_MOST_BYTES = 20_000_000
"""Of the end of the log, which is all that is drawn."""
_RELOAD = 5


class _Curves(Displayable):
    def __init__(self, log: Log, online: je.Online, unit: str, late: Sequence[Any]) -> None:
        self._log, self._online, self._time_unit, self._late = log, online, unit, late
        with open(log.path, "rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _MOST_BYTES, 0))
            file.readline()
            text = io.BytesIO(file.read())
        words = dict.fromkeys([log.columns[index] for index in (-5, -3, -1)], str)
        self._frame = pd.read_csv(text, names=log.columns, dtype=words)

    def to_frame(self) -> "pd.DataFrame":
        """The lines that no later one has revised."""
        time = self._frame["time"].to_numpy()
        return self._frame[time < np.r_[np.minimum.accumulate(time[::-1])[-2::-1], np.inf]]

    def _tables(self) -> list[Table]:
        return [Table("", table.header, table.rows) for table in self._online._tables()]

    def _measured(self, name: str) -> list[Curve]:
        """The values of an output: those of the log's lines, and those that came late."""
        label = self._online._structure.outputs.labels[self._log.outputs.index(name)]
        lines = self._frame[["time", f"{name}.measured"]].dropna().to_numpy()
        points = dict(
            [*lines.tolist(), *((t, own[label]) for t, own in self._late if label in own)]
        )
        shown = sorted(item for item in points.items() if item[0] <= self._online.time)
        times, values = np.array(shown, float).reshape(-1, 2).T
        return [Curve("measured", times, values, style="points")] if shown else []

    def _panels(self) -> list[Panel]:
        frame, log, panels = self.to_frame(), self._log, []
        time, (nis, health) = frame["time"], (frame[name] for name in log.columns[-4:-2])
        for name in (*log.outputs, *log.states):
            if (twin := f"{name} (output)") not in frame or not frame[twin].equals(frame[name]):
                curves = [Curve("estimate", time, frame[name], frame.get(f"{name}.sd"))]
                panels.append(
                    Panel(name, curves + (self._measured(name) if name in log.outputs else []))
                )
        if (nis > 0).any():
            doubted, nis = health.notna() & (health != "ok"), nis.clip(lower=1e-3)
            curves = [Curve("measured", time, nis.where(~doubted), style="points")]
            curves += [Curve("in doubt", time, nis.where(doubted), style="crosses")] * bool(
                doubted.any()
            )
            panels.insert(0, Panel("NIS", curves, scales=("linear", "log")))
        return panels


def write_page(
    log: Log, online: je.Online, unit: str, state: str, events: Sequence[Any], late: Sequence[Any]
) -> None:
    """`events` are times with their clock times and sentences, and `late` times with values."""
    written = datetime.datetime.now().astimezone().isoformat(" ", "seconds")
    sections: dict[str, Any] = {"Health": state, "Estimates": _Curves(log, online, unit, late)}
    if events:
        sections["Events"] = pd.DataFrame(
            events[::-1], columns=["time", "clock", "event"]
        ).set_index("time")
    _, files = render("Soft sensor", sections, f"jaxest {je.__version__}, {written}", _RELOAD)
    write_files({log.path.with_suffix(".html"): files["report.html"]})
