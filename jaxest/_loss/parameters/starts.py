"""Starting points that cover what is known of the unknowns."""

from typing import Any

import jax
import numpy as np

from jaxest._lazy import special, stats
from jaxest._loss.parameters.coordinates import Coordinates
from jaxest._loss.parameters.unknowns import Unknown, Unknowns, flatten, size_of
from jaxest._model.declarations import LogNormal

_DECADES = 100
"""The ratio of two bounds from which they are covered in the logarithm."""


def spread_out(unknowns: Unknowns, start: np.ndarray, count: int, seed: Any) -> np.ndarray:
    """Values in rows, from a scrambled Sobol sequence.

    They follow the prior if there is one, or else fill the range between two bounds. Any other
    unknown is scattered around its start.
    """
    from scipy.stats import qmc

    random, size = np.random.default_rng(seed), min(unknowns.size, qmc.Sobol.MAXDIM)
    shares = qmc.Sobol(size, seed=random).random_base2((count - 1).bit_length())[:count]
    shares = np.c_[shares, random.uniform(size=(count, unknowns.size - size))].clip(1e-9, 1 - 1e-9)
    coordinates, (lower, upper) = Coordinates.around(unknowns, start, True), unknowns.limits
    # An unscaled start may lie on its bound.
    room = 1e-3 * np.minimum(upper - lower, np.where(start == 0, 1, np.abs(start)))
    start = np.where(start <= lower, lower + room, np.where(start >= upper, upper - room, start))
    centre = coordinates.encode(start)
    values = np.array([coordinates.natural(centre + move) for move in special.ndtri(shares)])
    for index in np.flatnonzero(np.isfinite(lower) & np.isfinite(upper)):
        values[:, index] = _between(lower[index], upper[index], start[index], shares[:, index])
    for unknown in unknowns.parts:
        span = unknown.span
        if (own := unknown.entry.starts) is not None:
            values[:, span] = own.quantiles(shares[:, span], *lower[span], *upper[span])
        elif unknown.entry.prior is not None or unknown.entry.logarithmic:
            drawn = quantiles(unknown, coordinates, centre, shares[:, span])
            values[:, span] = values[:, span] if drawn is None else drawn
    return np.asarray(np.clip(values, np.nextafter(lower, np.inf), np.nextafter(upper, -np.inf)))


def quantiles(
    unknown: Unknown, coordinates: Coordinates, centre: np.ndarray, shares: np.ndarray
) -> np.ndarray | None:
    """Those of its prior, which is flat between two bounds if it has none; None if improper."""
    entry, (lower, upper) = unknown.entry, (x[unknown.span] for x in coordinates.unknowns.limits)
    drawn = None
    if entry.prior is not None and unknown.density is None and entry.kind != "covariance":
        drawn = _from_normal(unknown, lower, upper, shares)
    elif entry.prior is not None and size_of(entry) == 1 and entry.kind != "covariance":
        drawn = _from_density(unknown, coordinates, centre, shares)
    if entry.prior is not None and (drawn is not None or not entry.logarithmic):
        return drawn
    if not np.isfinite(upper - lower).all() or (entry.logarithmic and np.any(lower <= 0)):
        return None
    if entry.logarithmic:
        return np.asarray(lower * (upper / lower) ** shares)
    return np.asarray(lower + (upper - lower) * shares)


def _between(lower: float, upper: float, start: float, shares: np.ndarray) -> np.ndarray:
    if upper <= 0:
        return -_between(-upper, -lower, -start, shares)
    # A bound of zero spans decades if the start says so.
    least = start / 10 if lower == 0 and _DECADES * start < upper else lower
    if least > 0 and upper >= _DECADES * least:
        return np.asarray(least * (upper / least) ** shares)
    return lower + (upper - lower) * shares


def _from_normal(unknown: Unknown, lower: np.ndarray, upper: Any, shares: np.ndarray) -> np.ndarray:
    entry, is_logarithm = unknown.entry, isinstance(unknown.entry.prior, LogNormal)
    mean, sd = (
        flatten(entry, [np.broadcast_to(part, shape) for shape in entry.shapes])
        for part in (entry.prior.mean, entry.prior.sd)
    )
    if is_logarithm:
        with np.errstate(divide="ignore"):
            lower, upper = np.log(np.maximum([lower, upper], 0))
    values = stats.truncnorm.ppf(shares, (lower - mean) / sd, (upper - mean) / sd, mean, sd)
    return np.asarray(np.exp(values) if is_logarithm else values)


def _from_density(
    unknown: Unknown, coordinates: Coordinates, centre: np.ndarray, shares: np.ndarray
) -> np.ndarray | None:
    """Draws from a prior, on a grid that is drawn in until it resolves it; None if improper."""
    index = unknown.start
    moves = np.sinh(np.linspace(-1, 1, 801) * (4 if coordinates.bounded[index] else 15))
    axis = np.arange(len(centre)) == index
    grid = np.unique([coordinates.natural(centre + move * axis)[index] for move in moves])
    assert unknown.density is not None
    for attempt in range(3):
        logs = np.asarray(jax.vmap(unknown.density)((grid[1:, None] + grid[:-1, None]) / 2), float)
        widths = np.diff(np.log(grid) if unknown.entry.logarithmic else grid)
        logs = np.where(np.isfinite(logs), logs, -np.inf) + np.log(widths)
        if not np.isfinite(logs.max()):
            return None
        mass = np.cumsum(np.r_[0, np.exp(logs - logs.max())])
        if not attempt and max(mass[10], mass[-1] - mass[-11]) > 1e-2 * mass[-1]:
            return None
        known, mass = grid, mass / mass[-1]
        grid = np.unique(np.interp(np.linspace(1e-6, 1 - 1e-6, 801), mass, known))
    return np.asarray(np.interp(shares, mass, known))
