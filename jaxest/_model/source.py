"""Calling the functions that a user wrote, and checking what they return."""

import functools
import inspect
import traceback
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._arrays import as_numbers
from jaxest._errors import InputError, suggestion
from jaxest._jax import AnyArray, author_of, differentiable
from jaxest._linalg.dense import cholesky, matmul
from jaxest._model.algebraic import solve
from jaxest._model.analysis.masks import masked
from jaxest._model.declarations import (
    Autocorrelated,
    Covariance,
    Normal,
    OfInputs,
    Param,
    Resetting,
    name_tuple,
)
from jaxest._model.effects import effect_states, own_values, with_own_values
from jaxest._model.entries import NOT_NEGATIVE, Leaves
from jaxest._model.namespace import Namespace, contents
from jaxest._model.structure import Function, ModelStructure, fill
from jaxest._names import Layout

Time = Float[Array, ""]
State = Float[Array, " states"]
Inputs = Float[Array, " inputs"]

_MANY = 8
_SIGNATURES = {1: "(p), the parameters", 4: "(t, x, u, p): time, states, inputs and parameters"}
_NEEDS_A_VALUE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


def call(what: str, function: Function, *args: Any) -> Any:
    """Call a user's function, and put what goes wrong in it into one sentence."""
    try:
        return function(*args)
    except InputError as error:
        text = str(error)
        raise InputError(f"In {what}, {text[:1].lower()}{text[1:]}{_line(error)}") from error
    except _NEEDS_A_VALUE as error:
        raise InputError(
            f"{what} applies Python's if, max or float, or math or NumPy, to a traced value; "
            f"use jax.numpy (jnp.where, jnp.maximum, jnp.exp) instead.{_line(error)}"
        ) from error
    except FloatingPointError:
        raise
    except Exception as error:
        if (wanted := _SIGNATURES.get(len(args))) and (given := _unless_it_takes(function, args)):
            raise InputError(f"{what} takes {given}, but it must take {wanted}.") from error
        reason = (str(error).splitlines() or [""])[0].rstrip(".")
        reason = f"{type(error).__name__}: {reason}.{_line(error)}"
        raise InputError(f"{what} raised {reason}") from error


def _line(error: Exception) -> str:
    """The user's last line on the way to an error."""
    passed = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in passed if author_of(frame.filename) == "user"]
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    if not own or "It is in " in str(error):
        return ""
    place = f" It is in {own[-1].filename}, line {own[-1].lineno}"
    return f"{place}: {own[-1].line}" if own[-1].line else f"{place}."


def _unless_it_takes(function: Function, args: Sequence[Any]) -> str | None:
    """The function's signature, if it does not fit the arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(*args)
    except TypeError:
        return f"({', '.join(signature.parameters)})"
    return None


def named_arrays(what: str, returned: Any) -> dict[str, AnyArray]:
    """What a user's function returned, checked to be numbers by name."""
    if not isinstance(returned, Mapping):
        raise InputError(f"{what} must return a dict by name, not {type(returned).__name__}.")
    names = name_tuple(f"The keys that {what} returns", returned)
    return {name: _numbers(f"{what}'s {name!r}", returned[name]) for name in names}


def _numbers(what: str, value: Any) -> AnyArray:
    if isinstance(value, Param):
        raise InputError(f"{what} is a Param inside a function; declare it in params instead.")
    return as_numbers(what, value)


def _place(what: str, name: str, layout: Layout, kind: str) -> tuple[int, ...]:
    if name not in layout.places:
        hint = suggestion(name, layout.names)
        raise InputError(f"{what} names {name!r}, which is not {kind}; {hint}")
    return layout.places[name][1]


def _check_states(what: str, values: Mapping[str, Any], layout: Layout) -> None:
    for name, value in values.items():
        shape = _place(what, name, layout, "a state")
        if name not in layout.names:
            raise InputError(f"{what} returns the entry {name!r}; return the whole array.")
        if value.shape != shape:
            raise InputError(
                f"{what} returns shape {value.shape} for {name!r}, which has shape {shape}."
            )


def _spread(what: str, given: Any, shape: tuple[int, ...], kind: str = "sd") -> Array:
    if isinstance(given, Autocorrelated):
        raise InputError(
            f"{what} cannot be Autocorrelated, which is for measurement_noise; for a disturbance "
            "that drifts, use track with a reversion."
        )
    sd: Any = _numbers(what, given)
    if sd.shape not in ((), shape):
        raise InputError(f"{what} has shape {sd.shape}, but it needs {shape} or a single number.")
    if isinstance(sd, np.ndarray) and np.any(sd < 0):
        raise InputError(f"{what} is {sd.min():g}, but {NOT_NEGATIVE[kind]} cannot be negative.")
    return jnp.broadcast_to(jnp.asarray(sd, float), shape).ravel()


def _selection(what: str, names: Sequence[str], layout: Layout) -> Float[np.ndarray, "size k"]:
    """The matrix that puts the named entries in their places."""
    indices = [index for name in names for index in layout.indices(name)]
    if len(set(indices)) < len(indices):
        twice = next(index for index in indices if indices.count(index) > 1)
        raise InputError(f"{what} names {layout.labels[twice]!r} twice.")
    return np.eye(layout.size)[:, indices]


class Factor(NamedTuple):
    """Noise given by a factor of its covariance."""

    names: tuple[str, ...]
    matrix: Float[Array, "entries k"]


def noise_factor(
    what: str, parts: Sequence[Any], layout: Layout, kind: str
) -> Float[Array, "size k"]:
    """A factor of the covariance of independent parts: sds by name, or a `Covariance`."""
    blocks, names = [], []
    for part in parts:
        if not isinstance(part, Mapping | Covariance | Factor):
            given = type(part).__name__
            raise InputError(f"{what} must return a dict of sds or a Covariance, not {given}.")
        own = list(part if isinstance(part, Mapping) else part.names)
        shapes = [_place(what, name, layout, kind) for name in own]
        names += own
        selection = jnp.asarray(_selection(what, own, layout), float)
        if isinstance(part, Mapping):
            sds = (_spread(f"'{what}.{n}'", part[n], s) for n, s in zip(own, shapes, strict=True))
            blocks.append(selection * jnp.concatenate([jnp.zeros(0), *sds])[None, :])
        elif isinstance(part, Factor):
            blocks.append(matmul(selection, part.matrix))
        else:
            matrix, k = _numbers(f"The matrix of {what}", part.matrix), selection.shape[1]
            if matrix.shape != (k, k):
                raise InputError(f"The matrix of {what} has shape {matrix.shape}, not {(k, k)}.")
            matrix = jnp.asarray(matrix, float)
            block = matmul(selection, cholesky(matrix))
            if k > _MANY:  # This shows which noises are idle, and still lets NaN through.
                block = block * jnp.any(matrix != 0, axis=0).astype(float)[None]
            blocks.append(block)
    _selection(what, names, layout)
    return jnp.concatenate([jnp.zeros((layout.size, 0)), *blocks], axis=1)


class Source:
    """A model's own Python functions, as functions of flat vectors.

    They are called only to be captured; the algorithms work with a `System`.
    """

    def __init__(self, structure: ModelStructure, params: Namespace, filled: Sequence[Any]) -> None:
        self.structure, self.params, self._filled = structure, params, filled
        self.states, self.outputs = structure.states, structure.outputs

    @classmethod
    def of(cls, structure: ModelStructure, values: Sequence[Leaves]) -> "Source":
        filled = [e.assemble(v) for e, v in zip(structure.entries, values, strict=True)]
        return cls(structure, Namespace("parameter", fill(structure.params, filled)), filled)

    def _of_run(self, states: Mapping[str, Any]) -> "Source":
        """With the numbers that follow from any effects among these states."""
        structure = self.structure
        if (
            not structure.has_effect_states
            or (own := effect_states(structure)).names[0] not in states
        ):
            return self
        values = [
            entry.leaves_of(x) for entry, x in zip(structure.entries, self._filled, strict=True)
        ]
        varied = own_values(structure, values, own.pack(states))
        return Source.of(structure, with_own_values(structure, values, varied))

    def effects(self) -> Float[Array, "q q"]:
        """A factor of the covariance of a run's effects."""
        parts = fill(self.structure.variability, self._filled)
        return noise_factor("variability", parts, self.structure.varying, "a number")

    def arguments(self, t: Time, x: State, u: Inputs, **more: Array) -> tuple[Any, ...]:
        """The `(t, x, u, p)` of the user's functions."""
        if len(x) > (n := self.states.size):  # The algebraic states are given behind the others.
            return self._arguments(t, x[:n], x[n:], u, more)
        z = self.solved(t, x, u) if self.structure.algebraics.size else None
        return self._arguments(t, x, z, u, more)

    def _arguments(self, t: Time, x: State, z: Any, u: Inputs, more: Any = ()) -> tuple[Any, ...]:
        structure = self.structure
        inputs = {name: u[index] for index, name in enumerate(structure.inputs)}
        states = self.states.unpack(x) | structure.algebraics.unpack(z)
        ordered = Namespace("state", {name: states[name] for name in structure.all_states.names})
        return t, ordered, *self._tracking(inputs | dict(more), states)

    def _tracking(self, inputs: dict[str, Any], states: Mapping[str, Any]) -> tuple[Any, Any]:
        """`u` and `p`, in which whatever is tracked has the value of its state."""
        params = contents(self._of_run(states).params)
        effects = effect_states(self.structure).names if self.structure.has_effect_states else ()
        for own in self.structure.tracked:
            if own.name not in states or own.name in effects:
                continue
            if own.reverts:
                params.setdefault(own.rest, params[own.name])
            (inputs if own.is_input else params)[own.name] = states[own.name]
        return Namespace("input", inputs), Namespace("parameter", params)

    def named_residuals(self, t: Time, x: State, z: Any, u: Inputs) -> dict[str, Any]:
        assert self.structure.algebraic is not None
        returned = call("algebraic", self.structure.algebraic, *self._arguments(t, x, z, u))
        values = named_arrays("algebraic", returned)
        _check_states("algebraic", values, self.structure.all_states)
        return values

    def residuals(self, t: Time, x: State, z: Array, u: Inputs) -> Array:
        return self.structure.algebraics.pack(self.named_residuals(t, x, z, u))

    def residuals_of_all(self, t: Time, whole: Array, u: Inputs) -> Array:
        return self.residuals(t, whole[: self.states.size], whole[self.states.size :], u)

    def solved(self, t: Time, x: State, u: Inputs) -> Array:
        """The algebraic states."""
        residuals = functools.partial(differentiable, self.residuals)
        return solve(self.structure, functools.partial(masked, residuals), t, x, u)

    def guess(self) -> Array:
        return self.structure.algebraics.pack(self.means(self.starts()))

    def delays(self) -> Array:
        return jnp.stack(list(fill(self.structure.delay, self._filled).values()))

    def settling_inputs(self, u: Inputs) -> Inputs:
        layout = Layout.of_scalars(self.structure.inputs)
        return layout.pack(layout.unpack(u) | fill(self.structure.settle, self._filled))

    def starts(self, u: Inputs | None = None, tracked: Any = None) -> dict[str, Any]:
        """Each state's initial value or `Normal`. Its shape and its sd need no inputs.

        `tracked` has values by name for the states that stand for parameters or inputs.
        """
        layout = Layout.of_scalars(self.structure.inputs)
        given = layout.unpack(jnp.zeros(layout.size) if u is None else u)
        names = (own.name for own in self.structure.tracked if own.is_input)
        given |= {name: self.params[name] for name in names if name in list(self.params)}
        inputs, params = self._tracking(given, tracked or {})

        def resolve(name: str, start: Any) -> Any:
            if isinstance(start, Normal):
                return Normal(resolve(name, start.mean), start.sd)
            return call(f"initial.{name}", start, params) if callable(start) else start

        items: list[tuple[str, Any]] = []
        for part in fill(self.structure.initial, self._of_run(tracked or {})._filled):
            if isinstance(part, OfInputs):
                part = call("initial", part, inputs, params)
            part = call("initial", part, params) if callable(part) else part
            if not isinstance(part, Mapping):
                raise InputError(f"initial must return a dict, not {type(part).__name__}.")
            items += part.items()
        if self.structure.has_effect_states:
            own = effect_states(self.structure)
            items += [(n, Normal(x, 1.0)) for n, x in own.unpack(np.zeros(own.size)).items()]
        name_tuple("The names of the states", [name for name, _ in items])
        return {name: resolve(name, start) for name, start in items}

    @staticmethod
    def means(starts: Mapping[str, Any]) -> dict[str, Any]:
        means = {name: s.mean if isinstance(s, Normal) else s for name, s in starts.items()}
        return {name: _numbers(f"'initial.{name}'", mean) for name, mean in means.items()}

    def initial(self, u: Inputs) -> tuple[State, Float[Array, "states k"]]:
        """The initial mean, and a factor with a column for each uncertain entry."""
        starts = self.starts(u)
        sds = {
            name: _spread(f"'initial.{name}.sd'", starts[name].sd, shape).reshape(shape)
            for name, shape in zip(self.states.names, self.states.shapes, strict=True)
            if isinstance(starts[name], Normal)
        }
        factor = noise_factor("initial", [sds], self.states, "a state")
        mean = self.states.pack(self.means(starts))
        if not self.structure.tracked:
            return mean, factor
        is_tracked = self.structure.is_tracked()
        if self.structure.has_effect_states:  # They come last.
            own, others = effect_states(self.structure), len(factor) - self.structure.varying.size
            effects = matmul(self.effects(), factor[others:])
            factor = jnp.concatenate([factor[:others], effects])
            if is_tracked[:others].any():  # A tracked number starts at the run's own value.
                follow = jax.jacfwd(
                    lambda e: self.states.pack(self.means(self.starts(u, own.unpack(e))))
                )
                factor += jnp.where(is_tracked[:, None], matmul(follow(mean[others:]), effects), 0)

        def start(x: State) -> State:
            """The start with the tracked states as in `x`, and the others as they follow."""
            found = self.states.pack(self.means(self.starts(u, self.states.unpack(x))))
            return jnp.where(is_tracked, x, found)

        mean, slopes = jax.linearize(start, mean)
        shared = jax.vmap(slopes, in_axes=1, out_axes=1)(factor)
        return mean, jnp.where(is_tracked[:, None], factor, factor + shared)

    def _refuse_algebraic(self, what: str, names: Any) -> None:
        for name in (name for name in names if name in self.structure.algebraics.places):
            raise InputError(
                f"{what} names {name!r}, but that state is algebraic: it follows from the others."
            )

    def _states_from(self, what: str, returned: Any, defaults: dict[str, Array]) -> State:
        values = named_arrays(what, returned)
        self._refuse_algebraic(what, values)
        _check_states(what, values, self.states)
        values = defaults | values
        for name in self.states.names:
            if name not in values:
                raise InputError(f"{what} returns nothing for the state {name!r}.")
        return self.states.pack(values)

    def dynamics(self, t: Time, x: State, u: Inputs) -> State:
        """The drift, or the next state."""
        what = "step" if self.structure.drift is None else "drift"
        returned = call(what, getattr(self.structure, what), *self.arguments(t, x, u))
        names = effect_states(self.structure).names if self.structure.has_effect_states else ()
        kept = self.states.unpack(x if what == "step" else jnp.zeros_like(x)) if names else {}
        return self._states_from(what, returned, {name: kept[name] for name in names})

    def named_outputs(self, t: Time, x: State, u: Inputs) -> dict[str, Any]:
        returned = call("observe", self.structure.observe, *self.arguments(t, x, u))
        return named_arrays("observe", returned)

    def observe(self, t: Time, x: State, u: Inputs) -> Float[Array, " outputs"]:
        return self.outputs.pack(self.named_outputs(t, x, u))

    def jump(self, t: Time, x: State, u: Inputs, size: Array, *, name: str) -> State:
        what, function = f"the event {name!r}", dict(self.structure.events)[name]
        returned = call(what, function, *self.arguments(t, x, u, **{name: size}))
        return self._states_from(what, returned, self.states.unpack(x))

    def reset(self, t: Time, x: State, u: Inputs) -> State:
        assert isinstance(self.structure.drift, Resetting)
        returned = call("reset", self.structure.drift.reset, *self.arguments(t, x, u))
        return self._states_from("reset", returned, self.states.unpack(x))

    def _parts(self, what: str, t: Time, x: State, u: Inputs) -> list[Any]:
        own = self._of_run(self.states.unpack(x)) if self.structure.has_effect_states else self
        parts = fill(getattr(self.structure, what), own._filled)
        arguments = self.arguments(t, x, u) if any(map(callable, parts)) else ()
        return [call(what, part, *arguments) if callable(part) else part for part in parts]

    def process_noise(self, t: Time, x: State, u: Inputs) -> Float[Array, "states k"]:
        parts = self._parts("process_noise", t, x, u)
        for part in parts:
            names = getattr(part, "names", part if isinstance(part, Mapping) else ())
            self._refuse_algebraic("process_noise", names)
        return noise_factor("process_noise", parts, self.states, "a state")

    def measurement_noise(self, t: Time, x: State, u: Inputs) -> Float[Array, "outputs k"]:
        """A factor of the covariance of one row's errors."""
        parts = [
            {name: own.sd if isinstance(own, Autocorrelated) else own for name, own in part.items()}
            if isinstance(part, Mapping)
            else part
            for part in self._parts("measurement_noise", t, x, u)
        ]
        return noise_factor("measurement_noise", parts, self.outputs, "an output")

    def named_correlation_times(self, t: Time, x: State, u: Inputs) -> dict[str, Array]:
        what, times = "measurement_noise", {}
        for part in self._parts(what, t, x, u):
            for name, own in part.items() if isinstance(part, Mapping) else ():
                if isinstance(own, Autocorrelated):
                    shape = _place(what, name, self.outputs, "an output")
                    times[name] = _spread(f"'{what}.{name}.time'", own.time, shape, "time")
        return times

    def correlation_times(self, t: Time, x: State, u: Inputs) -> Float[Array, " autocorrelated"]:
        return jnp.concatenate(list(self.named_correlation_times(t, x, u).values()))
