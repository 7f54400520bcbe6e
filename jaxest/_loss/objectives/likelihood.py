"""The likelihood of a filter's innovations, as an objective."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxest._data.data import Data
from jaxest._data.rows import Row, Rows
from jaxest._errors import InputError, UnfitError, whole_number
from jaxest._filters.api import check_method
from jaxest._filters.gaussian.moments import available
from jaxest._filters.gaussian.update import Update, rejected_density
from jaxest._filters.loop import Carry, run
from jaxest._filters.marginal import Cells, Mode, by_quadrature, laplace
from jaxest._filters.method import Method
from jaxest._integrate import check_integrator
from jaxest._jax import is_traced, select, with_fields
from jaxest._linalg.dense import epsilon
from jaxest._loss.objectives.counts import NegativeBinomial, Poisson, check_counts
from jaxest._loss.objectives.error_models import Errors, ScaledSystem
from jaxest._loss.objectives.objective import Comparison, Expected, Misfit, Terms, Weights
from jaxest._loss.objectives.own import OwnFunction
from jaxest._model.autocorrelation import times_along
from jaxest._model.model import Model, system_of
from jaxest._model.structure import ModelStructure
from jaxest._model.system import System
from jaxest._simulate.simulate import new_run, run_forwards
from jaxest._status import Status


class Likelihood(Misfit):
    """The negative log-likelihood of a filter's innovations, plus that of any priors.

    Args:
        method: The filter; by default `EKF()`.
        errors: `Relative()` or `Logarithmic()`; `StudentT()` or `Huber()`; or one of each. Or
            `Poisson()` or `NegativeBinomial()`, for the outputs without `measurement_noise`. Heavy
            tails and counts need a model without process noise or initial uncertainty.
        quadrature: For one or two effects of a `variability`, the nodes for each of adaptive
            Gauss-Hermite quadrature, such as 9. One node is Laplace's approximation.
    """

    method: Method
    quadrature: int = eqx.field(static=True)

    def __init__(
        self, method: Method | None = None, *, errors: Any = None, quadrature: int = 1
    ) -> None:
        self.method, self.quadrature = check_method(method), whole_number("quadrature", quadrature)
        available(self.method._gaussian or None, "likelihood")
        if reason := self.method._cannot_fit:
            raise InputError(
                f"A fit cannot go by {type(method).__name__}, as {reason}; fit by EKF(), UKF() or "
                "EnKF(), and compare the result's log_likelihood."
            )
        self._errors, self._own = Errors.of(errors), None

    def _reweights(self, model: Model) -> bool:
        """Whether a gate's rejections are held, since the loss jumps where a value crosses it."""
        return self._gate is not None and self._filters(model)

    def _check(self, model: Model, data: Data, has_prior: bool) -> None:
        super()._check(model, data, has_prior)
        random, rows = model._structure.random, self._prepare(model, data, None)
        self.method._check_limits(rows)
        if rows.table.censoring is not None and self._errors.tails is not None:
            raise InputError("Heavy tails cannot go with limits; for outliers, use EKF(gate=...).")
        if self._errors.counts is not None:
            self._check_counts(model, data)
        elif not random and not model._structure.noise_widths[2]:
            raise InputError(
                "A model without any noise has no likelihood; give it a measurement_noise, or fit "
                "it with objective=LeastSquares()."
            )
        if random and self._errors.tails is not None:
            raise InputError(
                "Heavy tails need a model without process noise or initial uncertainty; to "
                "keep outliers out of a filter, use EKF(gate=...)."
            )
        if self._gate is not None and self._errors.tails is not None:
            raise InputError("A gate has heavy tails of its own; use either it or those of errors.")
        if model._structure.varies:
            self._check_effects(model._structure)

    def _check_counts(self, model: Model, data: Data) -> None:
        structure, kind = model._structure, type(self._errors.counts).__name__
        names = list(itertools.compress(model.output_names, self._errors.counted(structure)))
        if not names:
            raise InputError(
                f"{kind} is for the outputs without a measurement_noise, and this model has none; "
                "leave the counts out of that, and give it by name for any others."
            )
        if structure.random or self._gate is not None:
            raise InputError(
                f"{kind} cannot go with process noise, initial uncertainty or a gate; for a start "
                "that differs between runs, use variability."
            )
        if not is_traced(data) and data._has_limits(names):
            raise UnfitError(f"{kind} takes no limits; leave those values out.")
        if isinstance(self._errors.counts, Poisson | NegativeBinomial) and not is_traced(data):
            for name in names:
                check_counts(data, name)

    def _check_effects(self, structure: ModelStructure) -> None:
        if self._gate is not None:
            raise InputError(
                "A gate would reject what a run's own effects explain, so it cannot go with "
                "variability in a fit; for outliers, use errors=StudentT()."
            )
        if self.quadrature > 1 and structure.varying.size > 2:
            raise InputError(
                f"quadrature is for one or two effects, not for {structure.varying.size}."
            )
        if any(code.has_only_reverse_mode for _, code in structure.code):
            raise InputError(
                "variability needs forward mode, which a jax.custom_vjp does not have."
            )

    def _view(self, model: Model, rows: Rows) -> tuple[System, Method, Rows]:
        """The model and the data as the filter sees them."""
        errors, system = self._errors, system_of(model)
        if errors.scaling is None:
            return system, self.method, rows
        rows = eqx.tree_at(lambda r: r.table.outputs, rows, errors.transform(rows.table.outputs))
        return ScaledSystem(system, errors), self.method, rows

    def _terms(self, model: Model, weights: Weights, prepared: Rows) -> Terms:
        if not model._structure.varies:
            return self._conditional(model, prepared, weights)[2]
        return self._marginal(model, prepared)[1]

    def _marginal(self, model: Model, prepared: Rows) -> tuple[Mode, Terms]:
        """A run's most probable effects, and its loss with the comparison at those."""
        conditional = functools.partial(self._conditional, prepared=prepared)
        mode, terms = laplace(conditional, model)
        if self.quadrature > 1:
            mode = mode._replace(value=by_quadrature(conditional, model, mode, self.quadrature))
        return mode, terms._replace(values=mode.value)

    def _conditional(
        self, model: Model, prepared: Rows, weights: Weights | None = None
    ) -> tuple[Array, Any, Terms]:
        """The loss at the model's values; with variability, its `Cells`; and its terms."""
        errors, (system, method, rows) = self._errors, self._view(model, prepared)
        measured, gate, weights = rows.table.outputs, self._gate, weights or Weights(model)
        if errors.counts is not None:
            counted = np.broadcast_to(errors.counted(model._structure), measured.shape)
            rows = eqx.tree_at(
                lambda r: r.table.outputs, rows, jnp.where(counted, jnp.nan, measured)
            )
        is_held = weights.reference is not None and gate is not None
        in_doubt = False
        if weights.reference is not None and is_held:
            _, end, taken = run(*self._view(weights.reference, prepared), lambda *r: r[2].present)
            in_doubt = end.belief.state.needs_square_root
            method = with_fields(method, gate=None)
            rows = eqx.tree_at(lambda r: r.table.outputs, rows, jnp.where(taken, measured, jnp.nan))

        def record(_: Carry, row: Row, update: Update) -> tuple[Array, Array | None, Any]:
            seen = update.observation
            excess = None
            if errors.tails:  # What they add to the Gaussian's penalty.
                residuals = jnp.where(update.present, update.correction.residuals, 0)
                excess = jnp.sum(errors.robust_residuals(residuals) ** 2 - residuals**2) / 2
            moments = jnp.stack([seen.mean, seen.variances])
            moves = is_held or system.forward_only or errors.counts is not None
            cells = Cells.of(row, update) if model._structure.varies else None
            return moments if moves else lax.stop_gradient(moments), excess, cells

        _, last, (moments, excess, cells) = run(system, method, rows, record)
        total, raw = -last.log_likelihood, prepared.table.outputs
        if errors != Errors():
            exact = ~jnp.isnan(rows.table.measured.without_limits(raw))
            total += jnp.sum(jnp.where(exact, errors.extra_constant(raw), 0))
        if errors.tails:
            total += jnp.sum(excess)
            cells = cells and errors.with_tails(cells)
        if is_held and gate is not None:
            predicted = moments[:, 0], moments[:, 1]
            total -= rejected_density(*predicted, measured, taken, gate, rows.table.censoring)
        mean, variance = moments[:, 0], moments[:, 1]
        if errors.counts is not None:
            counts, used = errors.counts_for(model), counted & ~jnp.isnan(measured)
            known, expected = jnp.where(used, measured, 1), jnp.where(used, mean, 1)
            total -= jnp.sum(jnp.where(used, counts.log_density(known, expected), 0))
            own = jnp.maximum(counts.variance(jnp.where(counted, mean, 1)), epsilon() ** 2)
            variance, zero = jnp.where(counted, own, variance), jnp.zeros_like(mean)
            information = Cells(expected, zero, zero, 1 / jnp.where(used, own, 1), zero)
            cells = cells and select(used, information, cells)
        sd = jnp.sqrt(variance)
        residuals = (measured - mean) / sd
        compared = Comparison(errors.restore(mean), residuals, sd, jnp.ones_like(sd))
        in_doubt |= last.belief.state.needs_square_root
        total = last.fault_log.nan_if_failed(total)
        return total, cells, Terms(total, compared, in_doubt, last.fault_log.effort)

    def _expected(self, model: Model, prepared: Rows, key: Array) -> Expected:
        system, _, rows = self._view(new_run(model, key), prepared)
        integrator = check_integrator(self._integrator)
        path, fault_log = run_forwards(system, rows, integrator, key=key, measured_only=True)
        points = rows.table.time, path.states, path.inputs
        mean, noise = (jax.vmap(f)(*points) for f in (system.observe, system.measurement_noise))
        times = times_along(system, *points) if model._structure.autocorrelated else None
        return Expected(fault_log.nan_if_failed(mean), noise, times)

    def _status(self, model: Model, prepared: Rows) -> Status:
        view = self._view(model, prepared)
        return run(*view, lambda *_: None)[1].fault_log.status(view[0])


class OwnLikelihood(Misfit):
    """What a fit makes of a function of `(model, data)`, or of a user's own `Objective`."""

    _own: OwnFunction = eqx.field(static=True)

    @property
    def _penalty(self) -> Callable[[Model], ArrayLike] | None:
        return self._own.penalty

    def _columns(self, model: Model, data: Data) -> tuple[str, ...]:
        return tuple(name for name in model.output_names if name in data)

    def _terms(self, model: Model, weights: Weights, prepared: Data) -> Terms:
        return Terms(self._own(model, prepared))
