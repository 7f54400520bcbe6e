"""Franken's observers. The figures come from an independent implementation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest_problems import yeast
from jaxest_problems.yeast import study
from jaxest_problems.yeast.analytical import mode_matrix
from jaxest_problems.yeast.model import S
from jaxest_problems.yeast.predictor import kalman_gain

pytestmark = pytest.mark.optimised

F5, G5 = np.array([[1.1154, 1.3486], [-0.7676, -0.7090]]), np.array([0.3680, -0.4654])


@pytest.fixture(scope="module")
def truth():
    return study.true_run()


def test_the_stoichiometry_gives_the_reference_matrices():
    assert_allclose(
        mode_matrix("P", S),
        [[-0.11168, 0.52854], [1.47767, 0.19027], [-1.07388, 0.99049]],
        atol=1e-4,
    )
    assert_allclose(
        mode_matrix("C", S),
        [[-0.29323, 0.69599], [0.26736, 1.30660], [-1.01337, 0.93467]],
        atol=1e-4,
    )
    for mode, quotient, name, expected, atol in (
        ("P", 1.6, "a", [0.253, 0.421, -0.758, -1.768], 0.01),
        ("P", S.c / S.a, "Rx", [-0.222, -0.369, 0.665, 2.742], 0.01),
        ("P", 1.6, "Rx", [-0.209, -0.349, 0.628, 2.591], 0.01),
        ("C", 1.08, "Rs", [0.161, 0.268, -0.483, 1.417], 0.01),
        ("C", 1.08, "Re", [-65.0, -108.4, 195.1, 55.2], 0.2),
    ):
        assert_allclose(yeast.sensitivities(mode, quotient).loc[name].iloc[:4], expected, atol=atol)
    assert_allclose(
        np.c_[yeast.resample(F5, G5, 5)],
        [[1.2457, 0.5911, 0.1610], [-0.3365, 0.4460, -0.1507]],
        atol=2e-4,
    )
    assert_allclose(
        [kalman_gain(F5, 1), kalman_gain(F5, 0.01)],
        [[0.7790, -0.3113], [0.0427, -0.0208]],
        atol=2e-4,
    )


def test_the_plant_follows_the_reference_run(truth):
    expected = np.array(
        [
            [0.383369, 2.89126e-4, 0, 3.011919, 0.061546, 0.066324, 0.249255],
            [0.761591, 5.84719e-4, 0.079101, 3.084053, 0.158411, 0.213131, 0.339714],
            [0.968437, 1.77739e-4, 0.024368, 3.103190, 0.201435, 0.151099, 0.239758],
            [1.175341, 1.94892e-4, 0, 3.128260, 0.132103, 0.141986, 0.168179],
            [2.341382, 6.57190e-4, 0.266469, 3.355843, 0.487007, 0.668342, 0.340779],
            [2.965663, 1.87045e-4, 0.091213, 3.412197, 0.616858, 0.455278, 0.236481],
            [4.275676, 2.38178e-4, 0, 3.582726, 0.507307, 0.545512, 0.178711],
        ]
    )
    found = truth.iloc[[12, 36, 48, 60, 84, 96, 120]]
    assert_allclose(found[["VX", "V", "OUR", "CPR", "mu"]], expected[:, [0, 3, 4, 5, 6]], rtol=1e-4)
    assert_allclose(found["VS"], expected[:, 1], rtol=1e-3)
    assert_allclose(found["VE"], expected[:, 2], atol=1e-5)
    fed = np.cumsum(np.r_[0, truth["G"].iloc[:-1]]) / 12
    assert_allclose(fed[-1], 1.165451, rtol=1e-6)
    assert_allclose(
        truth["VX"] + 6 * truth["VS"] + 2 * truth["VE"] + truth["CO2"] - 6 * fed,
        0.3,
        atol=1e-8,
        rtol=0,
    )
    assert_allclose(
        [study.true_run("B", shift=s)["VX"].iloc[-1] for s in (0, 50)],
        [1.28008, 1.33627],
        rtol=1e-4,
    )

    def ends(values):
        model = yeast.plant_model().with_values(
            dict(zip(("qo", "ms", "qe_max"), values, strict=True))
        )
        states = je.simulate(model, yeast.scenario(), integrator=je.Integrator(rtol=1e-8)).states
        return jnp.stack([states["VX"][120], states["VE"][84]])

    slopes = jax.jit(jax.jacfwd(ends))(jnp.array([0.2, 0.008, 0.126]))
    assert_allclose(slopes[:, :2], [[2.106, -16.47], [-4.113, 2.156]], rtol=2e-3)
    assert abs(slopes[0, 2]) < 1e-3


def offset(data):
    return yeast.analytical_observer(
        je.Data(data.time, {"G": data["G"], "OUR": data["OUR"] + 0.1, "CPR": data["CPR"] + 0.1})
    )


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        ({}, [-0.39, 1.76, 0.0132, 0.00234]),
        ({"euler": True}, [-1.06, 2.49, 0.0182, 0.00569]),
        ({"ethanol_gain": 1}, [-0.40, 1.76, 0.0245, 0.0022]),
        ({"ethanol_gain": 1, "rule": 2}, [-0.41, 1.76, 0.0245, 0.0022]),
        ({"ethanol_gain": 1, "rule": 3}, [-0.38, 1.76, 0.0245, 0.0022]),
        ({"biomass": 0.1}, [-4.20, 67.18, 0.0124, 0.118]),
        ({"biomass": 0.5}, [3.42, 66.67, 0.0146, 0.0516]),
        (offset, [34.52, 66.60, 0.0287, 0.0581]),
        ({"Ygx1": 0.95 * 3.65 / 6}, [-10.18, 10.41, 0.0235, 0.0116]),
        ({"Ygx1": 1.05 * 3.65 / 6}, [11.28, 12.12, 0.0206, 0.0168]),
        ("RPE, tied", [-0.23, 3.63, 0.0267, 0.0172]),
        ("EKF, tied", [-0.07, 2.65, 0.0200, 0.0116]),
        ("Luenberger, tied", [0.23, 3.14, 0.0256, 0.0178]),
        ("asymptotic", [0.46, 1.91, np.nan, np.nan]),
    ],
)
def test_each_observer_has_its_reference_errors_without_noise(truth, estimator, expected):
    data = study.measure(truth)
    if isinstance(estimator, dict):
        found = yeast.analytical_observer(data, **estimator)
    else:
        found = study.estimators(0).get(estimator, estimator)(data)
    errors = study.errors(truth, found).to_numpy()
    assert_allclose(errors[:2], expected[:2], atol=0.05)
    assert_allclose(errors[2:], expected[2:], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("analytical", [(0, 4), (0, 0.021), (17, 31), (0.13, 0.21)]),
        ("analytical, inputs", [(0, 9), (0, 0.032), (0, 24), (0, 0.09)]),
        ("analytical, low-pass", [(0, 4), (0, 0.030), (17, 31), (0, 0.10)]),
        ("analytical, window", [(0, 4), (0, 0.047), (17, 31), (0, 0.10)]),
        ("analytical, recursive", [(0, 4), (0, 0.035), (17, 31), (0, 0.10)]),
        ("RPE, tied", [(0, 5.5), (0, 0.028), (0, 16), (0, 0.07)]),
        ("EKF, tied", [(0, 3.8), (0, 0.020), (0, 16), (0, 0.062)]),
        ("Luenberger, tied", [(0, 5.5), (0, 0.026), (0, 22), (0, 0.11)]),
        ("asymptotic", [(0, 3), None, (0, 16), None]),
        ("RPE, free", [(50, np.inf), (0.3, np.inf), (50, np.inf), (0.25, np.inf)]),
        ("EKF, free", [(25, np.inf), (0.05, np.inf), (25, np.inf), (0.06, np.inf)]),
    ],
)
@pytest.mark.slow
def test_each_observers_median_errors_under_noise_are_in_range(truth, name, limits):
    found = [
        study.median_errors(truth, study.estimators(sd)[name], sd, 20).iloc[i]
        for sd in (0.01, 0.1)
        for i in (1, 3)
    ]
    assert all(
        limit is None or limit[0] < value < limit[1]
        for value, limit in zip(found, limits, strict=True)
    ), found
    if "free" in name:
        assert study.median_errors(truth, study.estimators(0)[name], 0, 1).iloc[1] > 25


@pytest.mark.slow
def test_the_feed_predictor_has_its_reference_gains_and_errors():
    models = study.fitted_predictors()
    assert_allclose(
        [(m.b1, m.static_gain) for m in models], [(2.118, 2.117), (2.296, 2.295)], rtol=0.01
    )
    with pytest.raises(je.InputError, match="no real form"):
        yeast.resample(*models[0].matrices, 5)
    calm, busy = study.predictor_errors(20).to_numpy().T
    assert_allclose(calm, [0.0227, 0.0167, 0.0031, 0.0018], rtol=0.2)
    assert np.all(np.diff(calm) < 0)
    assert busy[-1] > 3 * busy[0]

    run, errors = study.true_run("B", shift=50), []
    u, v = (run[name].to_numpy() / run["VX"].to_numpy() for name in ("G", "OUR"))
    for seed in range(20):
        noisy = np.where(
            np.arange(121) < 6, v, study.measure(run, 0.01, seed)["OUR"] / run["VX"].to_numpy()
        )
        series = (
            noisy,
            models[0].predict(u, noisy, feedback=True),
            models[0].predict(u, noisy, feedback=False),
        )
        errors.append([1e3 * np.sqrt(np.mean((s - v)[12:] ** 2)) for s in series])
    raw, fed_back, free = np.median(errors, axis=0)
    assert_allclose([raw, fed_back], [16.7, 15.2], rtol=0.2)
    assert free < 0.5


@pytest.mark.slow
def test_the_report():
    table = yeast.run()["Errors, noise none"]["VX, largest, %"]
    assert table["EKF, free"] > 25 > table["EKF, tied"]
