"""What a piece of code or a setting is, as a digest that means the same in any process."""

import dataclasses
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxest._jax.programs import author_of, excerpt, opened
from jaxest._jax.tracing import split
from jaxest._jax.unstable import ClosedJaxpr, Jaxpr, Literal, Tracer, eval_context, eval_jaxpr

VERSIONED = ("jax", "jaxlib", "numpy", "equinox", "diffrax", "optimistix", "lineax", "optax")
"""With jaxest's own source, the versions of these packages say what their code does."""
_KNOWN = frozenset({*VERSIONED, "jaxest", "builtins", "collections"})
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, np.dtype)
_RULES = 2
"""How deep a user's derivative rules are followed, since a rule usually calls its function."""


class Fingerprint(NamedTuple):
    digest: str
    opaque: tuple[Any, ...]
    """What could not be read, such as a callback. Then the digest holds in this process only."""
    bytes: int
    """The size of the arrays in it."""

    @property
    def can_recur(self) -> bool:
        """Whether it holds no tracer or other object that is equal only to itself."""
        return not any(isinstance(part, _Same) for part in self.opaque)


class _Same:
    """Equal only for the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def fingerprint(thing: Any, rules: int = _RULES) -> Fingerprint:
    """The digest of an object, for which its method `_cache_key` may stand in."""
    reader = _Reader(rules)
    reader.read(thing)
    digest = hashlib.sha256("\0".join(reader.words).encode(errors="backslashreplace"))
    return Fingerprint(digest.hexdigest(), tuple(reader.opaque), reader.bytes)


def _is_known(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] in _KNOWN


def _is_setting(thing: Any) -> bool:
    """Whether it is data and no code. A mesh can be called too, as a decorator."""
    return not callable(thing) or isinstance(thing, jax.sharding.Mesh)


_spelled = functools.lru_cache(maxsize=1024)(str)
_of_jaxprs: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


class _Reader:
    def __init__(self, rules: int) -> None:
        self.words: list[str] = []
        self.opaque: list[Any] = []
        self.bytes, self._rules = 0, rules

    def read(self, thing: Any) -> None:
        kind = type(thing)
        self.words.append(kind.__name__)
        if kind in _PLAIN or isinstance(thing, np.dtype | enum.Enum):
            self.words.append(repr(thing))
        elif isinstance(thing, Fingerprint):
            self.words.append(thing.digest)
            self.opaque += thing.opaque
            self.bytes += thing.bytes
        elif isinstance(thing, Tracer):
            self.opaque.append(_Same(thing))
        elif hasattr(kind, "_cache_key"):
            self.read(thing._cache_key())
        elif isinstance(thing, type | types.FunctionType):
            if _is_known(thing) and not getattr(thing, "__closure__", None):
                self.words.append(f"{thing.__module__}.{thing.__qualname__}")
            else:
                self.opaque.append(thing)
        elif isinstance(thing, tuple | list):
            self.words.append(str(len(thing)))
            for part in thing:
                self.read(part)
        elif isinstance(thing, Mapping):
            self.read(list(thing.items()))
        elif hasattr(kind, "__array__") or isinstance(thing, int | float | complex):
            self._array(thing)
        elif isinstance(thing, jax.tree_util.PyTreeDef):
            self.read((thing.node_data(), thing.children()))
        elif isinstance(thing, Jaxpr | ClosedJaxpr):
            self.read(self._of_jaxpr(thing))
        elif dataclasses.is_dataclass(thing) and _is_known(kind):
            self.read((kind, [getattr(thing, f.name, None) for f in dataclasses.fields(thing)]))
        elif _is_known(kind) and isinstance(getattr(thing, "params", None), dict):
            self.read((kind, thing.params))  # A primitive that is an object.
        elif _is_known(kind) and _is_setting(thing) and " at 0x" not in (text := repr(thing)):
            self.words.append(text)
        else:
            self.opaque.append(thing if isinstance(thing, Hashable) else _Same(thing))

    def _array(self, array: Any) -> None:
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            self.words.append(str(array.dtype))
            with eval_context():
                array = jax.random.key_data(array)
        array = np.asarray(array)
        self.words += [f"{array.dtype}{array.shape}", hashlib.sha256(array.tobytes()).hexdigest()]
        self.bytes += array.nbytes

    def _of_jaxpr(self, closed: Any) -> Fingerprint:
        if closed in _of_jaxprs:
            return _of_jaxprs[closed]
        jaxpr, consts = opened(closed), getattr(closed, "consts", ())
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return atom.val, _spelled(atom.aval)
            return f"{numbers.setdefault(atom, len(numbers))}:{_spelled(atom.aval)}"

        lines: list[Any] = [list(consts), list(map(name, (*jaxpr.constvars, *jaxpr.invars)))]
        for equation in jaxpr.eqns:
            atoms = list(map(name, (*equation.invars, *equation.outvars)))
            lines.append((equation.primitive.name, atoms, self._settings(jaxpr, equation)))
        found = fingerprint((lines, list(map(name, jaxpr.outvars))), self._rules)
        if self._rules == _RULES and not found.opaque:
            _of_jaxprs[closed] = found
        return found

    def _settings(self, jaxpr: Any, equation: Any) -> Any:
        settings = dict(equation.params)
        if equation.primitive.name == "jit":
            del settings["name"]
        elif equation.primitive.name == "custom_jvp_call":
            del settings["jvp_jaxpr_fun"]
            file = settings["call_jaxpr"].jaxpr.debug_info.func_filename
            # jaxest's rules follow from their functions, and take long to trace.
            if self._rules and author_of(file) != "jaxest":
                settings["rule"] = fingerprint(_derivative(jaxpr, equation), self._rules - 1)
        return sorted(settings.items())


def _derivative(jaxpr: Any, equation: Any) -> Any:
    """The program of a custom rule. JAX keeps its first trace, so this also fixes the rule."""
    part = excerpt(jaxpr, [equation], equation.outvars)
    closure = equation.invars[: equation.params["num_consts"]]
    moving = [
        jnp.issubdtype(v.aval.dtype, jnp.inexact) and not any(v is other for other in closure)
        for v in part.invars
    ]

    def pushed(*values: Any) -> Any:
        chosen, merge = split(values, moving)
        return jax.jvp(lambda c: eval_jaxpr(part, (), *merge(c)), (chosen,), (chosen,))

    return jax.make_jaxpr(pushed)(*(v.aval for v in part.invars))
