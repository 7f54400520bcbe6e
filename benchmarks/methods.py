"""Moving-horizon, ensemble and particle estimation."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxest as je
from jaxest_problems import uloop

from .harness import Contender, peak_memory, race, seconds, table, verdict

ROWS, HORIZON = 120, 10


def _rates(a: Any, b: Any, c: Any) -> list[Any]:
    first, second = 0.5 * a - 0.05 * b * c, 0.2 * b**2 - 0.01 * c
    return [-first, first - 2 * second, first + second]


def _by_do_mpc(pressure: np.ndarray) -> Any:
    """With its orthogonal collocation and IPOPT. Its arrival cost has a fixed weight."""
    import do_mpc

    model = do_mpc.model.Model("continuous")
    states = [model.set_variable("_x", name) for name in "ABC"]
    for name, rate in zip("ABC", _rates(*states), strict=True):
        model.set_rhs(name, rate, process_noise=True)
    model.set_meas("P", 32.84 * sum(states))
    model.setup()
    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = HORIZON, 0.25, True
    mhe.settings.supress_ipopt_output()
    mhe.set_default_objective(
        400 * np.eye(3), np.eye(1) / 0.25**2, None, np.eye(3) * 0.25 / 0.002**2
    )
    for name in "ABC":
        mhe.bounds["lower", "_x", name] = 0
    mhe.setup()

    def run() -> np.ndarray:
        mhe.reset_history()
        mhe.x0 = np.array([1.0, 0, 4])
        mhe.set_initial_guess()
        return np.array([mhe.make_step(np.array([[value]])).ravel() for value in pressure])

    return run


def moving_horizon() -> None:
    """The reactor of Haseltine and Rawlings (2005), from their poor first guess."""
    warnings.filterwarnings("ignore", module="do_mpc|casadi")
    model = je.Model(
        drift=lambda t, x, u, p: dict(zip("ABC", _rates(x.A, x.B, x.C), strict=True)),
        observe=lambda t, x, u, p: {"P": 32.84 * (x.A + x.B + x.C)},
        initial={"A": je.Normal(1.0, 0.5), "B": je.Normal(0.0, 0.5), "C": je.Normal(4.0, 0.5)},
        process_noise=dict.fromkeys("ABC", 0.002),
        measurement_noise={"P": 0.25},
        bounds=dict.fromkeys("ABC", (0, None)),
    )
    plant = model.replace(initial={"A": 0.5, "B": 0.05, "C": 0.0})
    truth = je.simulate(plant, 0.25 * np.arange(ROWS), key=0)

    def ours() -> np.ndarray:
        found = je.filter(model, truth.data, method=je.MHE(HORIZON))
        return np.transpose(list(found.mean.values()))

    def error(means: np.ndarray) -> float:
        gaps = means - np.transpose(list(truth.states.values()))
        return float(np.sqrt(np.mean(gaps[20:] ** 2)))

    theirs = _by_do_mpc(np.asarray(truth.data["P"]))
    peer = Contender("do-mpc", theirs, 10, agrees=lambda means: error(means) < 0.15)
    race("MHE on the bounded reactor, over 10 intervals", "row", ROWS, ours, peer)
    table("RMSE from row 20 on", ("jaxest", "do-mpc"), [(error(ours()), error(theirs()))])


def ensemble() -> None:
    """Each U-loop is its own plant. The peak is the process's, so the sizes rise."""

    def rows(integrator: Any, hours: float) -> Any:
        for cells in 125, 250, 500:
            model, method = uloop.reactor_with_drift(cells), je.EnKF(40, integrator=integrator)
            data = uloop.sampled(uloop.start_up(model, hours=hours, key=0))
            (first, _), (taken, found) = (
                seconds(lambda m=model, d=data, e=method: je.filter(m, d, method=e)) for _ in (1, 2)
            )
            each, peak = 1e3 * taken / len(data), peak_memory()
            nis = float(np.mean(found.nis) / 3)
            yield cells, each, each / cells, first - taken, nis, peak, verdict("2 GB", peak < 2)

    header = "Cells", "ms per row", "Per cell", "Compile, s", "NIS per value", "Peak GB", "Target"
    table("40 members, the paper's steps, 3 h", header, rows(uloop.PAPER_SCHEME.integrator, 3))


def particles() -> None:
    """A random walk seen through its square. Both resample systematically, below half."""
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    model = je.Model(
        step=lambda t, x, u, p: {"x": 0.9 * x.x + 0.1},
        observe=lambda t, x, u, p: {"y": x.x**2},
        initial={"x": je.Normal(0.2, 1.5)},
        process_noise={"x": 0.4},
        measurement_noise={"y": 0.5},
    )
    data = je.simulate(model, np.arange(200), key=0).data
    rows = jnp.arange(200) == 0, jnp.asarray(data["y"])
    for count in 1000, 100_000:
        peer = particle_filter.build_filter(
            lambda key: 0.2 + 1.5 * jax.random.normal(key),
            lambda key, x, row: jnp.where(row[0], x, 0.9 * x + 0.1 + 0.4 * jax.random.normal(key)),
            lambda _, x, row: jax.scipy.stats.norm.logpdf(row[1], x**2, 0.5),
            count,
            adaptive.ess_decorator(systematic.resampling, 0.5),
        )

        @jax.jit
        def theirs(key: Any, peer: Any = peer) -> Any:
            first, rest = jax.random.split(key)
            found = cuthbert.filter(peer, rows, peer.init_prepare(key=first), key=rest)
            return found.log_normalizing_constant[-1]

        method = je.ParticleFilter(count)
        race(
            f"{count:,} particles",
            "row",
            200,
            lambda method=method: je.log_likelihood(model, data, method=method),
            Contender("cuthbert", lambda theirs=theirs: theirs(jax.random.key(0)), 1),
            rtol=0.3 / np.sqrt(count),
        )
