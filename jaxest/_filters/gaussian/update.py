"""A measurement update, whatever the form of the covariance: what goes in, and what is reported."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float

from jaxest._integrate import Interval
from jaxest._linalg.dense import diagonal, matmul, variances
from jaxest._status import Cause, Fault, not_finite


class Measurement(NamedTuple):
    """One row of data, as a method's `update` gets it.

    Attributes:
        time: The row's time.
        inputs: The inputs that hold from it, as a system's functions take them.
        values: One for each output; NaN where it was not measured.
        interval: The one that led up to the row.
    """

    time: Float[Array, ""]
    inputs: Float[Array, " inputs"]
    events: Float[Array, " events"]
    values: Float[Array, " outputs"]
    interval: Interval
    censoring: Float[Array, " outputs"] | None = None

    def at(self, x: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        """The `(t, x, u)` of a system's functions, for a state in this row."""
        return self.time, x, self.inputs

    def only(self, kept: Bool[Array, " outputs"]) -> "Measurement":
        return self._replace(values=jnp.where(kept, self.values, jnp.nan))


class Observation(NamedTuple):
    """Outputs as `mean + signal z + noise v`, with the `z` of a belief and unit noises `v`."""

    mean: Float[Array, " m"]
    signal: Float[Array, "m k"]
    noise: Float[Array, "m _"]
    magnitude: Float[Array, " m"]
    """The sd that the signal would have if none of its terms cancelled."""

    @property
    def factor(self) -> Float[Array, "m _"]:
        return jnp.concatenate([self.signal, self.noise], axis=1)

    @property
    def variances(self) -> Float[Array, " m"]:
        return variances(self.factor)

    @property
    def cov(self) -> Float[Array, "m m"]:
        return matmul(self.factor, self.factor.T)


class PlainObservation(NamedTuple):
    """Predicted outputs. The signal is their Jacobian, and the noise a covariance."""

    mean: Float[Array, " m"]
    signal: Float[Array, "m n"]
    noise: Float[Array, "m m"]
    cov: Float[Array, "m m"]
    shared: Float[Array, "m n"]
    """Their covariance with the states."""

    @property
    def variances(self) -> Float[Array, " m"]:
        return diagonal(self.cov)


class Correction(NamedTuple):
    gain: Float[Array, "n m"]
    log_likelihood: Float[Array, ""]
    nis: Float[Array, ""]
    residuals: Float[Array, " m"]
    """Each innovation given those before it in the row, over its sd; NaN if it was not used."""


class Update(NamedTuple):
    """What a method reports about one row."""

    predicted: Any
    observation: Observation | PlainObservation
    correction: Correction
    present: Bool[Array, " outputs"]
    """The measurements that were taken in."""
    extras: dict[str, Any]


def screen(
    seen: Observation | PlainObservation, measurement: Measurement, gate: float | None, fault: Fault
) -> tuple[Bool[Array, " outputs"], Fault]:
    """The measurements to take in, and any fault in their predictions."""
    present = ~jnp.isnan(measurement.values)
    fault = fault.otherwise(Cause.OUTPUT, present & not_finite(seen.mean))
    fault = fault.otherwise(Cause.OUTPUT_DERIVATIVE, present & not_finite(seen.signal))
    fault = fault.otherwise(Cause.MEASUREMENT_NOISE, present & not_finite(seen.noise))
    if gate is not None:
        errors = measurement.values - seen.mean
        if measurement.censoring is not None:  # A limit is no outlier for being passed by far.
            errors = jnp.where(errors * measurement.censoring < 0, 0, errors)
        present &= errors**2 <= gate**2 * seen.variances
    return present, fault


def rejected_density(
    mean: Float[Array, "*rows outputs"],
    variance: Float[Array, "*rows outputs"],
    measured: Float[Array, "*rows outputs"],
    present: Bool[Array, "*rows outputs"],
    gate: float,
    censoring: Float[Array, "*rows outputs"] | None = None,
) -> Float[Array, ""]:
    """The log-density of the measurements that were not taken in.

    Beyond the gate, a distance of `r` sds is as likely as one of `w` is for a Gaussian, with
    `w**2 = gate**2 + asinh(r**2 - gate**2)`. That keeps the density proper and smooth, and as
    it is within the gate, while its tails fall like Cauchy's. A limit gets the probability
    of lying beyond `w`.
    """
    rejected = ~jnp.isnan(measured) & ~present
    usable = rejected & (variance > 0)
    variance = jnp.where(usable, variance, 1)
    squares = jnp.where(usable, jnp.where(usable, measured, 0) - mean, 0) ** 2 / variance
    inner = jnp.where(squares < gate**2, squares, gate**2)
    excess = squares - inner
    stretch = jnp.log((gate**2 + excess) / (gate**2 + jnp.arcsinh(excess)))
    stretch -= 2 * jnp.log(jnp.hypot(1, excess))
    density = (stretch - inner - jnp.arcsinh(excess) - jnp.log(2 * math.pi * variance)) / 2
    if censoring is not None:
        reach = jnp.sqrt(jnp.where(usable, inner + jnp.arcsinh(excess), 1))
        density = jnp.where(censoring == 0, density, log_ndtr(-reach))
    return jnp.sum(jnp.where(usable, density, jnp.where(rejected, -jnp.inf, 0)))


def add_outlier_likelihood(update: Update, measurement: Measurement, gate: float | None) -> Update:
    """The update, with what the gate has rejected in its log-likelihood."""
    if gate is None:
        return update
    seen, values = update.observation, measurement.values
    judged = update.present, gate, measurement.censoring
    total = rejected_density(seen.mean, seen.variances, values, *judged)
    total += update.correction.log_likelihood
    return update._replace(correction=update.correction._replace(log_likelihood=total))
