"""Values that are limits and not measurements. A side is -1 for below, 1 for above, or else 0."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._errors import InputError, check_type, suggestion
from jaxest._jax import is_traced
from jaxest._lazy import special
from jaxest._names import Layout
from jaxest._report import Curve

SIDES = {"below": -1.0, "above": 1.0}
_LOOKS = {0: ("measured", "points"), -1: ("below a limit", "v"), 1: ("above a limit", "^")}


class Measured(NamedTuple):
    """Measurements by row and column, with the side of each that is a limit, if any is."""

    time: Float[Array, " rows"]
    values: Float[Array | np.ndarray, "rows columns"]
    censoring: Float[Array, "rows columns"] | None = None

    def without_limits(self, cells: Any) -> Any:
        """NaN where the measurement is a limit, from which no difference means anything."""
        xp: Any = np if isinstance(cells, np.ndarray) else jnp
        return cells if self.censoring is None else xp.where(self.censoring == 0, cells, jnp.nan)

    def curves(self, column: int) -> list[Curve]:
        """Dots, and for limits, triangles that point to where the measurement was."""
        values = np.asarray(self.values)[:, column]
        sides = 0 if self.censoring is None else np.asarray(self.censoring)[:, column]
        return [
            Curve(label, self.time, np.where(sides == side, values, np.nan), style=style)
            for side, (label, style) in _LOOKS.items()
            if np.any(sides == side)
        ]


class CensoredColumns:
    """The part of `Data` that deals with limits."""

    _layout: Layout
    _time: Any
    _censoring: Any
    _resolve: Callable[[str], str | None]
    _but: Callable[..., Self]

    @property
    def below(self) -> dict[str, Any]:
        """The mask of values that the measurement was less than, by column that has any."""
        return self._marks(SIDES["below"])

    @property
    def above(self) -> dict[str, Any]:
        """The same for values that it was greater than."""
        return self._marks(SIDES["above"])

    def _marks(self, side: float) -> dict[str, Any]:
        censoring = {} if self._censoring is None else self._layout.unpack(self._censoring)
        marks = {name: own == side for name, own in censoring.items()}
        return {name: mask for name, mask in marks.items() if is_traced(mask) or mask.any()}

    def _censoring_of(self, labels: Sequence[str]) -> Any:
        """The sides, of shape (time, labels); zeros for a column that is not there."""
        xp: Any = jnp if is_traced(self._censoring) else np
        names = (None if self._censoring is None else self._resolve(label) for label in labels)
        none = np.zeros(self._time.shape[-1])
        columns = [none if n is None else self._layout.take(self._censoring, n) for n in names]
        return xp.stack(columns, axis=1) if columns else np.zeros((self._time.shape[-1], 0))

    def _has_limits(self, labels: Sequence[str]) -> bool:
        """Whether these columns hold any. Marks that are traced may."""
        return is_traced(self._censoring) or bool(self._censoring_of(labels).any())

    def _marked(self, labels: Sequence[str], censoring: Any) -> Self:
        """A copy whose limits are these, in the columns that it has."""
        xp: Any = jnp if is_traced(censoring) else np
        known = {self._resolve(label): censoring[:, i] for i, label in enumerate(labels)}
        none = np.zeros(self._time.shape[-1])
        columns = [known.get(label, none) for label in self._layout.labels]
        return self._but(_censoring=xp.stack(columns, axis=1))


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
