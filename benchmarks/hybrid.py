"""A hybrid model with 2,000 weights on 1,000 runs, and the choice among three rate laws."""

import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.optimize import least_squares

from benchmarks.harness import table, verdict

HOURS, SDS, YIELD = np.arange(25.0), np.array([0.1, 0.2]), 0.5
RUNS, HELD_OUT, BATCH, GOAL = 1000, 100, 32, 1.05
"""The goal is the validation loss over that of the true model."""
LAWS = {
    "Monod": (lambda s, a, b, c: a * s / (b + s), [0.4, 1.0]),
    "Haldane": (lambda s, a, b, c: a * s / (b + s + s**2 / c), [0.6, 1.0, 8.0]),
    "Tessier": (lambda s, a, b, c: a * (1 - np.e ** (-s / b)), [0.35, 1.2]),
}


def solved(law: str, values: Any, substrate: float) -> np.ndarray:
    def drift(y: np.ndarray, t: float) -> list[float]:
        growth = LAWS[law][0](y[1], *[*values, None][:3]) * y[0]
        return [growth, -growth / YIELD]

    return odeint(drift, [0.2, substrate], HOURS, rtol=1e-9, atol=1e-10)


def campaign() -> tuple[np.ndarray, np.ndarray, float]:
    """The starting substrates, the measurements, and the loss to reach on the last runs."""
    random = np.random.default_rng(0)
    starts = random.uniform(4, 15, RUNS + HELD_OUT)
    errors = random.normal(size=(len(starts), len(HOURS), 2))
    truth = np.array([solved("Haldane", LAWS["Haldane"][1], start) for start in starts])
    return starts, truth + SDS * errors, GOAL * float(np.sum(errors[RUNS:] ** 2))


def _network() -> Any:
    import equinox as eqx
    import jax

    jax.config.update("jax_enable_x64", True)
    return eqx.nn.MLP(2, "scalar", 42, 2, activation=jax.numpy.tanh, key=jax.random.key(0))


def _growth(network: Any, x: Any, s: Any) -> Any:
    import jax

    return x * s / (1 + s) * jax.nn.softplus(network(jax.numpy.stack([s / 10, x / 5]))) / 2


def by_jaxest(rate: float, steps: int) -> None:
    """Print the first step that meets the goal, the seconds, and the peak memory in MB."""
    import resource

    starts, measured, goal = campaign()
    began = time.perf_counter()
    import optax

    import jaxest as je

    def drift(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        return {"X": (growth := _growth(p.network, x.X, x.S)), "S": -growth / YIELD}

    model = je.Model(
        drift=drift,
        observe=lambda t, x, u, p: {"X": x.X, "S": x.S},
        initial={"X": 0.2, "S": 10.0},
        params={"network": je.Param(_network())},
        measurement_noise=dict(zip("XS", SDS, strict=True)),
    )
    runs = [
        (model.with_values({"initial.S": start}), je.Data(HOURS, {"X": y[:, 0], "S": y[:, 1]}))
        for start, y in zip(starts, measured, strict=True)
    ]
    warnings.simplefilter("ignore", RuntimeWarning)
    options = {"optimizer": optax.adam(rate), "batch_size": BATCH, "validation": runs[RUNS:]}
    fit = je.fit(model, runs[:RUNS], objective=je.LeastSquares(), max_steps=steps, **options)
    reached = fit.learning_curve.query(f"validation <= {goal}").index
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(min(reached, default=np.inf), time.perf_counter() - began, peak)


def by_hand(rate: float, steps: int) -> None:
    """The same, by a loop as in diffrax's example of a neural ODE, at jaxest's tolerances."""
    import resource

    starts, measured, goal = campaign()
    began = time.perf_counter()
    import diffrax
    import equinox as eqx
    import jax
    import jax.numpy as jnp
    import optax

    def path(network: Any, start: Any) -> Any:
        term = diffrax.ODETerm(lambda t, y, _: _growth(network, *y) * jnp.array([1, -1 / YIELD]))
        options = {"saveat": diffrax.SaveAt(ts=HOURS)}
        options["stepsize_controller"] = diffrax.PIDController(rtol=1e-6, atol=1e-9)
        span = 0.0, HOURS[-1], None, jnp.stack([0.2, start])
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), *span, **options).ys

    def loss(network: Any, starts: Any, measured: Any) -> Any:
        return jnp.sum(((jax.vmap(path, (None, 0))(network, starts) - measured) / SDS) ** 2)

    @eqx.filter_jit
    def step(network: Any, state: Any, *batch: Any) -> Any:
        updates, state = adam.update(eqx.filter_grad(loss)(network, *batch), state)
        return eqx.apply_updates(network, updates), state

    network, adam, random = _network(), optax.adam(rate), np.random.default_rng(0)
    state, judge, reached = (
        adam.init(eqx.filter(network, eqx.is_array)),
        eqx.filter_jit(loss),
        np.inf,
    )
    for done in range(1, steps + 1):
        picks = random.choice(RUNS, BATCH, replace=False)
        network, state = step(network, state, starts[picks], measured[picks])
        if done % 10 == 0 and judge(network, starts[RUNS:], measured[RUNS:]) <= goal:
            reached = done
            break
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(reached, time.perf_counter() - began, peak)


def _fresh(function: str, rate: float, steps: int) -> list[float]:
    code = f"from benchmarks.hybrid import {function}; {function}({rate}, {steps})"
    done = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE)
    return list(map(float, done.stdout.split()))


def training() -> None:
    """jaxest scales each layer, so each side gets the better of two rates that suit it."""
    theirs = min((_fresh("by_hand", rate, 400) for rate in (0.003, 0.01)), key=lambda row: row[0])
    steps, rate = min((_fresh("by_jaxest", rate, 400)[0], rate) for rate in (0.03, 0.1))
    ours = _fresh("by_jaxest", rate, int(steps))
    ratio = theirs[1] / ours[1]
    rows = (
        ("jaxest", *ours, "", verdict("2 GB", ours[2] < 2000)),
        ("diffrax, equinox and optax", *theirs, ratio, verdict("3", ratio >= 3)),
    )
    header = "", "Steps", "Seconds", "Peak MB", "jaxest is faster by", "Target"
    table("2,000 weights on 1,000 runs, to within 5 % of the true validation loss", header, rows)


def _chosen_by_scipy(measured: np.ndarray) -> str:
    scores = {}
    for law, (_, guess) in LAWS.items():

        def residuals(logs: np.ndarray, law: str = law) -> np.ndarray:
            return np.ravel((solved(law, np.exp(logs), 10.0) - measured) / SDS)

        found = least_squares(residuals, np.log(guess), bounds=(-20, 20), diff_step=1e-5)
        k = len(guess)
        scores[law] = 2 * found.cost + 2 * k * measured.size / (measured.size - k - 1)
    return min(scores, key=scores.__getitem__)


def rate_laws(count: int = 100) -> None:
    import jaxest as je

    def model(law: str) -> je.Model:
        def drift(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
            growth = LAWS[law][0](x.S, p.a, p.b, getattr(p, "c", None)) * x.X
            return {"X": growth, "S": -growth / YIELD}

        return je.Model(
            drift=drift,
            observe=lambda t, x, u, p: {"X": x.X, "S": x.S},
            initial={"X": 0.2, "S": 10.0},
            params={n: je.Param(v, lower=0) for n, v in zip("abc", LAWS[law][1], strict=False)},
            measurement_noise=dict(zip("XS", SDS, strict=True)),
        )

    random, models, rows = np.random.default_rng(1), {law: model(law) for law in LAWS}, []
    warnings.simplefilter("ignore", RuntimeWarning)
    warnings.simplefilter("ignore", ODEintWarning)  # At SciPy's wild trial points.
    for truth, (_, values) in LAWS.items():
        sets = random.normal(solved(truth, values, 10.0), SDS, (count, len(HOURS), 2))
        data = [je.Data(HOURS, {"X": y[:, 0], "S": y[:, 1]}) for y in sets]
        fits = zip(*(je.fit_each(own, data) for own in models.values()), strict=True)
        tables = (je.compare(dict(zip(LAWS, own, strict=True))).to_frame() for own in fits)
        ours = np.array([own["aicc"].idxmin() for own in tables])
        theirs = np.array(list(map(_chosen_by_scipy, sets)))
        rows.append(
            (truth, *(int(np.sum(x)) for x in (ours == truth, theirs == truth, ours == theirs)))
        )
    header = "True law", "jaxest chose it", "SciPy chose it", "The same choice"
    table(f"The choice by AICc among three rate laws, in {count} data sets each", header, rows)
