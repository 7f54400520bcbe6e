"""Every verb and method, compiled as for users, against closed forms and SciPy."""

import functools
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import jaxest as je
from support import Linear, central_differences

pytestmark = pytest.mark.verbs

SYSTEM = Linear.random(3, n=2, m=2, continuous=True)
TIME = np.linspace(0.25, 6, 24)


@functools.cache
def linear():
    data = SYSTEM.data(3, np.cumsum(np.random.default_rng(3).uniform(0.1, 1, 12)))
    return SYSTEM.model(), data._overwritten(["y[0]", "y[1]"], SYSTEM.offset + 0.3 * data["y"])


def exact_decay(t, a, k):
    return a * np.exp(-k * t)


@functools.cache
def decay():
    """The model, its data, and SciPy's estimates and covariance."""
    model = je.Model(
        drift=lambda t, x, u, p: {"x": -p.k * x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": je.Param(1.0)},
        params={"k": je.Param(1.0, lower=0)},
        measurement_noise={"y": 0.02},
    )
    y = exact_decay(TIME, 2, 0.5) + np.random.default_rng(0).normal(0, 0.02, len(TIME))
    values, cov = optimize.curve_fit(exact_decay, TIME, y, sigma=0.02 + 0 * y, absolute_sigma=True)
    return model, je.Data(TIME, {"y": y}, t0=0), values[::-1], cov[::-1, ::-1]


@pytest.mark.parametrize("method", [je.EKF(), je.UKF(), je.MHE(3)], ids=type)
def test_gaussian_methods_are_exact(method):
    (model, data), close = linear(), functools.partial(assert_allclose, rtol=2e-4, atol=1e-6)
    found, (mean, cov) = je.filter(model, data, method=method), SYSTEM.filtered(data)
    close(found.mean["x"], mean)
    close(found.cov, cov)
    smoothed, (mean, cov, value) = je.smooth(model, data, method=method), SYSTEM.posterior(data)
    close(smoothed.mean["x"], mean)
    close(smoothed.cov, cov)
    close(je.log_likelihood(model, data, method=method), value)


@pytest.mark.parametrize("method", [je.EnKF(2000), je.ParticleFilter(6000)], ids=type)
def test_random_methods_are_exact_but_for_sampling(method):
    model, data = linear()
    found, (mean, cov) = je.filter(model, data, method=method), SYSTEM.filtered(data)
    sds = np.sqrt(np.einsum("tii->ti", cov))
    assert np.max(np.abs(found.mean["x"] - mean) / sds) < 0.15
    assert_allclose(found.std["x"], sds, rtol=0.1)


def test_online_use_forecasts_and_diagnoses():
    model, data = linear()
    online = je.Online(model)
    for row, time in enumerate(data.time):
        online.update(time, {"u": data["u"][row], "y": data["y"][row]})
    assert_allclose(online.mean["x"], SYSTEM.posterior(data)[0][-1], rtol=1e-4)
    ahead = je.forecast(model, data[:9], data[9:])
    assert_allclose(ahead.mean["x"], SYSTEM.posterior(data, 9)[0][9:], rtol=1e-4, atol=1e-6)
    run = je.simulate(model, je.Data(np.arange(300.0), {"u": 1.0}), key=0)
    assert je.diagnose(model, run.data).ok
    assert not je.diagnose(model.with_values({"offset": SYSTEM.offset + 1}), run.data).ok


def test_linear_analyses_and_an_observer():
    model, at = linear()[0], {"inputs": {"u": 1.0}}
    (phi, gain, noise), poles = SYSTEM.transition(0.5), [0.1, 0.2]
    assert_allclose(je.linearize(model, **at).F, SYSTEM.A)
    assert_allclose(je.steady_state(model, **at)["x"], -linalg.solve(SYSTEM.A, SYSTEM.b))
    assert je.observability(model, **at).rank == 2
    cov = linalg.solve_discrete_are(phi.T, SYSTEM.C.T, noise, SYSTEM.R)
    wanted = cov @ SYSTEM.C.T @ linalg.inv(SYSTEM.C @ cov @ SYSTEM.C.T + SYSTEM.R)
    assert_allclose(je.steady_state_gain(model, dt=0.5, **at), wanted, rtol=1e-4)
    stepped = je.discretize(model, 0.5)
    placed = je.place_poles(je.linearize(stepped, **at), poles)
    assert_allclose(np.sort(linalg.eigvals(phi - placed @ SYSTEM.C).real), poles, rtol=1e-3)
    states = [np.array([3.0, -2.0])]
    for _ in range(15):
        states.append(phi @ states[-1] + gain)
    data = je.Data(np.arange(16) / 2, {"u": 1.0, "y": states @ SYSTEM.C.T + SYSTEM.offset})
    observed = je.filter(model, data, method=je.Luenberger(np.linalg.pinv(SYSTEM.C)))
    assert_allclose(observed.mean["x"][-1], states[-1], rtol=1e-4)


def test_the_users_own_transformations():
    model, data = linear()

    def value(b):
        return je.log_likelihood(model.with_values({"b": b}), data)

    wanted = central_differences(lambda b: SYSTEM.but(b=b).posterior(data)[2], SYSTEM.b)
    assert_allclose(jax.jit(jax.grad(value))(SYSTEM.b), wanted, rtol=1e-3)
    assert_allclose(jax.vmap(value)(np.stack([SYSTEM.b] * 2)), SYSTEM.posterior(data)[2], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"gradient": je.ReverseMode()},
        {"gradient": je.ForwardMode(), "objective": je.Likelihood(), "starts": 3},
        {"gradient": je.FiniteDifference(central=True), "objective": je.LeastSquares()},
        {"optimizer": je.GaussNewton(), "objective": je.LeastSquares()},
        {"optimizer": je.MultipleShooting()},
        {"optimizer": optax.adam(0.05), "objective": je.LeastSquares()},
    ],
    ids=["reverse", "forward", "differences", "Gauss-Newton", "shooting", "Adam"],
)
def test_a_fit_is_scipys(options):
    model, data, values, cov = decay()
    fit = je.fit(model, data, **options)
    assert_allclose(list(fit.estimates.values()), values, rtol=1e-4)
    assert_allclose(fit.covariance, cov, rtol=0.02)


def test_compiled_fits_are_scipys():
    model, data, values, cov = decay()
    frame = je.fit_each(model, [data] * 200).to_frame()
    assert_allclose(frame.iloc[-1, [0, 2]].astype(float), values, rtol=1e-4)
    assert_allclose(frame["k.stderr"], np.sqrt(cov[0, 0]), rtol=0.02)

    def start(factor):
        scaled = je.Data(TIME, {name: factor * data[name] for name in data}, t0=0)
        return je.estimate(model, scaled).estimates["initial.x"]

    assert_allclose(jax.jit(jax.value_and_grad(start))(1.0), values[1], rtol=1e-4)


def test_what_follows_a_fit(tmp_path):
    model, data, values, cov = decay()
    data.to_frame().to_csv(tmp_path / "run.csv")
    (fit,) = je.fit_each(model, je.read_runs([tmp_path / "run.csv"], t0=0)).values()
    sd = np.sqrt(cov[0, 0])
    assert_allclose(fit.profile("k").interval, values[0] + 1.96 * sd * np.array([-1, 1]), rtol=1e-3)
    assert_allclose(fit.bootstrap(200).stderr["k"], sd, rtol=0.15)
    assert_allclose(np.std(fit.sample(400).draws["k"]), sd, rtol=0.15)
    assert_allclose(fit.predict([0.0]).std["x"], np.sqrt(cov[1, 1]), rtol=0.02)
    assert_allclose(fit.derive(lambda p: {"twice": 2 * p.k}).stderr["twice"], 2 * sd, rtol=0.02)
    rmse = np.sqrt(np.mean((exact_decay(TIME, *values[::-1]) - data["y"]) ** 2))
    assert_allclose(fit.score(je.read(tmp_path / "run.csv", t0=0))["simulation_rmse"], rmse, 1e-3)
    assert je.check_gradients(model, data).to_frame().min().min() < 1e-6
    loss = je.loss_function(model, data)
    assert_allclose(
        loss(optimize.minimize(loss, loss.start, method="Powell").x), fit.loss, atol=0.01
    )
    known = model.replace(initial={"x": 2.0})
    best = je.design(known, je.Data([4.0], {"y": 0}, t0=0), vary={"time": (0, 10)})
    assert_allclose(best.data.time, 1.0, rtol=0.01)  # 1 / k


def test_one_step_errors_are_a_regression():
    model, data, *_ = decay()
    y = data["y"]
    fit = je.fit(model.replace(initial={"x": y[0]}), data[1:], objective=je.EquationError())
    later = y[1:]
    assert_allclose(
        fit.estimates["k"], -4 * np.log(later[1:] @ later[:-1] / (later[:-1] @ later[:-1])), 1e-4
    )


def test_parameters_that_adapt():
    model, data, values, _ = decay()
    near = model.with_values({"initial.x": values[1], "k": 0.55})
    tracked = je.filter(je.track(near, "k", sd=0.1), data)
    assert_allclose(tracked.mean["k"][-1], values[0], rtol=0.01)
    scaled = near.replace(observe=lambda t, x, u, p: {"y": p.g * x.x}, params={"k": 0.5, "g": 0.0})
    x = exact_decay(TIME, values[1], 0.5)
    gain = je.filter(scaled, data, method=je.RPE({"g": 1.0})).parameters.mean["g"][-1]
    assert_allclose(gain, x @ data["y"] / (x @ x + 0.02**2), rtol=1e-5)


def test_em_finds_the_variance_of_a_sample():
    y = np.random.default_rng(1).normal(0, 2, 50)
    model = je.Model(
        step=lambda t, x, u, p: {"x": 0 * x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": je.Normal(0, 1)},
        process_noise={"x": 1.0},
        measurement_noise={"y": je.Param(1.0)},
    )
    data = je.Data(np.arange(50), {"y": y})
    for fit in je.em(model, data), je.fit(model, data, optimizer=je.EM()):
        assert_allclose(fit.estimates["measurement_noise.y"], np.sqrt(np.mean(y**2) - 1), rtol=1e-3)
        assert_allclose(fit.log_likelihood, stats.norm.logpdf(y, 0, np.sqrt(np.mean(y**2))).sum())


def test_switches_bounds_events_dead_times_and_algebraic_states():
    model = je.Model(
        drift=lambda t, x, u, p: {"level": jnp.where(t > 1, u.feed, 0)},
        algebraic=lambda t, x, u, p: {"root": x.root**2 - 1 - x.level},
        observe=lambda t, x, u, p: {"y": x.root},
        initial={"level": 0.0, "root": 1.0},
        inputs=["feed"],
        delay={"feed": 0.5},
        bounds={"level": (None, 8)},
        events={"drain": lambda t, x, u, p: {"level": x.level - u.drain}},
    )
    data = je.Data([0, 2, 3, 6], {"feed": [1, 3, 3, 3], "drain": [np.nan, np.nan, 2, np.nan]})
    assert_allclose(je.simulate(model, data).outputs["y"], np.sqrt([1, 2, 4, 9]), rtol=1e-6)


def test_models_are_compared_validated_and_studied(tmp_path):
    model, data, (k, a), _ = decay()
    fits = {"free": je.fit(model, data), "held": je.fit(model.replace(initial={"x": 2.0}), data)}
    best = stats.norm.logpdf(data["y"], exact_decay(TIME, a, k), 0.02).sum()
    assert_allclose(je.compare(fits).to_frame().log_likelihood["free"], best, rtol=1e-5)
    early = optimize.curve_fit(exact_decay, TIME[:16], data["y"][:16])[0]
    held = je.cross_validate(model, data, folds=[TIME[15]]).predictions
    assert_allclose(held.predicted[:8], exact_decay(TIME[16:], *early), rtol=1e-4)
    slopes = je.sensitivity(model, data).to_frame().loc["y", "k"]["derivative"]
    assert_allclose(slopes, -TIME * np.exp(-TIME), rtol=1e-4)
    cooling = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
    trained = je.fit(model, [data] * 4, optimizer=cooling, batch_size=2)
    assert_allclose(list(trained.estimates.values()), [k, a], rtol=1e-3)
    assert "decay_state_x" in je.export(model, tmp_path / "decay.c")[0].read_text()


def test_no_verb_or_method_is_left_out():
    text = Path(__file__).read_text("utf-8")
    for name in je.__all__:
        value = getattr(je, name)
        if inspect.isfunction(value) or (inspect.isclass(value) and je.Method in value.__mro__[1:]):
            assert f"je.{name}(" in text
