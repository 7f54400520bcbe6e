"""A Gaussian belief as a mean and a plain covariance, which is tried first on long runs.

It is several times cheaper than the square-root form, but loses twice as many digits where
variances cancel. So it carries a *probe*: a random deviation of the state that is fed as rounding
errors are, by the sizes of the terms that are summed, and that moves as they do. Its squares times
the rounding unit estimate the errors of the variances. Once they pass `TOLERANCE`, the belief
`needs_square_root`, and whoever asked for the run repeats it in that form.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxest._compile import fused_if_large
from jaxest._filters.gaussian.update import (
    Correction,
    Measurement,
    PlainObservation,
    Update,
    screen,
)
from jaxest._integrate import Memory
from jaxest._linalg.dense import (
    diagonal,
    epsilon,
    matmul,
    matvec,
    short_product,
    unit_triangular_inverse,
)
from jaxest._model.system import System
from jaxest._propagate.covariance import propagate_covariance
from jaxest._propagate.propagate import Leg
from jaxest._status import Cause, Fault, not_finite

TOLERANCE = 1e-10
"""Relative to a variance."""


class PlainGaussian(NamedTuple):
    """A belief in covariance form, with the methods of a `Gaussian` that the EKF uses."""

    mean: Float[Array, " n"]
    spread: Float[Array, "n n"]
    """The covariance."""
    probe: Float[Array, " n"]
    seeds: Array
    needs_square_root: Bool[Array, ""]
    past: None = None

    @classmethod
    def of(cls, mean: Array, factor: Array) -> "PlainGaussian":
        seeds = jnp.asarray(np.random.default_rng(0).integers(2**32, size=len(mean), dtype="u4"))
        return cls(mean, matmul(factor, factor.T), jnp.zeros_like(mean), seeds, jnp.array(False))

    def leading(self, n: int) -> "PlainGaussian":
        return self._replace(mean=self.mean[:n], spread=self.spread[:n, :n])

    def propagated(self, leg: Leg, frozen: bool) -> tuple["PlainGaussian", Memory, Fault]:
        (mean, cov, probe), memory, fault = propagate_covariance(leg, self[:3])
        moved = self._replace(mean=mean, spread=cov, probe=lax.stop_gradient(probe))
        return moved, memory, fault.otherwise(Cause.COVARIANCE, not_finite(diagonal(cov)))

    def observed(
        self, system: System, row: Measurement, about: Array
    ) -> tuple[PlainObservation, Array]:
        mean, matrix = system.linearised("observe", *row.at(about))
        noise = system.covariance("measurement_noise", *row.at(about))
        shared = matmul(matrix, self.spread)
        cov = matmul(shared, matrix.T) + noise
        return PlainObservation(mean, matrix, noise, cov, shared), matrix

    def conditioned(
        self, seen: PlainObservation, row: Measurement, gate: float | None, fault: Fault
    ) -> tuple["PlainGaussian", Update, Fault]:
        def weigh() -> PyTree[Array]:
            present, screened = screen(seen, row, gate, fault)
            both = jnp.where(present[:, None] & present[None, :], seen.cov, jnp.eye(len(present)))
            whitener, pivots = unit_triangular_inverse(both)
            innovations = jnp.where(present, jnp.where(present, row.values, 0) - seen.mean, 0)
            errors = matvec(whitener, innovations)
            links = short_product(whitener, jnp.where(present[:, None], seen.shared, 0))
            gains = links / pivots[:, None]
            gain = short_product(whitener.T, gains).T

            nis = jnp.sum(errors**2 / pivots)
            constants = jnp.sum(jnp.where(present, jnp.log(2 * math.pi * pivots), 0))
            residuals = jnp.where(present, errors / jnp.sqrt(pivots), jnp.nan)
            correction = Correction(gain, -(constants + nis) / 2, nis, residuals)
            before = diagonal(self.spread)
            terms = before, before - jnp.sum(gains * links, axis=0), seen, whitener, pivots, gain
            watch = self._watch(present, *lax.stop_gradient(terms))
            screened = screened.otherwise(Cause.PRECISION, watch[2])
            mean = self.mean + matvec(gains.T, errors)
            return mean, gains.T, links, correction, present, watch, screened

        size = len(self.mean) + len(seen.mean)
        mean, gains, links, correction, present, watch, screened = fused_if_large(size, weigh)
        cov = self.spread - matmul(gains, links)
        update = Update(self, seen, correction, present, {})
        return PlainGaussian(mean, (cov + cov.T) / 2, *watch), update, screened

    def squared(self) -> "PlainGaussian":
        return self

    def _watch(
        self,
        present: Array,
        before: Array,
        after: Array,
        seen: PlainObservation,
        whitener: Array,
        pivots: Array,
        gain: Array,
    ) -> tuple[Array, Array, Array]:
        """Feed the probe, and take it through an update with these variances before and after."""
        seeds, first = _random(self.seeds)
        seeds, second = _random(seeds)
        sd, noise = jnp.sqrt(jnp.abs(before)), diagonal(seen.noise)
        probe = self.probe + first * sd
        image = matvec(seen.signal, probe)
        sizes = image**2 + matvec(seen.signal**2, before)
        taken = jnp.where(present, sizes + noise, 0)
        later = probe - matvec(gain, jnp.where(present, image, 0))
        lost = probe**2 + later**2 + before + matvec(gain**2, taken)

        # About the variances that the outputs have afterwards, without their noise.
        signals = jnp.minimum(seen.variances - noise, jnp.where(present, noise, jnp.inf))
        most = TOLERANCE / epsilon()
        blurred = sizes > most * (signals + epsilon() * noise)
        blurred |= matvec(whitener**2, taken) >= most * pivots
        doubt = jnp.any(lost > most * after) | jnp.any(blurred)
        return later + second * sd, seeds, self.needs_square_root | doubt


def _random(seeds: Array) -> tuple[Array, Array]:
    """The next states of congruential generators, and a number of mean square one from each."""
    seeds = seeds * np.uint32(1664525) + np.uint32(1013904223)
    return seeds, lax.bitcast_convert_type(seeds, np.int32).astype(float) * (math.sqrt(3) / 2**31)
