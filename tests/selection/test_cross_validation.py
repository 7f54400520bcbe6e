import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxest as je

X = np.linspace(0, 2, 8)
RANDOM = np.random.default_rng(0)
VALUES = 1 + 2 * X + RANDOM.normal(0, 0.3, (5, len(X)))
RUNS = {f"batch {k}": je.Data(X, {"y": y}) for k, y in enumerate(VALUES)}
LINE = je.Model(
    observe=lambda t, x, u, p: {"y": p.a + p.b * t}, params={"a": je.Param(1.0), "b": je.Param(1.0)}
)
NOISY = LINE.replace(measurement_noise={"y": je.Param(1.0)})


def at(result, horizon):
    return result.predictions[result.predictions.horizon == horizon]


@pytest.mark.parametrize("model", [LINE, NOISY], ids=["squares", "likelihood"])
def test_runs_left_out_agree_with_regressions(model):
    result, errors, scores = je.cross_validate(model, RUNS), [], []
    for held in range(len(VALUES)):
        rest = np.delete(VALUES, held, axis=0)
        found = sm.OLS(rest.ravel(), np.vander(np.tile(X, len(rest)), 2)).fit()
        sd = np.sqrt(found.scale if model is LINE else found.ssr / rest.size)
        errors.append(VALUES[held] - np.polyval(found.params, X))
        scores.append([stats.norm.logpdf(errors[-1], 0, sd), np.abs(errors[-1]) < 1.96 * sd])
    expected = [VALUES.size, np.sqrt(np.mean(np.square(errors))), *np.mean(scores, axis=(0, 2))]
    assert_allclose(result.to_frame().loc["simulation", "y"], expected, rtol=1e-5)
    assert len(result.plot().axes) == len(RUNS)


AR = je.Model(
    drift=lambda t, x, u, p: {"x": -p.k * x.x},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": je.Normal(0.0, 1.0)},
    params={"k": je.Param(0.3, lower=0)},
    process_noise={"x": je.Param(0.5)},
    measurement_noise={"y": 0.2},
)
TIME = np.cumsum(RANDOM.choice([0.1, 0.2, 0.5], 60))


@functools.cache
def series():
    return je.simulate(AR, TIME, key=1).data


def conditional(model, y, known, row):
    """From the joint Gaussian of an Ornstein-Uhlenbeck process."""
    k, sd = (float(model.free_values()[name]) for name in ("k", "process_noise.x"))
    fading = np.exp(-2 * k * (np.minimum.outer(TIME, TIME) - TIME[0]))
    cov = (fading + sd**2 / (2 * k) * (1 - fading)) * np.exp(-k * np.abs(TIME - TIME[:, None]))
    cov += 0.04 * np.eye(len(TIME))
    gain = np.linalg.solve(cov[np.ix_(known, known)], cov[known, row])
    return stats.norm(gain @ y[known], np.sqrt(cov[row, row] - gain @ cov[known, row]))


def test_a_rolling_origin_agrees_with_a_plain_loop():
    origins, y = [29, 39, 49, 59], np.asarray(series()["y"])
    result = je.cross_validate(AR, series(), folds=3, horizons=[0.3, 2])
    for fold, origin in enumerate(origins[:-1]):
        model = je.fit(AR, series()[: origin + 1]).model
        rows = range(origin + 1, origins[fold + 1] + 1)
        ages = {"simulation": TIME - TIME[origin], "one step": 0 * TIME + 1e-6}
        for horizon, age in (ages | {h: 0 * TIME + h for h in (0.3, 2)}).items():
            found = at(result, horizon).query(f"fold == {fold}")
            laws = [conditional(model, y, TIME[r] - TIME >= age[r] - 1e-9, r) for r in rows]
            assert_allclose(found.predicted, [law.mean() for law in laws], atol=1e-3)
            scores = [law.logpdf(y[row]) for law, row in zip(laws, rows, strict=True)]
            assert_allclose(found.log_score, scores, atol=2e-3)
    assert "2 ahead" in [text.get_text().strip() for text in result.plot().legends[0].texts]


def test_nothing_that_is_held_out_reaches_its_fit():
    y = np.where(TIME[40] < TIME, 1e3, series()["y"])
    ours, theirs = (
        je.cross_validate(AR, data, folds=[TIME[40]])
        for data in (series(), je.Data(TIME, {"y": y}))
    )
    assert ours.fits[0].estimates == theirs.fits[0].estimates
    assert np.array_equal(*(at(own, "simulation").predicted for own in (ours, theirs)))
    changed = RUNS | {"batch 1": je.Data(X, {"y": 100 + X})}
    ours, theirs = (je.cross_validate(LINE, runs, folds=[["batch 1"]]) for runs in (RUNS, changed))
    assert ours.fits[0].estimates == theirs.fits[0].estimates


@pytest.mark.parametrize("kind", ["logarithmic", "relative", "tails", "counts", "limits"])
def test_each_kind_of_error_has_its_own_log_score(kind):
    errors = {"logarithmic": je.Logarithmic(), "relative": je.Relative(), "tails": je.StudentT(5)}
    objective = je.Likelihood(errors=(errors | {"counts": je.Poisson()}).get(kind))
    values = {"counts": VALUES.round(), "limits": VALUES.clip(1.5)}.get(kind, VALUES)
    runs = [je.Data(X, {"y": y}, below={"y": y == 1.5}) for y in values]
    model = LINE if kind == "counts" else NOISY
    result = je.cross_validate(model, runs, folds=[["run 1"]], objective=objective)
    (a, b, *sd), y = result.fits[0].estimates.values(), values[0]
    law = {
        "logarithmic": lambda mean: stats.lognorm(sd, scale=mean),
        "relative": lambda mean: stats.norm(mean, sd * mean),
        "tails": lambda mean: stats.t(5, mean, sd),
        "counts": stats.poisson,
        "limits": lambda mean: stats.norm(mean, sd),
    }[kind](a + b * X)
    scores = law.logpmf(y) if kind == "counts" else np.where(y == 1.5, law.logcdf(y), law.logpdf(y))
    found = at(result, "simulation")
    assert_allclose(found.log_score, scores, rtol=1e-6)
    assert_allclose(found.upper, law.ppf(0.975), rtol=0.01, atol=kind == "counts")


def test_the_rows_of_a_curve_are_dealt_out():
    curve = LINE.replace(observe=lambda t, x, u, p: {"y": p.a + p.b * u.dose}, inputs=["dose"])
    result = je.cross_validate(curve, je.Data(np.arange(8), {"dose": X, "y": VALUES[0]}), folds=8)
    press = sm.OLS(VALUES[0], np.vander(X, 2)).fit().get_influence().resid_press
    assert_allclose(result.to_frame().rmse, np.sqrt(np.mean(press**2)), rtol=1e-6)


def test_cross_validations_are_compared_run_by_run():
    flat = LINE.replace(params={"a": je.Param(1.0), "b": 0.0})
    results = {"flat": je.cross_validate(flat, RUNS), "line": je.cross_validate(LINE, RUNS)}
    frame = (comparison := je.compare(results)).to_frame().loc["simulation"]
    gaps = np.subtract(*(at(own, "simulation").log_score.to_numpy() for own in results.values()))
    means = -gaps.reshape(VALUES.shape).mean(axis=1)
    assert list(frame.index) == ["line", "flat"]
    assert_allclose(frame.loc["flat", ["difference", "stderr"]], [means.mean(), stats.sem(means)])
    assert len(comparison.plot().axes) == 2
    assert "below best" in repr(comparison)
    with pytest.raises(je.InputError, match="same folds"):
        je.compare(results | {"other": je.cross_validate(LINE, RUNS, folds=2)})


def test_a_fold_that_fails_is_not_left_out():
    model = LINE.replace(observe=lambda t, x, u, p: {"y": p.a + p.b * jnp.sqrt(2.5 - t)})
    with pytest.warns(RuntimeWarning) as caught:
        result = je.cross_validate(model, RUNS | {"long": je.Data(X + 1, {"y": X})})
    assert "failed for" in str(caught[-1].message)
    assert result.to_frame()[["rmse", "log_score", "coverage"]].isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:Trained for")
def test_folds_can_be_trained():
    options = {"optimizer": optax.adam(optax.cosine_decay_schedule(0.1, 300)), "max_steps": 300}
    trained = je.cross_validate(LINE, RUNS, folds=2, batch_size=2, **options).to_frame()
    assert_allclose(trained.rmse, je.cross_validate(LINE, RUNS, folds=2).to_frame().rmse, rtol=0.02)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (RUNS, {"folds": 6}, "only 5 runs"),
        (RUNS, {"folds": [["batch9"]]}, "did you mean"),
        (RUNS, {"folds": [list(RUNS)]}, "but not all"),
        (RUNS, {"horizons": [0]}, "positive"),
        (RUNS, {"optimiser": None}, "did you mean 'optimizer'"),
        (RUNS, {"checkpoint": "file"}, "no checkpoint"),
        (RUNS, {"validation": RUNS["batch 0"]}, "must be others"),
        (RUNS["batch 0"], {}, "at least 10 measured times"),
        (RUNS["batch 0"], {"folds": [2.0]}, "one after it"),
    ],
)
def test_bad_options_are_refused(data, options, words):
    with pytest.raises(je.InputError, match=words):
        je.cross_validate(LINE, data, **options)
