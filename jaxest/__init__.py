"""Differentiable state and parameter estimation for process models."""

import typing as _typing

from jaxest._precision import default_to_float64 as _default_to_float64

_default_to_float64()

if _typing.TYPE_CHECKING:
    from jaxest._public import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "EKF",
    "EM",
    "MHE",
    "RPE",
    "UKF",
    "AdaptiveNoise",
    "Autocorrelated",
    "Covariance",
    "Data",
    "EnKF",
    "EquationError",
    "ErrorDistribution",
    "FilterResult",
    "FiniteDifference",
    "FitResult",
    "ForwardMode",
    "GaussNewton",
    "Huber",
    "InputError",
    "Integrator",
    "LeastSquares",
    "Likelihood",
    "LogNormal",
    "Logarithmic",
    "Luenberger",
    "Method",
    "Model",
    "MultipleShooting",
    "NegativeBinomial",
    "Normal",
    "NumericalError",
    "Objective",
    "Online",
    "Param",
    "ParticleFilter",
    "Poisson",
    "Relative",
    "ReverseMode",
    "Simulation",
    "Sobol",
    "StateEstimate",
    "StudentT",
    "check_gradients",
    "compare",
    "cross_validate",
    "design",
    "diagnose",
    "discretize",
    "em",
    "estimate",
    "export",
    "filter",
    "fit",
    "fit_each",
    "forecast",
    "linearize",
    "log_likelihood",
    "loss_function",
    "observability",
    "petab",
    "place_poles",
    "read",
    "read_runs",
    "sensitivity",
    "signals",
    "simulate",
    "smooth",
    "solvers",
    "steady_state",
    "steady_state_gain",
    "track",
]


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """The library loads at the first use of a name, so that `jaxest --help` needs no JAX."""
        if name not in __all__:
            raise AttributeError(f"module 'jaxest' has no attribute {name!r}")
        from jaxest._garbage import without_collections

        with without_collections(lasting=True):
            from jaxest import _public

        globals().update({key: getattr(_public, key) for key in __all__})
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
