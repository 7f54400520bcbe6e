"""MHE, EnKF and the particle filter, against the Kalman filter, SciPy's optima and a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxest as je

slow = pytest.mark.slow


def linear(kind):
    """With gaps, an input, an event and correlated sensors; as a drift, stiff and irregular."""

    def move(t, x, u, p):
        if kind == "step":
            return {"a": p.k * x.a + 0.2 * x.b + u.u, "b": 0.5 * x.b}
        return {"a": (p.k - 1) * x.a + 0.2 * x.b + u.u, "b": -1e3 * x.b}

    model = je.Model(
        **{kind: move},
        dt=1.0 if kind == "step" else None,
        observe=lambda t, x, u, p: {"y": x.a + x.b, "z": x.b},
        initial={"a": je.Normal(1, 1), "b": je.Normal(0, 0.5)},
        inputs=["u"],
        params={"k": je.Param(0.8)},
        process_noise={"a": 0.3, "b": 0.4 if kind == "step" else 20.0},
        measurement_noise=je.Covariance(["y", "z"], [[0.5, 0.2], [0.2, 0.4]]),
        events={"dose": lambda t, x, u, p: {"a": x.a + u.dose}},
    )
    time = np.array([0, 1, 2, 2, 4, 5, 8, 9, 10, 11, 13, 14.0])
    plan = je.Data(time, {"u": np.sin(time), "dose": np.where(time == 5, 2, np.nan)})
    frame = je.simulate(model, plan, key=0).data.to_frame().copy()
    frame.iloc[[1, 6], frame.columns.get_loc("y")] = frame.iloc[
        [6, 7], frame.columns.get_loc("z")
    ] = np.nan
    return model, je.Data.from_frame(frame)


KINDS = ["step", pytest.param("drift", marks=slow)]


@pytest.mark.parametrize("kind", KINDS)
def test_on_a_linear_model_mhe_is_the_kalman_filter_and_smoother(kind):
    model, data = linear(kind)
    for verb, horizon in (je.filter, 1), (je.smooth, 3):
        ours, exact = verb(model, data, method=je.MHE(horizon)), verb(model, data)
        assert_allclose(ours.to_frame(), exact.to_frame(), atol=1e-4 if kind == "drift" else 1e-10)
        assert_allclose(ours.log_likelihood, exact.log_likelihood, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "method", [je.EnKF, pytest.param(je.ParticleFilter, marks=pytest.mark.slow)]
)
def test_on_a_linear_model_errors_fall_at_the_monte_carlo_rate(kind, method):
    model, data = linear(kind)
    exact = je.filter(model, data)
    sds = np.tile(exact.to_frame()[["a.sd", "b.sd"]], 2)[:, [0, 2, 1, 3]]
    for count in (400, 25_600) if kind == "step" else (2000,):
        runs = [je.filter(model, data, method=method(count, key=key)) for key in range(4)]
        errors = [(run.to_frame() - exact.to_frame()) / sds for run in runs]
        assert np.sqrt(np.mean(np.square(errors))) < 2.5 / np.sqrt(count)
        assert abs(np.mean([r.log_likelihood for r in runs]) - exact.log_likelihood) < 12 / np.sqrt(
            count
        )


@pytest.mark.parametrize(
    "method",
    [je.MHE(3), je.EnKF(20, 1.05), pytest.param(je.ParticleFilter(300), marks=pytest.mark.slow)],
    ids=type,
)
def test_online_equals_batch_across_saves_and_a_late_row(method, tmp_path):
    model, data = linear("step")
    rows, online = list(data.to_frame().iterrows()), je.Online(model, method=method, window=5)
    for index in *range(8), 9, 8, 10, 11:
        online.update(rows[index][0], dict(rows[index][1])).save(tmp_path / "online.json")
        online = je.Online.load(tmp_path / "online.json", model, method=method)
    batch = je.filter(model, data, method=method)
    assert_allclose(online.cov, batch.cov[-1], rtol=1e-9)
    assert_allclose(online.log_likelihood, batch.log_likelihood, rtol=1e-9)


def test_mhe_finds_scipys_most_probable_path_within_bounds():
    model = je.Model(
        step=lambda t, x, u, p: {"a": 0.8 * x.a + 0.1 * x.b**2 + 0.01, "b": 0.9 * x.b + 0.05},
        observe=lambda t, x, u, p: {"y": x.a + jnp.exp(x.b), "z": x.a},
        initial={"a": je.Normal(0.5, 1), "b": je.Normal(0.2, 1)},
        process_noise={"a": 0.2, "b": 0.1},
        measurement_noise={"y": 0.2, "z": 0.3},
        bounds={"a": (0, None), "b": (-1, 0.6)},
    )
    y = np.array(
        [[1.0, 1.1, 1.4, 2.6, 2.9, 1.4, 1.2, 1.0], [0.3, -0.6, -0.4, 0.1, 0.4, -0.5, 0, -0.3]]
    )
    data = je.Data(np.arange(8), {"y": y[0], "z": y[1]})

    def residuals(path):
        a, b = path.reshape(2, -1)
        moves = (
            (a[1:] - 0.8 * a[:-1] - 0.1 * b[:-1] ** 2 - 0.01) / 0.2,
            (b[1:] - 0.9 * b[:-1] - 0.05) / 0.1,
        )
        return np.r_[a[0] - 0.5, b[0] - 0.2, *moves, (a + np.exp(b) - y[0]) / 0.2, (a - y[1]) / 0.3]

    limits = np.repeat([[0, -1], [np.inf, 0.6]], 8, axis=1)
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    best = optimize.least_squares(residuals, np.full(16, 0.2), bounds=limits, **tight).x.reshape(
        2, 8
    )
    assert_allclose([best[0].min(), best[1].max()], [0, 0.6], atol=1e-9)
    assert_allclose(list(je.smooth(model, data, method=je.MHE(2)).mean.values()), best, atol=1e-5)
    whole = je.filter(model, data, method=je.MHE(8))
    assert_allclose([whole.mean["a"][-1], whole.mean["b"][-1]], best[:, -1], atol=1e-4)


@slow
@pytest.mark.optimised
def test_mhe_recovers_from_a_poor_guess_in_haseltine_and_rawlings_reactor():
    def rate(a, b, c):
        first, second = 0.5 * a - 0.05 * b * c, 0.2 * b**2 - 0.01 * c
        return [-first, first - 2 * second, first + second]

    model = je.Model(
        drift=lambda t, x, u, p: dict(zip("ABC", rate(x.A, x.B, x.C), strict=True)),
        observe=lambda t, x, u, p: {"P": 32.84 * (x.A + x.B + x.C)},
        initial={"A": je.Normal(1.0, 0.5), "B": je.Normal(0.0, 0.5), "C": je.Normal(4.0, 0.5)},
        process_noise=dict.fromkeys("ABC", 0.002),
        measurement_noise={"P": 0.25},
        bounds=dict.fromkeys("ABC", (0, None)),
    )
    for random in map(np.random.default_rng, range(5)):
        path = [np.array([0.5, 0.05, 0])]
        for _ in range(119):
            end = integrate.odeint(lambda c, _: rate(*c), path[-1], [0, 0.25])[1]
            path.append(np.maximum(end + 0.001 * random.normal(size=3), 0))
        pressure = 32.84 * np.sum(path, axis=1) + 0.25 * random.normal(size=120)
        found = je.filter(model, je.Data(0.25 * np.arange(120), {"P": pressure}), method=je.MHE())
        assert np.sqrt(np.mean((np.transpose(list(found.mean.values())) - path)[20:] ** 2)) < 0.01


def lorenz(size):
    def rate(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    def step(t, x, u, p):
        slopes = [rate(x.x)]
        for share in 0.025, 0.025, 0.05:
            slopes.append(rate(x.x + share * slopes[-1]))
        return {"x": x.x + 0.05 / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])}

    return je.Model(
        step=step,
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": je.Normal(np.full(size, 2.0), 1.0)},
        measurement_noise={"y": 1.0},
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_forty_members_follow_lorenz_96():
    """Sakov and Oke (2008) give 0.22 for perturbed observations, and 0.175 for a square root."""
    truth = je.simulate(model := lorenz(40), np.arange(1000), key=1)
    found = je.filter(model, truth.data, method=je.EnKF(40, inflation=1.03))
    errors = np.sqrt(np.mean((np.asarray(found.mean["x"]) - truth.states["x"]) ** 2, axis=1))
    assert errors[200:].mean() < 0.23


@slow
@pytest.mark.optimised
def test_a_large_stiff_ensemble_has_the_closed_form_variances_and_no_square_matrix():
    rates = np.geomspace(0.01, 1e5, 31)
    model = je.Model(
        drift=lambda t, x, u, p: {"x": -rates * x.x, "w": 0.0},
        observe=lambda t, x, u, p: {"y": x.x[0]},
        initial={"x": np.zeros(31), "w": 0.0},
        process_noise={"x": 1.0},
    )
    data, method = je.Data([0, 1], {"y": np.nan}), je.EnKF(400)
    ratios = (
        je.filter(model, data, method=method).std["x"][1] ** 2 * 2 * rates / -np.expm1(-2 * rates)
    )
    assert_allclose(ratios, 1, atol=4 * np.sqrt(2 / 400))
    assert abs(ratios.mean() - 1) < 0.04
    program = jax.jit(lambda m: (r := je.filter(m, data, method=method), r.outputs)).lower(model)
    assert "f64[32,32]" not in program.compile().as_text()


SQUARED = je.Model(
    step=lambda t, x, u, p: {"x": 0.9 * x.x + 0.1},
    observe=lambda t, x, u, p: {"y": x.x**2},
    initial={"x": je.Normal(0.2, 1.5)},
    process_noise={"x": 0.4},
    measurement_noise=lambda t, x, u, p: {"y": 0.3 + 0.05 * x.x**2},
)


@pytest.mark.slow
def test_a_state_seen_through_its_square_matches_a_grid_where_the_ekf_does_not():
    data = je.simulate(
        SQUARED.with_values({"initial.x": -1.5, "initial.x.sd": 0}), np.arange(15), key=3
    ).data
    grid = np.linspace(-8, 8, 1601)
    mass, total, moments = stats.norm.pdf(grid, 0.2, 1.5) * 0.01, 0, []
    for y in data["y"]:
        mass = mass * stats.norm.pdf(y, grid**2, 0.3 + 0.05 * grid**2)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        moments.append([mass @ grid, mass @ grid**2])
        mass = stats.norm.pdf(grid[:, None], 0.9 * grid + 0.1, 0.4) @ mass * 0.01
    mean, square = np.transpose(moments)
    found = je.filter(SQUARED, data, method=je.ParticleFilter(40_000))
    assert_allclose([found.mean["x"], found.std["x"]], [mean, np.sqrt(square - mean**2)], atol=0.06)
    assert_allclose(found.outputs.mean["y"], square, atol=0.02)
    assert_allclose(found.log_likelihood, total, atol=0.1)
    assert np.abs(je.filter(SQUARED, data).mean["x"] - mean).max() > 0.5


@pytest.mark.slow
def test_collapse_is_reported_after_an_outlier_and_when_copies_take_over():
    method = je.ParticleFilter(200)
    with pytest.warns(RuntimeWarning, match="collapsed onto a few at time 2"):
        found = je.filter(SQUARED, je.Data([0, 1, 2], {"y": [1, 1, 40]}), method=method)
    assert found.ess[2] < 3 < found.ess[1]
    still = SQUARED.replace(step=lambda t, x, u, p: {"x": x.x}, process_noise=None)
    with pytest.warns(RuntimeWarning, match="collapsed"):
        je.log_likelihood(still, je.Data(np.arange(400), {"y": 1.0}), method=method)


@slow
@pytest.mark.parametrize("method", [je.EnKF(20_000), je.ParticleFilter(100_000)], ids=type)
def test_gradients_approach_the_exact_one(method):
    model, data = linear("step")

    def slope(method):
        return jax.grad(
            lambda k: je.log_likelihood(model.with_values({"k": k}), data, method=method)
        )(0.6)

    assert_allclose(slope(method), slope(None), rtol=0.05)


def test_what_a_method_cannot_do_is_refused():
    model, data = linear("step")
    relay = model.replace(step=lambda t, x, u, p: {"a": jnp.where(x.a > p.k, 0, x.a), "b": x.b})

    def slope(model, method):
        jax.grad(lambda k: je.log_likelihood(model.with_values({"k": k}), data, method=method))(0.6)

    for words, call in {
        "MHE has no derivatives": lambda: slope(model, je.MHE(2)),
        "threshold acts on the state": lambda: slope(relay, je.ParticleFilter(10)),
        "cannot go by ParticleFilter": lambda: je.Likelihood(je.ParticleFilter()),
        "EnKF has no smoother": lambda: je.smooth(model, data, method=je.EnKF()),
        "EM needs": lambda: je.em(model, data, method=je.EnKF()),
        "EKF or UKF": lambda: je.RPE({"k": 1}, method=je.MHE()),
        "at least 1": lambda: je.EnKF(inflation=0.02),
        "at least 2": lambda: je.ParticleFilter(1),
    }.items():
        with pytest.raises(je.InputError, match=words):
            call()
    with pytest.raises(je.NumericalError, match="'y' has no measurement noise"):
        je.filter(SQUARED.replace(measurement_noise=None), data, method=je.ParticleFilter(10))
