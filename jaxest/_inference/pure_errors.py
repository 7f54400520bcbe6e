"""Standard errors at the end of a `PureSearch`, within the same compiled program.

They are those of `uncertainty.py`, for a minimum at which nothing is flat.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxest._inference.noise_levels import POOLED, guessed_levels
from jaxest._inference.precision import is_blurred, is_float32
from jaxest._linalg.dense import dot, epsilon, inverse_root, norm
from jaxest._loss.loss import Loss
from jaxest._loss.problem import Problem
from jaxest._optimise.optimisers.pure_search import End, State


class StandardErrors(eqx.Module):
    """A function from the end of a search to the estimates, their errors, and `is_blurred`."""

    levels: tuple[np.ndarray, ...]
    """For each group of runs, of shape (2, runs, columns): the level of noise behind a cell whose
    sd is given, and one whose sd is not. -1 stands for known noise, and 0 for the pooled level."""
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "StandardErrors":
        objective, keys = problem.objective, {None: -1, POOLED: 0}

        def numbered(place: int) -> list[list[int]]:
            guessed = guessed_levels(objective, run := problem.runs[place])
            names = objective._columns(run.model, run.data)
            rows = map(guessed.get, names), ((name, -2) for name in names)
            return [[keys.setdefault(key, len(keys) - 1) for key in row] for row in rows]

        groups = problem.loss.groups if objective._is_squares else ()
        levels = [np.stack(list(map(numbered, own.runs)), axis=1) * 1.0 for own in groups]
        return cls(tuple(levels), len(keys) - 1)

    def __call__(self, loss: Loss, state: State, end: End) -> tuple[Array, Array, Array]:
        slopes, values = jax.jacfwd(lambda z: (loss.coordinates.natural(z),) * 2, has_aux=True)(
            end.z
        )
        root = dot(slopes, end.root)
        stderr = norm(root)
        if loss.objective._is_squares:
            stderr = jnp.sqrt(2 * jnp.sum(dot(root, self._middle(loss, state, end)) * root, axis=1))
        stderr, blurred = (
            jnp.where(end.converged & (end.side == 0), stderr, jnp.nan),
            jnp.array(False),
        )
        if is_float32():
            blurred = is_blurred(
                loss, end.gradient, end.compared, end.root, (stderr / norm(root)) ** 2
            )
        return values, stderr, blurred

    def _middle(self, loss: Loss, state: State, end: End) -> Array:
        """Half the covariance of a sum of squares' estimates, along the columns of the root."""
        tails, root, size = loss.objective._errors.tails, end.root, len(end.z)
        residuals = jnp.concatenate([part[1].ravel() for part in end.compared])
        used, idle = jnp.isfinite(residuals), jnp.diag(jnp.where(norm(root.T) > 0, 0.0, 1))
        residuals = jnp.where(used, residuals, 0)
        pulls, bends = residuals, jnp.ones_like(residuals)
        if tails is not None:  # Huber's factor, as in `Errors.dispersion`.
            pulls, bends = jax.jvp(jax.grad(lambda r: tails.penalty(r).sum()), (pulls,), (bends,))

        def factor(cells: Array, taken: Any) -> Array:
            count, pull, bend = (jnp.sum(jnp.where(cells, x, 0)) for x in (1.0, pulls**2, bends))
            found = jnp.where(count - taken > 1e-3, pull / bend * count / (count - taken), jnp.inf)
            return jnp.where(count > 0, jnp.where(bend > 0, found, jnp.inf), 0)

        def inverse(information: Array) -> Array:
            return dot(own := inverse_root(information + idle, epsilon() ** 2), own.T)  # type: ignore[no-any-return]

        by_slopes = (
            None if end.curvature is None else inverse(dot(root.T, dot(end.curvature, root)))
        )
        if state.look.changes is None:
            assert by_slopes is not None
            return factor(used, size - idle.sum()) * by_slopes
        slopes, groups = dot(state.look.changes.T, state.shape.mixing), self._groups(end, used)

        def part(cells: Array) -> Array:
            return 2 * dot(slopes.T, jnp.where(cells[:, None], slopes, 0))  # type: ignore[no-any-return]

        known = part(used & (groups < 0))
        if loss.has_prior:
            known += dot(root.T, dot(jax.jacfwd(jax.jacfwd(loss.prior))(end.z), root))
        whole = inverse(known + part(used & (groups >= 0)))

        def add(total: Array, group: Array) -> tuple[Array, None]:
            own = part(cells := used & (groups == group))
            return total + factor(cells, jnp.sum(own * whole)) * own, None

        middle = dot(lax.scan(add, known, jnp.arange(self.count, dtype=float))[0], whole)
        return middle if tails else dot(whole if by_slopes is None else by_slopes, middle)  # type: ignore[no-any-return]

    def _groups(self, end: End, used: Array) -> Array:
        """As in `Levels`."""
        pairs = zip(end.compared, self.levels, strict=True)
        groups = [
            jnp.where(part[3] > 0, own[0, :, None], own[1, :, None]).ravel() for part, own in pairs
        ]
        is_given = jnp.concatenate([part[3].ravel() for part in end.compared]) > 0
        return jnp.where(jnp.any(used & is_given), jnp.concatenate(groups), 0)
