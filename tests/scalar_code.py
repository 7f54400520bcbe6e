"""Running a function as scalar code."""

import jax
import pytest

from jaxest._compile.backends.llvm import machine, scalar_call
from jaxest._jax.unstable import pruned

needs_scalar_code = pytest.mark.skipif(bool(machine.obstacle()), reason=str(machine.obstacle()))
"""Where it should work and does not, the tests fail."""


def scalar(function, *args):
    """None if the program is refused."""

    def call(*args):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        before = set(scalar_call._installed)
        code = scalar_call.translate(pruned(closed), closed.consts, is_owned=True)
        assert scalar_call.provide(set(scalar_call._installed) - before)
        return code and jax.tree.unflatten(jax.tree.structure(shapes), code(*jax.tree.leaves(args)))

    return jax.jit(call)(*args)
