"""`estimate`: a fit as a pure function, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxest as je
from curves import CURVE, TIME, curve_model, decay, noisy_decay
from support import compilations, decay_model

X = np.c_[np.ones_like(TIME), TIME]
Y = X @ [1.0, -0.5] + 0.1 * np.random.default_rng(0).normal(size=len(TIME))


def line(noise=None, **changes):
    params = {"a": je.Param(0.0), "b": je.Param(1.0), "power": 1.0} | changes
    return curve_model(lambda t, p: p.a + p.b * p.power * t, noise, **params)


LINE, LS = line(), je.LeastSquares()


def vector(named):
    return jnp.stack(list(named.values()), axis=-1)


def of_line(y, model=LINE, objective=LS):
    return je.estimate(model, je.Data(TIME, {"y": y}), objective=objective)


def test_a_line_has_the_estimates_errors_and_derivatives_of_the_closed_form():
    found, hat = of_line(Y), np.linalg.pinv(X)
    residuals = Y - X @ hat @ Y
    assert found.converged
    assert_allclose(vector(found.estimates), hat @ Y, rtol=1e-9)
    assert_allclose(vector(found.stderr) ** 2, np.diag(hat @ hat.T) * (residuals @ residuals) / 23)
    assert_allclose(found.model.params.b, hat[1] @ Y, rtol=1e-9)

    def figures(y):
        return jnp.append(vector((own := of_line(y)).estimates), own.loss)

    for derivative in jax.jacrev, jax.jacfwd:
        assert_allclose(derivative(figures)(Y), np.r_[hat, [2 * residuals]], atol=1e-8)


def test_second_derivatives_follow_the_optimum_too():
    def slope(power):
        return of_line(Y, LINE.with_values({"power": power})).estimates["b"]

    assert_allclose(jax.hessian(slope)(2.0), 2 * np.polyfit(TIME, Y, 1)[0] / 2**3, rtol=1e-7)


def test_derivatives_by_a_prior_and_by_the_noise_are_those_of_ridge_regression():
    def ours(numbers):
        mean, sd, noise = numbers
        model = line(noise, b=je.Param(1.0, prior=je.Normal(mean, sd)))
        return vector(of_line(Y, model).estimates)

    def ridge(numbers):
        mean, sd, noise = numbers
        pull = jnp.array([0.0, 1.0]) / sd**2
        return jnp.linalg.solve(
            X.T @ X / noise**2 + jnp.diag(pull), X.T @ Y / noise**2 + pull * mean
        )

    point = jnp.array([0.2, 0.05, 0.3])
    assert_allclose(jax.jit(jax.jacrev(ours))(point), jax.jacfwd(ridge)(point), rtol=1e-7)


@pytest.mark.parametrize("bounds", [{"lower": 0}, {"lower": 0, "upper": 2}])
def test_an_estimate_on_its_bound_stays_there_and_the_others_go_by_that(bounds):
    model = line(b=je.Param(1.0, **bounds))
    slopes, found = jax.jacrev(
        lambda y: (vector((own := of_line(y, model)).estimates), own), has_aux=True
    )(Y)
    assert found.converged
    assert_allclose(vector(found.estimates), [Y.mean(), 0], atol=1e-9)
    assert_allclose(vector(found.stderr), [Y.std(ddof=1) / 5, np.nan])
    assert_allclose(slopes, [np.full(25, 1 / 25), np.zeros(25)], atol=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        lambda t, p: p.a + p.b - 0.5 * t,
        lambda t, p: p.a * p.b - 0.5 * t,
        lambda t, p: p.a + 0 * p.b,
    ],
)
def test_without_an_isolated_optimum_the_derivatives_are_nan(formula):
    model = curve_model(formula, a=je.Param(2.0), b=je.Param(3.0))
    slopes, found = jax.grad(
        lambda y: ((own := of_line(y, model)).estimates["a"], own), has_aux=True
    )(Y)
    assert not found.converged
    assert np.isnan(slopes).all()
    assert np.isnan(vector(found.stderr)).all()
    least = je.fit(model, je.Data(TIME, {"y": Y}), objective=LS).loss
    assert_allclose(found.loss, least, rtol=1e-6)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("filters", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_curved_valley_is_never_taken_for_a_minimum(double, filters):
    """A filter gives no curvature of its own, and in float32 the values say little."""
    model = curve_model(
        lambda t, p: p.a * p.b + p.c * t, 0.1, **dict.fromkeys("abc", je.Param(2.0))
    )
    model = model.replace(process_noise={"unused": 1.0}) if filters else model
    batch = Y + np.random.default_rng(0).normal(0, 0.1, (30, 25))
    with jax.enable_x64(double):
        assert not np.any([of_line(y, model, None).converged for y in batch])


def test_the_standard_errors_have_no_derivative_and_spoil_no_other():
    batch = jnp.stack([Y, 2 * Y])
    assert np.isnan(jax.grad(lambda y: jax.vmap(of_line)(y).stderr["a"].sum())(batch)).all()
    slopes = jax.grad(lambda y: jax.vmap(of_line)(y).estimates["a"].sum())(batch)
    assert_allclose(slopes, np.linalg.pinv(X)[[0, 0]], atol=1e-9)


def test_it_never_raises_on_a_value_and_the_other_members_go_on():
    batch = np.stack([Y, np.nan * Y, np.where(TIME > 0, np.nan, Y), np.where(TIME > 4, np.nan, Y)])
    found = jax.jit(jax.vmap(of_line))(batch)
    assert_array_equal(found.converged, [True, False, False, True])
    assert np.isnan(found.estimates["a"][1])
    assert_allclose(found.estimates["b"][3], np.polyfit(TIME[TIME <= 4], Y[TIME <= 4], 1)[0])
    assert_array_equal(found.to_frame()["fit.converged"], found.converged)
    assert "2 of 4 fits converged" in repr(found)
    assert len(found.plot().axes) == 2
    logs = je.LeastSquares(errors=je.Logarithmic())
    for unfit in of_line(np.nan * Y), of_line(Y, objective=logs):
        assert not unfit.converged
        assert np.isnan([unfit.loss, *unfit.estimates.values()]).all()


def test_a_curve_whose_variable_has_a_gap_has_no_estimate():
    model = je.Model(
        observe=lambda t, x, u, p: {"y": p.a * u.dose}, inputs=["dose"], params={"a": je.Param(1.0)}
    )
    at = jax.jit(lambda dose: je.estimate(model, je.Data(TIME, {"dose": dose, "y": 3 * TIME})))
    assert_allclose(at(TIME).estimates["a"], 3)
    assert np.isnan(at(np.where(TIME == 3, np.nan, TIME)).estimates["a"])


def test_the_start_is_traced_and_moves_nothing():
    data = noisy_decay(0)

    def rate(start):
        return je.estimate(CURVE.with_values({"k": start}), data, objective=LS).estimates["k"]

    values, slopes = jax.vmap(jax.value_and_grad(rate))(jnp.array([1e-6, 0.1, 3.0]))
    assert_allclose(values, optimize.curve_fit(decay, TIME, data["y"])[0][1], rtol=1e-6)
    assert_array_equal(slopes, 0)


@pytest.mark.parametrize(
    "optimizer",
    [
        je.GaussNewton(),
        optax.adam(optax.cosine_decay_schedule(0.1, 600)),
        pytest.param(optax.lbfgs(), marks=pytest.mark.slow),
    ],
)
def test_other_optimisers_reach_scipys_optimum(optimizer):
    data = noisy_decay(1)
    found = je.estimate(CURVE, data, objective=LS, optimizer=optimizer)
    values, covariance = optimize.curve_fit(decay, TIME, data["y"])
    assert found.converged
    assert_allclose(vector(found.estimates), values, rtol=1e-5)
    assert_allclose(vector(found.stderr), np.sqrt(np.diag(covariance)), rtol=1e-4)
    with compilations() as seen:
        je.estimate(CURVE, noisy_decay(2), objective=LS, optimizer=optimizer)
    assert not seen


def test_weights_that_move_with_the_estimates_move_in_the_derivative_too():
    """Their fixed point is the gamma model's, whose mean is that of the data for one constant."""
    model, y = curve_model(lambda t, p: p.a * (1 + t), a=je.Param(1.0)), np.exp(Y)
    relative = je.LeastSquares(errors=je.Relative())
    value, slopes = jax.value_and_grad(lambda y: of_line(y, model, relative).estimates["a"])(y)
    assert_allclose(value, np.mean(y / (1 + TIME)), rtol=1e-6)
    assert_allclose(slopes, 1 / (1 + TIME) / 25, rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_of_a_filters_fit_by_its_inputs_is_that_of_refits():
    model = decay_model(
        params={"k": je.Param(0.3, lower=0)}, measurement_noise={"y": je.Param(0.2)}
    )
    u, move = np.sin(TIME), np.random.default_rng(0).normal(size=25)
    y = je.simulate(model, je.Data(TIME, {"u": u}), key=1).outputs["y"]

    def rate(u, verb=je.estimate):
        return verb(model, je.Data(TIME, {"u": u, "y": y})).estimates["k"]

    refitted = (rate(u + 1e-3 * move, je.fit) - rate(u - 1e-3 * move, je.fit)) / 2e-3
    assert_allclose(jax.jit(jax.grad(rate))(u) @ move, refitted, rtol=1e-3)


@pytest.mark.parametrize("optimizer", [je.EM(), je.MultipleShooting()])
def test_an_optimiser_of_the_host_is_refused(optimizer):
    with pytest.raises(je.InputError, match="works on the host"):
        je.estimate(decay_model(), noisy_decay(0), optimizer=optimizer)
