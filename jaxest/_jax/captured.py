"""Users' functions as they were at one moment."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxest._jax.black_boxes import has_only_reverse_mode
from jaxest._jax.fingerprints import Fingerprint, fingerprint
from jaxest._jax.programs import author_of, equations_in, inner_programs, variables
from jaxest._jax.unstable import (
    ClosedJaxpr,
    Literal,
    Tracer,
    jaxpr_as_fun,
    make_user_context,
    pruned,
)

_occasion, _occasions = make_user_context(0), itertools.count(1)


@jax.tree_util.register_static
class Captured:
    """A function traced now, for arguments shaped like these.

    A global, closure or attribute that changes afterwards does not change it. Two are equal if
    they compute the same. In another precision or process, the function is traced anew.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        leaves, self._treedef = jax.tree.flatten(args)
        self._function = function
        self._types = [(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
        self._traces: dict[Any, tuple[Any, Any]] = {}
        self._prints: dict[Any, Fingerprint] = {}
        _ = self.program

    def _trace(self) -> tuple[ClosedJaxpr, PyTree]:
        real = jnp.result_type(float)
        kinds = ((s, real if jnp.issubdtype(k, jnp.floating) else k) for s, k in self._types)
        leaves = [jax.ShapeDtypeStruct(shape, jnp.result_type(kind)) for shape, kind in kinds]

        def trace() -> Any:
            def flat(*leaves: Any) -> PyTree:
                return self._function(*jax.tree.unflatten(self._treedef, leaves))

            with jax.disable_jit(False):
                return jax.make_jaxpr(flat, return_shape=True)(*leaves)

        closed, shapes = trace()
        if any(map(_calls_users_function, equations_in(closed.jaxpr))):
            # JAX remembers its trace of a branch, a loop's body or a jitted helper.
            with _occasion(next(_occasions)):
                closed, shapes = trace()
            for equation in equations_in(closed.jaxpr):
                if isinstance(consts := getattr(equation.params.get("jaxpr"), "consts", ()), list):
                    consts[:] = _copied(consts)
        return ClosedJaxpr(pruned(closed), _copied(closed.consts)), shapes

    @property
    def _present(self) -> tuple[ClosedJaxpr, PyTree]:
        if (real := jnp.result_type(float)) not in self._traces:
            self._traces[real] = self._trace()
        return self._traces[real]

    @property
    def program(self) -> ClosedJaxpr:
        """The closed jaxpr, of the arguments' leaves."""
        return self._present[0]

    @property
    def shapes(self) -> Any:
        """The shapes of the results."""
        return self._present[1]

    def __call__(self, *args: Any) -> Any:
        return self.through(jaxpr_as_fun(self.program), *args)

    def through(self, evaluate: Callable[..., Any], *args: Any) -> PyTree:
        """The results, by a function of the program's inputs."""
        program, shapes = self._present
        pairs = zip(jax.tree.leaves(args), program.in_avals, strict=True)
        results = evaluate(*(_as(aval.dtype, leaf) for leaf, aval in pairs))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))

    @functools.cached_property
    def arguments_read(self) -> list[bool]:
        """Whether the results depend on each leaf of the arguments."""
        jaxpr = self.program.jaxpr
        read = {v for part in jaxpr.eqns for v in variables(part.invars)}
        read.update(variables(jaxpr.outvars))
        return [variable in read for variable in jaxpr.invars]

    @functools.cached_property
    def has_only_reverse_mode(self) -> bool:
        return has_only_reverse_mode(self.program)

    def holds_draws(self) -> bool:
        """Whether a second trace has other numbers. Only one of many digits gives cause for it."""
        numbers = _numbers(self.program)
        if np.allclose(numbers, [float(f"{x:.7g}") for x in numbers], 1e-13, 0, equal_nan=True):
            return False
        return not np.array_equal(numbers, _numbers(self._trace()[0]), equal_nan=True)

    def _cache_key(self) -> Fingerprint:
        if (real := jnp.result_type(float)) not in self._prints:
            self._prints[real] = fingerprint((self.program, jax.tree.structure(self.shapes)))
        return self._prints[real]

    def is_outdated(self) -> bool:
        """Whether the function now computes something else."""
        program, shapes = self._trace()
        return fingerprint((program, jax.tree.structure(shapes))).digest != self._cache_key().digest

    def __eq__(self, other: object) -> bool:
        if other is self or not isinstance(other, Captured):
            return other is self
        return other._cache_key() == self._cache_key()

    def __hash__(self) -> int:
        return len(self._types)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traces": {}, "_prints": {}}

    def __deepcopy__(self, _: Any) -> "Captured":
        return self


def _numbers(program: ClosedJaxpr) -> list[float]:
    """The literals, and the first entry of each constant."""
    atoms = (a for part in equations_in(program) for a in part.invars if isinstance(a, Literal))
    values = (x for x in (*(a.val for a in atoms), *program.consts) if not isinstance(x, Tracer))
    real = (np.asarray(x) for x in values if jnp.issubdtype(jnp.result_type(x), jnp.floating))
    return [float(x.flat[0]) for x in real if x.size]


def _copied(consts: Any) -> list[Any]:
    """The constants with copies of NumPy's arrays, which can be changed in place."""
    return [c if isinstance(c, jax.Array) else np.array(c) for c in consts]


def _calls_users_function(equation: Any) -> bool:
    files = (inner.debug_info.func_filename for inner in inner_programs(equation))
    return "user" in map(author_of, files)


def _as(kind: Any, value: Any) -> Any:
    exact = isinstance(value, jax.Array) and value.dtype == kind and not value.weak_type
    return value if exact else jnp.asarray(value, kind)
