"""Any optimiser of optax."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxest._fitting.optimisers.stepping import Step
from jaxest._fitting.problem.evaluation import Point
from jaxest._fitting.problem.gradients import GradientMode
from jaxest._fitting.problem.loss import Loss
from jaxest._numerics.xla.compiled import Compiled, Owner
from jaxest._numerics.xla.tracing import forwards_only


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


@Compiled
def _optax_update(
    optimizer: _Static,
    loss: Loss,
    mode: GradientMode,
    state: Any,
    z: Any,
    value: Any,
    gradient: Any,
) -> Any:
    # An optimiser with a line search of its own gets the loss with the chosen kind of gradient.
    @jax.custom_jvp
    def value_fn(z: Any) -> Any:
        return loss(z)

    @value_fn.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        value, gradient, _ = mode._differentiate(lambda z: (loss(z), ()), *primals)
        return value, jnp.sum(gradient * tangents[0])

    import optax

    transformation = optax.with_extra_args_support(optimizer.value)
    with jax.numpy_dtype_promotion("standard"), forwards_only(False):
        return transformation.update(
            gradient, state, z, value=value, grad=gradient, value_fn=value_fn
        )


class Optax:
    """Any optax optimiser. A move to a point where the model fails is halved until it does not."""

    descends = False
    _PATIENCE = 100

    def __init__(self, optimizer: Any, loss: Loss, mode: GradientMode, owner: Owner) -> None:
        self._optimizer, self._state = optimizer, None
        self._update = functools.partial(_optax_update, _Static(optimizer), loss, mode, owner=owner)

    def step(self, point: Point) -> Step:
        if self._state is None:
            self._state = self._optimizer.init(jnp.asarray(point.z))
        random = np.random.default_rng(0)
        # A schedule may pause, and momentum may take a while to turn away from failing points.
        for attempt in range(self._PATIENCE):
            update, self._state = self._update(self._state, point.z, point.value, point.gradient)
            move = np.asarray(update, float)
            if not np.isfinite(move).all():
                break
            if attempt >= self._PATIENCE // 2:
                # The descent itself leads into failing points, so slide along their edge.
                move = move * random.integers(2, size=len(move))
            for halvings in range(10):
                if np.array_equal(z := point.z + move / 2**halvings, point.z):
                    break
                if np.isfinite((trial := (yield z)).value):
                    return trial
        return None
