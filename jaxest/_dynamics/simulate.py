"""Running a model forwards, with or without its noise."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._arrays import cut
from jaxest._data.data import Data
from jaxest._data.rows import Row, Rows, rows_for
from jaxest._dynamics.accuracy import Memory
from jaxest._dynamics.integrator import Integrator, check_integrator
from jaxest._dynamics.outcome import Explained, Outcome, deliver
from jaxest._dynamics.propagate import propagate
from jaxest._dynamics.sampled import sampled
from jaxest._dynamics.sampling import draw, sample
from jaxest._dynamics.simulation import Simulation
from jaxest._dynamics.timeline import Clock, check_row, needs_of
from jaxest._errors import InputError, suggestion
from jaxest._model.model import Model, check_model, system_of
from jaxest._model.source import Source, call, named_arrays
from jaxest._model.system import System, capture, example_point
from jaxest._numerics.xla.captured import Captured
from jaxest._numerics.xla.loops import long_scan
from jaxest._status import Cause, Fault, not_finite


class Path(NamedTuple):
    states: Float[Array, "time states"]
    outputs: Float[Array, "time outputs"]
    inputs: Float[Array, "time inputs"]


def simulate(
    model: Model,
    data: Data | Any,
    *,
    key: Any = None,
    integrator: Integrator | None = None,
    controller: Callable[..., Any] | None = None,
    throw: bool = True,
) -> Simulation:
    """Run a model forwards from its initial state.

    Args:
        model: The model.
        data: The times, or a `Data` with the times, the inputs and any events.
        key: A JAX random key or an integer seed, with which both noises and a `Normal` start are
            drawn, within the model's bounds. Without one, the result is the noise-free path.
        integrator: How to integrate a `drift` model.
        controller: Feedback: a function of `(t, x, u, p)` that returns inputs by name. It sees
            the true state and the data's inputs at each row, and its values hold until the next.
        throw: Whether a numerical failure raises `NumericalError`. Otherwise, and under a JAX
            transformation, it shows in `.status`, and later rows are NaN.
    """
    plan = check_model(model)
    needs = needs_of(plan)
    feedback = _captured(model, controller)
    optional = needs.outputs + tuple(() if feedback is None else feedback.shapes)
    if not isinstance(data, Data):
        data, optional = Data(data), optional + needs.events
    rows = rows_for(needs._replace(optional=optional), data)
    settings = check_integrator(integrator), feedback, key_data(key)
    path, status = _simulate(model, rows, *settings, owner=plan)

    def result(count: int) -> Simulation:
        (states, outputs, inputs), table = cut((path, rows.table), 0, count)
        return Simulation(
            states,
            outputs,
            inputs,
            table,
            status,
            data.t0,
            plan,
            rows.interpolated,
            data._time_unit,
        )

    return deliver(result, len(data), status, throw)


def key_data(key: Any) -> Array | None:
    """A seed or key as raw words, which compiled code takes like any other array."""
    if key is None:
        return None
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        key = jax.random.key(int(key))
    try:
        words = jax.random.key_data(key)
    except (TypeError, AttributeError):
        raise InputError(f"key must be a jax.random key or an integer, not {key!r}.") from None
    if words.ndim != 1:
        raise InputError("key must be a single key; map over several with jax.vmap.")
    return words


def _feedback(controller: Any, source: Source, *point: Array) -> dict[str, Any]:
    arguments = source.arguments(*point)
    values = named_arrays("the controller", call("the controller", controller, *arguments))
    for name, value in values.items():
        if name not in source.blueprint.inputs:
            hint = suggestion(name, source.blueprint.inputs)
            raise InputError(f"The controller sets {name!r}, which is not an input; {hint}")
        if value.shape:
            raise InputError(f"The controller returns shape {value.shape} for the input {name!r}.")
    return values


def _captured(model: Model, controller: Any) -> Captured | None:
    if controller is None:
        return None
    if not callable(controller):
        raise InputError(f"controller must be a function of (t, x, u, p), not {controller!r}.")
    plan, evaluate = model._blueprint, functools.partial(_feedback, controller)
    return capture(plan, model._values, evaluate, *example_point(plan))


def run_forwards(
    system: System,
    rows: Rows,
    integrator: Integrator,
    controller: Any = None,
    key: Any = None,
    measured_only: bool = False,
) -> tuple[Path, Outcome]:
    """The path over all rows. It is not masked after a failure.

    With `measured_only`, an output may be undefined where it has no measurement.
    """
    if key is None:  # A key gives the same path whether or not the times are traced.
        system = sampled(system, rows, integrator)
    names = system.blueprint.inputs

    def control(clock: Clock, x: Array) -> tuple[Clock, np.ndarray]:
        values = (
            {} if controller is None else controller(system.values, clock.time, x, clock.inputs)
        )
        if values:
            inputs = [values.get(name, clock.inputs[i]) for i, name in enumerate(names)]
            clock = clock._replace(inputs=jnp.asarray(inputs, float))
        return clock, np.array([name in values for name in names])

    x, factor = system.initial()
    if key is not None:
        start_key, key = jax.random.split(jax.random.wrap_key_data(key))
        x = system.clip(x + draw(start_key, factor))
    planned = Clock.before(rows)
    applied, held = control(planned, x)

    def body(carry: Any, numbered: tuple[Array, Row]) -> Any:
        (x, memory, planned, inputs, outcome), (index, row) = carry, numbered
        interval, planned = planned.tick(row, rows.interpolated, outcome.fault.ok)
        change = None if interval.change is None else jnp.where(held, 0, interval.change)
        interval = interval._replace(first=inputs, change=change)
        if key is None:
            end, memory, moving = propagate(system, integrator, interval, memory, x)
        else:
            path_key, sensor_key = jax.random.split(jax.random.fold_in(key, index))
            end, memory, moving = sample(system, integrator, interval, memory, x, path_key)
        clock, _ = control(planned, end.mean)
        point = clock.time, end.mean, clock.inputs
        outputs = system.observe(*point)
        arriving = Fault.none(clock.time, end.mean)
        if key is not None:
            noise = system.measurement_noise(*point)
            arriving = arriving.otherwise(Cause.MEASUREMENT_NOISE, not_finite(noise))
            outputs = outputs + draw(sensor_key, noise)
        wanted = ~jnp.isnan(row.outputs) if measured_only else True
        arriving = arriving.otherwise(Cause.OUTPUT, not_finite(outputs) & wanted)
        arriving = check_row(system, interval, clock, x).then(arriving)
        outcome = outcome.after(interval, clock, moving, arriving)
        carry = end.mean, memory, planned, clock.inputs, outcome
        return carry, Path(end.mean, outputs, clock.inputs)

    carry = x, Memory.of(x), planned, applied.inputs, Outcome.begin(applied, x, factor)
    order = jnp.arange(len(rows.table.time), dtype=jnp.uint32)
    (*_, outcome), path = long_scan(body, carry, (order, rows.table), 0)
    return path, outcome


@Explained
def _simulate(model: Model, rows: Rows, integrator: Integrator, controller: Any, key: Any) -> Any:
    system = system_of(model)
    path, outcome = run_forwards(system, rows, integrator, controller, key)
    return outcome.mask(path), outcome.status(system)
