"""What later calculations need to know of a fit, whether it was just made or loaded."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxest._errors import InputError, listing
from jaxest._filters.runs import Run, split_runs
from jaxest._inference.resampling.replicates import spreads_of
from jaxest._inference.uncertainty import Assessment
from jaxest._loss.gradients import FiniteDifference, ForwardMode, GradientMode
from jaxest._loss.loss import models_at
from jaxest._loss.objectives.objective import Misfit
from jaxest._loss.parameters.unknowns import Unknowns, name_in
from jaxest._model.model import Model
from jaxest._propagate.matching import given_by_sheet


@dataclasses.dataclass(frozen=True)
class Fitted:
    unknowns: Unknowns
    values: np.ndarray
    runs: Sequence[Run]
    models: Mapping[str, Model]
    """Those of the runs, at the estimates."""
    context: Assessment | None
    """None if the fit was loaded."""

    @property
    def objective(self) -> Misfit | None:
        return None if self.context is None else self.context.problem.objective

    def mode_for(self) -> GradientMode:
        """The mode for many results: differences, if the fit went by them."""
        by_differences = (fit := self.context) and not fit.settings.mode_for(fit.problem)._is_exact
        return FiniteDifference(central=True) if by_differences else ForwardMode()

    def are_alike(self) -> bool:
        """Whether one model at one set of values serves all the runs."""
        entries = (entry for run in self.runs for entry in run.model._structure.entries)
        shared = all(run.model is self.runs[0].model for run in self.runs)
        return len(self.runs) == 1 or (shared and not any(entry.per_run for entry in entries))

    def differ_by_sheet(self) -> bool:
        given = (given_by_sheet(run.model._structure, run.data) for run in self.runs)
        return len(self.runs) > 1 and any(given)

    def at_estimates(self, data: Any) -> list[tuple[str, Run]]:
        """Each given run's name, and it with its model at the estimates, named as in the fit.

        A run is known by its name in a dict, or by being one that was fitted.
        """
        models = models_at(self.runs, self.unknowns, self.values)
        first, found = next(iter(models.values())), []
        for run in split_runs(first, data):
            names = [run.name] if isinstance(data, Mapping) and run.name in self.models else []
            same = run.data, run.with_outputs().data
            names += [known.name for known in self.runs if any(known.data is d for d in same)]
            is_new = isinstance(data, Mapping) or run.model is not first
            has_own = any(e.per_run and run.estimates(e) for e in first._structure.entries)
            is_shared = all(known.model is self.runs[0].model for known in self.runs)
            is_alike = self.are_alike() or (is_shared and not has_own)
            names += [self.runs[0].name] if is_alike and not (is_new and has_own) else []
            if run.model is not first:
                own = run._replace(name=names[0] if names else "")
                estimates = self.unknowns.by_name(self.values)
                keys = {
                    e.name: name_in(own, e)
                    for e in own.model._structure.entries
                    if own.estimates(e)
                }
                values = {key: estimates[name] for key, name in keys.items() if name in estimates}
                self._check_guesses(run, [key for key in keys if key not in values])
                own = own._replace(model=own.model.with_values(values))
            elif names:
                own = Run(names[0], models[names[0]], run.data)
            else:
                raise InputError(
                    "The runs of this fit have models or values of their own. Pass a dict that "
                    f"names one of {listing(self.models)}, or a list with a (model, data) pair."
                )
            found.append((run.name, own.with_constants()))
        return found

    def _check_guesses(self, run: Run, names: Sequence[str]) -> None:
        """Refuse or warn of `Param`s without an estimate. One that was held serves as it did."""
        fitted = [own.model.free_values() for own in self.runs]
        estimated = {member.entry.name for member in self.unknowns.parts}
        for name in (n for n in names if n in estimated or not any(n in own for own in fitted)):
            value = run.model.free_values()[name]
            if any(name in own and eqx.tree_equal(own[name], value) for own in fitted):
                raise InputError(
                    f"{run.name!r} is a new run, for which the fit has no value of {name!r}. Fit "
                    "it together with the others and name it in a dict, or pass a model in which "
                    "that is a plain number."
                )
            warnings.warn(
                f"The fit has no estimate of {name!r} for {run.name!r}, so the model's value is "
                "taken as exact. If it is only a guess, fit this run together with the others.",
                stacklevel=5,
            )

    def noise_levels(self, outputs: Sequence[str]) -> np.ndarray:
        """The factor on each output's sd that a sum of squares has found; NaN if unseen.

        Where the model gives no sd, it counts as one.
        """
        levels = dict.fromkeys(outputs, np.nan)
        if (context := self.context) is None or not context.problem.objective._is_squares:
            return np.array(list(levels.values()))
        problem = context.problem
        parts = zip(self.runs, problem.comparisons(context.best), spreads_of(context), strict=True)
        for run, compared, spread in parts:
            for column, name in enumerate(problem.objective._columns(run.model, run.data)):
                if name in levels and (used := np.isfinite(compared.residuals[:, column])).any():
                    levels[name] = spread[used, column].max()
        return np.array(list(levels.values()))
