"""On linear models the filter and smoother must be exact."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxest as je
from support import Linear

seeds = st.integers(0, 10**6)
either_filter = pytest.mark.parametrize("method", [je.EKF(), je.UKF()], ids=["EKF", "UKF"])
EXACT = {"rtol": 1e-8, "atol": 1e-9}


def statsmodels_smoother(system, data):
    n, m = len(system.A), len(system.C)
    peer = KalmanSmoother(m, n, tolerance=0)
    peer.bind(np.array(data["y"], order="C"))
    peer["design"], peer["obs_intercept"], peer["obs_cov"] = system.C, system.offset, system.R
    peer["transition"], peer["selection"], peer["state_cov"] = system.A, np.eye(n), system.Q
    peer["state_intercept"] = np.outer(system.b, data["u"])
    peer.initialize_known(system.mean, np.diag(system.sd**2))
    return peer.smooth()


@pytest.mark.parametrize(("n", "m"), [(3, 2), (6, 5), pytest.param(20, 7, marks=pytest.mark.slow)])
def test_agrees_with_statsmodels(n, m):
    system = Linear.random(1, n, m)
    data = system.data(1, np.arange(150))
    peer, model = statsmodels_smoother(system, data), system.model()
    filtered, smoothed = je.filter(model, data), je.smooth(model, data)
    assert_allclose(filtered.mean["x"], peer.filtered_state.T, **EXACT)
    assert_allclose(filtered.cov, peer.filtered_state_cov.T, **EXACT)
    assert_allclose(filtered.predicted.mean["x"], peer.predicted_state.T[:-1], **EXACT)
    assert_allclose(filtered.predicted.cov, peer.predicted_state_cov.T[:-1], **EXACT)
    assert_allclose(filtered.innovations["y"], peer.forecasts_error.T, **EXACT)
    assert_allclose(
        system.A @ np.asarray(filtered.gain), peer.kalman_gain.transpose(2, 0, 1), **EXACT
    )
    assert_allclose(smoothed.mean["x"], peer.smoothed_state.T, **EXACT)
    assert_allclose(smoothed.cov, peer.smoothed_state_cov.T, **EXACT)
    for value in filtered.log_likelihood, smoothed.log_likelihood, je.log_likelihood(model, data):
        assert_allclose(value, peer.llf, rtol=1e-11)


@pytest.mark.slow
@either_filter
@given(seeds, st.floats(0, 1))
def test_any_gaps_with_correlated_noise_and_an_offset(method, seed, missing):
    system = Linear.random(seed)
    data = system.data(seed, missing=missing)
    filtered, smoothed = (v(system.model(), data, method=method) for v in (je.filter, je.smooth))
    mean, cov, value = system.posterior(data)
    assert_allclose(smoothed.mean["x"], mean, **EXACT)
    assert_allclose(smoothed.cov, cov, **EXACT)
    assert_allclose(filtered.log_likelihood, value, **EXACT)
    assert_allclose(filtered.mean["x"], system.filtered(data)[0], **EXACT)
    assert np.all(np.asarray(smoothed.std["x"]) <= np.asarray(filtered.std["x"]) * (1 + 1e-12))
    assert np.linalg.eigvalsh(filtered.cov - smoothed.cov).min() > -1e-12


@pytest.mark.slow
@either_filter
@given(seeds, st.sets(st.integers(1, 14)), st.lists(st.integers(0, 15), max_size=4))
def test_empty_rows_change_nothing(method, seed, removed, repeated):
    """They may fill in steps of `dt`, or repeat a time."""
    system, kept = Linear.random(seed), sorted(set(range(16)) - removed)[:12]
    sparse = system.data(seed, kept)
    extra = [*sorted(removed)[: 4 - len(repeated)], *repeated]
    frame = sparse.to_frame()
    empty = pd.DataFrame(np.nan, np.array(extra, float), frame.columns)
    padded = je.Data.from_frame(pd.concat([frame, empty]).sort_index(kind="stable"))
    before, after = (je.smooth(system.model(dt=1), d, method=method) for d in (sparse, padded))
    rows = np.searchsorted(padded.time, kept)
    assert_allclose(np.asarray(after.mean["x"])[rows], before.mean["x"], **EXACT)
    assert_allclose(np.asarray(after.cov)[rows], before.cov, **EXACT)
    assert_allclose(after.log_likelihood, before.log_likelihood, **EXACT)


def test_innovation_covariance_nis_and_outputs():
    system = Linear.random(2)
    data = system.data(2, missing=0.5)
    result = je.filter(system.model(), data)
    for k, y in enumerate(data["y"]):
        mean, cov, _ = system.posterior(data, k)
        spread, seen = system.C @ cov[k] @ system.C.T + system.R, ~np.isnan(y)
        error = (y - system.C @ mean[k] - system.offset)[seen]
        nis = error @ np.linalg.solve(spread[np.ix_(seen, seen)], error) if seen.any() else np.nan
        assert_allclose(result.innovation_cov[k], spread, **EXACT)
        assert_allclose(result.nis[k], nis, **EXACT)
    mean, cov = system.filtered(data)
    assert_allclose(result.outputs.mean["y"], mean @ system.C.T + system.offset, **EXACT)
    assert_allclose(result.outputs.cov, system.C @ cov @ system.C.T, **EXACT)


@pytest.mark.slow
@either_filter
@given(seeds)
def test_states_in_wildly_different_units(method, seed):
    system, units = Linear.random(seed), np.array([1e-9, 1.0, 1e6])
    data = system.data(seed)
    scaled = system.but(
        A=units[:, None] * system.A / units,
        b=units * system.b,
        C=system.C / units,
        Q=np.outer(units, units) * system.Q,
        mean=units * system.mean,
        sd=units * system.sd,
    )
    result = je.smooth(scaled.model(), data, method=method)
    mean, cov, value = system.posterior(data)
    assert_allclose(np.asarray(result.mean["x"]) / units, mean, **EXACT)
    assert_allclose(np.asarray(result.cov) / np.outer(units, units), cov, **EXACT)
    assert_allclose(result.log_likelihood, value, **EXACT)


@pytest.mark.slow
@either_filter
@given(seeds, st.permutations(range(3)))
def test_the_order_of_the_states_does_not_matter(method, seed, order):
    system, block = Linear.random(seed), np.ix_(order, order)
    data = system.data(seed)
    vectors = {name: getattr(system, name)[order] for name in ("b", "mean", "sd")}
    permuted = system.but(A=system.A[block], Q=system.Q[block], C=system.C[:, order], **vectors)
    assert_allclose(
        je.smooth(permuted.model(), data, method=method).mean["x"],
        system.posterior(data)[0][:, order],
        **EXACT,
    )


def test_a_step_without_dt_is_taken_once_per_distinct_time():
    system = Linear.random(3)
    data = system.data(3, [0, 0, 1, 5, 5, 5, 5.5, 40], t0=-2)
    assert_allclose(je.smooth(system.model(), data).mean["x"], system.posterior(data)[0], **EXACT)


def test_a_step_with_dt_is_taken_once_per_dt():
    system, kept = Linear.random(4), [0, 1, 4, 5, 13]
    full = system.data(4, 0.1 * np.arange(14))
    y, u = np.full((14, 2), np.nan), np.repeat(full["u"][kept], [1, 3, 1, 8, 1])
    y[kept] = full["y"][kept]
    mean, cov, value = system.posterior(je.Data(full.time, {"y": y, "u": u}))
    sparse = je.Data(full.time[kept], {"y": y[kept], "u": u[kept]})
    result = je.smooth(system.model(dt=0.1), sparse)
    assert_allclose(result.mean["x"], mean[kept], **EXACT)
    assert_allclose(result.cov, cov[kept], **EXACT)
    assert_allclose(result.log_likelihood, value, **EXACT)


def test_forecast_with_planned_and_with_held_inputs():
    system = Linear.random(5)
    whole = system.data(5)
    past = je.Data(whole.time[:9], {"u": whole["u"][:9], "y": whole["y"][:9]})
    planned = je.forecast(system.model(), past, je.Data(whole.time[9:], {"u": whole["u"][9:]}))
    mean, cov, value = system.posterior(whole, 9)
    assert_allclose(planned.time, whole.time[9:])
    assert_allclose(planned.mean["x"], mean[9:], **EXACT)
    assert_allclose(planned.cov, cov[9:], **EXACT)
    assert_allclose(planned.log_likelihood, value, **EXACT)
    held = je.Data(whole.time, {"u": whole["u"][np.minimum(np.arange(14), 8)], "y": whole["y"]})
    result = je.forecast(system.model(), past, whole.time[9:])
    assert_allclose(result.mean["x"], system.posterior(held, 9)[0][9:], **EXACT)
    with pytest.raises(je.InputError, match="before the data end"):
        je.forecast(system.model(), past, [3.0])


def test_a_list_of_runs_adds_up():
    first, second = Linear.random(6), Linear.random(7)
    a, b = first.data(6), second.data(7, np.arange(9))
    expected = first.posterior(a)[2] + first.posterior(b)[2]
    assert_allclose(je.log_likelihood(first.model(), [a, b]), expected, **EXACT)
    expected = first.posterior(a)[2] + second.posterior(b)[2]
    assert_allclose(je.log_likelihood(first.model(), [a, (second.model(), b)]), expected, **EXACT)
