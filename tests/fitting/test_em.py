import numpy as np
import pykalman
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxest as je
from nile import nile_model
from support import Linear, central_differences

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore:Not converged")]
SYSTEM = Linear.random(1).but(b=[0, 0, 0])
PLAIN = {"accelerate": False, "tol": 0}


def free(system=SYSTEM, **changes):
    return system.model(
        **{
            "initial": {"x": je.Normal(je.Param(np.zeros(3)), system.sd)},
            "process_noise": je.Covariance(["x"], je.Param(np.eye(3))),
            "measurement_noise": je.Covariance(["y"], je.Param(np.eye(2))),
        }
        | changes
    )


def simulated(rows, seed=0, missing=0.0, system=SYSTEM, time=None):
    time = np.arange(rows) if time is None else time
    y = np.array(je.simulate(system.model(), je.Data(time, {"u": 0}), key=seed).outputs["y"])
    y[np.random.default_rng(seed).uniform(size=y.shape) < missing] = np.nan
    return je.Data(time, {"u": 0, "y": y})


def test_it_matches_pykalman_iteration_by_iteration():
    data = simulated(60)
    peer = pykalman.KalmanFilter(
        SYSTEM.A,
        SYSTEM.C,
        np.eye(3),
        np.eye(2),
        np.zeros(3),
        SYSTEM.offset,
        np.zeros(3),
        np.diag(SYSTEM.sd**2),
    )
    for steps in range(1, 6):
        peer.em(
            np.array(data["y"]),
            n_iter=1,
            em_vars=["transition_covariance", "observation_covariance", "initial_state_mean"],
        )
        fit = je.em(free(), data, max_steps=steps, **PLAIN)
        expected = peer.initial_state_mean, peer.transition_covariance, peer.observation_covariance
        for found, wanted in zip(fit.estimates.values(), expected, strict=True):
            assert_allclose(found, wanted, atol=1e-9)
        assert_allclose(-fit.loss, peer.loglikelihood(np.array(data["y"])))


def test_the_step_in_a_full_r_with_gaps_is_the_scaled_gradient():
    """dNLL2/dR = N inv(R) (R - new R) inv(R), with N the rows that hold any measurement."""
    data, r = simulated(40, missing=0.4), np.array([[1, 0.4], [0.4, 0.8]])
    new = je.em(
        SYSTEM.model(measurement_noise=je.Covariance(["y"], je.Param(r))),
        data,
        max_steps=1,
        **PLAIN,
    ).estimates["measurement_noise"]
    slopes = central_differences(
        lambda v: -2 * SYSTEM.but(R=(v.reshape(2, 2) + v.reshape(2, 2).T) / 2).posterior(data)[2],
        r.ravel(),
        1e-5,
    )
    rows = np.isfinite(data["y"]).any(axis=1).sum()
    assert rows < 40
    assert_allclose(
        (rows * np.linalg.solve(r, r - new) @ np.linalg.inv(r)).ravel(), slopes, rtol=1e-6
    )


@pytest.mark.parametrize("kind", ["step", pytest.param("drift", marks=pytest.mark.slow)])
@pytest.mark.parametrize("accelerate", [True, False])
def test_nile(reference, kind, accelerate):
    fit = je.em(
        nile_model(kind, 1e4, 1e4, prior=1e14),
        je.read(reference / "nile.csv"),
        accelerate=accelerate,
        tol=None if accelerate else 1e-11,
    )
    assert fit.converged
    assert_allclose(np.square(list(fit.estimates.values())), [1469.1, 15099], rtol=2e-4)


@pytest.mark.slow
def test_a_diffusion_at_irregular_times_over_two_runs():
    system = Linear.random(2, 2, 2, continuous=True).but(
        b=[0, 0], Q=np.diag([0.5, 2]), R=0.02 * np.eye(2)
    )
    times = np.cumsum(np.random.default_rng(0).exponential(0.6, (2, 40)), axis=1)
    runs = [
        simulated(0, seed, 0.2, system, time[: 40 - 9 * seed]) for seed, time in enumerate(times)
    ]
    best = optimize.minimize(
        lambda v: -sum(system.but(Q=np.diag(np.exp(2 * v))).posterior(run)[2] for run in runs),
        [0, 0],
    )
    model = system.model(process_noise={"x": je.Param([3.0, 0.3])})
    assert_allclose(je.em(model, runs).estimates["process_noise.x"], np.exp(best.x), rtol=2e-3)
    assert np.all(np.diff(je.em(model, runs, max_steps=30, **PLAIN).history) < 1e-6)


def test_a_fixed_variance_stays_fixed_and_steps_of_dt_may_lack_rows():
    system = SYSTEM.but(Q=np.diag([0.2, 0.3, 0.1]), R=np.diag([0.05, 0.1]))
    full = simulated(80, system=system)
    kept = np.arange(80) % 3 != 1
    noises = {
        "process_noise": {"x[0]": je.Param(1.0), "x[1]": 0.3**0.5, "x[2]": 0.1**0.5},
        "measurement_noise": {"y[0]": 0.05**0.5, "y[1]": je.Param(1.0)},
    }
    model = system.model(
        dt=1,
        **noises,
        params={"A": system.A, "b": je.Param(system.b), "C": system.C, "offset": system.offset},
    )
    fit = je.em(model, je.Data(full.time[kept], {"u": 0, "y": full["y"][kept]}))
    gappy = je.Data(full.time, {"u": 0, "y": np.where(kept[:, None], full["y"], np.nan)})
    best = optimize.minimize(
        lambda v: (
            -system.but(Q=np.diag([v[0] ** 2, 0.3, 0.1]), R=np.diag([0.05, v[1] ** 2])).posterior(
                gappy
            )[2]
        ),
        [0.5, 0.5],
    )
    assert_allclose(list(fit.estimates.values()), np.abs(best.x), rtol=2e-3)
    assert_allclose(fit.loss, best.fun, rtol=1e-7)
    assert "Held fixed, as this kind of fit does not estimate them: 'b'" in repr(fit)


@pytest.mark.parametrize("accelerate", [False, True])
def test_a_variance_that_tends_to_zero(accelerate):
    fit = je.em(
        nile_model("step", 1, 1, 1),
        je.Data(range(50), {"volume": (-1.0) ** np.arange(50)}),
        max_steps=500,
        tol=0,
        accelerate=accelerate,
    )
    assert len(fit.history) == 501
    assert np.all(np.diff(fit.history) <= 1e-10)
    assert 0 <= fit.estimates["process_noise.level"] < 0.03


@pytest.mark.parametrize("missing", [pytest.param(0.95, marks=pytest.mark.slow), 1.0])
def test_a_channel_that_is_mostly_or_wholly_missing(missing):
    system = SYSTEM.but(R=0.3 * np.eye(2))
    y = np.array(simulated(200, system=system)["y"])
    y[np.arange(200) % 20 < 20 * missing, 1] = np.nan
    data, model = (
        je.Data(range(200), {"u": 0, "y": y}),
        system.model(measurement_noise={"y": je.Param([1.0, 1.0])}),
    )
    fit = je.em(model, data)
    best = optimize.minimize(lambda v: -system.but(R=np.diag(v**2)).posterior(data)[2], [1, 1])
    assert_allclose(fit.loss, best.fun, atol=1e-4)
    assert ("say nothing about 'measurement_noise.y[1]'" in repr(fit)) == (missing == 1)


def test_per_run_starts_and_what_em_refuses():
    model = nile_model("step", 0, 1).replace(
        process_noise=None,
        measurement_noise={"volume": 1},
        initial={"level": je.Normal(je.Param(0.0, per_run=True), 2)},
    )
    runs = [je.Data([0, 1], {"volume": [1, 3]}), je.Data([0], {"volume": 7})]
    assert_allclose(list(je.em(model, runs).estimates.values()), [2, 7], rtol=1e-4)
    with pytest.raises(je.InputError, match=r"cannot move 'initial\.level' while it is exact"):
        je.em(model.replace(initial={"level": je.Param(0.0)}), runs)
    with pytest.raises(je.InputError, match="plain Likelihood"):
        je.fit(model, runs, objective=je.LeastSquares(), optimizer=je.EM())


def test_em_that_comes_to_rest_short_of_the_maximum_says_so():
    """A loose tolerance stands in for a slow spell. SciPy finds the maximum."""
    data = je.Data(range(50), {"volume": np.cumsum(np.random.default_rng(0).normal(size=50))})
    model = nile_model("step", 1e-3, 1, 1)
    best = optimize.minimize(
        lambda v: (
            -je.log_likelihood(
                model.with_values(dict(zip(model.free_values(), v**2, strict=True))), data
            )
        ),
        [1, 0.5],
        method="Nelder-Mead",
    )
    early, late = (je.em(model, data, accelerate=False, tol=tol) for tol in (3.0, 1e-4))
    assert (early.converged, late.converged) == (False, True)
    assert early.loss - best.fun > 0.25 > late.loss - best.fun
    assert "fit(result.model, data)" in early.message
    assert early.loss == early.history.min()
