"""One step of an ODE solver, and the control of steps over an interval."""

from jaxest._integrate.accuracy import Memory, SpreadChange, StepDiagnostics
from jaxest._integrate.control import Controller
from jaxest._integrate.effort import Effort
from jaxest._integrate.events.crossings import Locator
from jaxest._integrate.events.regime import Piece
from jaxest._integrate.integrator import Integrator, check_integrator, set_scales, tolerances
from jaxest._integrate.loop import Progress, stepping_loop
from jaxest._integrate.step import Step, legendre, noise_terms
from jaxest._integrate.timeline import Clock, Interval, anchored, check_row, needs_of
