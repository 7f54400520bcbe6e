"""Panels of curves, drawn with matplotlib."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from jaxest._errors import printable
from jaxest._lazy import plt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "thin": {"linewidth": 0.9},
    "dashed": {"linestyle": "--", "linewidth": 1},
    "steps": {"drawstyle": "steps-post"},
    "marked": {"marker": "o", "markersize": 3},
    "points": {"linestyle": "", "marker": "o", "markersize": 3.5, "alpha": 0.85, "zorder": 3},
    "dots": {"linestyle": "", "marker": "o", "markersize": 1.5, "alpha": 0.4, "zorder": 1.5},
    "crosses": {"linestyle": "", "marker": "x", "markersize": 4},
    **{m: {"linestyle": "", "marker": m, "markersize": 4, "fillstyle": "none"} for m in "v^"},
}


@dataclasses.dataclass(frozen=True)
class Curve:
    label: str
    x: Any
    y: Any
    sd: Any = None
    """Draws a 95 % band, or bars on points."""
    style: str = "line"
    """One of `_STYLES`; or `"map"`, for a `y` with a row for each entry of an array.

    Points whose `y` are names stand one below the other, with any bars along `x`.
    """
    limits: tuple[float, float] = (-math.inf, math.inf)
    """Where the band stops."""
    inner: Any = None
    """The two edges of the band, if they are not 1.96 sds to either side."""
    outer: Any = None
    """The two edges of a wider band, for a new measurement."""


@dataclasses.dataclass(frozen=True)
class Panel:
    title: str
    curves: Sequence[Curve]
    xlabel: str = "time"
    scales: tuple[str, str] = ("linear", "linear")
    below: "Panel | None" = None
    """A strip of deviations from zero, along the same axis."""
    group: str = ""
    """Each group starts a new row."""


def plain(text: str) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return printable(text).replace("$", r"\$")


def _rows(panels: Sequence[Panel]) -> list[Sequence[Panel]]:
    groups = [list(group) for _, group in itertools.groupby(panels, lambda panel: panel.group)]
    if len(groups) < 2 or max(map(len, groups)) == 1:
        groups = [list(panels)]
    most = max(map(len, groups))
    across = 1 if most <= 1 else 2 if most in (2, 4) else 3
    return [group[at : at + across] for group in groups for at in range(0, len(group), across)]


def new_figure(size: tuple[float, float]) -> "Figure":
    figure = plt.figure(figsize=size, layout="constrained")
    vars(figure)["_repr_mimebundle_"] = functools.partial(_show_once, figure)
    return figure


def draw(panels: Sequence[Panel], title: str = "", time_unit: str = "") -> "Figure":
    """One figure with a grid of panels and a common legend."""
    rows = _rows(panels)
    across, height = max(map(len, rows), default=1), 3.2 if len(panels) <= 1 else 2.4
    strips = [any(panel.below for panel in row) for row in rows]
    heights = [part for strip in strips for part in ((height, 0.9) if strip else (height,))] or [1]
    size = max(7.0, 3.7 * across), sum(heights) + 0.6
    figure = new_figure(size)
    grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
    colours: dict[str, str] = {"measured": "#222222", "rejected": "#c00000"}
    colours["in doubt"] = colours["rejected"]
    handles: dict[str, Any] = {}

    def add(panel: Panel, place: Any, **shared: Any) -> "plt.Axes":
        axes, is_map = figure.add_subplot(place, **shared), any(map(_is_map, panel.curves))
        for curve in () if is_map else panel.curves:
            colour = colours.setdefault(curve.label, COLOURS[(len(colours) - 3) % len(COLOURS)])
            drawn = _draw_curve(axes, curve, colour)
            handles.update(drawn if _is_named(curve) or np.isfinite(curve.y).any() else {})
        label = f"time, {time_unit}" if panel.xlabel == "time" and time_unit else panel.xlabel
        axes.set(xlabel=plain(label), xscale=panel.scales[0])
        if panel.scales[1] != "linear":  # Setting a scale removes any names from its axis.
            axes.set_yscale(panel.scales[1])
        if panel.scales[0] == "symlog":
            x = np.concatenate([curve.x for curve in panel.curves])
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(x[x > 0].min())))
        axes.spines[["top", "right"]].set_visible(False)
        if is_map:
            _draw_map(axes, *panel.curves)
        else:
            axes.grid(alpha=0.25, linewidth=0.5)
            _ignore_wide_bands(axes, panel)
        return axes

    top, drawn = 0, []
    last: dict[int, Any] = {}
    for row, strip in zip(rows, strips, strict=True):
        for column, panel in enumerate(row):
            axes = add(panel, grid[top : top + (2 if strip and not panel.below else 1), column])
            axes.set_title(plain(panel.title), fontsize=10, loc="left")
            if not panel.xlabel:
                axes.set_xticks([])
            if panel.below:
                drawn.append((panel.below, grid[top + 1, column], axes))
            elif column in last and _share_a_label(last[column], axes):
                last[column].set_xlabel("")
            last[column] = axes
        top += 1 + strip
    for below, place, above in drawn:
        axes = add(below, place, sharex=above)
        axes.axhline(0, color="#888888", linewidth=0.8)
        axes.set_ylabel(plain(below.title), fontsize=8)
        above.set_xlabel("")
        above.tick_params(labelbottom=False)
    if len(handles) > 1:
        labels = [" " + plain(label) for label in handles]  # a leading "_" would hide one
        columns = 4 if sum(len(label) + 8 for label in labels[:4]) <= 12 * size[0] else 2
        side: Final = "outside lower center"
        figure.legend(handles.values(), labels, loc=side, ncols=columns, frameon=False)
    if title:
        figure.suptitle(plain(title), fontsize=11)
    return figure


def _share_a_label(above: "plt.Axes", below: "plt.Axes") -> bool:
    alike = np.allclose(above.get_xlim(), below.get_xlim(), 0, 0.1 * np.ptp(below.get_xlim()))
    return bool(alike and above.get_xlabel() == below.get_xlabel())


def _show_once(figure: "Figure", **_: Any) -> None:
    """A notebook shows a cell's value and then its open figures, so close one that is the value."""
    if "inline" in plt.get_backend():
        plt.close(figure)


def _is_map(curve: Curve) -> bool:
    return curve.style == "map"


def _is_named(curve: Curve) -> bool:
    return np.asarray(curve.y).dtype.kind in "OU"


def _draw_map(axes: Any, curve: Curve) -> None:
    mesh = axes.pcolormesh(curve.x, np.arange(len(curve.y)), curve.y, rasterized=True)
    axes.set(ylabel="entry", xlim=(curve.x[0], curve.x[-1]))
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.02, 0, 0.04, 1)))


def _draw_curve(axes: Any, curve: Curve, colour: str) -> dict[str, Any]:
    x, y = np.asarray(curve.x), np.asarray(curve.y)
    style = {"linewidth": 1.4, "marker": "o" if len(x) == 1 and curve.style == "line" else ""}
    style |= _STYLES[curve.style]
    if curve.style == "points" and not _is_named(curve) and np.isfinite(y).sum() > 200:
        style |= _STYLES["dots"]
    if _is_named(curve):
        axes.set_yticks(places := -np.arange(len(y)), list(map(plain, y)))
        axes.set_ylim(0.5 - len(y), 0.5)
        if curve.sd is not None:
            axes.hlines(places, x - 1.96 * curve.sd, x + 1.96 * curve.sd, color=colour, alpha=0.4)
        return {curve.label: axes.plot(x, places, color=colour, **style | {"markersize": 6})[0]}
    (line,) = axes.plot(x, y, color=colour, **style)
    handles = {curve.label: line}
    if curve.sd is not None and np.any(np.asarray(curve.sd) > 0):
        half = 1.96 * np.where(np.isfinite(curve.sd), curve.sd, np.nan)
        ends = np.clip([y - half, y + half] if curve.inner is None else curve.inner, *curve.limits)
        if curve.style == "points":
            band = axes.vlines(x, *ends, color=colour, alpha=0.4, linewidth=1)
        else:
            band = axes.fill_between(x, *ends, color=colour, alpha=0.2, linewidth=0)
        handles[f"{curve.label}, 95 % band"] = band
    if curve.outer is not None:
        band = axes.fill_between(x, *curve.outer, color=colour, alpha=0.08, linewidth=0)
        for edge in curve.outer:
            (line,) = axes.plot(x, edge, color=colour, linestyle=":", linewidth=0.9)
        handles["a new measurement, 95 % band"] = band, line
    return handles


def _ignore_wide_bands(axes: "plt.Axes", panel: Panel) -> None:
    """Keep a diffuse start from flattening the rest of the plot."""
    edges = []
    for curve in itertools.filterfalse(_is_named, panel.curves):
        y = np.asarray(curve.y, float)
        sd = np.zeros_like(y) if curve.sd is None else np.asarray(curve.sd)
        if (known := np.isfinite(y) & np.isfinite(sd)).any():
            half = 1.96 * np.minimum(sd[known], 2 * np.quantile(sd[known], 0.75))
            edges += [np.min(y[known] - half), np.max(y[known] + half)]
        if curve.outer is not None and np.isfinite(curve.outer).any():
            edges += list(np.quantile(curve.outer[np.isfinite(curve.outer)], [0.05, 0.95]))
    if edges and panel.scales[1] == "linear":
        low, high = min(edges), max(edges)
        if 0 < 3 * (high - low) < np.ptp(axes.dataLim.intervaly):
            axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
