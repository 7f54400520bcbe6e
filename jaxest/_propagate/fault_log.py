"""From the first fault of a run to a status that names its origin."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxest._compile import Compiled
from jaxest._errors import NumericalError
from jaxest._integrate import Clock, Effort, Interval
from jaxest._jax import jax_option, select, stops_at_nan, under_transformation
from jaxest._linalg.dense import SMALL
from jaxest._model.model import Model, traced_as
from jaxest._model.source import Inputs, Source
from jaxest._model.system import System
from jaxest._status import Cause, Fault, Names, Status, not_finite

_Result = TypeVar("_Result")


class FaultLog(NamedTuple):
    """The first fault of a run, with what is needed to look into it afterwards."""

    fault: Fault
    inputs: Inputs | None
    """Those in force at the fault, if it has a clue."""
    rows: Int[Array, ""]
    """How many rows went well."""
    effort: Effort | None = None
    """Of a whole run, once it has ended."""

    @classmethod
    def begin(cls, clock: Clock, mean: Array, factor: Array, fault: Fault) -> "FaultLog":
        fault = fault.otherwise(Cause.INITIAL, not_finite(mean) | not_finite(factor))
        return lax.stop_gradient(cls(fault, fault.clue and clock.inputs, jnp.zeros((), jnp.int32)))

    def after(self, interval: Interval, clock: Clock, moving: Fault, arriving: Fault) -> "FaultLog":
        """Take in the faults met within an interval and at the row that ends it."""
        fault = moving.then(arriving)
        inputs = fault.clue and jnp.where(moving.ok, clock.inputs, interval.first)
        new = lax.stop_gradient(FaultLog(fault, inputs, self.rows + fault.ok.astype(jnp.int32)))
        return select(self.fault.ok, new, self)

    def nan_if_failed(self, value: Array) -> Array:
        """NaN if the run failed: by a product, so that derivatives are NaN as well."""
        return value * jnp.where(self.fault.ok, 1, jnp.nan)

    def mask(self, series: PyTree) -> PyTree:
        """NaN in place of whatever was computed from the failing row onwards.

        Of a large matrix, only the first column is touched: that spoils a factor, and saves a copy.
        """

        def hide(x: Array) -> Array:
            if x.ndim == 3 and x.shape[1] > SMALL and x.shape[2] > SMALL:
                return lax.dynamic_update_slice_in_dim(x, hide(x[:, :, :1]), 0, axis=2)
            good = jax.lax.broadcasted_iota(jnp.int32, x.shape, 0) < self.rows
            return jnp.where(good, x, False if x.dtype == bool else jnp.nan)

        return jax.tree.map(hide, series)

    def status(self, system: System) -> Status:
        """Find where a NaN came from, as it soon spreads to every state."""
        fault, inputs, structure = self.fault, self.inputs, system.structure
        what = "drift" if structure.drift else "step"
        columns = structure.states, structure.outputs, structure.inputs
        names = Names(*columns, what, structure.algebraics)
        if fault.clue is None or inputs is None:
            zero = jnp.zeros_like(self.rows)
            cause = jnp.where(fault.ok, zero, jnp.int32(Cause.STATE))
            return Status(
                jnp.full((), jnp.nan, float), cause, zero, zero, self.rows, self.effort, names
            )
        cause, _, t, x, reach = fault.clue
        moving = (cause == Cause.STATE) | (cause == Cause.COVARIANCE) | (cause == Cause.NEWTON)
        observing = cause == Cause.OUTPUT_DERIVATIVE

        rate = system.dynamics(t, x, inputs)
        later = (t + 4 * reach, x + 4 * reach * rate) if system.continuous else (t, x)
        lost = not_finite(system.solved(*later, inputs)) & jnp.all(jnp.isfinite(rate))
        lost |= not_finite(system.solved(t, x, inputs))
        lost &= moving | (cause == Cause.STEP_TOO_SMALL)
        found = system.no_fault(t, x).otherwise(Cause.ALGEBRAIC, lost)
        found = found.otherwise(Cause.DYNAMICS, moving & not_finite(rate))
        noise = system.process_noise(t, x, inputs)
        found = found.otherwise(Cause.PROCESS_NOISE, moving & not_finite(noise))
        rows, column = _infinite_entry(lambda x: system.dynamics(t, x, inputs), x)
        found = found.otherwise(Cause.DYNAMICS_DERIVATIVE, (cause == Cause.COVARIANCE) & rows)
        suspects = [(t, x, inputs)]
        if system.continuous:
            # The integrator stops just short of trouble, so look a little further on.
            reach = 4 * reach
            time = jnp.maximum(t + reach, jnp.nextafter(t, jnp.inf))
            ahead = time, system.clip(x + reach * rate), inputs
            suspects.append(ahead)
            for kind, function in (
                (Cause.DYNAMICS, system.dynamics),
                (Cause.PROCESS_NOISE, system.process_noise),
            ):
                found = found.otherwise(kind, moving & not_finite(function(*ahead)))
        _, seen = _infinite_entry(lambda x: system.observe(t, x, inputs), x)

        fault = found.then(fault)
        assert fault.clue is not None
        time = jnp.where(fault.ok, jnp.nan, t)
        other = jnp.where(observing, seen, column).astype(jnp.int32)
        found_at = lax.stop_gradient(time), *fault.clue[:2], other, self.rows
        return Status(*found_at, self.effort, names, lax.stop_gradient(suspects))


def _infinite_entry(function: Any, x: Array) -> tuple[Array, Array]:
    """The rows and the first column in which a Jacobian is not finite.

    Zero times infinity spoils a whole row in forward mode, and a whole column in reverse mode.
    """
    ones = jnp.ones_like(x)
    value, forward = jax.jvp(function, (x,), (ones,))
    try:
        (backward,) = jax.vjp(function, x)[1](jnp.ones_like(value))
    except (ValueError, NotImplementedError):  # The function has no reverse mode.
        backward = jnp.where(x == 0, jnp.nan, 0)
    return not_finite(forward), jnp.argmax(not_finite(jnp.append(backward, 0)))


class Checked(NamedTuple):
    """What a run has computed, and whether it reached its end."""

    value: PyTree[Array]
    status: Status


class Explained:
    """A compiled function of a model, whose status says why it has failed.

    The program that finds that out is compiled only after a failure, or where the status is traced
    and cannot be looked at.
    """

    def __init__(self, function: Callable[..., Checked]) -> None:
        self.unexplained = Compiled(function)

    def __call__(self, model: Model, *args: PyTree) -> Checked:
        if not under_transformation() and (first := self.unexplained(model, *args)).status:
            return first
        explained = self.unexplained(traced_as(model, explains=True), *args)
        replay(model, explained.status)
        return explained


def replay(model: Model, status: Status) -> None:
    """Under `jax_debug_nans`, call the user's functions where a run failed, to stop in them."""
    if not stops_at_nan() or under_transformation():
        return
    source = Source.of(model._structure, model._values)
    for t, x, u in () if status else status._suspects:
        if len(x) == source.states.size and np.isfinite(x).all():
            for name in "dynamics", "process_noise", "observe", "measurement_noise":
                # A global setting alone misses operations that JAX has run before.
                with jax.debug_nans(jax_option("debug_nans")):
                    getattr(source, name)(t, x, u)


def deliver(result: Callable[[int], _Result], rows: int, status: Status, throw: bool) -> _Result:
    """The result over all rows, or an error that holds the rows before the failure."""
    if under_transformation():
        return result(rows)
    if throw and not status:
        raise NumericalError(status.message, result(min(int(status._rows), rows)))
    if status._effort is not None:
        status._effort.warn_if_slow(status._names.states.labels, stacklevel=3)
    return result(rows)
