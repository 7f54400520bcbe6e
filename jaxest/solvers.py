"""Stiff ODE solvers that follow diffrax's interface.

They work in `jaxest.Integrator` and in `diffrax.diffeqsolve`.
"""

import typing as _typing

__all__ = ["ImplicitEuler", "Rodas4"]

if _typing.TYPE_CHECKING:
    from jaxest._integrate.solvers import ImplicitEuler, Rodas4
else:

    def __getattr__(name: str) -> object:
        """A solver, imported late: diffrax takes a while, and stored code runs without it."""
        if name not in __all__:
            raise AttributeError(f"module 'jaxest.solvers' has no attribute {name!r}")
        from jaxest._integrate import solvers

        return getattr(solvers, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
