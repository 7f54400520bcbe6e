"""Saddles, plateaus and starts of the wrong size. SciPy says where the minima are."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxest as je
from curves import CURVE, LINE, TIME, curve_model, noisy_decay
from jaxest._filters.runs import Run
from jaxest._loss.parameters.starts import spread_out
from jaxest._loss.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore:Not converged")

T, SD = np.linspace(0.1, 10, 40), 0.03
PROBLEMS = {
    "decay": (lambda m, t, a, k: a * m.exp(-k * t), [2, 0.5]),
    "rise": (lambda m, t, a, k: a * (1 - m.exp(-k * t)), [2, 0.4]),
    "Monod": (lambda m, t, v, k: v * t / (k + t), [2, 1.5]),
    "power": (lambda m, t, a, n: a * m.exp(n * m.log(t)), [0.7, 0.6]),
    "wave": (lambda m, t, a, w: a * m.sin(w * t), [1.5, 0.35]),
    "squares": (lambda m, t, a, b: a * a * t + b * b, [0.6, 1.1]),
    "product": (lambda m, t, a, b: a * b * t + a * a * b * m.sin(t), [0.8, 0.5]),
    "offset": (lambda m, t, a, k, c: a * m.exp(-k * t) + c, [2, 0.5, 0.7]),
    "Haldane": (lambda m, t, v, k, i: v * t / (k + t + t * t * i), [3, 1.5, 0.3]),
    "Hill": (lambda m, t, v, k, n: v / (1 + m.exp(n * (k - m.log(t)))), [2, 1, 2.5]),
    "logistic": (lambda m, t, a, r, c: a / (1 + m.exp(-r * (t - c))), [3, 1.2, 4]),
    "Gompertz": (lambda m, t, a, b, c: a * m.exp(-b * m.exp(-c * t)), [3, 4, 0.6]),
    "Lorentz": (lambda m, t, a, c, w: a / (1 + (w * (t - c)) ** 2), [2, 4, 0.8]),
    "Bateman": (lambda m, t, a, k, j: a * (m.exp(-k * t) - m.exp(-j * t)), [3, 0.2, 1.4]),
    "damped": (lambda m, t, a, k, w: a * m.exp(-k * t) * m.cos(w * t), [2, 0.3, 0.8]),
    "triple": (lambda m, t, a, b, c: a * b * c * (t + a * m.sin(t) + b * m.cos(t)), [0.8, 0.5, 1]),
    "rational": (lambda m, t, a, b, c: (a + b * t) / (1 + c * t * t), [1, 2, 0.3]),
    "tanh": (lambda m, t, a, k, c: a * m.tanh(k * t) + c, [2, 0.3, 0.5]),
    "lag": (lambda m, t, a, k, d: a * (1 - m.exp(-k * m.maximum(t - d, 0))), [2, 0.6, 2.1]),
    "pools": (lambda m, t, a, b, k, j: a * m.exp(-k * t) + b * m.exp(-j * t), [3, 1, 1.5, 0.1]),
    "cubic": (lambda m, t, a, b, c, d: a + t * (b + t * (c + t * d)), [1, 0.5, 0.1, 0.01]),
}


@functools.cache
def family(size, lower):
    """One model for all the problems with so many parameters, and their names."""
    names = [name for name, (_, truth) in PROBLEMS.items() if len(truth) == size]
    branches = [lambda t, v, name=name: PROBLEMS[name][0](jnp, t, *v) for name in names]
    params = {"v": je.Param(np.ones(size), lower=lower), "which": 0.0}
    return curve_model(
        lambda t, p: lax.switch(p.which.astype(int), branches, t, p.v), SD, **params
    ), names


def started(name, start, lower):
    model, names = family(len(start), lower)
    return model.with_values({"v": np.array(start, float), "which": float(names.index(name))})


def case(name):
    """The data, and SciPy's search from any start."""
    formula, truth = PROBLEMS[name]
    y = formula(np, T, *truth) + SD * np.random.default_rng(1).normal(size=len(T))

    @np.errstate(all="ignore")
    def search(start, lower=None):
        def residuals(v):
            return np.clip(np.nan_to_num((formula(np, T, *v) - y) / SD, nan=1e50), -1e50, 1e50)

        bounds = -np.inf if lower is None else lower, np.inf
        found = optimize.least_squares(residuals, start, bounds=bounds, x_scale="jac", max_nfev=100)
        return np.sum(residuals(start) ** 2), 2 * found.cost

    return je.Data(T, {"y": y}), search


def check_poor_starts(name, lower, options):
    data, search = case(name)
    truth = np.array(PROBLEMS[name][1], float)
    starts = 0 * truth + (1e-12 if lower == 0 else 0), 0 * truth + 1, truth * 1e3, truth / 1e3
    best, reached = search(truth)[1], 0
    for start in starts:
        try:
            fit = je.fit(started(name, start, lower), data, max_steps=300, **options)
        except je.NumericalError:
            continue
        nudged = fit.estimates["v"] * (1 + 1e-7 * np.cos(np.arange(len(truth))))
        chi2, after = search(nudged, lower)
        assert not fit.converged or after > chi2 - max(0.02, 1e-5 * chi2), (start, fit)
        reached += fit.converged and chi2 < best + 1e-3
    assert reached


@pytest.mark.parametrize("name", PROBLEMS)
def test_converged_means_a_local_minimum(name):
    check_poor_starts(name, 0 if len(name) % 2 else None, {})


@pytest.mark.slow
@pytest.mark.parametrize("lower", [None, 0])
@pytest.mark.parametrize("optimizer", [None, je.GaussNewton()])
@pytest.mark.parametrize("name", PROBLEMS)
def test_converged_means_a_local_minimum_of_a_sum_of_squares(name, lower, optimizer):
    check_poor_starts(name, lower, {"objective": je.LeastSquares(), "optimizer": optimizer})


@pytest.mark.parametrize(
    ("name", "start", "lower"),
    [
        ("pools", [1, 1, 0.5, 0.5], 0),
        ("squares", [0, 0], None),
        ("product", [0, 0], None),
        ("triple", [0, 0, 0], None),
        ("rise", [1e-16, 1e-16], None),
        ("offset", [1, 1, 1e-16], None),
        ("offset", [1, 1, 1e-200], 0),
        ("decay", [2, 5000], None),
        ("Gompertz", [1e-12] * 3, 0),
    ],
)
def test_a_saddle_a_maximum_or_a_plateau_is_left(name, start, lower):
    data, search = case(name)
    fit = je.fit(started(name, start, lower), data)
    assert fit.converged
    assert_allclose(search(fit.estimates["v"])[0], search(PROBLEMS[name][1])[1], rtol=1e-6)
    assert fit.rank == len(start)


def test_a_saddle_is_not_called_flat_when_there_are_no_steps_left():
    fit = je.fit(started("product", [0, 0], None), case("product")[0], max_steps=0)
    assert not fit.converged
    assert "curves downwards" in repr(fit)
    assert (fit.unidentified, np.isnan(fit.stderr["v"]).all()) == ([], True)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": je.GaussNewton()},
        {"optimizer": optax.adam(0.05), "tol": 1e-7},
        {"gradient": je.FiniteDifference()},
    ],
)
def test_the_size_of_a_start_does_not_set_the_scale(options):
    data = noisy_decay(0)
    fit = je.fit(LINE.with_values({"b": 1e-16}), data, objective=je.LeastSquares(), **options)
    line = stats.linregress(TIME, data["y"])
    assert fit.converged, fit.message
    assert_allclose([fit.estimates["b"], fit.stderr["b"]], [line.slope, line.stderr], rtol=1e-3)


def test_optax_optimisers_with_random_keys_run_and_others_are_refused():
    options = {"objective": je.LeastSquares(), "max_steps": 300}
    noisy = optax.chain(optax.add_noise(1e-6, 0.55, key=0), optax.adam(0.05))
    fit = je.fit(LINE, noisy_decay(0), optimizer=noisy, **options)
    assert_allclose(fit.estimates["b"], np.polyfit(TIME, noisy_decay(0)["y"], 1)[0], rtol=0.01)
    with pytest.raises(je.InputError, match="needs more than fit gives it"):
        je.fit(LINE, noisy_decay(0), optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5), **options)


@pytest.mark.parametrize(
    ("param", "distribution"),
    [
        (je.Param(1.0, lower=-2, upper=5), stats.uniform(-2, 7)),
        (je.Param(1.0, lower=1e-4, upper=100), stats.loguniform(1e-4, 100)),
        (je.Param(1.0, lower=0, prior=je.LogNormal(2, 0.5)), stats.lognorm(0.5, scale=np.e**2)),
        (je.Param(1.0, lower=0, prior=je.Normal(1, 2)), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (je.Param(1.0, prior=lambda k: -jnp.abs(k - 40) / 3), stats.laplace(40, 3)),
    ],
)
def test_starts_cover_the_bounds_or_the_prior_evenly(param, distribution):
    model = CURVE.replace(params={"a": je.Param(1.0), "k": param}, measurement_noise={"y": 1})
    problem = Problem([Run("run", model, noisy_decay(0))], je.Likelihood())
    drawn = spread_out(problem.unknowns, problem.start_values, 64, 0)[:, 1]
    assert stats.kstest(drawn, distribution.cdf).statistic < 2 / 64


@pytest.mark.parametrize("scaling", [True, False])
def test_starts_find_a_far_optimum_and_the_summary_counts_and_plots_them(scaling):
    model = curve_model(lambda t, p: jnp.sin(p.w * t), 0.1, w=je.Param(0.2, lower=0.1, upper=9))
    fit = je.fit(model, je.Data(T, {"y": np.sin(7 * T)}), starts=64, scaling=scaling)
    assert_allclose(fit.estimates["w"], 7)
    assert np.isfinite(fit.start_losses).all()
    assert f"{np.sum(fit.start_losses < fit.loss + 0.01)} of 64 starts reached" in repr(fit)
    heights = fit.plot("starts").axes[0].lines[0].get_ydata()
    assert_allclose(heights, np.sort(fit.start_losses) - fit.loss, atol=0.01)
