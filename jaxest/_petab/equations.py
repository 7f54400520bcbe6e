"""The functions of a model, from the equations of a network."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import sympy as sp
from jaxtyping import ArrayLike

from jaxest._errors import InputError
from jaxest._linear.steady_state import steady_state
from jaxest._model.declarations import OfInputs, Resetting
from jaxest._model.model import Model
from jaxest._model.namespace import contents
from jaxest._petab.formulas import TIME, Formulas, Scope, symbol
from jaxest._petab.sbml import Event, Network, at_start

Function = Callable[..., dict[str, Any]]
_MOST_ROUNDS = 6
"""Of events that set each other off at one moment."""


def _latch(event: Event) -> str:
    """The state that is 1 while the trigger holds, so that an event fires once."""
    return f"{event.name}.triggered"


class Equations:
    """A network as a model's functions, made once its definitions are complete."""

    def __init__(self, network: Network) -> None:
        self._network, self.formulas = network, Formulas(network.definitions)
        for event in network.events:
            for test in event.trigger.atoms(sp.Eq, sp.Ne):
                leaves = self.formulas.leaves(test)
                moving = (f"x:{network.state_name(n)}" for n, r in network.rates.items() if r != 0)
                if not leaves.isdisjoint((TIME.name, *moving)):
                    raise InputError(
                        f"The trigger of {event.name!r} tests a changing value for equality, which "
                        "is not supported; use an inequality."
                    )

    @property
    def depends_on_time(self) -> bool:
        network = self._network
        parts = *network.rates.values(), *network.residuals.values()
        parts += tuple(event.trigger for event in network.events)
        return any(TIME.name in self.formulas.leaves(part) for part in parts)

    def function(self, expressions: Mapping[str, sp.Basic]) -> Function:
        def evaluate(*point: Any) -> dict[str, ArrayLike]:
            scope = self.formulas.at(*point)
            return {name: scope(expression) for name, expression in expressions.items()}

        return evaluate

    def where_defined(self, expressions: Mapping[str, sp.Basic], otherwise: float) -> Function:
        """A function for outputs or noises, which need no value where they are not measured."""

        def evaluate(*point: Any) -> dict[str, ArrayLike]:
            scope, values = self.formulas.at(*point), {}
            for name, expression in expressions.items():
                values[name] = scope(expression)
                if self.formulas.is_risky(expression):
                    fine = jnp.isfinite(values[name])
                    values[name] = jnp.where(fine, scope.needed_if(fine, expression), otherwise)
            return values

        return evaluate

    def starts(self) -> dict[str, Any]:
        """What the state of each id holds at the start."""
        network = self._network
        return {name: at_start(network.stored(name, symbol(name))) for name in network.rates}

    def initial(self) -> list[Any]:
        network = self._network
        start = self.function({network.state_name(n): v for n, v in self.starts().items()})
        latches = {_latch(event): float(event.was_true) for event in network.events}
        values = (network.definitions.get(f"initial.{n}", sp.S.One) for n in network.residuals)
        guesses = (float(value) if value.is_Number else 1.0 for value in values)
        rest = latches | dict(zip(network.residuals, guesses, strict=True))
        return [OfInputs(lambda u, p: start(0.0, None, u, p)), rest]

    def algebraic(self) -> Function | None:
        return self.function(self._network.residuals) if self._network.residuals else None

    def drift(self, speed: sp.Basic) -> Any:
        network = self._network

        def drift(*point: Any) -> dict[str, ArrayLike]:
            scope = self.formulas.at(*point)
            rates = {network.state_name(n): scope(speed * r) for n, r in network.rates.items()}
            latches = {_latch(e): jnp.where(scope(e.trigger), 0.0, 0.0) for e in network.events}
            return rates | latches

        return Resetting(drift, self._reset) if network.events else drift

    def _reset(self, t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        network, states = self._network, contents(x)

        def now() -> Scope:
            return self.formulas.at(t, dict(states), u, p)

        def due() -> list[Any]:
            scope = now()
            return [jnp.logical_and(scope(e.trigger), states[_latch(e)] < 0.5) for e in events]

        events = network.events
        assigned = {f"x:{network.state_name(n)}" for event in events for n in event.assignments}
        chained = sum(not assigned.isdisjoint(self.formulas.leaves(e.trigger)) for e in events)
        for _ in range(min(1 + chained, _MOST_ROUNDS)):
            then, firing = now(), due()
            states |= {_latch(e): jnp.where(then(e.trigger), 1.0, 0.0) for e in events}
            for event, fires in zip(events, firing, strict=True):
                fires = fires if event.is_persistent else fires & now()(event.trigger)
                scope = then if event.uses_trigger_time else now()
                values = {n: scope.needed_if(fires, v) for n, v in event.assignments.items()}
                # Volumes come first, since a concentration is assigned in the new one.
                for name in sorted(values, key=network.amounts.__contains__):
                    value, state = now()(network.stored(name, sp.S.One)), network.state_name(name)
                    states[state] = jnp.where(fires, value * values[name], states[state])
        spoilt, scope = jnp.where(jnp.any(jnp.stack(due())), jnp.nan, 0.0), now()
        states |= {_latch(e): jnp.where(scope(e.trigger), 1.0, 0.0) + spoilt for e in events}
        return {name: value for name, value in states.items() if name not in network.residuals}

    def restart(self, chosen: Mapping[str, sp.Basic]) -> Function:
        """The event that puts ids back to their initial values, where their flag is one."""
        network, starts = self._network, self.starts()
        values = {
            (state := network.state_name(name)): sp.Piecewise(
                (starts[name], sp.Eq(flag, 1)), (symbol(f"x:{state}"), True)
            )
            for name, flag in chosen.items()
        }
        return self.function(values)

    def settle(self, model: Model) -> Function:
        """The event that takes a model of these equations to its steady state."""
        inner = model.replace(initial=dict.fromkeys(model.state_names, 1.0))

        def jump(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
            values = contents(p) | {f"initial.{name}": x[name] for name in x}
            inputs = {name: u[name] for name in model.input_names}
            found = steady_state(inner.with_values(values), inputs, time=t)
            return {name: found[name] for name in x if name not in self._network.residuals}

        return jump
