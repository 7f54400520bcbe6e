"""The verbs under jit, vmap, grad, jacfwd and hessian, and without recompiling."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from support import Linear, central_differences, compilations, decay_model

TIME = np.array([0, 0.4, 0.4, 1.2, 2.0, 6.0])
DATA = je.Data(TIME, {"u": [1, 0, 2, 2, -1, 0], "y": [1.1, 0.7, np.nan, 1.9, 2.2, 0.4]})
POINT = np.array([0.7, 0.3, 0.2])
MODELS = {
    "drift": decay_model(),
    "step": decay_model(drift=None, step=lambda t, x, u, p: {"x": p.k * x.x + u.u}, dt=0.4),
}


def everything(model, values):
    """One number from each verb, so that one compilation tests all four."""
    model = model.with_values(
        dict(zip(["k", "process_noise.x", "measurement_noise.y"], values, strict=True))
    )
    filtered, smoothed = je.filter(model, DATA), je.smooth(model, DATA)
    return jnp.stack(
        [
            je.simulate(model, DATA).states["x"][-1],
            filtered.mean["x"][3] + filtered.std["x"][3],
            smoothed.mean["x"][1] + smoothed.std["x"][1],
            je.log_likelihood(model, DATA),
        ]
    )


def exact(kind, values):
    k, q, r = values
    one = np.ones((1, 1))
    system = Linear(k * one, one[0], one, 0 * one[0], q**2 * one, r**2 * one, one[0], one[0] / 2)
    data = je.Data(TIME, {"u": DATA["u"], "y": DATA["y"][:, None]})
    if kind == "drift":
        system.A, system.continuous = -system.A, True
    else:
        system.transition = lambda span: (
            k ** round(span / 0.4) * one,
            sum(k**j for j in range(round(span / 0.4))) * one[0],
            sum(k ** (2 * j) for j in range(round(span / 0.4))) * q**2 * one,
        )
    (mean, cov), (smooth_mean, smooth_cov, value) = system.filtered(data), system.posterior(data)
    filtered, smoothed = (
        mean[3, 0] + cov[3, 0, 0] ** 0.5,
        smooth_mean[1, 0] + smooth_cov[1, 0, 0] ** 0.5,
    )
    return np.array([system.prior(data)[0][-1], filtered, smoothed, value])


@pytest.fixture(params=list(MODELS))
def pair(request):
    return (lambda v: everything(MODELS[request.param], v)), (lambda v: exact(request.param, v))


def test_jit_of_vmap(pair):
    function, expected = pair
    points = np.array([POINT, 1.2 * POINT])
    assert_allclose(jax.jit(jax.vmap(function))(points), list(map(expected, points)), rtol=1e-5)


@pytest.mark.slow
def test_grad(pair):
    function, expected = pair
    weights = np.array([1.0, 20.0, -30.0, 0.1])
    gradient = jax.grad(lambda v: function(v) @ weights)(POINT)
    assert_allclose(gradient, central_differences(expected, POINT) @ weights, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair", ["step", pytest.param("drift", marks=pytest.mark.slow)], indirect=True
)
def test_jacfwd(pair):
    function, expected = pair
    assert_allclose(
        jax.jacfwd(function)(POINT), central_differences(expected, POINT).T, rtol=1e-4, atol=1e-7
    )


@pytest.mark.slow
def test_hessian(pair):
    function, expected = pair
    weights = np.array([1.0, 20.0, -30.0, 0.1])
    hessian = jax.jit(jax.hessian(lambda v: function(v) @ weights))(POINT)
    slopes = central_differences(
        lambda v: central_differences(expected, v, 1e-4) @ weights, POINT, 1e-4
    )
    assert_allclose(hessian, slopes, rtol=2e-4)


def test_hessian_with_several_states_and_an_exact_start():
    system = Linear.random(11).but(sd=[0, 0, 0], Q=np.diag([0.3, 0, 0]))
    data, model = system.data(11), system.model()
    hessian = jax.jit(
        jax.hessian(lambda a: je.log_likelihood(model.with_values({"A": a.reshape(3, 3)}), data))
    )

    def slopes(a):
        return central_differences(
            lambda a: system.but(A=a.reshape(3, 3)).posterior(data)[2], a, 1e-4
        )

    assert_allclose(
        hessian(system.A.ravel()),
        central_differences(slopes, system.A.ravel(), 1e-4),
        rtol=1e-4,
        atol=1e-3,
    )


def test_vmap_of_grad_over_data_and_grad_of_a_closure():
    def value(k, y):
        model = decay_model(drift=None, step=lambda t, x, u, p: {"x": k * x.x + u.u}, dt=0.4)
        data = je.Data(TIME, {"u": DATA["u"], "y": y})
        return je.log_likelihood(
            model.with_values({"process_noise.x": 0.3, "measurement_noise.y": 0.2}), data
        )

    gradients = jax.vmap(jax.grad(value), in_axes=(None, 0))(
        0.7, np.array([DATA["y"], np.full(6, np.nan)])
    )
    assert_allclose(
        gradients, [central_differences(lambda v: exact("step", v), POINT)[0, 3], 0], rtol=1e-6
    )


def test_new_values_and_new_data_compile_nothing():
    """Nor do other lengths, among short runs."""

    def work(k, rows):
        model = decay_model(
            observe=lambda t, x, u, p: {"y": x.x + 0.125},  # No other test has compiled this.
            params={"k": je.Param(k, lower=0)},
            initial={"x": je.Normal(k, 2 * k)},
        )
        data = je.simulate(model, je.Data(k * np.arange(rows), {"u": k}), key=rows).data
        fit = je.fit(model, data)
        return [verb(fit.model, data) for verb in (je.filter, je.smooth, je.log_likelihood)]

    with compilations() as first:
        work(0.5, 40)
    with compilations() as second:
        work(1, 40)
        work(0.7, 43)
        work(0.7, 12)
    assert first
    assert not second


@pytest.mark.slow
def test_a_run_too_long_to_store_has_the_same_derivatives(monkeypatch):
    monkeypatch.setattr("jaxest._compile.scans._MOST_STORED", 1)
    # Its terms are in another order than above, or it would share that model's code.
    model = decay_model(drift=None, step=lambda t, x, u, p: {"x": u.u + p.k * x.x}, dt=0.4)

    def value(values):
        names = "k", "process_noise.x", "measurement_noise.y"
        return je.log_likelihood(model.with_values(dict(zip(names, values, strict=True))), DATA)

    def slopes(values):
        return central_differences(lambda v: exact("step", v)[3], values, 1e-5)

    program = jax.jit(jax.grad(value)).trace(POINT)
    assert re.search("checkpoint|remat", str(program.jaxpr))
    assert_allclose(program.lower().compile()(POINT), slopes(POINT), rtol=1e-6)
    assert_allclose(jax.hessian(value)(POINT), central_differences(slopes, POINT, 1e-4), rtol=1e-4)
