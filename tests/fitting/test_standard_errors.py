"""Standard errors and intervals where the usual formulas mislead, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxest as je
from curves import CURVE, LINE, TIME, curve_model, decay, noisy_decay

LS, DATA = je.LeastSquares(), noisy_decay(4)
KNOWN_LINE = LINE.replace(measurement_noise={"y": 0.05})
NOISE = np.random.default_rng(0).normal(size=(25, 2))


@pytest.mark.parametrize("options", [{}, {"scaling": False}, {"gradient": je.FiniteDifference()}])
def test_an_error_far_below_the_size_of_its_parameter(options):
    """A midpoint in seconds since 1970. The curvature is that of autodiff, in the bare formula."""
    time = 1.7e9 + TIME
    y = np.tanh(TIME - 3) + 0.02 * NOISE[:, 0]
    model = curve_model(lambda t, p: jnp.tanh(t - p.m), 0.02, m=je.Param(1.7e9 + 2.5, lower=0))
    fit = je.fit(model, je.Data(time, {"y": y}), **options)
    bend = jax.hessian(lambda m: jnp.sum((y - jnp.tanh(TIME - m)) ** 2) / 2 / 0.02**2)
    assert fit.converged
    assert_allclose(fit.stderr["m"], bend(fit.estimates["m"] - 1.7e9) ** -0.5, rtol=1e-2)


@pytest.mark.parametrize("objective", [LS, je.Likelihood()])
def test_a_long_narrow_valley_is_not_flat(objective):
    fit = je.fit(KNOWN_LINE, je.Data(TIME + 1e6, {"y": DATA["y"]}), objective=objective)
    assert (fit.converged, fit.rank) == (True, 2)
    assert_allclose(fit.estimates["b"], np.polyfit(TIME, DATA["y"], 1)[0], rtol=1e-4)
    assert_allclose(fit.stderr["b"], 0.05 / TIME.std() / 5, rtol=1e-2)


def test_the_covariance_is_that_of_ordinary_least_squares():
    fit = je.fit(LINE, DATA, objective=LS)
    assert_allclose(fit.covariance, np.polyfit(TIME, DATA["y"], 1, cov=True)[1][::-1, ::-1])
    assert fit.covariance.loc["b", "b"] == pytest.approx(fit.stderr["b"] ** 2)


def test_a_noise_estimated_from_few_values_gives_the_exact_intervals():
    model, few = LINE.replace(measurement_noise={"y": je.Param(1.0)}), slice(8)
    fit = je.fit(model, je.Data(TIME[few], {"y": DATA["y"][few]}))
    exact = sm.OLS(np.array(DATA["y"][few]), sm.add_constant(TIME[few])).fit()
    sds = np.sqrt(exact.ssr / stats.chi2.ppf([0.975, 0.025], 6))
    assert_allclose(list(fit.intervals().values()), [*exact.conf_int(), sds], rtol=1e-5)


@pytest.mark.parametrize("mean", [-0.1, 0.02, 0.3])
def test_an_interval_near_a_bound_is_the_profiles(mean, tmp_path):
    model = curve_model(lambda t, p: p.m + 0 * t, 1.0, m=je.Param(1.0, lower=0))
    fit = je.fit(model, je.Data(TIME, {"y": NOISE[:, 0] - NOISE[:, 0].mean() + mean}))
    fit.save(tmp_path / "fit.json")
    for level, atol in (0.95, 1e-3), (0.75, 1e-2):
        reach = np.hypot(stats.norm.ppf((1 + level) / 2) / 5, min(mean, 0))
        expected = max(mean - reach, 0), mean + reach
        assert_allclose(fit.intervals(level=level)["m"], expected, atol=atol)
    assert je.FitResult.load(tmp_path / "fit.json", model).intervals() == fit.intervals()


def test_intervals_are_the_same_in_any_order_of_levels():
    data = je.Data(TIME, {"y": decay(TIME, 2, 0.5) + 0.8 * NOISE[:, 0]})
    found = []
    for levels in (0.8, 0.95), (0.95, 0.8):
        fit = je.fit(CURVE, data, objective=LS)
        found.append({level: fit.intervals(level=level) for level in levels})
        assert fit._profiles._sides, "nothing was skewed"
    assert found[0] == found[1]


def test_a_drift_without_a_derivative_does_not_stop_the_fit_of_a_sensor():
    """A tank that stays empty has an infinite slope, but no unknown moves it."""
    model = je.Model(
        drift=lambda t, x, u, p: {"level": -jnp.sqrt(x.level), "age": 1.0},
        observe=lambda t, x, u, p: {"y": p.gain * (x.level + x.age)},
        initial={"level": 0.0, "age": 0.0},
        params={"gain": je.Param(1.0)},
    )
    fit = je.fit(model, DATA, objective=LS)
    age = TIME - TIME[0]
    assert fit.estimates["gain"] == pytest.approx(age @ DATA["y"] / (age @ age), rel=1e-5)


def test_relative_errors_solve_the_equations_of_a_gamma_regression():
    y = decay(TIME, 2, 0.5) * (1 + 0.3 * NOISE[:, 0])
    family = sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM(y, sm.add_constant(-TIME), family).fit(tol=1e-13)
    by_state = je.Model(
        drift=lambda t, x, u, p: {"x": -p.k * x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": je.Param(1.0)},
        params={"k": je.Param(1.0)},
        measurement_noise=lambda t, x, u, p: {"y": peer.scale**0.5 * x.x},
    )
    for model, objective in (CURVE, je.LeastSquares(errors=je.Relative())), (by_state, LS):
        fit = je.fit(model, je.Data(TIME, {"y": y}), objective=objective)
        assert fit.converged
        assert_allclose(
            [fit.estimates["k"], fit.stderr["k"]], [peer.params[1], peer.bse[1]], rtol=1e-4
        )


@pytest.mark.parametrize("objective", [je.Likelihood, je.LeastSquares])
def test_relative_errors_name_their_floor_at_a_prediction_of_zero(objective):
    with pytest.raises(je.NumericalError, match=r"At time 0, .* 'y' is zero.*floor="):
        je.fit(KNOWN_LINE.with_values({"a": 0}), DATA, objective=objective(errors=je.Relative()))


def two_sensors(noise):
    return LINE.replace(
        observe=lambda t, x, u, p: {"y": p.a, "z": p.a},
        params={"a": je.Param(1.0)},
        measurement_noise=noise,
    )


def test_correlated_noise_gives_generalised_least_squares_with_gaps():
    matrix = np.array([[1, 1.8], [1.8, 4]])
    y = 5 + NOISE @ np.linalg.cholesky(matrix).T
    y[::4, 0] = np.nan
    data = je.Data(TIME, {"y": y[:, 0], "z": y[:, 1]})
    fit = je.fit(two_sensors(je.Covariance(["y", "z"], matrix)), data, objective=LS)
    kept = np.isfinite(y.ravel())
    whole = np.kron(np.eye(25), matrix)[kept][:, kept]
    peer = sm.GLS(y.ravel()[kept], np.ones(kept.sum()), whole).fit()
    assert_allclose([fit.estimates["a"], fit.loss], [peer.params[0], peer.ssr], rtol=1e-7)
    assert_allclose(fit.stderr["a"], peer.normalized_cov_params[0, 0] ** 0.5, rtol=1e-6)
    density = stats.multivariate_normal(np.full(kept.sum(), peer.params[0]), whole)
    assert_allclose(fit.log_likelihood, density.logpdf(y.ravel()[kept]))


@pytest.mark.parametrize(
    ("noise", "used", "known"),
    [
        ({"y": je.Param(0.01), "z": je.Param(0.005)}, [0.01, 0.005], False),
        ({"y": 0.5}, [0.5, 1], True),
    ],
)
def test_a_guessed_or_missing_noise_is_replaced_by_the_residuals(noise, used, known):
    """The variance of a weighted mean, with each sensor's own variance."""
    y = 5 + NOISE * [0.5, 3]
    fit = je.fit(two_sensors(noise), je.Data(TIME, {"y": y[:, 0], "z": y[:, 1]}), objective=LS)
    weights = 1 / np.square(used) / np.sum(1 / np.square(used))
    variances = np.sum((y - fit.estimates["a"]) ** 2, axis=0) / (25 - weights)
    variances[0] = 0.25 if known else variances[0]
    assert_allclose(fit.stderr["a"], np.sqrt(weights**2 @ variances / 25), rtol=1e-5)
    assert_allclose(fit.bootstrap(300).stderr["a"], fit.stderr["a"], rtol=0.12)


def test_outputs_of_unlike_noise_that_are_weighed_alike_are_pointed_out():
    data = je.Data(TIME, {"y": NOISE[:, 0], "z": 9 * NOISE[:, 1]})
    assert "times those of 'y'" in " ".join(
        repr(je.fit(two_sensors(None), data, objective=LS)).split()
    )


def test_a_robust_sum_of_squares_has_the_errors_of_its_likelihood():
    y = 1 - 0.2 * TIME + 0.05 * stats.t.rvs(4, size=25, random_state=1)
    fit = je.fit(
        KNOWN_LINE, je.Data(TIME, {"y": y}), objective=je.LeastSquares(errors=je.StudentT())
    )
    bend = jax.hessian(lambda v: -jax.scipy.stats.t.logpdf(y, 4.0, v[0] + v[1] * TIME, 0.05).sum())
    assert_allclose(fit.covariance, np.linalg.inv(bend(np.r_[*fit.estimates.values()])), rtol=1e-4)


LEVEL = curve_model(lambda t, p: p.m + 0 * t, je.Param(1.0), m=je.Param(1.0))


@pytest.mark.parametrize("method", [je.EKF, je.UKF])
def test_the_gated_density_is_proper_and_gaussian_within_the_gate(method):
    def density(y):
        data = je.Data([0], {"y": y})
        return np.exp(je.log_likelihood(LEVEL, data, method=method(gate=1.5)))

    assert_allclose(density(2.4), stats.norm.pdf(1.4))
    assert_allclose(integrate.quad(density, 2.5, np.inf)[0], stats.norm.sf(1.5), rtol=1e-6)
    assert_allclose(density(1 + 1e4) / density(1 + 1e5), 100, rtol=0.15)


@pytest.mark.parametrize("wanders", [False, True])
def test_a_gated_fit_follows_its_unit_and_counts_its_rejections(wanders):
    y = 5 + np.random.default_rng(0).normal(size=100)
    y[[10, 50]] += 40
    model = LEVEL
    if wanders:
        model = LEVEL.replace(
            observe=lambda t, x, u, p: {"y": p.m + x.unused},
            step=lambda t, x, u, p: {"unused": 0.5 * x.unused},
            process_noise={"unused": 0.1},
        )
    found, gated = [], je.EKF(gate=4)
    for unit in 1e-2, 1e3:
        start = {"m": 4 * unit, "measurement_noise.y": 0.4 * unit}
        start |= {"process_noise.unused": 0.1 * unit} if wanders else {}
        data = je.Data(np.arange(100), {"y": unit * y})
        fit = je.fit(model.with_values(start), data, objective=je.Likelihood(gated))
        assert "The gate rejected 2 of 100" in repr(fit)
        assert_allclose(fit.log_likelihood, je.log_likelihood(fit.model, data, method=gated))
        found.append(np.r_[*fit.estimates.values()] / unit)
    assert_allclose(found[0], found[1], rtol=1e-5)
    assert_allclose(found[0], [y[y < 20].mean(), y[y < 20].std()], rtol=0.03)


def poisson(model, data):
    mean = je.simulate(model, data).outputs["y"]
    return jnp.sum(mean - data["y"] * jnp.log(mean))


def test_a_likelihood_of_ones_own_is_a_poisson_regression():
    counts = np.random.default_rng(0).poisson(decay(TIME, 40, 0.5))
    halves = [je.Data(TIME[part], {"y": counts[part]}) for part in (slice(12), slice(12, None))]
    fit = je.fit(CURVE, halves, objective=poisson)
    peer = sm.GLM(counts, sm.add_constant(-TIME), sm.families.Poisson()).fit(tol=1e-13)
    assert_allclose([fit.estimates["k"], fit.stderr["k"]], [peer.params[1], peer.bse[1]], rtol=1e-5)
    assert_allclose(
        fit.score(halves[0])["simulation_bias"], -peer.resid_response[:12].mean(), rtol=1e-4
    )
    assert "no bias or autocorrelation" in repr(fit)
    with pytest.raises(je.InputError, match="cannot be bootstrapped"):
        fit.bootstrap()
    for wrong, message in (lambda m, d: d["y"], "one number"), (je.log_likelihood, "is minimised"):
        with pytest.raises(je.InputError, match=message):
            je.fit(CURVE, halves, objective=wrong)


def test_a_minimum_at_a_kink_converges_and_says_so():
    def absolute(model, data):
        return jnp.sum(jnp.abs(data["y"] - model.params.a - model.params.b * data.time)) / 0.2

    fit = je.fit(LINE, DATA, objective=absolute)
    design = np.c_[np.ones(25), TIME, np.eye(25), -np.eye(25)]
    bounds = [(None, None)] * 2 + [(0, None)] * 50
    best = optimize.linprog(np.r_[0, 0, np.full(50, 5)], A_eq=design, b_eq=DATA["y"], bounds=bounds)
    assert fit.converged
    assert_allclose(fit.loss, best.fun, atol=1e-3)
    assert "has a kink here" in repr(fit)


@pytest.mark.parametrize("seed", [0, 4])
def test_intervals_follow_a_curved_valley_to_its_open_end(seed):
    """A saturation that hardly shows. For a given b the model is linear, and NumPy fits it."""
    y = 2 * TIME / (10 + TIME) + 0.1 + 0.05 * np.random.default_rng(seed).normal(size=25)
    start = {name: je.Param(value, lower=0) for name, value in {"a": 2, "b": 10, "c": 0.1}.items()}
    model = curve_model(lambda t, p: p.a * t / (p.b + t) + p.c, **start)
    fit = je.fit(model, je.Data(TIME, {"y": y}), objective=LS)
    threshold = fit.loss * (1 + stats.t.ppf(0.975, 22) ** 2 / 22)
    shapes = [(TIME / (b + TIME))[:, None] for b in np.geomspace(0.1, 1e6, 300)]
    least = min(np.linalg.lstsq(x, y - fit.intervals()["c"][1])[1][0] for x in shapes)
    assert_allclose(least, threshold, rtol=0.03)
    assert (fit.intervals()["b"][1] == np.inf) == (np.polyfit(TIME, y, 1, full=True)[1] < threshold)


def test_a_loss_without_a_bottom_is_not_converged():
    with pytest.warns(RuntimeWarning, match="falls without limit"):
        je.fit(LINE, DATA, objective=lambda m, d: (m.params.b - 1) ** 2 - m.params.a**2)
