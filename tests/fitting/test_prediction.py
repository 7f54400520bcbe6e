"""Predictions and derived quantities carry the estimates' uncertainty, by the delta method."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxest as je
from curves import curve_model
from sensors import BATCH, BATCHES

TIME, LATER = np.arange(8.0), np.array([9.0, 12.0])


def growth(noise=0.2, **changes):
    arguments = {
        "step": lambda t, x, u, p: {"x": x.x * jnp.exp(p.k)},
        "observe": lambda t, x, u, p: {"y": p.gain * x.x},
        "initial": {"x": je.Param(1.2)},
        "params": {"k": je.Param(0.2), "gain": 1.0},
        "measurement_noise": noise and {"y": noise},
        "dt": 1,
    }
    return je.Model(**arguments | changes)


def measured(seed=0):
    return je.Data(TIME, {"y": np.exp(0.3 * TIME) + np.random.default_rng(seed).normal(0, 0.2, 8)})


def by_scipy(times, **options):
    """The curve and its delta-method covariance, from `curve_fit`."""
    (a, k), cov = optimize.curve_fit(
        lambda t, a, k: a * np.exp(k * t), TIME, measured()["y"], [1, 0.3], xtol=1e-14, **options
    )
    slopes = np.exp(k * times)[:, None] * np.c_[np.ones(len(times)), a * times]
    return a * np.exp(k * times), np.sqrt(np.diag(slopes @ cov @ slopes.T)), k, cov[1, 1] ** 0.5


@functools.cache
def squares():
    return je.fit(growth(None), measured(), objective=je.LeastSquares())


def test_a_forecast_has_the_delta_methods_band():
    mean, sd, _, _ = by_scipy(LATER)
    found = squares().predict(LATER)
    assert isinstance(found, je.StateEstimate)
    assert_allclose([found.mean["x"], found.outputs.mean["y"]], [mean, mean], rtol=1e-6)
    assert_allclose([found.std["x"], found.outputs.std["y"]], [sd, sd], rtol=1e-4)
    assert_allclose(found.cov[:, 0, 0], sd**2, rtol=1e-4)
    assert list(found.to_frame()) == ["x", "x.sd", "y", "y.sd"]


def test_the_plot_has_the_prediction_interval_of_regression():
    mean, sd, _, _ = by_scipy(LATER)
    half = stats.t.ppf(0.975, 6) * np.sqrt(sd**2 + squares().loss / 6)
    figure = squares().predict(LATER).plot()
    dotted = [line.get_ydata() for line in figure.axes[0].lines if line.get_linestyle() == ":"]
    assert_allclose(dotted, [mean - half, mean + half], rtol=1e-4)
    assert "new measurement" in " ".join(text.get_text() for text in figure.legends[0].texts)


def test_a_doubling_time_and_its_interval():
    _, _, k, stderr = by_scipy(LATER)
    found = squares().derive(
        lambda p: {"doubling": np.log(2) / p.k, "two": p["initial.x"] * np.r_[1.0, 2]}
    )
    wanted = np.log(2) / k, np.log(2) / k**2 * stderr
    assert_allclose([found.estimates["doubling"], found.stderr["doubling"]], wanted, rtol=1e-4)
    assert_allclose(found.intervals()["doubling"], stats.t.interval(0.95, 6, *wanted), rtol=1e-4)
    assert_allclose(found.stderr["two"], squares().stderr["initial.x"] * np.r_[1, 2])
    assert "doubling" in repr(found)
    assert len(found.plot().axes) == 2
    with pytest.raises(je.InputError, match="must return a dict"):
        squares().derive(lambda p: p.k)


def test_a_saved_fit_predicts_the_same(tmp_path):
    squares().save(tmp_path / "fit.json")
    loaded = je.FitResult.load(tmp_path / "fit.json", growth(None))
    assert_allclose(loaded.predict(LATER).std["x"], by_scipy(LATER)[1], rtol=1e-4)
    with pytest.raises(je.InputError, match="before the start"):
        loaded.predict([-1, 2])


@pytest.mark.slow
def test_bands_cover_the_truth():
    fits = je.fit_each(growth(), [measured(seed) for seed in range(200)])
    found = [fit.predict(LATER) for fit in fits]
    errors = np.array([(f.mean["x"] - np.exp(0.3 * LATER)) / f.std["x"] for f in found])
    covered = np.mean(np.abs(errors) < 1.96, axis=0)
    assert np.all((covered >= 0.91) & (covered <= 0.98))


def test_only_what_an_unidentified_direction_moves_is_unbounded():
    fit = je.fit(
        growth(None, params={"k": je.Param(0.2), "gain": je.Param(2.0, lower=0)}),
        measured(),
        objective=je.LeastSquares(),
    )
    with pytest.warns(RuntimeWarning, match="do not determine 'x'"):
        found = fit.predict(LATER)
    assert np.isinf(found.std["x"]).all()
    assert_allclose(found.outputs.std["y"], by_scipy(LATER)[1], rtol=1e-3)
    with pytest.warns(RuntimeWarning, match="do not determine 'gain'"):
        both = fit.derive(lambda p: {"gain": p.gain, "product": p.gain * p["initial.x"]})
    assert both.stderr["gain"] == np.inf
    assert both.stderr["product"] == pytest.approx(squares().stderr["initial.x"], rel=1e-3)
    assert len(found.plot().axes) == 2


def test_a_forecast_adds_the_uncertain_trend_to_the_filters_variance():
    """A random walk with a trend, measured exactly: the variance is `h q + h^2 q / n`."""
    model = je.Model(
        step=lambda t, x, u, p: {"x": x.x + p.trend + u.push},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": 0.0},
        inputs=["push"],
        params={"trend": je.Param(0.0)},
        process_noise={"x": 0.5},
        dt=1,
    )
    y = np.r_[0, np.random.default_rng(0).normal(1, 0.5, 10).cumsum()]
    fit = je.fit(model, je.Data(np.arange(11), {"y": y, "push": 0.25}))
    found = fit.predict(je.Data([*range(11), 14], {"y": [*y, np.nan], "push": 0.25}))
    assert found.mean["x"][-1] == pytest.approx(1.4 * y[-1])
    assert found.std["x"][-1] == pytest.approx(0.5 * np.sqrt(4 + 16 / 10), rel=1e-5)
    blind = fit.predict([14])
    assert blind.mean["x"][0] == pytest.approx(1.4 * y[-1])
    assert blind.std["x"][0] == pytest.approx(0.5 * np.sqrt(14 + 196 / 10), rel=1e-5)


def test_each_run_of_a_joint_fit_is_predicted_with_its_own_values():
    runs = {"a": measured(), "b": je.Data(TIME, {"y": 2 * measured(1)["y"]})}
    fit = je.fit(growth(initial={"x": je.Param(1.2, per_run=True)}), runs)
    for name in runs:
        found = fit.predict({name: je.Data(TIME)})
        assert found.mean["x"][0] == pytest.approx(fit.estimates[f"initial.x[{name}]"])
        assert found.std["x"][0] == pytest.approx(fit.stderr[f"initial.x[{name}]"])
    with pytest.raises(je.InputError, match="which run"):
        fit.predict(LATER)


def test_the_band_of_a_logarithmic_mean_is_formed_on_the_logarithms():
    y = np.exp(np.random.default_rng(0).normal(0, 1.5, 4))
    model = curve_model(lambda t, p: p.a + 0 * t, 1.5, a=je.Param(1.0, lower=0))
    objective = je.Likelihood(errors=je.Logarithmic())
    axes = (
        je.fit(model, je.Data(np.arange(4), {"y": y}), objective=objective)
        .predict([0, 1])
        .plot()
        .axes
    )
    heights = [band.get_paths()[0].vertices[:, 1] for band in axes[0].collections]
    sds = 1.5 * np.sqrt([[1 / 4], [1 + 1 / 4]])
    expected = stats.gmean(y) * np.exp(stats.norm.ppf([0.025, 0.975]) * sds)
    assert_allclose([[own.min(), own.max()] for own in heights], expected, rtol=1e-3)


def test_a_new_run_is_not_given_the_guess_of_its_own_value():
    fit, new = je.fit(BATCH, BATCHES), je.Data(np.arange(3), {"y": [2.5, 3.0, 3.6]})
    for call in fit.predict, fit.score:
        with pytest.raises(je.InputError, match=r"no value of 'initial\.X'"):
            call([(BATCH, new)])
    with pytest.raises(je.InputError, match="values of their own"):
        je.fit(BATCH, {"A": BATCHES["A"]}).score({"C": new})
    with pytest.warns(UserWarning, match="taken as exact"):
        given = fit.predict([(BATCH.with_values({"initial.X": 2.5}), new)])
    known = fit.predict([(BATCH.replace(initial={"X": 2.5}), new)])
    assert_allclose(
        [given.mean["X"], known.mean["X"]], [2.5 * fit.estimates["gain"] ** new.time] * 2
    )
