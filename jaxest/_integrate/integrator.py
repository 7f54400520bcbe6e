"""How a drift model is integrated."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxest._errors import InputError, check_type, positive_number, suggestion, whole_number
from jaxest._linalg.dense import epsilon
from jaxest._names import Layout


class Integrator(eqx.Module):
    """How to integrate a `drift` model. The default is adaptive and safe on stiff models.

    Args:
        solver: Any diffrax ODE solver; by default `jaxest.solvers.Rodas4()`.
        rtol: The error allowed per step, relative to each state. In a filter, an sd and an
            uncertain mean may err by up to a hundred times this share of the sd.
        atol: The error allowed per step, relative to each state's scale.
        steps: A fixed number of equal steps between two rows, with no error control.
        scale: Scales by state, in the state's unit. A state's scale is otherwise what it would
            move from row to row at its present rate, so that it is followed however far it falls.
        max_steps: The most steps to attempt between two rows.
        max_step: The longest step, in the unit of time: for a narrow smooth pulse, which no
            comparison in the model marks.
    """

    _solver: Any = eqx.field(static=True)
    """None for the default, so that stored code runs without importing diffrax."""
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    scale: tuple[tuple[str, float], ...] = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_step: float | None = eqx.field(static=True)
    _depth: float = eqx.field(static=True)
    """The least share of a state's peak that its scale may fall to."""

    def __init__(
        self,
        solver: Any = None,
        *,
        rtol: float = 1e-6,
        atol: float = 1e-9,
        steps: int | None = None,
        scale: Mapping[str, float] | None = None,
        max_steps: int = 100_000,
        max_step: float | None = None,
    ) -> None:
        if solver is not None:
            from jaxest._integrate.adapter import check_solver
            from jaxest._integrate.solvers import Rodas4

            check_solver(solver, adaptive=steps is None)
            solver = None if type(solver) is Rodas4 else solver
        self._solver, self._depth = solver, 0.0
        check_type("scale", scale or {}, Mapping, "a dict by state")
        self.rtol, self.atol = positive_number("rtol", rtol), positive_number("atol", atol)
        self.steps = None if steps is None else whole_number("steps", steps)
        self.max_steps = whole_number("max_steps", max_steps)
        self.max_step = None if max_step is None else positive_number("max_step", max_step)
        if steps is not None and max_step is not None:
            raise InputError("max_step limits adaptive steps, so it does not go with steps=.")
        given = (scale or {}).items()
        self.scale = tuple((n, positive_number(f"The scale of {n!r}", value)) for n, value in given)

    @property
    def solver(self) -> Any:
        """The diffrax solver."""
        from jaxest._integrate.solvers import Rodas4

        return Rodas4() if self._solver is None else self._solver


def check_integrator(integrator: Any) -> Integrator:
    if integrator is None:
        return Integrator()
    check_type("integrator", integrator, Integrator, "an Integrator, such as Integrator(solver)")
    return integrator


def set_scales(integrator: Integrator, states: Layout) -> np.ndarray:
    """The scales that the user has set, and zero for the other states."""
    scales = np.zeros(states.size)
    for name, value in integrator.scale:
        if name not in states.places:
            hint = suggestion(name, states.names)
            raise InputError(f"The Integrator's scale names {name!r}, which is not a state; {hint}")
        scales[states.indices(name)] = value
    return scales


def tolerances(integrator: Integrator) -> tuple[float, float]:
    """`rtol` and `atol`, no tighter than the working precision allows."""
    return max(integrator.rtol, 50 * epsilon()), max(integrator.atol, epsilon())


def order_of(integrator: Integrator) -> int:
    from jaxest._integrate import adapter

    return adapter.order_of(integrator.solver)
