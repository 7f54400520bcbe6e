"""One function applied to many members by one compiled program, on whichever devices there are.

A CPU takes the members of a chunk in turn and skips those that rest. An accelerator takes them
side by side. Several devices each take a share.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxest._compile.compiled import Compiled, cache_of, signature
from jaxest._compile.cores import cores
from jaxest._jax import jax_option, numpy_for

_CPU_SLOTS, _CPU_NUMBERS = 32, 2**17
"""The most members, and the most numbers, in a chunk on one CPU device."""
_POOL_NUMBERS = 2**20
_DEVICE_SLOTS, _DEVICE_BYTES = 1024, 2e9
"""The same for each of several devices, or for an accelerator, counting its working memory."""


def _devices() -> tuple[Any, ...]:
    chosen = jax_option("default_device")
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def _side_by_side() -> bool:
    return bool(_devices()[0].platform != "cpu")


def takes_turns() -> bool:
    """Whether there is just one device, and it is a CPU."""
    return len(_devices()) == 1 and not _side_by_side()


def slots_for(members: int, numbers: int, working_bytes: float, pooled: bool = False) -> int:
    """How many members a chunk holds, given the size of one member and what evaluating it takes.

    If they are `pooled`, the host does nothing for each by itself, and so has time for many more.
    """
    if takes_turns() and pooled:
        return _power_below(min(_DEVICE_SLOTS, _POOL_NUMBERS / numbers))
    if takes_turns():
        # Idle slots are free here, so one program serves a single member and any batch.
        return _power_below(min(_CPU_SLOTS, _CPU_NUMBERS / numbers))
    if members == 1:
        return 1
    devices = len(_devices())
    room = _DEVICE_BYTES / (8 * numbers + working_bytes * _side_by_side())
    return devices * _power_below(min(_DEVICE_SLOTS, room, 2 * math.ceil(members / devices) - 1))


def _power_below(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)


def threads_for(working_bytes: float) -> int:
    """How many chunks may be evaluated at once."""
    return max(min(cores(), int(_DEVICE_BYTES / working_bytes)), 1) if takes_turns() else 1


class Chunk:
    """`function(tree, z)` for a few trees of one signature, each at a vector `z` that changes.

    The function returns a tuple of arrays. It compiles in the background, until the first call.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        trees: Sequence[Any],
        starts: Sequence[np.ndarray],
        slots: int,
    ) -> None:
        devices = _devices()[:slots]
        order = np.arange(len(trees))
        self._slots = order % len(devices) * (slots // len(devices)) + order // len(devices)
        # Spare slots hold the first member again, since an accelerator evaluates them too.
        tenants = np.zeros(slots, int)
        tenants[self._slots] = order
        kind = jnp.result_type(float)
        rows = {key: packed(tree) for key, tree in {id(t): t for t in trees}.items()}
        self._rows = table = np.stack([rows[id(trees[index])] for index in tenants])
        # The last column lists each device's members to evaluate, counted from 1, and then zeros.
        self._points = np.pad(np.array(starts, kind)[tenants], ((0, 0), (0, 1)))
        self._share = slots // len(devices)
        program, self._sharding = _program(devices, _side_by_side())
        self._table = jax.device_put(table, self._sharding, may_alias=True)
        form = _Form(function, *signature(trees[0]))
        cache = cache_of(trees[0] if type(trees[0]) is tuple else trees)
        self._call = program.specialise(form, self._table, self._points, cache=cache)

    def is_single_threaded(self) -> bool:
        """Whether a call keeps to one core, so that chunks can run in threads. It waits to know."""
        return getattr(self._call, "is_kernel", False) and self._sharding is None

    def replace(self, members: np.ndarray, rows: np.ndarray) -> None:
        """Give these places to other trees, which are `packed`. No call may be running."""
        self._rows[self._slots[members]] = rows
        self._table = jax.device_put(self._rows, self._sharding, may_alias=True)

    def move(self, members: np.ndarray, points: Any) -> None:
        """Set the first entries of these members' points. No call may be running."""
        self._points[self._slots[members], : np.shape(points)[-1]] = points

    def run(self, members: np.ndarray, given: np.ndarray | None = None) -> list[np.ndarray]:
        """The results of all the members, in NumPy; they mean nothing but for these."""
        given = self._points if given is None else given
        is_due: np.ndarray = np.zeros(len(given), bool)
        is_due[self._slots[members]] = True
        is_due = is_due.reshape(-1, self._share)
        queue = np.argsort(~is_due, axis=1, kind="stable")
        given[:, -1] = np.where(np.take_along_axis(is_due, queue, 1), queue + 1, 0).ravel()
        with jax.enable_x64(given.dtype == np.float64):  # It may differ between threads.
            results = map(np.asarray, self._call(self._table, given))
            return [x if self._share == len(given) else x[self._slots] for x in results]

    def __call__(self, points: Mapping[int, np.ndarray]) -> dict[int, Any]:
        """The results of each member that is given a point. Several threads may call at once."""
        members, given = np.fromiter(points, int), self._points.copy()
        with np.errstate(over="ignore"):  # What float32 cannot hold is a point that fails.
            given[self._slots[members], :-1] = list(points.values())
        self._points, results = given, self.run(members, given)
        return {index: tuple(x[index] for x in results) for index in points}


def packed(tree: Any) -> Any:
    """All the numbers as one vector, since a compiled call pays for every argument."""
    xp, kind = numpy_for(*(leaves := jax.tree.leaves(tree))), jnp.result_type(float)
    return xp.concatenate([xp.asarray(leaf, kind).ravel() for leaf in leaves])


def unpacked(treedef: Any, types: Any, row: jax.Array) -> Any:
    """The tree of a `signature` that has these `packed` numbers."""
    parts = lax.split(row, [math.prod(shape) for shape, _ in types])
    pairs = zip(parts, types, strict=True)
    return treedef.unflatten(x.reshape(shape).astype(kind) for x, (shape, kind) in pairs)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Form:
    """The function, and what the numbers in a row of the table stand for."""

    function: Callable[[Any, Any], Any]
    treedef: Any
    types: tuple[Any, ...]


def _one(form: _Form, row: jax.Array, point: jax.Array) -> tuple[Array, ...]:
    return tuple(form.function(unpacked(form.treedef, form.types, row), point[:-1]))


def _in_turn(one: Callable[..., Any], form: _Form, table: jax.Array, points: jax.Array) -> Any:
    if len(table) == 1:
        return tuple(x[None] for x in one(form, table[0], points[0]))
    member = jax.jit(functools.partial(one, form))
    queue = jnp.append(points[:, -1], 0).astype(jnp.int32) - 1

    def evaluate(carry: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        done, results = carry
        row, point = (_pick(x, _pick(queue, done)) for x in (table, points))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=_pick(queue, done), axis=0)
        return done + 1, tuple(map(put, results, member(row, point)))

    shapes = member.eval_shape(table[0], points[0])
    start = jnp.int32(0), tuple(jnp.zeros((len(table), *x.shape), x.dtype) for x in shapes)
    return lax.while_loop(lambda carry: _pick(queue, carry[0]) >= 0, evaluate, start)[1]


_pick = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def _all_at_once(one: Callable[..., Any], form: _Form, table: jax.Array, points: jax.Array) -> Any:
    if len(table) == 1:
        return _in_turn(one, form, table, points)
    return jax.vmap(functools.partial(one, form))(table, points)


def _program(devices: tuple[Any, ...], side_by_side: bool) -> tuple[Compiled, NamedSharding | None]:
    sharding = None
    if devices != (jax.devices()[0],):
        sharding = NamedSharding(Mesh(np.array(devices), ("members",)), PartitionSpec("members"))
    return Compiled(_one, _all_at_once if side_by_side else _in_turn, sharding), sharding
