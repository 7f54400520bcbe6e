"""Dube's estimation problems. The figures were computed independently, by trust region."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from jaxest_problems import ccix
from jaxest_problems.ccix.study import NORMALISED, THESIS_GRADIENT, fractions_left, lag_model

pytestmark = pytest.mark.filterwarnings("ignore:Not converged")
RUN, S100, S200 = ccix.load_run(1), ccix.load_series("s100"), ccix.load_series("s200")
LS = je.LeastSquares()
PROBLEMS = {
    "P1": lambda: (ccix.bilinear_model(outlet_only=True), S200, LS),
    "P2": lambda: (ccix.bilinear_model(), S100, je.EquationError()),
    "P3": lambda: (ccix.bilinear_model(), S100, LS),
    "P4": lambda: (lag_model(), fractions_left(0), LS),
    "P5": lambda: (ccix.separation_model(), RUN, NORMALISED),
    "P6": lambda: (
        ccix.separation_model(alpha=je.Param([0.6] * 6, lower=0), d=2 / 3, y_in=0.1),
        RUN,
        NORMALISED,
    ),
}


def solve(name, **options):
    model, data, objective = PROBLEMS[name]()
    return je.fit(model, data, objective=objective, **options)


def values(fit):
    return np.hstack(list(fit.estimates.values()))


@pytest.mark.parametrize(
    ("name", "start", "best", "step", "descended"),
    [
        pytest.param("P1", 26.081983, None, 2, 0.06776, marks=pytest.mark.slow),
        pytest.param("P2", 0.203994, 0.0757958, 0.035, 0.075835, marks=pytest.mark.slow),
        pytest.param("P3", 276.39571, 0.2251746, 2, 0.4424, marks=pytest.mark.slow),
        pytest.param("P4", 3.884703, 0.4772144, 0.5, 0.477215, marks=pytest.mark.slow),
        ("P5", 1.980218, 0.1792150, 0.5, 0.18797),
        pytest.param("P6", 2.266202, 0.2441639, 0.5, 0.244164, marks=pytest.mark.slow),
    ],
)
def test_the_six_problems(name, start, best, step, descended):
    fit = solve(name)
    assert_allclose(fit.history[0], start, rtol=1e-5)
    if best is None:
        assert fit.loss < 0.0677
    else:
        assert_allclose(fit.loss, best, rtol=1e-4)
    descent = ccix.thesis_descent(step, shrink=1 if name == "P2" else 1.009)
    old = solve(
        name, optimizer=descent, gradient=THESIS_GRADIENT, scaling=name > "P3", max_steps=2000
    )
    assert_allclose(old.history[-1], descended, rtol=0.01)


def test_the_estimates_of_the_separation_factor():
    fit = solve("P5")
    assert_allclose(values(fit), [0.24535, 0.6176, 0.1914], atol=5e-5)
    assert_allclose(
        np.array(list(fit.stderr.values())) / [0.24535, 0.6176, 1], [0.04, 0.15, 0.055], atol=5e-3
    )
    assert_allclose(
        solve("P5", optimizer=optax.adam(0.05), max_steps=500).loss, 0.179215, atol=1e-6
    )


@pytest.mark.slow
def test_the_estimates_stage_by_stage():
    assert_allclose(
        values(solve("P4")), [0.02827, 0.02904, 0.02772, 0.02724, 0.03241, 0.02601], atol=1e-5
    )
    assert_allclose(
        values(solve("P6")), [0.8111, 0.1963, 0.3110, 0.2804, 0.5181, 0.0919], atol=1e-4
    )


@pytest.mark.parametrize(
    ("name", "flows"),
    [
        ("P2", [6.6391, 5.4467, 1.5533, 4.5623, 4.1745]),
        pytest.param("P3", [10.682, 5.796, 1.475, 3.796, 3.324], marks=pytest.mark.slow),
    ],
)
def test_constant_inputs_leave_one_direction_open(name, flows):
    fit, resin = solve(name, optimizer=je.GaussNewton()), S100["resin"][0]
    assert_allclose([fit.estimates[f"l{n}"] for n in range(2, 7)], flows, atol=1e-3)
    assert fit.unidentified == [
        pytest.approx({"l1": 1, "m1": -1 / resin, "k1": -0.435 / resin}, rel=1e-6)
    ]
    assert "rank 22 of 23" in repr(fit)
    assert "'l1', 'm1', 'k1' are tangled" in repr(fit)


def test_the_direct_solve():
    _, rank, total = ccix.direct_solve(S100)
    assert rank == 22
    assert_allclose(total, 0.0757958, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "norm", "errors"),
    [("P1", 284.78953, 3.4e-3), pytest.param("P5", 7.683523, 1.5e-3, marks=pytest.mark.slow)],
)
def test_the_gradient_table(name, norm, errors):
    model, data, objective = PROBLEMS[name]()
    check = je.check_gradients(model, data, objective=objective, scaling=name == "P5")
    table, gradient = check.to_frame().loc["all parameters"], list(check.gradient.values())
    assert_allclose(np.linalg.norm(gradient), norm, rtol=1e-6)
    assert_allclose(
        table["forward"][[1e-3, 1e-5, 1e-7]], errors * np.array([1, 1e-2, 1e-4]), rtol=0.1
    )
    # These two are rounding errors, of which only the order of magnitude can be reproduced.
    assert 1e-8 < table["forward"][1e-9] < 1e-5
    assert table["central"][1e-5] < 1e-9
    assert check.not_smooth == ()
    if name == "P5":
        assert_allclose(gradient, [6.76807, 3.62960, 0.23612], atol=1e-5)
    else:
        by_costates = ccix.costates(ccix.coefficients(), data, outlet_only=True)[1]
        assert np.linalg.norm(by_costates - np.array(gradient)) < 1e-12 * norm


def test_recovery_of_the_separation_factor():
    model, truth = ccix.separation_model(), {"alpha": 0.4, "d": 0.7, "y_in": 0.1}
    clean = jax.tree.map(np.asarray, ccix.normalised_change(model.with_values(truth), RUN))
    assert_allclose(
        [c[10] for c in clean.values()],
        [0.94322, 0.86065, 0.69403, 0.47521, 0.30558, 0.22850],
        atol=1e-5,
    )
    rng = np.random.default_rng(0)
    for sd, limits in (0, 1e-6 * np.array([0.4, 0.7, 0.1])), (0.01, [0.015, 0.15, 0.1]):
        columns = {name: clean[name] + sd * rng.normal(size=20) + 0 * RUN[name] for name in clean}
        fit = je.fit(
            model,
            je.Data(RUN.time, {"feed": RUN["feed"], **columns}, t0=RUN.t0),
            objective=NORMALISED,
        )
        assert np.all(np.abs(values(fit) - list(truth.values())) <= limits)


def test_recovery_of_the_coefficients():
    k, a, b = (
        np.arange(201),
        np.array([30, 26, 22, 18, 14, 10.0]),
        6 * np.array([0.01, 0.02, 0.05, 0.08, 0.1, 0.2]),
    )
    truth = np.asarray(ccix.coefficients(a, b))
    model = ccix.bilinear_model(truth, dt=1.0)
    varied = {
        "resin": 1.29137 * (1 + 0.5 * np.sin(2 * np.pi * k / 50)),
        "feed": np.where(k // 40 % 2, 0.8, 0.2),
    }
    data = je.simulate(model, je.Data(k, varied)).data
    solution, rank, _ = ccix.direct_solve(data)
    assert rank == 23
    assert_allclose(solution, truth, atol=1e-10, rtol=0)
    assert (
        ccix.direct_solve(je.simulate(model, je.Data(k, {"resin": 1.29137, "feed": 0.2})).data)[1]
        == 22
    )
    fit = je.fit(ccix.bilinear_model(1.3 * truth, dt=1.0), data, objective=LS, max_steps=3000)
    assert_allclose(values(fit), truth, atol=1e-4, rtol=0)

    def from_equilibria(free, data):
        tied = dict(
            zip(model.free_values(), ccix.coefficients(free.params.a, free.params.b), strict=True)
        )
        return dict(je.simulate(model.with_values(tied), data).outputs)

    free = model.replace(
        step=lambda t, x, u, p: {"x": x.x},
        params={"a": je.Param([20.0] * 6), "b": je.Param([0.0] * 6)},
    )
    fit = je.fit(free, data, objective=je.LeastSquares(from_equilibria), optimizer=je.GaussNewton())
    assert_allclose(values(fit), np.r_[a, b], atol=1e-6, rtol=0)


@pytest.mark.slow
def test_the_whole_study():
    sections = ccix.run(full=True)
    runs = sections["The four runs"].set_index("data")
    expected = [
        [0.245, 0.618, 0.191, 0.0407],
        [0.281, 0.497, 0.058, 0.0647],
        [0.406, 1.242, 0.072, 0.0687],
        [0.466, 0.863, 0, 0.0949],
        [0.408, 0.638, 0.248, 0.127],
    ]
    assert_allclose(runs, expected, atol=6e-4)
    thesis = (
        sections["Methods for the separation factor"]
        .set_index("method")
        .loc["thesis balance, Lagrange"]
    )
    assert_allclose(np.sqrt(thesis["J"] / 108), 0.385, atol=1e-3)
    assert "527 measurements in 4 runs" in repr(sections["All runs together"])
