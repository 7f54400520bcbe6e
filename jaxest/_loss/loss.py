"""The loss of a whole fit, over all its runs, as a traceable function of one vector."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxest._arrays import on_device
from jaxest._compile.compiled import signature
from jaxest._data.rows import padded_length
from jaxest._filters.runs import Run
from jaxest._integrate.timeline import needs_of
from jaxest._jax.captured import with_fields
from jaxest._loss.objectives.objective import Objective, Weights
from jaxest._loss.parameters.coordinates import Coordinates
from jaxest._loss.parameters.unknowns import Unknowns, name_in, size_of, unflatten
from jaxest._model.model import Model, with_leaves

_FEW_RUNS = 8
"""In a joint fit of more, the empty rows that `Needs.least_rows` asks for would add up."""


class Group(eqx.Module):
    """Runs that share compiled code, stacked along a leading axis."""

    models: Model
    prepared: Any
    indices: Int[Array, "runs k"] | None
    """Where each run finds its unknowns in the whole vector; None for a run on its own."""
    entries: tuple[int, ...] = eqx.field(static=True)

    runs: tuple[int, ...] = eqx.field(static=True)
    """The places of its runs among all."""

    def map(
        self,
        function: Callable[[Model, Weights, Any], Any],
        values: Array,
        anchor: tuple[Array, Array] | None = None,
    ) -> Any:
        """`function(model, weights, prepared data)` of each run, stacked.

        An anchor consists of other values, and whether they count.
        """

        def one(member: Any) -> Any:
            start, prepared, own, held = member
            weights = Weights(start)
            if anchor is not None:
                weights = Weights(start, put(start, self.entries, held), anchor[1])
            return function(put(start, self.entries, own), weights, prepared)

        held = None if anchor is None else _gather(anchor[0], self.indices)
        members = self.models, self.prepared, _gather(values, self.indices), held
        if len(self.runs) > 1:
            return lax.map(one, members)
        return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], members)))


def _gather(values: Array, indices: Array | None) -> Array:
    if indices is None:
        return values[None]
    # The transpose of indexing is a scatter, which would not fit in a single kernel.
    chosen = indices[:, :, None] == jnp.arange(len(values), dtype=indices.dtype)[None, None]
    return jnp.sum(jnp.where(chosen, values[None, None], 0), axis=2)


def put(model: Model, entries: Sequence[int], own: Any) -> Model:
    """The model with these entries taken, one after the other, from a vector."""
    leaves, start = list(model._values), 0
    for index in entries:
        entry = model._blueprint.entries[index]
        leaves[index] = tuple(map(on_device, unflatten(entry, own[start : start + size_of(entry)])))
        start += size_of(entry)
    return with_leaves(model, leaves)


def places(run: Run, unknowns: Unknowns) -> tuple[tuple[int, ...], np.ndarray]:
    """Which entries of a run's model are estimated, and the indices of their values."""
    spans = {member.name: member.span for member in unknowns.members}
    found = {
        index: spans[name_in(run, entry)]
        for index, entry in enumerate(run.model._blueprint.entries)
        if entry.free and name_in(run, entry) in spans
    }
    return tuple(found), np.array(
        [i for s in found.values() for i in range(s.start, s.stop)], np.int32
    )


def models_at(runs: Sequence[Run], unknowns: Unknowns, values: np.ndarray) -> dict[str, Model]:
    """Each run's model at these values of the unknowns."""
    found = {run.name: (run.model, *places(run, unknowns)) for run in runs}
    return {name: put(model, entries, values[at]) for name, (model, entries, at) in found.items()}


def common_lengths(*problems: Sequence[Run]) -> list[int]:
    """One padded length for all runs, unless that would more than double a great deal of work."""
    runs = [run for problem in problems for run in problem]
    own = [padded_length(len(run.data)) for run in runs]
    if max(map(len, problems)) <= _FEW_RUNS:
        least = min(needs_of(run.model._blueprint).least_rows for run in runs)
        own = [max(length, least) for length in own]
    return [max(own)] * len(own) if max(own) * len(own) <= 2 * sum(own) + 4096 else own


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Loss(eqx.Module):
    objective: Objective
    coordinates: Coordinates
    groups: tuple[Group, ...]
    reweights: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        objective: Objective,
        coordinates: Coordinates,
        runs: Sequence[Run],
        lengths: Sequence[int],
    ) -> "Loss":
        alike: dict[Any, dict[int, Any]] = {}
        for place, (run, length) in enumerate(zip(runs, lengths, strict=True)):
            entries, indices = places(run, coordinates.unknowns)
            member = (
                objective._lean(run.model),
                objective._prepare(run.model, run.data, length),
                indices if len(runs) > 1 else None,
            )
            alike.setdefault((signature(member), entries), {})[place] = member
        groups = []
        for (_, entries), members in alike.items():
            models, prepared, stacked = stack(list(members.values()))
            groups.append(Group(models, prepared, stacked, entries, tuple(members)))
        reweights = any(objective._reweights(run.model) for run in runs)
        return cls(objective, coordinates, tuple(groups), reweights)

    def hasty(self) -> "Loss | None":
        """See `Objective._hasty`."""
        twins = [self.objective._hasty(group.models, group.prepared) for group in self.groups]
        return None if any(t is None for t in twins) else with_fields(self, objective=twins[0])

    def prior(self, z: Float[Array, " p"]) -> Float[Array, ""]:
        """The priors' share of the loss."""
        values = self.coordinates.natural(z)
        return -self.objective._per_nat * self.coordinates.unknowns.log_prior(values)

    def __call__(self, z: Float[Array, " p"], anchor: Array) -> tuple[Float[Array, ""], Any]:
        """The loss, and the comparisons as in `Point`."""
        terms, compared = self.terms(z, anchor)
        return jnp.sum(terms**2 if self.objective._is_squares else terms) + self.prior(z), compared

    def terms(self, z: Float[Array, " p"], anchor: Array) -> tuple[Float[Array, " terms"], Any]:
        """The runs' losses, or all the residuals of a sum of squares. The anchor may be NaN."""
        values, held = self.coordinates.natural(z), None
        if self.reweights:
            anchored = ~jnp.isnan(anchor[0])
            fixed = jnp.where(anchored, anchor, lax.stop_gradient(z))
            held = self.coordinates.natural(fixed), anchored
        parts = [group.map(self.objective._terms, values, held) for group in self.groups]
        compared = tuple(jnp.stack(part) for _, part in parts if part is not None)
        return jnp.concatenate([terms.ravel() for terms, _ in parts]), compared
