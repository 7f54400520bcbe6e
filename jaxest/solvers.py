"""Stiff ODE solvers that follow diffrax's interface.

They work in `jaxest.Integrator` and in `diffrax.diffeqsolve`.
"""

from jaxest._dynamics.solvers import ImplicitEuler, Rodas4

__all__ = ["ImplicitEuler", "Rodas4"]
