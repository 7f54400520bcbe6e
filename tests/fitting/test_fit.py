"""The search: optimisers, gradients, bounds, failures and interruptions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxest as je
from curves import CURVE, TIME, curve_model, decay, noisy_decay
from jaxest._loss import evaluation
from support import Linear, decay_model

LS = je.LeastSquares()
DATA = noisy_decay(0)
BEST, _ = optimize.curve_fit(decay, TIME, DATA["y"], [2, 0.5], xtol=1e-14, ftol=1e-14)


def values(fit):
    return np.hstack(list(fit.estimates.values()))


@pytest.mark.parametrize(
    ("options", "rtol"),
    [
        ({}, 1e-6),
        ({"optimizer": je.GaussNewton()}, 1e-6),
        ({"optimizer": je.GaussNewton(), "gradient": je.FiniteDifference()}, 1e-6),
        ({"optimizer": optax.lbfgs()}, 1e-5),
        ({"optimizer": optax.lbfgs(), "gradient": je.FiniteDifference(central=True)}, 1e-5),
        ({"optimizer": optax.adam(optax.warmup_constant_schedule(0, 0.05, 10))}, 1e-4),
        ({"gradient": je.ForwardMode()}, 1e-6),
        ({"gradient": je.FiniteDifference()}, 1e-5),
        ({"scaling": False}, 1e-6),
    ],
)
def test_every_optimiser_and_gradient_finds_scipys_minimum(options, rtol):
    fit = je.fit(CURVE, DATA, objective=LS, **options)
    assert fit.converged
    assert_allclose(values(fit), BEST, rtol=rtol)
    assert_allclose(fit.loss, np.sum((decay(TIME, *BEST) - DATA["y"]) ** 2), rtol=1e-7)
    assert_allclose(fit.history[0], np.sum((decay(TIME, 1, 1) - DATA["y"]) ** 2))
    assert fit.model.free_values() == fit.estimates


def test_the_likelihood_with_a_free_covariance_matches_the_joint_gaussian():
    system = Linear.random(1)
    times = je.Data(np.arange(40), {"u": np.sin(np.arange(40))})
    data = je.simulate(system.model(), times, key=0).data
    fit = je.fit(system.model(measurement_noise=je.Covariance(["y"], je.Param(np.eye(2)))), data)

    def loss(v):
        factor = np.array([[v[0], 0], [v[1], v[2]]])
        return -system.but(R=factor @ factor.T).posterior(data)[2]

    best = optimize.minimize(loss, [1, 0, 1])
    a, b, c = best.x
    assert_allclose(fit.loss, best.fun, rtol=1e-9)
    assert_allclose(
        fit.estimates["measurement_noise"], [[a * a, a * b], [a * b, b * b + c * c]], atol=1e-4
    )
    assert np.isfinite(fit.stderr["measurement_noise"]).all()


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_convergence_does_not_depend_on_units(size):
    fit = je.fit(
        CURVE.with_values({"a": size}), je.Data(TIME, {"y": size * DATA["y"]}), objective=LS
    )
    assert fit.converged
    assert_allclose(values(fit), BEST * [size, 1], rtol=1e-6)


def test_a_perfect_fit_converges():
    fit = je.fit(CURVE, je.Data(TIME, {"y": decay(TIME, 3, 0.2)}), objective=LS)
    assert fit.converged
    assert_allclose(values(fit), [3, 0.2], rtol=1e-7)


def test_parameters_nine_decades_apart():
    time = np.linspace(0, 3e5, 25)
    model = curve_model(
        lambda t, p: p.a * jnp.exp(-p.k * t) + p.c,
        a=je.Param(3e3),
        k=je.Param(4e-5),
        c=je.Param(0.0),
    )
    fit = je.fit(model, je.Data(time, {"y": 1e4 * np.exp(-1e-5 * time) + 300}), objective=LS)
    assert fit.converged
    assert_allclose(values(fit), [1e4, 1e-5, 300], rtol=1e-5)


@pytest.mark.parametrize("optimizer", [None, je.GaussNewton()])
@pytest.mark.parametrize(
    ("rate", "bound"),
    [
        (je.Param(1, lower=0.8), 0.8),
        (je.Param(0.1, upper=0.3), 0.3),
        (je.Param(0.1, lower=0, upper=0.3), 0.3),
    ],
)
def test_a_parameter_that_ends_on_its_bound_is_reported(rate, bound, optimizer):
    fit = je.fit(
        CURVE.replace(params={"a": je.Param(1.0), "k": rate}),
        DATA,
        objective=LS,
        optimizer=optimizer,
    )
    shape = np.exp(-bound * TIME)
    assert fit.converged
    assert_allclose(values(fit), [shape @ DATA["y"] / (shape @ shape), bound], rtol=1e-6)
    assert f"'k' ended on its bound, {bound}" in repr(fit)
    assert np.isnan(fit.stderr["k"])
    assert np.isfinite(fit.stderr["a"])


def test_the_plateau_beside_a_bound_is_not_a_minimum():
    fit = je.fit(CURVE.with_values({"k": 1e-13}), DATA, objective=LS)
    assert_allclose(values(fit), BEST, rtol=1e-6)


FRAGILE = curve_model(
    lambda t, p: jnp.where(p.k > 0.6, jnp.nan, p.a * jnp.exp(-p.k * t)),
    a=je.Param(2.0),
    k=je.Param(0.3, lower=0),
)


@pytest.mark.parametrize(
    "optimizer",
    [
        None,
        je.GaussNewton(),
        pytest.param(
            optax.adam(optax.exponential_decay(1.0, 20, 0.5, end_value=0.01)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_failed_trial_point_is_rejected(optimizer):
    """A first step of one in log k lands where the model fails."""
    fit = je.fit(FRAGILE, DATA, objective=LS, optimizer=optimizer)
    assert_allclose(values(fit), BEST, rtol=1e-4)


def test_a_failed_start_is_moved_unless_it_is_the_only_one():
    fit = je.fit(FRAGILE, DATA, objective=LS, starts=[{"k": 2.0}, {"k": 0.1}])
    assert_allclose(values(fit), BEST, rtol=1e-6)
    assert_allclose(fit.start_losses, fit.loss)
    assert "1 failed" in repr(fit)
    with pytest.raises(je.NumericalError, match=r"cannot start\. At time 0, observe .* 'y'"):
        je.fit(FRAGILE.with_values({"k": 2.0}), DATA, objective=LS)


def test_more_starts_escape_a_local_minimum():
    model = curve_model(lambda t, p: jnp.sin(p.w * t), w=je.Param(0.6, lower=0))
    data = je.Data(TIME, {"y": np.sin(2.5 * TIME)})
    assert je.fit(model, data, objective=LS).loss > 1
    assert_allclose(je.fit(model, data, objective=LS, starts=20).estimates["w"], 2.5)


def test_a_fit_that_runs_out_of_steps_says_so():
    with pytest.warns(RuntimeWarning, match="Not converged after 2 steps"):
        fit = je.fit(CURVE, DATA, objective=LS, max_steps=2)
    assert not fit.converged
    assert len(fit.history) == 3
    with pytest.warns(RuntimeWarning, match="Not converged"):
        assert not je.fit(
            CURVE, DATA, objective=LS, optimizer=optax.sgd(1e-14), max_steps=50
        ).converged


def test_ctrl_c_keeps_the_best_point(monkeypatch):
    original, seen = evaluation.Point.of, []

    def interrupted(z, value, *rest):
        if len(seen) == 5:
            monkeypatch.undo()
            raise KeyboardInterrupt
        seen.append(float(value))
        return original(z, value, *rest)

    monkeypatch.setattr(evaluation.Point, "of", interrupted)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        fit = je.fit(CURVE, DATA, objective=LS)
    assert not fit.converged
    assert fit.loss == min(seen) < seen[0]
    assert_allclose(fit.loss, np.sum((decay(TIME, *values(fit)) - DATA["y"]) ** 2))


def test_the_progress_bar(capsys):
    je.fit(CURVE, DATA, objective=LS)
    assert not capsys.readouterr().err
    je.fit(CURVE, DATA, objective=LS, progress=True)
    assert "of at most 1000, loss" in capsys.readouterr().err


def test_a_network_is_a_parameter_like_any_other():
    layer = {"weights": jnp.array([0.1, -0.2]), "bias": 0.3, "activation": jnp.tanh}
    model = curve_model(
        lambda t, p: (
            p.net["weights"] @ p.net["activation"](t * jnp.array([1.0, 0.2])) + p.net["bias"]
        ),
        net=je.Param(layer),
    )
    fit = je.fit(model, DATA, objective=LS)
    expected = np.linalg.lstsq(
        np.c_[np.tanh(TIME), np.tanh(0.2 * TIME), np.ones_like(TIME)], DATA["y"]
    )[0]
    assert_allclose(
        np.r_[fit.estimates["net"]["weights"], fit.estimates["net"]["bias"]], expected, rtol=1e-5
    )
    assert list(fit.to_frame().index) == ["net.bias", "net.weights[0]", "net.weights[1]"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.fit(CURVE, DATA), "without any noise has no likelihood"),
        (lambda: je.fit(decay_model(params={"k": 1}), DATA), "nothing .* to estimate"),
        (
            lambda: je.fit(CURVE, je.Data(TIME, {"y": np.nan}), objective=LS),
            "every measurement .* NaN",
        ),
        (
            lambda: je.fit(CURVE.with_values({"k": 0}), DATA, objective=LS),
            "'k' starts at 0, on its bound",
        ),
        (lambda: je.fit(CURVE, DATA, objective=je.LeastSquares), "not the class LeastSquares"),
        (lambda: je.fit(CURVE, DATA, objective=LS, optimizer="adam"), "optimizer must be"),
        (lambda: je.fit(CURVE, DATA, objective=LS, gradient="forward"), "gradient must be"),
        (lambda: je.fit(CURVE, DATA, objective=LS, starts=0), "starts must be a whole number"),
        (lambda: je.fit(CURVE, DATA, objective=LS, starts=[{"K": 1}]), "did you mean 'k'"),
        (lambda: je.fit(CURVE, DATA, objective=LS, tol=-1), "tol must be a positive"),
        (lambda: je.fit(CURVE, [], objective=LS), "list of runs is empty"),
        (lambda: jax.jit(lambda d: je.fit(CURVE, d, objective=LS))(DATA), "cannot be traced"),
    ],
)
def test_bad_fits(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
