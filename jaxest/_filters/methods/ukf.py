"""The unscented Kalman filter, in square-root form."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._data.rows import Rows
from jaxest._errors import positive_number
from jaxest._filters.gaussian.projection import project, project_each
from jaxest._filters.gaussian.square_root import Gaussian
from jaxest._filters.gaussian.update import Measurement, Observation, Update, add_outlier_likelihood
from jaxest._filters.method import Belief, Method
from jaxest._integrate import Integrator, Interval, Memory, check_integrator
from jaxest._linalg.dense import epsilon, join, variances
from jaxest._model.system import System
from jaxest._propagate.even_rows import sampled
from jaxest._propagate.propagate import Leg
from jaxest._propagate.settling import Start
from jaxest._propagate.sigma_points import propagate_sigma_points


class UKF(Method):
    """The unscented Kalman filter of Julier and Uhlmann (1997). On a linear model it is exact.

    Sigma points lie `alpha * sqrt(states + kappa)` sds from the mean, along the columns of the
    Cholesky factor. They are drawn once for each prediction and once for each update.

    Args:
        integrator: How to integrate a `drift` model.
        alpha: The spread of the points.
        beta: The extra weight of the centre in covariances; 2 suits a Gaussian.
        kappa: A further spread, zero or more.
        gate: As for `EKF`.
    """

    integrator: Integrator
    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)
    gate: float | None
    _carries_past: ClassVar[bool] = True
    _takes_limits: ClassVar[bool] = True

    def __init__(
        self,
        *,
        integrator: Integrator | None = None,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        gate: float | None = None,
    ) -> None:
        self.integrator, self.alpha = check_integrator(integrator), positive_number("alpha", alpha)
        self.beta = 0.0 if beta == 0 else positive_number("beta", beta)
        self.kappa = 0.0 if kappa == 0 else positive_number("kappa", kappa)
        self.gate = None if gate is None else positive_number("gate", gate)

    def _radius(self, n: int) -> float:
        return self.alpha * math.sqrt(n + self.kappa)

    def _points(self, state: Gaussian) -> Float[Array, "2*states states"]:
        moves = self._radius(len(state.mean)) * state.factor.T
        return state.mean[None] + jnp.concatenate([moves, -moves])

    def _moments(self, centre: Array, images: Array) -> tuple[Array, Array]:
        """The unscented mean, and a factor whose first columns are the images of the old ones.

        Central differences give those columns and second differences the rest, so that no
        weight is negative even where the textbook's is.
        """
        n = len(images) // 2
        radius, up, down = self._radius(n), images[:n].T, images[n:].T
        bends = (up + down) / 2 - centre[:, None]
        total = jnp.sum(bends, axis=1)
        share = (math.sqrt(max(1 + (self.beta - self.alpha**2) * n / radius**2, 0)) - 1) / n
        factor = join((up - down) / 2, bends + share * total[:, None]) / radius
        return centre + total / radius**2, factor

    def _prepared(self, system: System, rows: Rows) -> System:
        return sampled(system, rows, self.integrator)

    def init(self, system: System, start: Start) -> Belief:
        state = Gaussian(start.mean, start.factor).squared().squared(triangular=True)
        return Belief(state, Memory.of(start.mean), {})

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        state = belief.state
        points = self._points(state)
        inside = project_each(system, points, state.factor)
        leg = Leg(system, self.integrator, interval, belief.memory)
        end, memory, fault = propagate_sigma_points(leg, *state[:2], inside)
        assert end.factor is not None
        assert end.ensemble is not None
        ensemble = end.ensemble
        if system.bounded:  # Where no time passes, the belief must stay as it is.
            ensemble += jnp.where(interval.length > 0, 0, points - inside)
        mean, factor = self._moments(end.mean, ensemble)
        moved = state.moved(mean, join(factor, end.factor[:, len(mean) :]))
        return belief._moved(project(system, moved).squared(triangular=True), memory, fault)

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        prior = belief.state
        points = jnp.concatenate([prior.mean[None], self._points(prior)])

        def observe(x: Array) -> Array:
            return system.observe(*measurement.at(x))

        def extended(inside: Array, x: Array) -> Array:
            """The outputs go on linearly past a bound, so that the points keep their covariance."""
            share, image = epsilon() ** 0.25, observe(inside)
            return image + (image - observe(system.clip(inside - share * (x - inside)))) / share

        if system.bounded:
            images = jax.vmap(extended)(project_each(system, points, prior.factor), points)
        else:
            images = jax.vmap(observe)(points)
        mean, signal = self._moments(images[0], images[1:])
        noise = system.measurement_noise(*measurement.at(prior.mean))
        # Differences carry the rounding of the values themselves.
        observation = Observation(mean, signal, noise, jnp.sqrt(variances(signal)) + jnp.abs(mean))
        state, update, fault = prior.conditioned(observation, measurement, self.gate, belief.fault)
        belief = belief._replace(state=project(system, state).squared(triangular=True), fault=fault)
        return belief, add_outlier_likelihood(update, measurement, self.gate)
