"""The loss of a whole fit, over all its runs, as a traceable function of one vector."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxest._arrays import on_device
from jaxest._compile import CodeCache, signature
from jaxest._data.rows import padded_length
from jaxest._filters.methods.ekf import in_covariance_form
from jaxest._filters.runs import Run
from jaxest._integrate import Effort, needs_of
from jaxest._jax import AnyArray, Captured, numpy_for, with_fields
from jaxest._linalg.dense import epsilon
from jaxest._loss.objectives.objective import Misfit, Weights
from jaxest._loss.objectives.own import checked_number
from jaxest._loss.parameters.coordinates import Coordinates
from jaxest._loss.parameters.unknowns import Unknown, Unknowns, name_in, size_of, unflatten
from jaxest._model.idle import without_idle_noise
from jaxest._model.model import Model, traced_as, with_leaves

_FEW_RUNS = 8
"""In a joint fit of more, the empty rows that `Needs.least_rows` asks for would add up."""


class Group(eqx.Module):
    """Runs that share compiled code, stacked along a leading axis."""

    models: Model
    prepared: Any
    indices: Int[Array, "runs k"] | None
    """Where each run finds the unknowns that it has to itself, in the whole vector."""
    entries: tuple[int, ...] = eqx.field(static=True)
    spans: tuple[range | int, ...] = eqx.field(static=True)
    """The unknowns of those entries, in order: stretches that all runs share, and counts of own."""
    runs: tuple[int, ...] = eqx.field(static=True)
    """The places of its runs among all."""
    penalty: Captured | None = eqx.field(static=True)
    weight: float = eqx.field(static=True, default=1.0)
    """In a mini-batch, how many runs each stands for."""

    def unknowns_of(self, values: AnyArray, own: Any) -> Any:
        """One run's unknowns, from the whole vector and those at its `indices`."""
        parts = []
        for span in self.spans:
            if isinstance(span, range):
                parts.append(values[span.start : span.stop])
            else:
                parts, own = [*parts, own[:span]], own[span:]
        return parts[0] if len(parts) == 1 else numpy_for(values).concatenate([values[:0], *parts])

    def some(self, picks: AnyArray) -> "Group":
        """A mini-batch of these runs, which stands for them all."""
        chosen = jax.tree.map(lambda x: x[picks], (self.models, self.prepared, self.indices))
        fields = dict(zip(("models", "prepared", "indices"), chosen, strict=True))
        runs = tuple(range(len(picks)))
        return with_fields(self, **fields, runs=runs, weight=len(self.runs) / len(picks))

    def map(
        self,
        function: Callable[[Model, Weights, Any], Any],
        values: Array,
        reference: tuple[Array, Array] | None = None,
    ) -> Any:
        """`function(model, weights, prepared data)` of each run, stacked.

        A reference consists of other values, and whether they count.
        """

        def one(member: PyTree) -> Any:
            start, prepared, own, held = member
            weights = Weights(start)
            if reference is not None:
                earlier = put(start, self.entries, self.unknowns_of(reference[0], held))
                weights = Weights(start, earlier, reference[1])
            model = put(start, self.entries, self.unknowns_of(values, own))
            return function(model, weights, prepared)

        held = None if reference is None else _gather(reference[0], self.indices)
        members = self.models, self.prepared, _gather(values, self.indices), held
        if len(self.runs) > 1:
            return lax.map(one, members)
        only = one(jax.tree.map(lambda x: x[0], members))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], only)


def _gather(values: Array, indices: Array | None) -> Array | None:
    if indices is None:
        return None
    # The transpose of indexing is a scatter, which would not fit in a single kernel.
    chosen = indices[:, :, None] == jnp.arange(len(values), dtype=indices.dtype)[None, None]
    return jnp.sum(jnp.where(chosen, values[None, None], 0), axis=2)


def put(model: Model, entries: Sequence[int], own: AnyArray) -> Model:
    """The model with these entries taken, one after the other, from a vector."""
    leaves, start = list(model._values), 0
    for index in entries:
        entry = model._structure.entries[index]
        leaves[index] = tuple(map(on_device, unflatten(entry, own[start : start + size_of(entry)])))
        start += size_of(entry)
    return with_leaves(model, leaves)


def _found(run: Run, unknowns: Unknowns) -> dict[int, Unknown]:
    """The unknown of each entry of a run's model that is estimated."""
    entries = enumerate(run.model._structure.entries)
    names = {index: name_in(run, entry) for index, entry in entries if run.estimates(entry)}
    return {index: unknowns.named[name] for index, name in names.items() if name in unknowns.named}


def _indices(parts: Iterable[Unknown]) -> np.ndarray:
    return np.r_[np.zeros(0, int), *(part.span for part in parts)].astype(np.int32)


def _spans(parts: Iterable[Unknown]) -> tuple[range | int, ...]:
    spans: list[range | int] = []
    for part in parts:
        if part.entry.per_run:
            spans.append(size_of(part.entry))
        elif spans and isinstance(last := spans[-1], range) and last.stop == part.start:
            spans[-1] = range(last.start, part.span.stop)
        else:
            spans.append(range(part.start, part.span.stop))
    return tuple(spans)


def places(run: Run, unknowns: Unknowns) -> tuple[tuple[int, ...], np.ndarray]:
    """Which entries of a run's model are estimated, and the indices of their values."""
    return tuple(found := _found(run, unknowns)), _indices(found.values())


def models_at(runs: Sequence[Run], unknowns: Unknowns, values: AnyArray) -> dict[str, Model]:
    """Each run's model at these values of the unknowns, without those of its sheet."""
    found = {run.name: (run.model, *places(run, unknowns)) for run in runs}
    return {name: put(model, entries, values[at]) for name, (model, entries, at) in found.items()}


def common_lengths(*problems: Sequence[Run]) -> list[int]:
    """One padded length for all runs, unless that would more than double a great deal of work."""
    runs = [run for problem in problems for run in problem]
    own = [padded_length(len(run.data)) for run in runs]
    if max(map(len, problems)) <= _FEW_RUNS:
        least = min(needs_of(run.model._structure).least_rows for run in runs)
        own = [max(length, least) for length in own]
    return [max(own)] * len(own) if max(own) * len(own) <= 2 * sum(own) + 4096 else own


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: numpy_for(*leaves).stack(leaves), *trees)


class Loss(eqx.Module):
    objective: Misfit
    coordinates: Coordinates
    groups: tuple[Group, ...]
    reweights: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, objective: Misfit, coordinates: Coordinates, runs: Sequence[Run], lengths: list[int]
    ) -> "Loss":
        alike: dict[Any, dict[int, Any]] = {}
        for place, (run, length) in enumerate(zip(runs, lengths, strict=True)):
            found = _found(run, coordinates.unknowns)
            own = _indices(part for part in found.values() if part.entry.per_run)
            model = run.with_constants().model
            model = without_idle_noise(model) if objective._method else model
            prepared = objective._prepare(run.model, run.data, length)
            member = model, prepared, own if len(own) else None
            key = signature(member), tuple(found), _spans(found.values())
            alike.setdefault(key, {})[place] = member
        groups = []
        for (_, entries, spans), members in alike.items():
            models, prepared, stacked = stack(list(members.values()))
            first, cost = next(iter(members.values()))[0], objective._penalty
            penalty = cost and Captured(functools.partial(checked_number, cost), first)
            groups.append(Group(models, prepared, stacked, entries, spans, tuple(members), penalty))
        reweights = any(objective._reweights(run.model) for run in runs)
        return cls(objective, coordinates, tuple(groups), reweights)

    @property
    def _code_cache(self) -> CodeCache:
        return max((group.models._code_cache for group in self.groups), key=lambda own: own.size)

    @property
    def runs(self) -> int:
        return sum(len(group.runs) for group in self.groups)

    @property
    def has_prior(self) -> bool:
        """Whether it has priors, or a penalty in their place."""
        return self.coordinates.unknowns.has_prior or self.groups[0].penalty is not None

    @property
    def has_effects(self) -> bool:
        """Whether it integrates over the effects of any run."""
        return not self.objective._own and any(g.models._structure.varies for g in self.groups)

    @property
    def integrates(self) -> bool:
        return any(group.models._structure.drift is not None for group in self.groups)

    def magnitude(self, compared: Sequence[AnyArray]) -> Any:
        """The sum of squares that predictions off by 100 % would give."""
        total = 0.0
        for predicted, residuals, sd, _ in compared:
            xp, logarithmic = numpy_for(residuals), self.objective._errors.logarithmic
            used, sizes = xp.isfinite(residuals), 1 if logarithmic.any() else predicted
            total += xp.sum((xp.where(used, sizes, 0) / xp.where(used, sd, 1)) ** 2)
        return total

    def scale(self, value: Any, compared: Sequence[AnyArray], measurements: Any) -> Any:
        """The size against which a change in the loss counts as small.

        A relative change in a sum of squares is worth that many times half the number of
        measurements in log-likelihood. The floor lets a perfect fit converge.
        """
        if not self.objective._is_squares:
            return measurements / 2
        floor = max(epsilon() ** 0.8, 1e-9 * self.integrates) * self.magnitude(compared)
        scale = abs(value) + floor + (measurements if self.has_prior else 0)
        return numpy_for(scale).maximum(scale, 1e-290 if epsilon() < 1e-10 else 1e-30)

    def in_covariance_form(self) -> "Loss | None":
        """The cheaper loss to try first, if it suits all the runs."""
        method = self.objective._method
        forms = [in_covariance_form(method, g.models._structure, g.prepared) for g in self.groups]
        if not all(forms):
            return None
        return with_fields(self, objective=with_fields(self.objective, method=forms[0]))

    def forward_only(self, only: bool = True) -> "Loss":
        """The loss for a caller that will not differentiate it in reverse mode."""
        traced = functools.partial(traced_as, forward_only=only)
        groups = (with_fields(group, models=traced(group.models)) for group in self.groups)
        return with_fields(self, groups=tuple(groups))

    def prior(self, z: Float[Array, " p"]) -> Float[Array, ""]:
        """The share of the priors and of the penalty in the loss."""
        values = self.coordinates.natural(z)
        runs = sum(len(group.runs) * group.weight for group in self.groups)
        total = -self.coordinates.unknowns.log_prior(values)
        for group in self.groups:
            if (penalty := group.penalty) is not None:
                costs = group.map(lambda model, *_, f=penalty: f(model), values)
                total += costs.sum() * (group.weight / runs)
        return self.objective._per_nat * total

    def __call__(self, z: Float[Array, " p"], reference: Array) -> tuple[Float[Array, ""], Any]:
        """The loss, and the rest that `terms` gives."""
        terms, compared = self.terms(z, reference)
        return jnp.sum(terms**2 if self.objective._is_squares else terms) + self.prior(z), compared

    def terms(self, z: Float[Array, " p"], reference: Array) -> tuple[Float[Array, " terms"], Any]:
        """The runs' losses, or all the residuals of a sum of squares. The reference may be NaN.

        With them come whether any run `needs_square_root`, each run's effort, and the comparisons
        as in `Point`.
        """
        values, held = self.coordinates.natural(z), None
        if self.reweights:
            is_held = ~jnp.isnan(reference[0])
            fixed = jnp.where(is_held, reference, lax.stop_gradient(z))
            held = self.coordinates.natural(fixed), is_held
        parts = [group.map(self.objective._terms, values, held) for group in self.groups]
        compared = (jnp.stack(part.compared) for part in parts if part.compared is not None)
        doubt = jnp.any(jnp.concatenate([part.needs_square_root for part in parts]))
        efforts = [part.effort or jax.tree.map(jnp.ravel, Effort.unknown()) for part in parts]
        rest = doubt, jax.tree.map(lambda *own: jnp.concatenate(own), *efforts), *compared
        factors = (group.weight ** (1 / self.objective._per_nat) for group in self.groups)
        pairs = zip(parts, factors, strict=True)
        terms = (part.values if by == 1 else by * part.values for part, by in pairs)
        return jnp.concatenate(list(map(jnp.ravel, terms))), rest
