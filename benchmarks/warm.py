"""Calls through the public interface, which `versions` and `forks` time in several processes.

It reads a name from each line of its input, and answers with the seconds and the result.
"""

import functools
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxest as je
from jaxest_problems import ccix, fermenter, uloop

from . import cold
from .models import linear_map, neural_chemostat, random_model
from .reactor import Reactor

Call = Callable[[], Any]
"""It returns a number, or that and the seconds that it has measured itself."""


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
    measured = np.random.default_rng(1).normal(size=(rows, outputs))
    return random_model(states, outputs), je.Data(np.arange(rows), {"y": measured})


def _em() -> Call:
    model, data = _linear(4, 2, 2048)
    model = model.replace(process_noise=je.Covariance(["x"], je.Param(np.eye(4))))
    return lambda: je.em(model, data, accelerate=False, max_steps=10, tol=0).loss


def _uloop(method: Any, hours: float, verb: Any = je.filter, zeros: bool = False) -> Call:
    model = uloop.reactor_with_drift(20)
    data = uloop.sampled(uloop.start_up(model, key=0, hours=hours))
    if zeros:
        named = {name: noise for name, (_, _, noise) in uloop.model.DRIFTING.items()}
        model = model.replace(process_noise={"C": np.zeros((20, 4)), "tank": np.zeros(3)} | named)
    return lambda: np.mean(verb(model, data, method=method).mean["tank"][:2])


def _uloop_gradient() -> Call:
    model = uloop.reactor_with_drift(20)
    data = uloop.sampled(uloop.start_up(model, key=0, hours=30))
    slope = jax.jit(jax.grad(lambda m: je.log_likelihood(m, data, method=uloop.PAPER_SCHEME)))
    return lambda: slope(model).params.kLa


def _gradient_mode(units: int, mode: int) -> Call:
    given = neural_chemostat(units)

    def call() -> Any:
        check = je.check_gradients(*given, objective=je.LeastSquares(), steps=[1e-5])
        return max(map(abs, check.gradient.values())), list(check.times.values())[mode]

    return call


def _reading() -> Call:
    folder, numbers = (
        tempfile.TemporaryDirectory(),
        np.random.default_rng(0).normal(size=(10**6, 5)),
    )
    table, options = np.c_[np.arange(10**6) / 10, numbers], {"delimiter": ",", "comments": ""}
    np.savetxt(Path(folder.name) / "run.csv", table, "%.5f", header="time,a,b,c,d,e", **options)
    return lambda: je.read(Path(folder.name) / "run.csv")["e"][-1]


def _ion_exchange(optimizer: Any) -> Call:
    given, objective = (
        (ccix.separation_model(), ccix.load_run(1)),
        je.LeastSquares(ccix.normalised_change),
    )
    return lambda: je.fit(*given, objective=objective, optimizer=optimizer).loss


def _culture(rows: int) -> je.Data:
    """Made up without a simulation, which would compile a part of the work beforehand."""
    time, noise = np.arange(rows) / 2, np.random.default_rng(0).normal(0, 0.1, rows)
    return je.Data(time, {"D": 0.15, "substrate": 0.5 + 4.5 / (1 + (time / 4) ** 4) + noise})


def _culture_fits(*lengths: int) -> Call:
    return lambda: sum(je.fit(cold.culture(), _culture(rows)).loss for rows in lengths)


def _built_anew() -> Call:
    return lambda: je.log_likelihood(cold.culture(), _culture(96))


def _kink() -> Call:
    def drift(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        mu = p.mu_max * jnp.minimum(x.S, 1)
        return {"X": (mu - u.D) * x.X, "S": u.D * (10 - x.S) - mu * x.X / 0.5}

    return lambda: je.filter(cold.culture().replace(drift=drift), _culture(96)).log_likelihood


def _network() -> Call:
    data = je.simulate(cold.network(noisy=False), np.arange(60) / 2, key=0).data
    model = cold.network(noisy=True).with_values({k: 1.2 * v for k, v in cold.RATES.items()})
    return lambda: je.fit(model, data).to_frame()["estimate"].sum()


def _named_chain(n: int = 100) -> Call:
    def drift(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        c = [1.0, *(x[name] for name in x)]
        return {name: p.k * (c[i] - c[i + 1]) - 0.1 * c[i + 1] ** 2 for i, name in enumerate(x)}

    def observe(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        return {"y": x[f"c{n - 1}"]}

    given = {"initial": {f"c{i}": 0.5 for i in range(n)}, "params": {"k": 20.0}}
    build = functools.partial(je.Model, drift=drift, observe=observe, **given)
    return lambda: je.simulate(build(), np.arange(10)).outputs["y"][-1]


def _reactor() -> Call:
    reactor = Reactor(200, 1)
    return lambda: reactor.by_jaxest()[1]


def _linear_drift() -> Call:
    model, data = _linear(4, 2, 5000)
    model = model.replace(step=None, drift=linear_map)
    stable = model.with_values({"A": model.params.A - np.eye(4)})
    return functools.partial(je.log_likelihood, stable, data)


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
    "The gradient in the paper's scheme": _uloop_gradient,
    "Forward differences, 3 parameters": lambda: _gradient_mode(1, 2),
    "Reverse mode, 10 parameters": lambda: _gradient_mode(3, 0),
    "Forward differences, 10 parameters": lambda: _gradient_mode(3, 2),
    "Reverse mode, 31 parameters": lambda: _gradient_mode(10, 0),
    "Reverse mode, 100 parameters": lambda: _gradient_mode(33, 0),
    "Forward mode, 100 parameters": lambda: _gradient_mode(33, 1),
    "Reading a million rows": _reading,
    "U-loop, by the EnKF": lambda: _uloop(je.EnKF(40, integrator=uloop.PAPER_SCHEME.integrator), 1),
    "A linear drift, 4 states": _linear_drift,
}
FOR_FORKS: dict[str, Callable[[], Call]] = {
    "The README's fit": lambda: _culture_fits(96),
    "Fits of short runs of four lengths": lambda: _culture_fits(15, 30, 45, 60),
    "A model that is built anew for each call": _built_anew,
    "A filter of a model with a kink": _kink,
    "A simulation of 100 named states": _named_chain,
    "A fit of the reactor": _reactor,
    "A fit of a stiff network, with its summary": _network,
    "U-loop, smoothed, with its noise as arrays with zeros": lambda: _uloop(
        uloop.PAPER_SCHEME, 10, je.smooth, zeros=True
    ),
}


def main() -> None:
    warnings.simplefilter("ignore")
    made = functools.cache(lambda name: (WORKS | FOR_FORKS)[name]())
    print(flush=True)
    for line in sys.stdin:
        call = made(line.strip())
        began = time.perf_counter()
        answer, *own = map(float, result if isinstance(result := call(), tuple) else [result])
        print(*own or [time.perf_counter() - began], answer, flush=True)


if __name__ == "__main__":
    main()
