"""`design`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxest._arrays import on_device
from jaxest._data.data import Data
from jaxest._design.goal import Goal, goal_of
from jaxest._design.information import Setting, needs_draws
from jaxest._design.limits import Limits, descend_within, sides_of
from jaxest._design.plan import Plan
from jaxest._design.result import Design
from jaxest._design.search import Assessor, descend
from jaxest._errors import InputError, NumericalError, check_type, listing, whole_number
from jaxest._filters.runs import Run
from jaxest._fitting.result import FitResult
from jaxest._integrate import Integrator, check_integrator
from jaxest._loss.loss import places
from jaxest._loss.objectives.error_models import Errors
from jaxest._model.model import Model, check_model
from jaxest._simulate.simulate import key_data, simulate

_INNOVATIONS, _MOST_DRAWS = 200, 8
"""With process noise, a search uses runs enough for so many innovations, within that limit."""
_RANKING_DRAWS, _FINAL_DRAWS = 32, 256


def design(
    model: Model,
    plan: Data,
    *,
    vary: Mapping[str, tuple[float, float]],
    of: str | Sequence[str] | Callable[[Any], Mapping[str, Any]] | None = None,
    after: FitResult | None = None,
    limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    starts: int = 8,
    key: Any = 0,
    integrator: Integrator | None = None,
    progress: bool | None = None,
) -> Design:
    """Find the sampling times and inputs that determine the model's `Param`s best.

    It minimises the determinant of the covariance that the Fisher information promises at the
    model's values. Ctrl-C returns the best design so far.

    Args:
        model: The model, with the measurement noise to expect.
        plan: A first idea of the experiment. Its output cells that are not NaN mark what will be
            measured; their values do not matter.
        vary: `(lower, upper)` for `"time"`, which moves the measurements, and for inputs or
            events, each of whose values in the plan is then chosen anew at its time.
        of: The parameters that matter, by name, or a function of `p` that returns a dict of
            quantities. The other parameters are still estimated. By default all matter.
        after: An earlier fit, whose data will be fitted together with the new. It gives the
            values, the error model and, for a sum of squares, the level of the noise.
        limits: `(lower, upper)` by state or output, with None for no limit. The noise-free run
            keeps within them from its start to its last row, between the rows too.
        starts: How many searches to run: from the plan, and from random designs.
        key: The seed or JAX key for those, and for process noise.
        integrator: How to integrate a `drift` model.
        progress: As for `fit`.
    """
    if check_model(model).varies:
        raise InputError(
            "design plans one run, which says little about a variability; plan for the typical "
            "values, with model.replace(variability=None)."
        )
    check_type("The plan", plan, Data, "a jaxest.Data")
    free, goal = Plan(model._structure, plan, vary), goal_of(model, plan, of, after)
    integrator, sides = check_integrator(integrator), sides_of(limits, model._structure)
    seed = np.asarray(key_data(0 if key is None else key)).tolist()
    points = free.starts(whole_number("starts", starts), np.random.default_rng(seed))
    setting = _setting(goal, free, after, integrator, Run("new", goal.model, plan))
    assessor = Assessor(setting, free, len(points) + 1, seed)
    kept = Limits(setting, free, sides) if sides else None
    if kept:
        found, is_finished = descend_within(assessor, kept, points, progress)
    else:
        found, is_finished = descend(assessor, free, points, progress)
        # The plan, as far as it lies within the bounds, is a candidate too.
        found.append(found[0]._replace(point=points[0], value=0, gradient=1 + 0 * points[0]))
    found = [own for own in found if np.isfinite(own.value)]
    if len(found) < 1 + (not sides):
        _refuse(goal.model, plan, integrator)
    designed = assessor.information([own.point for own in found], _RANKING_DRAWS)
    most = np.nanmax([np.diag(own) for own in designed], axis=0)
    best = found[int(np.argmin([goal.merit(own, most) for own in designed]))]
    planned, chosen = assessor.information([None, best.point], _FINAL_DRAWS)
    if not np.isfinite(planned).all():
        _refuse(goal.model, plan, integrator)

    calmed = free.calmed(best.point, idle=best.gradient == 0)
    data = free.data(calmed if not kept or kept.hold(calmed) else best.point)
    outputs = simulate(goal.model, data, integrator=integrator, throw=False)._outputs
    blanks = np.stack([data[name] for name in model.output_names], axis=1)
    filled = data._overwritten(model.output_names, blanks + np.asarray(outputs))
    filled._time_unit = data._time_unit
    notes = _cautions(goal, chosen, np.nansum([planned, *designed], axis=0))
    notes += [] if is_finished else ["The search was interrupted, so better designs may exist."]
    for note in notes:
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    remarks = [f"Warning: {note}" for note in notes]
    return Design(goal, integrator, (filled, plan), (chosen, planned), remarks)


def _setting(
    goal: Goal, plan: Plan, after: FitResult | None, integrator: Integrator, run: Run
) -> Setting:
    structure, errors, levels = goal.model._structure, Errors(), None
    if after is not None:
        fit = after._fitted("A design")
        if fit.objective is None and not after._record.has_plain_errors:
            raise InputError("A saved fit does not hold its error model; load it with its data.")
        errors = errors if fit.objective is None else fit.objective._errors
        seen = fit.noise_levels(structure.outputs.labels)
        levels = None if np.isnan(seen).all() else seen
    if errors.tails is not None or errors.counts is not None:
        raise InputError(
            "design assumes Gaussian errors, but the earlier fit has heavy tails or counts."
        )
    if levels is None and not structure.random and not structure.noise_widths[2]:
        raise InputError("A design needs the noise to expect; give the model a measurement_noise.")
    pairs = -(-_INNOVATIONS // (2 * plan.cells))
    draws = min(2 * pairs, _MOST_DRAWS) if needs_draws(structure) else 1
    return Setting(
        model=goal.model,
        integrator=integrator,
        values=on_device(goal.values),
        scales=on_device(goal.scales),
        known=on_device(goal.known),
        targets=on_device(goal.targets),
        t0=on_device(np.array(plan.t0)),
        levels=None if levels is None else on_device(levels),
        errors=errors,
        entries=places(run, goal.unknowns)[0],
        interpolated=plan.interpolated,
        draws=draws,
    )


def _refuse(model: Model, plan: Data, integrator: Integrator) -> None:
    simulate(model, plan, integrator=integrator)
    raise NumericalError(
        "The plan's information, or its gradient, is not finite. Give every measured output a "
        "measurement_noise, and look for a root or logarithm of a state that is zero."
    )


def _cautions(goal: Goal, designed: np.ndarray, together: np.ndarray) -> list[str]:
    """`together` is the information of all the designs that were tried."""
    labels, notes = np.array(goal.labels, object), []
    hopeless = np.isinf(goal.stderr(together))
    if hopeless.any():
        notes.append(
            f"No design within these bounds can identify {listing(labels[hopeless])}. Measure "
            "something else, or fix one of the parameters."
        )
    if (rest := np.isinf(goal.stderr(designed)) & goal.wanted & ~hopeless).any():
        notes.append(
            f"This one run cannot identify {listing(labels[rest])}, though several different ones "
            "could; plan more measurements."
        )
    return notes
