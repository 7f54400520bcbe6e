"""Finding the first point of a step at which any of several functions is negative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

# Uneven, so that no wave is in step with them. The close pairs give the slopes at the ends.
_NODES = np.array([0, 1e-5, 0.113, 0.251, 0.382, 0.541, 0.677, 0.859, 1 - 1e-5, 1])
_MOST_ROUNDS = 200


def first_negative(
    margins_at: Callable[[Float[Array, ""]], tuple[Array, Array]], resolution: Float[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The first such point in [0, 1], to within `resolution`; infinite if there is none.

    A window moves along the step. It narrows at a negative sample, and at a dip that could reach
    zero between samples if the function is convex there, and while the samples do not resolve
    a function. If the rounds run out, as under a fast
    wave, the result is a point up to which all is clear, and the flag says so.

    Args:
        margins_at: The functions' values, and their rounding errors.
        resolution: The width below which a window is not narrowed.
    """
    nodes = _NODES.astype(resolution.dtype)
    gaps, order = np.diff(nodes)[:, None], np.arange(len(nodes) - 1, dtype=np.int32)

    def look(carry: Any) -> Any:
        start, width, _, rounds = carry
        end = jnp.where(start + width < 1, start + width, 1)
        places = jnp.where(nodes < 1, start + nodes * (end - start), end)
        values, blur = jax.vmap(margins_at)(places)
        slopes = (values[1:] - values[:-1]) / gaps
        fall, rise = -slopes[:-1], slopes[1:]
        reach = jnp.maximum(fall * gaps[1:], rise * gaps[:-1])
        step = jnp.maximum(values[:-2], values[2:]) - values[1:-1]
        dips = (fall >= 0) & (rise >= 0) & (reach > values[1:-1]) & (step > blur[1:-1])
        dips = jnp.append(jnp.any(dips, axis=1), False) & (end - start > resolution)
        negative = jnp.any(values[1:] < 0, axis=1)
        blurred = _unresolved(values, slopes, blur) & (end - start > resolution)
        at = jnp.min(jnp.where(negative | dips, order, len(order)))
        here = order == at
        crossed, clear = jnp.any(here & negative) & ~blurred, (at == len(order)) & ~blurred
        left = jnp.sum(jnp.where(here, places[:-1], 0))
        rights = jnp.where(crossed, places[1:], jnp.roll(places, -2)[:-1])
        right = jnp.sum(jnp.where(here, rights, 0))
        found = jnp.where(crossed & (right - left <= resolution), right, jnp.nan)
        found = jnp.where(clear & (end >= 1), jnp.inf, found)
        start, width = jnp.where(clear, end, left), jnp.where(clear, 2 * width, right - left)
        start = jnp.where(blurred, carry[0], start)
        width = jnp.where(blurred, (end - carry[0]) / 4, width)
        return start, width, found, rounds + 1

    zero = jnp.zeros_like(resolution)
    first = zero, zero + 1, zero + jnp.nan, jnp.int32(0)
    last = lax.while_loop(lambda now: jnp.isnan(now[2]) & (now[3] < _MOST_ROUNDS), look, first)
    start, _, found, _ = last
    return jnp.where(jnp.isnan(found), 0.8 * start, found), jnp.isnan(found)


def _unresolved(values: Array, slopes: Array, blur: Array) -> Array:
    """Whether a function that might reach zero turns twice, or is steeper than its samples show."""
    least = jnp.min(values, axis=0)
    span = jnp.max(values, axis=0) - least
    turns = jnp.sum(slopes[1:] * slopes[:-1] < 0, axis=0)
    steep = jnp.maximum(jnp.abs(slopes[0]), jnp.abs(slopes[-1])) > 12 * span
    real = (span > 1e5 * jnp.max(blur, axis=0)) & (span > least / 10)
    return jnp.any(real & ((turns > 1) | steep))
