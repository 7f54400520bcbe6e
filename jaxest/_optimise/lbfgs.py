"""Quasi-Newton steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxest._compile import Compiled
from jaxest._jax import choose, cond, numpy_for
from jaxest._lazy import optax
from jaxest._linalg.dense import dot, norm
from jaxest._loss.evaluation import Point
from jaxest._optimise.stepping import Metric, Stride, longest_step, resolution

_MEMORY = 30


def _two_loops(gradient: Array, z: Array, memory: Array) -> tuple[Any, Any]:
    """optax's update, with its state as one vector in which zeros are the start."""
    transformation = optax.scale_by_lbfgs(memory_size=_MEMORY)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer types
        start, unravel = ravel_pytree(transformation.init(z))
        update, state = transformation.update(gradient, unravel(start + memory[: len(start)]), z)
        changes = ravel_pytree(state)[0] - start
    return update, jnp.pad(changes, (0, len(memory) - len(changes)))


_direction = Compiled(_two_loops)


class _Line(NamedTuple):
    """A line search. Lengths are multiples of the direction."""

    direction: Any
    """In the metric's unit steps."""
    best: Point
    low: Any = 0.0
    """The length of `best`."""
    high: Any = np.inf
    length: Any = 0.0
    tries: Any = 0.0


class _Memory(NamedTuple):
    place: Any
    """Where it is, in the metric's unit steps."""
    slopes: Any
    """Those at which the line began."""
    pairs: Any
    line: _Line
    is_steepest: Any
    """Whether the line owes nothing to the pairs."""


def warm_up(size: int) -> None:
    """Begin to compile the directions for so many unknowns."""
    _direction.specialise(np.zeros(size), np.zeros(size), _blank(size))


def _blank(size: int) -> np.ndarray:
    return np.zeros((2 * _MEMORY + 4) * (size + 1))


class LBFGS(NamedTuple):
    """optax's L-BFGS directions, with a line search that steps back from failed points."""

    bounded: np.ndarray
    patience: int = 40

    def init(self, point: Point, metric: Metric) -> Stride:
        zeros, xp = np.zeros(len(point.z)), numpy_for(point.z)
        own = _Memory(
            zeros, zeros, xp.zeros_like(_blank(len(zeros))), _Line(zeros, point), np.False_
        )
        return Stride(point, metric, point.z, own)

    def step(self, stride: Stride, trial: Point) -> Stride:
        line, has_ended = self._searched(stride, trial)
        searching = stride._replace(own=stride.own._replace(line=line), has_moved=np.False_)
        stride = cond(
            has_ended | stride.is_fresh, lambda: self._turned(searching), lambda: searching
        )
        line = stride.own.line
        return stride._replace(
            trial=stride.point.z + line.length * stride.metric.move(line.direction)
        )

    def _searched(self, stride: Stride, trial: Point) -> tuple[_Line, Any]:
        """The line after a trial, and whether that meets Wolfe's conditions or is the last."""
        start, xp = stride.point, numpy_for(trial.z)
        _, best, low, high, length, tries = line = stride.own.line
        move = stride.metric.move(line.direction)
        slope, longest = dot(start.gradient, move), longest_step(move, self.bounded)
        falls = (trial.value <= start.value + 1e-4 * length * slope) & (
            best.value - trial.value > 0
        )
        is_level = (dot(trial.gradient, move) >= 0.9 * slope) | (length >= longest)
        further = choose(high == np.inf, xp.minimum(4 * length, longest), (length + high) / 2)
        # Or else the minimum of the parabola through the two ends, kept well inside them.
        fall = -dot(best.gradient, move) * (length - low)
        share = fall / (2 * xp.maximum(trial.value - best.value + fall, fall / 2))
        nearer = low + xp.minimum(xp.maximum(share, 0.1), 0.5) * (length - low)
        onwards = line._replace(best=trial, low=length, length=further)
        line = choose(falls, onwards, line._replace(high=length, length=nearer))
        is_narrow = line.high - line.low < 1e-2 * line.low
        has_ended = choose(falls, is_level, ~(fall > resolution(best))) | is_narrow
        return line._replace(tries=tries + 1), has_ended | (tries + 1 >= self.patience)

    def _turned(self, stride: Stride) -> Stride:
        """A new line from the end of the last. If that led nowhere, it goes straight down."""
        own, metric, xp = stride.own, stride.metric, numpy_for(stride.point.z)
        point, taken = own.line.best, own.line.low * own.line.direction
        slopes, moves = metric.slopes(point.gradient), xp.asarray(own.line.low > 0)
        remembers = dot(taken, slopes - own.slopes) > 0
        place, pairs = (xp.where(remembers, x, 0) for x in (own.place + taken, own.pairs))
        if xp is np:
            update, pairs = (np.asarray(x, float) for x in _direction(slopes, place, pairs))
        else:
            update, pairs = _two_loops(slopes, place, pairs)
        descends = remembers & (dot(update, slopes) > 0)
        size = abs(slopes).max()
        steepest = choose(metric.is_newtons, slopes, slopes / size / norm(slopes / size))
        direction = -choose(descends, update, steepest)
        length = xp.minimum(longest_step(metric.move(direction), self.bounded), 1)
        pairs = xp.where(remembers & ~descends, 0, pairs)
        memory = _Memory(place, slopes, pairs, _Line(direction, point, length=length), ~descends)
        is_stuck = ~(size > 0) | (own.is_steepest & ~moves)
        return Stride(point, metric, stride.trial, memory, np.False_, moves, is_stuck)
