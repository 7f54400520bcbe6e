"""Control flow for code that runs both on the host, in NumPy, and within a traced program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxest._jax.tracing import select
from jaxest._jax.unstable import Tracer

_T = TypeVar("_T")


def numpy_for(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is traced, and else `numpy`."""
    return jnp if any(isinstance(array, Tracer) for array in arrays) else np


def choose(condition: Any, if_true: _T, if_false: _T) -> _T:
    """One of two pytrees; on the host, the very object."""
    if isinstance(condition, Tracer):
        return jax.tree.map(
            lambda a, b: a if a is b else select(condition, a, b), if_true, if_false
        )
    return if_true if condition else if_false


def cond(condition: Any, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
    """`lax.cond`, or on the host an `if`."""
    if isinstance(condition, Tracer):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def while_loop(going: Callable[[_T], Any], body: Callable[[_T], _T], state: _T, like: Any) -> _T:
    """`lax.while_loop` if the array `like` is traced, and else a `while`."""
    if isinstance(like, Tracer):
        return lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state
