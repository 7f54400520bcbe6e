"""Many data sets as one `Data` with a leading axis, and back."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxest._data.data import Data


def unstacked(batch: Data) -> list[Data]:
    """The members of data that `jax.vmap` has returned."""
    leaves, treedef = jax.tree.flatten(jax.tree.map(lambda x: np.asarray(x, float), batch))
    return [jax.tree.unflatten(treedef, own) for own in zip(*leaves, strict=True)]


def alike(datasets: Sequence[Any], keeps_past: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The places and lengths of data sets that can be stacked without too many empty rows.

    With `keeps_past`, a part of a run is not among them, since the rows before it matter.
    """
    groups = collections.defaultdict(list)
    for place, data in enumerate(datasets):
        if type(data) is Data and data._time.ndim == 1 and not (keeps_past and data._earlier):
            names = data._layout.names, data._layout.shapes, data._caseless, data._time_name
            marks = None if data._censoring is None else data._censoring.any(axis=0).tobytes()
            sheet = data._constants and tuple(filled_cells(data))
            groups[names, data._interpolated, marks, sheet or ()].append(place)
    for places in map(np.array, groups.values()):
        lengths = np.array([len(datasets[place]._time) for place in places.tolist()])
        while len(places):
            is_short = lengths <= 2 * np.median(lengths) + 16
            yield places[is_short], lengths[is_short]
            places, lengths = places[~is_short], lengths[~is_short]


def filled_cells(data: Data) -> dict[str, Any]:
    """The run's row of a sheet, without its empty cells."""
    return {name: value for name, value in data._constants.items() if value == value}


def stacked(datasets: Sequence[Data], length: int) -> Data:
    """Data sets that are `alike`, each with empty rows at its last time up to this length."""
    first, times = datasets[0], [data._time for data in datasets]
    lengths, order = np.fromiter(map(len, times), int)[:, None], np.arange(length)
    rows = np.cumsum(lengths)[:, None] - lengths + np.minimum(order, lengths - 1)

    def table(parts: list[Any], empty: float) -> np.ndarray:
        return np.where((order < lengths)[:, :, None], np.concatenate(parts)[rows], empty)

    held = censoring = None
    if any(data._held is not None for data in datasets):
        held = table(
            [data._values if data._held is None else data._held for data in datasets], np.nan
        )
    if first._censoring is not None:
        censoring = table([data._censoring for data in datasets], 0)
    return first._but(
        _time=np.concatenate(times)[rows],
        _values=table([data._values for data in datasets], np.nan),
        _t0=np.array([data._t0 for data in datasets]),
        _held=held,
        _censoring=censoring,
        _earlier=None,
        _constants={n: np.array([d._constants[n] for d in datasets]) for n in filled_cells(first)},
    )
