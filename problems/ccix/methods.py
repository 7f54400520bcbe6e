"""The thesis's direct and Lagrange methods for the 23 coefficients, done properly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxest as je

from .model import bilinear_rate


def direct_solve(data: je.Data) -> tuple[np.ndarray, int, float]:
    """The coefficients with the least one-step error, by one linear solve over all samples.

    Returns:
        The solution of least norm, the rank of the system, and the sum of squares.
    """
    x, resin, feed = data["x"], data["resin"], data["feed"]
    regressors = jax.vmap(jax.jacfwd(bilinear_rate, argnums=3), in_axes=(0, 0, 0, None))
    rates = np.asarray(regressors(x[:-1], resin[:-1], feed[:-1], jnp.zeros(23)))
    matrix = (np.diff(data.time)[:, None, None] * rates).reshape(-1, 23)
    changes = np.diff(x, axis=0).ravel()
    solution, _, rank, _ = np.linalg.lstsq(matrix, changes, rcond=1e-10)
    return solution, int(rank), float(np.sum((changes - matrix @ solution) ** 2))


def costates(p: Any, data: je.Data, *, outlet_only: bool = False) -> tuple[Array, Array]:
    """The Lagrange multipliers of the Euler steps, and the gradient that they give.

    The criterion is the sum of squared simulation errors. This backward recursion is what
    `ReverseMode` carries out, so the Lagrange method needs no optimiser of its own.

    Returns:
        The multipliers, one row per sample, and the gradient in the 23 coefficients.
    """
    p, measured = jnp.asarray(p, float), jnp.asarray(data["x"])
    weights = jnp.eye(6)[5] if outlet_only else jnp.ones(6)
    rows = np.diff(data.time), data["resin"][:-1], data["feed"][:-1]

    def step(x: Array, p: Array, row: Any) -> Array:
        dt, resin, feed = row
        return x + dt * bilinear_rate(x, resin, feed, p)

    last, path = jax.lax.scan(lambda x, row: (step(x, p, row), x), jnp.ones(6), rows)

    def back(multiplier: Array, inputs: Any) -> Any:
        x, wanted, row = inputs
        by_state, by_coefficient = jax.jacfwd(step, argnums=(0, 1))(x, p, row)
        earlier = 2 * weights * (x - wanted) + by_state.T @ multiplier
        return earlier, (earlier, by_coefficient.T @ multiplier)

    final = 2 * weights * (last - measured[-1])
    _, (multipliers, terms) = jax.lax.scan(back, final, (path, measured[:-1], rows), reverse=True)
    return jnp.vstack([multipliers, final]), terms.sum(axis=0)
