"""Choosing the integrator's steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxest._integrate.accuracy import (
    Memory,
    StepDiagnostics,
    count_strikes,
    error_ratios,
    relative_errors,
)
from jaxest._integrate.integrator import Integrator, order_of
from jaxest._integrate.loop import Progress
from jaxest._integrate.step import Step
from jaxest._integrate.timeline import Interval
from jaxest._jax import select
from jaxest._linalg.dense import epsilon, variances
from jaxest._model.source import State
from jaxest._model.system import System
from jaxest._status import Cause, Fault, not_finite

_MOST_GROWTH, _MOST_SHRINKAGE = 5.0, 0.2


class Notes(NamedTuple):
    memory: Memory
    peak_sd: State
    attempts: Int[Array, ""]
    fault: Fault
    strikes: Int[Array, " states"]


class Controller(NamedTuple):
    system: System
    integrator: Integrator
    interval: Interval

    def aim(self, position: Array, size: Array) -> Array:
        """Where the next step ends, given the size that the error allows.

        What is left is split into equal steps, so that they hold still under small changes.
        """
        if (steps := self.integrator.steps) is not None:
            following = jnp.floor(position * steps + 0.01) + 1
            return jnp.where(following < steps, following / steps, 1)
        count = jnp.ceil((1 - position) / size - 0.05)
        if (longest := self.integrator.max_step) is not None:
            least = jnp.ceil((1 - position) * self.interval.length / longest - 1e-6)
            count = jnp.maximum(count, least)
        return jnp.where(count <= 1, 1, position + (1 - position) / count)

    def advance(self, take: Callable[[Step, Any], Any], old: PyTree, *span: Any) -> Any:
        """`take` the step over `span`."""
        return take(Step(*self, *span[:2]), old)

    def begin(self, x: State, memory: Memory) -> Progress:
        zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        length = self.interval.length
        target = self.aim(zero, jnp.maximum(memory.opening / length, epsilon()))
        fault = self.system.no_fault(self.interval.start, x)
        notes = Notes(memory, jnp.zeros_like(x), count, fault, jnp.zeros(len(x), jnp.int32))
        active = (length > 0) & (length < jnp.inf)
        return lax.stop_gradient(Progress(zero, target, count, active, notes))

    def judge(self, progress: Progress, diagnostics: StepDiagnostics) -> Progress:
        step = Step(self.system, self.integrator, self.interval, progress.position, progress.target)
        fault = self.system.no_fault(step.at(0.0)[0], diagnostics.before, step.length)
        fault = fault.otherwise(Cause.STATE, not_finite(diagnostics.after))
        unsolved = ~diagnostics.solved
        fault = fault.blaming(Cause.NEWTON, unsolved, lambda: relative_errors(diagnostics))
        if diagnostics.factor is not None:
            fault = fault.otherwise(Cause.COVARIANCE, not_finite(variances(diagnostics.factor)))
        if self.integrator.steps is None:
            return self._adapt(step, progress, diagnostics, fault)
        position = jnp.where(fault.ok, progress.target, progress.position)
        accepted = progress.accepted + fault.ok.astype(jnp.int32)
        memory = progress.notes.memory._replace(effort=progress.notes.memory.effort.after())
        active, notes = (
            fault.ok & (position < 1),
            progress.notes._replace(memory=memory, fault=fault),
        )
        return Progress(position, self.aim(position, position), accepted, active, notes)

    def _adapt(
        self, step: Step, progress: Progress, diagnostics: StepDiagnostics, fault: Fault
    ) -> Progress:
        notes: Notes = progress.notes
        history = notes.memory.scale, notes.peak_sd, progress.accepted, notes.strikes
        ratios, sd = error_ratios(step, diagnostics, *history)
        ratio = jnp.where(fault.ok, jnp.max(ratios), jnp.inf)
        accept = ratio <= 1
        order = max(order_of(self.integrator), 2)
        factor = jnp.clip(0.9 * ratio ** (-1 / order), _MOST_SHRINKAGE, _MOST_GROWTH)
        size = (step.end - step.start) * factor
        position = jnp.where(accept, step.end, step.start)
        finished, attempts = position >= 1, notes.attempts + 1

        stuck = ~accept & (size <= epsilon() * jnp.maximum(4 * position, epsilon()))
        spent = ~finished & (attempts >= self.integrator.max_steps)
        fault = fault.only_if(stuck).blaming(Cause.STEP_TOO_SMALL, stuck, lambda: ratios)
        fault = fault.blaming(Cause.TOO_MANY_STEPS, spent, lambda: ratios)

        scale, opening, effort = notes.memory
        proposal = size * self.interval.length
        # A short interval that took one step says nothing against longer steps.
        proposal = jnp.where(finished & (attempts == 1), jnp.maximum(proposal, opening), proposal)
        opening = jnp.where(progress.accepted == 0, proposal, opening)
        scale = jnp.maximum(scale, diagnostics.size)
        onward = scale, opening, jnp.maximum(notes.peak_sd, sd)
        scale, opening, peak = select(accept, onward, (*notes.memory[:2], notes.peak_sd))
        memory = Memory(scale, opening, effort.after(attempts, ratios))
        strikes = count_strikes(notes.strikes, step, diagnostics, ratios)
        notes = Notes(memory, peak, attempts, fault, strikes)
        accepted = progress.accepted + accept.astype(jnp.int32)
        return Progress(position, self.aim(position, size), accepted, ~finished & fault.ok, notes)
