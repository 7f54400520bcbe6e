"""Stage balances of the column. Liquid rises from the feed at stage 1 and resin descends.

`x` and `y` are the Na+ fractions in the liquid and on the resin. Time is in minutes.
"""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxest as je

from .data import conditions

# The thesis's column: holdups per stage in litres, and the liquid's flow in l/min.
LIQUID_HOLDUP, RESIN_HOLDUP, LIQUID_FLOW = 42.809, 32.93, 2000 / 60
START_SLOPES = 230 * np.array([0.8, 0.6, 0.5, 0.4, 0.3, 0.25])
START_INTERCEPTS = 60 * np.array([0.01, 0.02, 0.05, 0.08, 0.1, 0.2])


def below(x: Array, feed: Any) -> Array:
    """What flows up into each stage."""
    return jnp.append(feed, x[:-1])


def above(y: Array, fresh: Any = 0.0) -> Array:
    """What comes down into each stage."""
    return jnp.append(y[1:], fresh)


def equilibrium(x: Array, alpha: Array) -> tuple[Array, Array]:
    """The resin's fraction and its slope in x. With alpha below 1 the resin prefers Na+."""
    mixture = alpha + (1 - alpha) * x
    return x / mixture, alpha / mixture**2


def _liquid(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return {"x": x.x}


def _outlet(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    return {"x[5]": x.x[5]}


def _equivalents(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    y, slope = equilibrium(x.x, p.alpha)
    liquid_per_cycle = p.flow * p.cycle
    ratio = p.resin_volume * p.capacity / (liquid_per_cycle * u.feed)
    holdup = p.liquid_volume / liquid_per_cycle + ratio / p.d * slope
    return {"x": (below(x.x, 1.0) - x.x + ratio * (above(y, p.y_in) - y)) / (holdup * p.cycle)}


def separation_model(
    run: int = 1, *, alpha: Any = None, d: Any = None, y_in: Any = None
) -> je.Model:
    """The separation-factor balance in equivalents, for one of Hendry's runs.

    Each argument is a number or a `Param`; by default all three are estimated.

    Args:
        run: The run, from 1 to 4.
        alpha: The separation factor, for all stages or for each.
        d: The share of a stage's resin that moves in each cycle. It has no upper bound; above 1,
            the column responds faster than its stated resin allows.
        y_in: The Na+ fraction left on regenerated resin.
    """
    setting = conditions(run)
    return je.Model(
        drift=_equivalents,
        observe=_liquid,
        inputs=("feed",),
        initial={"x": np.full(setting["n_stages"], 0.2)},
        params={
            "alpha": je.Param(0.6, lower=0) if alpha is None else alpha,
            "d": je.Param(2 / 3, lower=0) if d is None else d,
            "y_in": je.Param(0.05, lower=0, upper=1) if y_in is None else y_in,
            "flow": setting["feed_flow_ml_per_min"] / 1000,
            "cycle": setting["upflow_time_min"],
            "resin_volume": setting["resin_volume_ml"] / 1000,
            "capacity": 1.40,  # eq/l, as the printed resin-to-liquid ratios imply
            "liquid_volume": 0.5,  # l, our estimate: half of a stage
        },
    )


def normalised_change(model: je.Model, data: je.Data) -> dict[str, Array]:
    """What Hendry reported: each stage's change since the step, over its change in the run."""
    # Settling is stiff. The response to the step is not.
    steady = je.steady_state(model, inputs={"feed": data["feed"][0]})["x"]
    x = je.simulate(
        model.with_values({"initial.x": steady}),
        je.Data(data.time, {"feed": data["feed"]}),
        integrator=je.Integrator(diffrax.Tsit5(), rtol=1e-7),
    ).states["x"]
    change = (x - x[:1]) / (x[-1:] - x[:1])
    names = (f"stage {n + 1}" for n in range(x.shape[1]))
    return {name: change[:, n] for n, name in enumerate(names) if name in data}


def coefficients(slopes: Any = START_SLOPES, intercepts: Any = START_INTERCEPTS) -> Array:
    """The 23 coefficients `(l1, g1, m1, k1, ..., l6, m6, k6)` of the equilibria `y = a x + b`."""
    a, b = jnp.asarray(slopes, float), jnp.asarray(intercepts, float)
    rows = jnp.stack([jnp.full(6, LIQUID_FLOW), above(a), a, above(b) - b], axis=1)
    flat = (rows / (LIQUID_HOLDUP + a * RESIN_HOLDUP)[:, None]).ravel()
    return jnp.concatenate([flat[:21], flat[22:]])


COEFFICIENT_NAMES = tuple(f"{c}{n}" for n in range(1, 7) for c in "lgmk" if (c, n) != ("g", 6))


def bilinear_rate(x: Array, resin: Any, feed: Any, p: Array) -> Array:
    """dx/dt under linear equilibrium. It is linear in the coefficients."""
    flow, gain, loss, offset = jnp.concatenate([p[:21], jnp.zeros(1), p[21:]]).reshape(6, 4).T
    return flow * (below(x, feed) - x) + resin * (gain * above(x) - loss * x + offset)


def _bilinear_step(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    vector = jnp.stack([p[name] for name in COEFFICIENT_NAMES])
    return {"x": x.x + p.dt * bilinear_rate(x.x, u.resin, u.feed, vector)}


def bilinear_model(start: Any = None, *, dt: float = 0.012, outlet_only: bool = False) -> je.Model:
    """The thesis's model under linear equilibrium, in Euler steps from `x = 1`.

    Args:
        start: The 23 coefficients, which become `Param`s; by default the thesis's guess.
        dt: The step in minutes.
        outlet_only: Whether only the top stage is measured.
    """
    values = np.asarray(coefficients() if start is None else start)
    free = {name: je.Param(value) for name, value in zip(COEFFICIENT_NAMES, values, strict=True)}
    return je.Model(
        step=_bilinear_step,
        dt=dt,
        observe=_outlet if outlet_only else _liquid,
        inputs=("resin", "feed"),
        initial={"x": np.ones(6)},
        params={**free, "dt": dt},
    )


def _litres(t: Array, x: Any, u: Any, p: Any) -> dict[str, Array]:
    y, slope = equilibrium(x.x, p.alpha)
    flows = LIQUID_FLOW * (below(x.x, u.feed) - x.x) + u.resin * (above(y) - y)
    return {"x": flows / (LIQUID_HOLDUP + RESIN_HOLDUP * slope)}


def thesis_separation_model(*, alpha: Any = None) -> je.Model:
    """The thesis's separation-factor balance, which counts litres of resin as litres of feed.

    Args:
        alpha: A number, an array or a `Param`; by default one `Param` entry per stage.
    """
    return je.Model(
        drift=_litres,
        observe=_liquid,
        inputs=("resin", "feed"),
        initial={"x": np.ones(6)},
        params={"alpha": je.Param(np.ones(6), lower=1e-3, upper=1e3) if alpha is None else alpha},
    )
