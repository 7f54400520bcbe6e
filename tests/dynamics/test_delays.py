"""Dead times, against closed forms and against inputs shifted by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxest as je

TIME = 0.1 * np.arange(12)
VALUES = np.random.default_rng(0).normal(size=(2, 12))
TOTALS = je.Model(
    drift=lambda t, x, u, p: {"a": u.held, "b": u.ramped, "c": u.prompt},
    observe=lambda t, x, u, p: {"now": u.held, "ramp": u.ramped},
    initial={"a": 0.0, "b": 0.0, "c": 0.0},
    inputs=["held", "ramped", "prompt"],
    delay={"held": 0.0, "ramped": 0.0},
)
SIGNALS = je.Data(
    TIME,
    {"held": VALUES[0], "ramped": VALUES[1], "prompt": VALUES[1]},
    interpolate=["ramped", "prompt"],
)


@jax.jit
def totals(delays):
    def run(delays):
        own = je.simulate(
            TOTALS.with_values({"delay.held": delays[0], "delay.ramped": delays[1]}), SIGNALS
        )
        return jnp.stack(list(own.states.values())), own

    return jax.jacfwd(run, has_aux=True)(delays)


@given(*[st.one_of(st.floats(0, 1.5), st.sampled_from([0.1, 0.3, 0.5]))] * 2)
def test_an_input_arrives_late_whether_held_or_interpolated(first, second):
    first, second = round(first, 6), round(second, 6)

    def held(t):
        return VALUES[0][np.maximum(np.searchsorted(TIME, t + 1e-12) - 1, 0)]

    def ramped(t):
        return np.interp(t, TIME, VALUES[1])

    def integral(signal, delay):
        knots = np.unique(np.r_[TIME, TIME + delay])
        areas = np.diff(knots) * signal((knots[1:] + knots[:-1]) / 2 - delay)
        return np.interp(TIME, knots, np.r_[0, areas.cumsum()])

    slopes, run = totals(np.array([first, second]))
    wanted = integral(held, first), integral(ramped, second), integral(ramped, 0)
    assert_allclose(list(run.states.values()), wanted, atol=1e-12)
    assert_allclose(
        list(run.outputs.values()), [held(TIME - first), ramped(TIME - second)], atol=1e-12
    )
    assert_allclose(run.data["held"], VALUES[0])
    if first and second:
        assert_allclose(slopes[0, :, 0], VALUES[0][0] - held(TIME - first), atol=1e-9)
        assert_allclose(slopes[1, :, 1], VALUES[1][0] - ramped(TIME - second), atol=1e-9)


LAG = je.Model(
    drift=lambda t, x, u, p: {"x": (p.gain * u.u - x.x) / p.tau},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": 0.0},
    inputs=["u"],
    params={"gain": je.Param(1.0), "tau": je.Param(3.0, lower=0)},
    measurement_noise={"y": je.Param(0.2)},
    delay={"u": je.Param(2.3)},
)
NOISY = LAG.replace(initial={"x": je.Normal(0, 1)}, process_noise={"x": je.Param(0.1)})


def prbs(rows):
    u = np.repeat(np.random.default_rng(1).choice([0.0, 1.0], rows // 5), 5)
    return je.Data(np.arange(rows), {"u": np.r_[0, u[1:]]})


def shifted(data, delay):
    time = np.union1d(data.time, (data.time + delay)[data.time + delay < data.time[-1]])
    rows = np.searchsorted(time, data.time)
    y = np.full(len(time), np.nan)
    y[rows] = data["y"]
    u = data["u"][np.maximum(np.searchsorted(data.time, time - delay + 1e-9) - 1, 0)]
    return je.Data(time, {"u": u, "y": y}), rows


def test_filter_smoother_and_online_equal_those_of_inputs_shifted_by_hand(tmp_path):
    y = np.random.default_rng(0).normal(size=80)
    data = je.Data(np.arange(80), {"u": prbs(80)["u"], "y": y})
    (moved, rows), prompt = shifted(data, 2.3), NOISY.replace(delay=None)
    for verb in je.smooth, je.filter:
        ours, theirs = verb(NOISY, data), verb(prompt, moved)
        assert_allclose(ours.to_frame(), theirs.to_frame().iloc[rows], atol=1e-9)
    online, order = je.Online(NOISY, window=2), [*range(70), 71, 70, *range(72, 80)]
    for row in order:
        online.update(row, {"u": data["u"][row], "y": y[row]}).save(tmp_path / "online.json")
        online = je.Online.load(tmp_path / "online.json", NOISY)
    assert online.log_likelihood == pytest.approx(float(ours.log_likelihood), rel=1e-9)
    assert len(online._rows) < 45


@pytest.mark.optimised
@pytest.mark.slow
def test_a_dead_time_is_recovered_from_several_samples_off_with_errors_that_cover():
    truth, plan = {"gain": 2.0, "tau": 5.0, "delay.u": 4.4}, prbs(100)
    since = np.maximum(np.subtract.outer(plan.time, plan.time + 4.4), 0)
    clean = 2 * (1 - np.exp(-since / 5)) @ np.diff(np.r_[0, plan["u"]])
    noises = np.random.default_rng(0).normal(0, 0.1, (200, 100))
    sets = [je.Data(plan.time, {"u": plan["u"], "y": clean + noise}) for noise in noises]
    fits = je.fit_each(LAG.with_values({"delay.u": 1.0}), sets)
    for name, value in truth.items():
        errors = np.array([(fit.estimates[name] - value) / fit.stderr[name] for fit in fits])
        assert 0.91 <= np.mean(np.abs(errors) < 1.96) <= 0.98


STEPS = je.Model(
    step=lambda t, x, u, p: {"x": x.x + u.u},
    observe=lambda t, x, u, p: {"y": x.x},
    initial={"x": 1.0},
    inputs=["u"],
    dt=0.1,
    delay={"u": 0.2},
)


def test_feedback_through_a_dead_time_follows_its_recursion():
    run = je.simulate(STEPS, TIME, controller=lambda t, x, u, p: {"u": -0.3 * x.x})
    x = [1.0]
    for k in range(11):
        x.append(x[k] - 0.3 * x[max(k - 2, 0)])
    assert_allclose(run.states["x"], x, atol=1e-14)
    assert_allclose(run.data["u"], -0.3 * np.array(x), atol=1e-14)
    assert_allclose(
        je.filter(STEPS.replace(measurement_noise={"y": 1}), run.data).mean["x"], x, atol=1e-14
    )


def test_a_failure_keeps_the_rows_before_it():
    model = STEPS.replace(step=lambda t, x, u, p: {"x": x.x + jnp.log(u.u)})
    with pytest.raises(je.NumericalError, match=r"At time 0\.7") as caught:
        je.simulate(model, je.Data(TIME, {"u": np.where(TIME > 0.45, -1, 1)}))
    assert len(caught.value.result.time) == 8


@pytest.mark.parametrize(
    ("model", "delay", "words"),
    [
        (LAG, {"u": -1}, "cannot be negative"),
        (LAG, {"v": 1}, "not an input"),
        (LAG, {"u": [1, 2]}, "single number"),
        (STEPS, {"u": 0.25}, "whole number of steps"),
        (STEPS, {"u": je.Param(0.2)}, "fixed"),
    ],
)
def test_a_wrong_dead_time_is_refused(model, delay, words):
    with pytest.raises(je.InputError, match=words):
        model.replace(delay=delay)


STEP_TEST = LAG.replace(settle={"u": 1.0}, params={"gain": 1.0, "tau": 2.0})


@pytest.mark.parametrize("t0", [0, -1.5])
def test_a_step_from_the_settled_input_arrives_late_whoever_makes_it(t0):
    time = np.arange(7.0)
    expected = 3 - 2 * np.exp(-np.maximum(time - t0 - 2.3, 0) / 2)
    for data, controller in (
        (je.Data(time, {"u": 3.0}, t0=t0), None),
        (je.Data(time, {"u": 3.0}, t0=t0, interpolate="u"), None),
        (je.Data(time, t0=t0), lambda t, x, u, p: {"u": 3.0}),
    ):
        run = je.simulate(STEP_TEST, data, controller=controller)
        assert_allclose(run.outputs["y"], expected, rtol=1e-5)
        assert_allclose(run.data["u"], 3)
    online = je.Online(STEP_TEST, t0=t0)
    assert_allclose([online.update(t, {"u": 3}).mean["x"] for t in time], expected, rtol=1e-5)


def test_parts_stack_and_keep_their_past_under_transformations_or_fail():
    model = TOTALS.with_values({"delay.held": 2.5, "delay.ramped": 0.5})
    time = np.arange(300.0)
    data = je.Data(time, {"held": time, "ramped": time, "prompt": 0}, interpolate="ramped")
    parts = jax.tree.map(lambda *x: jnp.stack(x), *(data[k : k + 4] for k in (0, 1, 200)))
    found = jax.vmap(lambda part: je.simulate(model, part).outputs)(parts)
    rows = np.add.outer([0, 1, 200], np.arange(4))
    assert_allclose(found["now"], np.maximum(rows - 3, 0))
    assert_allclose(found["ramp"], np.maximum(rows - 0.5, 0), atol=1e-9)
    with pytest.raises(je.NumericalError, match="reach back before a part"):
        je.simulate(model.with_values({"delay.held": 150}), data[200:204])


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["dead time", pytest.param("switch", marks=pytest.mark.slow)])
def test_an_ensembles_gradient_by_a_moment_near_a_row_is_the_kalman_filters(cause):
    model = NOISY.with_values({"process_noise.x": 0.2, "initial.x.sd": 0.1, "tau": 1.0})
    if cause == "switch":
        model = model.replace(
            drift=lambda t, x, u, p: {"x": jnp.where(t > p.lag, 1, 0) - x.x},
            params={"lag": 1.0},
            delay=None,
        )
    data = je.Data(np.arange(5.0), {"u": [0, 1, 1, 0, 0], "y": [0, 0, 0.6, 0.8, 0.5]})

    def slopes(method):
        def value(moment):
            own = model.with_values({"lag" if cause == "switch" else "delay.u": moment})
            return je.log_likelihood(own, data, method=method)

        return list(map(jax.jit(jax.jacfwd(value)), [1 - 1e-6, 1 + 1e-9, 1.001, 1.4]))

    assert_allclose(
        slopes(je.EnKF(500, integrator=je.Integrator(steps=2))),
        slopes(je.EKF()),
        rtol=0.15,
        atol=0.5,
    )
