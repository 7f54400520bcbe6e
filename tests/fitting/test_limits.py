"""Measurements that are only limits, against SciPy's normal and truncated normal."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxest as je
from support import Linear

TIME = np.arange(30.0)
DECAY = je.Model(
    step=lambda t, x, u, p: {"x": x.x * jnp.exp(-p.k)},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": je.Param(8.0)},
    params={"k": je.Param(0.2)},
    measurement_noise={"y": je.Param(0.3)},
    dt=1,
)


def censored(y):
    return je.Data(TIME, {"y": np.clip(y, 1.5, 9)}, below={"y": y < 1.5}, above={"y": y > 9})


@pytest.mark.parametrize("errors", [None, je.Logarithmic()])
def test_a_fit_has_the_tobit_estimates(errors):
    scale, noise = (np.log if errors else np.asarray), np.random.default_rng(0).normal(0, 0.3, 30)
    y = 12 * np.exp(-0.12 * TIME + noise) if errors else 12 * np.exp(-0.12 * TIME) + noise

    def tobit(values):
        normal = stats.norm(scale(values[1] * np.exp(-values[0] * TIME)), values[2])
        exact = normal.logpdf(scale(np.abs(y))) - (np.log(y) if errors else 0)
        ends = [normal.logcdf(scale(1.5)), normal.logsf(scale(9))]
        return -np.select([y < 1.5, y > 9], ends, exact).sum()

    best = optimize.minimize(tobit, [0.12, 12, 0.3], method="Nelder-Mead", tol=1e-11)
    fit = je.fit(DECAY, censored(y), objective=je.Likelihood(errors=errors))
    assert_allclose([fit.loss, *fit.estimates.values()], [best.fun, *best.x], rtol=1e-5)
    assert "are limits" in repr(fit)
    assert "Warning" not in repr(fit)
    assert "below a limit" in " ".join(text.get_text() for text in fit.plot().legends[0].texts)
    assert fit.score(censored(y)).loc["y", "values"] == np.sum((y > 1.5) & (y < 9))
    if not errors:
        assert fit.bootstrap(60).stderr["k"] == pytest.approx(fit.stderr["k"], rel=0.3)


@pytest.mark.parametrize("method", [je.EKF(), je.UKF()], ids=["EKF", "UKF"])
def test_a_limit_gives_the_moments_of_the_truncated_normal(method):
    """One output is measured and a correlated one is a limit, in the second of two rows."""
    system = Linear.random(0)
    blank = je.Data([0, 1], {"u": 1.0, "y": np.full((2, 2), np.nan)})
    mean, cov = system.prior(blank)
    lift = np.r_[np.eye(6), np.c_[np.zeros((2, 3)), system.C]]
    mean, cov = lift @ mean + np.r_[np.zeros(6), system.offset], lift @ cov @ lift.T
    cov[6:, 6:] += system.R
    first = stats.norm(mean[7], cov[7, 7] ** 0.5).logpdf(0.3)
    mean, cov = (
        mean + cov[7] / cov[7, 7] * (0.3 - mean[7]),
        cov - np.outer(cov[7], cov[7]) / cov[7, 7],
    )
    sd, links = cov[6, 6] ** 0.5, cov[6] / cov[6, 6]
    for side, z in ("below", 0.4), ("above", 2.0), ("below", -25.0), ("above", -40.0):
        ends = (-np.inf, z) if side == "below" else (z, np.inf)
        left = stats.truncnorm(*ends, mean[6], sd)
        wanted = mean + links * (left.mean() - mean[6])
        spread = cov - np.outer(links, links) * (sd**2 - left.var())
        y = [[np.nan, np.nan], [mean[6] + z * sd, 0.3]]
        data = je.Data([0, 1], {"u": 1.0, "y": y}, **{side: {"y[0]": np.array([False, True])}})
        result = je.smooth(system.model(), data, method=method)
        assert_allclose(result.mean["x"].ravel(), wanted[:6], rtol=1e-7)
        assert_allclose(result.cov, [spread[:3, :3], spread[3:6, 3:6]], rtol=1e-6)
        chance = stats.norm.logcdf(z if side == "below" else -z)
        assert result.log_likelihood == pytest.approx(first + chance, rel=1e-9)


def test_a_filter_with_limits_is_consistent_and_forecasts_with_them():
    system = Linear.random(1)
    run = je.simulate(system.model(), system.data(0, np.arange(300)), key=0).data
    limit = np.median(run["y"], axis=0)[None]
    data = je.Data(
        run.time, {"u": run["u"], "y": np.maximum(run["y"], limit)}, below={"y": run["y"] < limit}
    )
    assert je.diagnose(system.model(), data).ok
    result = je.filter(system.model(), data)
    assert_array_equal(np.isnan(result.innovations["y"]), run["y"] < limit)
    assert je.forecast(system.model(), data, [300]).log_likelihood == pytest.approx(
        result.log_likelihood
    )


def test_what_cannot_use_limits_refuses_them():
    data = censored(12 * np.exp(-0.12 * TIME))
    for call in (
        lambda: je.fit(DECAY, data, objective=je.LeastSquares()),
        lambda: je.fit(DECAY, data, objective=je.Likelihood(errors=je.StudentT())),
        lambda: je.em(DECAY, data),
        lambda: je.filter(DECAY, data, method=je.RPE({"k": 0.1})),
        lambda: je.filter(
            DECAY.replace(inputs=["u"]), je.Data([0], {"u": 1, "y": 1}, below={"u": True})
        ),
    ):
        with pytest.raises(je.InputError, match="limits"):
            call()


@pytest.mark.parametrize(
    ("marks", "words"),
    [
        ({"below": {"z": [True, False]}}, "not a column"),
        ({"below": {"y": [0, 1]}}, "true or false"),
        ({"above": {"y": [True]}}, "shape"),
        ({"above": {"y": [False, True]}}, "has no value"),
        ({"above": {"y": [True, False]}, "below": {"y": [True, False]}}, "twice"),
    ],
)
def test_wrong_marks_are_refused(marks, words):
    with pytest.raises(je.InputError, match=words):
        je.Data([0, 1], {"y": [1, np.nan]}, **marks)


@pytest.mark.filterwarnings("ignore:.*interleaved")
def test_limits_survive_reading_merging_cutting_and_pandas(tmp_path):
    (tmp_path / "a.csv").write_text("time;y;z\n0;2,5;<1\n2;<1,5;3\n4;>=9;NA\n")
    (tmp_path / "b.csv").write_text("time,tag,value\n1,y,7\n3,y,<0.5\n3,w,>2\n")
    data = je.read([tmp_path / "a.csv", tmp_path / "b.csv"], censored="limit", scale={"z": -1})
    data.to_frame().to_csv(tmp_path / "c.csv")
    for copy in data, je.Data.from_frame(data.to_frame()), je.read(tmp_path / "c.csv"):
        assert copy.columns == ("y", "z", "w")
        assert_array_equal(copy["y"], [2.5, 7, 1.5, 0.5, 9])
        marks = [
            {n: np.flatnonzero(m).tolist() for n, m in own.items()}
            for own in (copy.below, copy.above)
        ]
        assert marks == [{"y": [2, 3]}, {"y": [4], "z": [0], "w": [3]}]
    assert data[2:4].below["y"].all()
