"""The coordinates that optimisers see: log for one bound, logit for two, else value over scale."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxest._errors import InputError
from jaxest._jax import AnyArray, is_traced, numpy_for
from jaxest._linalg.dense import cholesky
from jaxest._loss.parameters.unknowns import Unknown, Unknowns, flatten, unflatten


# No equinox module, whose methods take far longer to call than these to run.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """A map between an optimiser's vector `z` and the unknowns in natural units.

    A covariance is reached through its Cholesky factor, whose diagonal is bounded at zero.
    """

    scale: Float[Array, " p"]
    unknowns: Unknowns = dataclasses.field(metadata={"static": True})
    scaled: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def around(cls, unknowns: Unknowns, start: AnyArray, scaled: bool) -> "Coordinates":
        scales = [_scale(part, start) for part in unknowns.parts]
        return cls(numpy_for(start).concatenate(scales), unknowns, scaled)

    @property
    def lower(self) -> np.ndarray:
        return self.unknowns.limits[0]

    @property
    def upper(self) -> np.ndarray:
        return self.unknowns.limits[1]

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates are logarithms or logits."""
        return (np.isfinite(self.lower) | np.isfinite(self.upper)) & self.scaled

    @property
    def logit(self) -> np.ndarray:
        return np.isfinite(self.lower) & np.isfinite(self.upper) & self.scaled

    def _covariances(self) -> list[Unknown]:
        return [part for part in self.unknowns.parts if part.entry.kind == "covariance"]

    def _separate(self, z: AnyArray) -> AnyArray:
        """Each coordinate by itself. The bounds, known while tracing, choose the formulas."""
        xp = numpy_for(z, self.scale)
        if not self.scaled:
            return z * xp.where((z < self.lower) | (z > self.upper), np.nan, 1)
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        lower, upper = np.where(below, self.lower, 0), np.where(above, self.upper, 0)
        values = z * self.scale
        with np.errstate(over="ignore"):
            if (one := below ^ above).any():
                sign = np.where(below, 1.0, -1.0)
                ends = (lower + upper) + sign * xp.exp(z if one.all() else xp.where(one, z, 0))
                values = ends if one.all() else xp.where(one, ends, values)
            if (both := below & above).any():
                share = jax.nn.sigmoid(z) if xp is jnp else 1 / (1 + np.exp(-z))
                span = upper - lower
                inside = xp.where(z < 0, lower + span * share, upper - span * (1 - share))
                values = xp.where(both, inside, values)
        return values

    def natural(self, z: AnyArray) -> Any:
        """The unknowns at `z`; NaN for an unscaled one that is out of bounds."""
        xp: Any = jnp if is_traced(z) else np
        values = self._separate(z)
        if not self.scaled:
            return values
        for part in self._covariances():
            factor = xp.tril(unflatten(part.entry, values[part.span])[0])
            square = (factor[:, None, :] * factor[None, :, :]).sum(-1)
            rows = (square[index, : index + 1] for index in range(len(square)))
            values = xp.concatenate([values[: part.span.start], *rows, values[part.span.stop :]])
        return values

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The Jacobian of `natural`."""
        if not self.scaled:
            return np.eye(len(z))
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        with np.errstate(over="ignore", invalid="ignore"):
            logit = (self.upper - self.lower) / (2 + 2 * np.cosh(z))
            choices = [logit, np.exp(z), -np.exp(z)]
        slopes = np.diag(np.select([below & above, below, above], choices, self.scale))
        for part in self._covariances():
            factor = np.tril(unflatten(part.entry, self._separate(z)[part.span])[0])
            (i, j), eye = np.tril_indices(len(factor)), np.eye(len(factor))
            # d(L L')[a, b] / dL[i, j] = [a = i] L[b, j] + [b = i] L[a, j].
            block = eye[i][:, i] * factor[j][:, j] + eye[j][:, i] * factor[i][:, j]
            slopes[part.span] = block @ slopes[part.span]
        return slopes

    def log_volume(self, z: AnyArray) -> tuple[ArrayLike, AnyArray]:
        """The log-determinant of `slopes` up to a constant, and its gradient.

        A number with a prior on its logarithm counts by that. It has a lower bound.
        """
        xp: Any = jnp if is_traced(z) else np
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        powers = 1.0 * (below ^ above)
        for part in self._covariances():  # L L' has that of the product of L[i, i] ** (n - i).
            i, j = np.tril_indices(n := part.entry.shapes[0][0])
            powers[part.span] += np.where(i == j, n - i, 0)
        logits = -xp.logaddexp(0, z) - xp.logaddexp(0, -z)
        terms = xp.where(below & above, logits, powers * z)
        slopes = xp.where(below & above, -xp.tanh(z / 2), powers)
        if (logarithmic := self.unknowns.logarithmic).any():
            values = xp.where(logarithmic, self._separate(z), 1)
            spans = np.where(logarithmic, np.where(above, self.upper - self.lower, 1), 0)
            rates = spans * xp.exp(xp.where(logarithmic & ~above, z, logits))
            terms, slopes = terms - xp.log(values), slopes - rates / values
        return xp.sum(terms), slopes

    def encode(self, values: AnyArray) -> Any:
        """The `z` of values in natural units, which must lie strictly inside their bounds."""
        xp = numpy_for(values)
        values = xp.array(values, float)
        if not self.scaled:
            return values
        for part in self._covariances():
            factor, span = flatten(part.entry, [_cholesky(part, values)]), part.span
            values = xp.concatenate([values[: span.start], factor, values[span.stop :]])
        if xp is np and np.any(stuck := (values <= self.lower) | (values >= self.upper)):
            at = int(np.argmax(stuck))
            raise InputError(
                f"{self.unknowns.labels[at]!r} starts at {values[at]:g}, on its bound, from which "
                "it cannot move; start it inside."
            )
        return self._joined(values)

    def place(self, index: int, value: float) -> float:
        """The coordinate of one unknown that is no entry of a covariance."""
        with np.errstate(all="ignore"):
            values = np.full(len(self.lower), value)
            return float(self._joined(values)[index]) if self.scaled else value

    def _joined(self, values: AnyArray) -> Any:
        """The inverse of `_separate`."""
        below, above, xp = np.isfinite(self.lower), np.isfinite(self.upper), numpy_for(values)
        logs = xp.log(xp.where(below, values - self.lower, 1))
        logs_above = xp.log(xp.where(above, self.upper - values, 1))
        bounded = xp.where(below, logs - logs_above, logs_above)
        return xp.where(below | above, bounded, values / self.scale)


def _cholesky(part: Unknown, values: AnyArray) -> Any:
    matrix = unflatten(part.entry, values[part.span])[0]
    try:
        return cholesky(matrix) if is_traced(matrix) else np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(f"{part.name!r} must start positive definite to be estimated.") from None


def _scale(part: Unknown, start: AnyArray) -> Any:
    entry, xp = part.entry, numpy_for(start)
    leaves = list(map(xp.asarray, unflatten(entry, start[part.span])))
    if entry.kind == "covariance":
        return xp.sqrt(xp.diag(leaves[0]))[np.tril_indices(len(leaves[0]))[0]]

    def scale(leaf: AnyArray) -> Any:
        typical = xp.sqrt(xp.mean(leaf**2))
        # The weights of a network share a scale; the entries of a plain array each have their own.
        own = (leaf != 0) & jax.tree_util.treedef_is_leaf(entry.treedef)
        return xp.where(own, abs(leaf), xp.where(typical > 0, typical, 1))

    return flatten(entry, list(map(scale, leaves)))
