"""States at their bounds, and far below their former size."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxest as je
from support import Linear, central_differences, observe_x


def _only_inside(x, top):
    """NaN outside the bounds, and zero within."""
    return 0 * jnp.sqrt(x) + 0 * jnp.sqrt(top - x)


def _filling(t, x, u, p):
    return {"x": p.feed * jnp.sin(t) + _only_inside(x.x, 1.0), "area": x.x}


TANK = je.Model(
    drift=_filling,
    observe=lambda t, x, u, p: {"y": x.x + _only_inside(x.x, 1.0)},
    initial={"x": je.Normal(0.2, 0.3), "area": 0.0},
    params={"feed": 2.0},
    measurement_noise={"y": 0.1},
    bounds={"x": (0, 1)},
)


def tank(feed):
    """Between 0 and 7 it fills, stays full until pi, runs empty, and begins to fill at 2 pi."""

    def level(t):
        if t < np.pi:
            return min(0.2 + feed * (1 - np.cos(t)), 1)
        return max(1 - feed * (1 + np.cos(t)), 0) if t < 2 * np.pi else feed * (1 - np.cos(t))

    kinks = [np.arccos(1 - 0.8 / feed), np.pi, 2 * np.pi - np.arccos(1 / feed - 1), 2 * np.pi]
    return np.array([level(7), integrate.quad(level, 0, 7, points=kinks)[0]])


@pytest.mark.parametrize(
    ("integrator", "atol"),
    [(None, 1e-5), (je.Integrator(diffrax.Heun(), steps=7000), 1e-3)],
    ids=["located", "clipped, to within a step"],
)
def test_a_state_stops_at_its_bounds_between_rows_and_leaves_them_again(integrator, atol):
    def end(feed):
        run = je.simulate(TANK.with_values({"feed": feed}), [0, 7], integrator=integrator)
        return run._states[-1], run._states[-1]

    slopes, found = jax.jit(jax.jacfwd(end, has_aux=True))(2.0)
    assert_allclose(found, tank(2.0), atol=atol)
    assert_allclose(slopes, central_differences(lambda v: tank(*v), [2.0])[0], atol=atol)


@pytest.mark.parametrize(
    "method", [je.EKF(), pytest.param(je.UKF(), marks=pytest.mark.slow)], ids=type
)
def test_a_filter_knows_that_a_tank_is_full_and_its_band_stops_there(method):
    result = je.filter(TANK, je.Data([0, 0.1, 3], {"y": [-0.3, np.nan, np.nan]}), method=method)
    assert result.mean["x"][0] == 0
    assert_allclose(result.std["x"][0], (0.3**-2 + 0.1**-2) ** -0.5)
    assert_allclose([result.mean["x"][2], result.std["x"][2]], [1, 0], atol=1e-6)
    (band,) = result.plot().axes[0].collections
    assert band.get_paths()[0].vertices[:, 1].min() == 0


def test_steps_and_events_respect_bounds():
    model = je.Model(
        step=lambda t, x, u, p: {"x": x.x + 0.4 + _only_inside(x.x, 1.0)},
        dt=1,
        observe=observe_x,
        initial={"x": 0.0},
        bounds={"x": (0, 1)},
        events={"drain": lambda t, x, u, p: {"x": x.x - u.drain}},
    )
    run = je.simulate(model, je.Data([0, 5, 6], {"drain": [np.nan, 3, np.nan]}))
    assert_allclose(run.states["x"], [0, 1, 0.4])


def most_probable(mean, cov, lower, upper):
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    return optimize.lsq_linear(whiten, whiten @ mean, (lower, upper), "bvls", tol=1e-14).x


@pytest.mark.parametrize(("n", "m"), [(3, 2), pytest.param(20, 16, marks=pytest.mark.slow)])
@given(st.integers(0, 10**6), st.sampled_from([0.3, 2.5]))
@example(265729, 0.3)
@example(739152, 0.3)
def test_an_estimate_is_scipys_most_probable_state_within_the_bounds(n, m, seed, top):
    system = Linear.random(seed, n, m).but(mean=np.zeros(n))
    data = system.data(seed, [0], missing=0)
    result = je.filter(system.model(bounds={"x": (-top / 5, top)}), data)
    (mean,), (cov,) = system.filtered(data)
    assert_allclose(result.mean["x"][0], most_probable(mean, cov, -top / 5, top), atol=1e-7)
    assert_allclose(result.cov[0], cov, atol=1e-10)


@pytest.mark.slow
def test_the_projection_has_derivatives_and_the_smoother_keeps_within_bounds():
    system = Linear.random(8).but(mean=[1, 1, 1])
    model, first = system.model(bounds={"x": (0, None)}), je.Data([0], {"u": 0, "y": [[-6.0, 4.0]]})

    def expected(sd):
        (mean,), (cov,) = system.but(sd=sd).filtered(first)
        return most_probable(mean, cov, 0, np.inf)

    def found(sd):
        return je.filter(model.with_values({"initial.x.sd": sd}), first).mean["x"][0]

    assert 0 < np.sum(expected(system.sd) == 0) < 3
    slopes = central_differences(expected, system.sd).T
    assert_allclose(jax.jit(jax.jacrev(found))(system.sd), slopes, atol=1e-6)
    assert je.smooth(model, system.data(8)).mean["x"].min() == 0


def _reactions(a, b, c):
    split, pair = 0.5 * a - 0.05 * b * c, 0.2 * b**2 - 0.01 * c
    return -split, split - 2 * pair, split + pair


@pytest.mark.parametrize(
    "method", [je.EKF(), pytest.param(je.UKF(), marks=pytest.mark.slow)], ids=type
)
def test_filters_recover_from_a_poor_guess_in_haseltine_and_rawlings_reactor(method):
    model = je.Model(
        drift=lambda t, x, u, p: {"c": jnp.stack(_reactions(*x.c))},
        observe=lambda t, x, u, p: {"pressure": 32.84 * jnp.sum(x.c)},
        initial={"c": je.Normal([1.0, 0.0, 4.0], 0.5)},
        process_noise={"c": 0.002},
        measurement_noise={"pressure": 0.25},
        bounds={"c": (0, None)},
    )
    time = np.arange(120) / 4
    truth = integrate.odeint(lambda c, _: _reactions(*c), [0.5, 0.05, 0], time)
    for seed in range(5):
        noise = 0.25 * np.random.default_rng(seed).normal(size=len(time))
        data = je.Data(time, {"pressure": 32.84 * truth.sum(axis=1) + noise})
        errors = je.filter(model, data, method=method).mean["c"] - truth
        assert np.sqrt(np.mean(errors[20:] ** 2)) < 0.02


@pytest.mark.parametrize(
    ("root", "bounds"),
    [(lambda h: jnp.sqrt(jnp.maximum(h, 0)), None), (lambda h: h**0.5, {"x": (0, None)})],
    ids=["maximum", "bounds"],
)
def test_a_tank_that_runs_empty_is_fitted(root, bounds):
    """Its level is a parabola in the time, until it is zero."""
    time = np.arange(30.0)
    model = je.Model(
        drift=lambda t, x, u, p: {"x": -p.c * root(x.x)},
        observe=observe_x,
        initial={"x": 4.0},
        params={"c": je.Param(0.3, lower=0)},
        bounds=bounds,
    )
    data = je.Data(time, {"y": np.maximum(2 - 0.19 * time / 2, 0) ** 2})
    assert_allclose(je.fit(model, data, objective=je.LeastSquares()).estimates["c"], 0.19, 1e-6)


def _treated(t, x, u, p):
    return {"x": (1 - p.kill * u.drug) * x.x, "fast": -1e6 * x.fast, "idle": x.idle * x.x}


@pytest.mark.parametrize("decades", [12, 18, 40, 150])
def test_a_state_is_followed_down_many_decades_and_back(decades):
    """Beside it, one state decays for good and one sits at zero, within a few thousand steps."""
    model = je.Model(
        drift=_treated,
        observe=observe_x,
        inputs="drug",
        initial={"x": 1e9, "fast": 1.0, "idle": 0.0},
        params={"kill": 1 + decades * np.log(10)},
    )
    data = je.Data([0, 1, 1 + decades * np.log(10)], {"drug": [1, 0, 0]})
    run = je.simulate(model, data, integrator=je.Integrator(max_steps=5000))
    assert_allclose(run.states["x"], [1e9, 10.0 ** (9 - decades), 1e9], rtol=1e-3)


def test_a_state_that_decays_into_the_rounding_of_its_rate_does_not_stall():
    def drift(t, x, u, p):
        return {"g": -0.1 * x.g, "x": x.g * 0.1 + x.g * 0.2 - x.g * 0.3 - 40 * x.x}

    model = je.Model(drift=drift, observe=observe_x, initial={"g": 1.0, "x": 1.0})
    run = je.simulate(model, np.arange(10.0), integrator=je.Integrator(max_steps=1000))
    assert_allclose(run.states["g"], np.exp(-0.1 * np.arange(10)), rtol=1e-5)
    assert np.abs(run.states["x"][1:]).max() < 1e-9


def stock(kind, **changes):
    """It is drawn down by 0.05 a step, and cannot go below zero."""
    rule = {"step": lambda t, x, u, p: {"x": x.x - 0.05}, "drift": lambda t, x, u, p: {"x": -0.05}}
    arguments = {
        kind: rule[kind],
        "observe": observe_x,
        "initial": {"x": je.Normal(1.0, 0.3)},
        "process_noise": {"x": 0.3},
        "measurement_noise": {"y": 0.1},
        "bounds": {"x": (0, None)},
    }
    return je.Model(**arguments | changes)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("step", je.EKF()),
        ("step", je.UKF()),
        ("step", je.MHE(5)),
        ("step", je.EKF(clipping=True)),
        ("drift", je.EKF(integrator=je.Integrator(steps=2))),
    ],
)
def test_a_noisy_state_that_touches_its_bound_is_followed_off_it(kind, method):
    """A filter that only repeated the measurements would err by 0.1."""
    run = je.simulate(stock("step"), np.arange(600), key=0)
    found = je.filter(stock(kind), run.data, method=method)
    errors = found.mean["x"] - run.states["x"]
    assert np.mean(run.states["x"] == 0) > 0.1
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert 0.5 < np.mean(errors**2) / np.mean(found.std["x"] ** 2) < 1.3


@pytest.mark.parametrize("kind", ["step", "drift"])
def test_the_most_probable_path_is_scipys_bounded_least_squares(kind):
    y = np.array([0.6, 0.2, -0.2, -0.1, 0.02, -0.3, 0.4, 0.1, -0.05, 0.5])
    eye, data = np.eye(len(y)), je.Data(np.arange(len(y)), {"y": y})
    matrix = np.r_[eye[:1] / 0.3, np.diff(eye, axis=0) / 0.3, eye / 0.1]
    targets = np.r_[1 / 0.3, np.full(len(y) - 1, -0.05 / 0.3), y / 0.1]
    expected = optimize.lsq_linear(matrix, targets, (0, np.inf), "bvls").x
    assert_allclose(je.smooth(stock(kind), data, method=je.MHE()).mean["x"], expected, atol=1e-5)


@pytest.mark.parametrize("method", [je.EKF(), je.MHE(3)], ids=type)
@pytest.mark.parametrize("kind", ["step", "drift"])
def test_a_state_that_another_holds_on_its_bound_is_freed_by_its_measurements(kind, method):
    def rule(t, x, u, p):
        return {"x": x.v + float(kind == "step") * x.x, "v": float(kind == "step") * x.v}

    start = {"x": 0.0, "v": je.Normal(-0.2, 0.3)}
    model = stock(kind, **{kind: rule}, initial=start, process_noise={"v": 0.05})
    found = je.filter(model, je.Data(np.arange(15), {"y": 0.3 * np.arange(15)}), method=method)
    assert_allclose([found.mean["x"][-1], found.mean["v"][-1]], [4.2, 0.3], atol=0.03)


def test_a_state_at_rest_without_noise_leaves_the_updates_of_others_alone():
    """Nothing depends on `h`, so `c` is the mean of its measurements and its prior."""
    model = je.Model(
        drift=lambda t, x, u, p: {"h": x.c - p.k * x.h - 2, "c": 0 * x.c},
        observe=lambda t, x, u, p: {"y": x.c},
        initial={"h": je.Normal(1.0, 0.1), "c": je.Normal(0.5, 0.1)},
        params={"k": 0.8},
        bounds={"h": (0, None)},
        measurement_noise={"y": 0.1},
    )
    data = je.Data([1.0, 2.0, 3.0], {"y": [0.7, 0.3, 0.9]}, t0=0.0)
    for k in np.linspace(0.5, 1, 30):
        found = je.filter(model.with_values({"k": k}), data)
        assert_allclose(found.mean["c"], [0.6, 0.5, 0.6], rtol=1e-9)


OVERFLOW = je.Model(
    drift=lambda t, x, u, p: {"level": u.inflow - p.leak * x.level},
    observe=lambda t, x, u, p: {"y": x.level},
    initial={"level": 0.0},
    inputs=["inflow"],
    params={"leak": je.Param(0.3, lower=0)},
    measurement_noise={"y": 0.02},
    bounds={"level": (0, je.Param(1.0))},
)


@pytest.mark.slow
def test_the_height_of_an_overflow_is_fitted_as_its_closed_form_is():
    from scipy.optimize import curve_fit

    def level(t, leak, height):
        filled = np.minimum(-np.expm1(-leak * np.minimum(t, 6)) / leak, height)
        return filled * np.exp(-leak * np.maximum(t - 6, 0))

    time = np.arange(25) / 2
    y = level(time, 0.4, 1.7) + np.random.default_rng(0).normal(0, 0.02, 25)
    best, cov = curve_fit(level, time, y, [0.3, 1], np.full(25, 0.02), True)
    data = je.Data(time, {"inflow": 1.0 * (time < 6), "y": y})
    for mode in je.ForwardMode(), je.ReverseMode():
        frame = je.fit(OVERFLOW, data, gradient=mode).to_frame().loc[["leak", "bounds.level.upper"]]
        assert_allclose(frame["estimate"], best, rtol=1e-5)
        assert_allclose(frame["stderr"], np.sqrt(np.diag(cov)), rtol=0.01)


def test_an_estimated_bound_stays_beyond_the_other():
    assert OVERFLOW.replace(measurement_noise=None).free_values()["bounds.level.upper"] == 1
    with pytest.raises(je.InputError, match="outside its bounds"):
        OVERFLOW.with_values({"bounds.level.upper": -1.0})
    with pytest.raises(je.InputError, match="outside the state's bounds"):
        OVERFLOW.replace(initial={"level": 2.0})


def held_on_a_bound(side, switch=lambda t: 0.0):
    return je.Model(
        drift=lambda t, x, u, p: {"x": side * p.push + switch(t), "calm": side * jnp.cos(3 * t)},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": 0.0, "calm": 0.0},
        params={"push": 0.5},
        bounds=dict.fromkeys(["x", "calm"], (0, None) if side < 0 else (None, 0)),
        process_noise={"x": 0.3},
    )


@pytest.mark.parametrize("side", [-1, 1])
def test_a_random_path_on_a_bound_is_reflected_brownian_motion(side):
    """Its mean is sd² / (2 push), less up to 0.583 sds of a step's noise (Siegmund 1979)."""
    model = held_on_a_bound(side)
    for push in 0.5, 5.0, 50.0:
        run = je.simulate(model.with_values({"push": push}), np.arange(2000.0), key=0)
        exact, found = 0.3**2 / (2 * push), -side * np.mean(run.states["x"])
        assert 0.93 * exact - 0.583 * 0.3 * np.sqrt(0.01) <= found <= 1.07 * exact


def test_a_switch_that_never_acts_leaves_a_random_path_in_fixed_steps_as_it_is():
    plain, switched = (
        je.simulate(model, np.arange(50.0), key=0, integrator=je.Integrator(steps=3)).states
        for model in (held_on_a_bound(-1), held_on_a_bound(-1, lambda t: jnp.where(t > 99, 1, 0)))
    )
    for name in "x", "calm":
        assert 0 < np.mean(plain[name] == 0) < 1
        assert_allclose(switched[name], plain[name], atol=1e-7)
