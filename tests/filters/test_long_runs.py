"""Long runs try a plain covariance, skip idle noises, and discretise a linear drift once."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxest as je
from jaxest._filters import api as verbs
from jaxest._filters.runs import split_runs
from jaxest._loss.evaluation import Query
from jaxest._loss.problem import Problem
from jaxest._model.idle import without_idle_noise
from jaxest._propagate.even_rows import over_period
from support import Linear, central_differences

ROWS = 512
SQUARE_ROOT = je.EKF(iterations=2)
"""On linear outputs the second iteration changes nothing, but it rules out the plain form."""


def textbook(system, data):
    """Means, sds and the log-likelihood by the Kalman filter in NumPy."""
    x, cov, total, track = system.mean, np.diag(system.sd**2), 0.0, []
    spans, inputs = np.diff(np.r_[data.t0, data.time]), np.r_[data["u"][0], data["u"]]
    known = {span: system.transition(span) for span in np.unique(spans)}
    for span, u, y in zip(spans, inputs, data["y"], strict=False):
        matrix, gain, noise = known[span]
        x, cov = matrix @ x + gain * u, matrix @ cov @ matrix.T + noise
        if (seen := ~np.isnan(y)).any():
            c, error = system.C[seen], (y - system.offset - system.C @ x)[seen]
            spread = c @ cov @ c.T + system.R[np.ix_(seen, seen)]
            total += stats.multivariate_normal(cov=spread).logpdf(error)
            gain = linalg.solve(spread, c @ cov).T
            x, cov = x + gain @ error, cov - gain @ c @ cov
            cov = (cov + cov.T) / 2
        track.append((x, np.sqrt(np.diag(cov))))
    return *np.transpose(track, (1, 0, 2)), total


def is_plain(result):
    return result._track.states._is_plain


@pytest.mark.parametrize(("n", "m", "continuous"), [(3, 2, False), (3, 2, True), (26, 5, False)])
def test_a_long_run_equals_the_textbook_filter(n, m, continuous):
    system = Linear.random(1, n, m, continuous)
    data = system.data(1, np.repeat(0.1 * np.arange(ROWS // 2), 2))
    result, (mean, sd, total) = je.filter(system.model(), data), textbook(system, data)
    assert is_plain(result)
    np.testing.assert_allclose(result.mean["x"], mean, atol=1e-10)
    np.testing.assert_allclose(result.std["x"], sd, rtol=1e-10)
    np.testing.assert_allclose(result.log_likelihood, total, rtol=1e-12)
    outputs = np.einsum("ij,tjk,ik->ti", system.C, result.cov, system.C)
    np.testing.assert_allclose(result.outputs.std["y"] ** 2, outputs, rtol=1e-10)
    innovations = np.nan_to_num(result.innovations["y"])
    moves = np.einsum("tij,tj->ti", result.gain, innovations)
    np.testing.assert_allclose(result.predicted.mean["x"] + moves, mean, atol=1e-10)


def awkward(seed):
    """Sds over many decades, nearly equal sensors, and dynamics that all but lose a direction."""
    rng, system = np.random.default_rng(seed), Linear.random(seed)
    decades = rng.uniform(0, 7)

    def sizes(count):
        return 10 ** rng.uniform(-decades, 0, count)

    left, right = (np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(2))
    a = [system.A, left * sizes(3) @ right, np.eye(3) + np.diag(sizes(2), 1)][seed % 3]
    c = system.C if seed % 2 else system.C[0] + sizes(1) * system.C
    q = (left * sizes(3) ** 2) @ left.T if seed % 5 else np.diag([0, 0, 1.0])
    return system.but(A=a, C=c, Q=q, R=np.diag(sizes(2) ** 2), sd=1 / sizes(3))


@pytest.mark.slow
def test_the_default_agrees_with_the_square_root_form_on_ill_conditioned_models():
    plain = []
    for seed in range(120):
        system = awkward(seed)
        params = {"A": je.Param(system.A), "b": system.b, "C": system.C, "offset": system.offset}
        noise = {"y": je.Param(np.sqrt(np.diag(system.R)))}
        model = system.model(params=params, measurement_noise=noise)
        data = je.simulate(model, system.data(seed, np.arange(ROWS)), key=seed).data
        gaps = np.random.default_rng(seed).uniform(size=(ROWS, 2)) < 0.3
        data = je.Data(data.time, {"u": data["u"], "y": np.where(gaps, np.nan, data["y"])})
        ours, exact = (je.filter(model, data, method=m) for m in (je.EKF(), SQUARE_ROOT))
        plain.append(is_plain(ours))
        if not plain[-1]:
            continue
        for got, wanted in (ours, exact), (ours.predicted, exact.predicted):
            sd = np.asarray(wanted.std["x"])
            assert np.all(np.abs(got.mean["x"] - wanted.mean["x"]) <= 1e-6 * sd), seed
            np.testing.assert_allclose(got.std["x"], sd, rtol=1e-6)
            assert np.all(np.abs(got.cov - wanted.cov) <= 1e-6 * sd[:, None] * sd[..., None]), seed
        points = []
        for method in je.EKF(), SQUARE_ROOT:
            problem = Problem(split_runs(model, data), je.Likelihood(method))
            points.append(problem.evaluator(je.ReverseMode())(Query(problem.start)))
        assert points[0].value == pytest.approx(points[1].value, abs=1e-6)
        # The sd of a gradient is at least one in these coordinates, and far more for most.
        np.testing.assert_allclose(points[0].gradient, points[1].gradient, rtol=1e-6, atol=1e-6)
    assert 20 < sum(plain) < 100


def level(sd):
    return je.Model(
        step=lambda t, x, u, p: {"x": x.x},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": je.Normal(0.0, sd)},
        measurement_noise={"y": je.Param(0.5)},
        dt=1,
    )


@pytest.mark.parametrize("start", [3.0, 1e9])
def test_a_fit_finds_the_sample_sd_whether_or_not_the_start_is_diffuse(start):
    """With a flat prior on the level, the likelihood is greatest at the sd with n - 1."""
    y = np.random.default_rng(0).normal(size=ROWS)
    data = je.Data(np.arange(ROWS), {"y": y})
    assert is_plain(je.filter(level(start), data)) == (start < 10)
    fit = je.fit(level(start), data)
    assert fit.estimates["measurement_noise.y"] == pytest.approx(np.std(y, ddof=1), rel=1e-5)
    assert je.log_likelihood(fit.model, data) == pytest.approx(-fit.loss, rel=1e-10)


def test_a_long_run_that_fails_says_where():
    model = level(1.0).replace(step=lambda t, x, u, p: {"x": x.x + jnp.log(300 - t)})
    with pytest.raises(je.NumericalError, match=r"At time 300, step returned NaN") as caught:
        je.log_likelihood(model, je.Data(np.arange(ROWS), {"y": 0.0}))
    assert len(caught.value.result.time) == 301


def test_discretising_keeps_a_slow_state_beside_a_fast_one_and_one_that_vanishes():
    """Closed forms, for independent states."""
    rates = np.array([-1e9, -1e-3, -100.0, 0.0, 2.0])
    matrix, gain, noise = jax.jit(over_period)(np.diag(rates), np.eye(5), 1.0)
    safe = np.where(rates == 0, 1e-300, rates)
    np.testing.assert_allclose(matrix, np.diag(np.exp(rates)), rtol=1e-12)
    np.testing.assert_allclose(gain, np.diag(np.expm1(safe) / safe), rtol=1e-12)
    np.testing.assert_allclose(noise @ noise.T, np.diag(np.expm1(2 * safe) / 2 / safe), rtol=1e-12)


def test_a_linear_drift_is_smoothed_simulated_and_differentiated_exactly():
    system = Linear.random(1, continuous=True)
    data = system.data(1, np.repeat(0.1 * np.arange(ROWS // 2), 2))
    model, blank = system.model(), je.Data(data.time, {"u": data["u"], "y": np.nan * data["y"]})
    np.testing.assert_allclose(
        je.simulate(model, data).states["x"], textbook(system, blank)[0], atol=1e-12
    )
    np.testing.assert_allclose(
        je.smooth(model, data).mean["x"], system.posterior(data)[0], atol=1e-9
    )
    slope = jax.grad(lambda s: je.log_likelihood(model.with_values({"A": s * system.A}), data))(1.0)
    wanted = central_differences(lambda s: textbook(system.but(A=s * system.A), data)[2], [1.0])
    assert slope == pytest.approx(wanted[0], rel=1e-6)


@pytest.mark.parametrize(
    ("drift", "linear"),
    [
        (lambda t, x, u, p: -p.k * jnp.roll(x.x, 1) / 2 + jnp.exp(u.u) + x.x.sum(), True),
        (lambda t, x, u, p: jnp.where(p.k > 0, x.x, jnp.where(u.u > 0, 1.0, 0)), True),
        (lambda t, x, u, p: -u.u * x.x, False),
        (lambda t, x, u, p: t - x.x, False),
        (lambda t, x, u, p: jnp.where(u.u > 0, x.x, 0), False),
        (lambda t, x, u, p: jnp.floor(x.x) - x.x, False),
        (lambda t, x, u, p: x.x.astype(int).astype(float), False),
        (lambda t, x, u, p: p.k / x.x, False),
        (lambda t, x, u, p: jax.lax.stop_gradient(x.x) * x.x, False),
    ],
)
def test_only_constant_matrices_count_as_linear(drift, linear):
    model = je.Model(
        drift=lambda *args: {"x": drift(*args)},
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": np.ones(2)},
        inputs=["u"],
        params={"k": 1.0},
    )
    assert model._structure.is_time_invariant_linear == linear


MASK = np.r_[0, 1, np.zeros(9), 1.0]
SPELLINGS = {
    "array": {"x": 0.3 * MASK},
    "matrix": je.Covariance(["x"], np.diag(0.09 * MASK)),
    "function": lambda t, x, u, p: {"x": MASK * (0.3 + 0 * x.x**2)},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_noises_that_are_zero_are_left_out(spelling):
    system = Linear.random(2, 12).but(Q=np.diag(0.09 * MASK))
    model, data = system.model(process_noise=SPELLINGS[spelling]), system.data(2)
    assert without_idle_noise(model)._structure.noise_widths[1] == 2
    assert je.log_likelihood(model, data) == pytest.approx(system.posterior(data)[2], rel=1e-11)
    if spelling == "array":
        wanted = system.but(Q=0.09 * np.eye(12)).posterior(data)[2]
        full = jax.tree.map(lambda x: jnp.full(12, 0.3) if x is model._values[-2][0] else x, model)
        assert je.log_likelihood(full, data) == pytest.approx(wanted, rel=1e-11)


def chain(noise):
    return je.Model(
        drift=lambda t, x, u, p: {"x": jnp.r_[1.0, x.x[:-1]] - x.x - 5 * x.x**2},
        observe=lambda t, x, u, p: {"y": x.x[1]},
        initial={"x": je.Normal(np.full(4, 0.1), 0.1)},
        process_noise=noise,
        measurement_noise={"y": 0.05},
        bounds={"x": (0, 0.3)},
        events={"dose": lambda t, x, u, p: {"x": x.x * u.dose}},
    )


@pytest.mark.parametrize("noise", [{"x[0]": 0.1}, {"x": 0.1}], ids=["narrow", "wide"])
def test_fixed_steps_with_bounds_and_events_agree_with_the_square_root_form(noise, monkeypatch):
    rng, time = np.random.default_rng(0), np.repeat(0.2 * np.arange(ROWS // 2), 2)
    doses = np.where(rng.uniform(size=ROWS) < 0.1, 0.5, np.nan)
    data = je.Data(time, {"y": rng.uniform(0, 0.3, ROWS), "dose": doses})
    method = je.EKF(integrator=je.Integrator(je.solvers.ImplicitEuler(), steps=2), clipping=True)
    ours = je.filter(chain(noise), data, method=method)
    monkeypatch.setattr(verbs, "in_covariance_form", lambda *_: None)
    exact = je.filter(chain(noise), data, method=method)
    assert (is_plain(ours), is_plain(exact)) == (True, False)
    np.testing.assert_allclose(ours.mean["x"], exact.mean["x"], atol=1e-9)
    np.testing.assert_allclose(ours.cov, exact.cov, atol=1e-12)


def tube(cells, flush, noise):
    """Its first cell is drawn to 0.5 at the rate `flush(t, u)`."""

    def drift(t, x, u, p):
        drawn = jnp.r_[flush(t, u) * (x.x[0] - 0.5), jnp.zeros(cells - 1)]
        return {"x": jnp.r_[1.0, x.x[:-1]] - x.x - p.k * x.x**2 - drawn}

    return je.Model(
        drift=drift,
        observe=lambda t, x, u, p: {"y": x.x[1]},
        initial={"x": je.Normal(np.full(cells, 0.1), 0.1)},
        inputs=["valve"],
        params={"k": je.Param(5.0)},
        process_noise=noise,
        measurement_noise={"y": 0.05},
    )


def newtons_filter(data, cells, flush, sds, k=5.0):
    """The EKF on two backward Euler steps a row, each solved by Newton's method in NumPy."""
    x, cov, total, eye = np.full(cells, 0.1), 0.01 * np.eye(cells), 0.0, np.eye(cells)
    for row, (end, y) in enumerate(zip(data.time, data["y"], strict=True)):
        for t in (end - 0.1, end) if row else ():
            rate = flush(t, SimpleNamespace(valve=np.interp(t, data.time, data["valve"])))
            linear, start = np.eye(cells, k=-1) - eye - rate * eye[0] * eye, x
            for _ in range(8):
                inverse = np.linalg.inv(eye - 0.1 * (linear - 2 * k * np.diag(x)))
                x = x + inverse @ (
                    start + 0.1 * ((1 + rate / 2) * eye[0] + linear @ x - k * x**2) - x
                )
            cov = inverse @ (cov + 0.1 * np.diag(sds(x) ** 2)) @ inverse.T
        spread = cov[1, 1] + 0.05**2
        total -= ((y - x[1]) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        x, cov = x + cov[1] * (y - x[1]) / spread, cov - np.outer(cov[1], cov[1]) / spread
    return x, cov, total


@pytest.mark.parametrize(
    ("cells", "flush", "interpolate"),
    [
        pytest.param(25, lambda t, u: 0.0, [], marks=pytest.mark.slow),
        (3, lambda t, u: 0.0, []),
        (3, lambda t, u: 1e12 * u.valve, ["valve"]),
        (3, lambda t, u: 1e12 * np.e ** (-1e4 * (t - 101.9) ** 2), []),
    ],
    ids=["sparse", "dense", "stiffness ends with an input", "stiffness ends with the time"],
)
def test_backward_euler_steps_equal_newtons_method_in_numpy(cells, flush, interpolate):
    rng, sds = np.random.default_rng(0), lambda x: x * np.where(np.arange(cells) % 5 < 3, 0.1, 0)
    columns = {"y": rng.uniform(0, 0.3, ROWS), "valve": 1.0 * (np.arange(ROWS) % 2 == 0)}
    data = je.Data(0.2 * np.arange(ROWS) - 0.2, columns, interpolate=interpolate)
    model = tube(cells, flush, lambda t, x, u, p: {"x": sds(x.x)})
    method = je.EKF(integrator=je.Integrator(je.solvers.ImplicitEuler(), steps=2))
    result = je.filter(model, data, method=method)
    mean, cov, total = newtons_filter(data, cells, flush, sds)
    assert is_plain(result)
    np.testing.assert_allclose(result.mean["x"][-1], mean, rtol=1e-7)
    np.testing.assert_allclose(result.cov[-1], cov, atol=1e-7 * cov.max())
    assert result.log_likelihood == pytest.approx(total, rel=1e-7)
    if cells > 3:
        problem = Problem(split_runs(model, data), je.Likelihood(method), scaling=False)
        wanted = central_differences(
            lambda k: -newtons_filter(data, cells, flush, sds, k)[2], [5.0]
        )
        slope = problem.evaluator(je.ReverseMode())(Query(problem.start)).gradient
        np.testing.assert_allclose(slope, wanted, rtol=1e-6)


def test_a_smoother_with_fixed_steps_gives_rows_at_one_time_one_state():
    system = Linear.random(3, continuous=True)
    model = system.model(process_noise={"x[0]": 0.3})
    method = je.EKF(integrator=je.Integrator(je.solvers.ImplicitEuler(), steps=2))
    result = je.smooth(model, system.data(3, [0, 1, 1, 2, 3]), method=method)
    np.testing.assert_allclose(result.mean["x"][1], result.mean["x"][2], rtol=1e-12)
    np.testing.assert_allclose(result.cov[1], result.cov[2], rtol=1e-12)
