"""Why a run stopped, as codes inside compiled code and as sentences outside it."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxest._errors import listing
from jaxest._jax import is_traced
from jaxest._names import Layout


class Cause(enum.IntEnum):
    NONE = 0
    STATE = enum.auto()
    DYNAMICS = enum.auto()
    JUMP = enum.auto()
    INITIAL = enum.auto()
    DYNAMICS_DERIVATIVE = enum.auto()
    COVARIANCE = enum.auto()
    PROCESS_NOISE = enum.auto()
    STEP_TOO_SMALL = enum.auto()
    TOO_MANY_STEPS = enum.auto()
    NEWTON = enum.auto()
    OUTPUT = enum.auto()
    OUTPUT_DERIVATIVE = enum.auto()
    MEASUREMENT_NOISE = enum.auto()
    CONTRADICTION = enum.auto()
    PRECISION = enum.auto()
    GAIN = enum.auto()
    ADAPTATION = enum.auto()
    SIGMA_POINT = enum.auto()
    TIME = enum.auto()
    INPUT = enum.auto()
    MEASUREMENT = enum.auto()
    CHATTER = enum.auto()
    ALGEBRAIC = enum.auto()
    RESTLESS = enum.auto()
    RUNAWAY = enum.auto()
    UNSTABLE = enum.auto()
    MEMBER = enum.auto()
    EXACT_OUTPUT = enum.auto()
    PATH = enum.auto()
    SLOW_MODE = enum.auto()
    METHOD = enum.auto()
    UNSETTLED = enum.auto()


_MESSAGES = {
    Cause.STATE: "the state {state} stopped being finite; if the integrator takes fixed steps, "
    "use more of them or the default integrator, and otherwise check the model there",
    Cause.DYNAMICS: "{function} returned NaN or infinity for the state {state}; look for a root, "
    "logarithm or division outside its domain, or set bounds on the states",
    Cause.JUMP: "an event made the state {state} NaN or infinite; check its function",
    Cause.INITIAL: "the initial value or sd of the state {state} is not finite; check initial "
    "and the parameters",
    Cause.DYNAMICS_DERIVATIVE: "the derivative of {function} for {state} with respect to {other} "
    "is infinite or undefined, as that of a root or power is at zero; start that state away from "
    "zero, or smooth the expression",
    Cause.COVARIANCE: "the variance of the state {state} stopped being finite; check whether the "
    "model or the integrator's steps are unstable there",
    Cause.PROCESS_NOISE: "the process noise of the state {state} is not finite, or its covariance "
    "is not positive semi-definite; check process_noise",
    Cause.STEP_TOO_SMALL: "the integrator's step shrank to nothing on the state {state}; the "
    "solution may blow up there, so check the equations and parameters, or loosen rtol",
    Cause.TOO_MANY_STEPS: "the integrator used up max_steps between two rows, held back by the "
    "state {state}; use the default solver if the model is stiff, or set max_steps or that "
    "state's scale in the Integrator",
    Cause.CHATTER: "the integrator used up max_steps between two rows while stopping at switches "
    "or bounds; give a switch that chatters some hysteresis, or raise max_steps",
    Cause.ALGEBRAIC: "the algebraic equations of {algebraic} are singular, or have no solution "
    "that is joined to the last one or to the first guess; check that they are independent, and "
    "give initial a better guess",
    Cause.RESTLESS: "the model has no steady state: the state {state} keeps oscillating or "
    "drifting under the held inputs, or leaves the domain of the equations",
    Cause.RUNAWAY: "the model has no steady state: the state {state} runs away",
    Cause.UNSETTLED: "no steady state was found: the integrator used up its steps on the state "
    "{state}, which keeps oscillating, or has a rate that is rough; simulate the model to see",
    Cause.UNSTABLE: "the model is balanced on a steady state that is unstable in {state}, and that "
    "the plant would leave; start initial a little to one side",
    Cause.SLOW_MODE: "the steady state cannot be found: the state {state} keeps moving, but too "
    "slowly to follow beside the model's fast rates; make the fast equilibria algebraic",
    Cause.NEWTON: "the implicit solver's iteration did not converge on the state {state}; use "
    "more steps, or the default integrator",
    Cause.OUTPUT: "observe returned NaN or infinity for the output {output}; look for a root, "
    "logarithm or division outside its domain, or set bounds on the states",
    Cause.OUTPUT_DERIVATIVE: "the derivative of the output {output} with respect to {other} is "
    "infinite or undefined, as that of a root or power is at zero; start that state away from "
    "zero, or smooth the expression",
    Cause.MEASUREMENT_NOISE: "the measurement noise of the output {output} is not finite, or its "
    "covariance is not positive semi-definite; check measurement_noise",
    Cause.CONTRADICTION: "the output {output} has neither noise nor any uncertainty, yet its "
    "measurement differs from the prediction; give it a measurement_noise",
    Cause.PRECISION: "the sd of the state {state} fell by more decades in one update than "
    "{precision} can hold; narrow its initial sd{advice}",
    Cause.GAIN: "the gain for the state {state} is not finite; check its function, or whether the "
    "state can be observed there",
    Cause.ADAPTATION: "the adaptive noise's H G is singular, so the innovations cannot tell its "
    "noises apart; let each column of its matrix reach an output in its own way",
    Cause.SIGMA_POINT: "{function} returned NaN or infinity for the state {state} at a sigma "
    "point; lower the UKF's alpha, or narrow the state's uncertainty",
    Cause.MEMBER: "the state {state} of a member or particle became NaN or infinite, or could not "
    "be integrated; set bounds that keep it in the domain of {function}",
    Cause.EXACT_OUTPUT: "the output {output} has no measurement noise, so no particle can match "
    "it; give it some",
    Cause.PATH: "the model fails along the path that MHE tries, in the state {state}; set bounds "
    "that keep it in the domain of the equations",
    Cause.METHOD: "the method gave the state {state} a mean or a factor that is not finite",
    Cause.TIME: "the time decreases, is not finite, or is off the model's grid of steps; check the "
    "data's times, and any dead time, which may reach back before a part of a run by as many rows "
    "as that has, or 128",
    Cause.INPUT: "the input {input} has no finite value; check the data, or the controller",
    Cause.MEASUREMENT: "the measurement of {output} is infinite; use NaN for a missing value",
}


class Clue(NamedTuple):
    cause: Int[Array, ""]
    entry: Int[Array, ""]
    """The state, output or input concerned."""
    time: Float[Array, ""]
    state: Float[Array, " states"]
    """The last good state."""
    reach: Float[Array, ""]
    """How much further the integrator was trying to go."""


class Fault(NamedTuple):
    """The first thing that went wrong in a step, if any did."""

    ok: Bool[Array, ""]
    clue: Clue | None
    """Only in a program that is traced to explain a failure."""

    @classmethod
    def none(cls, explains: bool, time: Array, state: Array, reach: ArrayLike = 0.0) -> "Fault":
        if not explains:
            return cls(np.True_, None)  # type: ignore[arg-type]
        zero = jnp.zeros((), jnp.int32)
        return cls(jnp.array(True), Clue(zero, zero, time, state, jnp.asarray(reach, time.dtype)))

    def otherwise(self, cause: Cause, wrong: Bool[Array, "..."]) -> "Fault":
        """Blame the first entry that is `wrong`, unless something has failed already."""
        if not wrong.size:
            return self
        fine = ~jnp.any(wrong) if wrong.ndim else ~wrong
        if self.clue is None:
            return Fault(fine if self.ok is np.True_ else self.ok & fine, None)
        wrong, new = jnp.atleast_1d(wrong), self.ok & ~fine
        first = jnp.min(jnp.where(wrong, jnp.arange(len(wrong), dtype=jnp.int32), len(wrong)))
        clue = self.clue._replace(
            cause=jnp.where(new, jnp.int32(cause), self.clue.cause),
            entry=jnp.where(new, first, self.clue.entry),
        )
        return Fault(self.ok & fine, clue)

    def blaming(self, cause: Cause, when: Bool[Array, ""], ratios: Callable[[], Array]) -> "Fault":
        """`otherwise` for the entry with the largest ratio, which only a clue needs."""
        if self.clue is None:
            return self.otherwise(cause, when)
        sizes = ratios()
        return self.otherwise(cause, when & (sizes >= jnp.max(sizes)))

    def only_if(self, counts: Bool[Array, ""]) -> "Fault":
        clue = self.clue and self.clue._replace(cause=jnp.where(counts, self.clue.cause, 0))
        return Fault(self.ok | ~counts, clue)

    def at(self, state: Array) -> "Fault":
        return Fault(self.ok, self.clue and self.clue._replace(state=state))

    def then(self, later: "Fault") -> "Fault":
        clue = jax.tree.map(lambda new, old: jnp.where(self.ok, new, old), later.clue, self.clue)
        return Fault(jnp.logical_and(self.ok, later.ok), clue)


def not_finite(x: Array) -> Bool[Array, " rows"]:
    """Which entries of a vector, or rows of a matrix, hold NaN or infinity."""
    bad = ~jnp.isfinite(x)
    return jnp.any(bad, axis=1) if x.ndim == 2 else bad


class Names(NamedTuple):
    states: Layout
    outputs: Layout
    inputs: tuple[str, ...]
    function: str
    algebraic: Layout


class Status(eqx.Module):
    """Whether a run reached its end. It is a pytree, so it survives `jit` and `vmap`.

    Attributes:
        time: When the run failed; NaN if it did not.
    """

    time: Float[Array, ""]
    _cause: Int[Array, ""]
    _index: Int[Array, ""]
    _other: Int[Array, ""]
    _rows: Int[Array, ""]
    _effort: Any
    """The integrator's, if it is known."""
    _names: Names = eqx.field(static=True)
    _suspects: Any = ()
    """The `(t, x, u)` at which to look for the cause of a failure."""

    @property
    def ok(self) -> Bool[Array, ""]:
        """True if nothing failed."""
        return self._cause == Cause.NONE

    def __bool__(self) -> bool:
        return int(self._cause) == Cause.NONE

    @property
    def message(self) -> str:
        """The time, the state or channel, the cause, and what to try."""
        if is_traced(self) or self._cause.ndim:
            return "Traced or batched; see status.ok."
        if self:
            return "Finished."

        def label(labels: tuple[str, ...], index: Array) -> str:
            return repr(labels[int(index)]) if int(index) < len(labels) else ""

        names, single = self._names, self.time.dtype == jnp.float32
        cause = _MESSAGES[Cause(int(self._cause))].format(
            state=label(names.states.labels, self._index),
            other=label(names.states.labels, self._other),
            output=label(names.outputs.labels, self._index),
            input=label(names.inputs, self._index),
            function=names.function,
            algebraic=listing(names.algebraic.labels),
            precision=self.time.dtype,
            advice=", or use float64" if single else "",
        )
        if not names.states.size:
            cause = cause.replace("bounds on the states", "bounds on the parameters")
        return f"At time {float(self.time):.6g}, {cause}."

    def _notes(self) -> list[str]:
        return [] if self else [self.message]

    def __repr__(self) -> str:
        return f"Status({self.message!r})"
