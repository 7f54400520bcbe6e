"""The numbers of a model, each under one name, split into arrays and a static description."""

import dataclasses
import math
import numbers
import sys
from collections.abc import Iterable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxest._arrays import as_numbers, on_device
from jaxest._errors import InputError
from jaxest._jax import is_traced
from jaxest._model.declarations import Covariance, LogNormal, Normal, Param, TabledParam
from jaxest._names import entry_labels

Kind = Literal["parameter", "mean", "sd", "time", "covariance", "delay", "input", "bound"]
Leaves = tuple[jax.Array, ...]
NOT_NEGATIVE = {"sd": "a standard deviation", "time": "a correlation time", "delay": "a dead time"}


@dataclasses.dataclass(frozen=True)
class _Held:
    """An array of a network that is no weight: a random key, a counter or a running statistic."""

    array: Any = dataclasses.field(compare=False)
    words: bytes

    @classmethod
    def of(cls, array: Any) -> "_Held":
        words = jax.random.key_data(array) if _is_key(array) else array
        return cls(array, b"" if is_traced(words) else np.asarray(words).tobytes())


def _is_key(array: Any) -> bool:
    return bool(jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key))


def _are_weights(value: Any) -> list[bool]:
    """By leaf. Flax's modules mark theirs."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return [True] * len(jax.tree.leaves(value))
    parts = jax.tree.leaves(value, is_leaf=lambda part: isinstance(part, nnx.Variable))
    others = (isinstance(part, nnx.Variable) and not isinstance(part, nnx.Param) for part in parts)
    return [not own for part, own in zip(parts, others, strict=True) for _ in jax.tree.leaves(part)]


@dataclasses.dataclass(frozen=True)
class Entry:
    """All that is static about one named number, array or pytree."""

    name: str
    kind: Kind
    treedef: Any
    fixtures: tuple[Any, ...]
    """The pytree's leaves that are not arrays, with None where the arrays go."""
    shapes: tuple[tuple[int, ...], ...]
    free: bool = False
    lower: Any = None
    upper: Any = None
    prior: Any = None
    per_run: bool = False
    logarithmic: bool = False
    starts: Any = None
    """Both as in a `TabledParam`."""

    def _cache_key(self) -> Any:
        """The pytree and a prior's function matter only to code that is captured."""
        prior = callable(self.prior) or self.prior
        bounds = self.free, self.lower, self.upper, prior, self.per_run, self.logarithmic
        return self.name, self.kind, self.treedef.num_nodes, self.shapes, bounds

    def assemble(self, leaves: Leaves) -> Any:
        rest = iter(leaves)
        fixtures = (f.array if isinstance(f, _Held) else f for f in self.fixtures)
        return self.treedef.unflatten([next(rest) if f is None else f for f in fixtures])

    def leaves_of(self, value: Any) -> Leaves:
        """The inverse of `assemble`."""
        pairs = zip(self.fixtures, self.treedef.flatten_up_to(value), strict=True)
        return tuple(leaf for fixture, leaf in pairs if fixture is None)

    def declaration(self, leaves: Leaves) -> Any:
        """The value as its user would write it."""
        value = self.assemble(leaves)
        if not self.free:
            return value
        given = {"lower": self.lower, "upper": self.upper, "prior": self.prior}
        given["per_run"] = self.per_run
        if self.logarithmic or self.starts:
            return TabledParam(value, **given, logarithmic=self.logarithmic, starts=self.starts)
        return Param(value, **given)

    def accept(self, value: Any) -> Leaves:
        """Check a new value for this entry."""
        treedef, fixtures, arrays = _split(self.name, self.kind, value, self.free)
        if treedef != self.treedef or fixtures != self.fixtures:
            raise InputError(f"The new value of {self.name!r} is not built like the old one.")
        for array, shape in zip(arrays, self.shapes, strict=True):
            if array.shape != shape:
                raise InputError(f"{self.name!r} has shape {shape}, not {array.shape}.")
            if isinstance(array, np.ndarray):
                self._check(array)
        return tuple(map(on_device, arrays))

    def limits(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of a leaf, infinite where there is none."""
        lower = -np.inf if self.lower is None else self.lower
        upper = np.inf if self.upper is None else self.upper
        try:
            return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
        except ValueError:
            raise InputError(f"The bounds of {self.name!r} do not fit its shape {shape}.") from None

    def _check(self, array: np.ndarray) -> None:
        def refuse(wrong: np.ndarray, complaint: str) -> None:
            if wrong.any():
                at = int(np.argmax(wrong))
                label = entry_labels(self.name, array.shape)[at]
                span = f"[{lower.flat[at]:g}, {upper.flat[at]:g}]"
                raise InputError(f"{label!r} is {array.flat[at]:g}, {complaint.format(span)}.")

        lower, upper = self.limits(array.shape)
        refuse(~np.isfinite(array), "but it must be finite")
        if self.kind in NOT_NEGATIVE:
            refuse(array < 0, f"but {NOT_NEGATIVE[self.kind]} cannot be negative")
        refuse(~(lower < upper), "but its bounds {} leave no room")
        refuse((array < lower) | (array > upper), "which is outside its bounds {}")
        if self.kind == "covariance":
            _check_covariance(self.name, array)


def declare(name: str, kind: Kind, declared: Any) -> tuple[Entry, Leaves]:
    """The entry and the arrays of a value that may be wrapped in a `Param`."""
    free = isinstance(declared, Param)
    value = declared.value if free else declared
    treedef, fixtures, arrays = _split(name, kind, value, free)
    entry = Entry(name, kind, treedef, fixtures, shapes := tuple(x.shape for x in arrays))
    if kind in ("delay", "input", "bound") and entry.shapes != ((),):
        raise InputError(f"{name!r} must be a single number.")
    if free:
        if not arrays:
            raise InputError(f"The Param {name!r} holds no number to estimate.")
        what = f"A bound of {name!r}"
        lower, upper = _hashable(what, declared.lower), _hashable(what, declared.upper)
        if kind == "covariance" and (lower, upper) != (None, None):
            raise InputError(f"{name!r} is a covariance matrix, which takes no bounds.")
        if kind in NOT_NEGATIVE:
            lower = _hashable(name, np.maximum(0.0 if lower is None else lower, 0.0))
        prior = _prior(name, declared.prior)
        more = getattr(declared, "logarithmic", False), getattr(declared, "starts", None)
        flags = bool(declared.per_run), *more
        entry = Entry(name, kind, treedef, fixtures, shapes, True, lower, upper, prior, *flags)
    return entry, entry.accept(value)


def _hashable(what: str, value: Any) -> Any:
    if value is None:
        return None
    array = as_numbers(what, value)
    if not isinstance(array, np.ndarray) or np.isnan(array).any():
        raise InputError(f"{what} must be a plain number or array, neither NaN nor traced.")
    return tuple(_hashable(what, part) for part in array) if array.ndim else float(array)


def _prior(name: str, prior: Any) -> Any:
    what = f"The prior of {name!r}"
    if isinstance(prior, Normal | LogNormal) and is_traced((prior.mean, prior.sd)):
        # A function may close over tracers, which no static description can hold.
        return lambda value: normal_density(
            name, prior, filter(eqx.is_array, jax.tree.leaves(value))
        )
    if isinstance(prior, Normal | LogNormal):
        mean, sd = _hashable(what, prior.mean), _hashable(what, prior.sd)
        if mean is None or sd is None or not np.all(np.greater(sd, 0)):
            raise InputError(f"{what} needs a mean and a positive sd.")
        return type(prior)(mean, sd)
    if prior is not None and not callable(prior):
        raise InputError(f"{what} must be a Normal, a LogNormal or a log-density function.")
    return prior


def normal_density(name: str, prior: Normal | LogNormal, leaves: Iterable[jax.Array]) -> jax.Array:
    """The log-density of these arrays under a prior."""
    total = jnp.zeros(())
    for leaf in leaves:
        try:
            mean, sd = (jnp.full(leaf.shape, jnp.asarray(v, float)) for v in (prior.mean, prior.sd))
        except ValueError:
            raise InputError(f"The prior of {name!r} does not fit its shape.") from None
        if isinstance(prior, LogNormal):
            leaf = jnp.log(leaf)
            total -= jnp.sum(leaf)
        total -= jnp.sum(((leaf - mean) / sd) ** 2 / 2 + jnp.log(math.sqrt(2 * math.pi) * sd))
    return total


def is_array_like(value: Any) -> bool:
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        shapes = {len(x) if isinstance(x, list | tuple) else np.shape(x) for x in value}
        return len(shapes) <= 1 and all(map(is_array_like, value))
    return isinstance(value, numbers.Number | jax.Array) or hasattr(value, "__array__")


def _split(name: str, kind: Kind, value: Any, free: bool) -> tuple[Any, tuple[Any, ...], list[Any]]:
    """A value's pytree structure, its leaves that are not numbers, and its arrays."""
    if kind != "parameter" or is_array_like(value) or value is None or isinstance(value, str):
        array = _array(name, value, kind == "parameter" and not free)
        return jax.tree.structure(0), (None,), [array]
    leaves, treedef = jax.tree.flatten(value)
    # A module's plain integers are sizes and switches; anywhere else they are numbers.
    number = float if isinstance(value, eqx.Module) else numbers.Real
    fixtures, arrays = list[Any](), []
    for leaf, is_weight in zip(leaves, _are_weights(value), strict=True):
        if eqx.is_array(leaf) and (not is_weight or _is_key(leaf)):
            fixtures.append(_Held.of(leaf))
            continue
        if isinstance(leaf, Param | Normal | LogNormal | Covariance):
            raise InputError(f"{name!r} cannot hold a {type(leaf).__name__} at that place.")
        numeric = eqx.is_array(leaf) or (isinstance(leaf, number) and not isinstance(leaf, bool))
        fixtures.append(None if numeric else leaf)
        if numeric:
            arrays.append(_array(name, leaf, not free))
    try:
        hash(tuple(fixtures))
    except TypeError:
        raise InputError(
            f"{name!r} holds something that is neither numeric nor hashable."
        ) from None
    return treedef, tuple(fixtures), arrays


def _array(name: str, value: Any, keep_integers: bool) -> Any:
    # A fixed integer array may be a table of indices.
    if keep_integers and eqx.is_array(value) and value.ndim and value.dtype.kind in "biu":
        return value
    return as_numbers(repr(name), value)


def _check_covariance(name: str, matrix: np.ndarray) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"The matrix of {name!r} must be square, not of shape {matrix.shape}.")
    spread = np.sqrt(np.abs(np.diag(matrix)))
    outer = np.outer(spread, spread)
    tolerance = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps ** 0.6
    if np.any(np.abs(matrix - matrix.T) > tolerance * outer):
        raise InputError(f"The matrix of {name!r} is not symmetric.")
    correlation = matrix / np.where(outer > 0, outer, 1)
    if np.any(matrix[outer == 0]) or np.any(np.linalg.eigvalsh(correlation) < -tolerance):
        raise InputError(f"The matrix of {name!r} is not positive semi-definite.")
