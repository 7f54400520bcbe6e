"""A function of the user's that calls the verbs, differentiated by a fit in forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxest as je
from jaxest._integrate.loop import Progress, stepping_loop

TIME = np.array([0.0, 0.5, 1.25, 3.0])
DATA = je.Data(TIME, {"y": 1 / (1 + 0.7 * TIME)})
MODEL = je.Model(
    drift=lambda t, x, u, p: {"x": -p.k * x.x**2},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": 1.0},
    params={"k": je.Param(0.3, lower=0)},
    measurement_noise={"y": 0.1},
)


def cube(x):
    """By three rounds of the integrator's loop."""

    def judge(progress, *_):
        count = progress.accepted + 1
        return Progress(progress.target, progress.target + 1, count, count < 3)

    start = Progress(jnp.zeros(()), jnp.ones(()), jnp.int32(0), jnp.array(True))
    return stepping_loop(lambda y, *_: (y * x, ()), judge, jnp.ones(()), start)[0]


@jax.custom_jvp
def steep_cube(x):
    return cube(x)


steep_cube.defjvp(lambda primals, tangents: (cube(*primals), 100 * tangents[0]))

PROGRAMS = {
    "alone": (cube, 12),
    "jitted": (jax.jit(cube), 12),
    "in a scan": (lambda x: lax.map(cube, x * np.array([1.0, 2.0])).sum(), 108),
    "in a branch": (lambda x: lax.cond(x > 0, cube, jnp.sin, x), 12),
    "batched": (lambda x: jax.vmap(cube)(x * np.array([1.0, 2.0])).sum(), 108),
    "under the user's rule": (steep_cube, 100),
    "in the user's gradient": (jax.grad(cube), 12),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_forward_mode_passes_through_a_loop_and_keeps_other_rules(name):
    function, expected = PROGRAMS[name]
    assert jax.jit(jax.jacfwd(function))(np.float64(2)) == expected


@pytest.mark.parametrize(
    "objective",
    [
        je.LeastSquares(lambda model, data: {"y": je.simulate(model, data).outputs["y"]}),
        lambda model, data: -je.log_likelihood(model, data),
    ],
    ids=["predictions", "likelihood"],
)
def test_a_fit_through_the_verbs_has_the_estimate_and_error_of_the_closed_form(objective):
    fit = je.fit(MODEL, DATA, objective=objective, gradient=je.ForwardMode())
    assert_allclose(fit.estimates["k"], 0.7, rtol=1e-5)
    assert_allclose(fit.stderr["k"], 0.1 / np.linalg.norm(TIME * DATA["y"] ** 2), rtol=1e-3)
