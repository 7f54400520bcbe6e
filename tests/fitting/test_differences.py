"""Finite differences beside autodiff, a fit's accounts, and the loss as a plain function."""

import functools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxest as je

TIME, SD = np.linspace(0, 3, 7), 0.01
MEASURED = np.exp(-0.7 * TIME) + SD * np.sin(9 * TIME)
DATA, SQUARES = je.Data(TIME, {"y": MEASURED}), je.LeastSquares()


def decay(k=0.3, noise=SD, **more):
    return je.Model(
        drift=lambda t, x, u, p: {"x": -p.k * x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": 1.0},
        params={"k": je.Param(k, lower=0, **more)},
        measurement_noise={"y": noise},
    )


def residuals(k):
    return (np.exp(-k * TIME) - MEASURED) / SD


BEST = optimize.least_squares(residuals, 0.7, xtol=1e-14).x[0]


@functools.cache
def fitted(step=None):
    return je.fit(
        decay(), DATA, objective=SQUARES, gradient=step and je.FiniteDifference(step=step)
    )


@pytest.mark.parametrize("step", [0.03, 0.1])
def test_the_summary_says_where_coarse_differences_ended(step):
    def slope(k):
        return np.sum(residuals(k * np.exp(step)) ** 2 - residuals(k) ** 2)

    fit, text = fitted(step), " ".join(str(fitted(step)).split())
    reached = fit.trajectory.loc[int(re.search(r"ended at step (\d+)", text)[1]), "k"]
    assert reached == fit.trajectory.loc[fit.trajectory.attrs["differences_ended"], "k"]
    root = optimize.brentq(slope, 0.5, 0.8)
    # A line search stalls anywhere between the root of the differences and the minimum's far side.
    assert root - 1e-3 < reached < 2 * BEST - root
    assert abs(reached - BEST) > 0.1 * fit.stderr["k"]
    moved = float(re.search(r"up to (\S+) standard errors", text)[1])
    assert moved == pytest.approx(abs(reached - BEST) / fit.stderr["k"], rel=0.06)
    assert "differences" not in str(fitted())


@pytest.mark.parametrize("step", [None, 0.1])
def test_the_trajectory_has_the_points_of_the_history(step, tmp_path):
    fit = fitted(step)
    losses = [np.sum(residuals(k) ** 2) for k in fit.trajectory["k"]]
    assert_allclose(fit.history, losses, rtol=1e-4)
    assert_allclose(fit.trajectory["k"].iloc[[0, -1]], [0.3, fit.estimates["k"]])
    fit.save(tmp_path / "fit.json")
    loaded = je.FitResult.load(tmp_path / "fit.json", decay())
    assert loaded.trajectory.equals(fit.trajectory)
    assert loaded.cost.equals(fit.cost)


@pytest.mark.parametrize(("gradient", "each"), [(None, 1), (je.FiniteDifference(central=True), 3)])
def test_the_cost_counts_the_work(gradient, each):
    objective = je.LeastSquares(integrator=je.Integrator(steps=4))
    cost = je.fit(decay(), DATA, objective=objective, gradient=gradient, starts=2).cost
    assert {"compilation", "search", "convergence check"} <= set(cost.index)
    assert (cost.loss_evaluations == each * cost.gradient_evaluations).all()
    assert (cost.integrator_steps == 4 * (len(TIME) - 1) * cost.loss_evaluations).all()
    assert cost.gradient_evaluations["search"] >= 4
    assert (cost.seconds > 0).all()


def test_the_errors_by_tolerance_are_those_against_the_sensitivity_equations():
    def field(_, y):
        return [-0.3 * y[0], -0.3 * (y[1] + y[0])]

    x, slope = integrate.solve_ivp(field, (0, 3), [1, 0], t_eval=TIME, rtol=1e-13, atol=1e-15).y
    right = 2 * np.sum((x - MEASURED) * slope) / SD**2
    check = je.check_gradients(decay(), DATA, objective=SQUARES, steps=[1e-2, 1e-5], rtols=[1e-3])
    frame = check.to_frame().loc["k"]
    assert_allclose(frame.reference_gradient, right, rtol=1e-9)
    for kind in "forward", "central", "autodiff":
        assert_allclose(frame[kind], np.abs(frame[f"{kind}_gradient"] / right - 1), rtol=1e-2)
    assert (frame.autodiff > 1e-7).all()
    assert "rtol 1e-11" in str(check)
    assert len(check.plot().axes) == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rtols": []}, "empty"),
        ({"rtols": 1e-3}, "must be a list"),
        ({"rtols": [1e-14]}, "far tighter"),
        (
            {"rtols": [1e-3], "objective": je.LeastSquares(integrator=je.Integrator(steps=4))},
            "adaptive steps",
        ),
    ],
)
def test_a_sweep_that_cannot_work_is_refused(options, words):
    with pytest.raises(je.InputError, match=words):
        je.check_gradients(decay(), DATA, **{"objective": SQUARES} | options)


def test_scipy_minimises_the_loss_function():
    loss = je.loss_function(decay(), DATA, objective=SQUARES)
    assert loss.names == ("k",)
    assert_allclose(loss(loss.start), np.sum(residuals(0.3) ** 2), rtol=1e-5)
    found = optimize.minimize(jax.jit(jax.value_and_grad(loss)), loss.start, jac=True)
    assert_allclose(loss.to_model(found.x).params["k"], BEST, rtol=1e-5)
    assert loss([np.nan]) == np.inf
    with pytest.raises(je.InputError, match="needs 1 entries"):
        loss([1.0, 2.0])


@pytest.mark.parametrize("objective", [SQUARES, je.Likelihood()])
def test_the_log_density_holds_the_prior_and_the_jacobian(objective):
    loss = je.loss_function(decay(prior=je.Normal(0.6, 0.02)), DATA, objective=objective)
    ks = np.array([0.65, 0.7, 0.72])
    right = [stats.norm.logpdf([*residuals(k), (k - 0.6) / 0.02]).sum() + np.log(k) for k in ks]
    found = [loss.log_density(np.log([k])) for k in ks]
    assert_allclose(np.diff(found), np.diff(right), atol=1e-3)


def test_what_is_no_single_function_or_density_is_refused():
    with pytest.raises(je.InputError, match="series of functions"):
        je.loss_function(decay(), DATA, objective=je.LeastSquares(errors=je.Relative()))
    loss = je.loss_function(decay(noise=je.Param(SD)), DATA, objective=SQUARES)
    with pytest.raises(je.InputError, match="no density"):
        loss.log_density(loss.start)


@pytest.mark.slow
def test_many_unknowns_have_the_standard_errors_of_their_hessian():
    """With over 30, Gauss and Newton's matrix may stand in for it."""
    rng, count = np.random.default_rng(0), 40
    y = np.exp(-np.outer(TIME, rng.uniform(0.5, 1, count))) + SD * rng.normal(size=(7, count))
    model = je.Model(
        drift=lambda t, x, u, p: {"x": -p.k * x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": np.ones(count)},
        params={"k": je.Param(np.full(count, 0.3), lower=0)},
        measurement_noise={"y": SD},
    )
    fit = je.fit(model, je.Data(TIME, {"y": y}))
    path, time = np.exp(-np.outer(TIME, fit.estimates["k"])), TIME[:, None]
    bends = np.sum(time**2 * path * (2 * path - y), axis=0) / SD**2
    assert_allclose(fit.stderr["k"], bends**-0.5, rtol=0.05)
    assert fit.converged
    assert fit.cost.gradient_evaluations["convergence check"] < count


def test_a_fit_that_ends_at_a_jump_has_no_tiny_standard_error():
    def objective(model, _):
        k = model.params["k"]
        return ((k - 0.7) / 0.1) ** 2 / 2 + jax.numpy.where(k > 0.6, 1.5 + 15 * (k - 0.6), 0)

    fit = je.fit(decay(), DATA, objective=objective)
    assert fit.estimates["k"] == pytest.approx(0.6, abs=1e-3)
    assert 0.03 < fit.stderr["k"] < 0.3
