"""Standard errors, identifiability, profiles and saved fits."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxest as je
from curves import CURVE, LINE, TIME, curve_model, noisy_decay
from support import Linear

LS, DATA = je.LeastSquares(), noisy_decay(4)
OLS = sm.OLS(np.array(DATA["y"]), sm.add_constant(TIME)).fit()


def test_a_straight_line_has_the_statistics_of_ordinary_least_squares():
    fit = je.fit(LINE, DATA, objective=LS)
    assert_allclose(fit.to_frame(), np.c_[OLS.params, OLS.bse, OLS.conf_int()], rtol=1e-6)
    assert_allclose(list(fit.intervals(level=0.8).values()), OLS.conf_int(0.2), rtol=1e-6)
    assert_allclose(fit.correlation, OLS.cov_params() / np.outer(OLS.bse, OLS.bse))
    # statsmodels does not count the noise level as a parameter.
    assert_allclose(
        [fit.log_likelihood, fit.aic, fit.bic], [OLS.llf, OLS.aic + 2, OLS.bic + np.log(25)]
    )
    assert_allclose(fit.profile("b").interval, OLS.conf_int()[1], rtol=1e-4)
    assert (fit.rank, fit.unidentified) == (2, [])


@pytest.mark.parametrize("objective", [LS, je.Likelihood()])
def test_known_noise_is_not_rescaled(objective):
    fit = je.fit(LINE.replace(measurement_noise={"y": 0.3}), DATA, objective=objective)
    assert_allclose(
        list(fit.stderr.values()), 0.3 * np.sqrt(np.diag(OLS.normalized_cov_params)), rtol=1e-6
    )
    assert_allclose(fit.log_likelihood, stats.norm.logpdf(OLS.resid, scale=0.3).sum())


def test_the_profile_of_a_noise_level():
    fit = je.fit(LINE.replace(measurement_noise={"y": je.Param(1.0)}), DATA)
    sd = np.sqrt(OLS.ssr / 25)

    def excess(s):
        return 25 * (np.log(s / sd) + (sd**2 / s**2 - 1) / 2) - stats.chi2.ppf(0.95, 1) / 2

    profile = fit.profile("measurement_noise.y")
    assert_allclose(
        profile.interval,
        [optimize.brentq(excess, *ends) for ends in ((0.01, sd), (sd, 9))],
        rtol=1e-4,
    )
    assert_allclose(fit.stderr["measurement_noise.y"], sd / np.sqrt(50), rtol=1e-5)
    assert "closed on both sides" in repr(profile)
    assert profile.plot().axes[0].get_xlabel() == "measurement_noise.y"
    assert len(profile.to_frame()) > 8


def test_a_profile_at_chosen_values_is_the_parabola_of_a_straight_line():
    fit, slopes = je.fit(LINE, DATA, objective=LS), np.linspace(-1, 0.5, 40)
    losses = fit.profile("b", values=slopes).to_frame()["loss"]
    expected = [25 * np.var(DATA["y"] - slope * TIME) for slope in slopes]
    assert_allclose(np.interp(slopes, losses.index, losses), expected, rtol=1e-8)
    with pytest.raises(je.InputError, match="'k' needs values strictly between 0 and inf, not -1"):
        je.fit(CURVE, DATA, objective=LS).profile("k", values=[1, -1])
    with pytest.raises(je.InputError, match="values must be a list"):
        fit.profile("b", values=20)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    fits = je.fit_each(CURVE, [noisy_decay(seed, sd=0.15) for seed in range(200)], objective=LS)
    for name, truth in ("a", 2), ("k", 0.5):
        covered = np.mean(
            [fit.intervals()[name][0] <= truth <= fit.intervals()[name][1] for fit in fits]
        )
        assert 0.91 <= covered <= 0.98


@pytest.mark.parametrize("objective", [LS, je.Likelihood()])
@pytest.mark.parametrize("lower", [0, None])
def test_only_a_product_can_be_identified(objective, lower):
    free = {"a": je.Param(1.0), "k1": je.Param(1.0, lower=lower), "k2": je.Param(3.0, lower=lower)}
    fit = je.fit(
        curve_model(lambda t, p: p.a * jnp.exp(-p.k1 * p.k2 * t), 0.05, **free),
        DATA,
        objective=objective,
    )
    plain = je.fit(CURVE.replace(measurement_noise={"y": 0.05}), DATA, objective=objective)
    k1, k2 = fit.estimates["k1"], fit.estimates["k2"]
    assert "'k1', 'k2' are tangled" in repr(fit)
    assert (fit.rank, fit.stderr["k1"], fit.stderr["k2"]) == (2, np.inf, np.inf)
    assert fit.unidentified == [pytest.approx({"k1": 1, "k2": -k2 / k1}, rel=1e-3)]
    assert_allclose(fit.stderr["a"], plain.stderr["a"], rtol=1e-3)
    if lower == 0:
        profile = fit.profile("k1")
        assert "flat" in profile.message
        assert profile.interval == (0, np.inf)


def test_a_profile_that_is_open_on_one_side():
    """The data show only that the rise is over by the first sample."""
    time, y = TIME[4:], 1 + 0.05 * np.cos(7 * TIME[4:]) - 0.04 * (np.arange(21) == 0)
    fit = je.fit(
        curve_model(lambda t, p: 1 - jnp.exp(-p.k * t), 0.05, k=je.Param(1.0, lower=0)),
        je.Data(time, {"y": y}),
    )
    profile = fit.profile("k")

    def excess(k):
        return (
            -stats.norm.logpdf(y, 1 - np.exp(-k * time), 0.05).sum()
            - fit.loss
            - stats.chi2.ppf(0.95, 1) / 2
        )

    assert "open above" in profile.message
    assert_allclose(
        profile.interval, [optimize.brentq(excess, 0.1, fit.estimates["k"]), np.inf], rtol=1e-3
    )


@pytest.mark.parametrize("missing", [0.95, 1.0])
def test_a_channel_that_is_mostly_or_wholly_missing(missing):
    system = Linear.random(5).but(R=np.diag([0.5, 0.5]))
    y = np.array(je.simulate(system.model(), je.Data(np.arange(200), {"u": 0}), key=1).outputs["y"])
    y[np.arange(200) % 20 < 20 * missing, 1] = np.nan
    data = je.Data(np.arange(200), {"u": 0, "y": y})
    fit = je.fit(system.model(measurement_noise={"y": je.Param([1.0, 1.0])}), data)
    sds = fit.estimates["measurement_noise.y"]
    assert fit.converged
    assert_allclose(fit.loss, -system.but(R=np.diag(sds**2)).posterior(data)[2])
    assert_allclose(sds[0], 0.5**0.5, atol=3 * fit.stderr["measurement_noise.y"][0])
    assert ("say nothing about 'measurement_noise.y[1]'" in repr(fit)) == (missing == 1)


def test_a_saved_fit_loads_whole(tmp_path):
    params = {
        "a": je.Param(1.0, per_run=True),
        "k": je.Param(1.0, lower=0.9),
        "idle": je.Param([1.0, 2.0]),
    }
    model = CURVE.replace(params=params, measurement_noise={"y": je.Param(0.1)})
    fit, path = je.fit(model, [DATA, noisy_decay(5)], objective=LS), tmp_path / "fit.json"
    fit.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = je.FitResult.load(path, model)
    assert repr(loaded) == repr(fit)
    assert loaded.to_frame().equals(fit.to_frame())
    assert loaded.models["run 2"].params.a == fit.estimates["a[run 2]"]
    assert len(loaded.plot().axes[0].lines[0].get_ydata()) == len(fit.history)
    with pytest.raises(je.InputError, match="loaded without its data"):
        loaded.profile("k")
    with pytest.raises(je.InputError, match="another model"):
        je.FitResult.load(path, LINE)
    text = path.read_text()
    for changed, message in (
        (text[:200], "damaged"),
        (text.replace('"history"', '"story"'), "damaged"),
        (text.replace('"version": 1', '"version": 2'), "format version 2"),
        ("[]", "not a jaxest-fit file"),
    ):
        path.write_text(changed)
        with pytest.raises(je.InputError, match=message):
            je.FitResult.load(path, model)


def test_check_gradients_follows_the_theory_and_spots_a_kink():
    smooth = curve_model(lambda t, p: jnp.exp(p.a), a=je.Param(1.0))
    check = je.check_gradients(smooth, je.Data([0], {"y": 0}), objective=LS)
    errors = check.to_frame().loc["a"]
    assert_allclose(check.gradient["a"], 2 * np.e**2)
    assert_allclose(
        errors.loc[1e-2], [np.expm1(0.02) / 0.02 - 1, np.sinh(0.02) / 0.02 - 1], rtol=1e-6
    )
    assert check.not_smooth == ()
    assert len(check.times) == 4
    assert "in the optimiser's coordinates" in repr(check)
    assert check.plot().axes[0].get_yscale() == "log"
    kinked = curve_model(
        lambda t, p: p.a + jnp.maximum(p.b, 1.0) * t, a=je.Param(1.0), b=je.Param(1.0)
    )
    check = je.check_gradients(kinked, DATA, objective=LS)
    assert check.not_smooth == ("b",)
    assert "not smooth in 'b'" in repr(check)
