"""Designs whose optimum or information is known."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from support import central_differences

pytestmark = pytest.mark.optimised
SERIES = je.Model(
    drift=lambda t, x, u, p: {"A": -p.k1 * x.A, "B": p.k1 * x.A - p.k2 * x.B},
    observe=lambda t, x, u, p: {"y": x.B},
    initial={"A": 1.0, "B": 0.0},
    params={"k1": je.Param(0.7, lower=0), "k2": je.Param(0.2, lower=0)},
    measurement_noise={"y": 0.01},
)


def series_information(times):
    def b(k):
        return k[0] / (k[0] - k[1]) * (np.exp(-k[1] * times) - np.exp(-k[0] * times))

    slopes = central_differences(b, [0.7, 0.2]) / 0.01
    return slopes @ slopes.T


def test_the_times_of_box_and_lucas():
    """Box and Lucas (1959), recomputed with SciPy."""
    planned = np.array([10.0, 20.0])
    found = je.design(SERIES, je.Data(planned, {"y": 0}, t0=0), vary={"time": (0, 30)})
    assert_allclose(found.data.time, [1.22947, 6.85769], rtol=1e-3)
    ours, theirs = series_information(found.data.time), series_information(planned)
    wanted = np.sqrt([np.diag(np.linalg.inv(own)) for own in (theirs, ours)])
    assert_allclose(found.to_frame().T, wanted, rtol=1e-4)
    assert found.efficiency == pytest.approx(
        np.sqrt(np.linalg.det(ours) / np.linalg.det(theirs)), rel=1e-4
    )
    assert "runs of the plan" in repr(found)
    assert len(found.plot().axes) == 1


def line(params, **changes):
    arguments = {
        "step": lambda t, x, u, p: {"x": x.x},
        "observe": lambda t, x, u, p: {"y": p.a + p.b * u.u + x.x},
        "initial": {"x": 0.0},
        "inputs": ["u"],
        "params": params,
        "measurement_noise": {"y": 0.5},
    }
    return je.Model(**arguments | changes)


LINE = line({"a": je.Param(1.0), "b": je.Param(2.0)})
FOUR = je.Data(np.arange(4), {"u": [0.4, 0.5, 0.5, 0.6], "y": 0})


@pytest.mark.parametrize(
    ("of", "levels", "name", "stderr"),
    [
        (None, [0, 0, 1, 1], "b", 0.5),
        ("b", [0, 0, 1, 1], "b", 0.5),
        # Hoel and Levine (1964): to extrapolate to 1.5, the ends get the shares 1 : 3.
        (lambda p: {"far": p.a + 1.5 * p.b}, [0, 1, 1, 1], "far", 0.5),
    ],
)
def test_a_straight_line_is_measured_at_its_ends(of, levels, name, stderr):
    found = je.design(LINE, FOUR, vary={"u": (0, 1)}, of=of)
    assert_allclose(np.sort(found.data["u"]), levels, atol=2e-3)
    assert found.stderr[name] == pytest.approx(stderr, rel=2e-3)


def test_a_design_after_a_fit_adds_what_that_lacks():
    """Four values at zero fix the intercept, so the slope gets all the new ones."""
    earlier = je.Data(np.arange(4), {"u": 0.0, "y": [0.5, 1.5, 0.7, 1.3]})
    found = je.design(LINE, FOUR, vary={"u": (0, 1)}, after=je.fit(LINE, earlier))
    assert_allclose(found.data["u"], 1)
    assert_allclose([found.stderr["a"], found.stderr["b"]], [0.25, 0.25 * np.sqrt(2)], rtol=1e-4)


def test_a_parameter_that_no_design_identifies_is_named():
    params = {name: je.Param(1.0) for name in "abc"}
    model = line(params, observe=lambda t, x, u, p: {"y": p.a + p.b * p.c * u.u})
    with pytest.warns(RuntimeWarning, match="No design within these bounds can identify 'b', 'c'"):
        found = je.design(model, FOUR, vary={"u": (0, 1)})
    assert found.stderr["b"] == np.inf
    assert found.stderr["a"] == pytest.approx(0.5 / np.sqrt(2), rel=1e-3)


def test_process_noise_gives_the_information_of_the_joint_normal():
    model = line(
        {"a": je.Param(0.7), "b": je.Param(0.3)},
        step=lambda t, x, u, p: {"x": p.a * x.x + p.b * u.u},
        observe=lambda t, x, u, p: {"y": x.x},
        process_noise={"x": je.Param(0.6)},
    )
    found = je.design(model, je.Data(np.arange(20), {"u": 0.5, "y": 0}), vary={"u": (-1, 1)})

    def moments(values):
        lags = np.subtract.outer(np.arange(20), np.arange(20)) - 1
        responses = np.where(lags >= 0, values[0] ** np.abs(lags), 0)
        cov = values[2] ** 2 * responses @ responses.T + 0.25 * np.eye(20)
        return np.c_[values[1] * responses @ found.data["u"], cov]

    slopes = central_differences(moments, [0.7, 0.3, 0.6])
    solved = np.linalg.solve(moments([0.7, 0.3, 0.6])[None, :, 1:], slopes)
    information = slopes[:, :, 0] @ solved[:, :, 0].T
    information += np.einsum("pij,qji->pq", solved[:, :, 1:], solved[:, :, 1:]) / 2
    assert_allclose(
        list(found.stderr.values()), np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.05
    )
    assert found.efficiency > 1.5


@pytest.mark.parametrize(
    ("model", "plan", "vary", "words"),
    [
        (LINE, FOUR, {"v": (0, 1)}, "neither 'time' nor"),
        (LINE, FOUR, {"u": (1, 0)}, "rising"),
        (LINE, FOUR, {"time": (0, 9)}, "grid"),
        (LINE, je.Data([0], {"u": 1}), {"u": (0, 1)}, "measures nothing"),
        (LINE.replace(measurement_noise=None), FOUR, {"u": (0, 1)}, "measurement_noise"),
        (SERIES, je.Data([1, 2], {"y": 0}), {"time": (0, 9)}, "give the plan a t0"),
    ],
)
def test_a_wrong_request_is_refused(model, plan, vary, words):
    with pytest.raises(je.InputError, match=words):
        je.design(model, plan, vary=vary)


@pytest.mark.slow
def test_samples_move_past_a_fixed_step_of_the_input():
    """After a step at 5, `exp(-k t)` tells most about k at 1 / k."""
    model = SERIES.replace(
        drift=lambda t, x, u, p: {"B": p.k * (u.u - x.B)},
        initial={"B": 0.0},
        inputs=["u"],
        params={"k": je.Param(0.5)},
    )
    plan = je.Data([0, 1, 5], {"u": [0, 0, 1], "y": [np.nan, 0, np.nan]})
    found = je.design(model, plan, vary={"time": (0, 20)}).data
    assert_allclose(np.c_[found.time, found["u"]], [[0, 0], [5, 1], [7, 1]], rtol=1e-3)


def _fed_batch(t, x, u, p):
    growth, dilution = p.mu_max * x.S / (p.Ks + jnp.abs(x.S)) * x.X, u.feed / x.V
    return {"X": growth - dilution * x.X, "S": dilution * (50 - x.S) - growth / p.Y, "V": u.feed}


@pytest.mark.slow
def test_a_designed_feed_halves_the_error_of_ks_as_refits_confirm():
    model = je.Model(
        drift=_fed_batch,
        observe=lambda t, x, u, p: {"biomass": x.X, "substrate": x.S},
        initial={"X": 1.0, "S": 1.0, "V": 1.0},
        inputs=["feed"],
        params={n: je.Param(v, lower=0) for n, v in (("mu_max", 0.3), ("Ks", 0.5), ("Y", 0.5))},
        measurement_noise={"biomass": 0.1, "substrate": 0.05},
    )
    plan = je.Data(np.arange(13.0), {"feed": 0.1, "biomass": 0, "substrate": 0})
    found = je.design(model, plan, vary={"feed": (0, 0.2)}, of="Ks")
    spreads = []
    for data in plan, found.data:
        fits = je.fit_each(model, [je.simulate(model, data, key=k).data for k in range(200)])
        spreads.append(np.std([fit.estimates["Ks"] for fit in fits]))
    assert_allclose(spreads, found.to_frame().loc["Ks"], rtol=0.2)
    assert spreads[1] < spreads[0] / 2


def test_a_limit_on_an_output_sets_the_far_end_of_a_line():
    many = je.Data(np.arange(44), {"u": np.linspace(0.1, 0.4, 44), "y": 0})
    found = je.design(LINE, many, vary={"u": (0, 1)}, limits={"y": (None, 2.2)})
    assert_allclose(np.abs(found.data["u"] - 0.3), 0.3, atol=2e-3)
    assert_allclose(found.stderr["b"], 0.5 / (0.3 * np.sqrt(44)), rtol=5e-3)  # Half at each.
    assert "more rows" not in repr(found)
    for limits, words in (
        ({"y": (4, 5)}, "keeps 'y' above 4"),
        ({"z": (0, 1)}, "neither a state"),
    ):
        with pytest.raises(je.InputError, match=words):
            je.design(LINE, many, vary={"u": (0, 1)}, limits=limits)


@pytest.mark.slow
def test_a_limit_holds_at_a_peak_between_the_rows():
    """After a dose of A, B peaks at `dose * (k1 / k2) ** (k2 / (k2 - k1))`."""
    model = SERIES.replace(
        initial={"A": 0.0, "B": 0.0}, events={"dose": lambda t, x, u, p: {"A": x.A + u.dose}}
    )
    plan = je.Data([0, 10, 20], {"dose": [1, np.nan, np.nan], "y": [np.nan, 0, 0]})
    vary = {"dose": (0, 9), "time": (0, 30)}
    found = je.design(model, plan, vary=vary, limits={"B": (0, 2)}).data
    assert_allclose(np.nanmax(found["dose"]), 2 / 3.5**-0.4, rtol=2e-4)
    both = found.time[-2:], np.array([1.22947, 6.85769])
    assert_allclose(*(np.linalg.det(series_information(times)) for times in both), rtol=5e-3)


@pytest.mark.slow
def test_autocorrelated_errors_give_the_information_of_generalised_least_squares():
    model = LINE.replace(measurement_noise={"y": je.Autocorrelated(0.5, time=3.0)})
    found = je.design(model, FOUR, vary={"u": (0, 1)}, of="b")
    assert_allclose(np.abs(np.diff(found.data["u"])), 1, atol=2e-3)
    slopes = np.c_[np.ones(4), found.data["u"]]
    cov = 0.25 * np.exp(-np.abs(np.subtract.outer(range(4), range(4))) / 3)
    expected = np.sqrt(np.diag(np.linalg.inv(slopes.T @ np.linalg.solve(cov, slopes))))
    assert_allclose(list(found.stderr.values()), expected, rtol=1e-8)
