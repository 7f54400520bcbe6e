"""Names for the entries of flat vectors."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._errors import UnknownNameError, suggestion
from jaxest._jax import Tracer, stops_at_nan


def entry_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """`["C[0,0]", "C[0,1]", ...]` for an array, and `[name]` for a scalar."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Named arrays laid end to end, in their declared order."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Layout":
        return cls(tuple(values), tuple(np.shape(value) for value in values.values()))

    @classmethod
    def of_scalars(cls, names: tuple[str, ...]) -> "Layout":
        return cls(names, ((),) * len(names))

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        pairs = zip(self.names, self.shapes, strict=True)
        return tuple(label for name, shape in pairs for label in entry_labels(name, shape))

    @functools.cached_property
    def places(self) -> dict[str, tuple[int, tuple[int, ...]]]:
        """The offset and shape of every array, and of every single entry."""
        places: dict[str, tuple[int, tuple[int, ...]]] = {
            n: (i, ()) for i, n in enumerate(self.labels)
        }
        offset = 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            places[name] = (offset, shape)
            offset += math.prod(shape)
        return places

    @property
    def size(self) -> int:
        return len(self.labels)

    def indices(self, name: str) -> range:
        offset, shape = self.places[name]
        return range(offset, offset + math.prod(shape))

    def take(self, flat: Float[Array, "*batch size"], name: str) -> Array:
        offset, shape = self.places[name]
        end, shape = offset + math.prod(shape), flat.shape[:-1] + shape
        if isinstance(flat, Tracer):  # Indexing takes twice as long to trace.
            return jax.lax.reshape(jax.lax.slice_in_dim(flat, offset, end, axis=-1), shape)
        if isinstance(flat, jax.Array) and stops_at_nan():  # Here NaN stands for what is missing.
            return jax.device_put(np.asarray(flat)[..., offset:end].reshape(shape))
        return flat[..., offset:end].reshape(shape)

    def unpack(self, flat: Any) -> dict[str, Array]:
        return {name: self.take(flat, name) for name in self.names}

    def pack(self, values: Mapping[str, Any]) -> Float[Array, " size"]:
        parts = [
            jnp.broadcast_to(jnp.asarray(values[name], float), shape).ravel()
            for name, shape in zip(self.names, self.shapes, strict=True)
        ]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)


@jax.tree_util.register_pytree_node_class
class Named(Mapping[str, Array]):
    """A read-only mapping from names to slices along the last axis of one array."""

    def __init__(self, layout: Layout, flat: Any) -> None:
        self._layout, self._flat = layout, flat

    def __getitem__(self, name: str) -> Array:
        if name not in self._layout.places:
            hint = suggestion(name, self._layout.names)
            raise UnknownNameError(f"Nothing here is named {name!r}; {hint}")
        return self._layout.take(self._flat, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.names)

    def __len__(self) -> int:
        return len(self._layout.names)

    def __repr__(self) -> str:
        return repr(dict(self))

    def tree_flatten(self) -> tuple[tuple[Array], Layout]:
        return (self._flat,), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, leaves: tuple[Array]) -> "Named":
        return cls(layout, *leaves)
