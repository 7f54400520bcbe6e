"""Models that call code which JAX cannot differentiate, and JAX's debugging."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxest as je

TIME = np.linspace(0, 3, 7)
MEASURED = 1 / (1 + 0.7 * TIME) + 0.01 * np.sin(9 * TIME)
DATA = je.Data(TIME, {"y": MEASURED})
BEST, COVARIANCE = optimize.curve_fit(
    lambda t, k: 1 / (1 + k * t), TIME, MEASURED, sigma=np.full(7, 0.01), absolute_sigma=True
)


def model_of(rate=None, **changes):
    arguments = {
        "drift": lambda t, x, u, p: {"x": -rate(p.k, x.x)},
        "observe": lambda t, x, u, p: {"y": x.x},
        "initial": {"x": 1.0},
        "params": {"k": je.Param(0.3, lower=0)},
        "measurement_noise": {"y": 0.01},
    }
    return je.Model(**arguments | changes)


def plain(k, x):
    return k * x * x


def outside(function, *args):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((), float), *args)


def with_adjoint(call, factor=2):
    function = jax.custom_vjp(lambda k, x: call(plain, k, x))

    def backwards(point, g):
        return call(plain, g, point[1]), call(lambda g, k, x: factor * g * k * x, g, *point)

    function.defvjp(lambda *point: (function(*point), point), backwards)
    return function


def inside(function, *args):
    return function(*args)


callback = functools.partial(outside, plain)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("rate", "gradient"),
    [
        (callback, None),
        (with_adjoint(inside), je.ReverseMode()),
        slow(with_adjoint(inside), je.ForwardMode()),
        slow(with_adjoint(outside), je.ReverseMode()),
        slow(lambda k, x: jax.lax.fori_loop(0, 2, lambda _, s: s + callback(k, x) / 2, 0.0), None),
        slow(lambda k, x: jax.lax.cond(k > 0, callback, with_adjoint(inside), k, x), None),
    ],
)
def test_it_simulates_and_fits_with_the_default_integrator(rate, gradient):
    model = model_of(rate)
    assert_allclose(je.simulate(model, TIME).states["x"], 1 / (1 + 0.3 * TIME), rtol=1e-6)
    fit = je.fit(model, DATA, gradient=gradient)
    assert_allclose(fit.estimates["k"], BEST[0], rtol=1e-5)
    assert_allclose(fit.stderr["k"], COVARIANCE[0, 0] ** 0.5, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-9, 1e6])
def test_a_stiff_callback_on_arrays_starts_from_zero_in_any_unit(size):
    def rates(c):
        return np.array([size - c[0], 1e5 * (c[0] - c[1] ** 2 / size)])

    def drift(t, x, u, p):
        return {"c": jax.pure_callback(rates, x.c, x.c)}

    model = model_of(drift=drift, observe=lambda t, x, u, p: {"y": x.c[0]}, initial={"c": [0, 0]})
    path = je.simulate(model, TIME, integrator=je.Integrator(max_steps=2000)).states["c"]
    first = 1 - np.exp(-TIME)
    assert_allclose(path / size, np.c_[first, np.sqrt(first)], rtol=1e-4)


@pytest.mark.slow
def test_a_callback_is_filtered_and_solved_for_like_plain_code():
    def likelihood(rate):
        model = model_of(
            drift=lambda t, x, u, p: {"x": -x.r},
            algebraic=lambda t, x, u, p: {"r": x.r - rate(p.k, x.x)},
            initial={"x": 1.0, "r": 0.0},
            process_noise={"x": 0.05},
        )
        return je.log_likelihood(model, DATA)

    assert_allclose(likelihood(callback), likelihood(plain), rtol=1e-5)


@pytest.mark.slow
def test_two_rules_for_one_function_share_no_code():
    right, wrong = (
        jax.grad(je.log_likelihood)(model_of(with_adjoint(inside, factor)), DATA).params["k"]
        for factor in (2, 3)
    )
    assert abs(wrong / right - 1) > 0.01


@pytest.mark.parametrize(
    "call",
    [
        functools.partial(je.fit, gradient=je.ReverseMode()),
        functools.partial(je.fit, gradient=je.ForwardMode()),
        je.check_gradients,
    ],
)
def test_autodiff_of_a_callback_is_refused_with_the_way_that_works(call):
    with pytest.raises(je.InputError, match=r"FiniteDifference\(\)"):
        call(model_of(callback), DATA)


def faulty(k, x):
    return k * x[3]


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rate": faulty}, r"test_black_boxes.py, line \d+: return k \* x\[3\]"),
        ({"rate": lambda k, x: np.exp(x)}, r"jax.numpy.*line \d+"),
        ({"drift": lambda x, t: {"x": 0.0}}, r"takes \(x, t\), but it must take \(t, x, u, p\)"),
        ({"rate": plain, "initial": lambda: {"x": 1.0}}, r"must take \(p\)"),
        ({"rate": lambda k, x: 1j * x}, "complex"),
        ({"rate": lambda k, x: x + GENERATOR.normal()}, "np.random"),
        ({"rate": lambda k, x: jnp.sum(x * GENERATOR.normal(size=3))}, "np.random"),
    ],
)
def test_a_mistake_in_a_function_is_named(changes, words):
    with pytest.raises(je.InputError, match=words):
        model_of(**changes)


def test_weights_that_are_drawn_from_a_seed_are_constants():
    model = model_of(lambda k, x: x * np.random.default_rng(0).uniform())
    assert model.state_names == ("x",)


def test_debug_nans_is_quiet_on_a_healthy_model_and_stops_in_a_sick_one():
    def sick(k, x):
        return 1 + jnp.sqrt(x - 0.8)

    gaps = je.Data(TIME, {"y": np.where(TIME == 1, np.nan, MEASURED)})
    with jax.debug_nans(True):
        assert np.isnan(je.filter(model_of(plain), gaps).innovations["y"]).sum() == 1
        with pytest.raises(FloatingPointError, match="sqrt") as caught:
            je.simulate(model_of(sick), TIME)
    assert "sick" in [entry.name for entry in caught.traceback]


def test_disable_jit_says_what_works_instead():
    with jax.disable_jit(), pytest.warns(RuntimeWarning, match="jax.debug.print"):
        found = je.filter(model_of(plain), DATA).mean["x"]
    assert_allclose(found, 1 / (1 + 0.3 * TIME), rtol=1e-6)
