"""Intervals against the truth over many data sets, and results against a change of units."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxest as je
from curves import curve_model

TIME, SD = np.linspace(0, 6, 20), 0.08


def huber(random, size):
    """By rejection from a Laplace distribution."""
    values = random.laplace(scale=1 / 1.345, size=20 * size)
    kept = np.exp(-(np.maximum(1.345 - np.abs(values), 0) ** 2) / 2)
    return values[random.uniform(size=len(values)) < kept][:size]


ERRORS = {
    "Gaussian": (None, lambda mean, unit, r: mean + unit * SD * r.normal(size=20)),
    "relative": (je.Relative(), lambda mean, _, r: mean * (1 + SD * r.normal(size=20))),
    "logarithmic": (je.Logarithmic(), lambda mean, _, r: mean * np.exp(SD * r.normal(size=20))),
    "Student": (je.StudentT(), lambda mean, unit, r: mean + unit * SD * r.standard_t(4, 20)),
    "Huber": (je.Huber(), lambda mean, unit, r: mean + unit * SD * huber(r, 20)),
}
SETTINGS = {"interior": (1, 1.0), "near a bound": (1, 0.02), "1e-6": (1e-6, 1.0), "1e6": (1e6, 1.0)}
DECAY = curve_model(
    lambda t, p: p.a * jnp.exp(-p.k * t) + p.c,
    je.Param(1.0),
    a=je.Param(1.0),
    k=je.Param(1.0, lower=0),
    c=je.Param(1.0, lower=0),
)


def assert_calibrated(fits, truth):
    warned = np.mean(["Warning" in repr(fit) for fit in fits])
    assert all(fit.converged for fit in fits)
    assert warned < 0.1
    for name, value in truth.items():
        covered = np.mean(
            [low <= value <= high for low, high in (f.intervals()[name] for f in fits)]
        )
        assert 0.91 <= covered <= 0.98, name


def check_curve(objective, errors, setting, count):
    (kind, draw), (unit, offset) = ERRORS[errors], SETTINGS[setting]
    truth = {"a": 2 * unit, "k": 0.5 / unit, "c": offset * unit}
    mean = truth["a"] * np.exp(-0.5 * TIME) + truth["c"]
    sd = SD if errors in ("relative", "logarithmic") else SD * unit
    start = {"a": unit, "k": 1 / unit, "c": unit / 2, "measurement_noise.y": 1.3 * sd}
    sets = [
        je.Data(TIME * unit, {"y": draw(mean, unit, np.random.default_rng(seed))})
        for seed in range(count)
    ]
    fits = je.fit_each(DECAY.with_values(start), sets, objective=objective(errors=kind))
    assert_calibrated(
        fits, truth | ({"measurement_noise.y": sd} if objective is je.Likelihood else {})
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_intervals_cover_the_truth():
    check_curve(je.Likelihood, "Gaussian", "near a bound", 200)


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("objective", [je.Likelihood, je.LeastSquares])
def test_intervals_cover_the_truth_for_every_error_model(objective, errors, setting):
    # Beside a bound an interval can miss on one side only, so 97.5 % are due. For Student's errors,
    # the first 600 data sets give up to 98.8 %, and it takes more to tell that from the limit.
    check_curve(
        objective,
        errors,
        setting,
        3000 if (errors, setting) == ("Student", "near a bound") else 600,
    )


def own_likelihood(model, data):
    return -je.log_likelihood(model, data)


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize(
    "objective",
    [je.EquationError(), je.Likelihood(), je.Likelihood(je.EKF(gate=5)), own_likelihood],
)
def test_intervals_cover_the_truth_with_process_noise(objective, setting):
    unit, offset = SETTINGS[setting]
    model = je.Model(
        step=lambda t, x, u, p: {"x": p.a * x.x + p.c},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": 10.0 * unit},
        params={"a": je.Param(0.5), "c": je.Param(unit, lower=0)},
        process_noise={"x": je.Param(0.2 * unit)},
    )
    truth = {"a": 0.7, "c": offset * unit}
    plant = model.with_values(truth)
    sets = [je.simulate(plant, np.arange(100), key=seed).data for seed in range(600)]
    assert_calibrated(je.fit_each(model, sets, objective=objective), truth)


@functools.cache
def rise(flat):
    """With a product of which only the whole is known, if `flat`."""
    return curve_model(
        lambda t, p: p.a * (p.b if flat else 1) * jnp.tanh(p.k * (t - p.middle)) + p.c,
        je.Param(1.0),
        a=je.Param(1.0),
        b=je.Param(1.0, lower=0) if flat else 1.0,
        k=je.Param(1.0, lower=0),
        middle=je.Param(1.0),
        c=je.Param(0.0),
    )


@functools.cache
def rise_in(flat, objective, size, second, origin):
    y = 2 * np.tanh(0.9 * (TIME - 2.5)) + 0.3 + SD * stats.norm.rvs(size=20, random_state=3)
    start = {
        "a": size,
        "k": 1 / second,
        "middle": (origin + 3) * second,
        "measurement_noise.y": size,
    }
    data = je.Data((origin + TIME) * second, {"y": size * y})
    fit = je.fit(rise(flat).with_values(start), data, objective=objective())
    units = {"a": size, "c": size, "k": 1 / second, "middle": second, "measurement_noise.y": size}
    table = fit.to_frame().drop(["a", "b"] if flat else [])
    table = table.div([units[name] for name in table.index], axis=0)
    table.loc["middle", ["estimate", "lower", "upper"]] -= origin
    verdict = (
        fit.converged,
        fit.rank,
        [set(way) for way in fit.unidentified],
        "Warning" in repr(fit),
    )
    return table, verdict


@settings(max_examples=20)
@given(
    st.booleans(),
    st.sampled_from([je.Likelihood, je.LeastSquares]),
    st.floats(-9, 9),
    st.floats(-6, 6),
    st.sampled_from([0, -3, 2005, 1e6, 1.7e9]),
)
@pytest.mark.slow
def test_units_and_the_origin_of_time_change_nothing_else(flat, objective, size, second, origin):
    expected, verdict = rise_in(flat, objective, 1.0, 1.0, 0)
    found, same = rise_in(flat, objective, 10**size, 10**second, origin)
    assert same == verdict
    assert verdict[:3] == (True, len(expected) + flat, [{"a", "b"}] if flat else [])
    assert_allclose(found["stderr"], expected["stderr"], rtol=2e-3)
    assert ((found - expected).abs().max(axis=1) < 0.02 * expected["stderr"]).all()
