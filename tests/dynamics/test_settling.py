"""Steady states and their derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from support import central_differences


def model_of(drift, initial, kind="drift", **more):
    first = next(iter(initial))
    return je.Model(
        **{kind: drift}, observe=lambda t, x, u, p: {"y": x[first]}, initial=initial, **more
    )


def _chemostat(t, x, u, p):
    mu = p.mu * x.S / (1 + x.S)
    return {"X": (mu - u.D) * x.X, "S": u.D * (10 - x.S) - 2 * mu * x.X}


CHEMOSTAT = model_of(_chemostat, {"X": 0.1, "S": 10.0}, inputs=["D"], params={"mu": 0.5})


@jax.jit
@jax.jacfwd
def chemostat_slopes(values):
    model = CHEMOSTAT.with_values({"mu": values[0], "initial.X": values[2]})
    return jnp.stack(list(je.steady_state(model, inputs={"D": values[1]}).values()))


@pytest.mark.parametrize(
    ("rate", "seed"), [(0.2, 0.1), (0.2, 1e-30), (0.45, 5), (0.47, 5), (0.2, 0)]
)
def test_a_chemostat_washes_out_only_if_it_must(rate, seed):
    def exact(values):
        substrate = values[1] / (values[0] - values[1]) if seed and rate < 5 / 11 else 10.0
        return np.array([(10 - substrate) / 2, substrate])

    found = je.steady_state(CHEMOSTAT.with_values({"initial.X": seed}), inputs={"D": rate})
    assert_allclose(list(found.values()), exact([0.5, rate]), rtol=1e-11, atol=1e-13)
    wanted = central_differences(exact, [0.5, rate, seed], 1e-7).T
    known = slice(None) if seed else slice(2)
    assert_allclose(
        chemostat_slopes(np.array([0.5, rate, seed]))[:, known],
        wanted[:, known],
        rtol=1e-6,
        atol=1e-9,
    )


def _isomers(t, x, u, p):
    flow = p.forward * x.A - p.back * x.B
    return {"A": -flow, "B": flow * p.ratio}


@pytest.mark.optimised
@pytest.mark.slow
def test_a_conserved_total_is_kept_with_its_derivatives():
    """Two vessels of unequal size, started away from rest and at rest, at any speed."""
    params = dict.fromkeys(("forward", "back", "ratio"), 1.0)
    model = model_of(_isomers, {"A": 1.0, "B": 0.0}, params=params, settle=True)
    names = *params, "initial.A", "initial.B"

    def exact(v):
        return (v[3] + v[4] / v[2]) / (1 + v[0] / v[1] / v[2])

    def start(logs):
        own = model.with_values(dict(zip(names, jnp.exp(logs), strict=True)))
        return je.simulate(own, [0.0]).states["A"][0]

    both = jax.jit(jax.value_and_grad(start))
    for values in (
        [2, 1, 3, 1, 0.1],
        [2, 1, 3, 1, 2],
        [2e-9, 1e-9, 1, 1e6, 1],
        [1e8, 1e3, 0.1, 1, 1],
    ):
        value, slopes = both(np.log(values))
        assert value == pytest.approx(exact(values), rel=1e-10)
        wanted = central_differences(lambda v: exact(np.exp(v)), np.log(values), 1e-5)
        assert_allclose(slopes, wanted, atol=1e-8 * value)


@pytest.mark.parametrize(
    ("drift", "initial", "more", "wanted"),
    [
        (lambda t, x, u, p: {"x": x.x - x.x**3}, {"x": 1e-3}, {}, [1]),
        (lambda t, x, u, p: {"x": -2 * x.x**2, "z": x.x**2}, {"x": 1.0, "z": 0.0}, {}, [0, 0.5]),
        (
            lambda t, x, u, p: {"x": 1e5 * (x.z - x.x), "z": 1e-5 * (3 - x.x)},
            {"x": 0.0, "z": 1.0},
            {},
            [3, 3],
        ),
        (
            lambda t, x, u, p: {"x": 1.0, "z": x.x - x.z},
            {"x": 0.0, "z": 0.0},
            {"bounds": {"x": (0, 2)}},
            [2, 2],
        ),
        (lambda t, x, u, p: {"x": jnp.where(t > 1, 5, 2) - x.x}, {"x": 0.0}, {}, [2]),
        (lambda t, x, u, p: {"x": 0.99 * x.x + 1}, {"x": 0.0}, {"kind": "step"}, [100]),
    ],
    ids=["bistable", "second order", "stiff", "bounded", "in time", "step"],
)
def test_where_a_model_comes_to_rest(drift, initial, more, wanted):
    found = je.steady_state(model_of(drift, initial, **more))
    assert_allclose(list(found.values()), wanted, rtol=1e-9, atol=1e-10)


@pytest.mark.optimised
def test_what_does_not_settle_is_refused_in_words():
    model = model_of(
        lambda t, x, u, p: {"x": p.A @ x.x + p.b - p.limit * x.x * (x.x @ x.x)},
        {"x": np.ones(2)},
        params={"A": np.eye(2), "b": np.zeros(2), "limit": 0.0},
        settle=True,
    )
    for values, words in (
        ({}, "runs away"),
        ({"A": np.zeros((2, 2)), "b": [1, 0]}, r"'x\[0\]' runs away"),
        ({"A": [[0, 1], [-1, 0]]}, "keeps oscillating"),
        ({"A": [[1, 1], [-1, 1]], "limit": 1}, "keeps oscillating"),
        ({"b": [-1, -1]}, "unstable"),
    ):
        with pytest.raises(je.NumericalError, match=words):
            je.simulate(model.with_values(values), [0, 1])


def test_a_step_test_is_fitted_and_filtered_from_its_settled_start():
    model = model_of(
        lambda t, x, u, p: {"x": x.x + p.rate * (p.gain * u.u - x.x)},
        {"x": 0.0},
        "step",
        inputs=["u"],
        params={"gain": je.Param(1.0), "rate": 0.3},
        measurement_noise={"y": 0.1},
        settle={"u": 1.0},
    )
    shape = 2 - 0.7 ** np.arange(12)
    y = 3 * shape + np.random.default_rng(0).normal(0, 0.1, 12)
    fit = je.fit(model, je.Data(np.arange(12), {"u": 2.0, "y": y}))
    wanted = shape @ y / (shape @ shape), 0.1 / np.linalg.norm(shape)
    assert_allclose([fit.estimates["gain"], fit.stderr["gain"]], wanted, rtol=1e-6)
    assert je.Online(model.replace(settle=True)).update(0, {"u": 4}).mean["x"] == pytest.approx(4)
    with pytest.raises(je.InputError, match="'v', which is not an input"):
        model.replace(settle={"v": 1})


def _leaky(t, x, u, p):
    return {"a": p.k * (x.b - x.a) + 3 * p.feed, "b": p.k * (x.a - x.b) - p.leak * x.b}


LEAKY = model_of(_leaky, {"a": 1.0, "b": 1.4}, params={"k": 1e6, "feed": 0.0, "leak": 0.0})


@pytest.mark.parametrize("slow", [1e-2, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10])
def test_a_slow_mode_is_not_taken_for_a_conserved_total(slow):
    found = je.steady_state(LEAKY.with_values({"feed": slow, "leak": slow}))
    assert_allclose(found["b"], 3, rtol=1e-5)


def test_a_total_that_is_conserved_stays_and_one_that_creeps_for_ever_is_refused():
    assert_allclose(je.steady_state(LEAKY)["b"], 1.2, rtol=1e-9)
    for leak in 0, -1e-8:
        with pytest.raises(je.NumericalError, match="too slowly"):
            je.steady_state(LEAKY.with_values({"feed": 1e-8, "leak": leak}))
