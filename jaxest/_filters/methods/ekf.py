"""The extended Kalman filter."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxest._compile import rolled_scan
from jaxest._data.rows import Rows, is_long
from jaxest._errors import check_type, positive_number, whole_number
from jaxest._filters.gaussian.covariance_form import TOLERANCE, PlainGaussian
from jaxest._filters.gaussian.projection import project
from jaxest._filters.gaussian.square_root import Gaussian
from jaxest._filters.gaussian.update import Measurement, Update, add_outlier_likelihood, screen
from jaxest._filters.method import Belief, Method
from jaxest._filters.methods.adaptive import AdaptiveNoise
from jaxest._integrate import Integrator, Interval, Memory, check_integrator
from jaxest._jax import under_transformation, with_fields
from jaxest._linalg.dense import epsilon, join, matmul
from jaxest._model.source import State
from jaxest._model.structure import ModelStructure
from jaxest._model.system import System
from jaxest._propagate.even_rows import sampled, takes_one_step
from jaxest._propagate.propagate import Leg
from jaxest._propagate.settling import Start
from jaxest._status import Cause


class EKF(Method):
    """The extended Kalman filter, as in Jazwinski (1970). On a linear model it is exact.

    Args:
        integrator: How to integrate a `drift` model.
        iterations: How often each update is linearised, each time about its latest result.
        gate: Skip a measurement that lies more than this many sds from its prediction, and list
            it in `.rejected`. The likelihood charges it a heavy-tailed density.
        adaptive: `AdaptiveNoise`, to add process noise that follows the innovations.
        frozen_jacobian: Whether a `drift` model's covariance moves by `expm(F dt)`, with F taken
            at the start of the interval, in place of the exact transition matrix.
        clipping: Whether a mean that passes its `bounds` is only cut back to them, state by state,
            as some published filters do. By default, correlated states move with it.
    """

    integrator: Integrator
    iterations: int = eqx.field(static=True)
    gate: float | None
    adaptive: AdaptiveNoise | None
    frozen_jacobian: bool = eqx.field(static=True)
    clipping: bool = eqx.field(static=True)
    _form: type[Gaussian] = eqx.field(static=True, repr=False)
    _needs_states: ClassVar[bool] = False
    _carries_past: ClassVar[bool] = True
    _takes_limits: ClassVar[bool] = True

    def __init__(
        self,
        *,
        integrator: Integrator | None = None,
        iterations: int = 1,
        gate: float | None = None,
        adaptive: AdaptiveNoise | None = None,
        frozen_jacobian: bool = False,
        clipping: bool = False,
    ) -> None:
        if adaptive is not None:
            check_type("adaptive", adaptive, AdaptiveNoise, "an AdaptiveNoise")
        self.integrator = check_integrator(integrator)
        self.iterations = whole_number("iterations", iterations)
        self.gate = None if gate is None else positive_number("gate", gate)
        self.adaptive, self.frozen_jacobian = adaptive, bool(frozen_jacobian)
        self.clipping, self._form = bool(clipping), Gaussian

    def _bounded(self, system: System, state: Gaussian) -> Gaussian:
        if self.clipping:
            return state._replace(mean=system.clip(state.mean))
        return project(system, state)

    def _prepared(self, system: System, rows: Rows) -> System:
        return sampled(system, rows, self.integrator)

    def init(self, system: System, start: Start) -> Belief:
        state, own = self._form.of(start.mean, start.factor), {}
        # Without any uncertainty the factor keeps no columns, and nothing is linearised.
        if system.structure.random or self.adaptive is not None:
            state = state.squared()
        if self.adaptive is not None:
            entry = self.adaptive._matrix(system, start.clock.time, start.mean, start.clock.inputs)
            own["history"] = jnp.zeros((self.adaptive.window, entry.shape[1]))
        return Belief(state, Memory.of(start.mean), own)

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        leg = Leg(system, self.integrator, interval, belief.memory)
        return belief._moved(*belief.state.propagated(leg, self.frozen_jacobian))

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        (prior, memory, own, fault), extras = belief, {}
        seen, matrix = prior.observed(system, measurement, prior.mean)
        taken, gate = measurement, self.gate
        if (
            self.adaptive is not None or self.iterations > 1
        ):  # The gate judges the first prediction.
            present, fault = screen(seen, measurement, gate, fault)
            taken, gate = measurement.only(present), None
        if self.adaptive is not None:
            entry = self.adaptive._matrix(system, taken.time, prior.mean, taken.interval.first)
            active = jnp.any(present) & (taken.interval.length > 0)
            evidence = matmul(matrix, entry), seen, taken.values, present
            history, sds, singular = self.adaptive._estimate(own["history"], *evidence)
            fault = fault.otherwise(Cause.ADAPTATION, active & singular)
            own = own | {"history": jnp.where(active, history, own["history"])}
            extras["adapted_noise"] = sds = jnp.where(active, sds, 0)
            prior = prior.moved(prior.mean, join(prior.factor, entry * sds[None, :]))
            seen = prior.observed(system, taken, prior.mean)[0]

        def improve(about: State, _: None) -> tuple[State, None]:
            linear = prior.observed(system, taken, about)[0]
            state = prior.conditioned(linear, taken, None, fault)[0]
            return self._bounded(system, state).mean, None

        linear = seen
        if self.iterations > 1:
            about, _ = rolled_scan(improve, prior.mean, length=self.iterations - 1)
            linear, fault = prior.observed(system, taken, about)[0], fault.at(about)
        state, update, fault = prior.conditioned(linear, taken, gate, fault)
        state = self._bounded(system, state)
        state = state.squared() if prior.spread.size else prior._replace(mean=state.mean)
        update = update._replace(observation=seen, extras=extras)
        update = add_outlier_likelihood(update, measurement, self.gate)
        return Belief(state, memory, own, fault), update


def in_covariance_form(
    method: Method | None, structure: ModelStructure, rows: Rows
) -> Method | None:
    """The EKF on a plain covariance, if the method allows it and the run is long enough to gain.

    Error control and projections need a factor. Under the user's own transformations, a second
    form could not wait to be compiled until it is needed.
    """
    if type(method) is not EKF or under_transformation() or epsilon() > TOLERANCE:
        return None
    continuous, integrator = structure.drift is not None, method.integrator
    controlled = continuous and integrator.steps is None
    suits = (
        is_long(rows.table.time.shape[-1], structure.size)
        and structure.random
        and rows.table.censoring is None
        and structure.noise_widths[2] >= structure.outputs.size
        and (method.iterations, method.adaptive, method.frozen_jacobian) == (1, None, False)
        and (method.clipping or not structure.bounded)
        and (not controlled or takes_one_step(continuous, rows, integrator))
    )
    return with_fields(method, _form=PlainGaussian) if suits else None
