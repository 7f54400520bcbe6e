"""Differentiable state and parameter estimation for process models."""

import os as _os

import jax as _jax

# Before the other imports, so that no array is ever made in float32 by accident.
if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from jaxest import signals, solvers
from jaxest._analysis.diagnose import diagnose
from jaxest._analysis.observability import observability
from jaxest._data.data import Data
from jaxest._data.read import read
from jaxest._dynamics.discretize import discretize
from jaxest._dynamics.gains import place_poles, steady_state_gain
from jaxest._dynamics.integrator import Integrator
from jaxest._dynamics.linearize import linearize
from jaxest._dynamics.simulate import simulate
from jaxest._dynamics.simulation import Simulation
from jaxest._errors import InputError, NumericalError
from jaxest._filters.adaptive import AdaptiveNoise
from jaxest._filters.ekf import EKF
from jaxest._filters.luenberger import Luenberger
from jaxest._filters.online import Online
from jaxest._filters.results import FilterResult, StateEstimate
from jaxest._filters.rpe import RPE
from jaxest._filters.ukf import UKF
from jaxest._filters.verbs import filter, forecast, log_likelihood, smooth
from jaxest._fitting.check_gradients import check_gradients
from jaxest._fitting.fit import em, fit, fit_each
from jaxest._fitting.objectives.error_models import Huber, Logarithmic, Relative, StudentT
from jaxest._fitting.objectives.least_squares import EquationError, LeastSquares
from jaxest._fitting.objectives.objective import Likelihood
from jaxest._fitting.optimisers.em import EM
from jaxest._fitting.optimisers.gauss_newton import GaussNewton
from jaxest._fitting.problem.gradients import FiniteDifference, ForwardMode, ReverseMode
from jaxest._fitting.result import FitResult
from jaxest._model.declarations import Covariance, LogNormal, Normal, Param
from jaxest._model.model import Model
from jaxest._model.tracking import track

__version__ = "0.1.0"

__all__ = [
    "EKF",
    "EM",
    "RPE",
    "UKF",
    "AdaptiveNoise",
    "Covariance",
    "Data",
    "EquationError",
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
    "Model",
    "Normal",
    "NumericalError",
    "Online",
    "Param",
    "Relative",
    "ReverseMode",
    "Simulation",
    "StateEstimate",
    "StudentT",
    "check_gradients",
    "diagnose",
    "discretize",
    "em",
    "filter",
    "fit",
    "fit_each",
    "forecast",
    "linearize",
    "log_likelihood",
    "observability",
    "place_poles",
    "read",
    "signals",
    "simulate",
    "smooth",
    "solvers",
    "steady_state_gain",
    "track",
]
