"""The filter's step between two flat arrays, which is the cheapest way to call it from Python."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._arrays import on_device
from jaxest._compile import Compiled
from jaxest._data.rows import Row
from jaxest._errors import InputError, NumericalError
from jaxest._filters import loop
from jaxest._filters.gaussian.moments import Moments
from jaxest._filters.gaussian.square_root import Gaussian
from jaxest._filters.learning import learned
from jaxest._filters.method import Belief, Method
from jaxest._filters.methods.rpe import RPE
from jaxest._filters.online.health import Watch
from jaxest._integrate import Clock, Effort, Memory
from jaxest._linalg.dense import variances
from jaxest._model.autocorrelation import without_memory
from jaxest._model.model import Model, for_values, system_of, traced_as
from jaxest._model.structure import ModelStructure
from jaxest._model.system import System
from jaxest._names import Layout, Named
from jaxest._propagate.delays import earlier_inputs
from jaxest._propagate.fault_log import FaultLog


def _system(model: Model, method: Method) -> System:
    return loop.filtered_as(system_of(model), method)


def watch_parts(watch: Watch) -> dict[str, Any]:
    return {f"health.{name}": part for name, part in watch._asdict().items()}


def _parts(carry: loop.Carry, watch: Watch | None) -> dict[str, Array]:
    """The carry by name. Saved files use these names."""
    belief, clock = carry.belief, carry.clock
    own = {f"method.{name}": belief.own[name] for name in sorted(belief.own)}
    return {
        "mean": belief.state.mean,
        "factor": belief.state.factor,
        "time": clock.time,
        "inputs": clock.inputs,
        "events": clock.events,
        "scale": belief.memory.scale,
        "opening_step": belief.memory.opening,
        "log_likelihood": carry.log_likelihood,
        **own,
        **(watch_parts(watch) if watch else {}),
    }


def _carry(system: System, parts: Mapping[str, Array]) -> loop.Carry:
    own = {n.removeprefix("method."): v for n, v in parts.items() if n.startswith("method.")}
    state = Gaussian(parts["mean"], parts["factor"])
    memory = Memory(parts["scale"], parts["opening_step"], Effort.none())
    clock = Clock(parts["time"], parts["inputs"], parts["events"])
    fault_log = FaultLog.begin(clock, *state[:2], system.no_fault(clock.time, state.mean))
    return loop.Carry(Belief(state, memory, own), clock, fault_log, parts["log_likelihood"])


def _watch(parts: Mapping[str, Any]) -> Watch:
    return Watch._make(parts[f"health.{name}"] for name in Watch._fields)


def _split(structure: ModelStructure, row: Array) -> Row:
    ends = np.cumsum([1, len(structure.inputs), len(structure.events)])
    time, inputs, events, outputs = jnp.split(row, ends)
    return Row(time[0], inputs, events, outputs)


def _first(model: Model, method: Method, row: Array) -> loop.Carry:
    first = _split(model._structure, row)
    system, nothing = _system(model, method), jnp.full_like(first.events, jnp.nan)
    clock = Clock(first.time, earlier_inputs(system, first.inputs), nothing)
    return loop.begin(system, method, clock)


@Compiled
def _begin(model: Model, method: Method, row: Array) -> Named:
    parts = _parts(_first(model, method, row), Watch.fresh(len(model.output_names)))
    return Named(layout := Layout.of(parts), layout.pack(parts))


@Compiled
def _begin_status(model: Model, method: Method, row: Array) -> Any:
    return _first(model, method, row).fault_log.status(_system(model, method))


@Compiled
def _completed(model: Model, method: Method, state: Any) -> Any:
    carry = _carry(_system(model, method), dict(state))
    belief, clock, *_ = loop.own_states(system := system_of(model), carry)
    believed = method._believed(system, belief)
    return believed.complete_moments(clock.time, belief.mean, clock.inputs, belief.factor)


def _signals(model: Model, method: Method, state: Mapping[str, Array]) -> tuple[Array, Array]:
    """The outputs' means, and a factor of their covariance."""
    system = _system(model, method)
    belief, clock, *_ = _carry(system, dict(state))
    signals = functools.partial(
        method._believed(system, belief).signals, clock.time, u=clock.inputs
    )
    return method._outputs(system, belief, signals)


@Compiled
def _outputs(model: Model, method: Method, empty: Named, state: Array) -> tuple[Array]:
    mean, factor = _signals(model, method, Named(empty._layout, state))
    return (jnp.concatenate([mean[:, None], factor], axis=1),)


def _advance(model: Model, method: Method, state: Any, row: Array) -> tuple[loop.Carry, Watch]:
    system, held = _system(model, method), (False,) * len(model.input_names)
    own = _split(system.structure, row)
    carry, update = loop.step(system, method, _carry(system, dict(state)), own, held)
    gate = getattr(getattr(method, "method", method), "gate", None)
    return carry, _watch(state).after(own.time, own.outputs, update, gate, method._gaussian)


@Compiled
def _step(model: Model, method: Method, empty: Named, state_and_row: Array) -> tuple[Array]:
    """The new state, and last whether it is sound. `empty` only has the state's layout."""
    layout = empty._layout
    state, row = jnp.split(state_and_row, [layout.size])
    carry, watch = _advance(model, method, Named(layout, state), row)
    is_sound = jnp.where(carry.fault_log.fault.ok, 1.0, 0.0)
    return (jnp.append(layout.pack(_parts(carry, watch)), is_sound),)


@Compiled
def _status(model: Model, method: Method, state: Named, row: Array) -> Any:
    return _advance(model, method, state, row)[0].fault_log.status(_system(model, method))


def memory_before(model: Model, method: Method, row: Array) -> tuple[dict[str, Array], Array]:
    """What a filter without a watch on its sensors holds before a row, and whether it is sound."""
    carry = _first(model, method, row)
    return _parts(carry, None), carry.fault_log.fault.ok


def memory_after(
    model: Model, method: Method, memory: Mapping[str, Array], row: Array
) -> tuple[dict[str, Array], Array, dict[str, Array]]:
    """The same after it, with what `Online` would show."""
    fresh = jax.tree.map(jnp.asarray, watch_parts(Watch.fresh(len(model.output_names))))
    carry, watch = _advance(model, method, {**memory, **fresh}, row)
    parts, shown = _parts(carry, None), dict[str, Any]()
    for name, function in ("state", _completed), ("output", _signals):
        mean, factor = function(model, method, parts)
        shown |= {name: mean, f"{name}_sd": jnp.sqrt(variances(factor))}
        if name == "state" and model._structure.has_effect_states:
            own = learned(model, Moments(mean, None, factor, model._structure.all_states))
            shown |= {"individual": own._mean, "individual_sd": own._std}
    shown |= {"innovation": watch.innovations, "nis": watch.nis}
    return parts, carry.fault_log.fault.ok, shown | {"log_likelihood": carry.log_likelihood}


class RowStepper:
    """A compiled step over one row: the time, then the inputs, events and outputs."""

    def __init__(self, model: Model, method: Method) -> None:
        self.model = for_values(model, method._differentiates)
        self.method = method._captured_for(model)
        model, structure = self.model, model._structure
        scalars = Layout.of_scalars(structure.inputs + structure.event_names)
        outputs = structure.outputs
        self.columns = Layout(scalars.names + outputs.names, scalars.shapes + outputs.shapes)
        self.width, self._kind = 1 + self.columns.size, jnp.result_type(float)
        self.layout: Layout = _begin(model, self.method, np.zeros(self.width))._layout

    def begin(self, row: np.ndarray, t0: float | None = None, checked: bool = True) -> np.ndarray:
        """The state before a first row, whose inputs hold from `t0`."""
        structure = self.model._structure
        row = np.r_[row[0] if t0 is None else t0, row[1:]]
        inputs = row[1 : 1 + len(structure.inputs)]
        if checked and np.isnan(inputs).any():
            raise InputError(
                "The first row needs a value for the input "
                f"{structure.inputs[int(np.argmax(np.isnan(inputs)))]!r}."
            )
        if checked:
            self.method._check(self.model, Clock(*map(jnp.asarray, (row[0], inputs, np.zeros(0)))))
        state = np.asarray(_begin(self.model, self.method, row)._flat)
        if checked and not all(np.isfinite(self.part(state, n)).all() for n in ("mean", "inputs")):
            raise NumericalError(
                _begin_status(traced_as(self.model, explains=True), self.method, row).message
            )
        return state

    def _specialised(self, function: Compiled, size: int) -> Any:
        fixed = self.model, self.method, Named(self.layout, None)
        program = function.specialise(*fixed, np.zeros(size))
        return functools.partial(program, *(on_device(np.array(x)) for x in jax.tree.leaves(fixed)))

    @functools.cached_property
    def _compiled(self) -> Any:
        return self._specialised(_step, self.layout.size + self.width)

    @functools.cached_property
    def _compiled_outputs(self) -> Any:
        return self._specialised(_outputs, self.layout.size)

    def step(self, state: np.ndarray, row: np.ndarray) -> np.ndarray:
        new = np.array(self._compiled(np.concatenate([state, row], dtype=self._kind))[0])
        if not new[-1]:
            arguments = Named(self.layout, state.astype(self._kind)), row.astype(self._kind)
            status = _status(traced_as(self.model, explains=True), self.method, *arguments)
            raise NumericalError(status.message)
        new.flags.writeable = False
        return new[:-1]

    def part(self, state: Any, name: str) -> Any:
        return self.layout.take(state, name)

    def moments(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of all the states, and a factor of their covariance."""
        if not self.model._structure.algebraics.size:
            n = len(self.model.state_names)
            return self.part(state, "mean")[:n], self.part(state, "factor")[:n]
        named = Named(self.layout, state.astype(self._kind))
        mean, factor = _completed(self.model, self.method, named)
        return np.asarray(mean), np.asarray(factor)

    def outputs(self, state: np.ndarray) -> Moments:
        found: Any = np.array(self._compiled_outputs(state.astype(self._kind))[0])
        factor = found[:, 1:] if self.method._gaussian else None
        sds = None if factor is None else np.linalg.norm(factor, axis=1)
        return Moments(found[:, 0], sds, factor, self.model._structure.outputs)

    def watch(self, state: np.ndarray) -> Watch:
        return Watch._make(self.part(state, f"health.{name}") for name in Watch._fields)

    def point(self, state: np.ndarray) -> tuple[Any, Any, Any]:
        """The `(t, x, u)` of the model's functions."""
        time, x, u = (self.part(state, name) for name in ("time", "mean", "inputs"))
        structure = self.model._structure
        return time, *(
            (x, u) if len(x) == structure.states.size else without_memory(structure, x, u)
        )

    def learned(self, state: np.ndarray) -> Moments:
        """The numbers that vary between runs."""
        mean, factor = (jnp.asarray(x, self._kind) for x in self.moments(state))
        return learned(self.model, Moments(mean, None, factor, self.model._structure.all_states))

    def parameters(self, state: np.ndarray) -> Named:
        if not isinstance(self.method, RPE):
            return self.learned(state).mean
        layout, _ = self.method._places(self.model._structure)
        return Named(layout, self.part(state, "method.rpe_values"))
