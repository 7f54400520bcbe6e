"""Any optimiser of optax."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxest._compile import Compiled
from jaxest._errors import InputError
from jaxest._jax import Static
from jaxest._lazy import optax
from jaxest._loss.evaluation import Point, value_and_gradient
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Loss
from jaxest._optimise.optimisers.search import Descent, Search
from jaxest._optimise.stepping import Metric, NextPoint

_PATIENCE = 100


@dataclasses.dataclass(frozen=True)
class Optax(Descent):
    transformation: Any

    _descends: ClassVar[bool] = False
    _refits: ClassVar[bool] = False
    _profiles: ClassVar[bool] = False

    def _stepper(self, metric: Metric, search: Search) -> "_Updates":
        return _Updates(self.transformation, metric.root, search)


def _is_key(leaf: Any) -> bool:
    return bool(jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key))


class _Key(eqx.Module):
    """A random key as plain numbers, which stored code can take and return."""

    words: jax.Array
    kind: Any = eqx.field(static=True)


def _plain(state: Any) -> Any:
    def plain(leaf: Any) -> Any:
        if not _is_key(leaf):
            return leaf
        return _Key(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))

    return jax.tree.map(plain, state)


def _keyed(state: Any) -> Any:
    def keyed(leaf: Any) -> Any:
        is_key = isinstance(leaf, _Key)
        return jax.random.wrap_key_data(leaf.words, impl=leaf.kind) if is_key else leaf

    return jax.tree.map(keyed, state, is_leaf=lambda leaf: isinstance(leaf, _Key))


@Compiled
def _optax_update(
    optimizer: Static, loss: Loss, mode: GradientMode, state: PyTree, *point: jax.Array
) -> tuple[Array, PyTree]:
    """The optimiser's move and its new state. Its parameters are `z` over the units."""
    (z, units, reference), value, gradient = jnp.split(point[0], 3), *point[1:]

    # An optimiser with a line search of its own gets the loss with the chosen kind of gradient.
    @jax.custom_jvp
    def value_fn(params: Any) -> Any:
        return loss(params * units, reference)[0]

    @value_fn.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        query = jnp.concatenate([primals[0] * units, units, reference])
        _, value, gradient, *_ = value_and_gradient((loss, mode), query)
        return value, jnp.sum(gradient * units * tangents[0])

    transformation, slopes = optax.with_extra_args_support(optimizer.value), gradient * units
    with jax.numpy_dtype_promotion("standard"):
        extras = {"value": value, "grad": slopes, "value_fn": value_fn}
        update, state = transformation.update(slopes, _keyed(state), z / units, **extras)
        return update * units, _plain(state)


class _Updates:
    """A move to a point where the model fails is halved until it does not."""

    def __init__(self, transformation: Any, units: np.ndarray, search: Search) -> None:
        self._transformation, self._units, self._search = transformation, units, search
        self._state, problem = None, search.problem
        fixed = Static(transformation), problem.loss, search.mode
        self._update = functools.partial(_optax_update, *fixed)

    def _move(self, point: Point) -> np.ndarray:
        arguments = self._search.query(point.z).packed(), point.value, point.gradient
        if self._state is not None:
            update, self._state = self._update(self._state, *arguments)
            return np.asarray(update, float)
        try:
            state = self._transformation.init(jnp.asarray(point.z / self._units))
            update, self._state = self._update(_plain(state), *arguments)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                "This optimiser needs more than fit gives it: the parameters as one plain vector, "
                "their gradient, and value, grad and value_fn. For optax.lookahead, pass its inner "
                f"optimiser. It said: {str(error).splitlines()[0]}"
            ) from error
        return np.asarray(update, float)

    def step(self, point: Point) -> NextPoint:
        random = np.random.default_rng(0)
        # A schedule may pause, and momentum may take a while to turn away from failing points.
        for attempt in range(_PATIENCE):
            if not np.isfinite(move := self._move(point)).all():
                break
            if attempt >= _PATIENCE // 2:
                # The descent itself leads into failing points, so slide along their edge.
                move = move * random.integers(2, size=len(move))
            for halvings in range(10):
                if np.array_equal(z := point.z + move / 2**halvings, point.z):
                    break
                if np.isfinite((trial := (yield z)).value):
                    return trial
        return None
