"""Panels of curves, drawn with matplotlib."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxest._report.tables import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


@dataclasses.dataclass(frozen=True)
class Curve:
    label: str
    x: Any
    y: Any
    sd: Any = None
    """Draws a 95 % band."""
    style: Literal["line", "points", "steps", "dashed", "marked"] = "line"
    limits: tuple[float, float] = (-math.inf, math.inf)
    """Where the band stops."""


@dataclasses.dataclass(frozen=True)
class Panel:
    title: str
    curves: Sequence[Curve]
    xlabel: str = "time"
    scales: tuple[str, str] = ("linear", "linear")


def plain(text: str) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return printable(text).replace("$", r"\$")


def draw(panels: Sequence[Panel], title: str = "") -> "Figure":
    """One figure with a grid of panels and a common legend."""
    import matplotlib.pyplot as plt

    count = max(len(panels), 1)
    across = 1 if count == 1 else 2 if count in (2, 4) else 3
    down = math.ceil(count / across)
    size = max(7.0, 3.7 * across), (3.2 if count == 1 else 2.4) * down + 0.6
    figure, grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
    colours: dict[str, str] = {"measured": "#222222"}
    handles: dict[str, Any] = {}
    for axes, panel in zip(grid.flat, panels, strict=False):
        for curve in panel.curves:
            colour = colours.setdefault(curve.label, _COLOURS[(len(colours) - 1) % len(_COLOURS)])
            handles |= _draw_curve(axes, curve, colour)
        axes.set_title(plain(panel.title), fontsize=10, loc="left")
        axes.set_xlabel(plain(panel.xlabel))
        axes.set(xscale=panel.scales[0], yscale=panel.scales[1])
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25, linewidth=0.5)
        _ignore_wide_bands(axes, panel)
    for above, below in zip(grid.flat, grid.flat[across : len(panels)], strict=False):
        alike = np.allclose(above.get_xlim(), below.get_xlim(), 0, 0.1 * np.ptp(below.get_xlim()))
        if alike and above.get_xlabel() == below.get_xlabel():
            above.set_xlabel("")
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    if len(handles) > 1:
        labels = [" " + plain(label) for label in handles]  # a leading "_" would hide one
        figure.legend(handles.values(), labels, loc="outside lower center", ncols=4, frameon=False)
    if title:
        figure.suptitle(plain(title), fontsize=11)
    vars(figure)["_repr_mimebundle_"] = functools.partial(_show_once, figure)
    return figure


def _show_once(figure: "Figure", **_: Any) -> None:
    """A notebook shows a cell's value and then its open figures, so close one that is the value."""
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend():
        plt.close(figure)


def _draw_curve(axes: Any, curve: Curve, colour: str) -> dict[str, Any]:
    x, y = np.asarray(curve.x), np.asarray(curve.y)
    crowded = np.isfinite(y).sum() > 200
    styles: dict[str, dict[str, Any]] = {
        "line": {"marker": "o" if len(x) == 1 else ""},
        "marked": {"marker": "o", "markersize": 3},
        "dashed": {"linestyle": "--", "linewidth": 1},
        "steps": {"drawstyle": "steps-post"},
        "points": {
            "linestyle": "",
            "marker": "o",
            "markersize": 1.5 if crowded else 3.5,
            "alpha": 0.4 if crowded else 0.85,
            "zorder": 1.5 if crowded else 3,
        },
    }
    (line,) = axes.plot(x, y, color=colour, **({"linewidth": 1.4} | styles[curve.style]))
    handles = {curve.label: line}
    if curve.sd is not None and np.any(np.asarray(curve.sd) > 0):
        half = 1.96 * np.asarray(curve.sd)
        band = axes.fill_between(
            x, *np.clip([y - half, y + half], *curve.limits), color=colour, alpha=0.2, linewidth=0
        )
        handles[f"{curve.label}, 95 % band"] = band
    return handles


def _ignore_wide_bands(axes: Any, panel: Panel) -> None:
    """A diffuse start must not flatten the rest of the plot."""
    edges = []
    for curve in panel.curves:
        y = np.asarray(curve.y, float)
        sd = np.zeros_like(y) if curve.sd is None else np.asarray(curve.sd)
        if (known := np.isfinite(y) & np.isfinite(sd)).any():
            half = 1.96 * np.minimum(sd[known], 2 * np.quantile(sd[known], 0.75))
            edges += [np.min(y[known] - half), np.max(y[known] + half)]
    if edges and panel.scales[1] == "linear":
        low, high = min(edges), max(edges)
        if 0 < 3 * (high - low) < np.ptp(axes.dataLim.intervaly):
            axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
