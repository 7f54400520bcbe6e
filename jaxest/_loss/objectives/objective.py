"""What a fit asks of an objective."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxest._compile.compiled import Compiled
from jaxest._data.data import Data
from jaxest._data.rows import rows_for
from jaxest._errors import InputError
from jaxest._filters.runs import Run
from jaxest._integrate.integrator import Integrator
from jaxest._integrate.timeline import needs_of
from jaxest._jax.captured import Captured
from jaxest._loss.objectives.error_models import Errors
from jaxest._model.entries import Entry
from jaxest._model.model import Model
from jaxest._status import Status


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
    """Its noise is used, along the present path, until there is an anchor."""
    anchor: Model | None = None
    """The model at an earlier estimate, if the weights depend on the estimates."""
    anchored: Bool[Array, ""] | None = None


class Objective(eqx.Module):
    """What `fit` minimises, summed over the runs."""

    _errors: eqx.AbstractVar[Errors]
    _per_nat: ClassVar[float] = 1.0
    """The change in the loss for a change of one in the log-likelihood."""
    _label: ClassVar[str] = "negative log-likelihood"
    _is_squares: ClassVar[bool] = False
    _knows_noise: ClassVar[bool] = True
    """Whether the residuals' sds are those by which the loss goes."""

    def _captured_for(self, runs: Sequence[Run]) -> "Objective":
        """The objective with the user's functions fixed as they are now, for these runs too."""
        return self

    def _lean(self, model: Model) -> Model:
        """A model that is the same to this objective, and may be cheaper."""
        return model

    def _hasty(self, model: Model, prepared: Any) -> "Objective | None":
        """A cheaper twin for runs like this, whose loss is minus infinity where it is in doubt."""
        return None

    def _own_code(self) -> list[Captured]:
        """Those of them that take the model's place."""
        return []

    def _estimates(self, entry: Entry) -> bool:
        """Whether this objective can estimate a `Param`."""
        return True

    def _reweights(self, model: Model) -> bool:
        """Whether the loss needs an anchor, at which its weights are held during a search."""
        return False

    def _filters(self, model: Model) -> bool:
        """Whether a covariance is carried from row to row."""
        return False

    def _gate(self) -> float | None:
        return None

    def _integrator(self) -> Integrator | None:
        return None

    def _check(self, model: Model, data: Data, has_prior: bool) -> None:
        names = self._columns(model, data) if self._errors.logarithmic.any() else ()
        for name, is_logarithm in zip(
            names, np.resize(self._errors.logarithmic, len(names)), strict=True
        ):
            if is_logarithm and np.any(wrong := np.asarray(data[name]) <= 0):
                when = np.asarray(data.time)[np.argwhere(wrong)[0, 0]]
                raise InputError(
                    f"{name!r} is not positive at time {when:g}, as Logarithmic needs."
                )

    def _columns(self, model: Model, data: Data) -> tuple[str, ...]:
        """The columns that are compared with predictions."""
        return model.output_names

    def _count(self, model: Model, data: Data) -> int:
        """How many measurements the loss rests on."""
        return sum(int(np.isfinite(data[name]).sum()) for name in self._columns(model, data))

    def _prepare(self, model: Model, data: Data, length: int | None) -> Any:
        """The data as compiled code takes them, padded to a common length where possible."""
        return rows_for(needs_of(model._blueprint), data, length)

    @abc.abstractmethod
    def _terms(
        self, model: Model, weights: Weights, prepared: Any
    ) -> tuple[Array, Comparison | None]:
        """The loss, or the residuals whose squares make it up; NaN if the model fails."""

    def _compared(self, model: Model, data: Data) -> Comparison:
        """For a model at its estimates, on any data."""
        prepared = self._prepare(model, data, None)
        parts = _comparison(self, model, prepared, owner=model._blueprint)
        return Comparison(*(np.asarray(part)[: len(data)] for part in parts))

    def _simulation(self, model: Model, data: Data) -> np.ndarray | None:
        """The predictions of shape (time, columns), if they are not the simulated outputs."""
        return None

    def _steps_ahead(self, model: Model) -> bool:
        """Whether the predictions use the measurements before them."""
        return self._filters(model)

    @abc.abstractmethod
    def _expected(
        self, model: Model, prepared: Any, key: Array
    ) -> tuple[Float[Array, "time columns"], Float[Array, "time columns k"]]:
        """The measurements along one random path, without their noise, and a factor of that noise.

        Both are on the scale on which errors are added.
        """

    @abc.abstractmethod
    def _status(self, model: Model, prepared: Any) -> Status | None:
        """None if the user's own function runs the model."""

    def _rehearse(self, model: Model, data: Data) -> None:
        """Call that function outside any trace, where a failure raises its error."""


@Compiled
def _comparison(objective: Objective, model: Model, prepared: Any) -> Any:
    terms, compared = objective._terms(model, Weights(model), prepared)
    assert compared is not None
    return tuple(part + 0 * terms.sum() for part in compared)
