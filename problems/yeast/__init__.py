"""Fed-batch baker's yeast, observed through its off-gas (Franken, TU Eindhoven, 1993).

The thesis prints its stoichiometry and its observers, but no kinetics, feed or tuning, so the
scenarios are our reconstructions.
"""

from .analytical import analytical_observer, sensitivities, smooth_growth_rate
from .model import observer_model, plant_model, scenario
from .predictor import Arx, resample
from .recursive import asymptotic_observer, recursive_estimate
from .study import measure, run, true_run

__all__ = [
    "Arx",
    "analytical_observer",
    "asymptotic_observer",
    "measure",
    "observer_model",
    "plant_model",
    "recursive_estimate",
    "resample",
    "run",
    "scenario",
    "sensitivities",
    "smooth_growth_rate",
    "true_run",
]
