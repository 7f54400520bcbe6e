"""The U-loop reactor. The figures come from an independent implementation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest_problems import uloop
from jaxest_problems.uloop.study import errors

pytestmark = pytest.mark.optimised

MODEL = uloop.reactor_with_drift()
WATCHED = ("tank[0]", "tank[1]", "tank[2]", "C[11,2]", "C[19,3]")


def watched(plant, rows):
    return np.stack([np.asarray(plant.states[name])[rows] for name in WATCHED], axis=1)


def test_a_constant_feed_gives_the_reference_concentrations():
    model = uloop.reactor().with_values(
        {"initial.C": np.tile([5, 0.05, 0, 0], (20, 1)), "initial.tank": [5, 0.05, 0]}
    )
    feeds = {"F_W": 0.05, "F_S": 0.002, "F_G": 1.0}
    expected = [
        [5.039359, 0.06748007, 0.07218482, 0.07659984, 3.208884],
        [5.629672, 0.6930572, 0.08441423, 0.08639596, 3.645660],
    ]
    assert_allclose(
        watched(je.simulate(model, je.Data([0, 0.05, 1], feeds)), [1, 2]), expected, rtol=1e-5
    )
    with pytest.raises(
        je.NumericalError, match=r"drift returned NaN or infinity for the state 'C\["
    ):
        je.simulate(model, je.Data([0, 0.05, 1], feeds | {"F_G": 0}))


@pytest.mark.slow
def test_a_start_up_under_feedback_gives_the_reference_concentrations():
    plant = uloop.start_up(uloop.reactor(), integrator=je.Integrator())
    expected = [
        [0.1283644, 0.08929253, 0.09268454, 0.09277870, 3.927108],
        [1.191246, 0.08918031, 0.08149744, 0.08236907, 3.476550],
        [10.21697, 0.08821638, 0.05266619, 0.05968893, 2.471045],
        [25.81767, 0.09096442, 0.03796744, 0.05375838, 2.275968],
    ]
    assert_allclose(watched(plant, [240, 2400, 4800, 7200]), expected, rtol=1e-5)


def test_the_papers_filter_gives_the_reference_estimates():
    plant = uloop.start_up(MODEL)
    assert_allclose(
        watched(plant, [-1])[0], [25.88750, 0.09071952, 0.03781099, 0.05364549, 2.271180], rtol=1e-5
    )
    clean, k = uloop.sampled(plant), np.arange(601)
    columns = {name: clean[name] for name in clean}
    for i, name in enumerate(MODEL.output_names):
        columns[name] = clean[name] + 0.01 * np.sqrt(2) * np.sin((i + 1) * k**2)
    result = je.filter(MODEL, je.Data(clean.time, columns), method=uloop.PAPER_SCHEME)
    frame, names = result.to_frame().iloc[[200, 600]], MODEL.state_names[80:]
    means = [
        [1.19723, 0.0776622, 0.0819158, 0.365101, 1.78095, 0.764910, 791.379],
        [25.8818, 0.0421860, 0.0385040, 0.371252, 1.77662, 0.791866, 791.864],
    ]
    sds = [
        [0.038431, 0.065453, 0.00094686, 0.019524, 0.049788, 0.048326, 9.9850],
        [0.26628, 0.013696, 0.0053933, 0.016231, 0.047277, 0.040804, 9.7307],
    ]
    assert_allclose(np.mean(result.nis), 2.9337, rtol=1e-3)
    assert_allclose(frame[list(names)], means, rtol=1e-3)
    assert_allclose(frame[[f"{name}.sd" for name in names]], sds, rtol=1e-3)


@pytest.mark.parametrize(
    "method",
    [uloop.PAPER_SCHEME, pytest.param(je.EKF(), marks=pytest.mark.slow)],
    ids=["paper", "default"],
)
@pytest.mark.slow
def test_errors_over_ten_random_start_ups_are_in_range(method):
    figures = []
    for seed in range(10):
        plant = uloop.start_up(MODEL, key=seed)
        result = je.filter(MODEL, uloop.sampled(plant), method=method)
        figures.append([*errors(plant, result).values(), plant.states["tank[0]"][-1]])
    lower = [2.90 / 3, 0.05, 0.04, 0.0020, 0.017, 0.043, 0.040, 8.2, 24]
    upper = [3.15 / 3, 0.27, 0.08, 0.0034, 0.022, 0.052, 0.050, 11.8, 29]
    assert np.all((lower <= np.mean(figures, axis=0)) & (np.mean(figures, axis=0) <= upper))


@pytest.mark.slow
def test_the_report_and_other_numbers_of_cells():
    assert len(uloop.run()["Parameters"].axes) == 4
    assert len(uloop.reactor_with_drift(80).state_names) == 327
    with pytest.raises(je.InputError, match="cells"):
        uloop.reactor(1)


@pytest.mark.slow
def test_cells_that_start_empty_take_no_more_steps_for_their_bounds():
    """Their tiny contents ripple about zero, within the error of a step."""
    data = uloop.sampled(uloop.start_up(MODEL, key=0, hours=0.05))
    result = je.filter(MODEL, data, method=je.EKF(integrator=je.Integrator(max_steps=300)))
    start = {name: np.asarray(mean)[0] for name, mean in result.mean.items()}
    free = je.simulate(MODEL.replace(bounds=None, initial=start), data)
    assert_allclose(result.predicted.mean["tank"][1], free.states["tank"][1], rtol=1e-4)
