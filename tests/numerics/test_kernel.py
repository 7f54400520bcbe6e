"""The single kernel and its fall-back must agree, and the fall-back must catch everything."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest._numerics.compiled import Compiled
from jaxest._numerics.kernel import SWITCH
from support import Linear, run_python


def is_kernel(function, *args):
    return isinstance(Compiled(function).specialise(*args, size=1), jax.stages.Compiled)


def test_a_small_model_is_one_kernel_unless_switched_off(monkeypatch):
    system = Linear.random(0)
    model, data = system.model(), system.data(0)
    assert is_kernel(jax.value_and_grad(je.log_likelihood), model, data)
    assert is_kernel(je.smooth, model, data)
    monkeypatch.setenv(SWITCH, "0")
    assert not is_kernel(je.log_likelihood, model, data)
    assert_allclose(je.log_likelihood(model, data), system.posterior(data)[2], rtol=1e-12)


TABLE = jnp.linspace(-100.0, 100.0, 41)
AWKWARD = {
    "solve": lambda x: jnp.linalg.solve(jnp.eye(3) + 0 * x[None], x),
    "interp": lambda x: jnp.interp(x, TABLE, TABLE),
    "sort": lambda x: x + 0 * jnp.sort(x),
    "scatter": lambda x: jnp.zeros(3).at[jnp.array([2, 0, 1])].add(jnp.roll(x, 1)),
    "unused table": lambda x: jnp.where(True, x, jnp.sum(TABLE * x[0])),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_models_that_may_not_fit_in_a_kernel_still_run(name, capfd):
    system = Linear.random(0)
    model = system.model(step=lambda t, x, u, p: {"x": p.A @ AWKWARD[name](x.x) + p.b * u.u})
    data = system.data(0)
    assert_allclose(je.log_likelihood(model, data), system.posterior(data)[2], rtol=1e-9)
    assert not capfd.readouterr().err


def test_unused_and_empty_arguments_do_not_abort_the_process():
    printed = run_python(
        """
        import jax, jax.numpy as jnp
        from jaxest._numerics.compiled import Compiled

        def f(a, unused, empty):
            body = lambda c: (c[0] + 1, c[1] * unused, c[2])
            return jax.lax.while_loop(lambda c: c[0] < 3, body, (a, unused, empty))[0] + empty.sum()

        print(Compiled(f)(jnp.zeros(()), jnp.ones(2), jnp.ones((3, 0)), size=1))
        """
    )
    assert float(printed) == 3


def test_importing_turns_on_float64_and_nothing_else():
    printed = run_python(
        """
        import sys, jax, diffrax, optax
        before = dict(jax.config.values)
        import jaxest
        print([k for k, value in jax.config.values.items() if before.get(k, value) != value])
        print([name for name in ("pandas", "matplotlib", "jaxest_problems") if name in sys.modules])
        """
    )
    assert printed.split() == ["['jax_enable_x64']", "[]"]
    assert np.dtype(jnp.zeros(1).dtype) == np.float64
