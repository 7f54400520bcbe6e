"""Back ends: ways to run a small program faster than XLA does by default.

Each is a module with one function, `translate(jaxpr, consts, is_owned)`. That gives the program as
a JAX function of its inputs, or None if the program does not suit it. A program is *owned* if
jaxest compiles it, and so can catch a failure; within the user's own `jit` it cannot.
"""

import functools
import os
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
from jaxtyping import Array, ArrayLike, PyTree

from jaxest._compile.backends import xla_kernels
from jaxest._compile.backends.llvm import machine, scalar_call
from jaxest._jax import Jaxpr, eval_jaxpr, jax_option, pruned

SWITCH = "JAXEST_FAST_PATH"
LARGEST_MODEL = 24
"""States plus outputs, above which library matrix routines beat a whole translated program."""


def are_on() -> bool:
    wanted = os.environ.get(SWITCH) != "0"
    return wanted and jax.default_backend() == "cpu"


def translate_part(
    jaxpr: Jaxpr, consts: Sequence[ArrayLike], is_exported: bool
) -> Callable[..., list[Array]] | None:
    """A part of a larger program, by the first back end that takes it.

    An exported program has to run where jaxest, and so its scalar code, is not.
    """
    backends = (xla_kernels,) if is_exported else (scalar_call, xla_kernels)
    return next(filter(None, (b.translate(jaxpr, consts, is_owned=False) for b in backends)), None)


def takes_part(jaxpr: Jaxpr) -> bool:
    """Whether a back end is likely to take it."""
    return xla_kernels.is_safe(jaxpr) or scalar_call.suits(jaxpr)


def translate_whole(
    function: Callable[..., PyTree[Array]], around: Callable[..., PyTree[Array]], *args: PyTree
) -> PyTree[Array]:
    """`around(function, *args)` as scalar code if that suits it, and else with kernels inside."""
    jitted: list[Callable[..., PyTree[Array]]] = []

    def traced_once(*args: PyTree) -> PyTree[Array]:
        leaves, treedef = jax.tree.flatten(args)
        if not jitted:
            jitted.append(jax.jit(lambda *flat: function(*jax.tree.unflatten(treedef, flat))))
        return jitted[0](*leaves)

    if not machine.obstacle():
        whole = translated(scalar_call, around, traced_once, *args)
        if whole is not None:
            return whole
    inner = function if machine.obstacle() else traced_once
    return around(functools.partial(translated, xla_kernels, inner), *args)


class WholeIfMatrixFree:
    """`translate_whole` for a large model, which suits a kernel only if it works on vectors.

    That shows only in its program. Otherwise its parts are left to find their own back ends.
    """

    is_taken = False

    def __call__(
        self,
        function: Callable[..., PyTree[Array]],
        around: Callable[..., PyTree[Array]],
        *args: PyTree,
    ) -> PyTree[Array]:
        def member(*args: PyTree) -> PyTree[Array]:
            closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
            jaxpr = pruned(closed)
            self.is_taken = xla_kernels.is_matrix_free(jaxpr)
            code = self.is_taken and xla_kernels.translate(jaxpr, closed.consts, is_owned=True)
            results = code() if code else eval_jaxpr(jaxpr, closed.consts)
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return around(member, *args)


def translated(
    backend: ModuleType, function: Callable[..., PyTree[Array]], *args: PyTree
) -> PyTree[Array] | None:
    # JAX would keep the arguments' treedef, and so the model, for as long as the function lives.
    closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    code = backend.translate(pruned(closed), closed.consts, is_owned=True)
    return code and jax.tree.unflatten(jax.tree.structure(shapes), code())
