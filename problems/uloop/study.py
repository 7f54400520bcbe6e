"""A closed-loop start-up, followed by a filter that sees three oxygen sensors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxest as je

from .._figures import against_truth
from .model import AREA, DRIFTING, LENGTH, SENSORS, TANK_VOLUME, reactor_with_drift

SAMPLE_TIME, UPDATES_PER_SAMPLE = 0.05, 12
SET_POINT, CONTROLLER_GAIN = 0.0893, 0.1
PLANT_SCHEME = je.Integrator(je.solvers.ImplicitEuler(), steps=1)
PAPER_SCHEME = je.EKF(integrator=je.Integrator(je.solvers.ImplicitEuler(), steps=6), clipping=True)
TANK = {"tank[0]": "tank biomass", "tank[1]": "tank methanol", "tank[2]": "tank oxygen"}
_PARAMETERS = {
    "mu_max": "maximum growth rate mu_max (1/h)",
    "gamma_S": "methanol per biomass gamma_S (kg/kg)",
    "gamma_O": "oxygen per biomass gamma_O (kg/kg)",
    "C_FS": "methanol in its feed C_FS (kg/m3)",
}


def planned_feeds(hours: float) -> je.Data:
    """Feeds for logistic growth at the best methanol level, with a row for every 15 s."""
    rows = np.arange(round(hours / SAMPLE_TIME) * UPDATES_PER_SAMPLE + 1)
    biomass = 30 / (1 + 299 * np.exp(-0.25 * SAMPLE_TIME * (rows // UPDATES_PER_SAMPLE)))
    volume = TANK_VOLUME + AREA * LENGTH
    total = 0.25 * volume * biomass / 30
    methanol = (1.78 * 0.25 * biomass * volume + total * SET_POINT) / 792
    feeds = {"F_W": total - methanol, "F_S": methanol, "F_G": 0.2 + 0.06 * biomass}
    return je.Data(rows * SAMPLE_TIME / UPDATES_PER_SAMPLE, feeds)


def feedback(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    """Without this, methanol builds up and poisons the culture."""
    return {"F_S": jnp.maximum(0, u.F_S + CONTROLLER_GAIN * (SET_POINT - x.tank[1]))}


def start_up(
    model: je.Model, *, key: Any = None, hours: float = 30, integrator: je.Integrator = PLANT_SCHEME
) -> je.Simulation:
    """The plant under feedback, every 15 s. Without a key it is free of noise."""
    return je.simulate(
        model, planned_feeds(hours), key=key, integrator=integrator, controller=feedback
    )


def sampled(plant: je.Simulation) -> je.Data:
    """What the filter is told: the sensors every 3 min, and the mean feeds in between."""
    data, every = plant.data, UPDATES_PER_SAMPLE
    columns = {name: data[name][::every] for name in (*SENSORS, "F_W", "F_G")}
    means = data["F_S"][:-1].reshape(-1, every).mean(axis=1)
    return je.Data(data.time[::every], columns | {"F_S": jnp.append(means, data["F_S"][-1])})


def errors(plant: je.Simulation, estimate: je.FilterResult) -> dict[str, float]:
    """The NIS per measurement, ideally 1, and the RMSE of the tank's states and the parameters."""
    found = {"NIS per measurement": float(np.mean(estimate.nis)) / len(SENSORS)}
    for name in (*TANK, *DRIFTING):
        gap = np.asarray(estimate.mean[name]) - np.asarray(plant.states[name])[::UPDATES_PER_SAMPLE]
        found[f"RMSE {TANK.get(name, name)}"] = float(np.sqrt(np.mean(gap**2)))
    return found


def run(*, full: bool = False) -> dict[str, Any]:
    """One start-up and the paper's filter; with `full`, the default integrator beside it."""
    model = reactor_with_drift()
    plant = start_up(model, key=0)
    data = sampled(plant)
    estimates = {"paper's scheme": je.filter(model, data, method=PAPER_SCHEME)}
    if full:
        estimates["default integrator"] = je.filter(model, data)
    table = pd.DataFrame({name: errors(plant, result) for name, result in estimates.items()})
    return {
        "U-loop reactor": (
            "A simulated 30 h start-up, followed by an 87-state extended Kalman filter from three "
            "oxygen sensors. The structure is that of Ritschel and others (2019); the plant's "
            "constants and the start-up are ours, so this does not reproduce their figures. "
            "F_W, F_S and F_G are the feeds of water, methanol and gas in m3/h, and O is dissolved "
            "oxygen along the pipe in kg/m3. Time is in h. The NIS is the normalised innovation "
            "squared, which is 1 per measurement for a consistent filter."
        ),
        "Errors": table.rename_axis("figure"),
        "Inputs and measurements": je.Data.from_frame(data.to_frame().rename_axis("time (h)")),
        "Tank concentrations": against_truth(
            plant, estimates, {name: f"{words} (kg/m3)" for name, words in TANK.items()}, lower=0
        ),
        "Parameters": against_truth(plant, estimates, _PARAMETERS),
    }
