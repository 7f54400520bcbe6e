"""Models that many tests share, and answers for them that owe nothing to jaxest."""

import contextlib
import dataclasses
import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxest as je


def _linear_dynamics(t, x, u, p):
    return {"x": p.A @ x.x + p.b * u.u}


def _linear_outputs(t, x, u, p):
    return {"y": p.C @ x.x + p.offset}


@dataclasses.dataclass
class Linear:
    """`A x + b u` with noise Q, as a drift or a step, seen as `C x + offset` with noise R."""

    A: np.ndarray
    b: np.ndarray
    C: np.ndarray
    offset: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    continuous: bool = False

    @classmethod
    def random(cls, seed, n=3, m=2, continuous=False):
        rng = np.random.default_rng(seed)
        a, q, r = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(m, m))
        a = 0.9 * a / np.abs(np.linalg.eigvals(a)).max() - continuous * np.eye(n)
        parts = rng.normal(size=n), rng.normal(size=(m, n)), rng.normal(size=m)
        noises = 0.1 * q @ q.T + 0.01 * np.eye(n), 0.1 * r @ r.T + 0.05 * np.eye(m)
        return cls(a, *parts, *noises, rng.normal(size=n), rng.uniform(0.5, 2, n), continuous)

    def but(self, **changes):
        return dataclasses.replace(self, **{k: np.array(v, float) for k, v in changes.items()})

    def model(self, **changes):
        arguments = {
            "drift" if self.continuous else "step": _linear_dynamics,
            "observe": _linear_outputs,
            "inputs": ("u",),
            "initial": {"x": je.Normal(self.mean, self.sd)},
            "params": {"A": self.A, "b": self.b, "C": self.C, "offset": self.offset},
            "process_noise": je.Covariance(["x"], self.Q),
            "measurement_noise": je.Covariance(["y"], self.R),
        }
        return je.Model(**(arguments | changes))

    def data(self, seed, time=None, missing=0.3, t0=None):
        rng = np.random.default_rng(seed + 1000)
        time = np.arange(14.0) if time is None else np.asarray(time, float)
        y = rng.normal(size=(len(time), len(self.C)))
        y[rng.uniform(size=y.shape) < missing] = np.nan
        return je.Data(time, {"u": rng.normal(size=len(time)), "y": y}, t0=t0)

    def transition(self, span):
        """The exact transition matrix, input vector and noise covariance over a time."""
        n = len(self.A)
        if span == 0:
            return np.eye(n), np.zeros(n), np.zeros((n, n))
        if not self.continuous:
            return self.A, self.b, self.Q
        rates, vectors = np.linalg.eig(self.A)
        back = np.linalg.inv(vectors)
        sums = rates[:, None] + rates[None, :]
        noise = vectors @ (back @ self.Q @ back.T * np.expm1(sums * span) / sums) @ vectors.T
        gain = vectors @ (np.expm1(rates * span) / rates * (back @ self.b))
        return (vectors * np.exp(rates * span) @ back).real, gain.real, noise.real

    def prior(self, data):
        """The joint mean and covariance of the states at all rows."""
        n, rows = len(self.A), len(data)
        mean, cov = np.zeros((rows + 1, n)), np.zeros((rows + 1, n, rows + 1, n))
        mean[0], cov[0, :, 0] = self.mean, np.diag(self.sd**2)
        inputs = np.r_[data["u"][0], data["u"]]
        for k, span in enumerate(np.diff(np.r_[data.t0, data.time])):
            phi, gain, noise = self.transition(span)
            mean[k + 1] = phi @ mean[k] + gain * inputs[k]
            cov[k + 1] = np.tensordot(phi, cov[k], 1)
            cov[:, :, k + 1] = cov[k + 1].transpose(1, 2, 0)
            cov[k + 1, :, k + 1] = phi @ cov[k, :, k] @ phi.T + noise
        return mean[1:].ravel(), cov[1:, :, 1:].reshape(rows * n, rows * n)

    def posterior(self, data, upto=None):
        """Means, covariances and log-likelihood, by conditioning the joint Gaussian at once."""
        n, rows = len(self.A), len(data)
        mean, cov = self.prior(data)
        y = np.array(data["y"])
        y[rows if upto is None else upto :] = np.nan
        seen = ~np.isnan(y.ravel())
        c = np.kron(np.eye(rows), self.C)[seen]
        spread = c @ cov @ c.T + np.kron(np.eye(rows), self.R)[np.ix_(seen, seen)]
        error = (y - self.offset).ravel()[seen] - c @ mean
        value = 0.0
        if seen.any():
            gain = linalg.solve(spread, c @ cov).T
            mean, cov = mean + gain @ error, cov - gain @ c @ cov
            value = stats.multivariate_normal(cov=spread).logpdf(error)
        blocks = cov.reshape(rows, n, rows, n)[np.arange(rows), :, np.arange(rows)]
        return mean.reshape(rows, n), blocks, value

    def filtered(self, data):
        results = [self.posterior(data, k + 1) for k in range(len(data))]
        return [np.array([result[i][k] for k, result in enumerate(results)]) for i in (0, 1)]


def _decay(t, x, u, p):
    return {"x": u.u - p.k * x.x}


def observe_x(t, x, u, p):
    return {"y": x.x}


def decay_model(**changes):
    """`x' = u - k x`."""
    arguments = {
        "drift": _decay,
        "observe": observe_x,
        "inputs": ("u",),
        "initial": {"x": je.Normal(1.0, 0.5)},
        "params": {"k": je.Param(0.5, lower=0)},
        "process_noise": {"x": 0.2},
        "measurement_noise": {"y": 0.1},
    }
    return je.Model(**(arguments | changes))


def central_differences(function, point, step=1e-6):
    point = np.asarray(point, float)
    moves = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_python(code, cwd=None, **environment):
    """Run a script in a new process and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | {"MPLBACKEND": "agg"} | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def every(step, values):
    """Parameters of which one in so many is among the quick tests."""
    marks = [(), *[pytest.mark.slow] * (step - 1)]
    return [pytest.param(value, marks=marks[index % step]) for index, value in enumerate(values)]
