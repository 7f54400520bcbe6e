"""Published results on public data, with default settings."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from nile import nile_model


@pytest.fixture
def nile(reference):
    return je.read(reference / "nile.csv", time="year")


@pytest.mark.parametrize("kind", ["step", "drift"])
def test_nile_likelihoods_and_states(nile, kind):
    model, diffuse = nile_model(kind), nile_model(kind, prior=1e18)
    gaps = ((nile.time >= 1891) & (nile.time <= 1910)) | ((nile.time >= 1931) & (nile.time <= 1950))
    gappy = je.Data(nile.time, {"volume": np.where(gaps, np.nan, nile["volume"])})
    assert_allclose(je.log_likelihood(model, nile), -641.585578, atol=1e-6, rtol=0)
    assert_allclose(je.log_likelihood(model, gappy), -389.626978, atol=1e-6, rtol=0)
    first = je.Data(nile.time[:1], {"volume": nile["volume"][:1]})
    given_first = je.log_likelihood(diffuse, nile) - je.log_likelihood(diffuse, first)
    assert_allclose(given_first, -632.545625, atol=1e-6, rtol=0)
    filtered = je.filter(model, nile)
    assert_allclose(
        [filtered.mean["level"][-1], filtered.cov[-1, 0, 0]], [798.3703, 4032.158], rtol=2e-7
    )
    assert_allclose(je.smooth(diffuse, nile).mean["level"][0], 1111.668, rtol=5e-7)


@pytest.mark.parametrize("kind", ["step", "drift"])
@pytest.mark.parametrize("start", [(1, 1), (1e3, 1e4), (1e8, 1e-2), (1e-8, 1e4)])
def test_nile_variances(nile, kind, start):
    fit = je.fit(nile_model(kind, *start, prior=1e14), nile)
    sds, errors = (np.array(list(values.values())) for values in (fit.estimates, fit.stderr))
    assert fit.converged
    assert_allclose(sds**2, [1469.18, 15098.52], rtol=1e-5)
    assert_allclose(2 * sds * errors, [1280, 3146], rtol=1e-3)


SPECIES = ("alpha_pinene", "dipentene", "allo_ocimene", "pyronene", "dimer")


def _isomerise(t, x, u, p):
    k1, k2, k3, k4, k5 = p.k
    a, c, e = x.alpha_pinene, x.allo_ocimene, x.dimer
    rates = -(k1 + k2) * a, k1 * a, k2 * a - (k3 + k4) * c + k5 * e, k3 * c, k4 * c - k5 * e
    return dict(zip(SPECIES, rates, strict=True))


def _species(t, x, u, p):
    return {name: x[name] for name in SPECIES}


@pytest.mark.parametrize("optimizer", [None, je.GaussNewton()])
@pytest.mark.parametrize("start", [1e-6, 1e-4, 1e-3])
def test_alpha_pinene(reference, start, optimizer):
    model = je.Model(
        drift=_isomerise,
        observe=_species,
        initial=dict(zip(SPECIES, [100, 0, 0, 0, 0], strict=True)),
        params={"k": je.Param([start] * 5, lower=0)},
    )
    data = je.read(reference / "alpha_pinene.csv", time="time_min", t0=0)
    fit = je.fit(model, data, objective=je.LeastSquares(), optimizer=optimizer)
    assert fit.converged
    assert_allclose(fit.loss, 19.872167, rtol=1e-6)
    assert_allclose(
        1e5 * fit.estimates["k"], [5.92585, 2.96340, 2.04728, 27.4468, 3.99795], rtol=1e-5
    )
    assert_allclose(1e5 * fit.stderr["k"], [0.0507, 0.0491, 0.310, 2.32, 0.838], rtol=2e-3)


def test_lynx_and_hare_with_priors(reference):
    def positive(value, prior):
        return je.Param(value, lower=0, prior=prior)

    fast, slow = je.Normal(1, 0.5), je.Normal(0.05, 0.05)
    model = je.Model(
        drift=lambda t, x, u, p: {"H": (p.a - p.b * x.L) * x.H, "L": (p.d * x.H - p.c) * x.L},
        observe=lambda t, x, u, p: {"hare": x.H, "lynx": x.L},
        params={
            "a": positive(0.6, fast),
            "b": positive(0.03, slow),
            "c": positive(0.7, fast),
            "d": positive(0.03, slow),
        },
        initial={
            name: positive(start, je.LogNormal(jnp.log(10), 1))
            for name, start in (("H", 30), ("L", 4))
        },
        measurement_noise={name: positive(0.4, je.LogNormal(-1, 1)) for name in ("hare", "lynx")},
    )
    data = je.read(reference / "lynx_hare.csv", time="year")
    fit = je.fit(model, data, objective=je.Likelihood(errors=je.Logarithmic()))
    means = [0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510]
    sds = [0.0631, 0.00415, 0.0894, 0.00353, 2.92, 0.531, 0.0433, 0.0436]
    assert fit.converged
    assert np.abs((np.array(list(fit.estimates.values())) - means) / sds).max() < 1
