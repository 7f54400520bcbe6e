"""The extended Kalman filter."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._compile.loops import rolled_scan
from jaxest._data.rows import Rows
from jaxest._errors import check_type, positive_number, whole_number
from jaxest._filters.gaussian.projection import project
from jaxest._filters.gaussian.square_root import Gaussian, Observation, condition
from jaxest._filters.method import Belief, Method, Update, charged, initial_belief, screen
from jaxest._filters.methods.adaptive import AdaptiveNoise
from jaxest._integrate.integrator import Integrator, check_integrator
from jaxest._integrate.timeline import Clock, Interval
from jaxest._jax.captured import with_fields
from jaxest._linalg.dense import join, matmul, matvec, variances
from jaxest._model.model import Model
from jaxest._model.source import State
from jaxest._model.system import System
from jaxest._propagate.even_rows import sampled
from jaxest._propagate.frozen import propagate_frozen
from jaxest._propagate.propagate import propagate
from jaxest._propagate.settling import Start
from jaxest._status import Cause, Fault


class EKF(Method):
    """The extended Kalman filter. On a linear model it is exact.

    Args:
        integrator: How to integrate a `drift` model.
        iterations: How often each update is linearised, each time about its latest result.
        gate: Skip a measurement that lies more than this many sds from its prediction, and list
            it in `.rejected`. The likelihood charges it a heavy-tailed density.
        adaptive: `AdaptiveNoise`, to add process noise that follows the innovations.
        frozen_jacobian: Whether a `drift` model's covariance moves by `expm(F dt)`, with F taken
            at the start of the interval, in place of the exact transition matrix.
        clipping: Whether a mean that passes its `bounds` is only cut back to them, state by state,
            as some published filters do. By default, correlated states move with it.
    """

    integrator: Integrator
    iterations: int = eqx.field(static=True)
    gate: float | None
    adaptive: AdaptiveNoise | None
    frozen_jacobian: bool = eqx.field(static=True)
    clipping: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        integrator: Integrator | None = None,
        iterations: int = 1,
        gate: float | None = None,
        adaptive: AdaptiveNoise | None = None,
        frozen_jacobian: bool = False,
        clipping: bool = False,
    ) -> None:
        if adaptive is not None:
            check_type("adaptive", adaptive, AdaptiveNoise, "an AdaptiveNoise")
        self.integrator = check_integrator(integrator)
        self.iterations = whole_number("iterations", iterations)
        self.gate = None if gate is None else positive_number("gate", gate)
        self.adaptive, self.frozen_jacobian = adaptive, bool(frozen_jacobian)
        self.clipping = bool(clipping)

    def _captured_for(self, model: Model) -> "EKF":
        return with_fields(self, adaptive=self.adaptive and self.adaptive._captured_for(model))

    @property
    def _takes_limits(self) -> bool:
        return self.adaptive is None

    def _bounded(self, system: System, state: Gaussian) -> Gaussian:
        if self.clipping:
            return state._replace(mean=system.clip(state.mean))
        return project(system, state)

    def _prepared(self, system: System, rows: Rows) -> System:
        return sampled(system.with_matrices(), rows, self.integrator)

    def _init(self, system: System, start: Start) -> Belief:
        belief = initial_belief(start)
        # Without any uncertainty the factor keeps no columns, and nothing is linearised.
        if system.blueprint.random or self.adaptive is not None:
            belief = belief._replace(state=belief.state.squared())
        if self.adaptive is None:
            return belief
        noises = self.adaptive._matrix(
            system, start.clock.time, start.mean, start.clock.inputs
        ).shape[1]
        return belief._replace(own={"history": jnp.zeros((self.adaptive.window, noises))})

    def _predict(self, system: System, belief: Belief, interval: Interval) -> tuple[Belief, Fault]:
        state = belief.state
        factor = state.factor if state.factor.size else None
        move = propagate_frozen if self.frozen_jacobian and system.continuous else propagate
        end, memory, fault = move(
            system, self.integrator, interval, belief.memory, state.mean, factor
        )
        moved = state.moved(end.mean, state.factor if end.factor is None else end.factor)
        return Belief(moved, memory, belief.own), fault

    def _update(
        self,
        system: System,
        belief: Belief,
        interval: Interval,
        clock: Clock,
        measured: Float[Array, " outputs"],
    ) -> tuple[Belief, Update, Fault]:
        prior, extras = belief.state, {}
        observation, matrix = observe(system, clock, prior, prior.mean)
        present, fault = screen(clock, prior, observation, measured, self.gate)
        if self.adaptive is not None:
            entry = self.adaptive._matrix(system, clock.time, prior.mean, interval.first)
            active, old = jnp.any(present) & (interval.length > 0), belief.own["history"]
            history, sds, singular = self.adaptive._estimate(
                old, matmul(matrix, entry), observation, measured, present
            )
            fault = fault.otherwise(Cause.ADAPTATION, active & singular)
            belief = belief._replace(own={"history": jnp.where(active, history, old)})
            extras["adapted_noise"] = sds = jnp.where(active, sds, 0)
            prior = prior.moved(prior.mean, join(prior.factor, entry * sds[None, :]))
            observation = observe(system, clock, prior, prior.mean)[0]

        def improve(about: State, _: Any) -> Any:
            linear = observe(system, clock, prior, about)[0]
            return self._bounded(
                system, condition(prior, linear, measured, present, fault, clock.sides)[0]
            ).mean, None

        linear = observation
        if self.iterations > 1:
            about, _ = rolled_scan(improve, prior.mean, length=self.iterations - 1)
            linear = observe(system, clock, prior, about)[0]
            fault = fault.then(
                screen(
                    clock, prior._replace(mean=about), linear, jnp.where(present, measured, jnp.nan)
                )[1]
            )
        state, correction, fault = condition(prior, linear, measured, present, fault, clock.sides)
        state = self._bounded(system, state)
        state = state.squared() if prior.factor.size else prior._replace(mean=state.mean)
        return (
            belief._replace(state=state),
            charged(
                Update(prior, observation, correction, present, extras),
                measured,
                self.gate,
                clock.sides,
            ),
            fault,
        )


def observe(
    system: System, clock: Clock, state: Gaussian, about: State
) -> tuple[Observation, Float[Array, "outputs states"]]:
    """The outputs of a belief, linearised about a state, and their Jacobian there."""
    noise = system.measurement_noise(clock.time, state.mean, clock.inputs)
    mean, matrix = system.linearised("observe", clock.time, about, clock.inputs)
    if not state.factor.size:
        return Observation(mean, jnp.zeros((len(mean), 0)), noise, jnp.zeros_like(mean)), matrix
    if about is not state.mean:
        mean = mean + matvec(matrix, state.mean - about)
    magnitude = matvec(jnp.abs(matrix), jnp.sqrt(variances(state.factor)))
    return Observation(mean, matmul(matrix, state.factor), noise, magnitude), matrix
