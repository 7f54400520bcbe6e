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
from jaxest._data.rows import padded_length
from jaxest._filters.runs import Run
from jaxest._fitting.objectives.least_squares import SumOfSquares, Totals
from jaxest._fitting.objectives.objective import Objective
from jaxest._fitting.parameters.coordinates import Coordinates
from jaxest._fitting.parameters.unknowns import Unknowns, name_in, size_of, unflatten
from jaxest._model.model import Model, with_leaves
from jaxest._numerics.xla.compiled import signature


class Group(eqx.Module):
    """Runs that share compiled code, stacked along a leading axis."""

    models: Model
    prepared: Any
    indices: Int[Array, "runs k"] | None
    """Where each run finds its unknowns in the whole vector; None for a run on its own."""
    entries: tuple[int, ...] = eqx.field(static=True)

    def map(self, function: Callable[[Model, Model, Any], Any], values: Array) -> Any:
        """`function(model, starting model, prepared data)` of each run, stacked."""

        def one(member: Any) -> Any:
            start, prepared, own = member
            return function(put(start, self.entries, own), start, prepared)

        members = self.models, self.prepared, _gather(values, self.indices)
        if len(members[2]) > 1:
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


def common_lengths(lengths: Sequence[int]) -> list[int]:
    """One padded length for all runs, unless that would more than double the work."""
    own = [padded_length(length) for length in lengths]
    return [max(own)] * len(own) if max(own) * len(own) <= 2 * sum(own) + 256 else own


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: on_device(np.stack(leaves)), *trees)


class Loss(eqx.Module):
    objective: Objective
    coordinates: Coordinates
    groups: tuple[Group, ...]

    @classmethod
    def of(
        cls,
        objective: Objective,
        coordinates: Coordinates,
        runs: Sequence[Run],
        lengths: Sequence[int],
    ) -> "Loss":
        alike: dict[Any, list[Any]] = {}
        for run, length in zip(runs, lengths, strict=True):
            entries, indices = places(run, coordinates.unknowns)
            member = (
                run.model,
                objective._prepare(run.model, run.data, length),
                indices if len(runs) > 1 else None,
            )
            alike.setdefault((signature(member), entries), []).append(member)
        groups = []
        for (_, entries), members in alike.items():
            models, prepared, stacked = stack(members)
            groups.append(Group(models, prepared, stacked, entries))
        return cls(objective, coordinates, tuple(groups))

    def prior(self, z: Float[Array, " p"]) -> Float[Array, ""]:
        """The priors' share of the loss."""
        values = self.coordinates.natural(z)
        return -self.objective._per_nat * self.coordinates.unknowns.log_prior(values)

    def __call__(self, z: Float[Array, " p"]) -> Float[Array, ""]:
        values = self.coordinates.natural(z)
        return sum(
            (jnp.sum(g.map(self.objective._loss, values)) for g in self.groups), self.prior(z)
        )

    def weighted(self, z: Float[Array, " p"]) -> tuple[Float[Array, " residuals"], Totals]:
        """All the residuals of a sum of squares, and their totals."""
        assert isinstance(self.objective, SumOfSquares)
        values = self.coordinates.natural(z)
        parts = [group.map(self.objective._weighted, values) for group in self.groups]
        totals = jax.tree.map(lambda *xs: sum(map(jnp.sum, xs)), *(totals for _, totals in parts))
        return jnp.concatenate([residuals.ravel() for residuals, _ in parts]), totals
