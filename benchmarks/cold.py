"""Whole programs, as users write them, for `first_answer` to time from a new process.

Run one as `python cold.py NAME FOLDER`. Each imports what it needs, and prints its answer last.
"""

import sys
import time
from pathlib import Path
from typing import Any

TIME = [k / 2 for k in range(96)]
RATES = {"k1": 1.71, "k2": 0.43, "k3": 8.32, "k4": 0.69, "k5": 0.035}
RATES |= {"k6": 8.32, "k7": 280.0, "k8": 0.69, "k9": 0.69}


def culture(feed: float = 10.0) -> Any:
    """The README's model. Another `feed` is an edit of its equations."""
    import jaxest as je

    def drift(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        mu = p.mu_max * x.S / (p.Ks + x.S)
        return {"X": (mu - u.D) * x.X, "S": u.D * (feed - x.S) - mu * x.X / 0.5}

    return je.Model(
        drift=drift,
        observe=lambda t, x, u, p: {"substrate": x.S},
        initial={"X": je.Normal(1.0, 0.5), "S": 5.0},
        inputs=["D"],
        params={"mu_max": je.Param(0.3, lower=0), "Ks": 1.0},
        process_noise={"X": 0.02},
        measurement_noise={"substrate": je.Param(0.3, lower=0)},
    )


def network(noisy: bool) -> Any:
    """Schäfer's stiff reaction network HIRES, with eight species and nine free rates."""
    import jaxest as je

    def drift(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        bound = p.k7 * x.f * x.h - (p.k2 + p.k8 + p.k9) * x.g
        return {
            "a": 0.0007 - p.k1 * x.a + p.k2 * x.b + p.k6 * x.c,
            "b": p.k1 * x.a - (p.k2 + p.k3) * x.b,
            "c": p.k2 * x.d + p.k5 * x.e - (p.k1 + p.k6) * x.c,
            "d": p.k3 * x.b + p.k1 * x.c - (p.k2 + p.k4) * x.d,
            "e": p.k2 * (x.f + x.g) - (p.k1 + p.k5) * x.e,
            "f": p.k4 * x.d + p.k1 * x.e - p.k2 * x.f + p.k8 * x.g - p.k7 * x.f * x.h,
            "g": bound,
            "h": -bound,
        }

    return je.Model(
        drift=drift,
        observe=lambda t, x, u, p: {name.upper(): x[name] for name in "abcdefg"},
        initial=dict.fromkeys("abcdefg", 0.0) | {"a": 1.0, "h": 0.0057},
        params={name: je.Param(rate, lower=0) for name, rate in RATES.items()},
        process_noise={"a": 1e-3, "d": 1e-3} if noisy else None,
        measurement_noise=dict.fromkeys("ABCDEF", 2e-3) | {"G": 5e-5},
    )


def by_scipy(folder: Path) -> float:
    """The README's fit by a continuous-discrete EKF on `odeint`, and finite differences."""
    import numpy as np
    from scipy import integrate, optimize

    table = np.genfromtxt(folder / "culture.csv", delimiter=",", names=True)

    def rates(z: Any, _: float, dilution: float, top: float) -> list[float]:
        biomass, substrate, xx, xs, ss = z
        mu, bend = top * substrate / (1 + substrate), top * biomass / (1 + substrate) ** 2
        a, d = mu - dilution, -dilution - 2 * bend
        means = [a * biomass, dilution * (10 - substrate) - 2 * mu * biomass]
        mixed = (a + d) * xs + bend * ss - 2 * mu * xx
        return [*means, 2 * (a * xx + bend * xs) + 0.02**2, mixed, 2 * (d * ss - 2 * mu * xs)]

    def loss(logs: Any) -> float:
        (top, sd), z, total = np.exp(logs), np.array([1, 5, 0.25, 0, 0]), 0.0
        for k, measured in enumerate(table["substrate"]):
            if k:
                held = table["D"][k - 1], top
                z = integrate.odeint(rates, z, [0, 0.5], held, rtol=1e-8, atol=1e-11)[1]
            (_, substrate, _, xs, ss), spread = z, z[4] + sd**2
            error = measured - substrate
            total += np.log(2 * np.pi * spread) / 2 + error**2 / spread / 2
            z = z + np.array([xs * error, ss * error, -xs * xs, -xs * ss, -ss * ss]) / spread
        return total

    return optimize.minimize(loss, np.log([0.3, 0.3]), method="L-BFGS-B", options={"eps": 1e-6}).fun


def readme_fit(folder: Path, feed: float = 10.0) -> float:
    import jaxest as je

    fit = je.fit(culture(feed), je.read(folder / "culture.csv"))
    print(fit)
    return fit.loss


def whole_readme(folder: Path) -> float:
    text = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    names: dict[str, Any] = {}
    exec(text.split("```python\n")[1].split("```")[0], names)
    return names["fit"].loss


def after_an_edit(folder: Path) -> float:
    """The seconds that the second fit takes."""
    readme_fit(folder, feed=10.1)
    began = time.perf_counter()
    readme_fit(folder)
    return time.perf_counter() - began


def network_fit(folder: Path, squares: bool = False) -> float:
    import jaxest as je

    model = network(noisy=not squares).with_values({k: 1.2 * v for k, v in RATES.items()})
    objective = je.LeastSquares() if squares else None
    fit = je.fit(model, je.read(folder / "network.csv"), objective=objective)
    print(fit.estimates)
    (folder / "estimated").write_text(str(time.time()))
    print(fit)
    return fit.loss


def least_squares(folder: Path) -> float:
    return network_fit(folder, squares=True)


def fermenter_gradient(folder: Path) -> float:
    """By the user's own `jit` of `grad`, over 5,000 samples."""
    import jax

    import jaxest as je
    from jaxest_problems import fermenter

    model, data = fermenter.true_model(continuous=True), je.read(folder / "fermenter.csv")
    return float(jax.jit(jax.grad(je.log_likelihood))(model, data).params.mu_m)


if __name__ == "__main__":
    print(globals()[sys.argv[1]](Path(sys.argv[2])))
