"""The thesis's optimiser, as the baseline."""

from typing import Any

import jax
import jax.numpy as jnp
import optax


def thesis_descent(
    first_step: float, *, shrink: float = 1.009, smallest: float = 1e-4
) -> optax.GradientTransformation:
    """Steps of a set length down the gradient, each `shrink` times shorter than the last.

    It stops moving once the length is down to `smallest`, wherever it is. The thesis gives it
    forward differences with a step of 0.001.
    """

    def init(params: Any) -> Any:
        return jnp.asarray(first_step, float)

    def update(updates: Any, state: Any, params: Any = None) -> Any:
        norm = optax.tree.norm(updates)
        factor = jnp.where((state > smallest) & (norm > 0), -state / norm, 0)
        return jax.tree.map(lambda g: factor * g, updates), state / shrink

    return optax.GradientTransformation(init, update)
