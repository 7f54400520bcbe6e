"""Means and covariances over time, by name."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._errors import InputError
from jaxest._names import Layout, Named
from jaxest._numerics.linalg.dense import covariance, safe_sqrt, variances


class NotAvailableError(InputError, AttributeError):
    """A request for something that the method does not have."""


def available(value: Any, what: str) -> Any:
    if value is None:
        raise NotAvailableError(
            f"This method is an observer, which has no {what}; use EKF or UKF for that."
        )
    return value


class Moments(eqx.Module):
    """Means and standard deviations by name, and the covariance of them all."""

    _mean: Float[Array, "*time n"]
    _std: Float[Array, "*time n"] | None
    _factor: Float[Array, "*time n k"] | None
    _layout: Layout = eqx.field(static=True)

    @classmethod
    def _of(cls, layout: Layout, mean: Array, factor: Array | None) -> "Moments":
        return cls(mean, None if factor is None else safe_sqrt(variances(factor)), factor, layout)

    @property
    def mean(self) -> Named:
        """The means by name."""
        return Named(self._layout, self._mean)

    @property
    def std(self) -> Named:
        """The standard deviations by name."""
        return Named(self._layout, available(self._std, "standard deviation"))

    @property
    def cov(self) -> Float[Array, "*time n n"]:
        """The covariance matrices, multiplied out from their factors on each request."""
        return covariances(available(self._factor, "covariance"))

    def __repr__(self) -> str:
        return f"Moments of {', '.join(map(repr, self._layout.names))}: see .mean, .std and .cov"


covariances = jax.jit(jnp.vectorize(covariance, signature="(n,k)->(n,n)"))
