"""The ensemble Kalman filter."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxest._errors import InputError, positive_number, whole_number
from jaxest._filters.gaussian.moments import Moments
from jaxest._filters.gaussian.square_root import Gaussian
from jaxest._filters.gaussian.update import Measurement, Observation, Update
from jaxest._filters.method import Belief
from jaxest._filters.methods.monte_carlo import MonteCarlo, takes_time, words_of
from jaxest._integrate import Integrator, Interval, Memory, check_integrator
from jaxest._linalg.dense import (
    divide,
    eliminate,
    matvec,
    pick,
    rounding_floor,
    safe_sqrt,
    variances,
)
from jaxest._model.system import System
from jaxest._propagate.ensembles import Members, move_members
from jaxest._propagate.propagate import Leg
from jaxest._propagate.settling import Start


class EnKF(MonteCarlo):
    """The ensemble Kalman filter of Evensen (1994), with a square-root update, for many states.

    The covariance is that of the members, and is formed only when `.cov` is asked for. Members are
    clipped to the `bounds`. Under one key, the results are smooth in the model's numbers.

    Args:
        members: How many states are carried. Without localisation, they have to outnumber the
            directions in which errors grow.
        inflation: What their deviations from the mean are multiplied by, before each update.
        key: A seed or JAX key, for the start and the process noise.
        integrator: How to integrate a `drift` model.
    """

    members: int = eqx.field(static=True)
    inflation: float
    integrator: Integrator
    _key: Array

    def __init__(
        self,
        members: int = 50,
        inflation: float = 1.0,
        key: Any = 0,
        *,
        integrator: Integrator | None = None,
    ) -> None:
        self.members = whole_number("members", members, least=2)
        self.inflation = positive_number("inflation", inflation)
        if self.inflation < 1:
            raise InputError(f"inflation is a factor of at least 1, such as 1.02, not {inflation}.")
        self.integrator, self._key = check_integrator(integrator), words_of(key)

    def _gathered(self, members: Members) -> Gaussian:
        """What all members agree on stays exact."""
        offsets = members - members[:1]
        shift = jnp.mean(offsets, axis=0)
        return Gaussian(members[0] + shift, (offsets - shift[None]).T / math.sqrt(self.members - 1))

    def _scattered(self, system: System, state: Gaussian) -> Members:
        deviations = math.sqrt(self.members - 1) * state.factor.T
        return jax.vmap(system.clip)(state.mean[None] + deviations)

    def init(self, system: System, start: Start) -> Belief:
        state = self._gathered(self._drawn(system, start, self.members, centred=True))
        return Belief(state, Memory.of(start.mean), {"intervals": jnp.zeros(())})

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        count, members = belief.own["intervals"], self._scattered(system, belief.state)
        leg = Leg(system, self.integrator, interval, belief.memory)
        members, memory, fault = move_members(leg, members, self._key_at(count + 1))
        count = jnp.where(takes_time(system, interval), count + 1, count)
        return belief._moved(self._gathered(members), memory, fault, intervals=count)

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        growth = jnp.where(jnp.all(jnp.isnan(measurement.values)), 1, self.inflation)
        inflated = belief.state._replace(factor=belief.factor * growth)
        members = self._scattered(system, inflated)
        images = jax.vmap(lambda x: system.observe(*measurement.at(x)))(members)
        prior, (mean, signal, _) = self._gathered(members), self._gathered(images)
        noise = system.measurement_noise(*measurement.at(prior.mean))
        observation = Observation(mean, signal, noise, safe_sqrt(variances(signal)) + jnp.abs(mean))
        state, update, fault = prior.conditioned(observation, measurement, None, belief.fault)
        state = Gaussian(state.mean, _shrunk(prior.factor, observation, update.present))
        state = self._gathered(self._scattered(system, state)) if system.bounded else state
        belief = belief._replace(state=state, fault=fault)
        outputs = self._outputs(system, belief, lambda x: system.signals(*measurement.at(x)))
        return belief, update._replace(extras={"outputs": Moments._of(system.outputs, *outputs)})

    def _outputs(self, system: System, belief: Belief, signals: Any) -> tuple[Array, Array]:
        return self._gathered(jax.vmap(signals)(self._scattered(system, belief.state)))[:2]


def _shrunk(
    deviations: Float[Array, "n members"], seen: Observation, present: Bool[Array, " m"]
) -> Float[Array, "n members"]:
    """Potter's update, one output at a time, once their noises have been made independent."""
    noise, signal = (jnp.where(present[:, None], part, 0) for part in (seen.noise, seen.signal))
    apart = eliminate(noise, rounding_floor(variances(noise)), signal)
    floors = jnp.where(present, rounding_floor(seen.magnitude**2), 0)

    def take_in(rows: Array, index: Array) -> tuple[Array, None]:
        head, variance = pick(rows, index), pick(apart.pivots, index)
        total = jnp.sum(head**2) + variance
        share = divide(1, total + safe_sqrt(total * variance), total > pick(floors, index))
        return rows - share * matvec(rows, head)[:, None] * head[None], None

    rows = jnp.concatenate([apart.passengers, deviations])
    return lax.scan(take_in, rows, jnp.arange(len(present)))[0][len(present) :]
