"""Measurement errors that are `Autocorrelated`.

Given the last error of a sensor, its next has a known mean and an independent remainder. So a
filter carries two more states for each such sensor: that mean, and the remainder's share of the
variance. A measurement sets them as an event would, and they relax exactly over any interval. To
every method, the errors are then independent ones. Errors count in units of their sd.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._jax import Captured
from jaxest._linalg.dense import divide, matvec, safe_sqrt, variances
from jaxest._model.source import Inputs, State, Time
from jaxest._model.structure import NOISES, ModelStructure
from jaxest._model.system import System, TraceOptions, example_point
from jaxest._names import Layout

_MEMORY = "expected error", "share of its variance"
_BY_STATE = "dynamics", "dynamics_of_all", "reset", "process_noise"
_OF_ALL = "residuals", "dynamics_of_all"


def _relaxed(mean: Array, share: Array, length: Time, times: Array) -> tuple[Array, Array]:
    lasts = times > 0
    rate = divide(length, times, lasts)
    kept, lost = jnp.where(lasts, jnp.exp(-rate), 0), jnp.where(lasts, -jnp.expm1(-2 * rate), 1)
    return kept * mean, kept**2 * share + lost


def _along_rows(time: Array, times: Array, values: Array, colours: bool) -> tuple[Array, Array]:
    def step(carry: Any, row: Any) -> Any:
        (mean, share), (length, times, value) = carry, row
        mean, share = _relaxed(mean, share, length, times)
        present, root = ~jnp.isnan(value), safe_sqrt(share)
        value = jnp.where(present, value, 0)
        result = mean + root * value if colours else divide(value - mean, root, present)
        error = jnp.where(present, result if colours else value, mean)
        return (error, jnp.where(present, 0, share)), (result, jnp.where(present, root, 1))

    lengths = jnp.diff(time, prepend=time[:1])
    start = jnp.zeros_like(values[0]), jnp.ones_like(values[0])
    return lax.scan(step, start, (lengths, jnp.concatenate([times[:1], times[:-1]]), values))[1]


def whitened(
    time: Float[Array, " rows"], times: Float[Array, "rows k"], errors: Float[Array, "rows k"]
) -> tuple[Array, Array]:
    """What is new in each error that is not NaN, over the sd of that; and this sd."""
    return _along_rows(time, times, errors, colours=False)


def coloured(
    time: Float[Array, " rows"], times: Float[Array, "rows k"], news: Float[Array, "rows k"]
) -> Array:
    """The inverse of `whitened`."""
    return _along_rows(time, times, news, colours=True)[0]


def times_along(system: System, time: Array, states: Array, inputs: Array) -> Array:
    """The correlation time of every output at each row of a path; zero for independent errors."""
    spread = _placement(system.structure)
    return jax.vmap(lambda *at: matvec(spread, system.correlation_times(*at)))(time, states, inputs)


def _placement(structure: ModelStructure) -> Float[Array, "outputs autocorrelated"]:
    return jnp.asarray(np.eye(structure.outputs.size)[:, list(structure.autocorrelated)], float)


def without_memory(structure: ModelStructure, x: Array, u: Array) -> tuple[State, Inputs]:
    """A point as the model itself has it. The anchor among the inputs holds the states too."""
    n, count = structure.states.size, 2 * len(structure.autocorrelated)
    if structure.algebraics.size:
        end = len(structure.inputs) + 1 + n
        u = jnp.concatenate([u[:end], u[end + count :]])
    return x[:n] if len(x) == n + count else jnp.concatenate([x[:n], x[n + count :]]), u


def _widened(
    structure: ModelStructure, name: str, code: Captured, values: Any, t: Time, x: State, u: Inputs
) -> Array:
    result = code(values, t, *without_memory(structure, x, u))
    if name not in _BY_STATE:
        return result
    memory = x[structure.states.size :][: 2 * len(structure.autocorrelated)]
    stays = name == "reset" or (name == "dynamics" and structure.drift is None)
    return jnp.concatenate(
        [result, memory if stays else jnp.zeros((len(memory), *result.shape[1:]))]
    )


def _start(count: int, code: Captured, values: Any, u: Inputs) -> tuple[State, Array]:
    mean, factor = code(values, u)
    mean = jnp.concatenate([mean, jnp.zeros(count), jnp.ones(count)])
    return mean, jnp.pad(factor, ((0, 2 * count), (0, 0)))


def _with_memory(structure: ModelStructure, values: Any) -> ModelStructure:
    """The structure with the further states, which stand still between rows."""
    if "memory" not in structure.variants:
        count, code = len(structure.autocorrelated), dict(structure.code)

        def longer(layout: Layout) -> Layout:
            return Layout((*layout.names, *_MEMORY), (*layout.shapes, (count,), (count,)))

        states, all_states = longer(structure.states), longer(structure.all_states)
        new = dataclasses.replace(structure, states=states, all_states=all_states)
        t, x, u = example_point(new)
        for name in filter(code.get, (*_BY_STATE, "residuals", "solved", "observe", NOISES[1])):
            own = jax.ShapeDtypeStruct((all_states.size,), x.dtype) if name in _OF_ALL else x
            wide = functools.partial(_widened, structure, name, code[name])
            code[name] = Captured(wide, values, t, own, u)
        inputs = jax.ShapeDtypeStruct((len(structure.inputs),), x.dtype)
        code["initial"] = Captured(
            functools.partial(_start, count, code["initial"]), values, inputs
        )
        structure.variants["memory"] = dataclasses.replace(new, code=tuple(code.items()))
    return structure.variants["memory"]


class Remembering(System):
    """A system with the memory of its sensors behind its own states.

    Behind a row's events it needs what those sensors measured there, or NaN.
    """

    def __init__(self, inner: System) -> None:
        options = TraceOptions(inner.forward_only, inner.explains)
        super().__init__(_with_memory(inner.structure, inner.values), inner.values, options)
        self.inner, self._placement = inner, _placement(inner.structure)
        self.constant_noises.pop("measurement_noise", None)

    def changed(self, values: Mapping[int, Array]) -> System:
        return Remembering(self.inner.changed(values))

    def inner_point(self, t: Time, x: State, u: Inputs) -> tuple[Time, State, Inputs]:
        return t, *without_memory(self.inner.structure, x, u)

    def chosen(self, outputs: Float[Array, " outputs"]) -> Float[Array, " autocorrelated"]:
        return jnp.stack([outputs[index] for index in self.structure.autocorrelated])

    def _memory(self, x: State) -> list[Array]:
        return jnp.split(x[self.inner.states.size :], 2)

    def _sds(self, *point: Array) -> Array:
        return self.chosen(safe_sqrt(variances(self.inner.measurement_noise(*point))))

    def signals(self, t: Time, x: State, u: Inputs) -> Array:
        return self.inner.observe(*self.inner_point(t, x, u))

    def observe(self, t: Time, x: State, u: Inputs) -> Array:
        expected = self._sds(*self.inner_point(t, x, u)) * self._memory(x)[0]
        return self.signals(t, x, u) + matvec(self._placement, expected)

    def measurement_noise(self, t: Time, x: State, u: Inputs) -> Array:
        others = 1 - jnp.sum(self._placement, axis=1)
        shares = others + matvec(self._placement, safe_sqrt(self._memory(x)[1]))
        return self.inner.measurement_noise(*self.inner_point(t, x, u)) * shares[:, None]

    def opening(self, t: Time, x: State, u: Inputs, events: Array, length: Time) -> State:
        point, (mean, share) = self.inner_point(t, x, u), self._memory(x)
        events, measured = jnp.split(events, [len(events) - len(mean)])
        present = ~jnp.isnan(measured)

        def errors(x: State, measured: Array) -> Array:
            sds, signals = self._sds(t, x, point[2]), self.inner.observe(t, x, point[2])
            return divide(measured - self.chosen(signals), sds, present & (sds > 0))

        # An output may be undefined where it is not measured.
        given = point[1], jnp.where(present, measured, 0)
        seen = lax.cond(jnp.any(present), errors, lambda _, zeros: zeros, *given)
        memory = jnp.where(present, seen, mean), jnp.where(present, 0, share)
        memory = _relaxed(*memory, length, self.inner.correlation_times(*point))
        return jnp.concatenate([self.inner.opening(*point, events, length), *memory])
