"""Batches that are large enough for the compiled loop."""

import concurrent.futures as futures
import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxest as je
from curves import CURVE, TIME, curve_model, decay, noisy_decay
from jaxest._optimise.batches import batch, pool

LS = je.LeastSquares()


def with_gaps(seed):
    data = noisy_decay(seed)
    gaps = np.random.default_rng(seed).uniform(size=25) < 0.2
    return je.Data(TIME, {"y": np.where(gaps, np.nan, data["y"])})[: 25 - seed % 7]


SETS = [with_gaps(seed) for seed in range(240)]


def by_scipy(data):
    values, covariance = optimize.curve_fit(decay, data.time, data["y"], nan_policy="omit")
    return np.c_[values, np.sqrt(np.diag(covariance))].ravel()


EXPECTED = np.array(list(map(by_scipy, SETS)))
COLUMNS = ["a", "a.stderr", "k", "k.stderr"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_blank_does_not_set_the_scale_of_the_plot():
    blank = je.Data(TIME, {"y": np.r_[0.05, -0.01, np.random.default_rng(0).normal(0, 0.02, 23)]})
    axes = je.fit_each(CURVE, [*SETS[:9], blank], objective=LS).plot(["k"]).axes[0]
    assert axes.get_ylim()[1] < 2 * EXPECTED[:9, 2].max()
    assert "1 undetermined" in axes.get_xlabel()


@pytest.fixture
def on_host(monkeypatch):
    """The searches that the host has run."""
    jobs, teams = [], batch._teams
    monkeypatch.setattr(batch, "_teams", lambda own, *rest: jobs.extend(own) or teams(own, *rest))
    return jobs


@pytest.fixture(scope="module")
def fits():
    return je.fit_each(CURVE, SETS, objective=LS)


@pytest.mark.parametrize("count", [199, 200])
def test_sets_of_unequal_lengths_and_gaps_get_scipys_fits(count, on_host):
    frame = je.fit_each(CURVE, SETS[:count], objective=LS).to_frame()
    assert_allclose(frame[COLUMNS], EXPECTED[:count], rtol=1e-4)
    assert frame["fit.converged"].all()
    assert len(on_host) == (count if count < 200 else 0)


def test_a_member_is_a_whole_result(fits, tmp_path):
    fit, alone = fits[17], je.fit(CURVE, SETS[17], objective=LS)
    assert isinstance(fit, je.FitResult)
    assert_array_equal(
        fit.to_frame().iloc[:, :2].to_numpy().ravel(), fits.to_frame().loc[17, COLUMNS]
    )
    assert_allclose(fit.to_frame(), alone.to_frame(), rtol=1e-5)
    assert_allclose([fit.aic, fit.history[0]], [alone.aic, alone.history[0]])
    assert fit.history[-1] == fit.loss
    assert np.all(np.diff(fit.history) < 0)
    assert_allclose(fit.trajectory.iloc[[0, -1]], [[1, 1], list(fit.estimates.values())])
    assert fit.cost.loc["convergence check", "loss_evaluations"] >= 5
    assert_allclose(fit.profile("k").interval, alone.profile("k").interval, rtol=1e-3)
    fit.save(tmp_path / "fit.json")
    assert repr(je.FitResult.load(tmp_path / "fit.json", CURVE)) == repr(fit)
    assert repr(copy.deepcopy(fits[17])) == repr(fit)
    assert len(pickle.dumps(fits[3].__reduce__()[2]["_record"])) < 10_000


def test_the_table_follows_the_list_when_that_is_changed(fits):
    changed = copy.copy(fits)
    changed.reverse()
    changed[1] = je.fit(CURVE, SETS[5], objective=LS)
    assert_allclose(changed.to_frame()[COLUMNS][:3], EXPECTED[[-1, 5, -3]], rtol=1e-4)
    assert "240 of 240 fits converged" in repr(changed)


def test_a_search_that_outlasts_a_call_goes_on_in_the_next(fits, monkeypatch):
    monkeypatch.setattr(pool, "_STEPS", 3)
    monkeypatch.setattr(pool, "_advance", lambda *args, advance=pool._advance: advance(*args))
    resumed = je.fit_each(CURVE, SETS, objective=LS)
    assert_allclose(resumed.to_frame()[COLUMNS], fits.to_frame()[COLUMNS], rtol=1e-9)
    for index in 0, 100, 239:
        assert_allclose(resumed[index].history, fits[index].history, rtol=1e-9)


@pytest.mark.parametrize("count", [3, 240])
def test_a_set_that_cannot_be_fitted_is_marked_and_the_others_go_on(count):
    empty, single = je.Data(TIME, {"y": np.nan}), je.Data([0], {"y": [2.0]})
    limited = je.Data(TIME, {"y": 1.0}, below={"y": TIME > 3})
    sets = {"empty": empty, "limited": limited, "single": single} | dict(enumerate(SETS[:count]))
    with pytest.warns(RuntimeWarning, match=f"2 of {count + 3} fits did not converge"):
        fits = je.fit_each(CURVE, sets, objective=LS)
    frame = fits.to_frame()
    assert frame.iloc[:2][[*COLUMNS, "fit.loss"]].isna().all(axis=None)
    assert "every measurement in the data is NaN" in repr(fits["empty"])
    assert "limits" in fits["limited"].message
    assert fits["single"].stderr["k"] == np.inf
    assert_allclose(frame[COLUMNS][3:], EXPECTED[:count], rtol=1e-4)
    with pytest.raises(je.InputError, match=r"In datasets\[0\]: There is nothing to fit"):
        je.fit_each(CURVE, [empty] * count, objective=LS)


def test_members_in_doubt_get_the_verdict_of_a_single_fit(on_host):
    """Without any decay the rate is on its bound, and without any signal it is undetermined."""
    rising = je.Data(TIME, {"y": 1 + 0.01 * TIME + 0.05 * np.cos(40 * TIME)})
    sets = [rising, je.Data(TIME, {"y": 0.0}), *SETS]
    fits = je.fit_each(CURVE, sets, objective=LS)
    assert len({id(job.problem) for job in on_host}) == 1
    for fit, data in zip(fits[:2], sets, strict=False):
        alone = je.fit(CURVE, data, objective=LS)
        # The end of an interval is searched for to within 0.03 sds.
        assert_allclose(fit.to_frame(), alone.to_frame(), rtol=0.015, atol=1e-8)
        assert_allclose(fit.loss, alone.loss, atol=1e-12)
    assert "'k' ended on its bound" in repr(fits[0])


TWO = je.Model(
    observe=lambda t, x, u, p: {"y": p.a * jnp.exp(-p.k * t), "w": p.a + p.k * t},
    params={"a": je.Param(1.0), "k": je.Param(1.0, lower=0)},
)
_slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        ({"y": je.Param(0.2), "w": 0.3}, {"objective": LS}),
        ({"y": je.Param(0.2), "w": je.Param(0.2)}, {}),
        ({"y": 0.05, "w": je.Param(0.2)}, {"objective": je.Likelihood(je.EKF(gate=5))}),
        pytest.param({"y": 0.05}, {"objective": LS}, marks=_slow),
        pytest.param(None, {"gradient": je.ReverseMode()}, marks=_slow),
        pytest.param(None, {"optimizer": je.GaussNewton()}, marks=_slow),
        pytest.param(
            None, {"objective": je.LeastSquares(errors=je.Relative(floor=1))}, marks=_slow
        ),
        pytest.param(
            {"y": je.Param(0.05), "w": je.Param(0.3)},
            {"objective": je.LeastSquares(errors=je.StudentT())},
            marks=_slow,
        ),
    ],
)
def test_each_kind_of_standard_error_is_that_of_a_single_fit(noise, options, on_host):
    model, random = TWO.replace(measurement_noise=noise), np.random.default_rng(1)
    sets = [
        je.Data(TIME, {"y": noisy_decay(k)["y"], "w": 2 + TIME / 2 + random.normal(0, 0.3, 25)})
        for k in range(5)
    ]
    many = je.fit_each(model, sets * 40, **options).to_frame()
    assert not on_host
    few = je.fit_each(model, sets, **options).to_frame()
    assert_allclose(many[:5].to_numpy(float), few.to_numpy(float), rtol=2e-3)


def test_a_long_table_with_a_sheet_is_fitted_run_by_run(tmp_path, on_host):
    model = curve_model(lambda t, p: p.a * jnp.exp(-p.k * t), a=1.0, k=je.Param(1.0, lower=0))
    frames = [
        pd.DataFrame({"well": f"W{k}", "time": data.time, "name": "y", "value": data["y"]})
        for k, data in enumerate(SETS)
    ]
    pd.concat(frames).sort_values("time", kind="stable").to_csv(tmp_path / "all.csv", index=False)
    sheet = pd.DataFrame({"run": [f"W{k}" for k in range(240)], "a": EXPECTED[:, 0]})
    runs = je.read_runs(tmp_path / "all.csv", by="well", metadata=sheet)
    assert_allclose(
        je.fit_each(model, runs, objective=LS).to_frame()["k"], EXPECTED[:, 2], rtol=1e-5
    )
    assert not on_host


def test_the_data_of_a_vmap_are_taken_as_they_are():
    values = np.stack([noisy_decay(seed)["y"] for seed in range(3)])
    fits = je.fit_each(CURVE, jax.vmap(lambda y: je.Data(TIME, {"y": y}))(values), objective=LS)
    assert_allclose(
        fits.to_frame().loc[2, COLUMNS].astype(float), by_scipy(noisy_decay(2)), rtol=1e-4
    )


def test_starts_profiles_and_bootstraps_run_in_the_loop(on_host):
    fit = je.fit(CURVE, data := SETS[0], objective=LS, starts=200)
    assert len(on_host) < 10
    assert fit.converged
    assert_allclose(list(fit.estimates.values()), EXPECTED[0, ::2], rtol=1e-5)
    assert fit.optima["starts"][0] > 180
    used = np.isfinite(data["y"])
    shapes = np.exp(-(rates := np.linspace(0.3, 0.7, 200))[:, None] * data.time[used])
    least = data["y"][used] @ data["y"][used] - (shapes @ data["y"][used]) ** 2 / (shapes**2).sum(1)
    profile = fit.profile("k", values=rates)
    assert_allclose(np.interp(rates, profile.values, profile.losses), least, rtol=1e-6)
    drawn = fit.bootstrap(300)
    assert len(on_host) < 60
    assert_allclose(drawn.stderr["k"], EXPECTED[0, 3], rtol=0.15)
    assert_allclose(drawn.to_frame()[:5], fit.bootstrap(5).to_frame(), rtol=1e-5)


def test_an_executor_gives_the_same_fits(fits):
    with futures.ThreadPoolExecutor(2) as executor:
        remote = je.fit_each(CURVE, SETS, objective=LS, executor=executor)
    assert remote.to_frame().equals(fits.to_frame())


def test_ctrl_c_keeps_the_fits_that_have_ended(monkeypatch):
    fill, calls = pool._Team.fill, []

    def interrupted(*args):
        if calls.append(0) or len(calls) > 7:
            raise KeyboardInterrupt
        return fill(*args)

    monkeypatch.setattr(pool._Team, "fill", interrupted)
    monkeypatch.setattr(pool, "_BRIEF", 0)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fits = je.fit_each(CURVE, SETS, objective=LS, progress=True)
    kept = fits.to_frame()["fit.converged"].to_numpy()
    assert 0 < kept.sum() < 10
    assert_allclose(fits.to_frame()[COLUMNS][kept], EXPECTED[kept], rtol=1e-4)
    assert "Interrupted" in repr(fits[-1])


@pytest.mark.parametrize("count", [1, 200])
def test_float32_is_within_a_tenth_of_a_standard_error_or_warns(count):
    exact = [noisy_decay(seed, sd=1e-7) for seed in range(count)]
    with jax.enable_x64(False):
        frame = je.fit_each(CURVE, SETS[:count], objective=LS).to_frame()
        with pytest.warns(RuntimeWarning, match=f"{count} of {count} fits, float32 is too coarse"):
            je.fit_each(CURVE, exact, objective=LS)
        if count == 1:
            with pytest.warns(RuntimeWarning, match="float32 is too coarse"):
                assert "float32 is too coarse" in repr(je.fit(CURVE, exact[0], objective=LS))
            assert je.estimate(CURVE, SETS[0], objective=LS).converged
            assert not je.estimate(CURVE, exact[0], objective=LS).converged
    gaps = np.abs(frame[["a", "k"]] - EXPECTED[:count, ::2]) / EXPECTED[:count, 1::2]
    assert np.all(gaps < 0.1)
