"""Where the public names come from."""

import jaxest.petab as petab
import jaxest.signals as signals
import jaxest.solvers as solvers
from jaxest._analysis.diagnose import diagnose
from jaxest._analysis.observability import observability
from jaxest._data.data import Data
from jaxest._data.read import read, read_runs
from jaxest._dynamics.discretize import discretize
from jaxest._dynamics.gains import place_poles, steady_state_gain
from jaxest._dynamics.integrator import Integrator
from jaxest._dynamics.linearize import linearize
from jaxest._dynamics.simulate import simulate
from jaxest._dynamics.simulation import Simulation
from jaxest._dynamics.steady_state import steady_state
from jaxest._errors import InputError, NumericalError
from jaxest._filters.adaptive import AdaptiveNoise
from jaxest._filters.ekf import EKF
from jaxest._filters.enkf import EnKF
from jaxest._filters.luenberger import Luenberger
from jaxest._filters.mhe import MHE
from jaxest._filters.online import Online
from jaxest._filters.particles import ParticleFilter
from jaxest._filters.results import FilterResult, StateEstimate
from jaxest._filters.rpe import RPE
from jaxest._filters.ukf import UKF
from jaxest._filters.verbs import filter, forecast, log_likelihood, smooth
from jaxest._fitting.check_gradients import check_gradients
from jaxest._fitting.experiments.design import design
from jaxest._fitting.fit import em, fit, fit_each
from jaxest._fitting.objectives.error_models import Huber, Logarithmic, Relative, StudentT
from jaxest._fitting.objectives.least_squares import EquationError, LeastSquares
from jaxest._fitting.objectives.likelihood import Likelihood
from jaxest._fitting.optimisers.em import EM
from jaxest._fitting.optimisers.gauss_newton import GaussNewton
from jaxest._fitting.problem.gradients import FiniteDifference, ForwardMode, ReverseMode
from jaxest._fitting.result import FitResult
from jaxest._model.declarations import Covariance, LogNormal, Normal, Param
from jaxest._model.model import Model
from jaxest._model.tracking import track
