import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxest as je
from support import Linear, decay_model, observe_x

TANK = decay_model(params={"k": 0.0}, initial={"x": je.Normal(0.0, 0.5)})


def states(model, data):
    """The noise-free path, which the filter must follow too when it has no measurements."""
    path = je.simulate(model, data).states["x"]
    assert_allclose(je.filter(model, data).mean["x"], path, rtol=1e-5, atol=1e-12)
    return path


@pytest.mark.parametrize(("t0", "head_start"), [(None, 0), (-1.5, 3)])
def test_an_input_acts_exactly_from_its_time_stamp(t0, head_start):
    """NaN holds an input, and of two rows at one time the later holds on."""
    data = je.Data([0, 1, 3, 3, 4, 6], {"u": [2, np.nan, 100, -1, np.nan, 50], "y": np.nan}, t0=t0)
    assert_allclose(states(TANK, data), np.array([0, 2, 6, 6, 5, 3]) + head_start, atol=1e-12)


def test_a_short_pulse_between_distant_rows():
    data = je.Data([0, 500, 500.001, 1000], {"u": [0, 1000, 0, 0], "y": [np.nan] * 4})
    model = TANK.with_values({"k": 0.002})
    expected = -1000 / 0.002 * np.expm1(-0.002 * 0.001) * np.exp(-0.002 * 499.999)
    assert_allclose(states(model, data)[-1], expected, rtol=1e-6)
    measured = je.Data(data.time, {"u": data["u"], "y": [np.nan] * 3 + [expected]})
    free = model.replace(params={"k": je.Param(0.001, lower=0)})
    assert_allclose(
        je.fit(free, measured, objective=je.LeastSquares()).estimates["k"], 0.002, rtol=1e-5
    )


def test_linear_interpolation_bridges_gaps():
    data = je.Data([0, 1, 4, 6], {"u": [0, np.nan, 4, np.nan], "y": np.nan}, interpolate="u")
    assert_allclose(states(TANK, data), [0, 0.5, 8, 16], atol=1e-12)
    traced = jax.jit(lambda data: je.simulate(TANK, data).states["x"])
    assert_allclose(traced(data), [0, 0.5, 8, 16], atol=1e-12)


def test_functions_receive_the_true_time():
    time = 1000 + np.array([0, 0.5, 4, 30])
    model = decay_model(
        drift=lambda t, x, u, p: {"x": jnp.cos(t)}, observe=lambda t, x, u, p: {"y": t}
    )
    result = je.simulate(model, je.Data(time, {"u": 0}))
    assert_allclose(result.states["x"], 1 + np.sin(time) - np.sin(1000), atol=1e-6)
    assert_allclose(result.outputs["y"], time)
    counter = je.Model(
        step=lambda t, x, u, p: {"x": x.x + t}, dt=2, observe=observe_x, initial={"x": 0}
    )
    assert_allclose(je.simulate(counter, [10, 16]).states["x"], [0, 10 + 12 + 14])


def test_array_states_and_a_start_that_depends_on_parameters():
    rates = np.array([[1.0, 2.0], [3.0, 4.0]])
    model = je.Model(
        drift=lambda t, x, u, p: {"T": -x.T, "C": -p.rates * x["C"]},
        observe=lambda t, x, u, p: {"row": x.C[1]},
        initial=lambda p: {"T": 1.0, "C": 2 * p.rates},
        params={"rates": rates},
    )
    result = je.simulate(model, [0, 1])
    assert model.state_names == ("T", "C[0,0]", "C[0,1]", "C[1,0]", "C[1,1]")
    assert_allclose(result.states["C"][1], 2 * rates * np.exp(-rates), rtol=1e-5)
    assert_allclose(result.states["C[1,0]"], result.data["row[0]"])


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_random_paths_have_the_exact_joint_distribution(continuous):
    system = Linear.random(12, continuous=continuous)
    data, count = system.data(12, [0, 1, 3]), 4000
    draws = jax.vmap(lambda key: je.simulate(system.model(), data, key=key))(
        jax.random.split(jax.random.key(0), count)
    )
    x = np.asarray(draws.states["x"])
    noise = np.asarray(draws.outputs["y"]) - x @ system.C.T - system.offset
    mean, cov = system.prior(data)
    white = np.c_[
        np.linalg.solve(np.linalg.cholesky(cov), (x.reshape(count, -1) - mean).T).T,
        (noise @ np.linalg.inv(np.linalg.cholesky(system.R)).T).reshape(count, -1),
    ]
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white.T) - np.eye(15)).max() < 5 / np.sqrt(count)


def _final_states(model, time, count, **options):
    keys = jax.random.split(jax.random.key(1), count)
    return np.asarray(
        jax.vmap(lambda k: je.simulate(model, time, key=k, **options).states["x"][-1])(keys)
    )


@pytest.mark.slow
def test_state_dependent_diffusion_is_ito():
    model = je.Model(
        drift=lambda t, x, u, p: {"x": 0.1 * x.x},
        observe=observe_x,
        initial={"x": 1.0},
        process_noise=lambda t, x, u, p: {"x": 0.5 * x.x},
    )
    logs = np.log(_final_states(model, [0, 2], 2000))
    assert_allclose(logs.mean(), 2 * (0.1 - 0.125), atol=3.5 * np.sqrt(0.5 / 2000))
    assert_allclose(logs.var(), 0.5, rtol=3.5 * np.sqrt(2 / 2000))


@pytest.mark.slow
def test_a_nonlinear_drift_reaches_its_stationary_density_from_rest():
    model = je.Model(
        drift=lambda t, x, u, p: {"x": -(x.x**3)},
        observe=observe_x,
        initial={"x": 0.0},
        process_noise={"x": 1},
    )
    moments = [integrate.quad(lambda x, k=k: x**k * np.exp(-(x**4) / 2), -6, 6)[0] for k in (0, 2)]
    assert_allclose(
        np.mean(_final_states(model, [0, 6], 2000) ** 2), moments[1] / moments[0], rtol=0.08
    )


def test_the_semi_implicit_scheme():
    """Each step solves `x+ = x + h f(x+) + sigma dw`, so the variance is a geometric sum."""
    model = decay_model(initial={"x": 0.0}, params={"k": 8.0}, process_noise={"x": 1.0})
    scheme = je.Integrator(je.solvers.ImplicitEuler(), steps=4)
    final = _final_states(model, je.Data([0, 1], {"u": 0}), 8000, integrator=scheme)
    assert_allclose(final.var(), sum(0.25 / 3 ** (2 * j) for j in range(1, 5)), rtol=0.05)


def test_draws_stay_within_bounds_and_repeat_with_their_key():
    model = TANK.replace(bounds={"x": (0, None)})
    data = je.Data(np.arange(40), {"u": -0.05})
    first, again, other = (
        np.asarray(je.simulate(model, data, key=key).states["x"])
        for key in (1, jax.random.key(1), 2)
    )
    assert je.simulate(TANK, data, key=1).states["x"].min() < 0 <= first.min()
    assert je.simulate(model, data, key=1, integrator=je.Integrator(steps=1)).states["x"].min() == 0
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_controller_sees_the_state_at_each_row_and_holds_its_output():
    def proportional(t, x, u, p):
        return {"u": 0.5 * (8 - x.x)}

    result = je.simulate(TANK, [0, 1, 2, 3], controller=proportional)
    assert_allclose(result.states["x"], [0, 4, 6, 7], atol=1e-12)
    assert_allclose(result.data["u"], [4, 2, 1, 0.5], atol=1e-12)
    trimmed = je.simulate(
        TANK,
        je.Data([0, 1, 2], {"u": [1, np.nan, 5]}),
        controller=lambda t, x, u, p: {"u": u.u + t},
    )
    assert_allclose(trimmed.data["u"], [1, 2, 7])
    with pytest.raises(je.InputError, match="sets 'v', which is not an input"):
        je.simulate(TANK, [0, 1], controller=lambda t, x, u, p: {"v": 1.0})


def test_linearize():
    def drift(t, x, u, p):
        return {"b": t * x.a * u.v, "a": -(x.b**2)}

    model = je.Model(
        drift=drift,
        observe=lambda t, x, u, p: {"y": x.a * x.b + 2 * u.v},
        inputs="v",
        initial={"b": 2, "a": 3},
    )
    linear = je.linearize(model, state={"a": 5}, inputs={"v": 7}, time=2)
    assert_allclose(linear.to_frame(), [[0, 14, 10], [-4, 0, 0], [5, 2, 2]])
    assert "db/dt" in repr(linear)
    assert linear.plot().axes
    assert jax.grad(lambda v: je.linearize(model, inputs={"v": v}, time=2).F[0, 1])(1.0) == 2
    with pytest.raises(je.InputError, match="needs a value for 'v'"):
        je.linearize(model)
