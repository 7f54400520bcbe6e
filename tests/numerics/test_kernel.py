"""The single kernel and its fall-back must agree, and the fall-back must catch everything."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest._compile.backends import SWITCH
from jaxest._compile.backends.llvm import machine
from jaxest._compile.compiled import Compiled
from support import Linear, central_differences, every, run_python


@pytest.fixture
def _as_on_other_platforms(monkeypatch):
    monkeypatch.setenv(machine.SWITCH, "0")


@pytest.fixture(params=["as here", "as on other platforms"])
def _either_platform(request):
    if request.param != "as here":
        request.getfixturevalue("_as_on_other_platforms")


def is_kernel(function, *args):
    return Compiled(function).specialise(*args).is_kernel


@pytest.mark.usefixtures("_as_on_other_platforms")
def test_a_small_model_is_one_kernel_unless_switched_off(monkeypatch):
    system = Linear.random(0)
    model, data = system.model(), system.data(0)
    assert is_kernel(jax.value_and_grad(je.log_likelihood), model, data)
    assert is_kernel(je.smooth, model, data)
    monkeypatch.setenv(SWITCH, "0")
    assert not is_kernel(je.log_likelihood, model, data)
    assert_allclose(je.log_likelihood(model, data), system.posterior(data)[2], rtol=1e-12)


TABLE = jnp.linspace(-100.0, 100.0, 41)
SPECIAL = jax.lax.erf, jnp.sinh, jnp.arcsin, jnp.arctanh, jnp.exp2, jnp.cbrt
AWKWARD = {
    "solve": lambda x: jnp.linalg.solve(jnp.eye(3) + 0 * x[None], x),
    "interp": lambda x: jnp.interp(x, TABLE, TABLE),
    "network": lambda x: x + 0 * (WEIGHTS.T @ jnp.tanh(HIDDEN @ jnp.tanh(WEIGHTS @ x))),
    "callback": lambda x: through_numpy(x),
    "special functions": lambda x: x + 0 * sum(f(0.5 + jnp.tanh(x) / 4) for f in SPECIAL),
    "sort": lambda x: x + 0 * jnp.sort(x),
    "scatter": lambda x: jnp.zeros(3).at[jnp.array([2, 0, 1])].add(jnp.roll(x, 1)),
    "unused table": lambda x: jnp.where(True, x, jnp.sum(TABLE * x[0])),
}
WEIGHTS, HIDDEN = (np.random.default_rng(0).normal(size=(32, k)) for k in (3, 32))
SYSTEM = Linear.random(0, m=1)
DATA = SYSTEM.data(0)


@jax.custom_jvp
def through_numpy(x):
    return jax.pure_callback(np.copy, x, x, vmap_method="broadcast_all")


through_numpy.defjvp(lambda primals, tangents: (through_numpy(*primals), *tangents))


def awkward(name):
    """The linear system again, by a detour."""
    return SYSTEM.model(step=lambda t, x, u, p: {"x": p.A @ AWKWARD[name](x.x) + p.b * u.u})


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.usefixtures("_either_platform")
def test_models_that_may_not_fit_in_a_kernel_still_run(name, capfd):
    assert_allclose(je.log_likelihood(awkward(name), DATA), SYSTEM.posterior(DATA)[2], rtol=1e-9)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", every(3, ["solve", "interp", "network", "callback"]))
@pytest.mark.usefixtures("_either_platform")
def test_they_run_under_the_users_jit_vmap_and_grad(name, capfd):
    model, scales = awkward(name), np.array([0.8, 1.0])

    def exact(scale):
        return SYSTEM.but(A=scale * SYSTEM.A).posterior(DATA)[2]

    def value(scale):
        return je.log_likelihood(model.with_values({"A": scale * SYSTEM.A}), DATA)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(scales)
    assert_allclose(values, list(map(exact, scales)), rtol=1e-9)
    assert_allclose(slopes, [central_differences(exact, [s])[0] for s in scales], rtol=1e-6)
    assert not capfd.readouterr().err


@pytest.mark.usefixtures("_as_on_other_platforms")
def test_the_users_program_holds_a_kernel_where_that_is_safe():
    def lowered(name):
        models = jax.tree.map(lambda x: jnp.stack([x, x]), awkward(name))
        program = jax.jit(jax.vmap(jax.value_and_grad(je.log_likelihood), (0, None)))
        return program.lower(models, DATA), models

    assert "xla_cpu_small_call" not in lowered("solve")[0].as_text()
    program, models = lowered("special functions")
    assert "xla_cpu_small_call" in program.as_text()
    assert_allclose(program.compile()(models, DATA)[0], SYSTEM.posterior(DATA)[2], rtol=1e-9)


@pytest.mark.usefixtures("_as_on_other_platforms")
def test_constant_arguments_in_the_users_program_do_not_abort_the_process():
    model = SYSTEM.model()
    assert_allclose(jax.jit(lambda: je.log_likelihood(model, DATA))(), SYSTEM.posterior(DATA)[2])


def test_unused_and_empty_arguments_do_not_abort_the_process():
    printed = run_python(
        """
        import jax, jax.numpy as jnp
        from jaxest._compile.compiled import Compiled, CodeCache

        def f(a, unused, empty):
            body = lambda c: (c[0] + 1, c[1] * unused, c[2])
            return jax.lax.while_loop(lambda c: c[0] < 3, body, (a, unused, empty))[0] + empty.sum()

        print(Compiled(f)(jnp.zeros(()), jnp.ones(2), jnp.ones((3, 0))))
        """,
        JAXEST_SCALAR_CODE="0",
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
