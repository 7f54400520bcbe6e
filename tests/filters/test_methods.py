"""What every method must get right, and what is particular to each."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import jaxest as je
from support import Linear, central_differences, decay_model, observe_x

seeds = st.integers(0, 10**6)
GAUSSIAN = {
    "EKF": je.EKF(),
    "iterated EKF": je.EKF(iterations=3),
    "UKF": je.UKF(),
    "narrow UKF": je.UKF(alpha=0.1, kappa=1),
    "RPE with nothing to learn": je.RPE({"b": 0.0}),
}
EVERY = {
    "EKF": je.EKF(),
    "adaptive EKF": je.EKF(adaptive=je.AdaptiveNoise(["x"]), gate=50),
    "frozen EKF": je.EKF(frozen_jacobian=True),
    "UKF": je.UKF(),
    "RPE": je.RPE({"k": 0.1}),
    "Luenberger": je.Luenberger(0.5),
    "placed Luenberger": je.Luenberger(poles=[-2.0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GAUSSIAN)
@given(seeds, st.floats(0, 1))
def test_on_a_linear_model_every_filter_is_the_kalman_filter(name, seed, missing):
    system = Linear.random(seed)
    data = system.data(seed, [0, 1, 1, 2, 5, 6, 7, 8], missing, t0=-1)
    result, (mean, cov, value) = (
        je.smooth(system.model(), data, method=GAUSSIAN[name]),
        system.posterior(data),
    )
    assert_allclose(result.mean["x"], mean, atol=1e-8)
    assert_allclose(result.cov, cov, atol=1e-8)
    assert_allclose(result.log_likelihood, value, atol=1e-8)


def test_the_ukf_on_a_stiff_drift_with_long_gaps_and_on_several_steps_per_row():
    system = Linear.random(1, continuous=True).but(A=[[-1, 0, 0], [300, -300, 0], [0, 1, -1e5]])
    data = system.data(1, [0, 1e-4, 0.5, 0.5, 40])
    result, (mean, cov, _) = (
        je.smooth(system.model(), data, method=je.UKF()),
        system.posterior(data),
    )
    assert_allclose(result.mean["x"], mean, rtol=1e-3)
    assert_allclose(result.std["x"], np.sqrt(np.einsum("tii->ti", cov)), rtol=1e-3)
    system, y = Linear.random(2), np.full((5, 2), np.nan)
    y[[0, 1, 4]] = 1
    value = je.log_likelihood(
        system.model(dt=1), je.Data([0, 1, 4], {"u": 1, "y": y[[0, 1, 4]]}), method=je.UKF()
    )
    assert_allclose(value, system.posterior(je.Data(range(5), {"u": 1, "y": y}))[2], rtol=1e-10)


def test_the_ukf_with_an_exact_sensor_and_singular_noise():
    system = Linear.random(9).but(
        Q=np.outer([1, 2, 0], [1, 2, 0]), R=np.diag([0, 0.3]), sd=[0, 0, 0]
    )
    data = system.data(9, t0=-1)
    value, gradient = jax.jit(
        jax.value_and_grad(lambda m: je.log_likelihood(m, data, method=je.UKF()))
    )(system.model())
    assert_allclose(value, system.posterior(data)[2], rtol=1e-8)
    assert_allclose(
        gradient.params.b,
        central_differences(lambda b: system.but(b=b).posterior(data)[2], system.b),
        rtol=1e-5,
    )


def _bend(x, xp):
    return xp.stack([x[0] * x[1], xp.sin(x[0]) + x[1] ** 2 / 4])


def textbook_ukf(scale, y, alpha=0.7, beta=2.0, kappa=1.0):
    spread = alpha**2 * (2 + kappa)
    weights = np.r_[1 - 2 / spread, [1 / (2 * spread)] * 4]
    for_cov = weights + np.eye(5)[0] * (1 - alpha**2 + beta)

    def transform(function, mean, cov):
        root = np.linalg.cholesky(spread * cov).T
        points = mean + np.vstack([np.zeros(2), root, -root])
        images = np.array([function(point) for point in points])
        centred = images - weights @ images
        return (
            weights @ images,
            for_cov * centred.T @ centred,
            for_cov * (points - mean).T @ centred,
        )

    mean, cov, total = np.array([0.5, 1.0]), np.diag([0.09, 0.16]), 0.0
    for value in y:
        mean, cov, _ = transform(lambda x: scale * _bend(x, np), mean, cov)
        cov = cov + 0.01 * np.eye(2)
        predicted, s, cross = transform(lambda x: [np.exp(x[0]) * x[1]], mean, cov)
        s, error = s.item() + 0.04, value - predicted.item()
        mean, cov = mean + cross[:, 0] * error / s, cov - cross @ cross.T / s
        total -= (np.log(2 * np.pi * s) + error**2 / s) / 2
    return total


def test_the_ukf_and_its_gradient_equal_the_textbooks_on_a_nonlinear_model():
    model = je.Model(
        step=lambda t, x, u, p: {"x": p.scale * _bend(x.x, jnp)},
        observe=lambda t, x, u, p: {"y": jnp.exp(x.x[0]) * x.x[1]},
        initial={"x": je.Normal([0.5, 1.0], [0.3, 0.4])},
        params={"scale": 1.1},
        process_noise={"x": 0.1},
        measurement_noise={"y": 0.2},
    )
    y, method = [1.5, 0.9, 1.2, 0.7], je.UKF(alpha=0.7, kappa=1)
    value, gradient = jax.value_and_grad(je.log_likelihood)(
        model, je.Data([1, 2, 3, 4], {"y": y}, t0=0), method=method
    )
    assert_allclose(value, textbook_ukf(1.1, y), rtol=1e-11)
    assert_allclose(
        gradient.params.scale,
        central_differences(lambda s: textbook_ukf(s[0], y), [1.1])[0],
        rtol=1e-6,
    )


def test_the_iterated_update_finds_the_mode():
    model = decay_model(
        drift=None,
        step=lambda t, x, u, p: {"x": x.x},
        observe=lambda t, x, u, p: {"y": jnp.exp(x.x)},
    )
    mode = optimize.brentq(
        lambda x: (x - 1) / 0.25 - np.exp(x) * (8 - np.exp(x)) / 0.01, 0, 5, xtol=1e-14
    )
    result = je.filter(model, je.Data([0], {"u": 0, "y": 8}), method=je.EKF(iterations=12))
    assert_allclose(
        [result.mean["x"][0], result.std["x"][0]], [mode, (4 + np.exp(2 * mode) / 0.01) ** -0.5]
    )


def _fragile(t, x, u, p):
    return {"x": jnp.where(t > 2000, jnp.nan, u.u - p.k * x.x)}


def _dose(t, x, u, p):
    return {"x": x.x + u.dose}


@pytest.mark.parametrize("name", EVERY)
def test_gaps_inputs_and_failures(name):
    """Exact measurements leave every method on the true path."""
    model = decay_model(drift=_fragile, params={"k": 0.002}, events={"dose": _dose})
    time = np.array([1, 1, 1.0003, 500, 500.001, 900, 1000, 2500])
    u, dose = np.array([0.1, 0.2, np.nan, 1000, 0, np.nan, 0, 0]), np.where(time == 900, 7, np.nan)
    x, path = 1.0, []
    for span, held, jump in zip(
        np.diff(time, prepend=0), [0.1, 0.1, 0.2, 0.2, 1000, 0, 0, 0], [0] * 6 + [7, 0], strict=True
    ):
        path.append(
            x := (x + jump) * np.exp(-0.002 * span) - held * np.expm1(-0.002 * span) / 0.002
        )
    for y in np.nan, np.where(np.arange(8) % 2, path, np.nan):
        with pytest.raises(
            je.NumericalError, match=r"At time 2000, drift returned NaN .* 'x'"
        ) as caught:
            je.filter(
                model, je.Data(time, {"u": u, "dose": dose, "y": y}, t0=0), method=EVERY[name]
            )
        assert_allclose(caught.value.result.mean["x"], path[:-1], rtol=1e-4)


WALK = je.Model(
    step=lambda t, x, u, p: {"x": x.x},
    observe=observe_x,
    initial={"x": je.Normal(0, 1)},
    process_noise={"x": 0.3},
    measurement_noise={"y": 0.1},
)


@pytest.mark.parametrize("method", [je.EKF, je.UKF])
def test_a_spike_is_skipped_and_listed(method):
    y = np.array(je.simulate(WALK, np.arange(60), key=0).outputs["y"])
    spike = np.where(np.arange(60) == 30, 17, 0)
    gated = je.filter(WALK, je.Data(range(60), {"y": y + spike}), method=method(gate=5))
    clean = je.filter(WALK, je.Data(range(60), {"y": np.where(spike, np.nan, y)}))
    assert_allclose(gated.to_frame(), clean.to_frame())
    assert -30 < gated.log_likelihood - clean.log_likelihood < -12
    assert gated.rejected[["time", "output"]].values.tolist() == [[30, "y"]]
    assert 45 < gated.rejected["sds"][0] < 55
    assert "gate skipped 1" in repr(gated)


def test_adaptation_restores_tracking():
    truth, timid = (
        je.simulate(WALK, np.arange(1000), key=1),
        WALK.with_values({"process_noise.x": 0.003}),
    )

    def error(model, method=None):
        return np.sqrt(
            np.mean(
                (je.filter(model, truth.data, method=method).mean["x"] - truth.states["x"]) ** 2
            )
        )

    assert "set too small" in je.diagnose(timid, truth.data).verdict
    assert error(timid) > 8 * error(WALK)
    assert error(timid, je.EKF(adaptive=je.AdaptiveNoise(["x"]))) < 1.15 * error(WALK)


@pytest.mark.parametrize("noises", [1, 2, 3])
def test_jazwinskis_rule_with_a_cap_for_any_shape_of_h_g(noises):
    system = Linear.random(3).but(Q=np.zeros((3, 3)))
    data, g = system.data(3, missing=0, t0=-1), np.random.default_rng(0).normal(size=(3, noises))
    result = je.filter(
        system.model(), data, method=je.EKF(adaptive=je.AdaptiveNoise(g, window=3, cap=2))
    )
    x, cov, history, c = system.mean, np.diag(system.sd**2), [np.zeros(noises)] * 2, system.C
    for k, y in enumerate(data["y"]):
        x, cov = system.A @ x + system.b * data["u"][max(k - 1, 0)], system.A @ cov @ system.A.T
        predicted, expected = c @ x + system.offset, np.diag(c @ cov @ c.T + system.R)
        inverse = np.linalg.pinv(c @ g / np.sqrt(expected)[:, None]) / np.sqrt(expected)
        history.append(
            inverse**2 @ (np.minimum((y - predicted) ** 2, (2 * predicted) ** 2) - expected)
        )
        q = np.maximum(np.mean(history[-3:], axis=0), 0)
        cov = cov + g * q @ g.T
        gain = cov @ c.T @ np.linalg.inv(c @ cov @ c.T + system.R)
        x, cov = x + gain @ (y - predicted), cov - gain @ c @ cov
        assert_allclose(result.adapted_noise[k] ** 2, q, atol=1e-9)
        assert_allclose(result.mean["x"][k], x, atol=1e-9)
    if noises == 2:
        with pytest.raises(je.NumericalError, match=r"At time 0, .* H G is singular"):
            je.filter(
                system.model(),
                data,
                method=je.EKF(adaptive=je.AdaptiveNoise(g[:, [0, 0]], window=3, cap=2)),
            )


def test_a_frozen_jacobian_is_that_of_the_start():
    model = decay_model(drift=lambda t, x, u, p: {"x": -(x.x**2)})
    result = je.filter(
        model, je.Data([0, 1], {"u": 0, "y": np.nan}), method=je.EKF(frozen_jacobian=True)
    )
    assert_allclose(
        [result.mean["x"][1], result.cov[1, 0, 0]],
        [0.5, 0.25 * np.exp(-4) - 0.01 * np.expm1(-4)],
        rtol=1e-3,
    )


def test_the_rpe_has_the_sensitivities_of_the_filter():
    """With parameters all but frozen, they move by the Gauss-Newton gradient of the errors."""
    system = Linear.random(4)
    data, tiny = system.data(4, missing=0), 1e-6

    def predictions(a):
        changed = system.but(A=a.reshape(3, 3))
        return np.array(
            [system.C @ changed.posterior(data, k)[0][k] + system.offset for k in range(len(data))]
        )

    slopes, errors = (
        central_differences(predictions, system.A.ravel()),
        data["y"] - predictions(system.A.ravel()),
    )
    expected = np.einsum("ptm,mk,tk->p", slopes, np.linalg.inv(system.R), errors)
    path = je.filter(system.model(), data, method=je.RPE({"A": tiny})).parameters.mean["A"]
    assert_allclose(
        (path[-1] - system.A).ravel() / tiny**2, expected, atol=1e-4 * np.abs(expected).max()
    )


def test_the_rpe_finds_a_rate_and_respects_its_bounds():
    inputs = je.Data(np.arange(400) / 2, {"u": je.signals.prbs(400, hold=4)})
    data = je.simulate(
        decay_model(params={"k": 0.8}, process_noise={"x": 0.02}), inputs, key=0
    ).data
    for upper, expected in (None, 0.8), (0.6, 0.6):
        model = decay_model(params={"k": je.Param(0.5, upper=upper)}, process_noise={"x": 0.02})
        result = je.filter(model, data, method=je.RPE({"k": 0.3}))
        assert_allclose(result.to_frame()["k"].iloc[-1], expected, atol=0.03)
    with pytest.raises(je.InputError, match="did you mean 'k'"):
        je.filter(model, data, method=je.RPE({"K": 0.3}))


def exact_polynomial(f, gain, h):
    """In rational arithmetic, since repeated eigenvalues are too sensitive to compute it from."""
    f, gain, h = map(np.vectorize(Fraction), (f, gain, h))
    closed, power, coefficients = f - gain @ h, 0 * f, [1]
    for k in range(1, len(f) + 1):
        power = closed @ (power + coefficients[-1] * np.eye(len(f), dtype=object))
        coefficients.append(-np.trace(power) / k)
    return np.array(coefficients, float)


@pytest.mark.parametrize(
    ("n", "m"),
    [
        (3, 1),
        (4, 2),
        pytest.param(5, 3, marks=pytest.mark.slow),
        pytest.param(6, 2, marks=pytest.mark.slow),
        (3, 3),
    ],
)
@given(seeds, st.sampled_from(["repeated", "distinct", "complex"]), st.booleans())
def test_pole_placement(n, m, seed, kind, duplicate):
    rng = np.random.default_rng(seed)
    f, h = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    h[-1] = 2 * h[0] if duplicate else h[-1]
    poles = {
        "repeated": [-9.0] * n,
        "distinct": -9.0 - np.arange(n),
        "complex": [-9 + 2j, -9 - 2j] * (n // 2) + [-8] * (n % 2),
    }[kind]
    gain = np.asarray(je.place_poles((f, h), poles))
    assert_allclose(exact_polynomial(f, gain, h), np.poly(poles).real, rtol=1e-4)


def test_an_unobservable_pair_is_refused_by_name():
    model = je.Model(
        drift=lambda t, x, u, p: {"x": -x.x, "waste": x.x - x.waste},
        observe=observe_x,
        initial={"x": 1, "waste": 0},
    )
    with pytest.raises(je.InputError, match="cannot reveal 'waste'"):
        je.place_poles(je.linearize(model), [-2, -3])
    with pytest.raises(je.InputError, match="cannot reveal 'waste'"):
        je.filter(model, je.Data([0, 1], {"y": 1}), method=je.Luenberger(poles=[-2, -3]))
    assert np.isnan(jax.jit(lambda m: je.place_poles(je.linearize(m), [-2, -3]))(model)).all()
    for poles, message in ([-1], "must be 2 poles"), ([-1 + 1j, -2], "conjugate"):
        with pytest.raises(je.InputError, match=message):
            je.place_poles(je.linearize(model), poles)


@pytest.mark.parametrize(
    ("continuous", "poles"),
    [(True, [-3 + 1j, -3 - 1j, -4]), (False, [0.2 + 0.1j, 0.2 - 0.1j, -0.3])],
)
def test_a_placed_observers_error_has_the_poles_over_gaps_too(continuous, poles):
    system = Linear.random(5, continuous=continuous)
    truth = je.simulate(system.model(), je.Data(np.arange(16), {"u": 1}))
    y = np.where(np.arange(16)[:, None] % 2, np.nan, truth.outputs["y"])
    wrong = system.but(mean=[3, 3, 3]).model()
    result = je.filter(
        wrong, je.Data(np.arange(16), {"u": 1, "y": y}), method=je.Luenberger(poles=poles)
    )
    closed = (np.eye(3) - np.asarray(result.gain[2]) @ system.C) @ np.linalg.matrix_power(
        system.transition(1)[0], 2
    )
    assert_allclose(
        np.poly(closed), np.poly((np.exp(poles) if continuous else np.array(poles)) ** 2), atol=1e-4
    )
    assert_allclose(result.mean["x"][-1], truth.states["x"][-1], atol=1e-3)
    assert "Filtered" in repr(result)
    assert result.plot().axes
    for ask in (
        lambda: result.cov,
        lambda: result.log_likelihood,
        lambda: je.smooth(wrong, truth.data, method=je.Luenberger(poles=poles)),
    ):
        with pytest.raises(je.InputError, match="is an observer, which has no"):
            ask()


def test_an_observer_finds_a_constant_disturbance_and_warns_of_slow_poles():
    model, data = (
        je.track(decay_model(), "u", start=0.0),
        je.simulate(decay_model(), je.Data(np.arange(30), {"u": 2})).data,
    )
    assert_allclose(
        je.filter(model, data, method=je.Luenberger(poles=[-1, -1])).mean["u"][-1], 2, rtol=1e-5
    )
    with pytest.warns(RuntimeWarning, match="slower than all of the plant's"):
        je.place_poles(([[-5.0]], [[1.0]]), [-1])
    with pytest.raises(je.InputError, match=r"gain has shape \(3,\)"):
        je.filter(model, data, method=je.Luenberger([1, 2, 3]))


@pytest.mark.parametrize("continuous", [False, True])
def test_the_steady_state_gain_solves_riccatis_equation(continuous):
    system = Linear.random(6, continuous=continuous)
    phi, _, q = system.transition(0.5)
    cov = linalg.solve_discrete_are(phi.T, system.C.T, q, system.R)
    gain = je.steady_state_gain(system.model(), dt=0.5 if continuous else None, inputs={"u": 0})
    assert_allclose(
        gain,
        cov @ system.C.T @ np.linalg.inv(system.C @ cov @ system.C.T + system.R),
        atol=1e-4 if continuous else 1e-10,
    )
    if not continuous:
        with pytest.raises(je.InputError, match="no steady state"):
            je.steady_state_gain(system.but(A=np.eye(3)).model(), inputs={"u": 0})


@pytest.mark.parametrize(
    ("matrix", "noise"),
    [
        (np.diag([1.2, 0.5]), [0, 0]),
        (np.diag([1.2, 0.5]), [0, 0.3]),
        (np.diag([1 + 1e-5, -3]), [0, 0]),
        (1.1 * np.array([[0.6, 0.8], [-0.8, 0.6]]), [0, 0]),
    ],
)
def test_the_steady_state_gain_of_growth_without_noise_is_scipys(matrix, noise):
    system = Linear.random(6, 2, 1).but(A=matrix, Q=np.diag(np.square(noise)) * 1.0)
    cov = linalg.solve_discrete_are(matrix.T, system.C.T, system.Q, system.R)
    expected = cov @ system.C.T @ np.linalg.inv(system.C @ cov @ system.C.T + system.R)
    gain = je.steady_state_gain(system.model(), inputs={"u": 0})
    assert_allclose(gain, expected, rtol=1e-5, atol=1e-10)
