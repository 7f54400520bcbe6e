"""Calls through the public interface, which `versions` times in several versions of jaxest.

It reads a name from each line of its input, and answers with the seconds and the result.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxest as je
from jaxest_problems import ccix, fermenter, uloop

Call = Callable[[], Any]


def _fermenter(samples: int, continuous: bool = False) -> tuple[je.Model, je.Data]:
    """With the noises and two constants free. Its data are made up here, to be the same in all."""
    model, random = fermenter.true_model(continuous=continuous), np.random.default_rng(0)
    wander = 0.01 * random.normal(size=(2, samples + 20))
    glucose, ethanol = (np.convolve(row, np.ones(21), "valid") for row in wander)
    columns = {"glucose": 2.57 + glucose, "ethanol": 26.6 + 5 * ethanol}
    columns = {name: x + 0.1 * random.normal(size=samples) for name, x in columns.items()}
    free = {"mu_m": je.Param(0.48, lower=0), "Y": je.Param(0.4, lower=0)}
    model = model.replace(
        params=fermenter.model.CONSTANTS | free,
        measurement_noise=dict.fromkeys(columns, je.Param(0.1, lower=0)),
    )
    return model, je.Data(np.arange(samples) / 4, columns | {"D": 0.15, "Sf": 20.0})


def _likelihood(continuous: bool, method: Any = None) -> Call:
    return functools.partial(je.log_likelihood, *_fermenter(5000, continuous), method=method)


def _gradient(continuous: bool) -> Call:
    gradient, given = jax.jit(jax.grad(je.log_likelihood)), _fermenter(5000, continuous)
    return lambda: gradient(*given).params.mu_m


def _fit(samples: int, **options: Any) -> Call:
    given = _fermenter(samples)
    return lambda: je.fit(*given, **options).loss


def _online() -> Call:
    model, data = _fermenter(500)
    rows = data.to_frame().to_dict("records")

    def call() -> Any:
        sensor = je.Online(model, window=24)
        for k, row in enumerate(rows):
            sensor.update(k / 4, row)
        return sensor.log_likelihood

    return call


def _linear(states: int, outputs: int, rows: int) -> tuple[je.Model, je.Data]:
    random = np.random.default_rng(0)
    a = 0.9 * np.linalg.qr(random.normal(size=(states, states)))[0]
    model = je.Model(
        step=lambda t, x, u, p: {"x": p.A @ x.x},
        observe=lambda t, x, u, p: {"y": p.C @ x.x},
        initial={"x": je.Normal(np.zeros(states), 1)},
        params={"A": a, "C": random.normal(size=(outputs, states))},
        process_noise={"x": 0.3},
        measurement_noise={"y": 1.0},
    )
    return model, je.Data(np.arange(rows), {"y": random.normal(size=(rows, outputs))})


def _em() -> Call:
    model, data = _linear(4, 2, 2048)
    model = model.replace(process_noise=je.Covariance(["x"], je.Param(np.eye(4))))
    return lambda: je.em(model, data, accelerate=False, max_steps=10, tol=0).loss


def _uloop(method: Any, hours: float) -> Call:
    model = uloop.reactor_with_drift(20)
    data = uloop.sampled(uloop.start_up(model, key=0, hours=hours))
    return lambda: np.mean(je.filter(model, data, method=method).mean["tank"][:2])


def _ion_exchange(optimizer: Any) -> Call:
    given, objective = (
        (ccix.separation_model(), ccix.load_run(1)),
        je.LeastSquares(ccix.normalised_change),
    )
    return lambda: je.fit(*given, objective=objective, optimizer=optimizer).loss


WORKS: dict[str, Callable[[], Call]] = {
    "Fermenter, log-likelihood": lambda: _likelihood(False),
    "Its gradient, by your own `jit`": lambda: _gradient(False),
    "By the UKF": lambda: _likelihood(False, je.UKF()),
    "As a `drift` model": lambda: _likelihood(True),
    "That one's gradient": lambda: _gradient(True),
    "A fit": lambda: _fit(5000),
    "32 starts on 400 samples": lambda: _fit(
        400, starts=[{"Y": y} for y in np.linspace(0.3, 0.5, 32)]
    ),
    "500 `Online` updates": _online,
    "Linear, 10 states": lambda: functools.partial(je.log_likelihood, *_linear(10, 3, 2048)),
    "Linear, 30 states": lambda: functools.partial(je.log_likelihood, *_linear(30, 5, 1024)),
    "Linear, 100 states": lambda: functools.partial(je.log_likelihood, *_linear(100, 10, 256)),
    "10 iterations of EM": _em,
    "Ion exchange by L-BFGS": lambda: _ion_exchange(None),
    "Ion exchange by Gauss-Newton": lambda: _ion_exchange(je.GaussNewton()),
    "U-loop, the paper's scheme": lambda: _uloop(uloop.PAPER_SCHEME, 30),
    "U-loop, default integrator": lambda: _uloop(None, 30),
}


def main() -> None:
    warnings.simplefilter("ignore")
    if "--without-scalar-code" in sys.argv:
        from jaxest._numerics.native import machine

        machine.is_tested_here = lambda: False
    made = functools.cache(lambda name: WORKS[name]())
    for line in sys.stdin:
        call = made(line.strip())
        began = time.perf_counter()
        answer = float(call())
        print(time.perf_counter() - began, answer, flush=True)


if __name__ == "__main__":
    main()
