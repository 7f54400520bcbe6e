"""The Nile's level as a random walk seen through noise."""

import jaxest as je


def _stays(t, x, u, p):
    return {"level": x.level}


def _no_drift(t, x, u, p):
    return {"level": 0.0}


def _volume(t, x, u, p):
    return {"volume": x.level}


def nile_model(kind, q=1469.1, r=15099.0, prior=1e7):
    return je.Model(
        **{kind: _stays if kind == "step" else _no_drift},
        observe=_volume,
        initial={"level": je.Normal(0, prior**0.5)},
        process_noise={"level": je.Param(q**0.5, lower=0)},
        measurement_noise={"volume": je.Param(r**0.5, lower=0)},
    )
