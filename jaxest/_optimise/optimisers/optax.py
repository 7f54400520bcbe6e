"""Any optimiser of optax."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxest._compile import Compiled
from jaxest._errors import InputError
from jaxest._jax import Static, choose, numpy_for, while_loop
from jaxest._lazy import optax
from jaxest._loss.evaluation import Point, value_and_gradient
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Loss
from jaxest._optimise.optimisers.search import Descent, Setting
from jaxest._optimise.stepping import Metric, Stride

_PATIENCE, _MOST_HALVINGS = 100, 10.0


@dataclasses.dataclass(frozen=True)
class Optax(Descent):
    transformation: Any

    _descends: ClassVar[bool] = False
    _refits: ClassVar[bool] = False
    _profiles: ClassVar[bool] = False

    def _stepper(self, setting: Setting) -> "_Updates":
        return _Updates(self, setting)

    def state_at(self, params: Any) -> PyTree:
        with _explained():
            return jax.tree.map(jnp.asarray, _plain(self.transformation.init(jnp.asarray(params))))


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


def update_of(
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
    with jax.numpy_dtype_promotion("standard"), _explained():
        extras = {"value": value, "grad": slopes, "value_fn": value_fn}
        update, state = transformation.update(slopes, _keyed(state), z / units, **extras)
        return update * units, _plain(state)


_optax_update = Compiled(update_of)


class _Attempt(NamedTuple):
    state: Any
    move: Any
    halvings: Any
    count: Any
    """Of the updates since the last point was accepted."""


class _Updates(NamedTuple):
    """A move to a point where the model fails is halved until it does not."""

    optimiser: Optax
    setting: Setting

    def init(self, point: Point, metric: Metric) -> Stride:
        state = self.optimiser.state_at(point.z / self.setting.query(point.z).units)
        return Stride(point, metric, point.z, _Attempt(state, point.z, 0.0, 0.0))

    def step(self, stride: Stride, trial: Point) -> Stride:
        xp, setting = numpy_for(trial.z), self.setting
        works = xp.isfinite(trial.value)
        point = choose(works, trial, stride.point)

        def place(own: _Attempt) -> Any:
            return point.z + own.move / 2**own.halvings

        def is_spent(own: _Attempt) -> Any:
            return xp.all(place(own) == point.z) | (own.halvings >= _MOST_HALVINGS)

        def update(own: _Attempt) -> _Attempt:
            fixed = Static(self.optimiser.transformation), setting.loss, setting.mode
            given: Any = own.state, setting.query(point.z).packed(), point.value, point.gradient
            move, state = (_optax_update if xp is np else update_of)(*fixed, *given)
            move = xp.asarray(move, point.z.dtype)
            # Where the descent itself leads into failing points, slide along their edge.
            tosses = xp.sin(own.count * np.arange(1.0, 1 + len(move)) ** 1.5) * 1e3 % 1 < 0.5
            move = xp.where(tosses & (own.count >= _PATIENCE // 2), 0, move)
            return _Attempt(
                state, move, 0.0, choose(xp.isfinite(move).all(), own.count + 1, np.inf)
            )

        # A schedule may pause, and momentum may take a while to turn away from failing points.
        counts = choose(works, (_MOST_HALVINGS, 0.0), (stride.own.halvings + 1, stride.own.count))
        own = stride.own._replace(halvings=counts[0], count=counts[1])
        own = while_loop(lambda own: is_spent(own) & (own.count < _PATIENCE), update, own, trial.z)
        is_stuck = is_spent(own) | (own.count > _PATIENCE)
        flags = np.False_, works & ~stride.is_fresh, is_stuck
        return Stride(point, stride.metric, place(own), own, *flags)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            "This optimiser needs more than fit gives it: the parameters as one plain vector, "
            "their gradient, and value, grad and value_fn. For optax.lookahead, pass its inner "
            f"optimiser. It said: {str(error).splitlines()[0]}"
        ) from error
