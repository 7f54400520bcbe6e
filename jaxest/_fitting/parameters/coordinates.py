"""The coordinates that optimisers see: log for one bound, logit for two, else value over scale."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._errors import InputError
from jaxest._fitting.parameters.unknowns import Unknown, Unknowns, flatten, unflatten
from jaxest._numerics.xla.tracing import is_traced


class Coordinates(eqx.Module):
    """A map between an optimiser's vector `z` and the unknowns in natural units.

    A covariance is reached through its Cholesky factor, whose diagonal is bounded at zero.
    """

    lower: Float[Array, " p"]
    upper: Float[Array, " p"]
    scale: Float[Array, " p"]
    unknowns: Unknowns = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)

    @classmethod
    def around(cls, unknowns: Unknowns, start: np.ndarray, scaled: bool) -> "Coordinates":
        parts = [_describe(member, start, scaled) for member in unknowns.members]
        lower, upper, scale = (np.concatenate(part) for part in zip(*parts, strict=True))
        return cls(lower, upper, scale, unknowns, scaled)  # type: ignore[arg-type]

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates are logarithms or logits."""
        return (np.isfinite(self.lower) | np.isfinite(self.upper)) & self.scaled

    def _covariances(self) -> list[Unknown]:
        return [member for member in self.unknowns.members if member.entry.kind == "covariance"]

    def natural(self, z: Any) -> Any:
        """The unknowns at `z`; NaN for an unscaled one that is out of bounds."""
        xp: Any = jnp if is_traced(z) else np
        if not self.scaled:
            return z * xp.where((z < self.lower) | (z > self.upper), np.nan, 1)
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        lower, upper = xp.where(below, self.lower, 0), xp.where(above, self.upper, 0)
        with np.errstate(over="ignore"):
            gap = xp.exp(xp.where(below ^ above, z, 0))
            share = jax.nn.sigmoid(z) if xp is jnp else 1 / (1 + np.exp(-z))
        one_sided = xp.where(below, lower + gap, upper - gap)
        two_sided = xp.where(
            z < 0, lower + (upper - lower) * share, upper - (upper - lower) * (1 - share)
        )
        values = xp.where(
            below & above, two_sided, xp.where(below | above, one_sided, z * self.scale)
        )
        for member in self._covariances():
            factor = xp.tril(unflatten(member.entry, values[member.span])[0])
            block = (factor[:, None, :] * factor[None, :, :]).sum(-1)[np.tril_indices(len(factor))]
            values = xp.concatenate(
                [values[: member.span.start], block, values[member.span.stop :]]
            )
        return values

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The Jacobian of `natural`."""
        return np.asarray(_slopes(self, z), float)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The `z` of values in natural units, which must lie strictly inside their bounds."""
        values = np.array(values, float)
        if not self.scaled:
            return values
        for member in self._covariances():
            values[member.span] = flatten(member.entry, [_cholesky(member, values)])
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        if np.any(stuck := (values <= self.lower) | (values >= self.upper)):
            at = int(np.argmax(stuck))
            raise InputError(
                f"{self.unknowns.labels[at]!r} starts at {values[at]:g}, on its bound, from which "
                "it cannot move; start it inside."
            )
        logs = np.log(np.where(below, values - self.lower, 1))
        logs_above = np.log(np.where(above, self.upper - values, 1))
        bounded = np.where(below, logs - logs_above, logs_above)
        return np.where(below | above, bounded, values / self.scale)


@jax.jit
def _slopes(coordinates: Coordinates, z: Array) -> Array:
    return jax.jacfwd(coordinates.natural)(z)


def _cholesky(member: Unknown, values: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(unflatten(member.entry, values[member.span])[0])
    except np.linalg.LinAlgError:
        raise InputError(f"{member.name!r} must start positive definite to be estimated.") from None


def _describe(member: Unknown, start: np.ndarray, scaled: bool) -> tuple[np.ndarray, ...]:
    """The lower bounds, upper bounds and scales of one unknown."""
    entry = member.entry
    leaves = [np.asarray(leaf) for leaf in unflatten(entry, start[member.span])]
    if entry.kind == "covariance":
        rows, columns = np.tril_indices(len(leaves[0]))
        lower = np.where(rows == columns, 0.0, -np.inf)
        return lower, np.full(len(rows), np.inf), np.sqrt(np.diag(leaves[0]))[rows]

    def scale(leaf: np.ndarray) -> np.ndarray:
        typical = np.sqrt(np.mean(leaf**2)) or 1.0
        # The weights of a network share a scale; the entries of a plain array each have their own.
        own = (leaf != 0) & jax.tree_util.treedef_is_leaf(entry.structure)
        return np.where(own, np.abs(leaf), typical)

    lower, upper = zip(*(entry.limits(leaf.shape) for leaf in leaves), strict=True)
    return flatten(entry, lower), flatten(entry, upper), flatten(entry, list(map(scale, leaves)))
