import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

import jaxest as je
from support import Linear, observe_x

SYSTEM = Linear.random(0)
INPUTS = je.Data(np.arange(400), {"u": np.sin(np.arange(400))})


def test_the_statistics_are_those_of_statsmodels():
    truth = je.simulate(SYSTEM.model(), INPUTS, key=0)
    found, result = (
        je.diagnose(SYSTEM.model(), truth.data, truth=truth),
        je.filter(SYSTEM.model(), truth.data),
    )
    values = np.asarray(result.innovations["y[1]"] / jnp.sqrt(result.innovation_cov[:, 1, 1]))
    error = np.asarray(result.mean["x"] - truth.states["x"])
    assert_allclose(found.standardized["y[1]"], values)
    assert_allclose(found.autocorrelation["y[1]"], acf(values, nlags=20)[1:])
    assert_allclose(
        found.to_frame().loc["y[1]", "p_white"], acorr_ljungbox(values, [20])["lb_pvalue"].item()
    )
    assert_allclose(
        found.nees, np.mean(error * np.linalg.solve(result.cov, error[..., None])[..., 0])
    )
    assert_allclose([found.nis, found.nees], 1, atol=0.15)
    assert "consistent" in repr(found)
    assert len(found.plot().axes) == 4


@pytest.mark.optimised
@pytest.mark.slow
def test_a_correct_filter_is_rarely_flagged():
    verdicts = [
        je.diagnose(SYSTEM.model(), je.simulate(SYSTEM.model(), INPUTS, key=k).data).ok
        for k in range(100)
    ]
    assert np.mean(verdicts) >= 0.95


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"Q": SYSTEM.Q / 1e4}, ["set too small", "persist", "times what their sds imply"]),
        ({"Q": SYSTEM.Q * 25, "R": SYSTEM.R * 25}, ["set too large"]),
        ({"offset": SYSTEM.offset + 2}, ["biased"]),
    ],
)
def test_a_wrong_filter_is_told_what_is_wrong(changes, words):
    slow = SYSTEM.but(A=0.9 * np.eye(3))
    truth = je.simulate(slow.model(), INPUTS, key=1)
    found = je.diagnose(slow.but(**changes).model(), truth.data, truth=truth)
    assert not found.ok
    assert all(word in found.verdict for word in words), found.verdict


def test_too_few_values_are_not_tested():
    y = np.full((14, 2), np.nan)
    y[:3, 0] = 0.1
    found = je.diagnose(SYSTEM.model(), je.Data(range(14), {"u": 0, "y": y}))
    assert found.verdict == "There are too few values to test 'y[0]', 'y[1]'."


def test_observability_at_a_point_is_that_of_the_scaled_matrix():
    matrix = np.vstack([SYSTEM.C @ np.linalg.matrix_power(SYSTEM.A, k) for k in range(3)]) * np.abs(
        SYSTEM.mean
    )
    values = np.linalg.svd(
        matrix / np.tile(np.abs(SYSTEM.C @ SYSTEM.mean + SYSTEM.offset), 3)[:, None],
        compute_uv=False,
    )
    found = je.observability(SYSTEM.model(), inputs={"u": 0})
    assert_allclose(found.singular_values, values)
    assert (found.rank, found.unobservable) == (3, ())
    assert "Every state can be observed" in repr(found)
    assert found.plot().axes


def test_a_trajectory_can_reveal_what_a_point_cannot():
    model = je.Model(
        drift=lambda t, x, u, p: {"x": x.gain * u.u + 1e-9 * x.bias, "gain": 0.0, "bias": 0.0},
        observe=observe_x,
        inputs="u",
        initial={"x": 1, "gain": 1, "bias": 1e9},
    )
    assert je.observability(model, inputs={"u": 1}).unobservable == ("gain", "bias")
    assert je.observability(model, je.Data(range(6), {"u": 1})).rank == 2
    assert je.observability(model, je.Data(range(6), {"u": [1, 1, 0, 0, 2, 2]})).rank == 3
    assert (
        je.observability(model, je.Data(range(3), {"u": [1, 0, 0], "y": [1, np.nan, 1]})).rank == 2
    )


LEVEL = je.Model(
    step=lambda t, x, u, p: {"x": x.x},
    observe=observe_x,
    initial={"x": je.Normal(0, 0.01)},
    measurement_noise={"y": 1.0},
)
WHITE = np.random.default_rng(1).normal(size=232)


@pytest.mark.parametrize(
    ("y", "gate", "words"),
    [
        (WHITE + 50 * (np.arange(232) >= 100), 4, "rejected 132 of 232 values of 'y', up to 132"),
        (WHITE + 50, 4, "rejected 232 of 232"),
        (np.full(232, 50.0), 1e3, "'y' looks stuck: it reads 50 232 times"),
        (np.where(np.arange(232) < 3, 50, np.nan), 1e3, "larger than the filter expects"),
        (np.where(np.arange(232) % 80 == 7, 4.7, 0.95 * WHITE), 1e3, "'y' has 3 outliers"),
    ],
)
def test_a_lost_filter_a_stuck_sensor_and_outliers_are_named(y, gate, words):
    found = je.diagnose(LEVEL, je.Data(range(232), {"y": y}), method=je.EKF(gate=gate))
    assert not found.ok
    assert words in found.verdict


def test_a_gate_that_catches_the_odd_spike_is_fine():
    data = je.Data(range(232), {"y": WHITE + 50 * (np.arange(232) == 9)})
    assert je.diagnose(LEVEL, data, method=je.EKF(gate=4)).ok
