"""Means and covariances over time, by name."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._errors import InputError
from jaxest._integrate import Clock
from jaxest._linalg.dense import covariance, diagonal, dot, safe_sqrt, variances
from jaxest._model.system import System
from jaxest._names import Layout, Named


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
    _spread: Float[Array, "*time n k"] | None
    _layout: Layout = eqx.field(static=True)
    _is_plain: bool = eqx.field(static=True, default=False)
    """Whether the spread is the covariance, and not a factor of it."""
    _undone: tuple[Float[Array, "*time n m"], Float[Array, "*time m m"]] | None = None
    """The gain and the innovations' covariance, if the plain spread is that after an update."""

    @classmethod
    def _of(
        cls, layout: Layout, mean: Array, spread: Array | None, plain: bool = False
    ) -> "Moments":
        if spread is None:
            return cls(mean, None, None, layout)
        squares = jnp.vectorize(diagonal, signature="(n,n)->(n)") if plain else variances
        return cls(mean, safe_sqrt(squares(spread)), spread, layout, plain)

    @classmethod
    def _of_states(
        cls, system: System, clock: Clock, mean: Array, spread: Array | None, plain: bool = False
    ) -> "Moments":
        completed = system.complete_moments(clock.time, mean, clock.inputs, spread, plain)
        return cls._of(system.structure.all_states, *completed, plain)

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
        """The covariance matrices, worked out on each request."""
        spread = available(self._spread, "covariance")
        if self._undone is not None:
            return _before(spread, *self._undone)
        return symmetric(spread) if self._is_plain else covariances(spread)

    def __getitem__(self, name: str) -> Any:
        """One mean."""
        return self.mean[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.names)

    def __repr__(self) -> str:
        return f"Moments of {', '.join(map(repr, self._layout.names))}: see .mean, .std and .cov"


covariances = jax.jit(jnp.vectorize(covariance, signature="(n,k)->(n,n)"))
symmetric = jax.jit(lambda matrices: (matrices + matrices.mT) / 2)


@jax.jit
def _before(after: Array, gain: Array, innovation_cov: Array) -> Array:
    """An output that was not used has no gain, and may have no finite variance."""
    known = jnp.where(jnp.isfinite(innovation_cov), innovation_cov, 0)
    return symmetric(after + dot(dot(gain, known), gain.mT))  # type: ignore[no-any-return]
