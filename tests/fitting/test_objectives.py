"""What each objective adds up, against SciPy's densities."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxest as je
from curves import CURVE, TIME, decay, noisy_decay
from support import Linear, central_differences

DATA = je.Data(TIME, {"y": np.abs(noisy_decay(1)["y"]) + 1.5 * (np.arange(25) == 7)})
Y = DATA["y"]
NOISY = CURVE.replace(measurement_noise={"y": je.Param(0.2)})


def minimise(function, start):
    return optimize.minimize(
        function,
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-12, "maxfev": 5000},
    )


def huber_density(y, mean, sd):
    total = integrate.quad(lambda r: np.exp(-special.huber(1.345, r)), -np.inf, np.inf)[0]
    return -special.huber(1.345, (y - mean) / sd) - np.log(total * sd)


@pytest.mark.parametrize(
    ("errors", "density"),
    [
        (None, stats.norm.logpdf),
        (je.Relative(floor=0.1), lambda y, mean, sd: stats.norm.logpdf(y, mean, sd * (mean + 0.1))),
        (je.Logarithmic(), lambda y, mean, sd: stats.lognorm.logpdf(y, sd, scale=mean)),
        (je.StudentT(3), lambda y, mean, sd: stats.t.logpdf(y, 3, mean, sd)),
        (je.Huber(), huber_density),
        (
            (je.Logarithmic(), je.StudentT()),
            lambda y, mean, sd: stats.t.logpdf(np.log(y), 4, np.log(mean), sd) - np.log(y),
        ),
    ],
)
def test_likelihoods_with_each_kind_of_error(errors, density):
    fit = je.fit(NOISY, DATA, objective=je.Likelihood(errors=errors))
    best = minimise(lambda v: -density(Y, decay(TIME, *v[:2]), np.exp(v[2])).sum(), [2, 0.5, -2])
    assert_allclose(fit.loss, best.fun, rtol=1e-7)
    assert_allclose(list(fit.estimates.values()), [*best.x[:2], np.exp(best.x[2])], rtol=1e-4)
    assert_allclose([fit.aic, fit.bic], 2 * best.fun + 3 * np.array([2, np.log(25)]), rtol=1e-7)


@pytest.mark.parametrize(
    ("errors", "penalty"),
    [
        (None, lambda mean: ((Y - mean) / 0.2) ** 2),
        (je.Logarithmic(), lambda mean: (np.log(Y / mean) / 0.2) ** 2),
        (je.Huber(2), lambda mean: 2 * special.huber(2, (Y - mean) / 0.2)),
        (je.StudentT(5), lambda mean: 6 * np.log1p(((Y - mean) / 0.2) ** 2 / 5)),
    ],
)
def test_sums_of_squares_with_each_kind_of_error(errors, penalty):
    fit = je.fit(NOISY, DATA, objective=je.LeastSquares(errors=errors), optimizer=je.GaussNewton())
    best = minimise(lambda v: penalty(decay(TIME, *v)).sum(), [2, 0.5])
    assert_allclose(fit.loss, best.fun, rtol=1e-8)
    assert_allclose(list(fit.estimates.values()), best.x, rtol=1e-4)
    assert "Held fixed" in repr(fit)
    assert "'measurement_noise.y'" in repr(fit)


@pytest.mark.parametrize(("objective", "factor"), [(je.Likelihood(), 1), (je.LeastSquares(), 2)])
def test_priors_are_densities_in_natural_units(objective, factor):
    params = {
        "a": je.Param(1.0, prior=lambda a: -jnp.cosh(a - 3)),
        "k": je.Param(1.0, lower=0, prior=je.LogNormal(0.5, 0.2)),
    }
    fit = je.fit(
        CURVE.replace(params=params, measurement_noise={"y": 0.2}), DATA, objective=objective
    )

    def loss(v):
        prior = -np.cosh(v[0] - 3) + stats.lognorm.logpdf(v[1], 0.2, scale=np.exp(0.5))
        return -prior - stats.norm.logpdf(Y, decay(TIME, *v), 0.2).sum()

    best, constant = minimise(loss, [2, 0.5]), 25 * np.log(2 * np.pi * 0.04) * (factor == 2)
    assert_allclose(list(fit.estimates.values()), best.x, rtol=1e-5)
    assert_allclose(fit.loss, factor * best.fun - constant, rtol=1e-9)
    assert_allclose(
        fit.log_likelihood, stats.norm.logpdf(Y, decay(TIME, *best.x), 0.2).sum(), rtol=1e-5
    )


def test_own_predictions_are_weighted_by_the_models_noise():
    def predict(model, data):
        return {"y": model.params.a + model.params.k * data.time}

    model = NOISY.replace(params={"a": je.Param(1.0), "k": je.Param(1.0)})
    fit = je.fit(model, DATA, objective=je.LeastSquares(predict))
    (k, a), (total,), *_ = np.polyfit(TIME, Y, 1, full=True)
    assert_allclose([*fit.estimates.values(), fit.loss], [a, k, total / 0.04], rtol=1e-6)
    with pytest.raises(je.InputError, match="predict returns 'Y', which is not a column"):
        je.fit(model, DATA, objective=je.LeastSquares(lambda m, d: {"Y": d.time}))


def test_equation_error_is_a_regression_on_the_previous_row():
    system = Linear.random(2, 2, 2).but(C=np.eye(2), offset=[0, 0])
    data = system.data(2, np.arange(30), missing=0)
    model = system.model(
        observe=lambda t, x, u, p: {"y": x.x},
        params={"A": je.Param(np.eye(2)), "b": je.Param(np.ones(2))},
        measurement_noise=None,
    )
    fit = je.fit(model, data, objective=je.EquationError(), optimizer=je.GaussNewton())
    expected, totals, *_ = np.linalg.lstsq(np.c_[data["y"], data["u"]][:-1], data["y"][1:])
    assert_allclose(np.c_[fit.estimates["A"], fit.estimates["b"]], expected.T, rtol=1e-7)
    assert_allclose(fit.loss, totals.sum())
    assert "58 measurements" in repr(fit)
    assert [axes.get_title("left") for axes in fit.plot().axes[:2]] == ["y[0]", "y[1]"]
    with pytest.raises(je.InputError, match="no output equals a state"):
        je.fit(CURVE, DATA, objective=je.EquationError())


def test_runs_of_unequal_length_add_up_in_value_and_gradient():
    system = Linear.random(3)
    runs = [system.data(seed, np.arange(rows)) for seed, rows in enumerate([3, 40, 17])]
    params = {"A": system.A, "b": je.Param(system.b), "C": system.C, "offset": system.offset}
    with pytest.warns(RuntimeWarning, match="Not converged"):
        start = je.fit(system.model(params=params), runs, max_steps=0, scaling=False)
    stepped = je.check_gradients(system.model(params=params), runs, scaling=False)

    def loss(b):
        return -sum(system.but(b=b).posterior(run)[2] for run in runs)

    assert_allclose(start.loss, loss(system.b), rtol=1e-11)
    assert_allclose(list(stepped.gradient.values()), central_differences(loss, system.b), rtol=1e-6)


def test_shared_and_per_run_parameters():
    runs = {"warm": noisy_decay(2, a=1), "cold": noisy_decay(3, a=3, time=TIME[:9])}
    model = CURVE.replace(params={"a": je.Param(1.0, per_run=True), "k": je.Param(1.0, lower=0)})

    def residuals(v):
        return np.concatenate(
            [decay(d.time, a, v[2]) - d["y"] for a, d in zip(v, runs.values(), strict=False)]
        )

    best = optimize.least_squares(residuals, [1, 1, 1], xtol=1e-14, ftol=1e-14).x
    fit = je.fit(model, runs, objective=je.LeastSquares())
    assert list(fit.estimates) == ["a[warm]", "a[cold]", "k"]
    assert_allclose(list(fit.estimates.values()), best, rtol=1e-6)
    assert_allclose(fit.models["cold"].params.a, best[1], rtol=1e-6)
    assert [axes.get_title("left") for axes in fit.plot().axes[:2]] == ["y (warm)", "y (cold)"]
    assert "a[run 2]" in je.fit(model, list(runs.values()), objective=je.LeastSquares()).estimates

    other = je.Model(
        drift=lambda t, x, u, p: {"x": -p.k * x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": je.Param(1.0, per_run=True)},
        params={"k": je.Param(1.0, lower=0)},
    )
    mixed = je.fit(
        model, [runs["warm"], (other, runs["cold"])], objective=je.LeastSquares()
    ).estimates
    assert_allclose([mixed["a[run 1]"], mixed["initial.x[run 2]"], mixed["k"]], best, rtol=1e-5)
    clash = other.replace(params={"k": je.Param(1.0, lower=0.5)})
    with pytest.raises(je.InputError, match="declare 'k' with different"):
        je.fit(model, [runs["warm"], (clash, runs["cold"])], objective=je.LeastSquares())


@pytest.mark.parametrize(
    ("model", "objective", "message"),
    [
        (NOISY, lambda: je.LeastSquares(errors="huber"), "errors must be"),
        (NOISY, lambda: je.LeastSquares(errors=je.Logarithmic()), "'y' is not positive at time 6"),
        (CURVE, lambda: je.LeastSquares(errors=je.Huber()), "needs a measurement_noise"),
        (
            NOISY.replace(process_noise={"unused": 1}),
            lambda: je.Likelihood(errors=je.Huber()),
            "Heavy tails",
        ),
    ],
)
def test_error_models_that_do_not_apply(model, objective, message):
    with pytest.raises(je.InputError, match=message):
        je.fit(model, je.Data(TIME, {"y": 6 - TIME}), objective=objective())
