"""The columns that one model needs, as arrays ready for a time loop."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxest._arrays import on_device
from jaxest._data.censoring import Measured
from jaxest._data.data import Data
from jaxest._errors import InputError, UnfitError, check_type, suggestion
from jaxest._jax import AnyArray, is_traced, numpy_for, under_transformation
from jaxest._linalg.dense import divide, epsilon


class Row(NamedTuple):
    """One row of data, or all of them along a leading axis. NaN marks an empty cell."""

    time: Float[Array, "*rows"]
    inputs: Float[Array, "*rows inputs"]
    events: Float[Array, "*rows events"]
    outputs: Float[Array, "*rows outputs"]
    censoring: Float[Array, "*rows outputs"] | None = None
    """If any outputs are limits: -1 where the measurement was below one, and 1 where above."""
    pinned: Bool[Array, "*rows 2"] | None = None
    """Whether the row before, and this one, is the arrival of an input close to another row."""

    @property
    def measured(self) -> Measured:
        return Measured(self.time, self.outputs, self.censoring)


class Earlier(NamedTuple):
    """The inputs that were sent before a part of a run."""

    time: Float[Array, " rows"]
    inputs: Float[Array, "rows inputs"]
    since: Float[Array, ""]
    """Before this time they are not known."""


class Rows(eqx.Module):
    table: Row
    t0: Float[Array, ""]
    period: Float[Array, ""] | None
    """If the model can use it: the time between any two rows that differ, in a long run."""
    interpolated: tuple[bool, ...] = eqx.field(static=True)
    earlier: Earlier | None = eqx.field(default=None, kw_only=True)
    is_delayed: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether the inputs have passed their dead times; see `timeline_of`."""


class Needs(NamedTuple):
    """What a model asks of data."""

    inputs: tuple[str, ...]
    events: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None
    optional: tuple[str, ...] = ()
    """Columns that count as empty when the data lack them."""
    size: int | None = None
    """States plus outputs, if the model gains by evenly spaced rows."""
    least_rows: int = 0
    """To pad a short run to."""
    delayed: tuple[str, ...] = ()
    """The inputs whose values from before a part of a run matter."""
    is_curve: bool = False
    """Whether each row stands by itself, so that no input holds from the one before."""
    autocorrelated: tuple[str, ...] = ()


def is_long(rows: int, size: int) -> bool:
    """Whether a run is worth code that suits it specially, but cannot be shared as widely."""
    return rows >= 512 or rows * size**2 >= 100_000


def _period(needs: Needs, data: Data, length: int) -> Any:
    if needs.size is None or not is_long(length, needs.size) or is_traced((data.time, data.t0)):
        return None
    time = np.r_[data.t0, data.time]
    if not len(gaps := np.diff(np.unique(time))):
        return None
    if needs.dt is not None:
        return np.array(needs.dt) if np.all(np.abs(gaps / needs.dt - 1) < 0.01) else None
    period = (time[-1] - time[0]) / len(gaps)
    rounding = min(4 * np.spacing(np.abs(time).max()), 1e-7 * period) + 1e-12 * period
    return np.array(period) if np.all(np.abs(gaps - period) <= rounding) else None


def padded_length(length: int) -> int:
    """A length at most a quarter greater, so that similar data share compiled code."""
    unit = max(16, 2 ** max(0, (length - 1).bit_length() - 3))
    return -(-length // unit) * unit


def rows_for(needs: Needs, data: Data, length: int | None = None) -> Rows:
    """Pick and check the columns, and add empty rows at the last time to reach `length`."""
    check_type("The data", data, Data, "a jaxest.Data (see Data.from_frame and read)")
    if is_traced(data):
        # Only a long run needs a length that divides into pieces.
        length = length or (len(data) if len(data) < 10_000 else padded_length(len(data)))
        return _pick(needs, data._with_inputs(needs.inputs), length)
    # Under a transformation, the run may be one of a great many.
    least = 0 if under_transformation() else needs.least_rows
    key = needs, length or max(padded_length(len(data)), least), epsilon()
    if key in data._cache:
        return data._cache[key]
    _check_values(needs, whole := data._with_inputs(needs.inputs))
    rows = _pick(needs, whole, key[1])
    if not under_transformation():
        data._cache[key] = rows
    return rows


def _pick(needs: Needs, data: Data, length: int) -> Rows:
    if data.time.ndim != 1:
        raise InputError("These data are a batch; map over them with jax.vmap.")
    extra = length - len(data)

    def block(kind: str, names: tuple[str, ...]) -> Any:
        columns = [_column(needs, data, kind, name) for name in names]
        if is_traced(columns):
            return jnp.pad(jnp.stack(columns, 1), ((0, extra), (0, 0)), constant_values=np.nan)
        block = np.full((length, len(names)), np.nan)
        for index, column in enumerate(columns):
            block[: len(data), index] = column
        return block

    xp = jnp if is_traced(data.time) else np
    time = xp.pad(data.time if xp is jnp else np.asarray(data.time), (0, extra), mode="edge")
    kinds = zip(("input", "event", "output"), needs[:3], strict=True)
    table = Row(time, *(block(kind, names) for kind, names in kinds))
    if data._censoring is not None:
        censoring = data._censoring_of(needs.outputs)
        xp = jnp if is_traced(censoring) else np
        if xp is jnp or censoring.any():
            table = table._replace(censoring=xp.pad(censoring, ((0, extra), (0, 0))))
    interpolated = tuple(data._resolve(name) in data._interpolated for name in needs.inputs)
    period, earlier = _period(needs, data, length), _earlier(needs, data, table.inputs[0])
    return jax.tree.map(on_device, Rows(table, data.t0, period, interpolated, earlier=earlier))


def _earlier(needs: Needs, data: Data, first: AnyArray) -> Earlier | None:
    old = data._earlier
    if old is None or not needs.delayed or (not is_traced(old) and old.time[0] == data.t0):
        return None
    xp: Any = jnp if is_traced((old, first)) else np

    def column(name: str, first: ArrayLike) -> Any:
        if name not in needs.delayed or name not in old:
            return xp.full(len(old), first)
        own = _column(needs, old, "input", name)
        known = ~xp.isnan(own)  # Before its first value, an input has that value.
        first = xp.where(known.any(), own[known.argmax()], first)
        return xp.where(xp.cumsum(known) > 0, own, first)

    return Earlier(old.time, xp.stack(list(map(column, needs.inputs, first)), axis=1), old.t0)


def _column(needs: Needs, data: Data, kind: str, name: str) -> AnyArray:
    if name not in data:
        if name in needs.optional:
            return np.full(len(data), np.nan)
        taken = {*needs.inputs, *needs.events, *needs.outputs}
        spare = [label for label in data._layout.labels if label not in taken]
        hint = suggestion(name, spare) if spare else "add it, with NaN where there is no value."
        if kind == "output" and spare and any(other in data for other in needs.outputs):
            hint += " If nobody measures it, leave that column out."
        if any(f"column {name!r}" in note for note in data.notes):
            hint = "the column of that name holds text, and was skipped."
        raise InputError(f"The data have no column for the model's {kind} {name!r}; {hint}")
    column = data[name]
    if column.ndim != 1:
        raise InputError(
            f"The column {name!r} has shape {column.shape}, but the {kind} is a single number."
        )
    if kind == "input" and data._resolve(name) in data._interpolated:
        return _bridge(data.time, column)
    return column


def _bridge(time: AnyArray, column: AnyArray) -> AnyArray:
    """Fill the gaps between values linearly. Gaps at either end stay."""
    xp: Any = jnp if is_traced((time, column)) else np
    time, column = xp.asarray(time), xp.asarray(column)
    present, order = ~xp.isnan(column), xp.arange(len(column))
    running_max = lax.cummax if xp is jnp else np.maximum.accumulate
    before = running_max(xp.where(present, order, 0))
    after = len(column) - 1 - running_max(xp.where(present[::-1], order, 0))[::-1]
    values, span = xp.where(present, column, 0), time[after] - time[before]
    if xp is jnp:
        share = divide(time - time[before], span, span > 0)
    else:
        share = (time - time[before]) / np.where(span > 0, span, 1)
    bridged = values[before] + share * (values[after] - values[before])
    return xp.where(present[before] & present[after], bridged, np.nan)


def steps_off_grid(start: Any, end: Any, dt: float) -> Any:
    """Whether the time between two rows is not a whole number of steps.

    Times written with few decimals pass, to a hundredth of a step.
    """
    steps = (end - start) / dt
    return abs(steps - steps.round()) > 0.01


def repeated_value(name: str, time: float) -> UnfitError:
    return UnfitError(
        f"{name!r} has two values at time {time:g}, where Autocorrelated errors would be the same; "
        "keep one, or their mean."
    )


def check_autocorrelated(needs: Needs, data: Data) -> None:
    for name in (n for n in needs.autocorrelated if n in data and n not in needs.optional):
        if data._has_limits([name]):
            raise UnfitError(
                f"Some values of {name!r} are limits, which do not tell how its Autocorrelated "
                "error has drifted; leave them out, or give it a plain sd."
            )
        times = np.asarray(data.time)[~np.isnan(data[name]).reshape(len(data), -1)[:, 0]]
        if len(twice := times[1:][np.diff(times) == 0]):
            raise repeated_value(name, twice[0])


def _check_values(needs: Needs, data: Data) -> None:
    time = np.concatenate([np.reshape(data.t0, 1), np.ravel(data.time)])
    for name in needs.inputs:
        is_needed = name in data and name not in needs.optional
        if is_needed and np.isnan(np.asarray(data[name])[0]).any():
            raise UnfitError(
                f"The input {name!r} has no value in the first row (time {time[1]:g}); "
                "fill that cell, or use the option before of read."
            )
    for name, lacking in _lacking_variables(needs, data):
        if lacking.any():
            raise UnfitError(
                f"The input {name!r} has no value in row {np.argmax(lacking)}, and a model without "
                "states cannot take it from the row before; fill that cell, or leave the row out."
            )
    check_autocorrelated(needs, data)
    drivers = needs.inputs + needs.events
    if data._censoring is not None and (marked := data._censoring_of(drivers).any(axis=0)).any():
        raise UnfitError(
            f"{drivers[np.argmax(marked)]!r} holds limits, but it drives the model; only a "
            "measurement can be a limit."
        )
    if needs.dt is not None:
        off = steps_off_grid(time[0], time[1:], needs.dt)
        if (off := off | steps_off_grid(time[:-1], time[1:], needs.dt)).any():
            raise UnfitError(
                f"The time {time[1:][off][0]:.12g} is not a whole number of steps of "
                f"dt = {needs.dt:g} after the start, {time[0]:.12g}."
            )
    if (blurred := blurred_times(time)).any():
        raise UnfitError(
            f"float32 cannot resolve the times near {time[1:][blurred][0]:.12g}; count time "
            "from the start of the run, or use float64."
        )


def _lacking_variables(needs: Needs, data: Data) -> Iterator[tuple[str, AnyArray]]:
    """By input of a curve, the rows that have a measurement but no value of it."""
    for name in (name for name in needs.inputs if needs.is_curve and name in data):
        xp = numpy_for(data[name])
        measured = [xp.isfinite(data[output]) for output in needs.outputs if output in data]
        yield name, xp.isnan(data[name]) & xp.any(xp.asarray(measured, bool), axis=0)


def blurred_times(time: np.ndarray) -> np.ndarray:
    """Which gaps along the last axis the working precision gets wrong."""
    if epsilon() == np.finfo(float).eps:
        return np.zeros_like(time[..., 1:], bool)
    gaps, rounded = np.diff(time), np.diff(time.astype(np.float32))
    return np.asarray(np.abs(rounded - gaps) > 0.01 * gaps)


def has_flaws(needs: Needs, data: Data) -> Bool[Array, ""]:
    """Whether traced data hold what would be refused, and would not make a run fail."""
    data, time = data._with_inputs(needs.inputs), jnp.asarray(data.time)
    masks = [lacking for _, lacking in _lacking_variables(needs, data)]
    masks.append(data._censoring_of(needs.inputs + needs.events + needs.autocorrelated) != 0)
    for name in (name for name in needs.autocorrelated if name in data):
        measured = jnp.where(jnp.isnan(data[name]), -jnp.inf, time)
        masks.append(lax.cummax(measured)[:-1] == jnp.where(measured > -jnp.inf, time, jnp.nan)[1:])
    if needs.dt is not None:
        masks.append(steps_off_grid(data.t0, time, needs.dt))
    return jnp.any(jnp.concatenate(list(map(jnp.ravel, masks))))


def with_empty_rows(data: Data, times: np.ndarray, inputs: tuple[str, ...]) -> Data:
    """The same data with rows at these further times, which change no input."""
    if not len(times):
        return data
    time, data = np.concatenate([data.time, times]), data._with_inputs(inputs)
    order, columns = np.argsort(time, kind="stable"), {}
    for name in data._layout.labels:
        filler = np.where((times < data.time[0]) & (name in inputs), data[name][0], np.nan)
        columns[name] = np.concatenate([data[name], filler])[order]
    return data._like(time[order], columns, np.flatnonzero(order < len(data)))
