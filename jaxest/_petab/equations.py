"""The functions of a model, from the equations of a network."""

import functools
import itertools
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
        roots = {n: (at_start(own), network.guesses[n]) for n, own in network.residuals.items()}
        self._network, self.formulas = network, Formulas(network.definitions, roots)
        for expression in *network.rates.values(), *self.starts().values():
            self.formulas.leaves(expression)  # This refuses what is undefined or circular.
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
        """A state that starts at a plain number is declared so, for `with_values` to reach it."""
        network, scope = self._network, self.formulas.at(0.0, None, None, None)
        starts = {network.state_name(name): value for name, value in self.starts().items()}
        parts: list[Any] = []
        is_formula = {name: bool(self.formulas.leaves(own)) for name, own in starts.items()}
        for is_open, own in itertools.groupby(starts, is_formula.get):
            group = {name: starts[name] for name in own}
            if is_open:
                parts.append(OfInputs(functools.partial(self.function(group), 0.0, None)))
            else:
                parts.append({name: float(scope(value)) for name, value in group.items()})
        latches = {_latch(event): float(event.was_true) for event in network.events}
        return [*parts, self._idle() | latches | network.guesses]

    def _idle(self) -> dict[str, float]:
        """A model in which nothing has dynamics gets a state, so that it runs like any other."""
        return {} if self._network.rates or self._network.events else {"(none)": 0.0}

    def algebraic(self) -> Function | None:
        return self.function(self._network.residuals) if self._network.residuals else None

    def drift(self, speed: sp.Basic) -> Any:
        network = self._network

        def drift(*point: Any) -> dict[str, ArrayLike]:
            scope = self.formulas.at(*point)
            rates = {network.state_name(n): scope(speed * r) for n, r in network.rates.items()}
            latches = {_latch(e): jnp.where(scope(e.trigger), 0.0, 0.0) for e in network.events}
            return rates | latches | self._idle()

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
                fires &= (event.is_persistent or now()(event.trigger)) & then(event.is_due)
                scope = then if event.uses_trigger_time else now()
                values = {n: scope.needed_if(fires, v) for n, v in event.assignments.items()}
                states |= self._assigned((t, states, u, p), values, fires)
        spoilt, scope = jnp.where(jnp.any(jnp.stack(due())), jnp.nan, 0.0), now()
        states |= {_latch(e): jnp.where(scope(e.trigger), 1.0, 0.0) + spoilt for e in events}
        return {name: value for name, value in states.items() if name not in network.residuals}

    def _assigned(self, point: Any, values: Any, fires: Any) -> dict[str, Any]:
        """The states after an event, in which a concentration is one in the old volume."""
        (t, x, u, p), network, new = point, self._network, {}
        before = self.formulas.at(t, dict(x), u, p)
        for name, value in values.items():
            state, size = network.state_name(name), before(network.stored(name, sp.S.One))
            new[state] = jnp.where(fires, size * value, x[state])
        after = self.formulas.at(t, x | new, u, p)
        for name, volume in network.diluted.items():
            new[name] = new.get(name, x[name]) * (before(volume) / after(volume))
        return new

    def restart(self, changes: Mapping[str, tuple[sp.Basic, sp.Basic]]) -> Function:
        """The event that gives ids their values, where their flags are one.

        Unlike an SBML event, a PEtab condition keeps concentrations when it changes a volume.
        """
        amounts = self._network.amounts
        values = {name: symbol(name) for name in amounts} | {
            name: sp.Piecewise((value, sp.Eq(flag, 1)), (symbol(name), True))
            for name, (flag, value) in changes.items()
        }

        def jump(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
            new = self.function(values)(t, x, u, p)
            plain = {name: value for name, value in new.items() if name not in amounts}
            after = self.formulas.at(t, contents(x) | plain, u, p)
            return plain | {f"{name}.amount": new[name] * after(v) for name, v in amounts.items()}

        return jump

    def settle(self, model: Model) -> Function:
        """The event that takes a model of these equations to its steady state."""
        inner = model.replace(initial=dict.fromkeys(model.state_names, 1.0))

        def jump(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
            values = contents(p) | {f"initial.{name}": x[name] for name in x}
            inputs = {name: u[name] for name in model.input_names}
            found = steady_state(inner.with_values(values), inputs, time=t)
            return {name: found[name] for name in x if name not in self._network.residuals}

        return jump
