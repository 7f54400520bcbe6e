"""The default integrator, on systems that a user should not have to know are stiff."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxest as je
from support import Linear, central_differences, decay_model, observe_x

MIXING = np.array([[1.0, 0.4, -0.3], [0.2, 1.0, 0.5], [-0.4, 0.3, 1.0]])
RATES = np.diag([-1.0, -300.0, -1e5])
SYSTEMS = {
    "separate": RATES,
    "chain": RATES + np.diag([300.0, 1.0], -1),
    "mixed": MIXING @ RATES @ np.linalg.inv(MIXING),
    "ringing": [[-0.1, 200, 0], [-200, -0.1, 0], [1e5, 0, -1e5]],
}
SCALINGS = [(1, [1, 1, 1]), (1e6, [1, 1, 1]), (1e-6, [1e6, 1, 1e-6])]


def sds(cov):
    return np.sqrt(np.einsum("tii->ti", cov))


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("at_rest", [False, True])
@pytest.mark.parametrize(("clock", "units"), SCALINGS)
def test_stiff_linear_systems(name, at_rest, clock, units):
    system, units = Linear.random(13, continuous=True).but(A=SYSTEMS[name]), np.array(units)
    data = system.data(13, [1e-5, 0.003, 0.5, 1, 4], t0=0)
    if at_rest:
        system = system.but(mean=[0, 0, 0], sd=[0, 0, 0])
        data = je.Data(data.time, {"u": 0, "y": np.full((5, 2), np.nan)}, t0=0)
    scaled = system.but(
        A=units[:, None] * system.A / units / clock,
        b=units * system.b / clock,
        C=system.C / units,
        Q=np.outer(units, units) * system.Q / clock,
        mean=units * system.mean,
        sd=units * system.sd,
    )
    result = je.filter(scaled.model(), je.Data(clock * data.time, {n: data[n] for n in data}, t0=0))
    mean, cov = system.filtered(data)
    assert_allclose(np.asarray(result.mean["x"]) / units, mean, rtol=1e-3, atol=1e-12)
    assert_allclose(np.asarray(result.std["x"]) / units, sds(cov), rtol=1e-3)


def test_gaps_from_seconds_to_days_and_repeated_stamps():
    """Time is in hours."""
    system = Linear.random(14, continuous=True)
    data = system.data(14, np.cumsum([0, 1 / 3600, 0, 0.1, 72, 0, 0, 2 / 3600, 240, 1]))
    result, (mean, cov, value) = je.smooth(system.model(), data), system.posterior(data)
    assert_allclose(result.mean["x"], mean, atol=1e-5)
    assert_allclose(result.cov, cov, atol=1e-5)
    assert_allclose(result.log_likelihood, value, rtol=1e-5)


def test_empty_rows_change_nothing():
    system = Linear.random(15, continuous=True)
    data = system.data(15, np.arange(6))
    y, u = np.full((16, 2), np.nan), np.full(16, np.nan)
    y[::3], u[::3] = data["y"], data["u"]
    result = je.filter(system.model(), je.Data(np.arange(16) / 3, {"y": y, "u": u}))
    assert_allclose(result.mean["x"][::3], system.filtered(data)[0], atol=1e-5)


def robertson(y, xp):
    fast = 1e4 * y[1] * y[2]
    return xp.stack([-0.04 * y[0] + fast, 0.04 * y[0] - fast - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2])


def oregonator(y, xp):
    first = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return xp.stack([first, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])])


def _kinetics(t, x, u, p):
    y = x.y / p.units
    return {"y": jnp.where(p.which == 0, robertson(y, jnp), oregonator(y, jnp)) * p.units / p.clock}


def _first(t, x, u, p):
    return {"first": x.y[0]}


@pytest.mark.parametrize(
    ("function", "start", "noise", "time"),
    [
        (robertson, [1, 0, 0], [1e-4, 1e-6, 0], [0.01, 0.4, 40, 4000]),
        (oregonator, [1, 2, 3], [0.01, 1e-4, 0.01], [0.5, 10, 30, 200]),
    ],
)
def test_stiff_kinetics_against_radau(function, start, noise, time):
    def moments(t, z):
        jacobian = function(z[:3, None] + 1e-30j * np.eye(3), np).imag / 1e-30
        spread = jacobian @ z[3:].reshape(3, 3)
        return np.r_[function(z[:3], np), (spread + spread.T + np.diag(np.square(noise))).ravel()]

    exact = solve_ivp(
        moments, (0, time[-1]), np.r_[start, np.zeros(9)], "Radau", time, rtol=1e-6, atol=1e-20
    ).y.T
    for clock, units in SCALINGS:
        units = np.array(units, float)
        model = je.Model(
            drift=_kinetics,
            observe=_first,
            initial={"y": units * start},
            params={"units": units, "clock": clock, "which": float(function is oregonator)},
            process_noise={"y": units * noise / np.sqrt(clock)},
        )
        data = je.Data(clock * np.array(time), {"first": np.nan}, t0=0)
        result = je.filter(model, data)
        assert_allclose(
            np.asarray(je.simulate(model, data).states["y"]) / units, exact[:, :3], rtol=5e-3
        )
        assert_allclose(np.asarray(result.mean["y"]) / units, exact[:, :3], rtol=5e-3)
        assert_allclose(
            np.asarray(result.std["y"]) / units, sds(exact[:, 3:].reshape(-1, 3, 3)), rtol=5e-3
        )


@pytest.mark.parametrize(
    ("integrator", "rtol"),
    [
        (je.Integrator(diffrax.Tsit5()), 1e-4),
        pytest.param(je.Integrator(diffrax.Kvaerno5()), 1e-4, marks=pytest.mark.slow),
        pytest.param(je.Integrator(diffrax.Heun(), steps=300), 1e-3, marks=pytest.mark.slow),
        pytest.param(
            je.Integrator(je.solvers.ImplicitEuler(), rtol=1e-7), 5e-3, marks=pytest.mark.slow
        ),
    ],
    ids=["Tsit5", "Kvaerno5", "Heun", "ImplicitEuler"],
)
def test_other_solvers_give_the_likelihood_and_its_gradient(integrator, rtol):
    system = Linear.random(16, 2, 1, continuous=True)
    data, method = system.data(16, np.arange(5) / 2), je.EKF(integrator=integrator)
    value, gradient = jax.jit(
        jax.value_and_grad(lambda m: je.log_likelihood(m, data, method=method))
    )(system.model())
    slopes = central_differences(
        lambda a: system.but(A=a.reshape(2, 2)).posterior(data)[2], system.A.ravel()
    )
    assert_allclose(value, system.posterior(data)[2], rtol=rtol)
    assert_allclose(gradient.params.A.ravel(), slopes, atol=rtol * np.abs(slopes).max())


@pytest.mark.optimised
@pytest.mark.slow
def test_gradients_through_a_stiff_nonlinear_model_with_hundreds_of_steps_per_row():
    def drift(t, x, u, p):
        return {"x": x.v, "v": p.mu * ((1 - x.x**2) * x.v - x.x)}

    model = je.Model(
        drift=drift,
        observe=observe_x,
        initial={"x": je.Normal(2.0, 0.1), "v": 0.0},
        params={"mu": je.Param(100.0)},
        process_noise={"v": je.Param(0.5)},
        measurement_noise={"y": 0.05},
    )
    data = je.Data([0.5, 1.3, 2.2], {"y": [1.6, -1.65, 1.7]}, t0=0)
    tight = je.EKF(integrator=je.Integrator(diffrax.Tsit5(), steps=20_000))

    def value(logs, method=None):
        values = {"mu": jnp.exp(logs[0]), "process_noise.v": jnp.exp(logs[1])}
        return je.log_likelihood(model.with_values(values), data, method=method)

    point = np.log([100, 0.5])
    expected = central_differences(lambda v: value(v, tight), point, 1e-5)
    reverse = jax.jit(jax.grad(value))(point)
    assert_allclose(reverse, expected, rtol=1e-3)
    assert_allclose(jax.jit(jax.jacfwd(value))(point), reverse, rtol=1e-7)


@pytest.mark.parametrize(
    ("solver", "order"), [(je.solvers.ImplicitEuler(), 1), (je.solvers.Rodas4(), 4)]
)
def test_own_solvers_have_their_order_inside_diffeqsolve(solver, order):
    term = diffrax.ODETerm(lambda t, y, _: {"y": jnp.cos(t) * y["y"] ** 2})
    solve = jax.jit(lambda h: diffrax.diffeqsolve(term, solver, 0.0, 1.0, h, {"y": 0.5}).ys["y"][0])
    coarse, fine = (abs(solve(h) - 1 / (2 - np.sin(1))) for h in (1 / 32, 1 / 64))
    assert_allclose(np.log2(coarse / fine), order, atol=0.2)
    controller = diffrax.PIDController(rtol=1e-6, atol=1e-9)
    back = diffrax.diffeqsolve(
        term, solver, 1.0, 0.0, None, {"y": 1 / (2 - np.sin(1))}, stepsize_controller=controller
    )
    assert_allclose(back.ys["y"], 0.5, rtol=2e-3 if order == 1 else 1e-6)


def _single(drift, start, **more):
    return je.Model(
        drift=lambda t, x, u, p: {"calm": -x.calm, "x": drift(t, x.x)},
        observe=observe_x,
        initial={"calm": 1.0, "x": start},
        **more,
    )


def test_a_root_of_a_state_that_starts_at_zero():
    model = _single(lambda t, x: 1 - jnp.sqrt(x), 0.0, process_noise={"x": 0.1})
    root = np.sqrt(je.simulate(model, [0, 1]).states["x"][1])
    assert_allclose(-2 * root - 2 * np.log(1 - root), 1, rtol=1e-5)
    with pytest.raises(
        je.NumericalError, match="derivative of drift for 'x' with respect to 'x' is inf"
    ):
        je.filter(model, je.Data([0, 1], {"y": np.nan}))


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_noise_that_grows_as_the_root_of_a_state_at_zero(solver):
    model = _single(lambda t, x: 1.0, 0.0, process_noise=lambda t, x, u, p: {"x": jnp.sqrt(x.x)})
    result = je.filter(
        model, je.Data([0, 2], {"y": np.nan}), method=je.EKF(integrator=je.Integrator(solver))
    )
    assert_allclose(result.std["x"][1] ** 2, 2, rtol=1e-4)


def test_a_switch_in_time_wakes_a_state_at_zero():
    model = _single(lambda t, x: jnp.where(t > 3.3, 2.0, 0.0), 0.0)
    assert_allclose(je.simulate(model, [0, 10]).states["x"][1], 13.4, rtol=1e-6)


def test_a_state_that_holds_only_rounding_errors():
    def drift(t, x, u, p):
        return {"a": -x.a * 0.3, "b": -x.b * 0.1 * 3, "x": x.a - x.b / 7}

    model = je.Model(drift=drift, observe=observe_x, initial={"a": 1, "b": 7, "x": 0})
    assert_allclose(je.simulate(model, [0, 5]).states["a"][1], np.exp(-1.5), rtol=1e-6)


@pytest.mark.parametrize(
    ("drift", "integrator", "message"),
    [
        (lambda t, x: x**2, None, "At time (1|0.99+.?), .*shrank to nothing on the state 'x'"),
        (
            lambda t, x: -1e7 * (x - jnp.cos(t)),
            je.Integrator(diffrax.Tsit5(), max_steps=500),
            "max_steps .* state 'x'; use the default solver",
        ),
        (
            lambda t, x: x**2,
            je.Integrator(je.solvers.ImplicitEuler(), steps=1),
            "At time 0, .*did not converge on the state 'x'; use more steps",
        ),
        (lambda t, x: -1e3 * x**3, je.Integrator(diffrax.Euler(), steps=20), "state 'x'"),
    ],
)
def test_a_solver_that_cannot_go_on_says_when_where_and_what_to_try(drift, integrator, message):
    with pytest.raises(je.NumericalError, match=message):
        je.simulate(_single(drift, 1.0), [0, 2], integrator=integrator)


def test_a_scale_sets_the_absolute_tolerance():
    model, data = decay_model(), je.Data([0, 80], {"u": 0})
    tiny = je.Integrator(scale={"x": 1e-18})
    assert_allclose(
        je.simulate(model, data, integrator=tiny).states["x"][1], np.exp(-40), rtol=1e-4
    )
    with pytest.raises(
        je.InputError, match="scale names 'X', which is not a state; did you mean 'x'"
    ):
        je.simulate(model, data, integrator=je.Integrator(scale={"X": 1}))
