"""What a running filter says of its outputs and its sensors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je

MODEL = je.Model(
    step=lambda t, x, u, p: {"mass": 10 + p.kept * (x.mass - 10)},
    observe=lambda t, x, u, p: {"probe": x.mass, "scale": 2 * x.mass, "density": x.mass**2},
    initial={"mass": je.Normal(10.0, 0.1)},
    params={"kept": 0.95},
    process_noise={"mass": 0.03},
    measurement_noise={"probe": 0.1, "scale": 0.2},
)


def healthy(rows, seed=0):
    from scipy.signal import lfilter

    draws = np.random.default_rng(seed).normal(size=(3, rows))
    mass = 10 + lfilter([0.03], [1, -0.95], draws[0])
    return {"probe": mass + 0.1 * draws[1], "scale": 2 * mass + 0.2 * draws[2]}


def healths(columns, online=None):
    online, found = online or je.Online(MODEL), []
    for time, values in enumerate(zip(*columns.values(), strict=True)):
        found.append(online.update(time, dict(zip(columns, values, strict=True))).health)
    return found


def alarms(found):
    return np.flatnonzero([not health.ok for health in found])


def test_outputs_and_innovations_are_the_filters():
    online, columns = je.Online(MODEL), healthy(20)
    last, whole = healths(columns, online)[-1], je.filter(MODEL, je.Data(np.arange(20), columns))
    mean, sd = online.mean["mass"], online.std["mass"]
    assert_allclose(
        [online.outputs["density"], online.outputs.std["density"]], [mean**2, 2 * mean * sd]
    )
    assert_allclose(
        [last.nis, last.innovations["scale"]], [whole.nis[-1], whole.innovations["scale"][-1]]
    )
    assert last.ok
    assert np.isnan(last.innovations["density"])
    assert "Nothing measures 'density'" in repr(whole)


def test_a_diagnosis_needs_no_column_for_an_output_that_nobody_measures():
    assert je.diagnose(MODEL, je.Data(np.arange(200), healthy(200))).ok


@pytest.mark.parametrize("column", ["Scale", "scales", "scale [kg]"])
def test_a_misspelt_column_is_not_taken_for_an_output_that_nobody_measures(column):
    with pytest.raises(je.InputError, match="no column for the model's output 'scale'"):
        je.filter(MODEL, je.Data([0, 1], {"probe": 10.0, column: 20.0}))


@pytest.mark.parametrize(
    ("changes", "within", "words"),
    [
        ({"probe": lambda y: y + 0.9}, 1, "The sensor 'probe' is in doubt"),
        ({"scale": lambda y: y - 0.9}, 8, "The sensor 'scale' is in doubt"),
        ({"probe": lambda y: y + 1, "scale": lambda y: y + 2}, 1, "The model is in doubt"),
        ({"probe": lambda y: y + 0.9, "scale": lambda y: np.nan * y}, 1, "'probe' or the model"),
        ({"scale": lambda y: 0 * y + y[0]}, 6, "'scale' is stuck"),
        ({"probe": lambda y: np.nan * y}, 6, "'probe' has been silent since time 99"),
    ],
)
def test_an_alarm_names_what_is_wrong_and_ends_with_it(changes, within, words):
    columns = healthy(220)
    for name, change in changes.items():
        columns[name][100:120] = change(columns[name][100:120])
    found = healths(columns)
    assert 100 <= alarms(found)[0] < 100 + within
    assert words in str(found[alarms(found)[0]])
    assert found[-1].ok


def test_health_is_saved_and_a_late_row_counts_at_its_time(tmp_path):
    online, columns = je.Online(MODEL, window=10), healthy(50)
    columns["probe"][45] = np.nan
    healths(columns, online)
    online.update(45, {"probe": 12.0}).save(tmp_path / "saved.json")
    assert "since time 45" in je.Online.load(tmp_path / "saved.json", MODEL).health.message


def test_a_resume_may_be_retuned(tmp_path):
    online, other = (
        je.Online(MODEL),
        MODEL.with_values({"kept": 0.5, "measurement_noise.probe": 0.3}),
    )
    online.update(0, {"probe": 11.0}).save(tmp_path / "saved.json")
    with pytest.raises(je.InputError, match="retune=True"):
        je.Online.load(tmp_path / "saved.json", other)
    resumed = je.Online.load(tmp_path / "saved.json", other, retune=True).update(1, {"probe": 9.0})
    variance = 0.25 * 0.005 + 0.03**2
    assert_allclose(resumed.mean["mass"], 10.25 - 1.25 * variance / (variance + 0.09))
    changed = other.replace(step=lambda t, x, u, p: {"mass": p.kept * x.mass})
    with pytest.raises(je.InputError, match="dynamics"):
        je.Online.load(tmp_path / "saved.json", changed, retune=True)


@pytest.mark.slow
def test_healthy_runs_rarely_raise_an_alarm():
    """A third of them have gaps at random, and a third are rounded to about their noise."""
    raised = 0
    for seed in range(60):
        columns, random = healthy(10_000, seed), np.random.default_rng([seed, 1])
        if seed % 3 == 1:
            columns["scale"][random.uniform(size=10_000) > 0.05] = np.nan
            columns["probe"][random.uniform(size=10_000) > 0.9] = np.nan
        if seed % 3 == 2:
            columns = {name: values.round(1) for name, values in columns.items()}
        raised += len(alarms(healths(columns))) > 0
    print(f"{raised} of 60 runs raised an alarm")
    assert raised <= 3
