"""Posteriors that are known in closed form, and one with published draws."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxest as je

Y = np.random.default_rng(0).normal([1.0, 0.2], [0.5, 1.0], (12, 2))


def constants(params, noise, observe=lambda t, x, u, p: {"y": p.mean + x.x}, shape=()):
    return je.Model(
        step=lambda t, x, u, p: {"x": x.x},
        observe=observe,
        initial={"x": np.zeros(shape)},
        params=params,
        measurement_noise=noise,
    )


def assert_follows(draws, distribution):
    assert abs(draws.mean() - distribution.mean()) < 0.1 * distribution.std()
    assert draws.std() == pytest.approx(distribution.std(), rel=0.1)


@pytest.mark.optimised
@pytest.mark.slow
def test_bounded_means_and_a_covariance_have_their_closed_forms():
    """Under flat priors, a covariance is inverse Wishart, and a bounded mean a truncated normal."""
    model = constants(
        {"share": je.Param(0.5, lower=0, upper=1), "low": je.Param(-1.0, upper=0)},
        [je.Covariance(["y"], je.Param(np.eye(2))), {"a": 1.0, "b": 1.0}],
        lambda t, x, u, p: {"y": x.x, "a": p.share, "b": p.low},
        shape=2,
    )
    y = np.random.default_rng(1).normal(size=(24, 2))
    a, b = (np.r_[values, np.full(12, np.nan)] for values in Y.T)
    fit = je.fit(model, je.Data(np.arange(24), {"y": y, "a": a, "b": b}))
    found = fit.sample(1500)
    assert found.draws["measurement_noise"].shape == (4, 1500, 2, 2)
    for name, mean, ends in (
        ("share", Y[:, 0].mean(), (0, 1)),
        ("low", Y[:, 1].mean(), (-np.inf, 0)),
    ):
        sd = 12**-0.5
        assert_follows(found.draws[name], stats.truncnorm(*(np.array(ends) - mean) / sd, mean, sd))
    assert_allclose(
        found.draws["measurement_noise"].mean(axis=(0, 1)), y.T @ y / (24 - 3 - 3), atol=0.03
    )
    assert (found.r_hat["share"] < 1.01, found.ess["share"] > 1000) == (True, True)
    assert "The chains agree" in repr(found)
    assert len(found.plot(["share", "low"]).axes) == 3
    assert_array_equal(found.to_arviz().posterior["share"], found.draws["share"])
    own = found.to_arviz().sample_stats
    assert np.all(np.asarray(own["energy"]) >= -np.asarray(own["lp"]) - 1e-9)
    with pytest.warns(RuntimeWarning, match="more draws"):
        first, again, other = (fit.sample(20, key=key).draws["share"] for key in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.optimised
def test_a_sum_of_squares_with_an_unknown_noise_gives_students_t():
    data, y = je.Data(np.arange(12), {"y": Y[:, 0]}), Y[:, 0]
    model = constants({"mean": je.Param(0.0)}, None)
    found = je.fit(model, data, objective=je.LeastSquares(), scaling=False).sample()
    assert_follows(found.draws["mean"], wanted := stats.t(11, y.mean(), stats.sem(y)))
    assert_allclose(found.intervals()["mean"], wanted.interval(0.95), atol=0.2 * wanted.std())
    relative = je.fit(
        model.with_values({"mean": 1}), data, objective=je.LeastSquares(errors=je.Relative())
    )
    with pytest.raises(je.InputError, match="no density"):
        relative.sample()


def test_an_improper_posterior_is_named():
    params = {"a": je.Param(1.0), "b": je.Param(1.0)}
    model = constants(params, {"y": 1.0}, lambda t, x, u, p: {"y": p.a + p.b})
    with pytest.warns(RuntimeWarning) as caught:
        je.fit(model, je.Data(np.arange(12), {"y": Y[:, 0]})).sample(25, 2)
    assert "is improper: it does not fall off along 'a', 'b'" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.optimised
def test_lynx_and_hare_meet_the_reference_posterior(reference, monkeypatch):
    """The moments are those of posteriordb's draws."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks.posterior import lynx_and_hare

    table = pd.read_csv(reference / "lynx_hare.csv").rename(columns=str.lower)
    data = je.Data(table.iloc[:, 0] - 1900, {"hare": table["hare"], "lynx": table["lynx"]})
    fit = je.fit(lynx_and_hare(), data, objective=je.Likelihood(errors=je.Logarithmic()))
    draws = fit.sample().to_frame()
    means = [0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510]
    sds = [0.0631, 0.00415, 0.0894, 0.00353, 2.92, 0.531, 0.0433, 0.0436]
    assert np.all(np.abs(draws.mean() - means) < 0.15 * np.array(sds))
    assert_allclose(draws.std(), sds, rtol=0.1)
