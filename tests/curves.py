"""Models whose output is a formula in time: quick to compile, and easy to fit with SciPy."""

import jax.numpy as jnp
import numpy as np

import jaxest as je

TIME = np.linspace(0, 6, 25)


def _rests(t, x, u, p):
    return {"unused": x.unused}


def curve_model(formula, noise=None, **params):
    return je.Model(
        step=_rests,
        observe=lambda t, x, u, p: {"y": formula(t, p)},
        initial={"unused": 0.0},
        params=params,
        measurement_noise=None if noise is None else {"y": noise},
    )


def decay(t, a, k):
    return a * np.exp(-k * t)


CURVE = curve_model(lambda t, p: p.a * jnp.exp(-p.k * t), a=je.Param(1.0), k=je.Param(1.0, lower=0))
LINE = curve_model(lambda t, p: p.a + p.b * t, a=je.Param(1.0), b=je.Param(1.0))


def noisy_decay(seed, a=2.0, k=0.5, time=TIME, sd=0.05):
    return je.Data(
        time, {"y": decay(time, a, k) + sd * np.random.default_rng(seed).normal(size=len(time))}
    )
