"""Mini-batches, early stopping, checkpoints and networks."""

import functools
import json
import subprocess
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxest as je

pytestmark = pytest.mark.filterwarnings("ignore:Trained for")
TIME = np.linspace(0, 4, 12)
DECAY = je.Model(
    drift=lambda t, x, u, p: {"x": -p.k * x.x},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": je.Param(1.5, lower=0)},
    params={"k": je.Param(1.0, lower=0, prior=je.Normal(0.4, 0.01))},
    measurement_noise={"y": 0.1},
)
RANDOM = np.random.default_rng(0)
RUNS = [je.Data(TIME, {"y": RANDOM.normal(2 * np.exp(-0.5 * TIME), 0.1)}) for _ in range(40)]
STEPS = 1500
COOLING = {"optimizer": optax.adam(optax.cosine_decay_schedule(0.03, STEPS)), "max_steps": STEPS}


def gaps(found, expected):
    """In standard errors."""
    frame = expected.to_frame()
    return np.abs(found.to_frame()["estimate"] - frame["estimate"]) / frame["stderr"]


@pytest.mark.parametrize("objective", [je.Likelihood(), je.LeastSquares()], ids=type)
def test_mini_batches_of_unlike_runs_weigh_the_prior_as_the_whole_does(objective):
    late = [je.Data(TIME, {"y": run["y"] + 0.05}, below={"y": TIME == 4}) for run in RUNS[:9]]
    runs = RUNS + late * isinstance(objective, je.Likelihood)
    found = je.fit(DECAY, runs, objective=objective, batch_size=8, **COOLING)
    expected = je.fit(DECAY, runs, objective=objective)
    assert gaps(found, expected).max() < 0.2
    assert not found.converged
    assert len(found.history) == len(found.trajectory) == STEPS + 1
    assert_allclose(found.loss, expected.loss, atol=0.05)


def test_values_per_run_are_trained_too():
    model = DECAY.replace(initial={"x": je.Param(1.5, lower=0, per_run=True)})
    found = je.fit(model, RUNS[:6], batch_size=3, **COOLING)
    assert gaps(found, je.fit(model, RUNS[:6])).max() < 0.2


TANK = je.Model(
    drift=lambda t, x, u, p: {"x": p.gain * u.u - p.k * x.x},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": je.Param(0.5)},
    inputs=["u"],
    delay={"u": 0.25},
    params={"k": je.Param(0.5, lower=0), "gain": je.Param(1.0)},
    measurement_noise={"y": 0.1},
)


@pytest.mark.parametrize("noise", [None, {"x": je.Param(0.2)}], ids=["simulated", "filtered"])
def test_windows_of_one_long_run_find_its_optimum(noise):
    plan = je.Data(np.arange(1500) / 5, {"u": np.random.default_rng(1).normal(size=150).repeat(10)})
    truth = TANK.replace(process_noise=noise)
    data, model = je.simulate(truth, plan, key=0).data, truth.with_values({"k": 1.0, "gain": 0.6})
    assert gaps(je.fit(model, data, batch_size=8, **COOLING), je.fit(model, data)).max() < 0.6
    model = model.replace(observe=lambda t, x, u, p: {"unmeasured": 2 * x.x, "y": x.x})
    stopped = je.fit(model, data[:1000], batch_size=8, validation=data[1000:], max_steps=60)
    rest = je.log_likelihood(stopped.model, data[:1000]) - je.log_likelihood(stopped.model, data)
    assert_allclose(stopped.learning_curve["validation"].min(), rest, rtol=1e-6)


def test_the_looser_tolerance_is_given_up_where_it_would_show():
    time = np.linspace(0, 60, 12)
    runs = [je.Data(time, {"y": 2 * np.exp(RANDOM.normal(-0.5 * time, 0.1))}) for _ in range(8)]
    model = DECAY.replace(params={"k": je.Param(0.45, lower=0)})
    objective = je.Likelihood(errors=je.Logarithmic())
    found = je.fit(model, runs, objective=objective, batch_size=4, **COOLING)
    assert gaps(found, je.fit(model, runs, objective=objective)).max() < 0.3


def wavy(network, apply):
    return je.Model(
        observe=lambda t, x, u, p: {"y": p.slope * t + apply(p.net, t[None])[0]},
        params={"net": je.Param(network), "slope": je.Param(0.1)},
        measurement_noise={"y": 0.3},
    )


def few(count, seed):
    random = np.random.default_rng(seed)
    times = np.sort(random.uniform(-2, 2, (count, 4)))
    return [je.Data(t, {"y": random.normal(np.sin(2 * t), 0.3)}) for t in times]


@functools.cache
def stopped_early():
    network = eqx.nn.MLP(1, 1, 44, 2, key=jax.random.key(0))
    options = {"batch_size": 2, "validation": few(30, 1), "max_steps": 5000}
    return je.fit(wavy(network, lambda net, x: net(x)), few(6, 0), **options)


def test_early_stopping_keeps_the_best_point():
    fit = stopped_early()
    curve, model = fit.learning_curve, fit.model
    assert fit.message.startswith("Stopped early")
    assert 0 < curve["validation"].idxmin() < curve.index[-1] < 5000
    assert_allclose(curve["validation"].min(), -je.log_likelihood(model, few(30, 1)))
    assert_allclose(fit.loss, -je.log_likelihood(model, few(6, 0)))
    assert [axes.get_title("left") for axes in fit.plot().axes[:2]] == [*curve.columns + " loss"]


def test_a_large_network_has_a_short_summary_and_says_what_is_uncertain(tmp_path):
    fit = stopped_early()
    assert "2113 numbers" in repr(fit)
    assert "taken as known" in " ".join(repr(fit).split())
    squares = sum(np.sum(run.time**2) for run in few(6, 0))
    assert_allclose(fit.stderr["slope"], 0.3 / np.sqrt(squares), rtol=1e-4)
    assert np.isnan(fit.stderr["net"].layers[0].weight).all()
    assert len(repr(fit).splitlines()) < 15
    with pytest.warns(RuntimeWarning, match="is unknown"):
        predicted = fit.predict(few(1, 5)[0]).outputs
    assert np.isfinite(predicted.mean["y"]).all()
    assert np.isnan(predicted.std["y"]).all()
    fit.save(tmp_path / "fit.json")
    loaded = je.FitResult.load(tmp_path / "fit.json", fit.model)
    assert repr(loaded) == repr(fit)
    assert loaded.learning_curve.equals(fit.learning_curve)


@pytest.mark.parametrize("kind", ["linen", "nnx"])
def test_networks_of_flax_are_parameters_as_they_are(kind, tmp_path):
    from flax import linen, nnx

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        if kind == "linen":
            module = linen.Sequential([linen.Dense(12), jnp.tanh, linen.Dense(1)])
            model = wavy(module.init(jax.random.key(0), jnp.ones(1)), module.apply)
        else:
            rngs = nnx.Rngs(0)
            layers = nnx.Linear(1, 12, rngs=rngs), jnp.tanh, nnx.Linear(12, 1, rngs=rngs)
            dropout = nnx.Dropout(0.1, deterministic=True, rngs=rngs)
            model = wavy(nnx.Sequential(*layers, dropout), lambda net, x: net(x))
        fit = je.fit(model, few(60, 0), batch_size=16, validation=few(30, 1))
        assert len(fit.to_frame()) == 38
        assert type(fit.estimates["net"]) is type(model.params.net)
        fit.save(tmp_path / "fit.json")
        loaded = je.FitResult.load(tmp_path / "fit.json", model).model
        time = np.linspace(-1.8, 1.8, 20)
        assert np.abs(je.simulate(loaded, time).outputs["y"] - np.sin(2 * time)).max() < 0.25


def test_steps_back_off_from_where_the_model_fails():
    model = je.Model(
        observe=lambda t, x, u, p: {"y": jnp.sqrt(p.a) + 0 * t}, params={"a": je.Param(1.0)}
    )
    runs = [je.Data(TIME, {"y": RANDOM.normal(0.3, 0.01, len(TIME))}) for _ in range(4)]
    rates = optax.cosine_decay_schedule(0.7, 400)
    fit = je.fit(model, runs, batch_size=2, optimizer=optax.adam(rates), max_steps=400)
    assert "failed in" in fit.message
    assert_allclose(fit.estimates["a"], np.mean([run["y"] for run in runs]) ** 2, rtol=0.01)


def test_a_training_that_is_cut_short_warns():
    with pytest.warns(RuntimeWarning, match="still falling"):
        je.fit(DECAY, RUNS, batch_size=8, optimizer=COOLING["optimizer"], max_steps=15)


def long_fit(path, steps=20_000, rate=0.01):
    noisy = optax.chain(optax.add_noise(0.01, 0.5, key=0), optax.adam(rate))
    return je.fit(DECAY, RUNS, batch_size=4, optimizer=noisy, max_steps=steps, checkpoint=path)


def test_a_killed_training_goes_on_to_the_same_result(tmp_path):
    path, folder = tmp_path / "fit.checkpoint", str(Path(__file__).parent)
    code = f"import sys; sys.path.append({folder!r}); import test_training as t; "
    child = subprocess.Popen([sys.executable, "-c", code + f"t.long_fit({str(path)!r}, 10**9)"])
    try:
        while not path.exists() and child.poll() is None:
            time.sleep(0.05)
    finally:
        child.kill()
        child.wait()
    done = len(json.loads(path.read_text())["rows"])
    resumed, whole = long_fit(path, done + 305), long_fit(None, done + 305)
    assert_allclose(resumed.trajectory, whole.trajectory, rtol=1e-9)
    assert long_fit(path, done + 305).estimates == resumed.estimates
    before = path.read_bytes()
    with pytest.raises(je.InputError, match="another model, start, data or options"):
        long_fit(path, rate=0.02)
    assert path.read_bytes() == before


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "optax"])
def test_any_fit_goes_on_from_its_checkpoint(optimizer, tmp_path):
    options = {"optimizer": optimizer, "checkpoint": tmp_path / "file"}
    with pytest.warns(RuntimeWarning):
        first = je.fit(DECAY, RUNS[:4], max_steps=2, **options)
    second = je.fit(DECAY, RUNS[:4], max_steps=60, **options)
    assert second.converged
    assert second.history[0] == first.history[0]
    assert gaps(second, je.fit(DECAY, RUNS[:4])).max() < 1e-3
    with pytest.raises(je.InputError, match="another model"):
        je.fit(DECAY, RUNS[1:5], **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"batch_size": 0}, "whole number"),
        ({"batch_size": 2, "optimizer": je.GaussNewton(), "objective": je.LeastSquares()}, "optax"),
        ({"batch_size": 2, "starts": 2}, "one start"),
        ({"validation": RUNS[0]}, "among those that are fitted"),
        ({"validation": je.Data(TIME, {"y": np.nan})}, "no measurement"),
        ({"checkpoint": "no/such/folder"}, "no such folder"),
        ({"checkpoint": __file__}, "not a JSON file"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(je.InputError, match=words):
        je.fit(DECAY, RUNS[:4], **options)
