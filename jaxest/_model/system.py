"""A model as functions of flat vectors, which is how the algorithms see it."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxest._compile import LARGEST_MODEL
from jaxest._errors import InputError
from jaxest._jax import Captured, differentiable, lacks_derivatives
from jaxest._linalg.dense import short_product
from jaxest._linalg.jacobians import linearise
from jaxest._model.algebraic import AlgebraicStates
from jaxest._model.analysis.masks import has_masks, masked
from jaxest._model.analysis.packing import packed
from jaxest._model.analysis.rewriting import guarded
from jaxest._model.declarations import Resetting
from jaxest._model.entries import Leaves
from jaxest._model.source import Inputs, Source, State, Time
from jaxest._model.structure import NOISES, ModelStructure
from jaxest._model.switches import Switches, has_kinks, may_switch
from jaxest._status import Fault


def _evaluate(
    structure: ModelStructure, function: Any, values: Sequence[Leaves], *point: Any
) -> PyTree:
    return function(Source.of(structure, values), *point)


def example_point(structure: ModelStructure) -> tuple[Any, ...]:
    """The shapes of `(t, x, u)`."""
    shapes = (), (structure.states.size,), (structure.input_size,)
    return tuple(jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes)


def capture(
    structure: ModelStructure, values: Any, function: Callable[..., Any], *point: Any
) -> Captured:
    """`function(source, *point)` as it is now, to be called with `(values, *point)`."""
    bare = dataclasses.replace(structure, code=())
    return _unmasked(functools.partial(_evaluate, bare, function), values, *point)


def _unmasked(function: Callable[..., Any], *args: Any) -> Captured:
    code = Captured(function, *args)
    if code.holds_draws():
        raise InputError(
            "A function of the model computes with other numbers at each call, as after a draw "
            "from np.random. It is traced once, so one draw would stay for good; declare it as "
            "process_noise or measurement_noise, and draw it with simulate(key=...)."
        )
    if lacks_derivatives(code.program):
        code = Captured(function := functools.partial(differentiable, function), *args)
    return Captured(functools.partial(masked, function), *args) if has_masks(code.program) else code


def dynamics_code(
    structure: ModelStructure, evaluate: Callable[..., Any], values: Any
) -> dict[str, Captured]:
    """All that moves a state between rows, from `evaluate(method of Source, values, *point)`."""
    t, x, u = example_point(structure)

    def captured(function: Any, x: PyTree = x) -> Captured:
        plain = _unmasked(functools.partial(evaluate, function), values, t, x, u)
        if function is Source.dynamics and len(structure.states.names) > LARGEST_MODEL:
            plain = packed(plain, values, t, x, u)
        return guarded(plain, structure.bounded, values, t, x, u)

    code = {name: captured(getattr(Source, name)) for name in ("dynamics", "process_noise")}
    if isinstance(structure.drift, Resetting):
        code["reset"] = captured(Source.reset)
    if structure.algebraics.size and structure.drift is not None:
        whole = jax.ShapeDtypeStruct((structure.all_states.size,), x.dtype)
        if may_switch((residuals := captured(Source.residuals_of_all, whole)).program.jaxpr):
            code |= {"residuals": residuals, "dynamics_of_all": captured(Source.dynamics, whole)}
    return code


def with_code(structure: ModelStructure, values: Sequence[Leaves]) -> ModelStructure:
    """Trace the model's functions for good, which also finds the mistakes in them."""
    point, bare = example_point(structure), dataclasses.replace(structure, code=())
    inputs = jax.ShapeDtypeStruct((len(structure.inputs),), point[0].dtype)
    code = {"initial": capture(structure, values, Source.initial, inputs)}
    for name in "observe", "measurement_noise":
        plain = capture(structure, values, getattr(Source, name), *point)
        code[name] = guarded(plain, structure.bounded, values, *point)
    code |= dynamics_code(structure, functools.partial(_evaluate, bare), values)
    for name in structure.event_names:
        jump = functools.partial(Source.jump, name=name)
        code[f"event {name}"] = capture(structure, values, jump, *point, point[0])
    if structure.algebraics.size:
        code["solved"] = capture(structure, values, Source.solved, *point)
        code["guess"] = capture(structure, values, Source.guess)
    if structure.autocorrelated:
        code["correlation_times"] = capture(structure, values, Source.correlation_times, *point)
    if structure.varies:
        code["effects"] = capture(structure, values, Source.effects)
    if structure.delayed:
        code["delays"] = capture(structure, values, Source.delays)
    if structure.settle is not None:
        code["settling_inputs"] = capture(structure, values, Source.settling_inputs, inputs)
    factors = code["initial"].shapes[1], *(code[name].shapes for name in NOISES)
    widths = tuple(factor.shape[1] for factor in factors)
    return dataclasses.replace(structure, code=tuple(code.items()), noise_widths=widths)


def _at_held_time(
    structure: ModelStructure, name: str, code: Captured, values: Any, _: Time, x: State, u: Inputs
) -> Array:
    count, own = len(structure.inputs), u[: len(structure.inputs)]
    if n := structure.algebraics.size:
        point = u[count + 1 : -2 * n]
        own = jnp.concatenate([own, u[count : count + 1], point[1:-1], u[-2 * n :]])
    result = code(values, u[count], x, own)
    if name != "dynamics" or not structure.tracked:
        return result
    return jnp.where(structure.is_tracked(("", "_slope")), 0 if structure.drift else x, result)


def without_time(structure: ModelStructure, values: Sequence[Leaves]) -> ModelStructure:
    """The structure for settling: no noise or events, tracked states still, time an input."""
    if "timeless" not in structure.variants:
        dt, inputs = None if structure.drift else 1.0, (*structure.inputs, "")
        still: dict[str, Any] = {"events": (), "noise_widths": (0, 0, 0), "locates_kinks": False}
        new = dataclasses.replace(structure, dt=dt, inputs=inputs, **still)
        code = {name: own for name, own in structure.code if name == "guess"}
        for name, own in structure.code:
            if name in ("dynamics", "solved", "reset"):
                held = functools.partial(_at_held_time, structure, name, own)
                code[name] = Captured(held, tuple(values), *example_point(new))
        structure.variants["timeless"] = dataclasses.replace(new, code=tuple(code.items()))
    return structure.variants["timeless"]


def without_kinks(structure: ModelStructure) -> ModelStructure:
    """The structure that leaves the kinks of the state to the error control."""
    if "kinks" not in structure.variants:
        moving = "dynamics", "process_noise", "residuals"
        kinks = (has_kinks(own.program) for name, own in structure.code if name in moving)
        differs = structure.drift and structure.locates_kinks and any(kinks)
        smooth = dataclasses.replace(structure, locates_kinks=False)
        structure.variants["kinks"] = smooth if differs else None
    return structure.variants["kinks"] or structure


def switches_of(
    structure: ModelStructure, values: Sequence[Leaves], interpolated: bool
) -> Switches:
    key = interpolated and bool(structure.inputs), jnp.result_type(float)
    if key not in structure.switches:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jnp.result_type(x)), values)
        point = tuple(shapes), *example_point(structure)
        structure.switches[key] = Switches(structure, point, key[0])
    return structure.switches[key]


class TraceOptions(NamedTuple):
    """What a program that is traced from a model may leave out, and what it has to add."""

    forward_only: bool = False
    """Whether nothing will differentiate it in reverse mode."""
    explains: bool = False
    """Whether it records why it fails. Otherwise it only notices a failure, and is smaller."""


class System(AlgebraicStates):
    """The functions of a model at given values of its numbers. It lives within one trace."""

    def __init__(
        self,
        structure: ModelStructure,
        values: Sequence[Leaves],
        options: TraceOptions = TraceOptions(),  # noqa: B008
    ) -> None:
        self.forward_only, self.explains = options
        self.structure, self.values, self.code = structure, tuple(values), dict(structure.code)
        self.states, self.outputs = structure.states, structure.outputs
        self.continuous, self.bounded = structure.drift is not None, structure.bounded
        self.constant_noises: dict[str, Array] = {}
        """The factors that are the same at every point, made once and not in every step."""
        for name in NOISES:
            if name in self.code and not any(self.code[name].arguments_read[-3:]):
                anywhere = (jnp.zeros(part.shape) for part in example_point(structure))
                self.constant_noises[name] = self.code[name](self.values, *anywhere)
        self.stops_for_certain = False
        """Whether a state on a bound has no uncertainty, as in the derivative of one path."""
        self.is_sampled = False
        """Whether its noise is drawn, and not carried as a covariance."""

    def but(self, **changes: Any) -> "System":
        new = copy.copy(self)
        vars(new).update(changes)
        return new

    def no_fault(self, t: Time, x: State, reach: ArrayLike = 0.0) -> Fault:
        return Fault.none(self.explains, t, x, reach)

    def covariance(self, name: str, *point: Array) -> Array:
        """The covariance of `process_noise` or `measurement_noise`."""
        factor = getattr(self, name)(*point)
        return short_product(factor, factor.T)

    def linearised(self, name: str, t: Time, x: State, u: Inputs) -> tuple[Array, Array]:
        """The value of `dynamics` or `observe`, and its Jacobian in the states."""
        return linearise(lambda x: getattr(self, name)(t, x, u), x)

    def changed(self, values: Mapping[int, Array]) -> "System":
        """The same model with other values for some entries, each a single array."""
        leaves = [(values[i],) if i in values else old for i, old in enumerate(self.values)]
        return System(self.structure, leaves, TraceOptions(self.forward_only, self.explains))

    def initial(self, u: Inputs) -> tuple[State, Float[Array, "states k"]]:
        """The initial mean, and a factor with a column for each uncertain entry."""
        mean, factor = self.code["initial"](self.values, u[: len(self.structure.inputs)])
        if self.structure.has_moving_bounds:  # Two of them may have crossed.
            mean *= jnp.where(jnp.less(*self.limits), 1, jnp.nan)
        return self.clip(mean), factor

    def delays(self) -> Float[Array, " delayed"]:
        return self.code["delays"](self.values)

    def settling_inputs(self, u: Inputs) -> Inputs:
        """The first row's, with those that `settle` gives in their places."""
        return self.code["settling_inputs"](self.values, u)

    def switches(self, interpolated: bool) -> Switches:
        """The switches of a drift, given whether inputs vary between rows."""
        return switches_of(self.structure, self.values, interpolated)

    def dynamics(self, t: Time, x: State, u: Inputs) -> State:
        """The drift, or the next state."""
        return self.code["dynamics"](self.values, t, x, u)

    def observe(self, t: Time, x: State, u: Inputs) -> Float[Array, " outputs"]:
        return self.code["observe"](self.values, t, x, u)

    def signals(self, t: Time, x: State, u: Inputs) -> Float[Array, " outputs"]:
        """The outputs, without any error that is expected from earlier ones."""
        return self.observe(t, x, u)

    def correlation_times(self, t: Time, x: State, u: Inputs) -> Float[Array, " autocorrelated"]:
        return self.code["correlation_times"](self.values, t, x, u)

    def opening(self, t: Time, x: State, u: Inputs, events: Array, length: Time) -> State:
        """The state with which an interval of this length begins."""
        return self.reset(t, self.jump(t, x, u, events), u)

    def jump(self, t: Time, x: State, u: Inputs, events: Float[Array, " events"]) -> State:
        """The state after the events of a row, where NaN means that there is none.

        Any further entries are a state to start afresh from, as in multiple shooting.
        """
        if len(events) > (count := len(self.structure.events)):
            x = jnp.where(jnp.isnan(events[count:]), x, events[count:])
        for index, name in enumerate(self.structure.event_names):

            def happen(x: State, size: Array, name: str = name) -> State:
                return self.code[f"event {name}"](self.values, t, x, u, size)

            absent = jnp.isnan(events[index])
            x = lax.cond(absent, lambda x, _: x, happen, x, jnp.where(absent, 1, events[index]))
        return x

    @property
    def resets(self) -> bool:
        return "reset" in self.code

    def reset(self, t: Time, x: State, u: Inputs) -> State:
        """See `Resetting`."""
        return self.code["reset"](self.values, t, x, u) if self.resets else x

    def _noise(self, name: str, *point: Array) -> Array:
        if name in self.constant_noises:
            return self.constant_noises[name]
        return self.code[name](self.values, *point)

    def process_noise(self, t: Time, x: State, u: Inputs) -> Float[Array, "states k"]:
        return self._noise("process_noise", t, x, u)

    def measurement_noise(self, t: Time, x: State, u: Inputs) -> Float[Array, "outputs k"]:
        return self._noise("measurement_noise", t, x, u)

    @property
    def limits(self) -> tuple[Any, Any]:
        """The lower and the upper bound of each state, in the working precision."""
        lower, upper = self.structure.limits_of(self.states, self.values)
        return lower.astype(jnp.result_type(float)), upper.astype(jnp.result_type(float))

    def clip(self, x: State) -> State:
        """Move a state inside its bounds. `where` keeps the whole derivative on a bound."""
        if not self.bounded:
            return x
        lower, upper = self.limits
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


class View(System):
    """A system that differs from another in some of its functions."""

    def __init__(self, system: System) -> None:
        vars(self).update(vars(system))


@dataclasses.dataclass(frozen=True)
class Hook:
    """A user's function that is no part of a model, as `evaluate(source, t, x, u)`.

    It has to be captured for each model with which it is used.
    """

    evaluate: Callable[..., Any] = dataclasses.field(compare=False)
    captured: tuple[tuple[str, Captured], ...] = ()

    def captured_for(self, structure: ModelStructure, values: tuple[PyTree, ...]) -> "Hook":
        if structure.digest in dict(self.captured):
            return self
        new = structure.digest, capture(structure, values, self.evaluate, *example_point(structure))
        return Hook(self.evaluate, (*self.captured, new))

    def _cache_key(self) -> Any:
        return self.captured

    def __call__(self, system: System, t: Time, x: State, u: Inputs) -> Any:
        return dict(self.captured)[system.structure.digest](system.values, t, x, u)
