"""Many small fits at once, against loops over SciPy and against optimistix under `vmap`."""

import time
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxest as je
from benchmarks.harness import peak_memory, seconds, table, verdict

HOURS, PLACES = np.linspace(0.4, 12, 30), np.linspace(-5, 5, 50)
CULTURE_GUESS, CULTURE_SDS = np.array([0.4, 1.0, 0.4]), np.array([0.05, 0.1])
PEAK_GUESS = np.array([8.0, 0.3, 1.5, 1.0])


def monod(x: Any, mu_max: Any, Ks: Any, Y: Any) -> tuple[Any, Any]:
    growth = mu_max * x[1] / (Ks + x[1]) * x[0]
    return growth, -growth / Y


def gaussian(x: Any, height: Any, centre: Any, width: Any, floor: Any, xp: Any = np) -> Any:
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2) + floor


def culture_model() -> je.Model:
    names = "mu_max", "Ks", "Y"
    return je.Model(
        drift=lambda t, x, u, p: dict(
            zip("XS", monod((x.X, x.S), p.mu_max, p.Ks, p.Y), strict=True)
        ),
        observe=lambda t, x, u, p: {"X": x.X, "S": x.S},
        initial={"X": 0.1, "S": 10.0},
        params={n: je.Param(x, lower=0) for n, x in zip(names, CULTURE_GUESS, strict=True)},
        measurement_noise=dict(zip("XS", CULTURE_SDS, strict=True)),
    )


def peak_model() -> je.Model:
    names = "height", "centre", "width", "floor"
    return je.Model(
        observe=lambda t, x, u, p: {"y": gaussian(t, *(p[name] for name in names), xp=jnp)},
        params=dict(zip(names, map(je.Param, PEAK_GUESS), strict=True)),
    )


def cultures(count: int) -> np.ndarray:
    """Measurements of shape (cultures, rows, 2), by the classical Runge-Kutta method."""
    random = np.random.default_rng(0)
    truth = (np.array([0.5, 2.0, 0.5]) * np.exp(0.1 * random.normal(size=(count, 3)))).T
    x, rows, h = np.repeat([[0.1], [10.0]], count, axis=1), [], HOURS[0] / 10
    for _ in HOURS:
        for _ in range(10):
            slopes = [np.array(monod(x, *truth))]
            for share in 0.5, 0.5, 1:
                slopes.append(np.array(monod(x + share * h * slopes[-1], *truth)))
            x = x + h * np.tensordot([1, 2, 2, 1], slopes, 1) / 6
        rows.append(x.T)
    return np.stack(rows, axis=1) + CULTURE_SDS * random.normal(size=(count, len(HOURS), 2))


def peaks(count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    truth = random.uniform([5, -1, 0.8, 0], [15, 1, 1.6, 2], (count, 4))
    return gaussian(PLACES, *truth.T[:, :, None]) + 0.3 * random.normal(size=(count, len(PLACES)))


def culture_data(measured: np.ndarray) -> list[je.Data]:
    return [je.Data(HOURS, {"X": own[:, 0], "S": own[:, 1]}, t0=0) for own in measured]


def peak_data(measured: np.ndarray) -> list[je.Data]:
    return [je.Data(PLACES, {"y": own}) for own in measured]


def by_jaxest(model: je.Model, datasets: Sequence[je.Data]) -> np.ndarray:
    """Estimates and standard errors, of shape (members, unknowns, 2), as all contenders give."""
    frame = je.fit_each(model, datasets, progress=False).to_frame()
    if not frame["fit.converged"].all():
        raise SystemExit("Some fits did not converge.")
    return frame.to_numpy(float)[:, :-2].reshape(len(datasets), -1, 2)


def _with_errors(values: Any, jacobian: Any, xp: Any) -> Any:
    """From logarithms, and the weighted residuals' slopes in those."""
    sds = xp.sqrt(xp.diag(xp.linalg.inv(jacobian.T @ jacobian)))
    return xp.exp(values)[:, None] * xp.stack([xp.ones_like(sds), sds], axis=1)


def _culture_by_scipy(measured: np.ndarray) -> np.ndarray:
    from scipy.integrate import odeint
    from scipy.optimize import least_squares

    def residuals(logs: np.ndarray) -> np.ndarray:
        values = tuple(np.exp(logs))
        path = odeint(lambda x, _: monod(x, *values), [0.1, 10.0], np.r_[0, HOURS])
        return ((path[1:] - measured) / CULTURE_SDS).ravel()

    found = least_squares(residuals, np.log(CULTURE_GUESS), diff_step=1e-5)
    return _with_errors(found.x, found.jac, np)


def _culture_by_optimistix(measured: Any) -> Any:
    import diffrax
    import optimistix

    def residuals(logs: Any, _: Any = None) -> Any:
        term = diffrax.ODETerm(lambda t, x, _: jnp.stack(monod(x, *jnp.exp(logs))))
        path = diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), 0, HOURS[-1], None, jnp.array([0.1, 10.0])),
            saveat=diffrax.SaveAt(ts=HOURS),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-9),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return ((path.ys - measured) / CULTURE_SDS).ravel()

    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    found = optimistix.least_squares(residuals, solver, jnp.log(CULTURE_GUESS), throw=False)
    return _with_errors(found.value, jax.jacfwd(residuals)(found.value), jnp)


def _peak_by_scipy(measured: np.ndarray) -> np.ndarray:
    from scipy.optimize import curve_fit

    values, covariance = curve_fit(gaussian, PLACES, measured, PEAK_GUESS)
    return np.c_[values, np.sqrt(np.diag(covariance))]


def gaps(ours: np.ndarray, theirs: Any) -> tuple[np.ndarray, np.ndarray]:
    """By member: how far the estimates differ in standard errors, and those errors relatively."""
    ours, theirs = np.abs(ours[: len(theirs)]), np.abs(theirs)  # A width may have either sign.
    apart = np.abs(ours - theirs) / ours[:, :, 1:]
    return apart[:, :, 0].max(axis=1), apart[:, :, 1].max(axis=1)


def _agreement(ours: np.ndarray, theirs: Any) -> str:
    estimates, errors = gaps(ours, theirs)
    same = estimates < 0.01
    if same.mean() < 0.95:
        raise SystemExit(f"Only {same.mean():.0%} of the optima agree.")
    return f"{same.sum()} of {len(same)}; errors within {errors[same].max():.1%}"


def _in_a_loop(one: Callable[[Any], Any], members: np.ndarray, sample: int) -> tuple[float, Any]:
    one(members[0])
    taken, found = seconds(lambda: np.array([one(own) for own in members[:sample]]))
    return taken * len(members) / sample, found


def _row(name: str, ours: tuple[float, Any], theirs: tuple[float, Any], target: float) -> Any:
    ratio = theirs[0] / ours[0]
    same = _agreement(ours[1], theirs[1])
    return name, theirs[0], same, ratio, verdict(f"{target:g}", ratio >= target)


_HEADER = "", "Seconds", "Same optima", "jaxest is faster by", "Target"


def monod_cultures() -> None:
    measured = cultures(10_000)
    datasets = culture_data(measured)
    ours = seconds(lambda: by_jaxest(culture_model(), datasets))
    rows = [("jaxest, compiling included", ours[0], "", "", "")]
    scipy = _in_a_loop(_culture_by_scipy, measured, 200)
    rows.append(_row("least_squares over odeint, from 200", ours, scipy, 30))
    mapped = jax.jit(jax.vmap(_culture_by_optimistix))
    (first, found), (again, _) = (seconds(lambda: mapped(measured[:1000])) for _ in range(2))
    peer = first + 9 * again, found
    rows.append(_row("optimistix over diffrax, compiling included, from 1,000", ours, peer, 3))
    table("10,000 Monod cultures, with standard errors", _HEADER, rows)


def gaussian_peaks() -> None:
    measured, model = peaks(100_000), peak_model()
    datasets = peak_data(measured)
    first, again = (seconds(lambda: by_jaxest(model, datasets)) for _ in range(2))
    memory, scipy = peak_memory(), _in_a_loop(_peak_by_scipy, measured, 5000)
    rows = [
        ("jaxest, compiling included", first[0], "", "", ""),
        ("jaxest, once compiled", again[0], "", "", ""),
        _row("curve_fit, from 5,000, against the first", first, scipy, 20),
        _row("The same against the second", again, scipy, 20),
    ]
    table("100,000 Gaussian peaks, with standard errors", _HEADER, rows)
    print(f"\nThe process held at most {memory:.2f} GB. {verdict('2 GB', memory < 2)}")


def _split_time(call: Callable[[], Any]) -> tuple[float, float]:
    """The seconds of a call, and the share of them in which no compiled call was running."""
    from jaxest._compile.executable import Executable

    spans, run = [], Executable.__call__

    def timed(*args: Any) -> Any:
        began, results = time.perf_counter(), jax.block_until_ready(run(*args))
        spans.append((began, time.perf_counter()))
        return results

    with mock.patch.object(Executable, "__call__", timed):
        taken = seconds(call)[0]
    inside = reached = 0.0
    for began, ended in sorted(spans):
        inside, reached = inside + max(ended - max(began, reached), 0), max(reached, ended)
    return taken, 1 - inside / taken


def scaling() -> None:
    def row(name: str, model: je.Model, datasets: list[je.Data]) -> Any:
        tenth = datasets[: len(datasets) // 10]
        by_jaxest(model, datasets)
        few = min(seconds(lambda: by_jaxest(model, tenth))[0] for _ in range(3))
        many, outside = min(_split_time(lambda: by_jaxest(model, datasets)) for _ in range(3))
        ratio = verdict(f"{many / few:.1f} against 12", many <= 12 * few)
        return name, few, many, ratio, verdict(f"{outside:.0%} against 20%", outside <= 0.2)

    rows = (
        row("10,000 cultures", culture_model(), culture_data(cultures(10_000))),
        row("100,000 peaks", peak_model(), peak_data(peaks(100_000))),
    )
    header = "", "A tenth of them, s", "All, s", "Ratio", "Outside compiled code"
    table("Batches, once compiled", header, rows)


def own_gradients() -> None:
    """The first call of each, in a model of its own."""
    (data,) = culture_data(cultures(1))
    verbs = {
        "log_likelihood": lambda model: je.log_likelihood(model, data),
        "simulate": lambda model: je.simulate(model, data).outputs["X"].sum(),
        "filter": lambda model: je.filter(model, data).mean["X"].sum(),
        "smooth": lambda model: je.smooth(model, data).mean["X"].sum(),
        "estimate": lambda model: je.estimate(model, data).estimates["Y"],
    }

    def row(name: str) -> Any:
        model = culture_model().replace(process_noise={"X": 0.01, "S": 0.01})
        slope = jax.jit(jax.grad(lambda x: verbs[name](model.with_values({"initial.X": x}))))
        return name, seconds(lambda: slope(0.1))[0], 1e3 * seconds(lambda: slope(0.1))[0]

    je.simulate(culture_model(), HOURS)  # The imports.
    table("jit(grad(...)) of a noisy culture", ("", "First, s", "Again, ms"), map(row, verbs))
