"""Draws of several quantities, against each other."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxest._report.plots import COLOURS, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DOTS = 2000


def draw_pairs(columns: Mapping[str, np.ndarray], marked: np.ndarray) -> "Figure":
    """Histograms on the diagonal and scatter plots below it."""
    names, count = list(columns), len(columns)
    figure = new_figure((side := max(4.0, 1.4 * count + 0.6), side))
    grid = figure.add_gridspec(count, count)
    shown = slice(None, None, -(-len(marked) // _MOST_DOTS))
    for column, name in enumerate(names):
        x, top = np.clip(columns[name], -1e300, 1e300), None
        for row in range(column, count):
            axes = figure.add_subplot(grid[row, column], sharex=top)
            if top is None:
                alike = np.ptp(x) <= 1e-12 * np.abs(x).max()
                room = 1e-6 * np.abs(x).max() or 1
                bins = [x[0] - room, x[0] + room] if alike else 30
                axes.hist(x, bins, color=COLOURS[0], alpha=0.7)
                axes.set_yticks([])
                top = axes
            else:
                y = np.clip(columns[names[row]], -1e300, 1e300)
                axes.plot(x[shown], y[shown], ".", color=COLOURS[0], markersize=2, alpha=0.25)
                axes.plot(x[marked], y[marked], ".", color="#c00000", markersize=3)
                axes.locator_params(axis="y", nbins=3)
                axes.set_ylabel(_label(names[row]) if column == 0 else "", fontsize=8)
            axes.locator_params(axis="x", nbins=3)
            axes.tick_params(labelsize=7, labelleft=column == 0, labelbottom=row == count - 1)
            axes.set_xlabel(_label(name) if row == count - 1 else "", fontsize=8)
            axes.spines[["top", "right"]].set_visible(False)
    return figure


def _label(name: str) -> str:
    return plain(name.replace(".", ".\n", 1) if len(name) > 18 else name)
