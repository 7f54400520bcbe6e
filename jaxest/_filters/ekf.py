"""The extended Kalman filter."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxest._dynamics.control import Memory
from jaxest._dynamics.integrator import Integrator, check_integrator
from jaxest._dynamics.propagate import propagate
from jaxest._dynamics.timeline import Clock, Interval
from jaxest._filters.gaussian import Gaussian, Observation, condition
from jaxest._filters.method import Belief, Method, Update
from jaxest._model.system import System
from jaxest._numerics.jacobians import linearise
from jaxest._numerics.linalg import matmul, matvec, variances
from jaxest._status import Cause, Fault, not_finite


class EKF(Method):
    """The extended Kalman filter, in square-root form. On a linear model it is exact.

    Args:
        integrator: How to integrate a `drift` model.
    """

    integrator: Integrator

    def __init__(self, *, integrator: Integrator | None = None) -> None:
        self.integrator = check_integrator(integrator)

    def _init(self, system: System, clock: Clock) -> Belief:
        mean, factor = system.initial()
        state = Gaussian(mean, factor)
        # Without any uncertainty the factor keeps no columns, and nothing is linearised.
        if system.blueprint.random:
            state = state.squared()
        return Belief(state, Memory.of(mean))

    def _predict(self, system: System, belief: Belief, interval: Interval) -> tuple[Belief, Fault]:
        state = belief.state
        factor = state.factor if state.factor.size else None
        end, memory, fault = propagate(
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
        prior, present = belief.state, ~jnp.isnan(measured)
        observation = observe(system, clock, prior)
        fault = check_observation(clock, prior, observation, present)
        state, correction, fault = condition(prior, observation, measured, present, fault)
        state = state._replace(mean=system.clip(state.mean))
        state = state.squared() if prior.factor.size else prior._replace(mean=state.mean)
        update = Update(prior, observation, correction, present, {})
        return belief._replace(state=state), update, fault


def observe(system: System, clock: Clock, state: Gaussian) -> Observation:
    """The outputs, linearised about the state's mean."""
    noise = system.measurement_noise(clock.time, state.mean, clock.inputs)
    mean, matrix = linearise(lambda x: system.observe(clock.time, x, clock.inputs), state.mean)
    if not state.factor.size:
        return Observation(mean, jnp.zeros((len(mean), 0)), noise, jnp.zeros_like(mean))
    magnitude = matvec(jnp.abs(matrix), jnp.sqrt(variances(state.factor)))
    return Observation(mean, matmul(matrix, state.factor), noise, magnitude)


def check_observation(
    clock: Clock, state: Gaussian, observation: Observation, present: Bool[Array, " outputs"]
) -> Fault:
    fault = Fault.none(clock.time, state.mean)
    fault = fault.otherwise(Cause.OUTPUT, present & not_finite(observation.mean))
    fault = fault.otherwise(Cause.OUTPUT_DERIVATIVE, present & not_finite(observation.signal))
    return fault.otherwise(Cause.MEASUREMENT_NOISE, present & not_finite(observation.noise))
