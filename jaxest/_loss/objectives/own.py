"""Functions of `(model, data)` that the user writes: predictions, or a whole likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxest._compile import signature
from jaxest._data.data import Data
from jaxest._errors import InputError, suggestion
from jaxest._filters.runs import Run
from jaxest._jax import Captured
from jaxest._model.model import Model, traced_as
from jaxest._model.source import call, named_arrays
from jaxest._names import Layout, Named


@dataclasses.dataclass(frozen=True)
class OwnFunction:
    """A user's function, captured for each signature of a model and its data."""

    function: Callable[[Model, Data], Any] = dataclasses.field(compare=False)
    checked: Callable[[Any, Model, Data], Any]
    """Calls it, and checks what it returns."""
    captured: tuple[tuple[Any, Captured], ...] = ()
    penalty: Callable[[Model], ArrayLike] | None = dataclasses.field(default=None, compare=False)
    """That of the user's objective, if the function is its `loss`."""

    def captured_for(self, runs: Sequence[Run]) -> "OwnFunction":
        captured, function = self.captured, functools.partial(self.checked, self.function)
        for _, model, data in runs:
            form = signature((model, data))
            if not any(form == known for known, _ in captured):
                captured = (*captured, (form, Captured(function, model, data)))
        return self if captured is self.captured else dataclasses.replace(self, captured=captured)

    def code_for(self, model: Model, data: Data) -> Captured:
        form = signature((traced_as(model, forward_only=False), data))
        return next(code for known, code in self.captured if known == form)

    def __call__(self, model: Model, data: Data) -> Any:
        return self.code_for(model, data)(model, data)

    @property
    def code(self) -> list[Captured]:
        return [code for _, code in self.captured]

    def _cache_key(self) -> Any:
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


def checked_number(function: Callable[..., ArrayLike], *args: Model | Data) -> Array:
    """The result of a loss, which takes a model and data, or of a penalty."""
    what, meaning = ("objective", ", the negative log-likelihood") if args[1:] else ("penalty", "")
    value = call(f"the {what}", function, *args)
    if not eqx.is_array_like(value) or np.size(value) != 1:
        found = f"shape {value.shape}" if eqx.is_array(value) else f"a {type(value).__name__}"
        raise InputError(f"The {what} must return one number{meaning}, not {found}.")
    return jnp.asarray(value, float).reshape(())
