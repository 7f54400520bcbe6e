"""Process noise estimated from the innovations, by Jazwinski's (1969) rule."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxest._arrays import as_numbers, on_device
from jaxest._errors import InputError, positive_number, whole_number
from jaxest._filters.gaussian.update import Observation
from jaxest._jax import with_fields
from jaxest._linalg.dense import divide, matvec, pseudo_inverse, safe_sqrt, variances
from jaxest._model.autocorrelation import Remembering
from jaxest._model.declarations import name_tuple
from jaxest._model.model import Model
from jaxest._model.source import Source, call, named_arrays, noise_factor
from jaxest._model.structure import Function
from jaxest._model.system import Hook, System
from jaxest._names import Layout

_WHAT = "The adaptive noise's matrix"


class AdaptiveNoise(eqx.Module):
    """Extra process noise `G diag(q) G'`, with q chosen to explain the recent innovations.

    At each row with measurements, what the squared innovations exceed their predicted variance
    by is mapped through the inverse of `H G`, or its least-squares inverse. The result is
    averaged and then clipped at zero, and it acts in that same row, with no factor of time.

    Args:
        matrix: G, with a column per noise. Either the names of states, which each get their own
            noise; or an array `(states, noises)`; or a function of `(t, x, u, p)` that returns
            such an array, or a list with a dict of entries by state for each noise. It sees the
            predicted state and the inputs of the interval that has just elapsed.
        window: How many rows are averaged.
        cap: The most that an innovation counts for, as a share of the predicted output.
    """

    _array: Float[Array, "states noises"] | None
    _rule: Hook | tuple[str, ...] | None = eqx.field(static=True)
    window: int = eqx.field(static=True)
    cap: float | None

    def __init__(self, matrix: Any, *, window: int = 5, cap: float | None = None) -> None:
        named = isinstance(matrix, Sequence) and all(isinstance(part, str) for part in matrix)
        self._rule = name_tuple("The states", matrix) if named else None
        if callable(matrix):
            self._rule = Hook(functools.partial(_returned_matrix, matrix))
        self._array = on_device(as_numbers("matrix", matrix)) if self._rule is None else None
        self.window = whole_number("window", window)
        self.cap = None if cap is None else positive_number("cap", cap)

    def _captured_for(self, model: Model) -> "AdaptiveNoise":
        if not isinstance(self._rule, Hook):
            return self
        return with_fields(self, _rule=self._rule.captured_for(model._structure, model._values))

    def _matrix(self, system: System, *point: Array) -> Float[Array, "states noises"]:
        if isinstance(system, Remembering):
            own = self._matrix(system.inner, *system.inner_point(*point))
            return jnp.pad(own, ((0, system.states.size - len(own)), (0, 0)))
        states, matrix = system.states, self._array
        if isinstance(self._rule, tuple):
            matrix = noise_factor(_WHAT, [dict.fromkeys(self._rule, 1.0)], states, "a state")
        elif self._rule is not None:
            matrix = self._rule(system, *point)
        assert matrix is not None
        if matrix.ndim != 2 or len(matrix) != states.size or not matrix.size:
            raise InputError(f"{_WHAT} has shape {matrix.shape}, not ({states.size}, noises).")
        return matrix

    def _estimate(
        self,
        history: Float[Array, "window noises"],
        reach: Float[Array, "outputs noises"],
        observation: Observation,
        measured: Array,
        present: Bool[Array, " outputs"],
    ) -> tuple[Array, Float[Array, " noises"], Bool[Array, ""]]:
        """The new history, the noises' sds, and whether `reach`, which is H G, is singular."""
        expected = variances(observation.factor)
        squares = (jnp.where(present, measured, 0) - observation.mean) ** 2
        if self.cap is not None:
            squares = jnp.minimum(squares, (self.cap * observation.mean) ** 2)
        # Each output counts in its own sds, so that least squares does not depend on units.
        weights = jnp.where(expected > 0, divide(1, safe_sqrt(expected), expected > 0), 1)
        inverse, independent = pseudo_inverse(reach * weights[:, None])
        excess = jnp.where(present, (squares - expected) * weights**2, 0)
        history = jnp.concatenate([history[1:], matvec(inverse**2, excess)[None]])
        average = jnp.mean(history, axis=0)
        return history, safe_sqrt(jnp.where(average > 0, average, 0)), ~jnp.all(independent)


def _returned_matrix(function: Function, source: Source, *point: Array) -> Array:
    given = call(_WHAT, function, *source.arguments(*point))
    if isinstance(given, list | tuple) and given and all(isinstance(c, Mapping) for c in given):
        given = jnp.stack([_column(source.states, column) for column in given], axis=1)
    return jnp.asarray(as_numbers(_WHAT, given), float)


def _column(states: Layout, entries: Any) -> Array:
    entries = named_arrays(_WHAT, entries)
    places = noise_factor(_WHAT, [dict.fromkeys(entries, 1.0)], states, "a state")
    shapes = (states.places[name][1] for name in entries)
    values = map(jnp.ravel, map(jnp.broadcast_to, entries.values(), shapes))
    return matvec(places, jnp.concatenate(list(values)))
