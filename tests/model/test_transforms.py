"""Tracking, discretising and events, against the same systems written out as matrices."""

import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest._model.model import declaration
from support import Linear, central_differences, decay_model

BASE = decay_model(
    drift=lambda t, x, u, p: {"x": u.u + p.c - 0.5 * x.x}, params={"c": je.Param(0.3)}
)
POINT = {"state": {"x": 0.0, "c": 2.0}, "inputs": {"u": 0.0}}
SLOPE = je.Normal(0.1, 0.2)


@pytest.mark.parametrize(
    ("options", "drift", "step"),
    [
        ({}, [[0]], [[1]]),
        ({"noise": 0.1}, [[0]], [[1]]),
        ({"slope": SLOPE, "slope_noise": 0.1}, [[0, 1], [0, 0]], [[1, 0.25], [0, 1]]),
        ({"reversion": 2.0, "noise": 0.1}, [[-2]], [[np.exp(-0.5)]]),
    ],
)
def test_each_way_to_track_has_its_dynamics(options, drift, step):
    stepping = BASE.replace(drift=None, step=BASE._structure.drift, dt=0.25)
    for model, block in (BASE, drift), (stepping, step):
        jacobian = np.asarray(je.linearize(je.track(model, "c", sd=1, **options), **POINT).F)
        assert_allclose(jacobian[0, :2], [-0.5, 1])
        assert_allclose(jacobian[1:, 1:], block)


def test_a_mean_reverting_parameter_is_filtered_as_the_linear_system_that_it_is():
    system = Linear.random(0, 2, 1, continuous=True).but(
        A=[[-0.5, 1], [0, -2]],
        b=[1, 0],
        C=[[1, 0]],
        offset=[0],
        Q=np.diag([0.04, 0.09]),
        R=[[0.01]],
        mean=[1, 0],
        sd=[0.5, 0.7],
    )
    data = system.data(0)
    model = je.track(BASE, "c", sd=0.7, noise=je.Param(0.3), reversion=2)
    result = je.smooth(model, je.Data(data.time, {"u": data["u"] - 0.3, "y": data["y"][:, 0]}))
    mean, cov, _ = system.posterior(data)
    assert list(model.free_values()) == ["c", "process_noise.c"]
    assert_allclose(result.mean["c"], mean[:, 1] + 0.3, atol=1e-4)
    assert_allclose(result.cov, cov, atol=1e-5)


def test_an_input_can_be_tracked_whatever_form_the_model_has():
    model = BASE.replace(
        initial=lambda p: {"x": p.c}, process_noise=lambda t, x, u, p: {"x": 0.1 * u.u}
    )
    tracked = je.track(model, "u", start=2.0)
    result = je.filter(tracked, je.Data([0, 40], {"y": np.nan}))
    assert (tracked.input_names, tracked.state_names) == ((), ("x", "u"))
    assert_allclose([result.mean["x"][1], result.std["x"][1]], [4.6, 0.2], rtol=1e-4)
    assert jax.tree.structure(je.track(model, "u", start=3.0)) == jax.tree.structure(tracked)
    for name, message in ("C", "did you mean 'c'"), ("u", "start="):
        with pytest.raises(je.InputError, match=message):
            je.track(model, name)


@pytest.mark.slow
def test_discretize_is_exact_keeps_names_and_is_differentiable():
    system = Linear.random(1, 2, 1, continuous=True).but(Q=np.diag([0.25, 0.25]))
    continuous, data = system.model(process_noise={"x": je.Param(0.5)}), system.data(1, [0, 0.5, 2])
    model = je.discretize(continuous, 0.5, integrator=je.Integrator(diffrax.Tsit5(), steps=8))
    phi, gain, _ = system.transition(0.5)
    linear = je.linearize(model, inputs={"u": 0})
    assert_allclose(np.c_[linear.F, linear.B], np.c_[phi, gain], atol=1e-8)
    value, gradient = jax.jit(jax.value_and_grad(je.log_likelihood))(model, data)
    slope = central_differences(lambda s: system.but(Q=s**2 * np.eye(2)).posterior(data)[2], [0.5])
    assert_allclose(value, system.posterior(data)[2], rtol=1e-7)
    assert_allclose(gradient.free_values()["process_noise.x"], slope[0], rtol=1e-6)
    euler = je.discretize(continuous, 0.5, integrator=je.Integrator(diffrax.Euler(), steps=1))
    assert_allclose(je.linearize(euler, inputs={"u": 0}).F, np.eye(2) + 0.5 * system.A)


def _dose(t, x, u, p):
    return {"x": x.x + p.gain * u.dose}


def _draw(t, x, u, p):
    return {"x": x.x / u.dilution}


def test_events_act_after_their_row_in_every_verb():
    """Without process noise, the path is a line in the start and in the gain."""
    model = decay_model(
        params={"k": 0.1, "gain": je.Param(1.0)},
        process_noise=None,
        events={"dose": _dose, "dilution": _draw},
    )
    nan = np.nan
    columns = {
        "u": 0,
        "dose": [nan, 3, nan, 5, nan],
        "dilution": [nan, nan, 4, nan, nan],
        "y": [1.2, 0.5, 5.9, 1.0, 4.0],
    }
    data = je.Data([0, 2, 3, 3, 13], columns)
    start = np.exp(-0.1 * data.time) / [1, 1, 1, 4, 4]
    doses = 3 * np.exp(-0.1 * (data.time - 2)) * [0, 0, 1, 1 / 4, 1 / 4] + [0, 0, 0, 0, 5 / np.e]
    assert_allclose(je.simulate(model, data).states["x"], start + doses, rtol=1e-5)

    precision = 4 + 100 * start @ start
    first = (4 + 100 * start @ (data["y"] - doses)) / precision
    smoothed = je.smooth(model, data)
    assert_allclose(smoothed.mean["x"], first * start + doses, rtol=1e-4)
    assert_allclose(smoothed.std["x"], start / np.sqrt(precision), rtol=1e-4)
    assert_allclose(je.filter(model, data).mean["x"][-1], first * start[-1] + doses[-1], rtol=1e-4)

    weights = np.linalg.solve(0.25 * np.outer(start, start) + 0.01 * np.eye(5), doses)
    assert_allclose(
        je.fit(model, data).estimates["gain"],
        weights @ (data["y"] - start) / (weights @ doses),
        rtol=1e-4,
    )
    with pytest.raises(je.NumericalError, match="At time 3, an event made the state 'x' NaN"):
        je.simulate(
            model, je.Data(data.time, columns | {"dilution": jnp.array([nan, nan, 0, nan, nan])})
        )


def test_every_function_reads_a_tracked_parameter_even_one_given_later():
    model = je.Model(
        step=lambda t, x, u, p: {"x": x.x + u.u},
        observe=lambda t, x, u, p: {"y": x.x},
        initial=lambda p: {"x": p.w @ np.array([2.0, -1.0])},
        inputs=["u"],
        params={"w": np.ones(2)},
        measurement_noise={"y": 1.0},
    )
    ramp = je.track(model, "w", sd=np.array([3.0, 4.0]), slope=je.Normal(np.ones(2), 0.0))
    later = ramp.replace(observe=lambda t, x, u, p: {"y": p.w[0]})
    run = je.simulate(later, np.arange(3), controller=lambda t, x, u, p: {"u": p.w[1]})
    assert_allclose([run.outputs["y"], run.states["x"]], [[1, 2, 3], [1, 2, 4]])
    start = je.filter(ramp, je.Data([0], {"u": 0, "y": np.nan})).cov[0]
    assert_allclose(start[0, :3], [4 * 9 + 16, 2 * 9, -16])


def test_a_settled_start_shares_the_uncertainty_of_a_tracked_input_that_reverts():
    model = decay_model(settle=True, initial={"x": 0.0}, process_noise=None)
    tracked = je.track(model, "u", start=1.0, sd=0.3, reversion=0.1, slope=je.Normal(0.5, 0.1))
    start = je.filter(tracked, je.Data([0], {"y": np.nan}))
    assert_allclose([start.mean["x"][0], *start.cov[0, 0]], [2, 0.36, 0.18, 0], atol=1e-9)


def test_a_derived_model_is_given_every_argument():
    assert declaration(decay_model()).keys() == inspect.signature(je.Model).parameters.keys()
