"""Where the public names come from."""

import jaxest.petab as petab
import jaxest.signals as signals
import jaxest.solvers as solvers
from jaxest._data.data import Data
from jaxest._data.read import read, read_runs
from jaxest._design.design import design
from jaxest._errors import InputError, NumericalError
from jaxest._export.api import export
from jaxest._filters.api import filter, forecast, log_likelihood, smooth
from jaxest._filters.diagnose import diagnose
from jaxest._filters.method import Method
from jaxest._filters.methods.adaptive import AdaptiveNoise
from jaxest._filters.methods.ekf import EKF
from jaxest._filters.methods.enkf import EnKF
from jaxest._filters.methods.luenberger import Luenberger
from jaxest._filters.methods.mhe import MHE
from jaxest._filters.methods.particles import ParticleFilter
from jaxest._filters.methods.rpe import RPE
from jaxest._filters.methods.ukf import UKF
from jaxest._filters.online.online import Online
from jaxest._filters.results import FilterResult, StateEstimate
from jaxest._fitting.api import em, fit
from jaxest._fitting.check_gradients import check_gradients
from jaxest._fitting.each import fit_each
from jaxest._fitting.estimate import estimate
from jaxest._fitting.loss_function import loss_function
from jaxest._fitting.result import FitResult
from jaxest._integrate.integrator import Integrator
from jaxest._linear.gains import place_poles, steady_state_gain
from jaxest._linear.linearize import linearize
from jaxest._linear.observability import observability
from jaxest._linear.steady_state import steady_state
from jaxest._loss.gradients import FiniteDifference, ForwardMode, ReverseMode
from jaxest._loss.objectives.counts import NegativeBinomial, Poisson
from jaxest._loss.objectives.distributions import ErrorDistribution, Huber, StudentT
from jaxest._loss.objectives.error_models import Logarithmic, Relative
from jaxest._loss.objectives.least_squares import EquationError, LeastSquares
from jaxest._loss.objectives.likelihood import Likelihood
from jaxest._loss.objectives.objective import Objective
from jaxest._model.declarations import Autocorrelated, Covariance, LogNormal, Normal, Param
from jaxest._model.model import Model
from jaxest._model.tracking import track
from jaxest._optimise.optimisers.em import EM
from jaxest._optimise.optimisers.gauss_newton import GaussNewton
from jaxest._optimise.optimisers.multiple_shooting import MultipleShooting
from jaxest._selection.comparison import compare
from jaxest._selection.cross_validation import cross_validate
from jaxest._selection.sensitivity.api import sensitivity
from jaxest._selection.sensitivity.sobol import Sobol
from jaxest._simulate.discretize import discretize
from jaxest._simulate.simulate import simulate
from jaxest._simulate.simulation import Simulation
