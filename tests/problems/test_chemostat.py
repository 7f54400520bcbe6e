"""Vallino's adaptive filter. The figures come from an independent implementation."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest_problems import chemostat
from jaxest_problems.chemostat.study import PLAIN, TRACKED, estimate, model_for, rms_errors

pytestmark = pytest.mark.optimised

truth_of, ADAPTIVE = functools.cache(chemostat.true_run), chemostat.adaptive_filter()


def row(frame, time):
    return frame[["b", "s", "O", "mu", "Ys", "kLa"]].iloc[np.argmin(np.abs(frame.index - time))] * [
        1,
        1,
        1e3,
        1,
        1,
        1,
    ]


@pytest.mark.parametrize(
    ("simulation", "time", "expected"),
    [
        (1, 0, [3.99591, 2.03559, 1.68776, 0.4, 0.501721, 550]),
        (1, 12, [3.27959, 2.93339, 1.14023, 0.339369, 0.441649, 350]),
        (1, 20, [2.64587, 4.53448, 1.58897, 0.390956, 0.493038, 350]),
        pytest.param(
            1, 2000, [2.54285, 4.93174, 1.68776, 0.4, 0.501721, 350], marks=pytest.mark.slow
        ),
        (2, 0, [13.9820, 0.0360465, 5.16967, 0.1, 0.5, 400]),
        (2, 10, [13.9450, 0.110000, 2.38683, 0.22, 0.5, 400]),
        (2, 12, [11.1370, 0.197158, 1.99130, 0.296724, 0.297491, 400]),
        (2, 20, [6.17746, 0.305955, 3.87782, 0.351783, 0.196420, 400]),
        pytest.param(
            2, 2000, [4.41999, 0.476923, 4.55334, 0.4, 0.160592, 400], marks=pytest.mark.slow
        ),
        (3, 0, [13.9092, 0.181590, 4.85400, 0.1, 0.5, 350.447]),
        (3, 10, [13.1160, 1.76807, 2.24564, 0.218533, 0.5, 363.667]),
        (3, 12, [9.95395, 5.64140, 2.90408, 0.288301, 0.320258, 416.368]),
        (3, 20, [5.34683, 4.98546, 5.01121, 0.344285, 0.205864, 493.153]),
        pytest.param(
            3, 2000, [1.36120, 19.5239, 6.85132, 0.4, 0.160592, 559.580], marks=pytest.mark.slow
        ),
    ],
)
def test_the_plants_give_the_reference_states(simulation, time, expected):
    frame = truth_of(simulation)
    if time > 20:
        data = je.Data([0, time], dict(frame[["D", "sf"]].iloc[-1]))
        frame = je.simulate(chemostat.plant_model(simulation), data).to_frame()
    assert_allclose(row(frame, time), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("simulation", "method", "time", "expected"),
    [
        (1, ADAPTIVE, 1 / 60, [4.03307, 2.23709, 1.68970, 0.400408, 0.504037, 554.406]),
        (1, PLAIN, 20, [2.55143, 4.69715, 1.55357, 0.355951, 0.481195, 304.240]),
        (2, ADAPTIVE, 12, [11.6764, 0.231863, 1.97533, 0.288667, 0.302266, 403.452]),
        (2, PLAIN, 20, [6.48572, 9.57336, 3.09789, 0.411398, 0.349309, 407.630]),
        (3, ADAPTIVE, 12, [10.4594, 5.72249, 2.84399, 0.271080, 0.327373, 405.377]),
        (3, ADAPTIVE, 20, [5.38042, 4.98633, 5.08934, 0.347148, 0.209533, 516.650]),
        (3, PLAIN, 20, [5.55176, 12.9345, 4.34190, 0.398133, 0.364475, 469.616]),
    ],
)
def test_the_filter_gives_the_reference_estimates_on_noise_free_data(
    simulation, method, time, expected
):
    assert_allclose(row(estimate(truth_of(simulation), None, method), time), expected, rtol=1e-3)


def test_the_end_of_the_second_adaptive_run_as_far_as_it_is_determined():
    """From 13 h on, this run turns a change of 1e-10 in its data into 1e-3 in `s` and `Ys`.

    So those two are compared with the scatter of such runs, and the others with each run.
    """
    truth, random = truth_of(2), np.random.default_rng(0)
    changes = (1 + 1e-10 * random.normal(size=truth.shape) for _ in range(12))
    ends = np.array([row(estimate(truth * change, None, ADAPTIVE), 20) for change in changes])
    errors = ends / [6.20533, 0.337339, 3.86000, 0.353834, 0.199948, 402.255] - 1
    firm, loose = errors[:, [0, 2, 3, 5]], errors[:, [1, 4]]
    assert np.abs(firm).max() < 1e-3
    assert np.all(np.abs(loose.mean(axis=0)) < 3 * loose.std(axis=0))
    assert loose.std(axis=0).max() < 3e-3


LIMITS = {
    1: [1.4, 1.0, 0.05, 1.3, 1.0, 1.5, 0.7],
    2: [1.0, 10.5, 0.10, 8.5, 1.7, 3.5, 0.7],
    3: [1.45, 7.5, 0.09, 6.8, 1.25, 1.3, 0.7],
}
BANDS = {
    1: [
        (0.82, 1.07),
        (6, np.inf),
        (4.0, 4.6),
        (0, 2),
        (-np.inf, 0.5),
        (0.3, 1.2),
        (-0.3, 0.3),
        (-26, -23),
    ],
    2: [(0.45, 0.70), (6, np.inf), (50, 53), (15, 40), (7, 17), (-11, -5), (0.2, 0.7), (-1, 1.5)],
    3: [(0.65, 1.00), (6, np.inf), (49, 52), (0, 7), (5, 14), (-9, -3), (0.2, 0.7), (4.4, 5.8)],
}


@pytest.mark.parametrize("simulation", [1, 2, 3])
@pytest.mark.slow
def test_errors_over_eight_seeds_are_in_range(simulation):
    truth, figures = truth_of(simulation), []
    for seed in range(8):
        found = estimate(truth, seed, ADAPTIVE)
        rms, plain = rms_errors(truth, found), rms_errors(truth, estimate(truth, seed, PLAIN))
        error = 100 * (found[list(TRACKED)] / truth[list(TRACKED)].iloc[10::10] - 1)
        assert np.all(rms <= LIMITS[simulation])
        figures.append(
            [
                *(
                    rms["kLa"],
                    plain["kLa"] / rms["kLa"],
                    plain["Ys"],
                    (error["s"].loc[2:] ** 2).mean() ** 0.5,
                ),
                *(
                    error["b"].loc[5:10].max(),
                    error["mu"].loc[6:10].mean(),
                    error["b"].loc[18:].mean(),
                ),
                found["kLa_slope"].loc[8:12].mean(),
                *(
                    rms_errors(truth, estimate(truth, seed, ADAPTIVE, rho))["kLa"]
                    for rho in (0.005, 0.1)
                ),
            ]
        )
    medians, (lower, upper) = (
        pd.DataFrame(figures).median().to_numpy(),
        np.transpose(BANDS[simulation]),
    )
    assert np.all((lower <= medians[:8]) & (medians[:8] <= upper)), medians
    assert medians[0] < min(medians[8], medians[9] / 2)


@pytest.mark.parametrize("simulation", [1, 2, 3])
def test_only_the_substrate_is_hidden(simulation):
    start = truth_of(simulation).iloc[0]
    scale = {"mu_slope": start["mu"], "kLa_slope": start["kLa"]}
    seen = je.observability(
        model_for(truth_of(simulation), error=0),
        inputs=dict(start[["D", "sf"]]),
        dt=1 / 60,
        scale=scale,
    )
    assert (seen.rank, seen.unobservable) == (8, ("s",))
    assert seen.singular_values[7] > 1e-5
    assert seen.singular_values[8] < 1e-12


def test_the_off_gas_balance_gives_the_reference_yields():
    found = chemostat.offgas_balance(32, 44 * 1.1)
    assert_allclose(
        list(found.values())[:8],
        [0.258333, 0.5, 0.2, 0.95, 0.55, 0.529032, 1.5375, 1.01653],
        rtol=1e-5,
    )
    found = chemostat.offgas_balance(32, 44 * 1.05)
    assert_allclose([found["g"], found["Ys"], found["YO"]], [1, 0.4, 0.76875], rtol=1e-5)
    with pytest.raises(je.NumericalError, match="singular at a respiratory quotient of 1"):
        chemostat.offgas_balance([32, 32], [50, 44])
    with pytest.raises(je.NumericalError, match=r"quotient of 0\.9 implies"):
        chemostat.offgas_balance(32, 44 * 0.9)


@pytest.mark.slow
def test_the_report():
    errors = chemostat.run()["RMS errors in per cent, but s in g per L"]["kLa"].unstack()
    assert np.all(errors["no process noise"] > 4 * errors["adaptive"])
