"""Algebraic states, against published values, SciPy's roots and models reduced by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxest as je


def _akzo(t, x, u, p):
    y1, y2, y3, y4, y5 = x.y
    r1, r2, r3 = 18.7 * y1**4 * jnp.sqrt(y2), 0.58 * y3 * y4, 0.58 / 34.4 * y1 * y5
    r4, r5 = 0.09 * y1 * y4**2, 0.42 * x.y6**2 * jnp.sqrt(y2)
    oxygen = -r1 / 2 - r4 - r5 / 2 + 3.3 * (0.9 / 737 - y2)
    rates = -2 * r1 + r2 - r3 - r4, oxygen, r1 - r2 + r3, -r2 + r3 - 2 * r4, r2 - r3 + r5
    return {"y": jnp.stack(rates)}


def test_the_akzo_nobel_reactor():
    """From the Test Set for IVP Solvers, recomputed with SciPy."""
    model = je.Model(
        drift=_akzo,
        algebraic=lambda t, x, u, p: {"y6": 115.83 * x.y[0] * x.y[3] - x.y6},
        observe=lambda t, x, u, p: {"z": x.y6},
        initial={"y": [0.444, 0.00123, 0, 0.007, 0], "y6": 0.0},
    )
    end = je.simulate(model, [0, 180]).states
    wanted = [0.11507949, 0.00120383, 0.16115629, 0.00036562, 0.01708011, 0.00487353]
    assert_allclose(np.r_[end["y"][-1], end["y6"][-1]], wanted, rtol=1e-5, atol=5e-9)


BALANCES = {
    "rational": lambda t, x, u, p: {"h": x.h + x.na - 0.01 - 1e-14 / x.h},
    "two": lambda t, x, u, p: {"oh": x.h + x.na - 0.01 - x.oh, "h": x.h * x.oh - 1e-14},
}


@pytest.mark.parametrize("form", BALANCES)
def test_a_titration_from_ph_2_to_12_stays_on_the_positive_root(form):
    model = je.Model(
        drift=lambda t, x, u, p: {"na": 0.002},
        algebraic=BALANCES[form],
        observe=lambda t, x, u, p: {"pH": -jnp.log10(x.h)},
        initial={"na": 0.0, "h": 1e-7} | ({"oh": 1e-7} if form == "two" else {}),
    )
    for time in np.arange(11.0), np.array([0, 10.0]):
        excess = 0.002 * time - 0.01
        larger = np.abs(excess) / 2 + np.sqrt(excess**2 / 4 + 1e-14)
        wanted = -np.log10(np.where(excess < 0, larger, 1e-14 / larger))
        assert_allclose(je.simulate(model, time).outputs["pH"], wanted, atol=1e-8)


def test_a_root_is_followed_far_from_its_guess_and_past_others():
    """`sin(z - x) = 0` has a root at every multiple of pi from x."""
    model = je.Model(
        step=lambda t, x, u, p: {"x": x.x + 5},
        algebraic=lambda t, x, u, p: {"z": jnp.sin(x.z - x.x - u.u)},
        observe=lambda t, x, u, p: {"y": x.z},
        initial={"z": 0.3, "x": 0.0},
        inputs=["u"],
    )
    run = je.simulate(model, je.Data(np.arange(4), {"u": [0, 0, 20, 20]}))
    assert_allclose(run.states["z"], [0, 5, 30, 35], atol=1e-12)
    assert list(run.states) == ["z", "x"]


def root(x, u, p):
    return (jnp.sqrt(1 + 4 * p.K * (x.x + u.u) ** 2) - 1) / 2 / p.K


def pair(kind):
    """A model with `z + K z^2 = (x + u)^2`, and the same with that solved."""

    def built(z, **more):
        def move(t, x, u, p):
            return {"x": float(kind == "step") * x.x + 0.2 * (1 - p.k * z(x, u, p))}

        return je.Model(
            **{kind: move, "initial": {"x": je.Normal(1.0, 0.1)}} | more,
            observe=lambda t, x, u, p: {"y": z(x, u, p), "own": x.x},
            inputs=["u"],
            params={"k": je.Param(1.0), "K": je.Param(2.0, lower=0)},
            process_noise={"x": je.Param(0.05)},
            measurement_noise={"y": 0.02, "own": 0.1},
            events={"dose": lambda t, x, u, p: {"x": x.x + u.dose * z(x, u, p)}},
        )

    implicit = built(
        lambda x, u, p: x.z,
        initial={"z": 3.0, "x": je.Normal(1.0, 0.1)},
        algebraic=lambda t, x, u, p: {"z": x.z + p.K * x.z**2 - (x.x + u.u) ** 2},
    )
    time = np.arange(16.0)
    plan = je.Data(time, {"u": 0.5 * (time % 6 < 3), "dose": np.where(time == 7, 0.5, np.nan)})
    return implicit, (explicit := built(root)), je.simulate(explicit, plan, key=0).data


METHODS = [je.EKF(), je.UKF(), je.RPE({"K": 0.3}), je.Luenberger([[0.3, 0.1]])]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_filter_equals_that_of_the_model_reduced_by_hand(method, tmp_path):
    implicit, explicit, data = pair("step")
    ours, theirs = (je.filter(model, data, method=method) for model in (implicit, explicit))
    assert_allclose(ours.mean["x"], theirs.mean["x"], rtol=1e-10)
    strength = theirs.parameters.mean["K"] if isinstance(method, je.RPE) else 2.0
    z = np.asarray(ours.mean["z"])
    assert_allclose(z + strength * z**2, (theirs.mean["x"] + data["u"]) ** 2, rtol=1e-10)
    if isinstance(method, je.EKF):
        assert_allclose(ours.std["z"], theirs.outputs.std["y"], rtol=1e-10)
        assert_allclose(ours.outputs.cov, theirs.outputs.cov, rtol=1e-10)
        assert_allclose(ours.cov, theirs.outputs.cov, rtol=1e-10)
        assert "z" in [axes.get_title("left") for axes in ours.plot().axes]
        online = je.Online(implicit)
        for time, row in data.to_frame().iterrows():
            online.update(time, dict(row)).save(tmp_path / "online.json")
            online = je.Online.load(tmp_path / "online.json", implicit)
        assert_allclose([online.mean["z"], online.std["z"]], [z[-1], ours.std["z"][-1]], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["step", "drift"])
def test_smoothing_fitting_and_linearising_equal_those_of_the_reduced_model(kind):
    implicit, explicit, data = pair(kind)
    ours, theirs = (je.smooth(model, data) for model in (implicit, explicit))
    assert_allclose(
        [ours.mean["z"], ours.std["z"]], [theirs.outputs.mean["y"], theirs.outputs.std["y"]]
    )
    ours, theirs = (je.linearize(model, inputs={"u": 0.5}) for model in (implicit, explicit))
    assert_allclose(ours.to_frame(), theirs.to_frame(), rtol=1e-10)
    ours, theirs = (
        je.fit(model, data, gradient=je.ReverseMode()) for model in (implicit, explicit)
    )
    assert_allclose(ours.to_frame(), theirs.to_frame(), rtol=1e-4)


@pytest.mark.slow
def test_transformations_analyses_and_em_equal_those_of_the_reduced_model():
    implicit, explicit, data = pair("drift")

    def everything(model):
        def value(v):
            return je.log_likelihood(model.with_values({"K": v[0], "k": v[1]}), data)

        point, at = jnp.array([2.0, 1.0]), {"inputs": {"u": 0.5}}
        return [
            jax.jit(jax.hessian(value))(point),
            jax.vmap(value)(jnp.stack([point, 1.1 * point])),
            je.steady_state_gain(model, dt=1.0, **at),
            je.steady_state(model, **at)["x"],
            je.observability(model, data).singular_values,
            je.filter(je.track(model, "K", sd=0.3), data).mean["K"],
            je.em(model, data).loss,
            je.fit(model, data, objective=je.EquationError()).loss,
            je.fit(model, data).predict([20.0]).outputs.std["y"],
            je.simulate(model, data, key=1).outputs["y"],
        ]

    for ours, theirs in zip(everything(implicit), everything(explicit), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)


def small(algebraic, **changes):
    arguments = {
        "step": lambda t, x, u, p: {"x": x.x - 0.4},
        "observe": lambda t, x, u, p: {"y": x.x},
        "initial": {"x": 1.0, "a": 1.0, "b": 1.0},
    }
    return je.Model(algebraic=lambda t, x, u, p: algebraic(x), **arguments | changes)


def test_coupled_equations_have_scipys_root():
    def equations(a, b, x):
        return {"a": jnp.exp(b) - 3 * x, "b": a**3 + a * b - 10}

    found = je.simulate(small(lambda x: equations(x.a, x.b, x.x)), [0]).states
    wanted = optimize.fsolve(lambda z: list(equations(*z, 1.0).values()), [1, 1], xtol=1e-13)
    assert_allclose([found["a"][0], found["b"][0]], wanted, rtol=1e-10)


@pytest.mark.parametrize(
    ("algebraic", "changes", "words"),
    [
        (lambda x: {"a": x.a - x.b, "b": x.x - 1}, {}, "equations of 'b' hold no algebraic state"),
        (lambda x: {"a": x.a - x.x, "b": x.a}, {}, "'a', 'b' hold only 'a'"),
        (lambda x: {"a": x.a, "c": x.b}, {}, "'c', which is not a state"),
        (lambda x: {"a": x.a, "b": x.b}, {"process_noise": {"a": 0.1}}, "is algebraic"),
        (lambda x: {"a": x.a, "b": x.b, "x": x.x}, {}, "at least one"),
        (lambda x: {"a": x.a}, {"initial": {"x": 1.0, "a": je.Normal(1, 1)}}, "first guess"),
    ],
)
def test_a_wrong_system_is_refused_by_name(algebraic, changes, words):
    with pytest.raises(je.InputError, match=words):
        small(algebraic, **changes)


@pytest.mark.parametrize(
    ("algebraic", "time"),
    [
        (lambda x: {"a": x.a + x.b - x.x, "b": 0.3 * (x.a + x.b - x.x)}, 0),
        (lambda x: {"a": x.a**2 - x.x, "b": x.b}, 3),
    ],
    ids=["dependent", "no root"],
)
def test_equations_that_cannot_be_solved_are_named_with_the_time(algebraic, time):
    with pytest.raises(je.NumericalError, match=f"At time {time}, the algebraic equations of 'a'"):
        je.simulate(small(algebraic), np.arange(5))


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [False, True], ids=["of a state", "of the root"])
def test_a_switch_in_the_equations_is_located(hidden):
    """The rate is 1 down to the level, and 3 below it."""

    def algebraic(t, x, u, p):
        level = x.twice / 2 if hidden else x.x
        return {
            "rate": x.rate - jnp.where(level > p.level, 1.0, 3.0),
            "twice": x.twice - 2 * x.x,
        }

    model = je.Model(
        drift=lambda t, x, u, p: {"x": -x.rate},
        algebraic=algebraic,
        observe=lambda t, x, u, p: {"y": x.x},
        initial={"x": 2.0, "rate": 2.0, "twice": 1.0},
        params={"level": 0.5},
    )

    def end(level):
        return (je.simulate(model.with_values({"level": level}), [0, 4]).outputs["y"][1],) * 2

    assert_allclose(jax.jacfwd(end, has_aux=True)(0.5), [1 - 3, 0.5 - 3 * 2.5], rtol=1e-6)


POLES = {
    "binding": lambda f: f + f / (0.01 + f),
    "a power": lambda f: f + f * (0.01 + f) ** -1,
    "a double pole": lambda f: f + 1 - (0.01 / (0.01 + f)) ** 2,
    "two poles": lambda f: f + 1 - 2e-4 / (f * f + 0.03 * f + 2e-4),
}


@pytest.mark.parametrize("name", POLES)
def test_a_root_is_not_followed_across_a_pole(name):
    """Not over a long interval, nor by an event, nor by an update."""
    model = je.Model(
        drift=lambda t, x, u, p: {"T": -x.T},
        algebraic=lambda t, x, u, p: {"F": POLES[name](x.F) - x.T},
        observe=lambda t, x, u, p: {"y": x.T},
        initial={"T": je.Normal(5.0, 1e3), "F": 4.0},
        measurement_noise={"y": 1e-3},
        events={"wash": lambda t, x, u, p: {"T": 0.02 + 0 * x.T}},
    )
    nan = np.nan
    for time, y, wash in (7, nan, nan), (0.1, nan, 1), (0.1, 0.05, nan):
        found = je.filter(model, je.Data([0, time], {"y": [nan, y], "wash": [wash, nan]})).mean
        total = float(found["T"][1])
        root = optimize.brentq(lambda f, total=total: POLES[name](f) - total, 0, 5, xtol=1e-16)
        assert_allclose(found["F"][1], root, rtol=1e-6)


def test_a_root_passes_a_zero_of_a_divisor_that_is_no_pole():
    model = small(lambda x: {"a": x.a / jnp.expm1(x.a) - jnp.exp(0.7 * x.x - 0.3), "b": x.b})
    run = je.simulate(model, np.arange(4))
    a, x = run.states["a"], run.states["x"]
    assert a.min() < 0 < a.max()
    assert_allclose(a / np.expm1(a), np.exp(0.7 * x - 0.3))
