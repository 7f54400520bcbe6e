"""Functions of `(model, data)` that the user writes: predictions, or a whole likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._compile.compiled import signature
from jaxest._data.data import Data
from jaxest._errors import InputError, suggestion
from jaxest._filters.runs import Run
from jaxest._jax.captured import Captured, with_fields
from jaxest._jax.forwards import evaluate_forwards
from jaxest._jax.tracing import forwards_only
from jaxest._loss.objectives.error_models import Errors
from jaxest._loss.objectives.objective import Objective, Weights
from jaxest._model.model import Model
from jaxest._model.source import call, named_arrays
from jaxest._names import Layout, Named


@dataclasses.dataclass(frozen=True)
class OwnFunction:
    """A user's function, captured for each signature of a model and its data."""

    function: Callable[[Model, Data], Any] = dataclasses.field(compare=False)
    checked: Callable[[Any, Model, Data], Any]
    """Calls it, and checks what it returns."""
    captured: tuple[tuple[Any, Captured], ...] = ()

    def captured_for(self, runs: Sequence[Run]) -> "OwnFunction":
        captured, function = self.captured, functools.partial(self.checked, self.function)
        for _, model, data in runs:
            form = signature((model, data))
            if not any(form == known for known, _ in captured):
                captured = (*captured, (form, Captured(function, model, data)))
        return self if captured is self.captured else dataclasses.replace(self, captured=captured)

    def code_for(self, model: Model, data: Data) -> Captured:
        form = signature((model, data))
        return next(code for known, code in self.captured if known == form)

    def __call__(self, model: Model, data: Data) -> Any:
        code = self.code_for(model, data)
        if not forwards_only.value:
            return code(model, data)
        return code.through(functools.partial(evaluate_forwards, code.program.jaxpr), model, data)

    @property
    def code(self) -> list[Captured]:
        return [code for _, code in self.captured]

    def _essence(self) -> Any:
        return self.captured


def checked_predictions(predict: Any, model: Model, data: Data) -> Named:
    values = named_arrays("predict", call("predict", predict, model, data))
    if not values:
        raise InputError("predict returns no columns.")
    for name, value in values.items():
        if value.shape[:1] != (len(data),):
            raise InputError(
                f"predict returns shape {value.shape} for {name!r}, not {len(data)} rows."
            )
    layout = Layout(tuple(values), tuple(value.shape[1:] for value in values.values()))
    for label in layout.labels:
        if label not in data or data[label].ndim != 1:
            hint = suggestion(label, data._layout.labels)
            raise InputError(
                f"predict returns {label!r}, which is not a column of the data; {hint}"
            )
    columns = [jnp.reshape(value, (len(data), -1)) for value in values.values()]
    return Named(layout, jnp.concatenate(columns, axis=1))


def _checked_number(function: Any, model: Model, data: Data) -> Array:
    value = call("the objective", function, model, data)
    if not eqx.is_array_like(value) or np.size(value) != 1:
        what = f"shape {value.shape}" if eqx.is_array(value) else f"a {type(value).__name__}"
        raise InputError(
            f"The objective must return one number, the negative log-likelihood, not {what}."
        )
    return jnp.asarray(value, float).reshape(())


class OwnLikelihood(Objective):
    """What `fit(objective=function)` minimises."""

    _function: OwnFunction = eqx.field(static=True)
    _errors: Errors = eqx.field(static=True)
    _knows_noise: ClassVar[bool] = False

    def __init__(self, function: Callable[[Model, Data], Any]) -> None:
        self._function, self._errors = OwnFunction(function, _checked_number), Errors()

    def _captured_for(self, runs: Sequence[Run]) -> "OwnLikelihood":
        return with_fields(self, _function=self._function.captured_for(runs))

    def _own_code(self) -> list[Captured]:
        return self._function.code

    def _filters(self, model: Model) -> bool:
        return model._blueprint.random

    def _columns(self, model: Model, data: Data) -> tuple[str, ...]:
        return tuple(name for name in model.output_names if name in data)

    def _count(self, model: Model, data: Data) -> int:
        return super()._count(model, data) if self._columns(model, data) else len(data)

    def _prepare(self, model: Model, data: Data, length: int | None) -> Data:
        return data

    def _terms(self, model: Model, weights: Weights, prepared: Data) -> tuple[Array, None]:
        return self._function(model, prepared), None

    def _expected(self, model: Model, prepared: Any, key: Array) -> Any:
        raise InputError(
            "A function gives no model from which to draw new data, so its fit cannot be "
            "bootstrapped; use a profile."
        )

    def _status(self, model: Model, prepared: Any) -> None:
        return None

    def _rehearse(self, model: Model, data: Data) -> None:
        self._function.function(model, data)
