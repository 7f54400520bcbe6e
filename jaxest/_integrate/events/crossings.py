"""Integrating across switches and bounds, with exact derivatives.

A step that crosses a threshold is cut back to end just past it. Three steps of no length follow.
The first two are Newton's iterations for the moment of the crossing: their lengths are zero, but
have that moment's derivatives. The third carries the covariance across, by the saltation matrix.
The later steps of the interval move with the crossing, less and less towards its end. So plain
differentiation of the steps gives the jump terms, up to third order. On a random path the third
step goes back instead, so that the later ones and their noise stay in place.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxest._integrate.accuracy import Memory, StepDiagnostics
from jaxest._integrate.control import Controller
from jaxest._integrate.events.first_crossing import first_negative
from jaxest._integrate.events.regime import Piece, Regime
from jaxest._integrate.loop import Progress
from jaxest._integrate.step import Step
from jaxest._jax import select, zero_with_derivatives
from jaxest._linalg.dense import divide, epsilon, matmul, matvec
from jaxest._linalg.jacobians import linearise
from jaxest._model.source import State
from jaxest._status import Cause

_BEYOND = 3
"""The phase of the last step of no length. Ordinary steps have the phase 0."""
_NOISY_STEP = 0.01
"""The share of an interval that a random path steps while noise can take it over a threshold."""


class Passage(NamedTuple):
    """Where the integration stands with the last threshold."""

    before: Regime
    after: Regime
    condition: Int[Array, ""]
    phase: Int[Array, ""]

    @property
    def regime(self) -> Regime:
        return select((self.phase > 0) & (self.phase < _BEYOND), self.before, self.after)


class _Notes(NamedTuple):
    control: Any
    """The controller's."""
    smooth_steps: Int[Array, ""]
    """Accepted since the last threshold."""
    margins: Float[Array, " conditions"]
    """At the end of the last step."""
    waiting: Bool[Array, " conditions"]
    """Thresholds that were crossed along with the one that is being passed."""
    stride: Float[Array, ""]
    """The length with which to go on after a step that was cut."""
    cuts: Int[Array, ""]
    """How often the step has been cut for the threshold ahead."""
    is_cut: Bool[Array, ""]


class Locator(NamedTuple):
    """A controller that also stops at thresholds."""

    controller: Controller

    def _piece(self, regime: Regime | None = None) -> Piece:
        return Piece(self.controller.system, self.controller.interval, regime)

    def _point(self, fraction: Array, x: State) -> tuple[Array, State, Array]:
        """The `(t, x, u)` at a fraction. The end is the very time at which the next begins."""
        interval = self.controller.interval
        time, inputs = interval.at(fraction)
        if interval.end is not None:
            time = jnp.where((fraction >= 1) | (time > interval.end), interval.end, time)
        return time, x, inputs

    def _regime_at(
        self, point: tuple[Array, State, Array], old: Regime | None = None, which: ArrayLike = True
    ) -> Regime:
        """Fixed steps along a random path locate no bound, so each of them is only clipped."""
        system, integrator, _ = self.controller
        is_clipped = system.is_sampled and integrator.steps is not None
        return self._piece(old).taken_at(*point, which, may_rest=not is_clipped)

    def begin(self, x: State, memory: Memory) -> Progress:
        control, piece, count = self.controller.begin(x, memory), self._piece(), jnp.int32(0)
        regime = self._regime_at(self._point(control.position, x))
        margins = jnp.full(len(piece.is_switch), jnp.inf, x.dtype)
        no = jnp.array(False)
        notes = _Notes(control.notes, count, margins, margins < 0, control.target, count, no)
        passage = Passage(regime, regime, count, count)
        return lax.stop_gradient(control._replace(notes=notes, setting=passage))

    def advance(
        self, take: Callable[[Step, Any], Any], old: Any, start: Array, end: Array, passage: Passage
    ) -> tuple[PyTree, StepDiagnostics]:
        """`take` a step from a `Transition`, whose `delay` is that of its time from `start`."""
        homing = (passage.phase > 0) & (passage.phase < _BEYOND)
        share = divide(1 - end, 1 - start, start < 1)
        start = start + old.delay

        def at_threshold() -> tuple[Array, Array | None]:
            passing = functools.partial(self._at_threshold, passage, start, old)
            return lax.cond(passage.phase > 0, passing, lambda: (jnp.zeros_like(start), old.factor))

        is_certain = old.factor is None
        wait, factor = zero_with_derivatives(at_threshold) if is_certain else at_threshold()
        later = 0 if self.controller.system.is_sampled else old.delay * share
        delay = jnp.where(homing, old.delay + wait, later)
        piece, (_, integrator, interval) = self._piece(passage.regime), self.controller
        # The root of a step's length scales its noise, and needs a derivative.
        step = Step(piece, integrator, interval, start, end + delay, epsilon() ** 0.57)
        old, was_reset = self._reset(old._replace(factor=factor), start, passage.phase == _BEYOND)
        new, diagnostics = take(step, old)
        diagnostics = diagnostics._replace(was_reset=was_reset) if piece.resets else diagnostics
        return new._replace(mean=piece.inside(new.mean), delay=delay), diagnostics

    def _reset(self, old: PyTree, fraction: Array, is_due: Array) -> tuple[Any, Any]:
        """The states' own jumps, and whether there was one."""
        if not (system := self.controller.system).resets:
            return old, False
        time, _, inputs = self._point(lax.stop_gradient(fraction), old.mean)
        late = fraction - lax.stop_gradient(fraction)
        time += late * self.controller.interval.length
        inputs = self._point(fraction, old.mean)[2]

        def reset(x: State) -> State:
            return jnp.where(is_due, system.reset(time, x, inputs), x)

        ensemble = None if old.ensemble is None else jax.vmap(reset)(old.ensemble)
        mean = reset(old.mean)
        return old._replace(mean=mean, ensemble=ensemble), jnp.any(mean != old.mean)

    def _at_threshold(self, passage: Passage, fraction: Array, old: PyTree) -> tuple[Array, Any]:
        """Newton's step to the moment of the crossing, and the factor beyond once it is passed."""
        interval, x, before = self.controller.interval, old.mean, self._piece(passage.before)
        chosen = np.arange(len(before.is_switch), dtype=np.int32) == passage.condition
        time, inputs = interval.at(fraction)

        def margin(move: Array) -> tuple[Array, tuple[Array, Array]]:
            """The margin after a change in the time and then in the state."""
            moved = time + move[0], x + move[1:], inputs + move[0] * before.input_rates
            reading = before.read(*moved)
            level = jnp.sum(jnp.where(chosen, reading.margins, 0))
            return level, (level, reading.rate)

        slopes, (level, rate) = jax.jacfwd(margin, has_aux=True)(jnp.zeros(1 + len(x)))
        speed = slopes[0] + jnp.sum(slopes[1:] * rate)
        moving, passed = speed < 0, passage.phase == _BEYOND
        wait = -divide(level - lax.stop_gradient(level), speed * interval.length, moving)
        if old.factor is None:
            return wait, None
        factor, onward = old.factor, self._piece(passage.after).dynamics(time, x, inputs)
        early = divide(matvec(factor.T, slopes[1:]), speed, moving & passed)
        if (system := self.controller.system).resets:
            now = self._point(fraction, x)[0]
            still = jnp.zeros(1 + len(x))
            new, matrix = linearise(lambda d: system.reset(now + d[0], x + d[1:], inputs), still)
            moved = matmul(matrix[:, 1:], factor), matrix[:, 0] + matvec(matrix[:, 1:], rate)
            jumps, beyond = passed & jnp.any(new != x), (*moved, system.dynamics(now, new, inputs))
            factor, rate, onward = select(jumps, beyond, (factor, rate, onward))
        carried = factor + (onward - rate)[:, None] * early[None, :]
        # A state that comes to rest loses all its spread. A projection would act on a remainder.
        is_rounding = jnp.abs(carried) < 16 * epsilon() * jnp.abs(factor)
        return wait, carried - lax.stop_gradient(jnp.where(is_rounding, carried, 0))

    def judge(self, progress: Progress, diagnostics: StepDiagnostics) -> Progress:
        notes: _Notes = progress.notes
        passage: Passage = progress.setting
        piece, (start, end) = self._piece(passage.regime), progress[:2]
        ordinary, last = passage.phase == 0, self._point(end, diagnostics.after)
        defined = jnp.where(piece.is_undefined(*last), jnp.nan, last[1])
        diagnostics = diagnostics._replace(after=defined)
        least, shaken, diagnostics = self._thresholds(piece, start, end, notes.margins, diagnostics)
        smoothly = Progress(start, end, notes.smooth_steps, progress.active, notes.control)
        usual = self.controller._replace(system=piece).judge(smoothly, diagnostics)
        fine = ordinary & (usual.accepted > notes.smooth_steps)
        stride = jnp.where(fine & ~notes.is_cut, end - start, notes.stride)

        # Each miss loosens the aim, as rounding in the margin may allow no better.
        reach = epsilon() ** 0.65 * stride * 30.0 ** notes.cuts.astype(start.dtype)
        reach = jnp.maximum(jnp.minimum(reach, epsilon() ** 0.36 * stride), 8 * epsilon())
        crossing, gave_up = lax.cond(
            fine,
            lambda: self._first_crossing(piece, progress, diagnostics, least, reach / 4),
            lambda: (jnp.full_like(start, jnp.inf), jnp.array(False)),
        )
        cut = crossing < end - reach
        taken = jnp.where(ordinary, fine & ~cut, jnp.all(jnp.isfinite(diagnostics.after)))

        reading = piece.read(*last)
        margins = reading.margins
        crossed = jnp.where(ordinary, margins < least, notes.waiting & (margins < 0))
        passing = taken & (ordinary | (passage.phase == _BEYOND)) & jnp.any(crossed)
        onward = passage._replace(phase=jnp.where(ordinary, 0, (passage.phase + 1) % (_BEYOND + 1)))

        def pass_threshold() -> tuple[Passage, Array]:
            after, condition, waiting = piece.beyond(last, reading, crossed)
            return Passage(piece.regime, after, condition, jnp.int32(1)), waiting

        onward, waiting = lax.cond(passing, pass_threshold, lambda: (onward, notes.waiting))
        if piece.resets:  # A jump may take the state across any threshold.
            renewed = taken & diagnostics.was_reset
            anew = self._regime_at(last, onward.after)
            onward = select(renewed, Passage(anew, anew, *jnp.zeros(2, np.int32)), onward)
            margins, passing = jnp.where(renewed, jnp.inf, margins), passing | renewed
        if diagnostics.landing is not None:
            landing = self._point(end, diagnostics.landing)
            after = self._regime_at(landing, onward.after, shaken & taken & ordinary)
            onward = onward._replace(after=after)

        # Steps that were cut, or have no length, say nothing about how long a step may be.
        control = select(ordinary & ~cut, usual.notes, notes.control)
        opening = jnp.where(notes.is_cut, notes.control.memory.opening, control.memory.opening)
        position = jnp.where(taken, end, start)
        finished, attempts = (position >= 1) & (onward.phase == 0), notes.control.attempts + 1
        fault = control.fault.otherwise(Cause.STATE, ~ordinary & ~jnp.isfinite(diagnostics.after))
        spent = ~finished & (attempts >= self.controller.integrator.max_steps)
        fault = fault.otherwise(Cause.CHATTER, spent)
        memory = control.memory._replace(opening=opening, effort=usual.notes.memory.effort)
        control = control._replace(memory=memory, attempts=attempts, fault=fault)

        resumed = self.controller.aim(position, stride)
        target = jnp.where(taken & (notes.is_cut | ~ordinary), resumed, usual.target)
        target = jnp.where(cut, crossing + reach / 2, jnp.where(onward.phase > 0, position, target))
        cleared = passing | gave_up | (taken & ~notes.is_cut)
        smooth = jnp.where(passing, 0, notes.smooth_steps + (taken & ordinary).astype(np.int32))
        margins = jnp.where(taken, margins, notes.margins)
        cuts = jnp.where(cleared, 0, notes.cuts + cut.astype(np.int32))
        notes = _Notes(control, smooth, margins, waiting, stride, cuts, cut)
        accepted = progress.accepted + taken.astype(np.int32)
        return Progress(position, target, accepted, ~finished & fault.ok, notes, onward)

    def _thresholds(
        self, piece: Piece, start: Array, end: Array, first: Array, diagnostics: StepDiagnostics
    ) -> tuple[Array, ArrayLike, StepDiagnostics]:
        """The margins below which a threshold counts as crossed, and those that noise shakes.

        Where a random path crosses cannot be found, so it takes short steps near those instead.
        """
        # A slide may end a little to the wrong side of its threshold.
        least = jnp.where(piece.is_switch, jnp.minimum(first, 0), 0)
        shaken: Any = False
        if diagnostics.landing is not None and diagnostics.probe is None:
            shaken = piece.on_state
        elif diagnostics.probe is not None and diagnostics.roughness is not None:
            ends = jnp.stack([diagnostics.before, diagnostics.after, diagnostics.probe])
            first, calm, noisy = jax.vmap(lambda x: piece.read(*self._point(end, x)).margins)(ends)
            shake = jnp.abs(noisy - calm)
            shaken = piece.on_state & (shake > 0)
            near = jnp.any(shaken & (jnp.minimum(first, calm) < 3 * shake))
            roughness = jnp.where(near & (end - start > _NOISY_STEP), 10.0, 0.0)
            roughness = jnp.maximum(diagnostics.roughness, roughness)
            diagnostics = diagnostics._replace(roughness=roughness)
        return jnp.where(shaken, -jnp.inf, least), shaken, diagnostics

    def _first_crossing(
        self, piece: Piece, step: Progress, diagnostics: StepDiagnostics, least: Array, gap: Array
    ) -> tuple[Array, Array]:
        (start, end), interpolation = step[:2], self.controller.integrator.solver.interpolation_cls
        path = interpolation(t0=jnp.zeros_like(start), t1=jnp.ones_like(start), **diagnostics.dense)

        def margins_at(share: Array) -> tuple[Array, Array]:
            x = jnp.where(share < 1, path.evaluate(share), diagnostics.after)
            fraction = jnp.where(share < 1, start + share * (end - start), end)
            margins, blur = piece.margins_at(*self._point(fraction, x))
            # In a cascade that starts empty, the path ripples about the bound within that error.
            return margins - least, jnp.maximum(blur, piece.doubts(diagnostics.error))

        resolution = jnp.maximum(gap / (end - start), 4 * epsilon())
        share, gave_up = first_negative(margins_at, resolution)
        return start + share * (end - start), gave_up
