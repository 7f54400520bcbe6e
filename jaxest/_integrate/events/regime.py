"""A model with switches or bounds, as the smooth pieces of which it is made.

A regime says which piece applies: the mode of each switch, which states rest on a bound, and along
which thresholds the state slides. Each of these conditions has a margin, and lasts while that is
not negative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxest._integrate.timeline import Interval
from jaxest._jax import select
from jaxest._linalg.dense import divide, epsilon, inverse, matvec
from jaxest._model.source import Inputs, State, Time
from jaxest._model.switches import Margins, Modes
from jaxest._model.system import System, View

_MOST_SLIDES = 8

Conditions = Float[Array, " conditions"]
"""The switches, then the states if any is bounded, then the slides."""


class Regime(NamedTuple):
    modes: Modes
    resting: Float[Array, " states"]
    """-1 on the lower bound, 1 on the upper, and otherwise 0. Empty without bounds."""
    slides: Float[Array, "slides switches"]
    """How the modes on the far side of each threshold differ from `modes`."""
    thresholds: Int[Array, " slides"]
    """The switch along which each slide runs, or -1."""


class Reading(NamedTuple):
    rate: State
    margins: Conditions
    wanted: Conditions
    """What a condition whose margin is negative should become; for a slide, 1 for the far side."""
    blur: Conditions


def _slack() -> float:
    """How decidedly a field must push against a threshold, so that rounding starts no slide."""
    return float(epsilon() ** 0.6)


class Piece(View):
    """The smooth system of one regime. The model's functions see only states within bounds."""

    def __init__(self, system: System, interval: Interval, regime: Regime | None = None) -> None:
        super().__init__(system)
        self._base, self._interval = system, interval
        self._switches = system.switches(interval.change is not None)
        count, sliding = len(self._switches), min(self._switches.may_slide.sum(), _MOST_SLIDES)
        self.regime = regime or Regime(
            jnp.zeros(count),
            jnp.zeros(self.states.size if self.bounded else 0),
            jnp.zeros((sliding, count)),
            jnp.full(sliding, -1, np.int32),
        )
        self._ends = np.cumsum([count, len(self.regime.resting), sliding])

    def under(self, regime: Regime) -> "Piece":
        return Piece(self._base, self._interval, regime)

    @property
    def is_switch(self) -> np.ndarray:
        return np.arange(self._ends[-1]) < self._ends[0]

    @property
    def on_state(self) -> np.ndarray:
        """Which conditions noise can change directly."""
        flags = np.arange(self._ends[-1]) < self._ends[1]
        flags[self.is_switch] = self._switches.on_state
        return flags

    @property
    def by_rates(self) -> Bool[Array, " conditions"]:
        """The rests and the slides in force, whose margins depend on rates."""
        switches = np.zeros(self._ends[0], bool)
        return jnp.concatenate([switches, self.regime.resting != 0, self.regime.thresholds >= 0])

    def _parts(self, conditions: Array) -> list[Array]:
        # After an empty slice of a concatenation, XLA fails to link LAPACK and callbacks.
        spans = zip([0, *self._ends[:2]], self._ends, strict=True)
        return [conditions[a:b] if a < b else jnp.zeros(0, conditions.dtype) for a, b in spans]

    def inside(self, x: State) -> State:
        """The state within its bounds, but with its own derivative, as a smooth piece needs."""
        if not self.bounded:
            return x
        return lax.stop_gradient(self.clip(x)) + (x - lax.stop_gradient(x))

    def _held(self, name: str, point: tuple[Array, Array, Array], modes: Modes) -> Array:
        if name not in self._switches.held:
            return getattr(self._base, name)(*point)
        return self._switches.held[name]((self.values, *point), modes)

    def _margins(self, point: tuple[Array, Array, Array], free: ArrayLike = False) -> Margins:
        modes = self.regime.modes
        if not len(modes):
            return Margins(*(modes,) * 4)
        free = jnp.broadcast_to(free, modes.shape)
        return self._switches.margins((self.values, *point), modes, free)

    @property
    def input_rates(self) -> Inputs:
        _, length, first, change, *_ = self._interval
        return jnp.zeros_like(first) if change is None else divide(change, length, length > 0)

    def _along(self, rate: State) -> tuple[Time, State, Inputs]:
        return jnp.ones((), rate.dtype), rate, self.input_rates

    def _unless_resting(self, rate: State) -> State:
        return jnp.where(self.regime.resting != 0, 0, rate) if self.bounded else rate

    def _push(self, point: tuple[Array, Array, Array]) -> tuple[State, Float[Array, " slides"]]:
        """The rate before bounds act on it, and the share of the far side in each slide.

        The shares are Filippov's: those with which the state stays on every threshold.
        """
        modes, _, slides, thresholds = self.regime
        used, count = thresholds >= 0, len(thresholds)

        def plain() -> Any:
            return self._held("dynamics", point, modes), jnp.zeros(count)

        def levels(*point: Any) -> Array:
            chosen = thresholds[:, None] == np.arange(len(modes), dtype=np.int32)[None]
            return jnp.sum(jnp.where(chosen, self._margins(point).margins[None], 0), axis=1)

        def side(change: Modes) -> Any:
            rate = self._held("dynamics", point, modes + change)
            return rate, jax.jvp(levels, point, self._along(self._unless_resting(rate)))[1]

        def sliding() -> tuple[Array, Array]:
            rates, speeds = jax.vmap(side)(jnp.pad(slides, ((1, 0), (0, 0))))
            effects = (speeds[1:] - speeds[:1]).T
            effects = jnp.where(used[:, None] & used[None], effects, jnp.eye(count))
            shares = -matvec(inverse(effects), speeds[0])
            return rates[0] + matvec((rates[1:] - rates[:1]).T, shares), shares

        return lax.cond(jnp.any(used), sliding, plain) if count else plain()

    def dynamics(self, t: Time, x: State, u: Inputs) -> State:
        return self._unless_resting(self._push((t, self.inside(x), u))[0])

    def process_noise(self, t: Time, x: State, u: Inputs) -> Float[Array, "states k"]:
        return self._held("process_noise", (t, self.inside(x), u), self.regime.modes)

    def is_undefined(self, t: Time, x: State, u: Inputs) -> Bool[Array, " states"]:
        """Where the model's own code gives no number, though the held code does."""
        wrong = jnp.zeros(len(x), bool)
        for name in self._switches.held:
            finite = jnp.isfinite(getattr(self._base, name)(t, self.clip(x), u))
            wrong |= ~jnp.all(finite.reshape(len(x), -1), axis=1)
        return wrong

    def read(self, t: Time, x: State, u: Inputs) -> Reading:
        point, regime = (t, self.inside(x), u), self.regime
        (push, shares), (_, margins, wanted, blur) = self._push(point), self._margins(point)
        parts = [(jnp.where(self._sliding(), jnp.inf, margins), wanted, blur)]
        if self.bounded:
            lower, upper = self.limits
            side = jnp.where(x - lower <= upper - x, -1.0, 1.0)
            room = jnp.where(side < 0, x - lower, upper - x)
            # A state that only the solver's error takes past a bound has not been stopped by it.
            room = jnp.where((room < 0) & (side * push <= 0), 0, room)
            resting = regime.resting != 0
            margins = jnp.where(resting, regime.resting * push, room)
            parts.append((margins, jnp.where(resting, 0, side), 8 * epsilon() * jnp.abs(x)))
        margins = jnp.where(shares < 0.5, shares, 1 - shares) + _slack()
        margins = jnp.where(regime.thresholds >= 0, margins, jnp.inf)
        parts.append((margins, jnp.where(shares < 0.5, 0.0, 1.0), jnp.full_like(shares, _slack())))
        return Reading(self._unless_resting(push), *map(jnp.concatenate, zip(*parts, strict=True)))

    def margins_at(self, t: Time, x: State, u: Inputs) -> tuple[Conditions, Conditions]:
        """The margins and their rounding errors, without the drift where they do not need it."""
        plain = self.is_switch.all()
        found = self._margins((t, x, u)) if plain else self.read(t, x, u)
        return found.margins, found.blur

    def doubts(self, error: State) -> Conditions:
        """How far a step's error leaves the room to each bound open; zero for other conditions."""
        own = jnp.where(self.regime.resting == 0, jnp.abs(error), 0) if self.bounded else error[:0]
        return jnp.pad(own, (self._ends[0], self._ends[2] - self._ends[1]))

    def _sliding(self) -> Bool[Array, " switches"]:
        return jnp.any(self.regime.slides != 0, axis=0)

    def taken_at(
        self, t: Time, x: State, u: Inputs, which: ArrayLike = True, *, may_rest: bool = True
    ) -> Regime:
        """The regime with some conditions, by default all, as the model's code has them here.

        A state never rests while its noise is drawn, which would then lift it against no push.
        """
        switches, states, _ = self._parts(jnp.broadcast_to(which, self._ends[-1:]))
        point = t, self.inside(x), u
        regime = self.regime._replace(modes=self._margins(point, switches & ~self._sliding()).modes)
        if not (self.bounded and may_rest):
            return regime
        push, (lower, upper) = self._held("dynamics", point, regime.modes), self.limits
        if self.is_sampled:
            noise = self._held("process_noise", point, regime.modes)
            push = jnp.where(jnp.any(noise != 0, axis=1), 0, push)
        low, high = (x <= lower) & (push < 0), (x >= upper) & (push > 0)
        resting = jnp.where(low, -1.0, jnp.where(high, 1.0, 0.0))
        return regime._replace(resting=jnp.where(states, resting, regime.resting))

    def _changed(self, which: Bool[Array, " conditions"], wanted: Conditions) -> Regime:
        (switches, states, ended), (modes, resting, far) = self._parts(which), self._parts(wanted)
        old = self.regime
        modes = jnp.where(switches, modes, old.modes)
        return Regime(
            modes + jnp.sum(jnp.where(ended, far, 0)[:, None] * old.slides, axis=0),
            jnp.where(states, resting, old.resting),
            jnp.where(ended[:, None], 0, old.slides),
            jnp.where(ended, -1, old.thresholds),
        )

    def _speeds(self, point: tuple[Array, Array, Array], rate: State) -> Conditions:
        """How fast the switches' margins change."""
        speeds = jax.jvp(lambda *point: self._margins(point).margins, point, self._along(rate))[1]
        return jnp.pad(speeds, (0, self._ends[-1] - len(speeds)))

    def _together(self, point: Any, speeds: Conditions, first: Array) -> Bool[Array, " conditions"]:
        """The switches whose moment of crossing moves with that of `first`: the same threshold."""

        def levels(values: Any, x: State) -> Modes:
            args, held = (values, point[0], x, point[2]), np.zeros(len(modes), bool)
            return self._switches.margins(args, modes, held).margins

        modes, numbers = self.regime.modes, (self.values, point[1])
        moves = jax.jvp(levels, numbers, _some_direction(numbers))[1]
        delays = jnp.pad(moves, (0, len(speeds) - len(moves))) / speeds
        same = jnp.abs(delays - delays[first]) <= epsilon() ** 0.4 * jnp.abs(delays[first])
        return same & self.is_switch & jnp.asarray(self.is_switch)[first]

    def beyond(
        self, point: Any, reading: Reading, crossed: Bool[Array, " conditions"]
    ) -> tuple[Regime, Array, Array]:
        """The regime past the first threshold crossed, its index, and those that are still to pass.

        Thresholds that merely coincide are passed one by one, since each has its own derivative.
        """
        first = jnp.argmax(crossed).astype(np.int32)
        point = point[0], self.inside(point[1]), point[2]
        passed = jnp.arange(len(crossed), dtype=np.int32) == first
        speeds = self._speeds(point, reading.rate)
        if len(self.regime.modes):
            passed |= crossed & self._together(point, speeds, first)
        new = self.under(self._changed(passed, reading.wanted))
        # Switches further on in the code may see a jump, and follow at once.
        follow = self._parts(~crossed)[0] & ~self._sliding()
        modes = new._margins(point, follow).modes
        far = new.regime._replace(modes=modes)
        return self._settled(point, far, first, speeds[first]), first, crossed & ~passed

    def _sliding_against(self, far: Regime, switch: Array) -> tuple[Regime, Bool[Array, ""]]:
        """The regime that slides between this one and another, and whether there can be one."""
        old = self.regime
        spare = old.thresholds < 0
        slot = jnp.arange(len(spare)) == jnp.argmax(spare)
        slides = jnp.where(slot[:, None], (far.modes - old.modes)[None], old.slides)
        sliding = old._replace(slides=slides, thresholds=jnp.where(slot, switch, old.thresholds))
        may_slide = np.pad(self._switches.may_slide, (0, self._ends[-1] - self._ends[0]))
        return sliding, jnp.any(spare) & jnp.asarray(may_slide)[switch]

    def _settled(self, point: Any, far: Regime, crossed: Array, speed: Array) -> Regime:
        """Slide if the far side pushes back, and end what the new rates no longer support."""
        if not self.bounded and not len(far.thresholds):
            return far

        def settle(carry: tuple[Regime, Array, Array]) -> tuple[Regime, Array, Array]:
            regime, _, first_round = carry
            piece = self.under(regime)
            reading = piece.read(*point)
            ended = piece.by_rates & (reading.margins < 0)
            regime, changed = piece._changed(ended, reading.wanted), jnp.any(ended)
            if len(far.thresholds):
                sliding, possible = self._sliding_against(far, crossed)
                back = piece._speeds(point, reading.rate)[crossed] < -_slack() * jnp.abs(speed)
                slides = first_round & possible & back
                regime, changed = select(slides, sliding, regime), changed | slides
            return regime, changed, jnp.array(False)

        yes = jnp.array(True)
        return lax.while_loop(lambda carry: carry[1], settle, (far, yes, yes))[0]


def _some_direction(tree: PyTree) -> PyTree:
    """A tangent that favours no number, and has the size of each."""
    leaves, treedef = jax.tree.flatten(tree)
    random = np.random.default_rng(0)

    def tangent(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        shares = jnp.asarray(random.uniform(1, 2, leaf.shape), leaf.dtype)
        return jnp.where(leaf == 0, 1, leaf) * shares

    return jax.tree.unflatten(treedef, map(tangent, leaves))
