"""Turning what users hand over into arrays."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxest._errors import InputError
from jaxest._jax import is_traced


def as_numbers(what: str, value: Any) -> Any:
    """A float64 NumPy copy, whose values can be checked, or a JAX array if it is traced."""
    try:
        if not isinstance(value, np.ndarray) and is_traced(value):
            if jnp.iscomplexobj(value := jnp.asarray(value)):
                raise InputError(
                    f"{what} is complex, but models are real; keep the real and the imaginary "
                    "part as two values."
                )
            return jnp.asarray(value, jnp.result_type(float))
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return np.array(array, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    shown = " ".join(repr(value).split())
    shown = shown if len(shown) <= 40 else shown[:37] + "..."
    raise InputError(f"{what} must be a number or an array of numbers, not {shown}.")


def on_device(array: Any) -> jax.Array:
    """A JAX array in the working precision; unlike `jnp.asarray`, this compiles nothing."""
    if isinstance(array, np.ndarray):
        kind = jax.dtypes.canonicalize_dtype(array.dtype)
        return jax.device_put(array.astype(kind, copy=False), may_alias=True)
    return jnp.asarray(array)


def cut(tree: Any, start: int, stop: int) -> Any:
    """Rows `start:stop` of every leaf, without compiling a slice for each new length."""

    def rows(leaf: Any) -> Any:
        if start == 0 and stop == len(leaf):
            return leaf
        return leaf[start:stop] if is_traced(leaf) else on_device(np.asarray(leaf)[start:stop])

    return jax.tree.map(rows, tree)


def check_fields(strategy: object) -> None:
    """Refuse a user's own method or objective if it has a field that compiled code cannot take."""
    if not type(strategy).__module__.startswith("jaxest."):
        for path, leaf in jax.tree.leaves_with_path(strategy):
            if not eqx.is_array_like(leaf):
                raise InputError(
                    f"{type(strategy).__name__}{jax.tree_util.keystr(path)} is no number or array; "
                    "declare that field with equinox.field(static=True)."
                )
