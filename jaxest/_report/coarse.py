"""Long curves with only the points that a picture can show."""

import dataclasses

import numpy as np

from jaxest._report.plots import Curve, Panel

_COLUMNS, _LEVELS, _MANY = 1200, 300, 20_000


def coarsened(panel: Panel) -> Panel:
    if panel.scales != ("linear", "linear") or any(curve.style == "map" for curve in panel.curves):
        return panel
    below = panel.below and coarsened(panel.below)
    return dataclasses.replace(panel, curves=list(map(_coarse, panel.curves)), below=below)


def _cells(values: np.ndarray, count: int) -> np.ndarray:
    return ((values - values.min()) / (np.ptp(values) or 1) * count).astype(np.int64)


def _coarse(curve: Curve) -> Curve:
    """A curve with its extremes and its band's in each column of pixels, or a dot a pixel."""
    x, y = np.asarray(curve.x), np.asarray(curve.y)
    if len(known := np.flatnonzero(np.isfinite(y))) < _MANY or np.any(x[1:] < x[:-1]):
        return curve
    columns, sd = _cells(x[known], _COLUMNS), None if curve.sd is None else np.asarray(curve.sd)
    if curve.style in ("points", "crosses", "v", "^"):
        pixels = np.full((_COLUMNS + 1, _LEVELS + 1), -1)
        pixels[columns, _cells(y[known], _LEVELS)] = known
        kept = np.sort(pixels[pixels >= 0])
    else:
        lines = [y] if sd is None else [y, y - 1.96 * sd, y + 1.96 * sd]
        parts = np.split(known, 1 + np.flatnonzero(np.diff(columns)))
        ends = [part[[0, -1]] for part in parts]
        extremes = [[p[v[p].argmin()], p[v[p].argmax()]] for p in parts for v in lines]
        gaps = np.flatnonzero(np.diff(np.isfinite(y).astype(int)) < 0) + 1
        kept = np.unique(np.r_[np.ravel(ends), np.ravel(extremes), gaps])
    sd, outer = (None if part is None else part[..., kept] for part in (sd, curve.outer))
    return dataclasses.replace(curve, x=x[kept], y=y[kept], sd=sd, outer=outer)
