"""The bootstrap against sampling distributions that are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxest as je
from curves import CURVE, LINE, TIME, curve_model, noisy_decay
from jaxest._inference.resampling import bootstrap
from jaxest._loss.objectives.error_models import Errors

pytestmark = pytest.mark.optimised

LS = je.LeastSquares()
GAPPY = je.Data(TIME, {"y": np.where(np.arange(25) % 3, np.nan, noisy_decay(4)["y"])})
OLS = sm.OLS(np.array(GAPPY["y"]), sm.add_constant(TIME), missing="drop").fit()


def follows(samples, cdf):
    return stats.kstest(samples, cdf).pvalue > 0.01


def test_least_squares_draws_with_the_residuals_variance_and_the_same_gaps():
    result = je.fit(LINE, GAPPY, objective=LS, optimizer=je.GaussNewton()).bootstrap(400)
    for index, name in enumerate("ab"):
        exact = stats.norm(OLS.params[index], OLS.bse[index])
        assert follows(result.estimates[name], exact.cdf)
        assert_allclose(result.stderr[name], exact.std(), rtol=0.1)
        assert_allclose(
            result.intervals(level=0.8)[name], exact.interval(0.8), atol=exact.std() / 4
        )
    assert "Parametric bootstrap: 400 replicates" in repr(result)
    assert result.plot().axes[1].lines[0].get_ydata().sum() == 400


def test_a_likelihood_draws_the_process_noise():
    """A random walk that is seen exactly, so that its variance is a scaled chi-square."""
    model = je.Model(
        step=lambda t, x, u, p: {"x": x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": 0.0},
        process_noise={"x": je.Param(1.0)},
    )
    runs = [je.Data(np.arange(1, 5), {"y": y}, t0=0) for y in ([1, 0, 2, 3], [-1, 1, 1, 0])]
    result = je.fit(model, runs).bootstrap(300, key=1)
    assert follows(result.estimates["process_noise.x"] ** 2, stats.chi2(8, scale=13 / 64).cdf)


@pytest.mark.parametrize("kind", [je.Likelihood, je.LeastSquares])
def test_logarithmic_errors_multiply(kind):
    model = curve_model(lambda t, p: p.a + 0 * t, 2.0, a=je.Param(1.0, lower=0))
    fit = je.fit(model, je.Data([0, 1], {"y": [1, 9]}), objective=kind(errors=je.Logarithmic()))
    assert follows(fit.bootstrap(200).estimates["a"], stats.lognorm(2**0.5, scale=3).cdf)


def test_heavy_tails_are_drawn_from_their_density():
    random, grid = np.random.default_rng(0), np.linspace(-40, 40, 80_001)
    assert follows(Errors.of(je.StudentT(3)).draw(random, (20_000,)), stats.t(3).cdf)
    penalty = np.where(np.abs(grid) < 0.8, grid**2 / 2, 0.8 * np.abs(grid) - 0.32)
    mass = integrate.cumulative_trapezoid(np.exp(-penalty), grid, initial=0)
    drawn = Errors.of(je.Huber(0.8)).draw(random, (20_000,))
    assert follows(drawn, lambda x: np.interp(x, grid, mass / mass[-1]))


def test_a_replicate_depends_only_on_the_key_and_its_number(monkeypatch):
    fit = je.fit(LINE, GAPPY, objective=LS, optimizer=je.GaussNewton())
    few, other = (fit.bootstrap(5, key=key).to_frame() for key in (3, 4))
    monkeypatch.setattr(bootstrap, "_MOST_NUMBERS", 300)
    assert fit.bootstrap(9, key=3).to_frame()[:5].equals(few)
    assert not np.isin(few, other).any()


def test_replicates_whose_path_fails_are_left_out_and_counted():
    model = je.Model(
        step=lambda t, x, u, p: {"x": x.x},
        observe=lambda t, x, u, p: {"y": p.a + 0 * jnp.log(x.x)},
        initial={"x": je.Normal(1.0, 1.0)},
        params={"a": je.Param(1.0)},
        measurement_noise={"y": 0.1},
    )
    with pytest.warns(RuntimeWarning, match="of 200 replicates are left out"):
        result = je.fit(model, GAPPY).bootstrap()
    failed = int(np.sum(~result.converged))
    assert stats.binomtest(failed, 200, stats.norm.cdf(-1)).pvalue > 0.01
    assert result.to_frame()["a"].isna().sum() == failed == 200 - len(result.estimates["a"])
    assert "failed along the simulated path" in repr(result)


@pytest.mark.slow
def test_what_the_data_do_not_determine_gets_no_small_error():
    free = {"a": je.Param(1.0), "b": je.Param(1.0, lower=0), "c": je.Param(1.0)}
    fit = je.fit(curve_model(lambda t, p: p.a + p.b * p.c * t, **free), GAPPY, objective=LS)
    with pytest.warns(RuntimeWarning, match="do not determine 'b', 'c'"):
        result = fit.bootstrap(50)
    assert (result.stderr["b"], result.intervals()["b"]) == (np.inf, (0, np.inf))
    assert_allclose(result.stderr["a"], OLS.bse[0], rtol=0.3)


def test_replicates_can_leave_a_bound_and_misleading_spreads_are_flagged():
    """A mean that is bounded at zero and ends there is positive in half of the replicates."""
    model = curve_model(lambda t, p: p.a + 0 * t, 2.0, a=je.Param(1.0, lower=0))
    data = je.Data([0, 1], {"y": [-1, -2]})
    with pytest.warns(RuntimeWarning, match="'a' on a bound"):
        result = je.fit(model, data).bootstrap(100)
    assert stats.binomtest(int(np.sum(result.estimates["a"] > 1e-3)), 100).pvalue > 0.01
    assert "use a profile" in repr(result)
    held = model.replace(params={"a": je.Param(1.0, prior=je.Normal(1, 0.1))})
    with pytest.warns(RuntimeWarning, match="The prior of 'a'"):
        je.fit(held, data).bootstrap(2)


def test_ctrl_c_keeps_the_finished_replicates(monkeypatch):
    fit, run, waves = je.fit(LINE, GAPPY, objective=LS), bootstrap.run_batch, []

    def interrupted(members, *args):
        waves.append(len(members))
        return len(waves) < 3 and run(members, *args)

    monkeypatch.setattr(bootstrap, "_MOST_NUMBERS", 300)
    monkeypatch.setattr(bootstrap, "run_batch", interrupted)
    with pytest.warns(RuntimeWarning, match="left out. The first: Interrupted"):
        result = fit.bootstrap(50)
    assert result.converged.sum() == sum(waves[:2])


def test_what_cannot_be_bootstrapped():
    with pytest.raises(je.InputError, match="replicates must be a whole number of at least 2"):
        je.fit(CURVE, GAPPY, objective=LS).bootstrap(1)
    with pytest.raises(je.InputError, match="leaves no residuals"):
        je.fit(LINE, je.Data(TIME, {"y": [1, 2] + [np.nan] * 23}), objective=LS).bootstrap()
    walk = je.Model(
        step=lambda t, x, u, p: {"x": p.a * x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": 2.0},
        params={"a": je.Param(1.0)},
    )
    with pytest.raises(je.InputError, match="EquationError gives no model"):
        je.fit(walk, noisy_decay(0), objective=je.EquationError()).bootstrap()
