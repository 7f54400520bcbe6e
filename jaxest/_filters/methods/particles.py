"""The bootstrap particle filter."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxest._compile import fused
from jaxest._errors import whole_number
from jaxest._filters.gaussian.moments import Moments
from jaxest._filters.gaussian.square_root import Gaussian, condition
from jaxest._filters.gaussian.update import Measurement, Observation, Update, screen
from jaxest._filters.method import Belief, without_derivatives
from jaxest._filters.methods.monte_carlo import MonteCarlo, takes_time, words_of
from jaxest._integrate import Integrator, Interval, Memory, check_integrator
from jaxest._linalg.dense import (
    cholesky,
    covariance,
    dot,
    matvec,
    safe_sqrt,
    unit_triangular_inverse,
    variances,
)
from jaxest._model.switches import jumps_with_the_state
from jaxest._model.system import System, example_point
from jaxest._propagate.ensembles import Members, move_members
from jaxest._propagate.propagate import Leg
from jaxest._propagate.settling import Start
from jaxest._status import Cause

_RESAMPLE_BELOW = 0.5
"""The effective sample size, as a share of the particles."""
_FEWEST = 10
"""Effective or distinct particles, below which the filter has collapsed."""


class ParticleFilter(MonteCarlo):
    """The bootstrap particle filter of Gordon and others (1993), for a few non-Gaussian states.

    It resamples, systematically, once the effective sample size `.ess` is below half the particles,
    and warns if they collapse. Its likelihood is an unbiased estimate; the logarithm is low by
    about half its variance.

    Derivatives by autodiff are consistent estimates, with a variance that grows with the square of
    the rows. They are not the slope under one key, which jumps, so finite differences are not
    valid and `fit` refuses this method. They are refused too where a threshold acts on the state.

    Args:
        particles: How many.
        key: A seed or JAX key.
        integrator: How to integrate a `drift` model.
    """

    particles: int = eqx.field(static=True)
    integrator: Integrator
    _key: Array
    _cannot_fit: ClassVar[str] = "its likelihood jumps whenever another particle is resampled"

    def __init__(
        self, particles: int = 1000, key: Any = 0, *, integrator: Integrator | None = None
    ) -> None:
        self.particles = whole_number("particles", particles, least=2)
        self.integrator, self._key = check_integrator(integrator), words_of(key)

    def _even(self) -> Float[Array, " particles"]:
        return jnp.full(self.particles, 1 / self.particles, float)

    def init(self, system: System, start: Start) -> Belief:
        members, zero = self._drawn(system, start, self.particles, centred=False), jnp.zeros(())
        own = {"particles": members, "weights": self._even(), "intervals": zero}
        own |= {"collapsed": zero, "uncertain": jnp.where(variances(start.factor) > 0, 1.0, 0.0)}
        return Belief(_moments(members, self._even()), Memory.of(start.mean), own)

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        own, is_new = belief.own, takes_time(system, interval)
        resampling, moving = jax.random.split(self._key_at(own["intervals"] + 1))

        def resampled(members: Members, weights: Array) -> tuple[Array, Array]:
            parents = _systematic(lax.stop_gradient(weights), jax.random.uniform(resampling))
            # The parents' weights stay in the derivatives, after Scibior and Wood (2021).
            ones = weights[parents] / lax.stop_gradient(weights[parents])
            return members[parents], ones / jnp.sum(ones)

        is_due = is_new & (_effective(own["weights"]) < _RESAMPLE_BELOW * self.particles)
        cloud = own["particles"], own["weights"]
        members, weights = lax.cond(is_due, resampled, lambda *same: same, *cloud)
        leg = Leg(system, self.integrator, interval, belief.memory)
        members, memory, fault = move_members(leg, members, moving)
        count = jnp.where(is_new, own["intervals"] + 1, own["intervals"])
        own = {"particles": members, "weights": weights, "intervals": count}
        return belief._moved(belief.state, memory, fault, **own)

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        members, weights, n = belief.own["particles"], belief.own["weights"], system.states.size
        if jumps_with_the_state(system.code, (system.values, *example_point(system.structure))):
            members, weights = without_derivatives((members, weights), _JUMPS)
        images = jax.vmap(lambda x: system.observe(*measurement.at(x)))(members)
        both = jnp.concatenate([members, images], axis=1)
        mean, factor, _ = _moments(both, weights)
        prior, signal = Gaussian(mean[:n], factor[:n]), factor[n:]
        noise = system.measurement_noise(*measurement.at(prior.mean))
        observation = Observation(mean[n:], signal, noise, safe_sqrt(variances(signal)))
        present, fault = screen(observation, measurement, None, belief.fault)
        values = measurement.values
        correction = fused(lambda: condition(prior, observation, values, present, fault)[1])

        def density(x: Array, image: Array) -> tuple[Array, Array]:
            noise = system.measurement_noise(*measurement.at(x))
            return _log_density(jnp.where(present, measurement.values - image, 0), noise, present)

        def weighed() -> tuple[Array, Array, Array]:
            densities, exact = jax.vmap(density)(members, images)
            peak = lax.stop_gradient(jnp.max(jnp.where(weights > 0, densities, -jnp.inf)))
            new = weights * jnp.exp(jnp.where(weights > 0, densities - peak, 0))
            return new, peak, jnp.all(exact, axis=0)

        unseen = weights, jnp.zeros(()), present
        weights, peak, exact = lax.cond(jnp.any(present), weighed, lambda: unseen)
        fault, total = fault.otherwise(Cause.EXACT_OUTPUT, exact), jnp.sum(weights)
        weights, total = weights / total, jnp.where(jnp.any(present), peak + jnp.log(total), 0)

        ess, (mean, factor, _) = _effective(weights), _moments(both, weights)
        few = jnp.minimum(ess, _distinct(system, members, belief.own["uncertain"] > 0))
        collapsed = few < min(_FEWEST, self.particles / _FEWEST)
        own = belief.own | {"weights": weights, "collapsed": jnp.where(collapsed, 1.0, 0.0)}
        belief = Belief(Gaussian(mean[:n], factor[:n, :n]), belief.memory, own, fault)
        outputs = mean[n:], factor[n:]
        if system.structure.autocorrelated:
            outputs = self._outputs(system, belief, lambda x: system.signals(*measurement.at(x)))
        extras: dict[str, Any] = {"ess": ess, "collapsed": collapsed}
        extras |= {"outputs": Moments._of(system.outputs, *outputs)}
        correction = correction._replace(log_likelihood=total)
        return belief, Update(prior, observation, correction, present, extras)

    def _outputs(self, system: System, belief: Belief, signals: Any) -> tuple[Array, Array]:
        return _moments(jax.vmap(signals)(belief.own["particles"]), belief.own["weights"])[:2]


_JUMPS = (
    "A particle filter has no valid derivatives where a threshold acts on the state, since they "
    "would miss the particles that cross it; use EKF() for those."
)


def _moments(members: Members, weights: Float[Array, " particles"]) -> Gaussian:
    """What all particles agree on stays exact."""
    offsets = members - members[:1]
    shift = dot(weights, offsets)
    offsets -= shift[None]
    return Gaussian(members[0] + shift, fused(cholesky, dot(offsets.T * weights[None], offsets)))


def _effective(weights: Float[Array, " particles"]) -> Float[Array, ""]:
    return 1 / dot(weights, weights)


def _distinct(system: System, members: Members, uncertain: Bool[Array, " states"]) -> Array:
    """The fewest values that a state has which began uncertain. Copies lie side by side.

    Without process noise, resampling wears those down while the weights look healthy.
    """
    lower, upper = (limit[None] for limit in system.limits)
    later = members[1:]
    differs = (later != members[:-1]) | (later == lower) | (later == upper)
    return jnp.min(jnp.where(uncertain, 1 + jnp.sum(jnp.where(differs, 1.0, 0.0), axis=0), jnp.inf))


def _systematic(weights: Float[Array, " particles"], shift: Array) -> Int[Array, " particles"]:
    """Each particle's parent, in time that is linear in their number."""
    count, total = len(weights), jnp.cumsum(weights)
    ends = jnp.ceil(count * total / total[-1] - shift).astype(np.int32)
    return jnp.cumsum(jnp.zeros(count, np.int32).at[ends[:-1]].add(1, mode="drop"), dtype=np.int32)


def _log_density(
    errors: Float[Array, " m"], noise: Float[Array, "m k"], present: Bool[Array, " m"]
) -> tuple[Float[Array, ""], Bool[Array, " m"]]:
    """The log-density of the measurements that are present, and which have no noise."""
    both = present[:, None] & present[None]
    cov = jnp.where(both, covariance(noise), jnp.eye(len(both)))
    whitener, pivots = unit_triangular_inverse(cov)
    exact = ~(pivots > 0)
    constant = jnp.sum(jnp.where(present, jnp.log(2 * math.pi * pivots), 0))
    constant = jnp.where(jnp.any(exact), jnp.inf, constant)
    whitener /= jnp.sqrt(pivots)[:, None]
    return -(jnp.sum(matvec(whitener, errors) ** 2) + constant) / 2, exact
