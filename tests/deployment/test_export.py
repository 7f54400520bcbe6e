import functools
import subprocess
import sys
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as je
from exported import SANITIZERS, agree, answer, built, by_online, rows_of
from jaxest._cli import main
from jaxest_problems.chemostat import study as chemostat
from jaxest_problems.fermenter import model as fermenter_model
from jaxest_problems.fermenter import study as fermenter
from jaxest_problems.yeast import model as yeast_model
from jaxest_problems.yeast import study as yeast


def monod(t, x, u, p):
    mu = p.mu_max * x.S / (p.Ks + x.S)
    return {"X": (mu - u.D) * x.X, "S": u.D * (10 - x.S) - mu * x.X / 0.5}


CULTURE = je.Model(
    drift=monod,
    observe=lambda t, x, u, p: {"substrate": x.S},
    initial={"X": je.Normal(1.0, 0.5), "S": 5.0},
    inputs=["D"],
    params={"mu_max": je.Param(0.45, lower=0), "Ks": 1.0},
    process_noise={"X": 0.02},
    measurement_noise={"substrate": 0.1},
)
TIME = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.9, 96))


def with_gaps(data, model):
    values = np.column_stack([data[name] for name in model.output_names])
    lost = np.random.default_rng(1).uniform(size=values.shape) < 0.2
    return data._overwritten(model.output_names, np.where(lost, np.nan, values))


@functools.cache
def setting(name):
    if name == "chemostat":
        truth = chemostat.true_run(1)
        data = chemostat.measure(truth, seed=0)
        return chemostat.model_for(truth), je.Data.from_frame(data.to_frame())
    if name.startswith("fermenter"):
        model = fermenter_model.true_model(continuous=name.endswith("drift"))
        return model, fermenter.experiments(1, 2000, multi_rate=True)[0][1]
    if name == "yeast":
        model = yeast_model.observer_model()
        for rate in "qs", "qe":
            model = je.track(model, rate, sd=0.03, noise=0.01)
        return model, yeast.measure(yeast.true_run(), 0.01)
    plan = je.Data(TIME, {"D": np.where(TIME < 24, 0.15, 0.3)})
    return CULTURE, je.simulate(CULTURE, plan, key=0).data


def check(folder, model, data, method=None, **how):
    files = je.export(model, folder / "sensor.c", method=method)
    assert [file.name for file in files] == ["sensor.h", "sensor.c", "sensor_example.c"]
    found = answer(built(folder, "sensor.c", "sensor_example.c", **how), rows_of(model, data)[1])
    agree(found, by_online(model, data, method))


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(
    "name",
    [
        "culture",
        "fermenter",
        "yeast",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("chemostat", "fermenter drift")),
    ],
)
def test_the_studies_follow_online_and_are_clean(name, compiler, tmp_path):
    model, data = setting(name)
    check(tmp_path, model, with_gaps(data, model), compiler=compiler, options=SANITIZERS)


def heater(t, x, u, p):
    return {"T": jnp.where(x.T < 1, 2.0, 0.2) - x.T, "fast": 1e6 * (x.T - x.fast), "level": -0.4}


def test_stiffness_switches_bounds_events_and_the_gate(tmp_path):
    model = je.Model(
        drift=heater,
        observe=lambda t, x, u, p: {"y": x.fast, "h": x.level},
        initial={"T": je.Normal(0.0, 0.2), "fast": 0.0, "level": je.Normal(1.0, 0.2)},
        bounds={"level": (0, None)},
        events={"dose": lambda t, x, u, p: {"level": x.level + u.dose, "T": x.T / 2}},
        process_noise={"T": 0.02},
        measurement_noise={"y": 0.05, "h": 0.05},
    )
    plan = je.Data(TIME[:30], {"dose": np.where(np.arange(30) % 9 == 8, 1.0, np.nan)})
    data = je.simulate(model.replace(process_noise=None), plan, key=0).data
    data = data._overwritten(["y"], (data["y"] + 5 * (np.arange(30) == 12))[:, None])
    check(tmp_path, model, data, je.EKF(gate=4), options=["-O0"])


def test_the_unscented_filter_and_a_table(tmp_path):
    grid = np.linspace(0, 12, 100)
    model = CULTURE.replace(
        observe=lambda t, x, u, p: {"substrate": jnp.interp(x.S, grid, grid**1.1)}
    )
    check(tmp_path, model, setting("culture")[1], je.UKF(), compiler="clang")


DRIVER = r"""
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "sensor.h"
int main(void) {
  sensor_filter f, old;
  double u[] = {0.2}, y[] = {4.0}, wild[] = {INFINITY};
  sensor_init(&f);
  f.t0 = -1, f.param[sensor_param_mu_max] = 0.3, f.param[sensor_param_initial_X_sd] = 0.1;
  printf("%d,%d,", sensor_step(&f, 0, NULL, y), sensor_step(&f, -2, u, y));
  printf("%d,", sensor_step(&f, 0, u, y));
  memcpy(&old, &f, sizeof f);
  printf("%d,%d,", sensor_step(&f, -0.5, u, y), sensor_step(&f, 1, u, wild));
  f.param[sensor_param_Ks] = NAN;
  printf("%d,", sensor_step(&f, 1, u, y));
  f.param[sensor_param_Ks] = 1;
  printf("%d,", memcmp(&old, &f, sizeof f));
  printf("%d,", sensor_step(&f, 1, NULL, y));
  sensor_estimate e = f.estimate;
  printf("%.17g,%.17g,%.17g,", e.state[sensor_state_X], e.output_sd[0], e.innovation[0]);
  printf("%.17g,%.17g\n", e.nis, e.log_likelihood);
  return 0;
}
"""


OWN_VALUES = r"""
#include <stdio.h>
#include "sensor.h"
int main(void) {
  sensor_filter f;
  double u[] = {0.2}, y[] = {4.0};
  sensor_init(&f);
  for (int time = 0; time < 3; time++) sensor_step(&f, time, u, y);
  int k = sensor_individual_mu_max;
  printf("%.17g,%.17g\n", f.estimate.individual[k], f.estimate.individual_sd[k]);
  return 0;
}
"""


def test_a_runs_own_values_are_learned_in_c_too(tmp_path):
    je.export(model := CULTURE.replace(variability={"mu_max": 0.1}), tmp_path / "sensor.c")
    (tmp_path / "driver.c").write_text(OWN_VALUES)
    found = answer(built(tmp_path, "sensor.c", "driver.c"), np.zeros((0, 1)))[0]
    own = je.filter(model, je.Data([0, 1, 2], {"D": 0.2, "substrate": 4.0})).parameters
    assert_allclose(found, [own.mean["mu_max"][-1], own.std["mu_max"][-1]], rtol=1e-5)


def test_parameters_statuses_and_no_global_state(tmp_path):
    je.export(CULTURE, tmp_path / "sensor.c")
    (tmp_path / "driver.c").write_text(DRIVER)
    found = answer(built(tmp_path, "sensor.c", "driver.c"), np.zeros((0, 1)))[0]
    assert list(found[:8]) == [2, 1, 0, 1, 2, 3, 0, 0]
    online = je.Online(CULTURE.with_values({"mu_max": 0.3, "initial.X.sd": 0.1}), t0=-1)
    online.update(0, {"D": 0.2, "substrate": 4}).update(1, {"substrate": 4})
    health = online.health
    shown = online.outputs.std["substrate"], health.innovations["substrate"], health.nis
    assert_allclose(found[8:], [online.mean["X"], *shown, online.log_likelihood], rtol=1e-9)
    built(tmp_path, "sensor.c", options=["-c", "-O1", "-fno-stack-protector"])
    symbols = subprocess.check_output(["nm", tmp_path / "program"], text=True).splitlines()
    kinds = {line.split()[-1]: line.split()[-2] for line in symbols}
    assert set(kinds.values()) <= set("TtRrU")
    assert not {"malloc", "calloc", "printf", "abort"} & kinds.keys()


def test_names_stay_names(tmp_path):
    names = [
        "a b",
        "a_b",
        "a-b",
        "µ",
        "int",
        "NAN",
        '*/ "); exit(1); ??/',
        "2\n#error",
        "$p",
        "<&>",
    ]
    model = je.Model(
        step=lambda t, x, u, p: {name: 0.9 * x[name] + p["*/"] for name in names},
        observe=lambda t, x, u, p: {"int": x["int"] + x["µ"]},
        initial={name: je.Normal(float(k), 1.0) for k, name in enumerate(names)},
        params={"*/": 0.1},
        measurement_noise={"int": 0.1},
    )
    check(tmp_path, model, je.Data(np.arange(4), {"int": [7, 6, np.nan, 5]}), options=["-O0"])
    header = (tmp_path / "sensor.h").read_text()
    assert "sensor_state_a_b_2,\n  sensor_state_a_b,\n  sensor_state_a_b_3,\n" in header
    assert "sensor_state_mu," in header
    from fmpy.validation import validate_fmu

    assert validate_fmu(str(je.export(model, tmp_path / "2-names.fmu")[0])) == []


def test_fmpy_validates_runs_and_restores_the_unit(tmp_path):
    import fmpy
    from fmpy.fmi2 import FMU2Slave
    from fmpy.validation import validate_fmu

    path, time = str(*je.export(CULTURE, tmp_path / "sensor.fmu")), np.arange(20) / 2
    assert validate_fmu(path) == []
    model = CULTURE.with_values({"Ks": 0.8})
    data = with_gaps(je.simulate(model, je.Data(time, {"D": 0.1 + time / 100}), key=0).data, model)
    expected, rows = by_online(model, data), rows_of(model, data)[1]
    table = np.rec.fromarrays(rows.T, names=["time", "D", "measured.substrate"])
    options = {"stop_time": 10, "output_interval": 0.5, "start_values": {"Ks": 0.8}}
    found = fmpy.simulate_fmu(path, input=table, **options)[1:]
    agree(np.c_[tuple(found[n] for n in ("filter.time", "X", "X.sd", "S", "S.sd"))], expected)

    about = fmpy.read_model_description(path)
    places = {variable.name: variable.valueReference for variable in about.modelVariables}
    folder = fmpy.extract(path, tmp_path / "unit")
    units = [
        FMU2Slave(guid=about.guid, modelIdentifier="sensor", unzipDirectory=folder) for _ in "ab"
    ]
    for unit in units:
        unit.instantiate()
    units[0].setReal([places["Ks"]], [0.8])
    for index, (at, *values) in enumerate(rows):
        if index == 10:
            saved = units[0].serializeFMUstate(units[0].getFMUstate())
            units[1].setFMUstate(units[1].deSerializeFMUstate(saved))
        units[index >= 10].setReal([places["D"], places["measured.substrate"]], values)
        units[index >= 10].doStep(at, 0.5)
    assert_allclose(units[1].getReal([places["X"]]), expected[-1, 1], rtol=1e-9)
    built(tmp_path / "unit/sources", "sensor_unit.c", compiler="clang", options=["-c"])


def test_without_a_compiler_the_unit_has_its_sources(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.warns(RuntimeWarning, match="no C compiler"):
        (path,) = je.export(CULTURE, tmp_path / "sensor.fmu")
    names = {"sensor.c", "sensor.h", "sensor_unit.c", "modelDescription.xml"}
    assert {name.rpartition("/")[2] for name in zipfile.ZipFile(path).namelist()} == names


def test_the_command_needs_no_llvmlite(tmp_path):
    (tmp_path / "model.py").write_text(
        "import jaxest as je\nmethod = je.UKF()\nmodel = je.Model(drift=lambda t, x, u, p: "
        "{'x': -x.x}, observe=lambda t, x, u, p: {'y': x.x}, initial={'x': je.Normal(1., 1.)}, "
        "measurement_noise={'y': 1.0})"
    )
    code = "import sys; sys.modules['llvmlite'] = None; from jaxest._cli import main; main()"
    subprocess.run(
        [sys.executable, "-c", code, "export", "model.py", "a.c"], cwd=tmp_path, check=True
    )
    assert "the UKF" in (tmp_path / "a.h").read_text()
    found = answer(built(tmp_path, "a.c", "a_example.c"), np.array([[0, 3.0], [1, np.nan]]))
    assert_allclose(found[:, 1:], np.outer([1, np.exp(-1)], [2, 0.5**0.5]), rtol=1e-4)
    with pytest.raises(SystemExit):
        main(["export", str(tmp_path / "model.py"), str(tmp_path / "a.txt")])


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost(tmp_path):
    def called_back(t, x, u, p):
        return {"substrate": x.S + jax.pure_callback(np.sin, t, t, vmap_method="sequential")}

    for model, method, words in [
        (CULTURE, je.MHE(3), "not MHE"),
        (CULTURE.replace(delay={"D": 1.0}), None, "dead time of 'D'"),
        (CULTURE.replace(observe=called_back), None, "pure_callback"),
    ]:
        with pytest.raises(je.InputError, match=words):
            je.export(model, tmp_path / "sensor.c", method=method)
    (tmp_path / "sensor.h").write_text("mine")
    with pytest.raises(je.InputError, match="not written by export"):
        je.export(CULTURE, tmp_path / "sensor.c")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("sensor.h", "mine")]
