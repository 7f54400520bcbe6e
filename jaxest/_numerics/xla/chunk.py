"""One function applied to many members by one compiled program, on whichever devices there are.

A CPU takes the members of a chunk in turn and skips those that rest. An accelerator takes them
side by side. Several devices each take a share.
"""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxest._numerics.xla.compiled import Compiled, signature

_CPU_SLOTS, _CPU_NUMBERS = 32, 2**17
"""The most members, and the most numbers, in a chunk on one CPU device."""
_DEVICE_SLOTS, _DEVICE_BYTES = 1024, 2e9
"""The same for each of several devices, or for an accelerator, counting its working memory."""


def _devices() -> tuple[Any, ...]:
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def _side_by_side() -> bool:
    return bool(_devices()[0].platform != "cpu")


def _takes_turns() -> bool:
    """Whether there is just one device, and it is a CPU."""
    return len(_devices()) == 1 and not _side_by_side()


def slots_for(members: int, numbers: int, working_bytes: float) -> int:
    """How many members a chunk holds, given the size of one member and what evaluating it takes."""
    if _takes_turns():
        # Idle slots are free here, so one program serves a single member and any batch.
        return _power_below(min(_CPU_SLOTS, _CPU_NUMBERS / numbers))
    if members == 1:
        return 1
    devices = len(_devices())
    room = _DEVICE_BYTES / (8 * numbers + working_bytes * _side_by_side())
    return devices * _power_below(min(_DEVICE_SLOTS, room, 2 * math.ceil(members / devices) - 1))


def _power_below(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(working_bytes: float) -> int:
    """How many chunks may be evaluated at once."""
    return max(min(_cores(), int(_DEVICE_BYTES / working_bytes)), 1) if _takes_turns() else 1


class Chunk:
    """`function(tree, z)` for a few trees of one signature, each at a vector `z` that changes.

    Attributes:
        single_threaded: Whether a call keeps to one core, so that chunks can run in threads.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        trees: Sequence[Any],
        starts: Sequence[np.ndarray],
        *,
        slots: int,
        size: int,
    ) -> None:
        devices = _devices()[:slots]
        order = np.arange(len(trees))
        self._slots = order % len(devices) * (slots // len(devices)) + order // len(devices)
        # Spare slots hold the first member again, since an accelerator evaluates them too.
        tenants = np.zeros(slots, int)
        tenants[self._slots] = order
        kind = jnp.result_type(float)
        rows = {key: _packed(tree, kind) for key, tree in {id(t): t for t in trees}.items()}
        table = np.stack([rows[id(trees[index])] for index in tenants])
        # The last column says which members to evaluate.
        self._points = np.pad(np.array(starts, kind)[tenants], ((0, 0), (0, 1)))
        program, sharding = _program(function, signature(trees[0]), devices, _side_by_side())
        self._table = jax.device_put(table, sharding, may_alias=True)
        self._call = program.specialise(self._table, self._points, size=size)
        self.single_threaded = sharding is None and isinstance(self._call, jax.stages.Compiled)

    def __call__(self, points: Mapping[int, np.ndarray]) -> dict[int, Any]:
        """The results, in NumPy, for the members that are given a point."""
        self._points[:, -1] = 0
        for index, z in points.items():
            self._points[self._slots[index]] = np.append(z, 1)
        with jax.enable_x64(self._points.dtype == np.float64):  # It may differ between threads.
            leaves, structure = jax.tree.flatten(self._call(self._table, self._points.copy()))
        leaves = list(map(np.asarray, leaves))
        return {
            i: jax.tree.unflatten(structure, [x[self._slots[i]] for x in leaves]) for i in points
        }


def _packed(tree: Any, kind: Any) -> np.ndarray:
    """All the numbers as one vector, since a compiled call pays for every argument."""
    return np.concatenate([np.asarray(leaf, kind).ravel() for leaf in jax.tree.leaves(tree)])


@functools.lru_cache(maxsize=64)
def _program(
    function: Callable[[Any, Any], Any], form: Any, devices: tuple[Any, ...], side_by_side: bool
) -> tuple[Compiled, NamedSharding | None]:
    structure, types = form

    @jax.jit
    def one(row: jax.Array, point: jax.Array) -> Any:
        parts = lax.split(row, [math.prod(shape) for shape, _ in types])
        leaves = (x.reshape(s).astype(kind) for x, (s, kind) in zip(parts, types, strict=True))
        return function(structure.unflatten(leaves), point[:-1])

    def unless_resting(member: Any) -> Any:
        shapes = one.eval_shape(*member)
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return lax.cond(member[1][-1] != 0, lambda: one(*member), lambda: nothing)

    def many(table: jax.Array, points: jax.Array) -> Any:
        if len(table) == 1:
            return jax.tree.map(lambda x: x[None], one(table[0], points[0]))
        if side_by_side:
            return jax.vmap(one)(table, points)
        return lax.map(unless_resting, (table, points))

    sharding = None
    if devices != (jax.devices()[0],):
        sharding = NamedSharding(Mesh(np.array(devices), ("members",)), PartitionSpec("members"))
    return Compiled(many, sharding), sharding
