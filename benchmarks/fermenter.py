"""The fermenter: 3 states, 2 outputs, 5,000 samples and 7 parameters."""

import time
from collections.abc import Callable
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
