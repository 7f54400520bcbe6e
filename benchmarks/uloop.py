"""The U-loop reactor: 87 stiff states at 20 cells, and 327 at 80."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxest as je
from jaxest_problems import uloop
from jaxest_problems.uloop.model import CONSTANTS, DRIFTING, SENSORS, drift, observe

from . import peers
from .harness import Contender, difference, peak_memory, race, seconds, table, verdict


def flat_model(cells: int) -> peers.Flat:
    means, reversions, noises = map(jnp.array, zip(*DRIFTING.values(), strict=True))

    def named(x: Any) -> Any:
        return SimpleNamespace(C=x[:-7].reshape(cells, 4), tank=x[-7:-4])

    def f(x: Any, u: Any) -> Any:
        p = SimpleNamespace(**CONSTANTS, **dict(zip(DRIFTING, x[-4:], strict=True)))
        rates = drift(0, named(x), SimpleNamespace(F_W=u[0], F_S=u[1], F_G=u[2]), p)
        return jnp.concatenate([rates["C"].ravel(), rates["tank"], reversions * (means - x[-4:])])

    def h(x: Any) -> Any:
        return jnp.stack(list(observe(0, named(x), None, None).values()))

    mean = jnp.concatenate([jnp.tile(jnp.array([0.1, 0, 0, 0]), cells + 1)[:-1], means])
    q = jnp.diag(jnp.pad(noises**2, (len(mean) - 4, 0)))
    return peers.Flat(f, h, mean, 1e-4 * jnp.eye(len(mean)), q, 1e-4 * jnp.eye(3))


def setting(cells: int, hours: float) -> tuple[je.Model, je.Data, Any, Any]:
    model = uloop.reactor_with_drift(cells)
    data = uloop.sampled(uloop.start_up(model, key=0, hours=hours))
    blocks = (np.stack([data[name] for name in names], 1) for names in (model.input_names, SENSORS))
    return model, data, *blocks


def _flat(named: Any) -> Any:
    return np.column_stack([np.reshape(value, (len(value), -1)) for value in named.values()])


def papers_scheme() -> None:
    for cells, hours, target in (20, 30, 4), (80, 3.15, 4):
        _papers_scheme(cells, hours, target)


def _papers_scheme(cells: int, hours: float, target: float) -> None:
    _race(f"{cells} cells", flat_model(cells), setting(cells, hours), target)


def _race(title: str, flat: peers.Flat, run: tuple[Any, ...], target: float) -> None:
    model, data, inputs, measured = run
    textbook = jax.jit(lambda u, y: peers.textbook_implicit(flat, u, y, 1 / 120))

    def ours() -> Any:
        result = je.filter(model, data, method=uloop.PAPER_SCHEME)
        return _flat(result.mean), _flat(result.std)

    title = f"U-loop, the paper's scheme, {title}, {len(data)} samples"
    peer = Contender("textbook JAX", lambda: textbook(inputs, measured), target)
    race(title, "sample", len(data), ours, peer, rtol=1e-4)


def spellings() -> None:
    """The same noise as arrays with zeros, and then a little noise on every state."""
    model, data, inputs, measured = setting(20, 30)
    named = {name: noise for name, (_, _, noise) in DRIFTING.items()}
    for title, sd, target in ("as arrays with zeros", 0.0, 4), ("on all 87 states", 1e-3, 2.5):
        noise = {"C": np.full((20, 4), sd), "tank": np.full(3, sd)} | named
        flat = flat_model(20)
        flat = flat._replace(q=flat.q + jnp.diag(jnp.pad(jnp.full(83, sd**2), (0, 4))))
        run = model.replace(process_noise=noise), data, inputs, measured
        _race(f"noise {title}", flat, run, target)


def default_integrator() -> None:
    """cd-dynamax has no bounds and is slow, so it gets the first samples of an unbounded run."""
    model, data, inputs, measured = setting(20, 30)
    few, flat = 12, flat_model(20)
    peer = jax.jit(lambda u, y: peers.cd_dynamax(flat, data.time[:few], u, y).filtered_means)
    opening = je.Data(data.time[:few], {name: data[name][:few] for name in data})
    expected = _flat(je.filter(model.replace(bounds=None), opening).mean)
    contender = Contender(
        f"cd-dynamax, first {few} samples",
        lambda: peer(inputs[:few], measured[:few]),
        50,
        units=few - 1,
        agrees=lambda means: difference(list(means.T), list(expected.T)) < 1e-3,
    )
    race(
        "U-loop, default integrator, 601 samples",
        "sample",
        len(data),
        lambda: je.filter(model, data),
        contender,
    )


def gradient() -> None:
    model, data, _, _ = setting(20, 30)
    header = "Integrator", "Filter, s", "Gradient, s", "Compile, s", "Filter runs", "Peak GB so far"
    table("U-loop, likelihood gradient over 30 h", (*header, "Target"), _gradients(model, data))


def _gradients(model: je.Model, data: je.Data) -> Iterator[tuple[Any, ...]]:
    for name, method in ("the paper's scheme", uloop.PAPER_SCHEME), ("default", je.EKF()):
        slope = jax.jit(
            jax.grad(lambda m, method=method: je.log_likelihood(m, data, method=method))
        )
        calls = (
            (lambda method=method: je.filter(model, data, method=method)),
            (lambda slope=slope: slope(model)),
        )
        (_, first), (once, both) = ([seconds(call)[0] for call in calls] for _ in range(2))
        peak = peak_memory()
        met = verdict("6 runs, 2 GB", both <= 6 * once and peak <= 2)
        yield name, once, both, first - both, both / once, peak, met
