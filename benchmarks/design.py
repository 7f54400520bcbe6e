"""The design of a feed profile: 4 states, 4 parameters and 61 rows."""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxest as je

from .harness import table


def _drift(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    growth, dilution = p.mu_max * x.S / (p.Ks + jnp.abs(x.S)) * x.X, u.feed / x.V
    made = {"X": growth, "S": 50 * dilution - growth / p.Y, "P": p.q * growth}
    return {name: rate - dilution * x[name] for name, rate in made.items()} | {"V": u.feed}


def feed() -> None:
    values = {"mu_max": 0.3, "Ks": 0.5, "Y": 0.5, "q": 0.2}
    model = je.Model(
        drift=_drift,
        observe=lambda t, x, u, p: {"biomass": x.X, "substrate": x.S, "product": x.P},
        initial={"X": 1.0, "S": 1.0, "P": 0.0, "V": 1.0},
        inputs=["feed"],
        params={name: je.Param(value, lower=0) for name, value in values.items()},
        measurement_noise={"biomass": 0.1, "substrate": 0.05, "product": 0.05},
    )
    plan = je.Data(np.arange(61) / 5, {"feed": 0.1} | dict.fromkeys(model.output_names, 0))
    works = {
        "Without process noise": (model, None),
        "With it": (model.replace(process_noise={"X": 0.02, "S": 0.02}), None),
        "Without it, and within limits": (model.replace(), {"S": (None, 3), "V": (None, 2)}),
    }
    rows = []
    for name, (own, limits) in works.items():
        moments = [time.perf_counter()]
        for _ in range(2):
            je.design(own, plan, vary={"feed": (0, 0.2)}, limits=limits)
            moments.append(time.perf_counter())
        rows.append((name, *np.diff(moments)))
    table("A design of 61 feed rates", ("Model", "First, s", "Again, s"), rows)
