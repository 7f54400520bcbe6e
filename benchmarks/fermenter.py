"""The fermenter: 3 states, 2 outputs, 5,000 samples and 7 parameters."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxest as je
from jaxest._filters.runs import split_runs
from jaxest._loss.evaluation import Query
from jaxest._loss.problem import Problem
from jaxest_problems import fermenter
from jaxest_problems.fermenter import model as equations

from . import peers
from .harness import Contender, peak_memory, race, table, verdict

SAMPLES = 5000
KINETICS = ("mu_m", "K_m")


def measurements(samples: int) -> Any:
    return fermenter.experiments(1, samples)[0][1].to_frame().iloc[1:]


class Setting:
    """One model and one run, for jaxest and, by the logs of the parameters, for its peers."""

    def __init__(self, continuous: bool, frame: Any = None) -> None:
        frame = measurements(SAMPLES) if frame is None else frame
        self.data, self.continuous = je.Data.from_frame(frame), continuous
        self.arrays = (
            jnp.asarray(frame[["D", "Sf"]].to_numpy()),
            jnp.asarray(frame[list(equations.OUTPUTS)].to_numpy()),
        )
        q = np.array(equations.TRUE_Q) / (equations.SAMPLE_TIME if continuous else 1)
        self.logs = jnp.log(
            np.r_[
                [equations.CONSTANTS[name] for name in KINETICS],
                np.sqrt(q),
                np.sqrt(equations.TRUE_R),
            ]
        )
        free = [je.Param(float(value), lower=0) for value in np.exp(self.logs)]
        self.model = fermenter.true_model(continuous=continuous).replace(
            params=equations.CONSTANTS | dict(zip(KINETICS, free[:2], strict=True)),
            process_noise=dict(zip(equations.STATES, free[2:5], strict=True)),
            measurement_noise=dict(zip(equations.OUTPUTS, free[5:], strict=True)),
        )

    def flat(self, logs: Any) -> peers.Flat:
        values = jnp.exp(logs)
        p = SimpleNamespace(**equations.CONSTANTS | dict(zip(KINETICS, values[:2], strict=True)))
        move = equations.rates if self.continuous else equations.runge_kutta
        return peers.Flat(
            lambda x, u: move(x, SimpleNamespace(D=u[0], Sf=u[1]), p),
            lambda x: x[1:],
            jnp.array(equations.TRUE_START),
            jnp.diag(jnp.array(equations.TRUE_START_VARIANCES)),
            jnp.diag(values[2:5] ** 2),
            jnp.diag(values[5:] ** 2),
        )

    def peer(
        self, name: str, function: Callable[..., Any], target: float | None, gradient: bool = False
    ) -> Contender:
        def value(logs: Any, *arrays: Any) -> Any:
            return function(self.flat(logs), *arrays)

        compiled = jax.jit(jax.value_and_grad(value) if gradient else value)
        return Contender(name, lambda: compiled(self.logs, *self.arrays), target)

    def cd_dynamax(self, model: peers.Flat, *arrays: Any) -> Any:
        return peers.cd_dynamax(model, self.data.time, *arrays).marginal_loglik

    def value(self, method: Any = None) -> Callable[[], Any]:
        return lambda: je.log_likelihood(self.model, self.data, method=method)

    def as_in_fit(self) -> Callable[[], Any]:
        """The very call that `fit` makes for each trial point."""
        problem, made = Problem(split_runs(self.model, self.data), je.Likelihood()), []

        def call() -> Any:
            made[:] = made or [problem.evaluator(problem.default_mode)]
            point = made[0](Query(problem.start))
            return -point.value, -point.gradient

        return call

    def by_own_jit(self) -> Callable[[], Any]:
        def value(logs: Any, data: je.Data) -> Any:
            values = dict(zip(self.model.free_values(), jnp.exp(logs), strict=True))
            return je.log_likelihood(self.model.with_values(values), data)

        compiled = jax.jit(jax.value_and_grad(value))
        return lambda: compiled(self.logs, self.data)


def step() -> None:
    s = Setting(continuous=False)
    rivals = {"dynamax": peers.dynamax, "cuthbert": peers.cuthbert}
    values = [s.peer(*rival, 12) for rival in rivals.items()]
    gradients = [s.peer(*rival, 15, gradient=True) for rival in rivals.items()]
    own = s.peer("dynamax", peers.dynamax, 15, gradient=True)
    for title, ours, field in (
        ("log-likelihood", s.value(), values),
        ("value and gradient in `fit`", s.as_in_fit(), gradients),
        ("the user's own `jit(value_and_grad(...))`", s.by_own_jit(), [own]),
    ):
        # dynamax adds 1e-9 to diagonals.
        race(f"Fermenter, {title}", "sample", SAMPLES, ours, *field, rtol=1e-4)


def drift() -> None:
    s = Setting(continuous=True)
    for title, ours, gradient in (
        ("log-likelihood", s.value(), False),
        ("value and gradient in `fit`", s.as_in_fit(), True),
    ):
        rival = s.peer("cd-dynamax", s.cd_dynamax, 10, gradient)
        race(f"Fermenter as a `drift` model, {title}", "sample", SAMPLES, ours, rival, rtol=1e-4)


def unscented() -> None:
    s = Setting(continuous=False)
    rival = s.peer("dynamax", lambda *args: peers.dynamax(*args, unscented=True), 5)
    race("Fermenter, UKF log-likelihood", "sample", SAMPLES, s.value(je.UKF()), rival, rtol=1e-4)


def online() -> None:
    s = Setting(continuous=False)
    rows = s.data.to_frame().to_dict("records")
    sensor, peaks, spans = je.Online(s.model, window=24), [], []
    for lap in range(21):
        began = time.perf_counter()
        for k, row in enumerate(rows):
            sensor.update((lap * SAMPLES + k) * equations.SAMPLE_TIME, row)
        spans.append((time.perf_counter() - began) / SAMPLES * 1e6)
        peaks.append(peak_memory())
        if lap == 0:
            np.testing.assert_allclose(sensor.log_likelihood, s.value()(), rtol=1e-10)
            peaks[0] = peak_memory()
    cost = float(np.mean(spans[1:]))
    header = "µs per update", "Growth of peak memory over 100,000 updates, MB", "Target"
    row = cost, 1e3 * (peaks[-1] - peaks[0]), verdict("200 µs", cost <= 200)
    table("Fermenter, online", header, [row])


_TIMER = r"""
#include <stdio.h>
#include <time.h>
#include "sensor.h"
int main(void) {
  static double rows[SAMPLES][5];
  sensor_filter filter;
  if (!fread(rows, sizeof rows, 1, stdin)) return 1;
  clock_t began = clock();
  for (int lap = 0; lap < 100; lap++) {
    sensor_init(&filter);
    for (int k = 0; k < SAMPLES; k++)
      if (sensor_step(&filter, rows[k][0], rows[k] + 1, rows[k] + 3)) return 1;
  }
  double each = 1e4 * (clock() - began) / CLOCKS_PER_SEC / SAMPLES;
  printf("%g %.17g", each, filter.estimate.log_likelihood);
}
"""


def exported() -> None:
    rows = []
    for name, s in ("step", Setting(continuous=False)), ("drift", Setting(continuous=True)):
        frame = s.data.to_frame()[[*s.model.input_names, *s.model.output_names]]
        with tempfile.TemporaryDirectory() as folder:
            je.export(s.model, Path(folder, "sensor.c"))
            Path(folder, "timer.c").write_text(_TIMER)
            command = f"cc -std=c99 -O2 -DSAMPLES={SAMPLES} timer.c sensor.c -lm -o timer"
            subprocess.run(command.split(), cwd=folder, check=True)
            table_of_rows = frame.reset_index().to_numpy().tobytes()
            said = subprocess.check_output(Path(folder, "timer"), input=table_of_rows)
        (cost, value), records = map(float, said.split()), frame.to_dict("index")
        for _ in range(2):  # The first compiles.
            sensor, began = je.Online(s.model), time.perf_counter()
            for at, row in records.items():
                sensor.update(at, row)
        ratio = (time.perf_counter() - began) / SAMPLES * 1e6 / cost
        np.testing.assert_allclose(value, sensor.log_likelihood, rtol=1e-8)
        outcome = verdict("2 µs, or 50", cost <= 2 or ratio >= 50) if name == "step" else ""
        rows.append((name, cost, ratio, outcome))
    table(
        "Fermenter, exported as C", ("Model", "µs per row", "Faster than Online by", "Target"), rows
    )
