"""The recursive prediction error method."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxest._arrays import as_numbers, on_device
from jaxest._errors import InputError, check_type, suggestion
from jaxest._filters.gaussian.moments import Moments
from jaxest._filters.gaussian.square_root import Gaussian, condition
from jaxest._filters.gaussian.update import Measurement, Observation, Update
from jaxest._filters.method import Belief, Method
from jaxest._filters.methods.ekf import EKF
from jaxest._integrate import Interval
from jaxest._linalg.dense import compress, matmul, matvec, variances
from jaxest._model.noises import entries_read
from jaxest._model.source import noise_factor
from jaxest._model.structure import ModelStructure
from jaxest._model.system import System
from jaxest._names import Layout
from jaxest._propagate.settling import Start, start_of


class RPE(Method):
    """Ljung's (1979) recursive prediction error method: parameters that adapt as a filter runs.

    At each row the parameters take a Gauss-Newton step on the prediction error, whose
    sensitivities come from differentiating the filter's own step. They stay within the bounds of
    their `Param`s. Their paths are the result's `.parameters`.

    A parameter that does not wander, or that acts through the start or an event, has also shaped
    the present state, which therefore moves with each step to where the new value would have led.

    Args:
        sd: The parameters to estimate, by name, each with its standard deviation at the start.
        noise: By name, how far each may wander from one row with measurements to the next.
        error_sd: By output, the sd with which its prediction errors are weighed; by default the
            model's measurement noise, or the innovations' own where a parameter acts through the
            start or an event.
        method: The filter for the states; by default `EKF()`.
    """

    method: Method
    _spreads: dict[str, dict[str, Array]]
    _names: tuple[str, ...] = eqx.field(static=True)
    _needs_states: ClassVar[bool] = False
    _carries_past: ClassVar[bool] = True
    _differentiates: ClassVar[bool] = True

    def __init__(
        self,
        sd: Mapping[str, Any],
        *,
        noise: Mapping[str, Any] | None = None,
        error_sd: Mapping[str, Any] | None = None,
        method: Method | None = None,
    ) -> None:
        self.method, self._spreads = EKF() if method is None else method, {}
        check_type("method", self.method, Method, "a filter such as EKF()")
        for what, given in ("sd", sd), ("noise", noise or {}), ("error_sd", error_sd or {}):
            check_type(what, given, Mapping, "a dict of sds by name")
            arrays = {name: as_numbers(f"'{what}.{name}'", value) for name, value in given.items()}
            for name, array in arrays.items():
                if isinstance(array, np.ndarray) and not np.all((array >= 0) & (array < np.inf)):
                    raise InputError(f"'{what}.{name}' must be finite and not negative.")
            self._spreads[what] = jax.tree.map(on_device, arrays)
        self._names = tuple(sd)
        if not sd or isinstance(self.method, RPE) or not self.method._keeps_past:
            raise InputError(
                "RPE needs at least one parameter in sd, and an EKF or UKF as its method."
            )

    def _lasting(self, structure: ModelStructure) -> set[str]:
        """The parameters that act through the start or an event."""
        functions = ["initial", *(f"event {name}" for name in structure.event_names)]
        functions += [] if structure.settle is None else ["dynamics", "settling_inputs"]
        functions += ["reset"] if "reset" in dict(structure.code) else []
        read = (entry for name in functions for entry in entries_read(structure, name))
        return {entry.name for entry in read if entry.kind != "sd"} & set(self._names)

    def _places(self, structure: ModelStructure) -> tuple[Layout, list[int]]:
        entries = structure.entries
        is_array = jax.tree_util.treedef_is_leaf
        known = {e.name: i for i, e in enumerate(entries) if is_array(e.treedef) and e.shapes}
        for name in self._names:
            if name not in known:
                raise InputError(
                    f"RPE names {name!r}, which is not a number of the model; "
                    f"{suggestion(name, known)}"
                )
            if entries[known[name]].kind == "delay":
                raise InputError(f"RPE cannot follow the dead time {name!r}; estimate it by fit.")
        indices = [known[name] for name in self._names]
        return Layout(self._names, tuple(entries[i].shapes[0] for i in indices)), indices

    def _at(self, system: System, values: Array) -> System:
        layout, indices = self._places(system.structure)
        return system.changed(dict(zip(indices, layout.unpack(values).values(), strict=True)))

    def _factor(self, what: str, layout: Layout, kind: str = "a parameter in sd") -> Array:
        return noise_factor(what, [self._spreads[what]], layout, kind)

    def _differentiate(
        self, system: System, belief: Belief, step: Callable[[System, Belief], tuple[Belief, Any]]
    ) -> tuple[Belief, Any]:
        """Take a step of the filter, and carry its derivatives in the parameters along."""
        own = belief.own
        inner = _of_the_filter(own)

        def take(change: Array) -> PyTree:
            mean = belief.state.mean + matvec(own["rpe_mean_slopes"], change)
            factor = belief.factor + jnp.sum(own["rpe_factor_slopes"] * change[None, None], axis=2)
            state = belief.state._replace(mean=mean, factor=factor)
            start = belief._replace(state=state, own=inner)
            new, rest = step(self._at(system, own["rpe_values"] + change), start)
            return new.state[:2], (new, rest)

        slopes, (new, rest) = jax.jacfwd(take, has_aux=True)(jnp.zeros_like(own["rpe_values"]))
        carried = {"rpe_mean_slopes": slopes[0], "rpe_factor_slopes": slopes[1]}
        return new._replace(own=own | new.own | carried), rest

    def _believed(self, system: System, belief: Belief) -> System:
        return self._at(system, belief.own["rpe_values"])

    def init(self, system: System, start: Start) -> Belief:
        layout, indices = self._places(system.structure)
        pairs = zip(self._names, indices, strict=True)
        values = layout.pack({name: system.values[index][0] for name, index in pairs})
        belief, p = self.method.init(system, start), layout.size
        own = {"rpe_values": values, "rpe_factor": self._factor("sd", layout)}
        own["rpe_mean_slopes"] = jnp.zeros((*belief.mean.shape, p))
        own["rpe_factor_slopes"] = jnp.zeros((*belief.factor.shape, p))
        belief, init, clock = belief._replace(own=own), self.method.init, start.clock
        return self._differentiate(system, belief, lambda s, _: (init(s, start_of(s, clock)), 0))[0]

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        predict = self.method.predict
        return self._differentiate(system, belief, lambda s, b: (predict(s, b, interval), 0))[0]

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        (layout, indices), own = self._places(system.structure), belief.own
        inner = _of_the_filter(own)

        def rehearse(values: Array, change: Array) -> PyTree:
            """The filter's prediction of the outputs, as it moves with the parameters."""
            mean = belief.state.mean + matvec(own["rpe_mean_slopes"], change)
            start = belief._replace(state=belief.state._replace(mean=mean), own=inner)
            end, update = self.method.update(self._at(system, values + change), start, measurement)
            return update.observation.mean, (update, end.fault)

        zero, old = jnp.zeros(layout.size), Gaussian(own["rpe_values"], own["rpe_factor"])
        slopes, (before, fault) = jax.jacfwd(rehearse, argnums=1, has_aux=True)(old.mean, zero)
        lasting = self._lasting(system.structure)
        noise = before.observation.factor if lasting else before.observation.noise
        if self._spreads["error_sd"]:
            noise = self._factor("error_sd", system.outputs, "an output")
        magnitude = matvec(jnp.abs(slopes), jnp.sqrt(variances(old.factor)))
        seen = Observation(before.observation.mean, matmul(slopes, old.factor), noise, magnitude)
        new, _, fault = condition(old, seen, measurement.values, before.present, fault)

        pairs = zip(indices, layout.shapes, strict=True)
        limits = zip(*(system.structure.entries[i].limits(s) for i, s in pairs), strict=True)
        lower, upper = (layout.pack(dict(zip(self._names, side, strict=True))) for side in limits)
        values = jnp.where(new.mean < lower, lower, jnp.where(new.mean > upper, upper, new.mean))
        wander = jnp.where(jnp.any(before.present), self._factor("noise", layout), 0)
        wanders = self._factor("noise", layout).any(axis=1)
        is_lasting = layout.pack({name: float(name in lasting) for name in self._names}) > 0
        change = jnp.where(is_lasting | ~wanders, values - old.mean, 0)
        mean = system.clip(belief.state.mean + matvec(own["rpe_mean_slopes"], change))
        own = own | {"rpe_values": values, "rpe_factor": compress(new.factor, wander)}
        belief = belief._replace(state=belief.state._replace(mean=mean), own=own)

        # The state's update uses the new parameters, but the error that the old ones made, less
        # what that move has explained.
        error = measurement.values - seen.mean - matvec(slopes, change)
        shifted = measurement._replace(values=error + rehearse(values, zero)[0])
        take_in = functools.partial(self.method.update, measurement=shifted.only(before.present))
        belief, after = self._differentiate(system, belief._replace(fault=fault), take_in)
        extras = after.extras | {"parameters": Moments._of(layout, values, new.factor)}
        correction = before.correction._replace(gain=after.correction.gain)
        update = before._replace(correction=correction, extras=extras)
        return belief, update


def _of_the_filter(own: dict[str, Array]) -> dict[str, Array]:
    return {name: value for name, value in own.items() if not name.startswith("rpe_")}
