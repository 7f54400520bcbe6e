"""What a fit minimises: the interface for users, and what the built-in objectives add to it."""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxest._compile import Compiled
from jaxest._data.data import Data
from jaxest._data.rows import Rows, rows_for
from jaxest._errors import InputError, UnfitError
from jaxest._filters.method import Method
from jaxest._filters.runs import Run, split_runs
from jaxest._integrate import Effort, Integrator, needs_of
from jaxest._jax import is_traced, with_fields
from jaxest._loss.objectives.error_models import Errors
from jaxest._loss.objectives.own import OwnFunction
from jaxest._model.model import Model, declaration, for_values
from jaxest._status import Status


class Objective(eqx.Module):
    """What `fit` minimises: the sum of each run's `loss`, plus the `penalty` and any priors.

    Both are traced by JAX. Settings are fields of the class, as in any equinox module.
    """

    @abc.abstractmethod
    def loss(self, model: Model, data: Data) -> Float[Array, ""]:
        """One run's negative log-likelihood; for a built-in sum of squares, that sum."""

    def penalty(self, model: Model) -> ArrayLike:
        """A cost of the model's numbers, in units of log-likelihood. It acts as a prior does.

        It counts once in a joint fit, as its mean over the runs' models.
        """
        return 0.0

    @property
    def _penalty(self) -> Callable[[Model], ArrayLike] | None:
        return None if type(self).penalty is Objective.penalty else self.penalty


class Comparison(NamedTuple):
    """One run's predictions against its measurements, each part of shape (time, columns)."""

    predicted: Any
    residuals: Any
    """Measurement less prediction, over `sd`; NaN where nothing is compared."""
    sd: Any
    """On the scale on which errors are added."""
    weighted: Any
    """1 where the model gives the sd, and 0 where a sum of squares takes it to be one."""


class Weights(NamedTuple):
    """Where a sum of squares takes its weights from, and a gate its rejections."""

    start: Model
    """Its noise is used, along the present path, until there is a reference."""
    reference: Model | None = None
    """The model at an earlier estimate, if the weights depend on the estimates."""
    is_held: Bool[Array, ""] | None = None


class Terms(NamedTuple):
    """One run's part of a loss."""

    values: Array
    """The loss, or the residuals whose squares make it up; NaN if the model fails."""
    compared: Comparison | None = None
    needs_square_root: ArrayLike = False
    """Whether a plain covariance has lost too many digits, so that the run is to be repeated."""
    effort: Effort | None = None


class Expected(NamedTuple):
    """The measurements along one random path, on the scale on which errors are added."""

    mean: Float[Array, "time columns"]
    noise: Float[Array, "time columns k"]
    """A factor of the covariance of each row's errors."""
    times: Float[Array, "time columns"] | None
    """Their correlation times, if any has one."""


class Misfit(Objective):
    """An objective that also gives its residuals, from which a fit judges and draws itself."""

    _errors: Errors = eqx.field(static=True)
    _own: OwnFunction | None = eqx.field(static=True, repr=False)
    """The user's function, if that takes the model's place."""
    _is_squares: ClassVar[bool] = False
    _restarts: ClassVar[bool] = False
    """Whether the model starts again from each row's measurements."""

    def loss(self, model: Model, data: Data) -> Float[Array, ""]:
        """One run's negative log-likelihood or sum of squares, without priors; NaN if it fails."""
        (run,) = self._with_params(split_runs(model, [data]))
        _, model, data = run = (run if self._own else run.with_outputs()).with_constants()
        ready = self._captured_for([run])
        ready._check(model, data, has_prior=False)
        return _loss(
            ready,
            for_values(model, kinks=model._structure.varies),
            ready._prepare(model, data, None),
        )

    @abc.abstractmethod
    def _terms(self, model: Model, weights: Weights, prepared: Any) -> Terms: ...

    def _prepare(self, model: Model, data: Data, length: int | None) -> Any:
        """The data as compiled code takes them, padded to a common length where possible."""
        return data if self._own else rows_for(needs_of(model._structure), data, length)

    def _check(self, model: Model, data: Data, has_prior: bool) -> None:
        is_due = self._errors.logarithmic.any() and not is_traced(data)
        names = self._columns(model, data) if is_due else ()
        for name in itertools.compress(names, np.resize(self._errors.logarithmic, len(names))):
            if np.any(wrong := np.asarray(data[name]) <= 0):
                when = np.asarray(data.time)[np.argwhere(wrong)[0, 0]]
                raise UnfitError(
                    f"{name!r} is not positive at time {when:g}, as Logarithmic needs."
                )

    def _columns(self, model: Model, data: Data) -> tuple[str, ...]:
        """The columns that are compared with predictions."""
        return model.output_names

    def _reweights(self, model: Model) -> bool:
        """Whether the loss has weights that are held at an earlier estimate during a search."""
        return False

    def _expected(self, model: Model, prepared: Any, key: Array) -> Expected:
        raise InputError(
            "A function gives no model from which to draw new data, so its fit cannot be "
            "bootstrapped; use a profile."
        )

    def _status(self, model: Model, prepared: Any) -> Status:
        """How the run ends, unless the user's function makes it."""
        raise NotImplementedError

    # The rest follows from the above, and from the objective's `method` or `integrator`.

    @property
    def _per_nat(self) -> float:
        """The change in the loss for a change of one in the log-likelihood."""
        return 2.0 if self._is_squares else 1.0

    @property
    def _knows_noise(self) -> bool:
        """Whether the residuals' sds are those by which the loss goes."""
        return self._is_squares or not self._own

    @property
    def _method(self) -> Method | None:
        return getattr(self, "method", None)

    @property
    def _gate(self) -> float | None:
        return getattr(self._method, "gate", None)

    @property
    def _integrator(self) -> Integrator | None:
        return getattr(self._method or self, "integrator", None)

    def _filters(self, model: Model) -> bool:
        """Whether a covariance is carried from row to row."""
        adapts = getattr(self._method, "adaptive", None) is not None
        return not self._is_squares and (model._structure.random or adapts)

    def _steps_ahead(self, model: Model) -> bool:
        """Whether the predictions use the measurements before them."""
        return self._restarts or self._filters(model)

    def _with_params(self, runs: Sequence[Run]) -> Sequence[Run]:
        """The runs with the `Param`s of the errors among their models' own."""
        params, changed = self._errors.params, dict[int, Model]()
        for model in (run.model for run in runs if params and id(run.model) not in changed):
            own = declaration(model)["params"]
            new = {name: param for name, param in params.items() if name not in own}
            changed[id(model)] = model.replace(params=own | new) if new else model
        return [run._replace(model=changed[id(run.model)]) for run in runs] if params else runs

    def _captured_for(self, runs: Sequence[Run]) -> Self:
        """The objective with the user's functions fixed as they are now, for these runs too."""
        if self._own:
            return with_fields(self, _own=self._own.captured_for(runs))
        method = self._method
        for run in runs:
            method = method and method._captured_for(run.model)
        return with_fields(self, method=method) if method else self

    def _compared(self, model: Model, data: Data) -> Comparison:
        """The comparison of a model at its estimates with any data."""
        parts = _comparison(self, for_values(model, kinks=True), self._prepare(model, data, None))
        return Comparison(*(np.asarray(part)[: len(data)] for part in parts))


@Compiled
def _loss(objective: Misfit, model: Model, prepared: Rows | Data) -> Array:
    values = objective._terms(model, Weights(lax.stop_gradient(model)), prepared).values
    return jnp.sum(values**2 if objective._is_squares else values)


@Compiled
def _comparison(objective: Misfit, model: Model, prepared: Rows | Data) -> tuple[Array, ...]:
    values, compared, *_ = objective._terms(model, Weights(model), prepared)
    assert compared is not None
    return tuple(part + 0 * values.sum() for part in compared)
