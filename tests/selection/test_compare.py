import functools

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools import eval_measures

import jaxest as je

X = np.linspace(0.1, 3, 30)
NOISE = np.random.default_rng(0).normal(0, 0.3, len(X))
Y = 2 + X + 0.15 * X**2 + NOISE
DATA = je.Data(X, {"y": Y})


def power_series(t, x, u, p):
    return {"y": sum(p[f"c{k}"] * t**k for k in range(len(list(p))))}


def polynomial(degree, noise=None, **changes):
    params = {f"c{k}": je.Param(0.5) for k in range(degree + 1)} | changes
    return je.Model(observe=power_series, params=params, measurement_noise=noise)


@functools.cache
def fitted(degree):
    return je.fit(polynomial(degree), DATA)


def ols(degree, y=Y):
    return sm.OLS(y, np.vander(X, degree + 1)).fit()


def test_criteria_weights_and_tests_agree_with_statsmodels():
    result = je.compare({f"degree {d}": fitted(d) for d in (3, 1, 2)}, nested=True)
    frame = result.to_frame()
    for degree in 1, 2, 3:
        row, given = frame.loc[f"degree {degree}"], (ols(degree).llf, len(X), degree + 2)
        expected = [f(*given) for f in (eval_measures.aic, eval_measures.aicc, eval_measures.bic)]
        assert_allclose(row[["aic", "aicc", "bic"]], expected, rtol=1e-7)
        if degree > 1:
            test = ols(degree).compare_lr_test(ols(degree - 1))
            assert_allclose(row[["lr", "p_value", "df"]], test, rtol=1e-5)
    shares = np.exp(-frame.aicc / 2)
    assert_allclose(frame.weight, shares / shares.sum())
    assert frame.aicc.is_monotonic_increasing
    assert "assumes" not in repr(result)
    assert [label.get_text() for label in result.plot().axes[0].get_yticklabels()] == [*frame.index]


def test_a_sum_of_squares_and_a_likelihood_of_one_model_tie():
    both = {"squares": fitted(1), "likelihood": je.fit(polynomial(1, {"y": je.Param(1.0)}), DATA)}
    assert_allclose(je.compare(both).to_frame().weight, 0.5, atol=1e-6)


@pytest.mark.parametrize("objective", [je.LeastSquares, je.Likelihood])
def test_the_jacobian_of_logarithms_counts(objective):
    curve = je.Model(
        observe=lambda t, x, u, p: {"y": jnp.exp(p.a + p.b * t)},
        params={"a": je.Param(1.0), "b": je.Param(0.2)},
        measurement_noise={"y": je.Param(0.2)},
    )
    logs = je.fit(curve, DATA, objective=objective(errors=je.Logarithmic()))
    frame = je.compare({"line": fitted(1), "logs": logs}).to_frame()
    assert_allclose(frame.log_likelihood["logs"], ols(1, np.log(Y)).llf - np.log(Y).sum())


@pytest.mark.parametrize(
    ("small", "bend"),
    [(polynomial(1), 0.15), (polynomial(2, c2=0.0), 0.15), (polynomial(1), -0.5)],
    ids=["left out", "fixed", "pressed"],
)
def test_a_parameter_on_its_bound_halves_the_p_value(small, bend):
    data = je.Data(X, {"y": (y := 2 + X + bend * X**2 + NOISE)})
    large = polynomial(2, c2=je.Param(0.5, lower=0))
    result = je.compare({"line": je.fit(small, data), "bent": je.fit(large, data)}, nested=True)
    expected = ols(2, y).compare_lr_test(ols(1, y))[1] / 2 if bend > 0 else 1
    assert_allclose(result.to_frame().p_value["bent"], expected, rtol=1e-4)
    assert "allows for a parameter on its bound" in repr(result)


def test_bounds_at_infinity_values_inside_and_idle_parameters_are_told_apart():
    def law(rate, **more):
        params = {"a": 3.0, "b": 1.0} | more
        params = {name: je.Param(value, lower=0) for name, value in params.items()}
        return je.fit(je.Model(observe=lambda t, x, u, p: {"y": rate(t, p)}, params=params), data)

    def tested(large):
        result = je.compare({"monod": monod, "large": large}, nested=True)
        row = result.to_frame().loc["large"]
        return row.p_value / stats.chi2.sf(row.lr, row.df), repr(result)

    data = je.Data(X, {"y": 3 * X / (0.5 + X + X**2 / 6) + NOISE / 3})
    monod = law(lambda s, p: p.a * s / (p.b + s))
    assert tested(law(lambda s, p: p.a * s / (p.b + s + s**2 / p.c), c=5.0))[0] == 0.5
    share, text = tested(law(lambda s, p: p.a * s**p.n / (p.b + s**p.n), n=1.5))
    assert share == 1
    assert "assumes that no parameter is on a bound" in text
    bump = law(lambda s, p: p.a * s / (p.b + s) + p.c * jnp.exp(-((s - p.d) ** 2)), c=0.3, d=1.0)
    assert "only a guide" in tested(bump)[1]


def test_a_spread_between_runs_is_tested_on_its_bound():
    random = np.random.default_rng(1)
    runs = [je.Data(X[:6], {"y": random.normal(random.normal(2, 0.2), 0.3, 6)}) for _ in range(8)]
    pooled = polynomial(0, {"y": je.Param(0.5)})
    models = {"pooled": pooled, "mixed": pooled.replace(variability={"c0": je.Param(0.3)})}
    fits = {name: je.fit(model, runs) for name, model in models.items()}
    row = je.compare(fits, nested=True).to_frame().loc["mixed"]
    assert row.lr > 0.1
    assert_allclose(row.p_value, stats.chi2.sf(row.lr, 1) / 2)


def test_what_cannot_be_compared_is_refused(tmp_path):
    def refused(other, words, first=None, **options):
        with pytest.raises(je.InputError, match=words):
            je.compare({"a": first or fitted(1), "b": other}, **options)

    line, noisy = polynomial(1), polynomial(1, {"y": 0.3})
    for data in DATA[1:], je.Data(X, {"y": Y + 1e-9}):
        refused(je.fit(line, data), "different measurements")
    refused(je.fit(noisy, je.Data(X, {"y": Y}, below={"y": Y < 2.3})), "different measurements")
    prior = polynomial(1, {"y": 0.3}, c0=je.Param(1.0, prior=je.Normal(0, 5)))
    refused(je.fit(prior, DATA), "priors")
    guessed = polynomial(1, {"y": je.Param(0.3)})
    refused(je.fit(guessed, DATA, objective=je.LeastSquares(errors=je.Huber())), "no likelihood")
    refused(fitted(1), "equally many", nested=True)
    refused(je.fit(noisy, DATA, objective=lambda m, d: -je.log_likelihood(m, d)), "same function")
    counts = je.Data(X, {"y": Y.round()})
    poisson = je.fit(line, counts, objective=je.Likelihood(errors=je.Poisson()))
    refused(poisson, "counts", je.fit(line, counts))
    refused(DATA, "two or more fits")
    fitted(2).save(tmp_path / "fit.json")
    refused(je.FitResult.load(tmp_path / "fit.json", polynomial(2)), "without its data")
    loaded = je.FitResult.load(tmp_path / "fit.json", polynomial(2), DATA)
    assert_allclose(je.compare([fitted(2), loaded]).to_frame().weight, 0.5)


def test_a_larger_model_that_fits_worse_has_no_p_value():
    wrong = polynomial(3, c0=-5.0)
    with pytest.warns(RuntimeWarning, match="fits worse"):
        frame = je.compare({"a": fitted(1), "b": je.fit(wrong, DATA)}, nested=True).to_frame()
    assert np.isnan(frame.p_value["b"])
