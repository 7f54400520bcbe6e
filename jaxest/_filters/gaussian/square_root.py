"""Gaussian beliefs in square-root form, and conditioning them on measurements."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxest._filters.gaussian.censoring import truncate
from jaxest._filters.gaussian.update import Correction, Measurement, Observation, Update, screen
from jaxest._integrate import Memory
from jaxest._linalg.dense import (
    compress,
    divide,
    eliminate,
    epsilon,
    join,
    matmul,
    matvec,
    rounding_floor,
    variances,
)
from jaxest._model.system import System
from jaxest._propagate.frozen import propagate_frozen
from jaxest._propagate.propagate import Leg, propagate
from jaxest._status import Cause, Fault


class Past(NamedTuple):
    """The unit noises behind the previous row's belief, as `offset + shared z + own v`.

    `z` are the noises behind the present belief. A smoother that works in these coordinates
    inverts no covariance, so singular ones do not trouble it.
    """

    offset: Float[Array, " n"]
    shared: Float[Array, "n k"]
    own: Float[Array, "n _"]


class Gaussian(NamedTuple):
    """A belief as `mean + factor z`, for independent standard normal `z`.

    `PlainGaussian` is its other form. The EKF works on either, through the methods up to `squared`.
    """

    mean: Float[Array, " n"]
    factor: Float[Array, "n k"]
    past: Past | None = None
    """Kept only for a smoother."""

    @property
    def spread(self) -> Array:
        """The factor, where a `PlainGaussian` has its covariance."""
        return self.factor

    @property
    def needs_square_root(self) -> bool:
        return False

    @classmethod
    def of(cls, mean: Array, factor: Array) -> "Gaussian":
        return cls(mean, factor)

    def leading(self, n: int) -> "Gaussian":
        """The belief about the first states alone."""
        return Gaussian(self.mean[:n], self.factor[:n], self.past)

    def propagated(self, leg: Leg, frozen: bool) -> tuple["Gaussian", Memory, Fault]:
        """The belief after an interval, linearised along its mean or `frozen` at the start."""
        move = propagate_frozen if frozen and leg.system.continuous else propagate
        factor = self.factor if self.factor.size else None
        end, memory, fault = move(leg, self.mean, factor)
        moved = self.moved(end.mean, self.factor if end.factor is None else end.factor)
        return moved, memory, fault

    def observed(self, system: System, row: Measurement, about: Array) -> tuple[Observation, Array]:
        """The outputs, linearised about a state, and their Jacobian there."""
        noise = system.measurement_noise(*row.at(self.mean))
        mean, matrix = system.linearised("observe", *row.at(about))
        if not self.factor.size:
            return Observation(mean, jnp.zeros((len(mean), 0)), noise, jnp.zeros_like(mean)), matrix
        if about is not self.mean:
            mean = mean + matvec(matrix, self.mean - about)
        magnitude = matvec(jnp.abs(matrix), jnp.sqrt(variances(self.factor)))
        return Observation(mean, matmul(matrix, self.factor), noise, magnitude), matrix

    def conditioned(
        self, seen: Observation, row: Measurement, gate: float | None, fault: Fault
    ) -> tuple["Gaussian", Update, Fault]:
        """The belief given those of a row's measurements that pass the gate."""
        present, fault = screen(seen, row, gate, fault)
        state, correction, fault = condition(self, seen, row.values, present, fault, row.censoring)
        return state, Update(self, seen, correction, present, {}), fault

    def squared(self, triangular: bool = False) -> "Gaussian":
        """The same belief with a square factor: if asked, Cholesky's, in derivatives too."""
        n = len(self.mean)
        if self.past is None and not triangular:
            return Gaussian(self.mean, compress(self.factor))
        rows = jnp.vstack([self.factor, self.past.shared]) if self.past else self.factor
        done = eliminate(rows, rounding_floor(variances(self.factor)))
        if self.past is None:
            return Gaussian(self.mean, done.factor)
        own = jnp.concatenate([self.past.own, done.rows[n:]], axis=1)
        return Gaussian(self.mean, done.factor[:n], Past(self.past.offset, done.factor[n:], own))

    def remembered(self) -> "Gaussian":
        """Make this belief the past of those that follow from it."""
        k = self.factor.shape[1]
        return self._replace(past=Past(jnp.zeros(k), jnp.eye(k), jnp.zeros((k, 0))))

    def moved(self, mean: Array, factor: Array) -> "Gaussian":
        """A belief whose first columns are the images of this one's."""
        if self.past is None:
            return Gaussian(mean, factor)
        return Gaussian(mean, factor, self.past._replace(shared=_widen(self.past.shared, factor)))


def _widen(narrow: Array, wide: Array) -> Array:
    return join(narrow, jnp.zeros((len(narrow), wide.shape[1] - narrow.shape[1])))


def condition(
    prior: Gaussian,
    observation: Observation,
    measured: Float[Array, " m"],
    present: Bool[Array, " m"],
    fault: Fault,
    censoring: Float[Array, " m"] | None = None,
) -> tuple[Gaussian, Correction, Fault]:
    """Take in the measurements that are present, one at a time, and then those that are limits.

    The new factor is `[(I - K H) L, -K sqrt(R)]`: Joseph's form, as a square root.
    """
    m, n = len(measured), len(prior.mean)
    if n and not prior.factor.size:  # No measurement moves states that are certain.
        none = prior._replace(mean=jnp.zeros(0), factor=jnp.zeros((0, 0)))
        after, correction, fault = condition(none, observation, measured, present, fault, censoring)
        after = after._replace(mean=prior.mean, factor=jnp.zeros((n, after.factor.shape[1])))
        return after, correction._replace(gain=jnp.zeros((n, m))), fault
    outputs = jnp.where(present[:, None], observation.factor, 0)
    innovations = jnp.where(present, jnp.where(present, measured, 0) - observation.mean, 0)
    targets = [prior.factor] if prior.past is None else [prior.factor, prior.past.shared]
    if censoring is not None:  # They come last, and take part in the elimination as states do.
        censoring = jnp.where(present, censoring, 0)
        present, targets = present & (censoring == 0), [*targets, outputs]
        outputs, gaps = jnp.where(present[:, None], outputs, 0), innovations
        innovations = jnp.where(present, innovations, 0)
    rows = jnp.concatenate([outputs, *(_widen(part, outputs) for part in targets)])
    noise = variances(observation.noise)
    floors = jnp.where(present, rounding_floor(observation.magnitude**2 + noise), 0)
    passengers = jnp.pad(innovations, (0, len(rows) - m)), jnp.eye(len(rows), m)
    done = eliminate(rows, floors, passengers)
    shifts, gains = done.passengers
    errors, used = shifts[:m], done.pivots != 0

    chance: Any = 0
    if censoring is not None:
        floors = rounding_floor(observation.magnitude**2 + noise)
        turned = jnp.roll(done.rows, m, axis=0), jnp.concatenate([shifts[-m:] + gaps, shifts[:-m]])
        rows, shifts, chance, wrong = truncate(*turned, censoring, floors)
        rows, shifts = rows[m:], shifts[m:]
        done, fault = done._replace(rows=rows), fault.otherwise(Cause.CONTRADICTION, wrong)

    # Redundant exact sensors are fine, as long as they agree.
    size = jnp.abs(observation.mean) + jnp.abs(innovations) + observation.magnitude
    disagrees = present & ~used & (jnp.abs(errors) > epsilon() ** (1 / 3) * size)
    fault = fault.otherwise(Cause.CONTRADICTION, disagrees)

    # A variance that cancels to rounding is zero after an exact sensor, and lost otherwise.
    factor = done.rows[m : m + n]
    cancelled = variances(factor) < rounding_floor(variances(prior.factor))
    exact = jnp.any(present & (noise == 0))
    fault = fault.otherwise(Cause.PRECISION, cancelled & ~exact)
    factor = jnp.where(cancelled[:, None], 0, factor)

    past = prior.past
    if past is not None:
        past = Past(past.offset - shifts[m + n :], done.rows[m + n :], past.own)
    pivots = jnp.where(used, done.pivots, 1)
    nis = jnp.sum(divide(errors**2, pivots, used))
    constants = jnp.sum(jnp.where(used, jnp.log(2 * math.pi * pivots), 0))
    residuals = jnp.where(used, errors / jnp.sqrt(pivots), jnp.nan)
    correction = Correction(-gains[m : m + n], chance - (constants + nis) / 2, nis, residuals)
    return Gaussian(prior.mean - shifts[m : m + n], factor, past), correction, fault
