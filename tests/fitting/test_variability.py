"""Mixed effects, against statsmodels, R, closed forms and integrals by SciPy."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxest as je
import theophylline
from jaxest._cli import main

P = je.Param
TIME = np.arange(6.0)
SPREAD = np.array([[0.64, 0.12], [0.12, 0.09]])


def line(variability):
    return je.Model(
        observe=lambda t, x, u, p: {"y": p.a + p.b * t + p.c * u.dose},
        inputs=["dose"],
        params={"a": P(0.5), "b": P(0.5), "c": P(0.5)},
        measurement_noise={"y": P(1.0)},
        variability=variability,
    )


def campaign(spread, seed=0, count=25):
    """Runs of unequal lengths, some with a single measurement, and a covariate."""
    random, runs, frames = np.random.default_rng(seed), {}, []
    for run in range(count):
        a, b = random.multivariate_normal([2, -0.5], spread)
        t, dose = TIME[: 6 - run % 6], random.uniform(0, 2)
        y = a + b * t + 0.7 * dose + random.normal(0, 0.3, len(t))
        runs[f"r{run:02}"] = je.Data(t, {"y": y, "dose": dose})
        frames.append(pd.DataFrame({"t": t, "y": y, "dose": dose, "run": f"r{run:02}"}))
    return runs, pd.concat(frames, ignore_index=True)


@functools.cache
def correlated():
    runs, frame = campaign(SPREAD)
    fit = je.fit(line(je.Covariance(["a", "b"], P(np.eye(2)))), runs)
    peer = smf.mixedlm("y ~ t + dose", frame, groups="run", re_formula="~t")
    return fit, peer.fit(reml=False, method="bfgs", gtol=1e-9), runs


def test_a_linear_model_is_statsmodels():
    fit, peer, runs = correlated()
    assert_allclose([fit.log_likelihood, je.log_likelihood(fit.model, runs)], peer.llf, atol=1e-6)
    assert_allclose([fit.estimates[name] for name in "abc"], peer.fe_params, atol=1e-4)
    assert_allclose([fit.stderr[name] for name in "abc"], peer.bse_fe, rtol=2e-3)
    assert_allclose(fit.estimates["variability"], peer.cov_re, atol=1e-4)
    assert_allclose(fit.aic, peer.aic, atol=1e-5)
    effects = pd.DataFrame(peer.random_effects).T.to_numpy()
    assert_allclose(fit.individual[["a", "b"]], peer.fe_params.to_numpy()[:2] + effects, atol=1e-4)
    sds = [np.sqrt(np.diag(cov)) for cov in peer.random_effects_cov.values()]
    assert_allclose(fit.individual[["a.sd", "b.sd"]], sds, atol=1e-4)
    assert_allclose(fit.models["r03"].params.a, fit.individual.loc["r03", "a"])


def test_the_summary_gives_spreads_correlations_and_shrinkage():
    fit, peer, _ = correlated()
    rows = {row[0]: row for row in fit._tables()[1].rows}
    sds, effects = np.sqrt(np.diag(peer.cov_re)), pd.DataFrame(peer.random_effects).T.to_numpy()
    for name, sd, own in zip("ab", sds, effects.T, strict=True):
        assert rows[name][3] < rows[name][2] == pytest.approx(sd, abs=1e-4)
        assert rows[name][5] == f"{100 * (1 - np.sqrt(np.mean(own**2)) / sd):.0f} %"
    _, _, correlation, lower, upper, _ = rows["a with b"]
    assert -1 < lower < correlation < upper < 1
    assert_allclose(correlation, peer.cov_re.iloc[0, 1] / sds.prod(), atol=1e-3)
    assert "changes the log-likelihood by 0, and the estimates by up to 0.00" in repr(fit)
    labels = {text.get_text().strip() for text in fit.plot().legends[0].get_texts()}
    assert {"typical", "individual", "percentiles of the data", "median, simulated"} <= labels


def test_the_interval_of_a_balanced_mean_is_students():
    y = np.random.default_rng(1).normal(0, [[1.0]], (8, 1))
    y = y + np.random.default_rng(2).normal(0, 0.8, (8, 4))
    model = line({"a": P(1.0)}).replace(params={"a": P(0.5), "b": 0.0, "c": 0.0})
    fit = je.fit(model, [je.Data(TIME[:4], {"y": own, "dose": 0.0}) for own in y])
    exact = stats.ttest_1samp(y.mean(axis=1), 0).confidence_interval()
    assert_allclose(fit.intervals()["a"], exact, atol=0.01 * np.ptp(exact))


def test_a_spread_that_ends_at_zero_is_reported():
    runs, frame = campaign(np.diag([0.64, 0]), seed=4)
    fit = je.fit(line({"a": P(1.0), "b": P(0.2)}), runs)
    peer = smf.mixedlm("y ~ t + dose", frame, groups="run").fit(
        reml=False, method="bfgs", gtol=1e-9
    )
    assert fit.converged
    assert_allclose(fit.log_likelihood, peer.llf, atol=1e-5)
    assert "The spread of 'b' is zero" in repr(fit)
    assert fit.intervals()["variability.b"][0] == 0 < fit.intervals()["variability.b"][1] < 0.2


def joint(t, values):
    """The mean and the covariance of a random walk whose start and slope vary, with its noise."""
    start, slope, walk, noise, of_start, of_slope = values
    cov = of_start**2 + of_slope**2 * np.outer(t, t) + walk**2 * np.minimum.outer(t, t)
    return start + slope * t, cov + noise**2 * np.eye(len(t))


WALK = je.Model(
    drift=lambda t, x, u, p: {"x": p.slope},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": P(1.0)},
    params={"slope": P(0.3)},
    process_noise={"x": P(0.3)},
    measurement_noise={"y": P(0.2)},
    variability={"initial.x": P(0.5), "slope": P(0.4)},
)
OF_WALK = "initial.x slope process_noise.x measurement_noise.y".split()
OF_WALK += ["variability.initial.x", "variability.slope"]
TRUTH = np.array([1.0, 0.3, 0.3, 0.2, 0.5, 0.4])


@functools.cache
def walks():
    y = np.random.default_rng(0).multivariate_normal(*joint(TIME, TRUTH), 30)
    return y, je.fit(WALK, [je.Data(TIME, {"y": own}) for own in y])


def test_with_process_noise_it_is_the_closed_form():
    y, fit = walks()
    best = optimize.minimize(
        lambda v: -stats.multivariate_normal(*joint(TIME, v)).logpdf(y).sum(), TRUTH
    )
    assert_allclose(fit.loss, best.fun, atol=1e-6)
    assert_allclose([fit.estimates[name] for name in OF_WALK], np.abs(best.x), atol=1e-4)


def test_first_and_second_derivatives_are_those_of_the_closed_form():
    y = walks()[0][0]

    def ours(v):
        model = WALK.with_values(dict(zip(OF_WALK, v, strict=True)))
        return je.log_likelihood(model, je.Data(TIME, {"y": y}))

    def exact(v):
        cov = (
            v[4] ** 2 + v[5] ** 2 * np.outer(TIME, TIME) + v[2] ** 2 * np.minimum.outer(TIME, TIME)
        )
        return jax.scipy.stats.multivariate_normal.logpdf(
            y, v[0] + v[1] * TIME, cov + v[3] ** 2 * np.eye(6)
        )

    assert_allclose(jax.grad(ours)(TRUTH), jax.grad(exact)(TRUTH), rtol=1e-6)
    model, runs = theophylline.closed_form()

    def curved(v):
        return je.log_likelihood(model.with_values({"ka": v[0], "variability.cl": v[1]}), runs[0])

    slope, at = jax.jit(jax.grad(curved)), np.array([1.4, 0.2])
    for function, derivative in (curved, slope), (slope, jax.hessian(curved)):
        differences = [(function(at + h) - function(at - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
        assert_allclose(derivative(at), differences, rtol=1e-4, atol=1e-5)


def test_simulations_draw_the_effects():
    drawn = jax.vmap(lambda key: je.simulate(WALK, TIME, key=key).outputs["y"])
    y, (mean, cov) = drawn(jax.random.split(jax.random.key(0), 8000)), joint(TIME, TRUTH)
    assert_allclose(y.mean(axis=0), mean, atol=0.08)
    assert_allclose(np.cov(y.T), cov, rtol=0.08, atol=0.03)
    assert_allclose(je.simulate(WALK, TIME).outputs["y"], mean)


def test_an_sd_is_of_the_logarithm_the_logit_or_the_number():
    bounds = {
        "plain": {},
        "low": {"lower": 1},
        "high": {"upper": 5},
        "both": {"lower": 1, "upper": 5},
    }
    model = je.Model(
        observe=lambda t, x, u, p: {name: p[name] for name in bounds},
        params={name: P(2.0, **own) for name, own in bounds.items()},
        variability=dict.fromkeys(bounds, 0.5),
    )
    drawn = jax.vmap(lambda key: dict(je.simulate(model, [0], key=key).outputs))
    x = jax.tree.map(np.ravel, drawn(jax.random.split(jax.random.key(0), 4000)))
    odds = (x["both"] - 1) / (5 - x["both"]) * 3
    for effects in x["plain"] - 2, np.log(x["low"] - 1), np.log((5 - x["high"]) / 3), np.log(odds):
        assert stats.kstest(np.asarray(effects), "norm", (0, 0.5)).pvalue > 0.001


def given(y, count, values):
    """The mean and the sd of the walk, given its first measurements."""
    mean, cov = joint(TIME, values)
    signal = cov - values[3] ** 2 * np.eye(6)
    gain = signal[:, :count] @ np.linalg.inv(cov[:count, :count])
    return mean + gain @ (y - mean)[:count], np.sqrt(np.diag(signal - gain @ signal[:count]))


@pytest.mark.parametrize("count", [0, 2])
def test_a_prediction_narrows_as_the_closed_form_does(count):
    (y, *_), fit = walks()
    values = np.array([fit.estimates[name] for name in OF_WALK])
    found = fit.predict(je.Data(TIME, {"y": np.where(np.arange(6) < count, y, np.nan)}))
    mean, sd = given(y, count, values)
    slopes = optimize.approx_fprime(values, lambda v: given(y, count, v)[0], 1e-6)
    extra = np.diag(slopes @ fit.covariance.loc[OF_WALK, OF_WALK].to_numpy() @ slopes.T)
    assert_allclose(found.mean["x"], mean, atol=1e-6)
    assert_allclose(found.outputs.std["y"], np.sqrt(sd**2 + extra), rtol=1e-3)
    half = np.diff(found._bands.outer[:, :, 0], axis=0)[0] / 2
    assert_allclose(half, 2 * np.sqrt(sd**2 + extra + values[3] ** 2), rtol=0.08)


def test_filters_learn_the_effects_of_the_present_run(tmp_path):
    y, online = walks()[0][0], je.Online(WALK)
    found = je.filter(WALK, data := je.Data(TIME, {"y": y}))
    for count, (t, value) in enumerate(zip(TIME, y, strict=True), 1):
        online.update(t, {"y": value}).save(tmp_path / "state.json")
        online = je.Online.load(tmp_path / "state.json", WALK)
        mean, sd = (part[count - 1] for part in given(y, count, TRUTH))
        assert_allclose([found.mean["x"][count - 1], online.mean["x"]], mean, atol=1e-8)
        assert_allclose([found.std["x"][count - 1], online.std["x"]], sd, atol=1e-8)
    mean, cov = joint(TIME, TRUTH)
    gain = np.linalg.solve(cov, 0.16 * TIME)
    slope, sd = 0.3 + gain @ (y - mean), np.sqrt(0.16 * (1 - gain @ TIME))
    assert_allclose([online.parameters["slope"], found.parameters.mean["slope"][-1]], slope)
    assert_allclose(je.smooth(WALK, data).to_frame()[["slope", "slope.sd"]], [[slope, sd]] * 6)


def test_a_filter_says_that_it_does_not_learn_a_noise_level():
    with pytest.warns(UserWarning, match="typical value"):
        je.Online(WALK.replace(variability={"measurement_noise.y": 0.3}))


# The logarithms of ke, ka and cl, the noise, the two spreads, and the log-likelihood, by
# nlme 3.1-170 and by nlmer of lme4 2.0-6 with tolPwrss=1e-12.
NLME = np.array([-2.454704, 0.465736, -3.227223, 0.709254, 0.643575, 0.166928, -177.02142])
LME4 = np.array([-2.465609, 0.481939, -3.230367, 0.707770, 0.656464, 0.167507, -176.99183])


@pytest.mark.parametrize("form", [theophylline.closed_form, theophylline.with_dose_event])
def test_theophylline_is_as_in_r(form):
    fit = je.fit(*form())
    values = np.array(list(fit.estimates.values()))
    found = np.r_[np.log(values[:3]), values[3:], fit.log_likelihood]
    assert np.all(np.abs(found - LME4) < 0.1 * np.abs(NLME - LME4))
    stderr = np.array(list(fit.stderr.values()))[:3] / values[:3]
    assert_allclose(stderr, [0.051875, 0.199868, 0.059530], rtol=0.03)


def marginal(density, sd):
    """Over one effect."""
    return np.log(
        integrate.quad(lambda e: density(e) * stats.norm.pdf(e, 0, sd), -7 * sd, 7 * sd, epsabs=0)[
            0
        ]
    )


Y = np.array([1.9, 1.4, 0.7, 0.6, 0.3, 0.3])
DECAY = je.Model(
    observe=lambda t, x, u, p: {"y": 2 * jnp.exp(-p.k * t)},
    params={"k": P(0.4, lower=0)},
    measurement_noise={"y": 0.1},
    variability={"k": 0.3},
)


def decayed(effect):
    return 2 * np.exp(-0.4 * np.exp(effect) * TIME)


@pytest.mark.parametrize(
    ("varying", "errors", "limits", "log_densities"),
    [
        ("k", None, 0, lambda e: stats.norm.logpdf(Y, decayed(e), 0.1)),
        ("k", je.StudentT(), 0, lambda e: stats.t.logpdf(Y, 4, decayed(e), 0.1)),
        ("k", je.Relative(), 0, lambda e: stats.norm.logpdf(Y, decayed(e), 0.1 * decayed(e))),
        ("k", je.Logarithmic(), 0, lambda e: stats.lognorm.logpdf(Y, 0.1, scale=decayed(e))),
        (
            "k",
            None,
            2,
            lambda e: np.r_[
                stats.norm.logpdf(Y, decayed(e), 0.1)[:4], stats.norm.logcdf(Y, decayed(e), 0.1)[4:]
            ],
        ),
        (
            "measurement_noise.y",
            None,
            0,
            lambda e: stats.norm.logpdf(Y, decayed(0), 0.1 * np.exp(e)),
        ),
    ],
    ids=["plain", "tails", "relative", "logarithmic", "limits", "noise"],
)
def test_the_integral_is_scipys(varying, errors, limits, log_densities):
    model = DECAY.replace(variability={varying: 0.3})
    data = je.Data(TIME, {"y": Y}, below={"y": np.arange(6) >= 6 - limits})
    exact = -marginal(lambda e: np.exp(log_densities(e).sum()), 0.3)
    assert_allclose(je.Likelihood(errors=errors).loss(model, data), exact, atol=0.15)
    assert_allclose(je.Likelihood(errors=errors, quadrature=31).loss(model, data), exact, atol=1e-4)


def test_a_poor_approximation_is_reported_and_quadrature_mends_it():
    """Sparse counts with a wide spread are the textbook's case."""
    random = np.random.default_rng(0)
    counts = random.poisson(0.2 * np.exp(random.normal(0, 2.5, 300)))
    model = je.Model(
        observe=lambda t, x, u, p: {"n": p.rate},
        params={"rate": P(0.3, lower=0)},
        variability={"rate": P(2.0)},
    )
    runs = [je.Data([0], {"n": [n]}) for n in counts]
    rough = je.fit(model, runs, objective=je.Likelihood(errors=je.Poisson()))
    assert "Warning: the approximation" in repr(rough)
    fine = je.fit(model, runs, objective=je.Likelihood(errors=je.Poisson(), quadrature=41))
    assert "Warning: the approximation" not in repr(fine)
    rate, sd = fine.estimates.values()
    effects = np.linspace(-15, 15, 30_001)
    densities = stats.poisson.pmf(counts[:, None], rate * np.exp(effects))
    exact = np.log(densities @ stats.norm.pdf(effects, 0, sd) * 0.001).sum()
    assert_allclose(fine.log_likelihood, exact, atol=0.01)


def test_the_bootstrap_draws_new_runs():
    fit = correlated()[0]
    found = fit.bootstrap(60).stderr
    assert_allclose([found[n] for n in "abc"], [fit.stderr[n] for n in "abc"], rtol=0.3)


def test_a_saved_fit_keeps_all_this(tmp_path):
    fit, _, runs = correlated()
    fit.save(path := tmp_path / "fit.json")
    for data in None, runs:
        loaded = je.FitResult.load(path, line(je.Covariance(["a", "b"], P(np.eye(2)))), data)
        pd.testing.assert_frame_equal(loaded.individual, fit.individual)
        assert repr(loaded) == repr(fit)
        assert_allclose(*(own.predict(runs["r00"]).outputs.std["y"] for own in (loaded, fit)))
    stored = json.loads(path.read_text())
    del stored["individuals"]["sds"][0]
    path.write_text(json.dumps(stored))
    with pytest.raises(je.InputError, match="damaged"):
        je.FitResult.load(path, fit.model)


def test_the_command_reports_it(tmp_path, capsys):
    campaign(SPREAD, count=6)[1].to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "line.py").write_text(
        "import jaxest as je\n"
        "model = je.Model(observe=lambda t, x, u, p: {'y': p.a - 0.5 * t},"
        " params={'a': je.Param(1.0)}, measurement_noise={'y': je.Param(1.0)},"
        " variability={'a': je.Param(1.0)})"
    )
    files = [str(tmp_path / name) for name in ("line.py", "runs.csv")]
    with pytest.raises(SystemExit, match="0"):
        main(["fit", *files, "--by", "run", "--time", "t", "--out", str(tmp_path / "out")])
    assert "shrinkage" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "out/individual.csv")) == ["run", "a", "a.sd"]


@pytest.mark.parametrize(
    ("variability", "words"),
    [
        ({"slop": 0.1}, "did you mean 'slope'"),
        ({"x": 0.1}, "'initial.x'"),
        ({"slope": -0.1}, "negative"),
        ({"slope": [0.1, 0.2]}, "shape"),
        ([{"slope": 0.1}, je.Covariance(["slope"], [[1.0]])], "twice"),
        (je.Covariance(["slope"], np.eye(2)), "shape"),
        (lambda *_: {}, "a dict of sds"),
        ({"slope": je.Autocorrelated(0.1, time=1)}, "plain sd"),
    ],
)
def test_a_wrong_variability_is_refused(variability, words):
    with pytest.raises(je.InputError, match=words):
        WALK.replace(variability=variability)
