"""Running a model forwards, with or without its noise."""

import itertools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxest._arrays import cut
from jaxest._compile import long_scan
from jaxest._data.data import Data
from jaxest._data.rows import Row, Rows, rows_for
from jaxest._errors import InputError
from jaxest._integrate import (
    Clock,
    Integrator,
    Memory,
    anchored,
    check_integrator,
    check_row,
    needs_of,
)
from jaxest._jax import tied
from jaxest._linalg.dense import divide, safe_sqrt, variances
from jaxest._model.autocorrelation import coloured, times_along
from jaxest._model.model import Model, check_model, for_values, individual, system_of, varied
from jaxest._model.system import System
from jaxest._propagate.delays import timeline_of
from jaxest._propagate.even_rows import sampled
from jaxest._propagate.fault_log import Checked, Explained, FaultLog, deliver
from jaxest._propagate.matching import with_constants
from jaxest._propagate.propagate import Leg, propagate
from jaxest._propagate.random_paths import draw, sample
from jaxest._propagate.settling import start_of
from jaxest._simulate.feedback import FeedbackLoop, captured_controller
from jaxest._simulate.simulation import Simulation
from jaxest._status import Cause, not_finite


class Trajectory(NamedTuple):
    states: Float[Array, "time states"]
    outputs: Float[Array, "time outputs"]
    inputs: Float[Array, "time inputs"]
    """As the model's functions take them."""
    all_states: Float[Array, "time all_states"] | None = None
    sent: Float[Array, "time inputs"] | None = None
    """The inputs before their dead times."""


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
        key: A JAX random key or an integer seed, with which both noises, a `Normal` start and
            any `variability` are drawn, within the model's bounds. Without one, the result is the
            noise-free path at the typical values.
        integrator: How to integrate a `drift` model.
        controller: Feedback: a function of `(t, x, u, p)` that returns inputs by name. It sees
            the true state and the data's inputs at each row, and its values hold until the next.
        throw: Whether a numerical failure raises `NumericalError`. Otherwise, and under a JAX
            transformation, it shows in `.status`, and later rows are NaN.
    """
    structure = check_model(model)
    needs = needs_of(structure)
    feedback = captured_controller(model, controller)
    optional = needs.outputs + tuple(() if feedback is None else feedback.shapes)
    if not isinstance(data, Data):
        data, optional = Data(data), optional + needs.events
    rows = rows_for(needs._replace(optional=optional), data)
    settings = check_integrator(integrator), feedback, key_data(key)
    path, status = _simulate(for_values(with_constants(model, data._constants)), rows, *settings)

    def result(count: int) -> Simulation:
        (states, outputs, inputs), table = cut((path, rows.table), 0, count)
        series, start = (states, outputs, inputs), (data.t0, data._earlier, data._constants)
        unit = data._time_unit
        return Simulation(*series, table, status, *start, structure, rows.interpolated, unit)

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


def new_run(model: Model, key: Array | None) -> Model:
    """The model with effects drawn for one run, independently of the path of the same key."""
    if key is None or not model._structure.varies:
        return model
    own = jax.random.split(jax.random.wrap_key_data(key), 3)[2]
    return individual(model, varied(model, draw(own, jnp.eye(model._structure.varying.size))))


def run_forwards(
    system: System,
    rows: Rows,
    integrator: Integrator,
    controller: Any = None,
    key: Any = None,
    measured_only: bool = False,
) -> tuple[Trajectory, FaultLog]:
    """The path over all rows. It is not masked after a failure.

    With `measured_only`, an output may be undefined where it has no measurement.
    """
    structure, timeline = system.structure, timeline_of(system, rows)
    rows, count = timeline.rows, len(structure.inputs)
    if key is None:  # A key gives the same path whether or not the times are traced.
        system = sampled(system, rows, integrator)
    loop = FeedbackLoop(system, controller, timeline)

    x, factor, planned, fault = start_of(system, Clock.before(rows))
    if key is not None:
        start_key, key = jax.random.split(jax.random.wrap_key_data(key))
        x = system.clip(x + draw(start_key, factor))
    if system.forward_only:
        read = dict(structure.code)["dynamics"].arguments_read
        x = tied(x, list(itertools.compress(jax.tree.leaves(system.values), read)))
    applied, sent = loop.begin(planned, x)

    def body(carry: Any, numbered: tuple[Array, Row]) -> tuple[PyTree, Trajectory]:
        (x, memory, planned, inputs, sent, fault_log), (index, row) = carry, numbered
        interval, planned = planned.tick(row, rows.interpolated, fault_log.fault.ok)
        change = None if interval.change is None else jnp.where(loop.held, 0, interval.change)
        interval = interval._replace(first=inputs, change=change)
        leg = Leg(system, integrator, interval, memory)
        if key is None:
            end, memory, moving = propagate(leg, x)
        else:
            path_key, sensor_key = jax.random.split(jax.random.fold_in(key, index))
            end, memory, moving = sample(leg, x, path_key)
        clock, sent = loop.act(index, planned, end.mean, inputs, sent)
        clock, arriving = anchored(system, clock, end.mean, system.no_fault(clock.time, end.mean))
        point = clock.time, end.mean, clock.inputs
        outputs = system.observe(*point)
        if key is not None:
            noise = system.measurement_noise(*point)
            arriving = arriving.otherwise(Cause.MEASUREMENT_NOISE, not_finite(noise))
            outputs = outputs + draw(sensor_key, noise)
        wanted = ~jnp.isnan(row.outputs) if measured_only else loop.is_own(index)
        arriving = arriving.otherwise(Cause.OUTPUT, not_finite(outputs) & wanted)
        arriving = check_row(system, interval, clock, x).then(arriving)
        fault_log = fault_log.after(interval, clock, moving, arriving)
        if count < len(inputs):
            with_anchor = jnp.append(planned.inputs[:count], clock.inputs[count:])
            planned = planned._replace(inputs=with_anchor)
        carry = end.mean, memory, planned, clock.inputs, sent, fault_log
        return carry, Trajectory(end.mean, outputs, clock.inputs, system.complete(*point))

    fault_log = FaultLog.begin(applied, x, factor, fault)
    carry = x, Memory.of(x), planned, applied.inputs, sent, fault_log
    order = jnp.arange(len(rows.table.time), dtype=jnp.uint32)
    (_, memory, *_, sent, fault_log), path = long_scan(body, carry, (order, rows.table), 0)
    path = timeline.own(path)
    sent = path.inputs[:, :count] if sent is None else sent[timeline.lead :]
    return path._replace(sent=sent), timeline.counted(fault_log)._replace(effort=memory.effort)


@Explained
def _simulate(
    model: Model, rows: Rows, integrator: Integrator, controller: Any, key: Array | None
) -> Checked:
    system = system_of(new_run(model, key))
    path, fault_log = run_forwards(system, rows, integrator, controller, key)
    outputs = path.outputs
    if key is not None and system.structure.autocorrelated:
        points = rows.table.time, path.states, path.inputs
        signals, noise = (jax.vmap(f)(*points) for f in (system.observe, system.measurement_noise))
        sds = safe_sqrt(variances(noise))
        news = divide(outputs - signals, sds, sds > 0)
        outputs = signals + sds * coloured(points[0], times_along(system, *points), news)
    series = path.all_states, outputs, path.sent
    return Checked(fault_log.mask(series), fault_log.status(system))
