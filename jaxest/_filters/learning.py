"""How a filter learns the effects of the present run: as further states, which stay constant."""

import warnings

import jax
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._errors import InputError, listing
from jaxest._filters.gaussian.moments import Moments, NotAvailableError
from jaxest._filters.method import Method
from jaxest._jax import with_fields
from jaxest._linalg.jacobians import mapped
from jaxest._model.effects import effect_states, own_values, unlearned, varying_entries
from jaxest._model.model import Model, check_model


def learning(model: Model, method: Method) -> Model:
    """The model that a method runs on. An observer has no spreads, and goes by typical values."""
    structure = check_model(model)
    if not structure.varies or not method._gaussian:
        return model
    if structure.learning is None:
        raise InputError(
            f"A filter cannot learn a run's own {unlearned(structure)}; take that out of "
            "variability, or use a fit's predict."
        )
    levels = [e.name for e in varying_entries(structure).values() if e.kind in ("sd", "time")]
    if levels:
        warnings.warn(
            f"A Kalman filter does not learn a run's own {listing(levels)}, and goes by the "
            "typical value; a fit's predict does learn it.",
            stacklevel=3,
        )
    return with_fields(model, _structure=structure.learning)


def learned(model: Model, states: Moments) -> Moments:
    """The varying numbers in their own units, to first order, at one row or at each."""
    if not model._structure.has_effect_states:
        raise NotAvailableError("Only RPE, or a model with variability, gives parameters.")
    return _learned(model, states)


@Compiled
def _learned(model: Model, states: Moments) -> Moments:
    structure, is_plain = model._structure, states._is_plain

    def values(x: Array) -> Array:
        effects = effect_states(structure).pack(structure.all_states.unpack(x))
        return own_values(structure, model._values, effects)

    def at(mean: Array, spread: Array | None) -> tuple[Array, Array | None]:
        return mapped(values, mean, spread, is_plain)

    found = (at if states._mean.ndim == 1 else jax.vmap(at))(states._mean, states._spread)
    return Moments._of(structure.varying, *found, is_plain)
