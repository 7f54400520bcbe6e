"""The many entries of an array over time, as one heat map."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxest._report.plots import Curve, Panel

_MOST_ENTRIES, _MOST_TIMES = 12, 2000
_ENTRY = re.compile(r"(.*)\[[\d,]+\](.*)", re.DOTALL)


def gathered(panels: Sequence[Panel]) -> list[Panel]:
    """The panels, with heat maps in the place of a long array's."""
    shown = []
    for name, group in itertools.groupby(panels, _array_of):
        own = list(group)
        shown += _maps(name, own) if name and len(own) > _MOST_ENTRIES else own
    return shown


def _array_of(panel: Panel) -> str | None:
    is_plain = panel.xlabel == "time" and not panel.below and panel.scales == ("linear", "linear")
    found = _ENTRY.fullmatch(panel.title) if is_plain and len(panel.curves[0].x) > 1 else None
    return found and found[1] + found[2]


def _maps(name: str, panels: Sequence[Panel]) -> list[Panel]:
    """One for the first curve, and one each for its sd and the measurements, if there are any."""
    first, time = panels[0].curves[0], np.asarray(panels[0].curves[0].x)

    def measured(panel: Panel) -> np.ndarray:
        own = (c.y for c in panel.curves if c.label == "measured" and len(c.y) == len(time))
        return next(own, np.nan * time)

    layers = {name: [panel.curves[0].y for panel in panels]}
    if first.sd is not None:
        layers[f"{name} (sd)"] = [panel.curves[0].sd for panel in panels]
    layers[f"{name} (measured)"] = list(map(measured, panels))
    kept = np.unique(np.linspace(0, len(time) - 1, _MOST_TIMES).round().astype(int))
    return [
        Panel(title, [Curve(first.label, time[kept], np.array(rows)[:, kept], style="map")])
        for title, rows in layers.items()
        if title == name or np.nan_to_num(rows).any()
    ]
