"""Counts, against statsmodels' GLMs and SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxest as je

TIME = np.linspace(0, 4, 60)
COUNTS = np.random.default_rng(0).negative_binomial(4, 4 / (4 + np.exp(3.5 - 0.9 * TIME))) * 1.0
DATA, DESIGN = je.Data(TIME, {"n": COUNTS}), sm.add_constant(TIME)
DYING = je.Model(
    drift=lambda t, x, u, p: {"n": p.b * x.n},
    observe=lambda t, x, u, p: {"n": x.n},
    initial={"n": lambda p: jnp.exp(p.a)},
    params={"a": je.Param(2.0), "b": je.Param(-0.3)},
)


def fitted(errors, data=DATA, model=DYING):
    return je.fit(model, data, objective=je.Likelihood(errors=errors))


@pytest.mark.parametrize(
    ("errors", "peer"),
    [
        (je.Poisson(), sm.GLM(COUNTS, DESIGN, sm.families.Poisson())),
        (
            je.NegativeBinomial(0.25),
            sm.GLM(COUNTS, DESIGN, sm.families.NegativeBinomial(alpha=0.25)),
        ),
        (je.NegativeBinomial(dispersion=je.Param(1.0)), sm.NegativeBinomial(COUNTS, DESIGN)),
    ],
    ids=["Poisson", "given", "estimated"],
)
def test_counts_are_statsmodels(errors, peer, tmp_path):
    fit, peer = fitted(errors), peer.fit(method="newton", disp=False)
    assert_allclose(fit.log_likelihood, peer.llf, atol=1e-4)
    assert_allclose(fit.to_frame()["estimate"], peer.params, atol=1e-4)
    assert_allclose(fit.to_frame()["stderr"], peer.bse, rtol=2e-3)
    assert ("scatter more" in repr(fit)) == isinstance(errors, je.Poisson)
    fit.save(tmp_path / "fit.json")
    loaded = je.FitResult.load(tmp_path / "fit.json", DYING, DATA)
    assert_allclose(loaded.bootstrap(80).stderr["b"], peer.bse[1], rtol=0.25)


@given(st.integers(0, 10**6), st.floats(-3, 14), st.floats(-25, 4))
def test_the_densities_are_scipys(count, log_mean, log_dispersion):
    mean, dispersion = np.exp([log_mean, log_dispersion])
    at = jnp.array(count * 1.0), jnp.array(mean)
    poisson = stats.poisson.logpmf(count, mean)
    assert_allclose(je.Poisson().log_density(*at), poisson, rtol=1e-10, atol=1e-7)
    found = je.NegativeBinomial(dispersion).log_density(*at)
    if dispersion > 1e-5:
        exact = stats.nbinom.logpmf(count, 1 / dispersion, 1 / (1 + dispersion * mean))
        assert_allclose(found, exact, rtol=1e-8, atol=1e-7)
    else:  # Here SciPy's loses its digits.
        assert abs(found - poisson) <= dispersion * ((count - mean) ** 2 + count) + 1e-6


def test_the_band_of_a_count_is_that_of_its_distribution():
    found = fitted(je.NegativeBinomial(0.25)).predict(TIME)
    chances = 4 / (4 + np.asarray(found.outputs.mean["n"]))
    exact = stats.nbinom.ppf([[0.025], [0.975]], 4, chances)
    assert_allclose(found._bands.outer[:, :, 0], exact, rtol=0.12, atol=1)


def test_counts_go_beside_a_sensor_and_may_have_gaps_and_a_mean_of_zero():
    model = je.Model(
        observe=lambda t, x, u, p: {"n": p.k * t, "od": p.k * t / 10},
        params={"k": je.Param(1.0, lower=0)},
        measurement_noise={"od": 0.1},
    )
    t, n, od = np.arange(4), np.array([0, 2, np.nan, 9]), np.array([0.1, 0.2, 0.7, 0.8])

    def loss(k):
        return -np.nansum([stats.poisson.logpmf(n, k * t), stats.norm.logpdf(od, k * t / 10, 0.1)])

    fit = fitted(je.Poisson(), je.Data(t, {"n": n, "od": od}), model)
    best = optimize.minimize_scalar(loss, bounds=(1, 5), options={"xatol": 1e-9})
    assert_allclose([fit.estimates["k"], fit.loss], [best.x, best.fun], rtol=1e-6)
    with pytest.raises(je.NumericalError, match="has to be positive"):
        fitted(je.Poisson(), je.Data(t, {"n": n + 1, "od": od}), model)


def test_a_distribution_of_ones_own_goes_by_the_same_interface():
    class Gamma(je.ErrorDistribution):
        shape: float

        def log_density(self, measured, mean):
            return jax.scipy.stats.gamma.logpdf(measured, self.shape, scale=mean / self.shape)

        def variance(self, mean):
            return mean**2 / self.shape

        def sample(self, random, mean):
            return random.gamma(self.shape, mean / self.shape)

    peer = sm.GLM(COUNTS + 0.5, DESIGN, sm.families.Gamma(sm.families.links.Log())).fit()
    fit = fitted(Gamma(3.0), je.Data(TIME, {"n": COUNTS + 0.5}))
    assert_allclose(list(fit.estimates.values()), peer.params, atol=1e-4)


@pytest.mark.parametrize("value", [-1, 2.5])
def test_what_is_no_count_is_refused(value):
    with pytest.raises(je.InputError, match="no count"):
        fitted(je.Poisson(), je.Data([0, 1], {"n": [3, value]}))
