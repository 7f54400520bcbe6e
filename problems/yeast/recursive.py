"""The recursive estimators, all on one model, and an observer that needs no model at all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxest as je

from .model import SAMPLE_TIME, observer_model, specific_gas_rates, tied_growth_rate

VARIANCES = {"mu": 1e-2, "qs": 1e-3, "qe": 1e-3}
"""Of each parameter at the start. It wanders by a tenth of that per sample."""


def _halving_gain(t: Array, x: Any, u: Any, p: Any) -> Array:
    """Correct the two rates by half of what would explain the error, and leave the amounts."""
    slopes = jax.jacfwd(lambda q: specific_gas_rates(*q) * x.VX)(jnp.stack([x.qs, x.qe]))
    return jnp.vstack([jnp.zeros((3, 2)), jnp.linalg.inv(slopes) / 2])


def recursive_estimate(
    data: je.Data, method: str, *, tied: bool = True, noise: float = 0.01
) -> pd.DataFrame:
    """`VX`, `VS`, `VE` and `mu` by "RPE", "EKF", "UKF" or, in the tied form, "Luenberger"."""
    model = observer_model(tied=tied, noise=noise)
    sds = {name: VARIANCES[name] ** 0.5 for name in model.params}
    wander = {name: sd / 10**0.5 for name, sd in sds.items()}
    methods = {"RPE": je.RPE(sds, noise=wander), "EKF": je.EKF(), "UKF": je.UKF()}
    if tied:
        methods["Luenberger"] = je.Luenberger(_halving_gain)
    if method not in methods:
        raise je.InputError(f"There is no method {method!r} here; there are {', '.join(methods)}.")
    if method != "RPE":
        for name in sds:
            model = je.track(model, name, sd=sds[name], noise=wander[name])
    # The free form is expected to drift off, and may do so without limit.
    result = je.filter(model, data, method=methods[method], throw=tied)
    frame = result.to_frame()
    if method == "RPE":  # The thesis's algorithm is a predictor.
        frame = frame.assign(
            **{name: np.asarray(mean) for name, mean in result.predicted.mean.items()}
        )
    if tied:
        frame["mu"] = np.asarray(tied_growth_rate(frame["qs"].to_numpy(), frame["qe"].to_numpy()))
    return frame[["VX", "VS", "VE", "mu"]]


def asymptotic_observer(data: je.Data) -> pd.DataFrame:
    """`VX` from the carbon balance alone: what was fed, less the `ethanol` and the CO2."""
    fed = SAMPLE_TIME * np.cumsum(np.r_[0, data["G"][:-1]])
    released = SAMPLE_TIME * np.cumsum(np.r_[0, (data["CPR"][1:] + data["CPR"][:-1]) / 2])
    return pd.DataFrame(
        {"VX": 0.3 + 6 * fed - 2 * data["ethanol"] - released}, pd.Index(data.time, name="time")
    )
