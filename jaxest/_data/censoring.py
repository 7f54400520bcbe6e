"""Values that are limits and not measurements. A side is -1 for below, 1 for above, or else 0."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxest._errors import InputError, check_type, suggestion
from jaxest._jax import is_traced
from jaxest._lazy import special
from jaxest._names import Layout

SIDES = {"below": -1.0, "above": 1.0}


def flag_name(column: str, side: str) -> str:
    """That of the column which marks the limits in a table."""
    return f"{column} ({side} limit)"


def split_flags(columns: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns without such marks, and the marks as arguments of `Data`."""
    rest = dict(columns)
    marks = {
        side: {n: rest.pop(flag_name(n, side)) == 1 for n in columns if flag_name(n, side) in rest}
        for side in SIDES
    }
    return rest, marks


def censoring_of(layout: Layout, values: Any, below: Any, above: Any) -> Any:
    """One for each cell, or None if nothing is marked."""
    xp: Any = jnp if is_traced((values, below, above)) else np
    columns: dict[int, Any] = {}
    for side, masks in ("below", below), ("above", above):
        check_type(side, {} if masks is None else masks, Mapping, "a dict of masks by column")
        for name, given in (masks or {}).items():
            if name not in layout.places:
                hint = suggestion(name, layout.names)
                raise InputError(f"{side} names {name!r}, which is not a column; {hint}")
            mask = given if is_traced(given) else np.asarray(given)
            shape = len(values), *layout.places[name][1]
            if mask.dtype != bool or mask.shape not in (shape, ()):
                raise InputError(
                    f"{side}[{name!r}] must be true or false for each value, in the shape {shape}, "
                    f"but it holds {mask.dtype} in the shape {mask.shape}."
                )
            flat = xp.broadcast_to(mask, shape).reshape(len(values), -1)
            for place, index in enumerate(layout.indices(name)):
                old, label = columns.get(index, 0.0), layout.labels[index]
                if xp is np:
                    _check(label, flat[:, place], old, values[:, index])
                columns[index] = xp.where(flat[:, place], SIDES[side], old)
    if not columns:
        return None
    return xp.stack([columns.get(i, np.zeros(len(values))) for i in range(layout.size)], axis=1)


def _check(label: str, mask: np.ndarray, old: Any, values: np.ndarray) -> None:
    for wrong, complaint in (
        (mask & (old != 0), "is marked twice"),
        (mask & np.isnan(values), "is marked as a limit, but has no value"),
    ):
        if wrong.any():
            raise InputError(
                f"{label!r} in row {np.argmax(wrong)} {complaint}; a marked cell holds the one "
                "limit that the true value lies below or above."
            )


def filled_in(residuals: np.ndarray, censoring: np.ndarray, seed: int = 0) -> np.ndarray:
    """Standardised residuals, with a draw from beyond each limit in its place.

    Under a correct model they are then standard normal, as the rest alone would not be.
    """
    if not censoring.any():
        return residuals
    shares = np.log(np.random.default_rng(seed).uniform(size=residuals.shape))
    drawn = -censoring * special.ndtri_exp(shares + special.log_ndtr(-censoring * residuals))
    return np.where(censoring != 0, drawn, residuals)


def sensor_ranges(names: Sequence[str], values: np.ndarray, censoring: np.ndarray) -> np.ndarray:
    """The lower and the upper end of each column's range, for drawing new values."""
    limits = np.tile([[-np.inf], [np.inf]], len(names))
    for (column, name), (end, side) in itertools.product(enumerate(names), enumerate((-1, 1))):
        if len(found := np.unique(values[censoring[:, column] == side, column])):
            limits[end, column] = found[0]
            if len(found) > 1 or np.any((values[:, column] - found[0]) * side > 0):
                raise InputError(
                    f"{name!r} has no single limit that holds for all its values, so a bootstrap "
                    "cannot tell which new ones would be limits; use a profile."
                )
    return limits
