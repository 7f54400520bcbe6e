"""Dube's observer and Kalman filter. The figures come from an independent implementation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxest as je
from jaxest_problems.ccix import observers
from jaxest_problems.ccix.observers import observer_error, observer_gain

PLANT, FILTER, C = observers.observer_plant(), observers.filter_model(), np.eye(6)[5]
CLOSE = {"rtol": 1e-6, "atol": 1e-6}
SHORT, FAST = np.linspace(0, 0.5, 1001), [-60] * 6


def matrix(resin):
    return np.asarray(je.linearize(PLANT, inputs={"resin": resin, "feed": 0}).F)


def settling(times, error):
    return times[np.flatnonzero(np.abs(error).max(axis=1) > 0.02)[-1]]


def slow_gain(resin=1.0):
    with pytest.warns(RuntimeWarning, match="slower than all of the plant's"):
        return np.asarray(observer_gain([-5] * 6, resin))


def test_the_plant_has_the_reference_matrices_and_response():
    assert_allclose(
        -np.diag(matrix(0)),
        [26.406475, 28.921377, 31.965733, 35.726407, 37.959308, 43.382066],
        **CLOSE,
    )
    for resin in 0, 1, 5, 10, 20:
        assert_allclose(
            np.linalg.det([C @ np.linalg.matrix_power(matrix(resin), k) for k in range(6)]),
            -4.29913e23,
            rtol=1e-5,
        )
    assert_allclose(
        np.linalg.cond(linalg.solve_continuous_lyapunov(matrix(1).T, -np.outer(C, C))),
        7327,
        rtol=0.01,
    )
    seen = je.observability(PLANT, inputs={"resin": 1, "feed": 0})
    assert (seen.rank, round(seen.condition)) == (6, 234)
    x = je.simulate(
        PLANT, je.Data([0, 0.1], {"resin": 1, "feed": 0}), integrator=observers.ACCURATE
    ).states["x"][1]
    assert_allclose(x, [0.0714064, 0.2379371, 0.4473087, 0.6373865, 0.7847361, 0.8781340], **CLOSE)
    assert_allclose(settling(SHORT, observer_error(np.zeros(6), SHORT)), 0.3666, rtol=0.01)


def test_slow_poles_are_placed_but_let_the_error_peak():
    gain, times = slow_gain(), np.linspace(0, 7, 3501)
    assert_allclose(
        gain, [1.796435, -19.405077, 87.418663, -210.110595, 256.971417, -174.410735], **CLOSE
    )
    assert_allclose(np.poly(matrix(1) - np.outer(gain, C)), np.poly([-5] * 6), rtol=1e-7)
    error = observer_error(gain, times)
    assert_allclose(np.abs(error).max(), 5.471e4, rtol=1e-3)
    assert_allclose(
        [times[np.abs(error).max(axis=1).argmax()], settling(times, error)],
        [0.94, 5.647],
        rtol=0.01,
    )
    assert all(
        np.linalg.eigvals(matrix(resin) - np.outer(gain, C)).real.max() > 0 for resin in (0, 2)
    )


def test_fast_poles_give_the_reference_gains_and_errors():
    gain = observer_gain(FAST)
    assert_allclose(
        gain, [26.459633, 113.342737, 234.229080, 306.131662, 268.180079, 155.589265], **CLOSE
    )
    assert_allclose(
        observer_gain(FAST, 20),
        [27.106633, 112.958881, 231.271694, 301.971640, 265.198709, 154.651239],
        **CLOSE,
    )
    assert_allclose(np.poly(matrix(1) - np.outer(gain, C)), np.poly(FAST), rtol=1e-7)
    for feed in 0, 1:
        error = observer_error(gain, SHORT, feed=feed)
        assert_allclose(
            error[200], [0.0496891, 0.1279711, 0.1625051, 0.1292527, 0.0623313, 0.0154325], **CLOSE
        )
        assert np.abs(error).max() <= 1
    for resin in 0, 1, 5, 10, 20:
        assert_allclose(
            settling(SHORT, observer_error(observer_gain(FAST, resin), SHORT, resin=resin)),
            0.163,
            rtol=0.01,
        )


def test_an_unknown_feed_biases_the_observer_unless_it_is_a_state():
    biased = observer_error(observer_gain(FAST), [0, 1], feed=1, feed_known=False)[1]
    assert_allclose(
        biased, [0.9690089, 0.8482142, 0.6225295, 0.3586981, 0.1411918, 0.0307840], **CLOSE
    )
    gain = observer_gain([-60] * 7, unknown_feed=True)
    assert_allclose(
        gain, [1915.1231, 1766.5692, 1447.5811, 1005.2584, 543.37237, 215.58926, 1949.0673], **CLOSE
    )
    assert np.abs(observer_error(gain, [0, 0.5], feed=1)[1]).max() < 1e-8


@pytest.mark.slow
def test_a_scheduled_gain_follows_a_varying_resin_flow():
    error = observer_error(
        lambda resin: observer_gain(FAST, resin),
        [0, 0.1],
        resin=lambda t: 40 + 30 * jnp.sin(20 * t),
    )
    assert_allclose(
        error[1], [0.0501123, 0.1258351, 0.1592112, 0.1275372, 0.0622654, 0.0156670], **CLOSE
    )


def test_the_printed_gain_and_switched_slow_gains_are_unstable():
    printed = 1e5 * np.array([0.782, 1.975, 1.235, 0.024, 0.020, 0.0016])
    assert_allclose(
        np.linalg.eigvals(matrix(1) - np.outer(printed, C)).real.max(), 91.12, atol=0.01
    )
    first, second = (
        linalg.expm((matrix(u) - np.outer(slow_gain(u), C)) * 17 / 60) for u in (1, 77.482353)
    )
    assert_allclose(np.abs(np.linalg.eigvals(second @ first)).max(), 2.922, rtol=0.01)


def test_both_forms_of_the_filter_give_the_reference_estimates():
    truth, data = observers.filter_experiment()
    result = je.filter(FILTER, data)
    total = np.sum((result.mean["x"] - truth.states["x"])[1:] ** 2)
    assert_allclose([total, result.log_likelihood], [2.668088, 209.700664], **CLOSE)
    assert_allclose(result.gain[1, :, 0], [0, 0, 0, 0.0100024, 0.3692564, 0.9929390], **CLOSE)
    assert_allclose(
        result.mean["x"][10],
        [0.0123472, 0.0715702, 0.2288153, 0.4849945, 0.7455941, 0.8302292],
        **CLOSE,
    )
    assert_allclose(
        result.mean["x"][100],
        [1.0048781, 1.0089975, 1.0135776, 1.0194151, 1.0241598, 0.9768167],
        **CLOSE,
    )

    def value(logs):
        sds = {
            "process_noise.x": jnp.exp(logs[0] / 2),
            "measurement_noise.top": jnp.exp(logs[1] / 2),
        }
        return je.log_likelihood(FILTER.with_values(sds), data)

    assert_allclose(
        jax.jit(jax.jacfwd(value))(np.log([1e-4, 1e-3])), [-6.3974, -20.7962], atol=1e-3
    )
    means, covs, gains = observers.predictor_form(FILTER, data)
    steps = jax.vmap(lambda resin: je.linearize(FILTER, inputs={"resin": resin, "feed": 0.0}).F)(
        data["resin"]
    )
    for found, expected in (
        (means, result.predicted.mean["x"]),
        (covs, result.predicted.cov),
        (gains, (steps @ result.gain)[:, :, 0]),
    ):
        assert_allclose(found, expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("exact", "expected"),
    [
        (False, [0.0007961, 0.0056437, 0.0221355, 0.0598228, 0.1238370, 0.2219418]),
        (True, [0.0017722, 0.0091380, 0.0273855, 0.0611422, 0.1107577, 0.2136124]),
    ],
)
def test_the_steady_gain_is_the_reference_one(exact, expected):
    gain = je.steady_state_gain(observers.filter_model(exact=exact), inputs={"resin": 1, "feed": 0})
    assert_allclose(gain[:, 0], expected, **CLOSE)


@pytest.mark.slow
def test_the_filters_errors_over_five_hundred_random_runs():
    inputs = observers.filter_inputs()
    open_loop = je.simulate(FILTER, inputs).states["x"]

    def one(key):
        truth = je.simulate(FILTER, inputs, key=key)
        top = truth.outputs["top"].at[0].set(jnp.nan)
        result = je.filter(
            FILTER,
            je.Data(inputs.time, {"top": top, "resin": inputs["resin"], "feed": inputs["feed"]}),
        )
        return (
            result.mean["x"] - truth.states["x"],
            result.cov,
            result.nis,
            open_loop - truth.states["x"],
        )

    error, cov, nis, uncorrected = (
        np.asarray(x)[:, 1:]
        for x in jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 500))
    )
    nees = np.sum(error * np.linalg.solve(cov, error[..., None])[..., 0], axis=2)
    rmse = np.sqrt(np.mean(error[:, 50:] ** 2, axis=(0, 1)))
    found = [
        nees.mean(),
        nis.mean(),
        np.sum(error**2) / 500,
        np.sum(uncorrected**2) / 500,
        rmse[5],
        rmse[0],
    ]
    assert np.all(
        np.abs(found - np.array([6, 1, 1.713, 3.51, 0.0149, 0.01236]))
        < [0.15, 0.035, 0.26, 0.63, 0.0005, 0.0004]
    )
    assert_allclose(np.einsum("tii->", cov[0]), 1.712843, rtol=1e-6)
