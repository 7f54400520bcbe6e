"""The numbers that a fit estimates, laid out as one vector in natural units."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._errors import InputError, suggestion
from jaxest._filters.runs import Run
from jaxest._jax import AnyArray, Captured, is_traced, numpy_for
from jaxest._model.entries import Entry, Leaves, normal_density
from jaxest._model.source import call
from jaxest._model.structure import path_label
from jaxest._names import entry_labels
from jaxest._report import MOST_ROWS


def size_of(entry: Entry) -> int:
    if entry.kind == "covariance":
        return math.comb(entry.shapes[0][0] + 1, 2)
    return sum(map(math.prod, entry.shapes))


def is_large(entry: Entry) -> bool:
    """Whether it has too many numbers to list, as a network has."""
    return size_of(entry) > MOST_ROWS


def flatten(entry: Entry, leaves: Sequence[AnyArray]) -> Any:
    """An entry's numbers; of a covariance, only the lower triangle."""
    xp = numpy_for(*leaves)
    if entry.kind == "covariance":
        return xp.asarray(leaves[0], float)[np.tril_indices(len(leaves[0]))]
    return xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in leaves])


def unflatten(entry: Entry, flat: Any) -> Leaves:
    """The inverse of `flatten`, which keeps any leading axes."""
    if entry.kind == "covariance" and is_traced(flat) and flat.ndim == 1:
        # The transpose of indexing is a scatter, which would not fit in a single kernel.
        n = entry.shapes[0][0]
        rows = (flat[i * (i + 1) // 2 : (i + 1) * (i + 2) // 2] for i in range(n))
        lower = jnp.stack([jnp.pad(row, (0, n - len(row))) for row in rows])
        return (jnp.where(np.tri(n, dtype=bool), lower, lower.T),)
    if entry.kind == "covariance":
        i, j = np.indices(entry.shapes[0])
        row, column = np.maximum(i, j), np.minimum(i, j)
        return (flat[..., row * (row + 1) // 2 + column],)
    ends = np.cumsum([math.prod(shape) for shape in entry.shapes])
    pairs = zip(entry.shapes, ends, strict=True)
    return tuple(
        flat[..., end - math.prod(s) : end].reshape(flat.shape[:-1] + s) for s, end in pairs
    )


@dataclasses.dataclass(frozen=True)
class Unknown:
    """A `Param`, or one run's copy of it, and its place in the vector."""

    name: str
    entry: Entry
    start: int
    density: Captured | None = None
    """Its prior, if that is a function."""

    @classmethod
    def of(cls, name: str, entry: Entry, start: int, value: AnyArray) -> "Unknown":
        density = functools.partial(_log_density, name, entry)
        return cls(name, entry, start, Captured(density, value) if callable(entry.prior) else None)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + size_of(self.entry))

    @property
    def labels(self) -> list[str]:
        entry = self.entry
        if entry.kind == "covariance":
            pairs = zip(*np.tril_indices(entry.shapes[0][0]), strict=True)
            return [f"{self.name}[{i},{j}]" for i, j in pairs]
        marked = entry.treedef.unflatten([fixture is None for fixture in entry.fixtures])
        paths = [path for path, is_array in jax.tree.flatten_with_path(marked)[0] if is_array]
        leaves = zip(paths, entry.shapes, strict=True)
        labels = (entry_labels(self.name + path_label(path), shape) for path, shape in leaves)
        return [label for own in labels for label in own]

    def value(self, vectors: AnyArray) -> Any:
        return self.entry.assemble(unflatten(self.entry, vectors[..., self.span]))

    def log_prior(self, vector: Float[Array, " p"]) -> Array:
        if self.density is not None:
            return self.density(vector[self.span])
        return normal_density(self.name, self.entry.prior, unflatten(self.entry, vector[self.span]))


@dataclasses.dataclass(frozen=True)
class Unknowns:
    parts: tuple[Unknown, ...]

    @property
    def size(self) -> int:
        return self.parts[-1].span.stop

    @property
    def labels(self) -> list[str]:
        return [label for part in self.parts for label in part.labels]

    @functools.cached_property
    def named(self) -> dict[str, Unknown]:
        return {part.name: part for part in self.parts}

    @property
    def has_prior(self) -> bool:
        return any(part.entry.prior is not None for part in self.parts)

    @functools.cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of every number, in natural units."""
        lower, upper = np.full((2, self.size), [[-np.inf], [np.inf]])
        for part in self.parts:
            entry = part.entry
            if entry.kind == "covariance":
                is_diagonal = np.eye(entry.shapes[0][0])
                lower[part.span] = flatten(entry, [np.where(is_diagonal, 0, -np.inf)])
            else:
                sides = zip(*map(entry.limits, entry.shapes), strict=True)
                lower[part.span], upper[part.span] = (flatten(entry, side) for side in sides)
        return lower, upper

    @functools.cached_property
    def logarithmic(self) -> np.ndarray:
        """Which numbers have priors on their logarithms."""
        flags = [part.entry.logarithmic for part in self.parts]
        return np.repeat(flags, [size_of(part.entry) for part in self.parts])

    def find(self, name: str) -> list[Unknown]:
        """The unknown of this name, or every run's copy of it."""
        if found := [m for m in self.parts if name in (m.name, m.entry.name)]:
            return found
        hint = suggestion(name, [part.name for part in self.parts])
        raise InputError(f"The fit does not estimate {name!r}; {hint}")

    def by_name(self, vector: np.ndarray) -> dict[str, Any]:
        """Floats for single numbers; arrays and pytrees otherwise."""
        values = {part.name: part.value(np.array(vector)) for part in self.parts}
        scalars = (k for k, v in values.items() if isinstance(v, np.ndarray) and not v.ndim)
        return values | {name: float(values[name]) for name in scalars}

    def stacked_by_name(self, vectors: AnyArray) -> dict[str, Any]:
        """The same for any number of vectors, whose leading axes each array gets."""
        own = np.array(vectors) if isinstance(vectors, np.ndarray) else vectors
        return {part.name: part.value(own) for part in self.parts}

    def ends_by_name(self, ends: Any) -> dict[str, tuple[Any, Any]]:
        """`(lower, upper)` by name, from a vector of each."""
        lower, upper = map(self.by_name, ends)
        return {name: (lower[name], upper[name]) for name in lower}

    def log_prior(self, vector: Float[Array, " p"]) -> Array:
        priors = (m.log_prior(vector) for m in self.parts if m.entry.prior is not None)
        return sum(priors, jnp.zeros(()))


def _log_density(name: str, entry: Entry, flat: Array) -> Array:
    value = entry.assemble(unflatten(entry, flat))
    return jnp.sum(call(f"the prior of {name!r}", entry.prior, value))


def name_in(run: Run, entry: Entry) -> str:
    return f"{entry.name}[{run.name}]" if entry.per_run else entry.name


def collect(runs: Sequence[Run], wanted: Callable[[Entry], bool]) -> tuple[Unknowns, np.ndarray]:
    """The wanted `Param`s of all runs, tied by name, and the values at which they start."""
    found: dict[str, dict[str, tuple[Entry, np.ndarray]]] = {}
    for run in runs:
        for entry, leaves in zip(run.model._structure.entries, run.model._values, strict=True):
            if run.estimates(entry) and wanted(entry):
                copies = found.setdefault(entry.name, {})
                if any(entry != other for other, _ in copies.values()):
                    raise InputError(
                        f"The runs declare {entry.name!r} with different shapes, bounds, priors "
                        "or per_run, so it cannot be tied."
                    )
                copies.setdefault(name_in(run, entry), (entry, flatten(entry, leaves)))
    parts, values, start = [], [], 0
    for name, (entry, value) in (item for copies in found.values() for item in copies.items()):
        parts.append(Unknown.of(name, entry, start, value))
        values.append(value)
        start += len(value)
    if not parts:
        raise InputError("The model has nothing for this fit to estimate; wrap a number in Param.")
    return Unknowns(tuple(parts)), numpy_for(*values).concatenate(values)
