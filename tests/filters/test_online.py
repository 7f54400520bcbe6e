import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxest as je
from nile import nile_model
from support import Linear, compilations, decay_model

SYSTEM = Linear.random(0)
MODEL = SYSTEM.model()


def feed(online, data, rows):
    for k in rows:
        online.update(data.time[k], {name: data[name][k] for name in data})
    return online


@pytest.mark.parametrize(
    "method",
    [
        je.EKF(adaptive=je.AdaptiveNoise(["x[0]"])),
        je.UKF(),
        je.RPE({"b": 0.2}),
        je.Luenberger(poles=[0.1, 0.1, 0.2]),
    ],
    ids=lambda method: type(method).__name__,
)
def test_online_equals_batch_across_a_save(method, tmp_path):
    data = SYSTEM.data(0, [0, 1, 1, 2, 4, 5, 6, 7], t0=-1)
    feed(je.Online(MODEL, method=method, t0=-1), data, range(4)).save(tmp_path / "state.json")
    online = feed(je.Online.load(tmp_path / "state.json", MODEL, method=method), data, range(4, 8))
    batch = je.filter(MODEL, data, method=method)
    assert_allclose(online.mean["x"], batch.mean["x"][-1], rtol=1e-10)
    assert "at time 7" in repr(online)
    if isinstance(method, je.RPE):
        assert_allclose(online.parameters["b"], batch.parameters.mean["b"][-1], rtol=1e-10)
    if not isinstance(method, je.Luenberger):
        assert_allclose(online.cov, batch.cov[-1], rtol=1e-9)
        assert_allclose(online.log_likelihood, batch.log_likelihood, rtol=1e-10)


@given(st.integers(0, 10**6))
def test_rows_in_any_order_within_the_window_give_the_in_order_state(seed):
    data = SYSTEM.data(seed, np.arange(100))
    arrival = np.argsort(np.arange(100) + np.r_[0, np.random.default_rng(seed).uniform(0, 40, 99)])
    online, (mean, cov, value) = (
        feed(je.Online(MODEL, window=40), data, arrival),
        SYSTEM.posterior(data),
    )
    assert_allclose(online.mean["x"], mean[-1], atol=1e-9)
    assert_allclose(online.std["x"], np.sqrt(np.diag(cov[-1])), atol=1e-9)
    assert_allclose(online.log_likelihood, value)


def test_a_late_assay_between_rows_with_an_event_and_a_save(tmp_path):
    model = decay_model(events={"dose": lambda t, x, u, p: {"x": x.x + u.dose}})
    online = (
        je.Online(model, window=6)
        .update(0, {"u": 1})
        .update(2, {"dose": 3})
        .update(5, {"u": 0, "y": 2.5})
    )
    online.save(tmp_path / "state.json")
    with compilations() as seen:
        online = (
            je.Online.load(tmp_path / "state.json", model)
            .update(1.5, {"y": 1.2})
            .update(6, {"y": None})
        )
    nan = np.nan
    columns = {
        "u": [1, nan, nan, 0, nan],
        "dose": [nan, nan, 3, nan, nan],
        "y": [nan, 1.2, nan, 2.5, nan],
    }
    assert_allclose(
        online.mean["x"],
        je.filter(model, je.Data([0, 1.5, 2, 5, 6], columns)).mean["x"][-1],
        rtol=1e-10,
    )
    assert not seen


FRAGILE = decay_model(drift=None, step=lambda t, x, u, p: {"x": x.x + jnp.log(u.u)}, dt=1)


@pytest.mark.parametrize(
    ("when", "values", "message"),
    [
        (7, {"y": 1}, "3 before the latest row, beyond the window of 2"),
        (11, {"Y": 1}, "did you mean 'y'"),
        (11, {"y": np.inf}, "'y' is infinite"),
        (11, {"y": [1, 2]}, "has shape"),
        (11, {"y": "high"}, "must be a number"),
        (10.5, {}, "whole number of steps"),
        (np.nan, {}, "finite"),
        (9, {"u": -1}, "At time 9, step returned NaN"),
    ],
)
def test_a_refused_row_changes_nothing(tmp_path, when, values, message):
    online = je.Online(FRAGILE, window=2).update(0, {"u": 1}).update(10, {"y": 2})
    online.save(tmp_path / "before")
    with pytest.raises((je.InputError, je.NumericalError), match=message):
        online.update(when, values)
    online.save(tmp_path / "after")
    assert (tmp_path / "after").read_text() == (tmp_path / "before").read_text()


def test_load_refuses_another_model_and_a_damaged_file(tmp_path):
    path = tmp_path / "state.json"
    with pytest.raises(je.InputError, match="needs a value for the input 'u'"):
        je.Online(FRAGILE).update(0, {"y": 1})
    je.Online(FRAGILE).update(0, {"u": 1, "y": 1.25}).save(path)
    for model, method, message in (
        (FRAGILE.with_values({"k": 2}), None, "value of k"),
        (FRAGILE.replace(step=lambda t, x, u, p: {"x": x.x + 2 * jnp.log(u.u)}), None, "dynamics"),
        (FRAGILE, je.UKF(), "method"),
        (FRAGILE, je.EKF(adaptive=je.AdaptiveNoise(["x"])), "method's settings"),
    ):
        with pytest.raises(je.InputError, match=f"another model or method.*{message}"):
            je.Online.load(path, model, method=method)
    text = path.read_text()
    for damaged in text[:-40], text.replace("1.25", "1.26"), "":
        path.write_text(damaged)
        with pytest.raises(je.InputError, match="damaged"):
            je.Online.load(path, FRAGILE)


def test_killing_a_process_while_it_saves_loses_nothing(tmp_path):
    """The child stops itself halfway through writing its second save."""
    script = """if True:
        import os, signal, sys
        import jaxest as je
        from nile import nile_model
        online = je.Online(nile_model("step")).update(0, {"volume": 900})
        online.save(sys.argv[1])
        os.fsync = lambda file: (os.ftruncate(file, 100), os.kill(os.getpid(), signal.SIGKILL))
        online.update(1, {"volume": 1000}).save(sys.argv[1])
    """
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "state.json"],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])},
        check=False,
    )
    assert done.returncode == -signal.SIGKILL
    assert_allclose(
        je.Online.load(tmp_path / "state.json", nile_model("step")).mean["level"],
        900 * 1e7 / (1e7 + 15099),
    )


def test_memory_stays_flat():
    online = je.Online(nile_model("step"), window=100).update(0)
    tracemalloc.start()
    sizes = []
    for k in range(1, 6001):
        online.update(k, {"volume": 1.0})
        if k % 2000 == 0:
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[0] < 50_000


DOSED = decay_model(events={"dose": lambda t, x, u, p: {"x": x.x + u.dose}})


@pytest.mark.parametrize("later", [0, 1, 40])
def test_an_assay_precedes_the_dose_of_its_stamp_whenever_it_arrives(later):
    """40 rows on, it lies on the very edge of the window, and of what is kept."""
    time = np.arange(32.0 + later)
    at = np.where(time == 31, 1, np.nan)
    online = je.Online(DOSED, window=later)
    for t in time:
        online.update(t, {"u": 1.0} | ({"dose": 5.0} if t == 31 else {}))
    online.update(31, {"y": 1.5})
    whole = je.filter(DOSED, je.Data(time, {"u": 1.0, "dose": 5 * at, "y": 1.5 * at}))
    assert_allclose(online.log_likelihood, whole.log_likelihood, rtol=1e-9)
    assert_allclose(online.mean["x"], whole.mean["x"][-1], rtol=1e-9)


def test_a_late_first_row_gives_the_inputs_from_the_start():
    online = je.Online(DOSED, window=5, t0=0).update(3, {"u": 4.0}).update(1, {"u": 0.0})
    assert_allclose(online.mean["x"], np.exp(-1.5), rtol=1e-5)


def test_no_row_is_lost_between_threads(tmp_path):
    data, online = SYSTEM.data(5, np.arange(120)), je.Online(MODEL, window=200, t0=0)
    with ThreadPoolExecutor(4) as pool:
        saves = pool.map(online.save, [tmp_path / "state.json"] * 3)
        list(pool.map(lambda k: feed(online, data, range(k, 120, 3)), range(3)))
        list(saves)
    assert_allclose(online.log_likelihood, SYSTEM.posterior(data)[2])
