"""Predicting a gas rate from the feed, both per unit of biomass, to quieten the observer."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

import jaxest as je


class Arx(NamedTuple):
    """`v[n] = a1 v[n-1] + a2 v[n-2] + b1 u[n-1] + b2 u[n-2] + offset`."""

    a1: float
    a2: float
    b1: float
    b2: float
    offset: float = 0.0

    @classmethod
    def fit(cls, u: np.ndarray, v: np.ndarray, *, first: int = 6) -> "Arx":
        """By least squares, over the samples from `first` on."""
        n = np.arange(first, len(v))
        return cls(
            *np.linalg.lstsq(np.c_[v[n - 1], v[n - 2], u[n - 1], u[n - 2], np.ones(len(n))], v[n])[
                0
            ]
        )

    @property
    def static_gain(self) -> float:
        return (self.b1 + self.b2) / (1 - self.a1 - self.a2)

    @property
    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """F and G of a realisation whose first state is `v`."""
        return np.array([[self.a1, 1], [self.a2, 0]]), np.array([self.b1, self.b2])

    def predict(
        self, u: np.ndarray, v: np.ndarray, *, feedback: bool, first: int = 6
    ) -> np.ndarray:
        """From sample `first` on, from its own past predictions, or with `feedback` from `v`."""
        predicted = np.array(v)
        past = v if feedback else predicted
        for n in range(first, len(v)):
            predicted[n] = np.dot(self, [past[n - 1], past[n - 2], u[n - 1], u[n - 2], 1])
        return predicted


def _linear_step(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"s": p.F @ x.s}


def _first_state(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
    return {"v": x.s[0]}


def kalman_gain(f: Any, ratio: float) -> np.ndarray:
    """The steady gain for measuring the first state, by the ratio of the two noises."""
    model = je.Model(
        step=_linear_step,
        observe=_first_state,
        initial={"s": np.zeros(len(f))},
        params={"F": f},
        process_noise={"s": min(ratio, 1e12) ** 0.5},
        measurement_noise={"v": 1.0},
    )
    return np.asarray(je.steady_state_gain(model))[:, 0]


def resample(f: Any, g: Any, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The discrete model for a sample time that is `parts` times shorter."""
    poles = np.linalg.eigvals(f)
    if np.any(negative := (poles.imag == 0) & (poles.real <= 0)):
        raise je.InputError(
            f"The model has the pole {poles[negative][0].real:.3g}, so it has no real form at a "
            "shorter sample time."
        )
    whole = np.block([[np.asarray(f), np.reshape(g, (-1, 1))], [np.zeros(len(f)), 1]])
    part = linalg.expm(linalg.logm(whole).real / parts)
    return part[:-1, :-1], part[:-1, -1]


class Prefilter:
    """Replaces the measured gas rates by Kalman estimates, as the analytical observer runs."""

    def __init__(self, models: list[Arx], ratio: float) -> None:
        self._models, self._states = models, np.zeros((len(models), 2))
        self._gains = [kalman_gain(model.matrices[0], ratio) for model in models]

    def __call__(self, feed: float, measured: np.ndarray, biomass: float) -> np.ndarray:
        estimates = []
        for state, model, gain, value in zip(
            self._states, self._models, self._gains, measured, strict=True
        ):
            state += gain * (value / biomass - state[0])
            estimates.append(state[0] * biomass)
            f, g = model.matrices
            state[:] = f @ state + g * feed / biomass + [model.offset, 0]
        return np.array(estimates)
