"""The Tobit update: a Gaussian variable beyond a limit, by the moments of what is left of it."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float

from jaxest._linalg.dense import matvec, pick

_FAR = -20.0


def beyond(z: Array) -> tuple[Array, Array, Array]:
    """The log-probability, the mean and the sd of a standard normal above `-z`."""
    far = z < _FAR
    near, remote = jnp.where(far, 0, z), 1 / jnp.where(far, z, _FAR) ** 2
    mean = jnp.exp(-(near**2 + math.log(2 * math.pi)) / 2 - log_ndtr(near))
    series = remote * (1 - remote * (6 - remote * (50 - 518 * remote)))
    variance = jnp.where(far, series, 1 - mean * (mean + near))
    mean = jnp.where(far, -z * (1 + remote * (1 - remote * (2 - 10 * remote))), mean)
    return log_ndtr(z), mean, jnp.sqrt(variance)


def truncate(
    rows: Float[Array, "rows width"],
    gaps: Float[Array, " rows"],
    censoring: Float[Array, " m"],
    floors: Float[Array, " m"],
) -> tuple[Array, Array, Float[Array, ""], Bool[Array, " m"]]:
    """Truncate the first variables in turn, as `eliminate` conditions on them.

    Args:
        rows: Variables, as sums of unit noises.
        gaps: For the first ones, the limit less the mean. Each falls as its mean rises.
        censoring: On which side of its limit each lies; zero for those without one.
        floors: The variances at or below which they are certain.

    Returns:
        The new rows and gaps, the log-probability, and which are certain to be on the wrong side.
    """

    def step(work: tuple[Array, Array], index: Array) -> Any:
        rows, gaps = work
        head, gap, side = pick(rows, index), pick(gaps, index), pick(censoring, index)
        variance = jnp.sum(head**2)
        used = (side != 0) & ~(variance <= pick(floors, index))
        sd = jnp.sqrt(jnp.where(used, variance, 1))
        chance, mean, left = beyond(-side * gap / sd)
        links = jnp.where(used, matvec(rows, head) / sd**2, 0)
        work = rows - (1 - left) * links[:, None] * head[None], gaps - links * side * sd * mean
        return work, (jnp.where(used, chance, 0), ~used & (side * gap > 0))

    (rows, gaps), (chances, wrong) = lax.scan(step, (rows, gaps), jnp.arange(len(censoring)))
    return rows, gaps, jnp.sum(chances), wrong
