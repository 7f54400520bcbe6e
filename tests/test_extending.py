"""Users' own filters, error distributions and objectives, against NumPy and SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxest as je

A, C, Q, R = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1.0, 0.5]]), 0.3, 0.5
LINEAR = je.Model(
    step=lambda t, x, u, p: {"x": A @ x.x},
    observe=lambda t, x, u, p: {"y": (C @ x.x)[0]},
    initial={"x": je.Normal(np.zeros(2), 1.0)},
    process_noise={"x": Q},
    measurement_noise={"y": R},
)


class HInfinity(je.Method):
    """With an update of its own, and a count of its measurements."""

    theta: float

    def init(self, system, start):
        return je.EKF().init(system, start).replace(own={"count": jnp.zeros(())})

    def predict(self, system, belief, interval):
        return je.EKF().predict(system, belief, interval)

    def update(self, system, belief, measurement):
        after, record = je.EKF().update(system, belief, measurement)
        point, seen = (measurement.time, belief.mean, measurement.inputs), measurement.values[0]
        slopes = jax.jacfwd(system.observe, 1)(*point)
        weight = jnp.where(jnp.isnan(seen), 0, system.measurement_noise(*point)[0, 0] ** -2)
        information = jnp.linalg.inv(belief.factor @ belief.factor.T) + weight * slopes.T @ slopes
        cov = jnp.linalg.inv(information - jnp.sign(weight) * self.theta * jnp.eye(2))
        error = jnp.nan_to_num(seen - system.observe(*point)[0])
        mean, count = belief.mean + cov @ slopes[0] * weight * error, belief.own["count"]
        own = {"count": count + jnp.sign(weight)}
        return after.replace(mean=mean, factor=jnp.linalg.cholesky(cov), own=own), record


def by_hand(values, theta):
    x, cov, track = np.zeros(2), np.eye(2), []
    for k, y in enumerate(values):
        if k:
            x, cov = A @ x, A @ cov @ A.T + Q**2 * np.eye(2)
        if not np.isnan(y):
            cov = np.linalg.inv(np.linalg.inv(cov) + C.T @ C / R**2 - theta * np.eye(2))
            x = x + cov @ C[0] * (y - C[0] @ x) / R**2
        track.append((x, cov))
    return map(np.array, zip(*track, strict=True))


@pytest.mark.parametrize("rows", [12, 600])
def test_an_h_infinity_filter_follows_its_recursion(rows):
    values = np.where(np.arange(rows) % 5 == 3, np.nan, np.random.default_rng(0).normal(size=rows))
    found = je.filter(LINEAR, je.Data(np.arange(rows), {"y": values}), method=HInfinity(0.3))
    mean, cov = by_hand(values, 0.3)
    assert_allclose(found.mean["x"], mean, atol=1e-10)
    assert_allclose(found.cov, cov, atol=1e-10)


def test_it_runs_online_and_goes_on_from_a_file(tmp_path):
    values, online = [0.3, -1.0, 0.5, 2.0], je.Online(LINEAR, method=HInfinity(0.3))
    for time, value in enumerate(values):
        online.update(time, {"y": value}).save(tmp_path / "state.json")
        online = je.Online.load(tmp_path / "state.json", LINEAR, method=HInfinity(0.3))
    assert_allclose(online.mean["x"], next(by_hand(values, 0.3))[-1], atol=1e-10)


def test_a_method_that_fails_or_is_misdeclared_is_named():
    data = je.Data(np.arange(12), {"y": 0.0})
    with pytest.raises(je.NumericalError, match="At time 0, the method gave the state 'x"):
        je.filter(LINEAR, data, method=HInfinity(5.0))
    with pytest.raises(je.InputError, match=r"HInfinity\.theta is no number"):
        je.filter(LINEAR, data, method=HInfinity("small"))

    class Widened(je.EKF):
        def predict(self, system, belief, interval):
            return belief.replace(factor=jnp.eye(2))

    with pytest.raises(je.InputError, match="Widened has no smoother"):
        je.smooth(LINEAR, data, method=Widened())
    certain = LINEAR.replace(initial={"x": np.zeros(2)}, process_noise=None)
    with pytest.raises(je.InputError, match="uncertain start"):
        je.filter(certain, data, method=Widened())


TIME = np.arange(40.0)
LINE = je.Model(
    step=lambda t, x, u, p: {"x": x.x},
    observe=lambda t, x, u, p: {"y": p.a + p.b * t / 40 + x.x},
    initial={"x": 0.0},
    params={"a": je.Param(0.5), "b": je.Param(0.5)},
    measurement_noise={"y": 0.2},
)
DESIGN = np.c_[np.ones(40), TIME / 40]
Y = DESIGN @ [1.0, 2.0] + 0.2 * np.random.default_rng(1).logistic(size=40)
DATA = je.Data(TIME, {"y": Y})


class Logistic(je.ErrorDistribution):
    def penalty(self, residuals):
        return 2 * jnp.log(jnp.cosh(residuals / 2))

    def log_normaliser(self):
        return np.log(4)

    def draw(self, random, shape):
        return random.logistic(size=shape)


@pytest.mark.parametrize("kind", [je.Likelihood, je.LeastSquares])
def test_a_distribution_gives_scipys_estimates_and_likelihood(kind):
    best = optimize.minimize(
        lambda p: -stats.logistic(DESIGN @ p, 0.2).logpdf(Y).sum(), [1, 2], tol=1e-9
    )
    fit = je.fit(LINE, DATA, objective=kind(errors=Logistic()))
    assert_allclose(list(fit.estimates.values()), best.x, rtol=1e-5)
    assert_allclose(fit.log_likelihood, -best.fun, rtol=1e-8)


@pytest.mark.parametrize(
    "penalty", [lambda r: r, lambda r: r**2 + 1, lambda r: -(r**2), lambda r: jnp.sum(r**2)]
)
def test_a_penalty_that_is_no_density_is_refused(penalty):
    wrong = type("Wrong", (Logistic,), {"penalty": lambda _, r: penalty(r)})
    with pytest.raises(je.InputError, match="penalty of Wrong"):
        je.Likelihood(errors=wrong())


class _Ridge(eqx.Module):
    def penalty(self, model):
        return 15 * model.params.b**2


class RidgeLikelihood(_Ridge, je.Likelihood):
    def __init__(self):
        je.Likelihood.__init__(self)


class RidgeSquares(_Ridge, je.LeastSquares):
    def __init__(self):
        je.LeastSquares.__init__(self)


class RidgeOfItsOwn(_Ridge, je.Objective):
    weights: np.ndarray

    def loss(self, model, data):
        return jnp.sum(self.weights) * je.LeastSquares().loss(model, data)


@pytest.mark.parametrize(
    "objective",
    [RidgeLikelihood(), RidgeSquares(), RidgeOfItsOwn(np.full(2, 0.25))],
    ids=["likelihood", "squares", "own"],
)
def test_a_penalty_counts_once_in_the_estimates_and_their_covariance(objective):
    fit = je.fit(LINE, [DATA, DATA], objective=objective)
    cov = np.linalg.inv(2 * DESIGN.T @ DESIGN / 0.2**2 + np.diag([0, 30]))
    assert_allclose(list(fit.estimates.values()), cov @ (2 * DESIGN.T @ Y / 0.2**2), rtol=1e-5)
    assert_allclose(fit.covariance, cov, rtol=1e-3)
    assert "with a penalty" in repr(fit)


def test_the_built_in_losses_and_their_gradients():
    errors = (Y - DESIGN @ [0.5, 0.5]) / 0.2
    assert_allclose(je.LeastSquares().loss(LINE, DATA), errors @ errors)
    assert_allclose(je.Likelihood().loss(LINE, DATA), -stats.norm(0, 0.2).logpdf(errors / 5).sum())
    assert_allclose(jax.grad(je.Likelihood().loss)(LINE, DATA).params.a, -errors.sum() / 0.2)
