"""The plot that the simulated studies share."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxest as je


def panels(titles: list[str], xlabel: str = "time (h)") -> tuple[Any, list[Any]]:
    """A figure with one titled panel for each title."""
    import matplotlib.pyplot as plt

    across = min(len(titles), 2 if len(titles) == 4 else 3)
    down = math.ceil(len(titles) / across)
    size = max(7, 3.7 * across), 2.5 * down + 0.5
    figure, grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
    for axes in grid.flat[len(titles) :]:
        axes.remove()
    for axes, title in zip(grid.flat, titles, strict=False):
        axes.set_title(title, fontsize=10, loc="left")
        axes.set_xlabel(xlabel)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25, linewidth=0.5)
    return figure, list(grid.flat[: len(titles)])


def with_legend(figure: Any) -> Any:
    """Put the first panel's legend below the figure."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def against_truth(
    truth: je.Simulation,
    estimates: Mapping[str, je.StateEstimate],
    titles: Mapping[str, str],
    xlabel: str = "time (h)",
    lower: float = -math.inf,
) -> Any:
    """The true states and each estimate of them, the first with its 95 % band down to `lower`."""
    figure, grid = panels(list(titles.values()), xlabel)
    for axes, name in zip(grid, titles, strict=True):
        axes.plot(truth.time, truth.states[name], color="black", linewidth=0.9, label="truth")
        for index, (label, estimate) in enumerate(estimates.items()):
            mean = np.asarray(estimate.mean[name])
            (line,) = axes.plot(estimate.time, mean, linewidth=1.2, label=label)
            if index == 0 and hasattr(estimate, "std"):
                half = 1.96 * np.asarray(estimate.std[name])
                style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
                edges = np.maximum(mean - half, lower), mean + half
                axes.fill_between(estimate.time, *edges, label="95 % band", **style)
    return with_legend(figure)
