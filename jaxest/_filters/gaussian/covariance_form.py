"""The extended Kalman filter on the covariance itself, which is tried first on long runs.

It is several times cheaper than the square-root form, but loses twice as many digits where
variances cancel. So it carries a *probe*: a random deviation of the state that is fed as rounding
errors are, by the sizes of the terms that are summed, and that moves as they do. Its squares times
the rounding unit estimate the errors of the variances. Once they pass `TOLERANCE`, the run is in
doubt, and whoever asked for it repeats it in square-root form.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._compile.backends.xla_kernels import LARGEST_KERNEL
from jaxest._compile.fusion import fused
from jaxest._data.rows import Rows, is_long
from jaxest._filters.gaussian.square_root import Correction
from jaxest._filters.method import Belief, Method, Update, charged, screen
from jaxest._filters.methods.ekf import EKF
from jaxest._integrate.accuracy import Memory
from jaxest._integrate.integrator import Integrator
from jaxest._integrate.timeline import Clock, Interval
from jaxest._jax.captured import with_fields
from jaxest._jax.tracing import under_transformation
from jaxest._linalg.dense import (
    diagonal,
    epsilon,
    matmul,
    matvec,
    short_product,
    unit_triangular_inverse,
)
from jaxest._model.structure import Blueprint
from jaxest._model.system import System
from jaxest._propagate.covariance import propagate_covariance
from jaxest._propagate.even_rows import sampled, takes_one_step
from jaxest._propagate.settling import Start
from jaxest._status import Cause, Fault, not_finite

TOLERANCE = 1e-10
"""Relative to a variance."""


class Plain(NamedTuple):
    """In the place of a `Gaussian`."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    past: None = None

    @property
    def spread(self) -> Array:
        return self.cov

    @property
    def variances(self) -> Float[Array, " n"]:
        return diagonal(self.cov)


class _Outputs(NamedTuple):
    """In the place of an `Observation`. The signal is the Jacobian, and the noise a covariance."""

    mean: Float[Array, " m"]
    signal: Float[Array, "m n"]
    noise: Float[Array, "m m"]
    cov: Float[Array, "m m"]

    @property
    def variances(self) -> Float[Array, " m"]:
        return diagonal(self.cov)


def plain_form(method: Method, plan: Blueprint, rows: Rows) -> Method | None:
    """The method to try first, if there is one and the run is long enough to gain by it.

    Error control and projections need a factor. Under the user's own transformations, a second
    form could not wait to be compiled until it is needed.
    """
    if type(method) is not EKF or under_transformation() or epsilon() > TOLERANCE:
        return None
    continuous, integrator = plan.drift is not None, method.integrator
    controlled = continuous and integrator.steps is None
    suits = (
        is_long(rows.table.time.shape[-1], plan.size)
        and plan.random
        and rows.table.sides is None
        and plan.noise_widths[2] >= plan.outputs.size
        and (method.iterations, method.adaptive, method.frozen_jacobian) == (1, None, False)
        and (method.clipping or not plan.bounded)
        and (not controlled or takes_one_step(continuous, rows, integrator))
    )
    return with_fields(_PLAIN, integrator=integrator, gate=method.gate) if suits else None


def _thrown(dice: Array) -> tuple[Array, Array]:
    """The next states of congruential generators, and a number of mean square one from each."""
    dice = dice * np.uint32(1664525) + np.uint32(1013904223)
    return dice, lax.bitcast_convert_type(dice, np.int32).astype(float) * (math.sqrt(3) / 2**31)


class PlainEKF(Method):
    integrator: Integrator
    gate: float | None

    def _prepared(self, system: System, rows: Rows) -> System:
        return sampled(system.with_matrices(), rows, self.integrator).with_covariances()

    def _init(self, system: System, start: Start) -> Belief:
        mean, factor = start.mean, start.factor
        seeds = np.random.default_rng(0).integers(2**32, size=len(mean), dtype=np.uint32)
        own = {"probe": jnp.zeros_like(mean), "dice": jnp.asarray(seeds), "doubt": jnp.array(False)}
        state: Any = Plain(mean, matmul(factor, factor.T))
        return Belief(state, Memory.of(mean), own)

    def _predict(self, system: System, belief: Belief, interval: Interval) -> tuple[Belief, Fault]:
        start = belief.state.mean, belief.state.spread, belief.own["probe"]
        (mean, cov, probe), memory, fault = propagate_covariance(
            system, self.integrator, interval, belief.memory, start
        )
        state: Any = Plain(mean, cov)
        fault = fault.otherwise(Cause.COVARIANCE, not_finite(state.variances))
        return Belief(state, memory, belief.own | {"probe": lax.stop_gradient(probe)}), fault

    def _update(
        self,
        system: System,
        belief: Belief,
        interval: Interval,
        clock: Clock,
        measured: Float[Array, " outputs"],
    ) -> tuple[Belief, Update, Fault]:
        prior: Any = belief.state
        point = clock.time, prior.mean, clock.inputs
        mean, matrix = system.linearised("observe", *point)
        noise = system.covariance("measurement_noise", *point)
        shared = matmul(matrix, prior.cov)
        seen: Any = _Outputs(mean, matrix, noise, matmul(shared, matrix.T) + noise)

        def weigh() -> Any:
            present, fault = screen(clock, prior, seen, measured, self.gate)
            both = jnp.where(present[:, None] & present[None, :], seen.cov, jnp.eye(len(mean)))
            whitener, pivots = unit_triangular_inverse(both)
            innovations = jnp.where(present, jnp.where(present, measured, 0) - mean, 0)
            errors = matvec(whitener, innovations)
            links = short_product(whitener, jnp.where(present[:, None], shared, 0))
            gains = links / pivots[:, None]
            gain = short_product(whitener.T, gains).T

            nis = jnp.sum(errors**2 / pivots)
            constants = jnp.sum(jnp.where(present, jnp.log(2 * math.pi * pivots), 0))
            residuals = jnp.where(present, errors / jnp.sqrt(pivots), jnp.nan)
            correction = Correction(gain, -(constants + nis) / 2, nis, residuals)
            after = prior.variances - jnp.sum(gains * links, axis=0)
            terms = _Terms(prior.variances, after, seen, whitener, pivots, gain)
            own = _watch(belief.own, present, lax.stop_gradient(terms))
            fault = fault.otherwise(Cause.PRECISION, own["doubt"])
            moved = system.clip(prior.mean + matvec(gains.T, errors))
            return moved, gains.T, links, correction, present, own, fault

        # Between the matrix products of a large model, the small operations are one kernel.
        weighed = fused(weigh) if system.blueprint.size > LARGEST_KERNEL else weigh()
        moved, gains, links, correction, present, own, fault = weighed
        cov = prior.cov - matmul(gains, links)
        state: Any = Plain(moved, (cov + cov.T) / 2)
        update = charged(Update(prior, seen, correction, present, {}), measured, self.gate)
        return Belief(state, belief.memory, own), update, fault


_PLAIN = PlainEKF(Integrator(), None)
"""To copy, which is quicker than building one."""


class _Terms(NamedTuple):
    """Of one update."""

    before: Float[Array, " n"]
    after: Float[Array, " n"]
    """The states' variances."""
    outputs: _Outputs
    whitener: Float[Array, "m m"]
    pivots: Float[Array, " m"]
    gain: Float[Array, "n m"]


def _watch(own: dict[str, Array], present: Array, terms: _Terms) -> dict[str, Array]:
    """Feed the probe and take it through the update. What is lost at once is summed outright."""
    dice, first = _thrown(own["dice"])
    dice, second = _thrown(dice)
    sd = jnp.sqrt(jnp.abs(terms.before))
    probe = own["probe"] + first * sd
    matrix, noise = terms.outputs.signal, diagonal(terms.outputs.noise)
    image = matvec(matrix, probe)
    sizes = image**2 + matvec(matrix**2, terms.before)
    taken = jnp.where(present, sizes + noise, 0)
    later = probe - matvec(terms.gain, jnp.where(present, image, 0))
    lost = probe**2 + later**2 + terms.before + matvec(terms.gain**2, taken)

    # About the variances that the outputs have afterwards, without their noise.
    signals = jnp.minimum(terms.outputs.variances - noise, jnp.where(present, noise, jnp.inf))
    most = TOLERANCE / epsilon()
    blurred = sizes > most * (signals + epsilon() * noise)
    blurred |= matvec(terms.whitener**2, taken) >= most * terms.pivots
    doubt = jnp.any(lost > most * terms.after) | jnp.any(blurred)
    return {"probe": later + second * sd, "dice": dice, "doubt": own["doubt"] | doubt}
