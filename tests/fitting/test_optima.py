"""Finding the optimum: hard regressions, dead terms, rivals, failing starts and oscillators."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import curves
import jaxest as je
from nist import Regression

NIST = "Bennett5 Eckerle4 Gauss1 Lanczos3 MGH09 Misra1a Nelson Thurber".split()
TIME = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])
NOISE = np.random.default_rng(0).normal(size=201)


def curve_model(*args, **params):
    return curves.curve_model(*args, **params).replace(step=None, initial=None)


def text_of(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("name", NIST)
def test_nists_certified_values_from_both_starts(name, reference):
    problem = Regression.read(reference / "nist" / f"{name}.dat")
    for start in problem.starts:
        for optimizer in None, je.GaussNewton():
            fit = je.fit(problem.model(start), problem.data, optimizer=optimizer)
            assert_allclose(list(fit.estimates.values()), problem.certified, rtol=1e-4)
            assert_allclose(list(fit.stderr.values()), problem.stderr, rtol=1e-3)


@pytest.mark.parametrize("gradient", [None, je.FiniteDifference(central=True)], ids=type)
def test_gauss_newton_takes_an_estimated_noise_a_prior_and_a_bound(gradient):
    y = 3 * np.exp(-0.4 * TIME) - 0.1 + 0.05 * NOISE[:10]
    model = curve_model(
        lambda t, p: p.a * jnp.exp(-p.k * t) + p.floor,
        je.Param(5.0),
        a=je.Param(30.0),
        k=je.Param(0.01, lower=0, prior=je.Normal(0.5, 0.02)),
        floor=je.Param(1.0, lower=0, upper=2),
    )

    def loss(v):
        errors = (y - v[0] * np.exp(-v[1] * TIME) - v[2]) / v[3]
        return errors @ errors / 2 + 10 * np.log(v[3]) + ((v[1] - 0.5) / 0.02) ** 2 / 2

    bounds = (None, None), (0, None), (0, 2), (1e-3, None)
    expected = optimize.minimize(loss, [3, 0.5, 0, 0.1], bounds=bounds, tol=1e-14).x
    fit = je.fit(model, je.Data(TIME, {"y": y}), optimizer=je.GaussNewton(), gradient=gradient)
    assert_allclose(list(fit.estimates.values()), expected, rtol=1e-4, atol=1e-6)
    assert "'floor' ended on its bound" in text_of(fit)


def two_decays(t, a, k, b, m):
    return a * jnp.exp(-k * t) + b * jnp.exp(-m * t)


DECAYS = curve_model(
    lambda t, p: two_decays(t, p.a, p.k, p.b, p.m),
    **{name: je.Param(1.0, lower=0) for name in "akbm"},
)


def test_a_peak_that_has_left_its_data_is_brought_back():
    time = np.linspace(400, 500, 101)
    y = 2 * np.exp(-(((time - 430) / 3) ** 2)) + 0.01 * NOISE[:101]
    peak = curve_model(
        lambda t, p: p.a * jnp.exp(-(((t - p.at) / p.width) ** 2)),
        a=je.Param(1.0, lower=0),
        at=je.Param(470.0),
        width=je.Param(3.0, lower=1, upper=5),
    )
    fit = je.fit(peak, je.Data(time, {"y": y}))
    assert_allclose(list(fit.estimates.values()), [2, 430, 3], rtol=0.01)
    assert "Warning" not in fit.message
    assert np.all(np.diff(fit.history) <= 0)


def test_a_term_too_many_may_be_a_local_minimum_but_a_product_is_none():
    data = je.Data(TIME, {"y": 3 * np.exp(-0.4 * TIME) * (1 - 0.002 * TIME**2)})
    assert "may be a local minimum" in text_of(je.fit(DECAYS, data))
    free = {name: je.Param(1.0) for name in "abk"}
    product = je.fit(curve_model(lambda t, p: p.a * p.b * jnp.exp(-p.k * t), **free), data)
    assert (product.rank, "local minimum" in text_of(product)) == (2, False)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [None, je.ReverseMode()], ids=type)
def test_merged_terms_are_never_given_standard_errors(gradient):
    time, merged = np.linspace(0, 10, 60), 0
    for seed in range(4, 10):
        y = 4 * np.exp(-0.3 * time) + np.random.default_rng(seed).normal(0, 0.05, 60)
        start, data = DECAYS.with_values({"m": 0.1}), je.Data(time, {"y": y})
        fit = je.fit(start, data, gradient=gradient)
        if abs(fit.estimates["k"] / fit.estimates["m"] - 1) < 1e-3:
            merged += 1
            assert np.isinf(fit.stderr["a"])
            assert "may be a local minimum" in fit.message
    assert merged >= 3


def test_a_fit_that_explains_nothing_is_in_doubt_unless_there_is_nothing_else():
    time = np.linspace(0, 40, 60)
    wave = curve_model(lambda t, p: p.a * jnp.sin(p.w * t), a=je.Param(1.0), w=je.Param(1.3))
    fit = je.fit(wave, je.Data(time, {"y": np.sin(2 * time) + 0.1 * NOISE[:60]}))
    assert fit.loss < 1 or "may be a local minimum" in fit.message
    line = curves.LINE.replace(step=None, initial=None)
    assert "Warning" not in je.fit(line, je.Data(time, {"y": NOISE[:60]})).message


def absorbed(t, ka, ke, loss):
    return loss * ka / (ka - ke) * (jnp.exp(-ke * t) - jnp.exp(-ka * t))


@functools.cache
def flip_flop(starts, prior=None):
    """Exchanging the two rates gives the same curve, at another scale."""
    y = absorbed(TIME, 1.5, 0.2, 10) + 0.1 * NOISE[:10]
    model = curve_model(
        lambda t, p: absorbed(t, p.ka, p.ke, p.loss),
        0.1,
        ka=je.Param(1.0, lower=0.01, upper=10, prior=prior),
        ke=je.Param(0.3, lower=0.01, upper=10),
        loss=je.Param(20.0, lower=1, upper=200),
    )
    ka, ke, scale = optimize.curve_fit(absorbed, TIME, y, [1.5, 0.2, 10])[0]
    both = [[ke, ka, scale * ka / ke], [ka, ke, scale]]
    return je.fit(model, je.Data(TIME, {"y": y}), starts=starts), np.array(both), model


@pytest.mark.parametrize("starts", [12, 60])
def test_rival_optima_are_named_and_spanned(starts, tmp_path):
    fit, both, model = flip_flop(starts)
    fit.save(tmp_path / "fit.json")
    for own in fit, je.FitResult.load(tmp_path / "fit.json", model):
        assert list(own.optima) == ["fit.loss", "starts", "ka", "ke", "loss"]
        assert_allclose(own.optima[:2].sort_values("ka").iloc[:, 2:], both, rtol=1e-4)
        assert starts / 2 < own.optima["starts"].sum() <= starts
        assert "do not rule out another optimum" in text_of(own)
        lower, upper = np.transpose(list(own.intervals().values()))
        assert np.all((lower < both.min(axis=0)) & (both.max(axis=0) < upper))
    profile = fit.profile("ka")
    assert_allclose(profile.interval, fit.intervals()["ka"], rtol=0.02)
    assert "allow 2 optima" in profile.message
    assert np.isnan(profile.plot().axes[0].lines[0].get_ydata()).sum() == 1
    for local in lambda: fit.bootstrap(3), lambda: fit.derive(lambda p: {"twice": 2 * p.ka}):
        with pytest.warns(RuntimeWarning, match="other optima"):
            local()


def test_an_optimum_that_a_prior_rules_out_is_kept_but_is_no_rival():
    fit, both, _ = flip_flop(16, je.LogNormal(np.log(1.5), 0.7))
    assert_allclose(fit.optima["ka"][:2], both[::-1, 0], rtol=0.02)
    assert "another optimum" not in text_of(fit)
    assert fit.intervals()["ka"][0] > 1.3
    assert "closed on both sides" in fit.profile("ka").message


def test_the_points_of_one_flat_valley_are_one_optimum():
    free = {name: je.Param(1.0, lower=0) for name in "abk"}
    model = curve_model(lambda t, p: p.a * p.b * jnp.exp(-p.k * t), **free)
    for noise in 0, 0.05:
        fit = je.fit(model, je.Data(TIME, {"y": np.exp(-TIME) + noise * NOISE[:10]}), starts=8)
        assert list(fit.optima["starts"]) == [8]


def test_a_start_that_fails_is_moved_and_counted():
    model = curve_model(lambda t, p: jnp.log(p.a - t / 24), 0.1, a=je.Param(2.0))
    data = je.Data(TIME, {"y": np.log(3 - TIME / 24)})
    fit = je.fit(model, data, starts=[{"a": -5.0}, {"a": 2.0}, {"a": 0.5}])
    assert_allclose(fit.start_losses, fit.loss)
    assert "2 failed at first" in text_of(fit)


def neuron(t, x, u, p):
    return {"V": p.c * (x.V - x.V**3 / 3 + x.R), "R": (p.a - x.V - p.b * x.R) / p.c}


NEURON = je.Model(
    drift=neuron,
    observe=lambda t, x, u, p: {"volts": x.V},
    initial={"V": -1.0, "R": 1.0},
    params={name: je.Param(1.0, lower=0) for name in "abc"},
    measurement_noise={"volts": 0.2},
)
PERIODS = np.linspace(0, 90, 201)


def volts(values):
    a, b, c = values

    def rates(t, x):
        return c * (x[0] - x[0] ** 3 / 3 + x[1]), (a - x[0] - b * x[1]) / c

    return integrate.odeint(rates, [-1, 1], PERIODS, tfirst=True, rtol=1e-10, atol=1e-12)[:, 0]


def test_multiple_shooting_finds_the_period_that_an_ordinary_fit_misses():
    y = volts([0.2, 0.2, 3]) + 0.2 * NOISE
    y[60:90] = np.nan
    used, data = np.isfinite(y), je.Data(PERIODS, {"volts": y})
    best = optimize.least_squares(lambda v: (volts(v) - y)[used] / 0.2, [0.2, 0.2, 3], "3-point")
    poor = NEURON.with_values({"a": 0.1, "b": 0.5, "c": 7.0})
    with warnings.catch_warnings(action="ignore"):
        assert "MultipleShooting()" in text_of(je.fit(poor, data, max_steps=100))
    fit = je.fit(poor, data, optimizer=je.MultipleShooting())
    assert_allclose(list(fit.estimates.values()), best.x, rtol=2e-3)
    assert_allclose(fit.covariance, np.linalg.inv(best.jac.T @ best.jac), rtol=0.15)
    assert "MultipleShooting" not in text_of(fit)


@pytest.mark.parametrize("segments", [None, 8])
def test_it_starts_where_whole_runs_blow_up(segments):
    model = je.Model(
        step=lambda t, x, u, p: {"x": x.x + p.r * x.x**2 / 50},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": je.Param(1.0, per_run=True)},
        params={"r": je.Param(4.0)},
    )
    paths = [[0.5], [0.8]]
    for path, rows in zip(paths, (60, 45), strict=True):
        while len(path) < rows:
            path.append(path[-1] + path[-1] ** 2 / 50)
    given = model, [je.Data(np.arange(len(path)), {"y": path}) for path in paths]
    with pytest.raises(je.NumericalError, match="cannot start"):
        je.fit(*given, objective=je.LeastSquares())
    fit = je.fit(*given, objective=je.LeastSquares(), optimizer=je.MultipleShooting(segments))
    assert_allclose(list(fit.estimates.values()), [1, 0.5, 0.8], rtol=1e-6)


def test_segments_are_a_count():
    with pytest.raises(je.InputError, match="segments"):
        je.MultipleShooting(2.5)
