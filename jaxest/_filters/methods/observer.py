"""Estimators that correct a mean by a gain and have no covariance."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._filters.gaussian.square_root import Gaussian
from jaxest._filters.gaussian.update import Correction, Measurement, Observation, Update
from jaxest._filters.method import Belief, Method
from jaxest._integrate import Integrator, Interval, Memory
from jaxest._linalg.dense import matvec
from jaxest._model.system import System
from jaxest._propagate.propagate import Leg, propagate
from jaxest._propagate.settling import Start
from jaxest._status import Cause, not_finite


def exactly(mean: Array) -> Gaussian:
    return Gaussian(mean, jnp.zeros((len(mean), 0)))


class Observer(Method):
    _gaussian: ClassVar[bool] = False
    integrator: eqx.AbstractVar[Integrator]

    @abc.abstractmethod
    def _gain(
        self, system: System, row: Measurement, belief: Belief
    ) -> Float[Array, "states outputs"]: ...

    def _corrected(self, x: Array, gain: Array, innovations: Array, measured: Array) -> Array:
        return x + matvec(gain, innovations)

    def init(self, system: System, start: Start) -> Belief:
        return Belief(exactly(start.mean), Memory.of(start.mean), {})

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        leg = Leg(system, self.integrator, interval, belief.memory)
        end, memory, fault = propagate(leg, belief.mean)
        return belief._moved(exactly(end.mean), memory, fault)

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        x, present = belief.state.mean, ~jnp.isnan(measurement.values)
        predicted = system.observe(*measurement.at(x))
        fault = belief.fault.otherwise(Cause.OUTPUT, present & not_finite(predicted))
        gain = jnp.where(present[None, :], self._gain(system, measurement, belief), 0)
        fault = fault.otherwise(Cause.GAIN, not_finite(gain))
        innovations = jnp.where(present, jnp.where(present, measurement.values, 0) - predicted, 0)
        mean = system.clip(self._corrected(x, gain, innovations, measurement.values))
        nothing, zero = jnp.zeros((len(measurement.values), 0)), jnp.zeros(())
        observation = Observation(predicted, nothing, nothing, jnp.zeros_like(predicted))
        correction = Correction(gain, zero, zero, innovations)
        update = Update(belief.state, observation, correction, present, {})
        return belief._replace(state=exactly(mean), fault=fault), update
