"""Autocorrelated measurement errors, against generalised least squares and dense Gaussians."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import jaxest as je

RANDOM = np.random.default_rng(3)
TIME = np.cumsum(RANDOM.exponential(0.3, 60))
SD, LASTS = 0.4, 1.5
DESIGN = np.c_[np.ones(60), TIME, np.sin(TIME)]


def correlation(time, lasts=LASTS):
    return np.exp(-np.abs(np.subtract.outer(time, time)) / lasts)


Y = DESIGN @ [1, 0.5, 2] + SD * np.linalg.cholesky(correlation(TIME)) @ RANDOM.normal(size=60)
Y[RANDOM.uniform(size=60) < 0.2] = np.nan
SEEN, DATA = np.isfinite(Y), je.Data(TIME, {"y": Y})
CURVE = je.Model(
    observe=lambda t, x, u, p: {"y": p.b[0] + p.b[1] * t + p.b[2] * jnp.sin(t)},
    params={"b": je.Param(np.ones(3))},
    measurement_noise={"y": je.Autocorrelated(SD, time=LASTS)},
)
WALK = je.Model(
    drift=lambda t, x, u, p: {"x": 0 * x.x},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": je.Normal(1.0, 2.0)},
    process_noise={"x": 1.5},
    measurement_noise={"y": je.Autocorrelated(SD, time=LASTS)},
)


def generalised(sd=SD, lasts=LASTS):
    cov, design = sd**2 * correlation(TIME[SEEN], lasts), DESIGN[SEEN]
    spread = np.linalg.inv(design.T @ np.linalg.solve(cov, design))
    best = spread @ design.T @ np.linalg.solve(cov, Y[SEEN])
    return best, spread, stats.multivariate_normal(design @ best, cov).logpdf(Y[SEEN])


@pytest.mark.parametrize("objective", [je.Likelihood(), je.LeastSquares()], ids=["ml", "squares"])
def test_a_fit_is_generalised_least_squares(objective):
    fit, (best, spread, density) = je.fit(CURVE, DATA, objective=objective), generalised()
    assert_allclose(fit.estimates["b"], best, rtol=1e-8)
    assert_allclose(fit.covariance, spread, rtol=1e-8)
    assert_allclose(fit.log_likelihood, density, rtol=1e-10)
    assert "autocorrelated" not in repr(fit)


@pytest.mark.slow
def test_the_warning_shows_a_line_that_ends_at_the_maximum():
    white = je.fit(CURVE.replace(measurement_noise={"y": je.Param(1.0)}), DATA)
    line = re.search(r"measurement_noise=({.*?})", " ".join(repr(white).split()))[1]
    fit = je.fit(CURVE.replace(measurement_noise=eval(line, vars(je) | vars(je._public))), DATA)
    found = optimize.minimize(
        lambda z: -generalised(*np.exp(z))[2], [0, 0], method="Nelder-Mead", tol=1e-9
    )
    names = "measurement_noise.y", "measurement_noise.y.time"
    assert_allclose([fit.estimates[name] for name in names], np.exp(found.x), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("objective", [je.Likelihood(), je.LeastSquares()], ids=["ml", "squares"])
def test_replicates_drift_too(objective):
    found = je.fit(CURVE, DATA, objective=objective).bootstrap(400)
    assert_allclose(found.stderr["b"], np.sqrt(np.diag(generalised()[1])), rtol=0.12)


def test_the_states_are_those_of_the_joint_gaussian():
    states = 4 + 2.25 * (np.minimum.outer(TIME, TIME) - TIME[0])
    whole = (states + SD**2 * correlation(TIME))[np.ix_(SEEN, SEEN)]
    gain = linalg.solve(whole, states[SEEN]).T
    mean, sd = 1 + gain @ (Y[SEEN] - 1), np.sqrt(np.diag(states - gain @ states[SEEN]))
    found = je.smooth(WALK, DATA)
    assert found.cov.shape == (60, 1, 1)
    assert_allclose([found.outputs["y"], found.outputs.std["y"]], [mean, sd], rtol=1e-8)
    density = stats.multivariate_normal(np.ones(SEEN.sum()), whole).logpdf(Y[SEEN])
    assert_allclose(found.log_likelihood, density, rtol=1e-10)


@pytest.mark.slow
def test_a_long_run_is_a_first_order_recursion():
    """With a known level, the density is that of each error given the last."""
    time = np.cumsum(RANDOM.exponential(0.1, 100_000))
    known = CURVE.with_values({"b": np.zeros(3)})
    errors = np.asarray(je.simulate(known, time, key=1).outputs["y"])
    kept = np.r_[0, np.exp(-np.diff(time) / LASTS)]
    scores = (errors - kept * np.roll(errors, 1)) / (sds := SD * np.sqrt(1 - kept**2))
    assert stats.kstest(scores, "norm").pvalue > 0.01
    expected = np.sum(stats.norm.logpdf(scores) - np.log(sds))
    assert_allclose(je.log_likelihood(known, je.Data(time, {"y": errors})), expected, rtol=1e-9)


@pytest.mark.slow
def test_a_rejected_value_is_forgotten():
    spiked, blank = (np.where(np.arange(60) == 30, value, Y) for value in (99.0, np.nan))
    gated, plain = (
        je.filter(WALK, je.Data(TIME, {"y": y}), method=je.EKF(gate=9)) for y in (spiked, blank)
    )
    assert len(gated.rejected) == 1
    assert_allclose(gated.mean["x"], plain.mean["x"], rtol=1e-12)


@pytest.mark.slow
def test_a_function_may_return_it_and_no_time_is_white():
    def noise(t, x, u, p):
        return {"y": je.Autocorrelated(SD, time=p.lasts)}

    model = WALK.replace(measurement_noise=noise, params={"lasts": LASTS})
    assert_allclose(je.log_likelihood(model, DATA), je.log_likelihood(WALK, DATA), rtol=1e-12)
    white = je.log_likelihood(WALK.replace(measurement_noise={"y": SD}), DATA)
    value = jax.value_and_grad(lambda v: je.log_likelihood(model.with_values({"lasts": v}), DATA))
    assert_allclose(value(0.0), [white, 0], rtol=1e-12)


def test_bad_declarations_are_refused():
    with pytest.raises(je.InputError, match="correlation time cannot be negative"):
        WALK.replace(measurement_noise={"y": je.Autocorrelated(1, time=-1)})
    with pytest.raises(je.InputError, match="did you mean 'y'"):
        WALK.replace(measurement_noise={"yy": je.Autocorrelated(1, time=1)})


@pytest.mark.slow
def test_intervals_hold_the_truth_beside_a_drifting_analyser():
    """Three batches a campaign, with a value of the off-gas every 6 minutes and six assays."""

    def drift(t, x, u, p):
        growth = p.mu * x.S / (0.5 + x.S) * x.X
        return {"X": growth, "S": -growth / p.Y}

    model = je.Model(
        drift=drift,
        observe=lambda t, x, u, p: {"CO2": drift(t, x, u, p)["X"], "X": x.X},
        initial={"X": 0.5, "S": 10.0},
        params={"mu": je.Param(0.3, lower=0), "Y": je.Param(0.5, lower=0)},
        measurement_noise={"CO2": je.Autocorrelated(je.Param(0.05), time=je.Param(0.7)), "X": 0.1},
    )
    time, campaigns = np.arange(101) / 10, []
    errors = 0.05 * np.linalg.cholesky(correlation(time, 0.7))
    truth, assayed = je.simulate(model, time).outputs, np.where(np.arange(101) % 20, np.nan, 0)
    for random in map(np.random.default_rng, range(200)):
        draws = random.normal(size=(3, 2, 101))
        columns = (
            {"CO2": truth["CO2"] + errors @ a, "X": truth["X"] + 0.1 * b + assayed}
            for a, b in draws
        )
        campaigns.append([je.Data(time, own) for own in columns])
    shares = []
    for own in model, model.replace(measurement_noise={"CO2": je.Param(0.05), "X": 0.1}):
        ends = np.array(
            [[fit.intervals()[n] for n in ("mu", "Y")] for fit in je.fit_each(own, campaigns)]
        )
        shares.append(np.mean((ends[..., 0] < [0.3, 0.5]) & (ends[..., 1] > [0.3, 0.5]), axis=0))
    print(f"Intervals that hold mu and Y: {shares[0]} if Autocorrelated, {shares[1]} if white")
    assert np.all((shares[0] >= 0.91) & (shares[0] <= 0.98))
    assert np.all(shares[1] < 0.8)
