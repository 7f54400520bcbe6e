"""A whole search as a pure `init` and `step`: a stepper, and then the usual verdict.

Each step makes exactly one evaluation, whether for the stepper or for the verdict, so the members
of a batch never wait in each other's inner loops.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._jax import choose
from jaxest._linalg.dense import diagonal, dot, epsilon, norm, pick
from jaxest._loss.evaluation import Point, Query, gradient_evaluation, is_curved
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Loss
from jaxest._optimise.convergence.look import Look, Shape, Tolerances
from jaxest._optimise.convergence.scales import noise_of
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.search import (
    MOST_ROUNDS,
    Descent,
    Setting,
    has_scouted,
    is_bottomless,
    is_quiet,
    large_change,
    misleads,
)
from jaxest._optimise.stepping import Metric, Stride, lowest

START, SEARCH, PROBE, POLISH, DONE = 0.0, 1.0, 2.0, 3.0, 4.0
_MOST_LOOKS = 40
_STRETCHES = 1, 1, 0.04, 10, 0.01, 1
"""Of the probes, in one look after another at the same point: short for a crooked valley, and
long for a noisy loss. The second goes by what the first has measured. The last may be rough."""


class Task(eqx.Module):
    """A `Job` and its `Settings` as arrays."""

    loss: Loss
    mode: GradientMode
    optimiser: Descent = eqx.field(static=True)
    measurements: Any
    start: Any
    free: Any
    units: Any
    reference: Any
    """NaN unless it is given."""
    max_steps: Any
    tol: Any
    scouts: Any

    @classmethod
    def of(cls, job: Job, settings: Settings) -> "Task":
        problem, start, trace, pinned, budget = job
        assert isinstance(settings.optimiser, Descent)
        steps = (settings.max_steps if budget is None else budget) - len(trace.history[1:])
        query = Query(start, trace.units, trace.reference).packed().reshape(3, -1)
        fixed = problem.loss, settings.mode_for(problem), settings.optimiser
        free, limits = np.arange(len(start)) != pinned, (1.0 * steps, settings.tol)
        count = problem.measurements * 1.0
        return cls(*fixed, count, start, free, query[1], query[2], *limits, budget is not None)

    @property
    def has_curvature(self) -> bool:
        return is_curved(self.loss, self.mode) or self.optimiser._needs_curvature

    @property
    def wants_slopes(self) -> bool:
        """Whether its standard errors need the residuals' derivatives, and not just their sum."""
        objective, groups = self.loss.objective, self.loss.groups
        is_weighted = any(group.models._structure.noise_widths[2] for group in groups)
        return objective._is_squares and (is_weighted or not self.has_curvature)

    def end_of(self, arrays: list[Any]) -> tuple["End", tuple[Any, ...]]:
        """The `End` that has the first of these for its leaves, and the rest."""
        compared = (0,) * len(self.loss.groups) * self.loss.objective._knows_noise
        like = End(*[0] * len(End._fields))._replace(compared=compared)  # type: ignore[arg-type]
        treedef: Any = jax.tree.structure(
            like if self.has_curvature else like._replace(curvature=None)
        )
        return treedef.unflatten(arrays[: treedef.num_leaves]), tuple(arrays[treedef.num_leaves :])

    @property
    def _code_cache(self) -> Any:
        return self.loss._code_cache


class Counts(NamedTuple):
    steps: Any
    looks: Any
    idle_looks: Any
    rounds: Any
    """Of weights."""
    next_look: Any
    overdue: Any
    """The steps from which a quiet loss calls for a look, and any loss."""


class State(NamedTuple):
    """All zeros are a search that has not begun."""

    phase: Any
    trial: Float[Array, " p"]
    best: Point
    tolerances: Tolerances
    units: Float[Array, " p"]
    reference: Float[Array, " p"]
    stride: Stride
    recent: Float[Array, " 11"]
    """The loss after each of the latest steps."""
    look: Look
    shape: Shape
    counts: Counts
    opening: Any
    """The loss with which this round of weights began."""
    looked_at: Any
    is_stuck: Any
    converged: Any
    cost: Float[Array, "2 2"]
    """The evaluations and the integrator's steps, of the search and of the verdict."""


class End(NamedTuple):
    """Where a search stands, without what it needs to go on."""

    is_done: Any
    converged: Any
    is_usual: Any
    """Whether it has converged, and the host would find nothing more to look into."""
    z: Any
    value: Any
    gradient: Any
    curvature: Any
    root: Any
    side: Any
    """Both as in `Shape` and `Look`."""
    widths: Any
    nat: Any
    units: Any
    reference: Any
    cost: Any
    compared: tuple[Any, ...]
    """Those of the last evaluation, which is the best point if it has converged."""


class PureSearch:
    """The search of a task. It is for tracing, and does not run on the host."""

    def __init__(self, task: Task) -> None:
        self._task, self._loss, self._descends = task, task.loss, task.optimiser._descends
        self._evaluation = gradient_evaluation(
            task.loss, task.mode, task.optimiser._needs_curvature
        )
        fixed, function = self._evaluation.fixed, self._evaluation.function
        self._results = jax.jit(lambda packed: function(fixed, packed))
        self._like = jax.eval_shape(self._evaluated, Query(task.start).packed())
        self._cells = None
        if task.wants_slopes:
            self._cells = sum(part.size // 4 for part in self._like.compared)

    def _evaluated(self, packed: Array) -> Point:
        return self._evaluation.point(jnp.split(packed, 3)[0], self._results(packed))

    def _stepper(self, state: State) -> Any:
        def query(z: Array) -> Query:
            return Query(z, state.units, state.reference)

        # Where a look has not settled it, the valley is crooked, and a trust region does best.
        nat = jnp.where(state.looked_at == jnp.inf, state.tolerances.nat, 0)
        setting = Setting(self._loss, self._task.mode, query, lambda _: nat)
        return self._task.optimiser._stepper(setting)

    def init(self) -> State:
        best, p = _bare(_zeros(self._like)), len(self._task.start)
        look = jax.eval_shape(lambda: Look.blank(p, self._cells))
        square, vector, zero = look.known, best.z, np.zeros(())
        state = State(
            *(zero, vector, best, Tolerances(*np.zeros(4)), np.ones(p), vector, None),  # type: ignore[arg-type]
            recent=np.zeros(11),  # type: ignore[arg-type]
            look=look,
            shape=Shape(square, square, square, False, False, False),
            counts=Counts(*np.zeros(6)),
            opening=zero,
            looked_at=zero,
            is_stuck=False,
            converged=False,
            cost=np.zeros((2, 2)),  # type: ignore[arg-type]
        )
        stride = jax.eval_shape(self._stepper(state).init, best, Metric(square))
        return _zeros(state._replace(stride=stride))

    def step(self, state: State) -> tuple[State, tuple[Array, ...]]:
        """The state after one more evaluation, and that evaluation's comparisons."""
        task, is_new = self._task, (state.phase == START) & (state.counts.rounds == 0)
        given = task.start, task.units, task.reference
        query = Query(*choose(is_new, given, (state.trial, state.units, state.reference)))
        point = self._evaluated(query.packed())
        assert point.effort is not None
        spent = jnp.stack([1, point.effort.steps.sum()])
        stages = jnp.stack([state.phase <= SEARCH, state.phase > SEARCH])
        cost = state.cost + jnp.where(stages[:, None], spent[None], 0)
        state = state._replace(units=query.units, reference=query.reference, cost=cost)

        def searching(state: State, point: Point) -> tuple[State, Metric]:
            return state, state.stride.metric

        phases = self._begun, searching, self._probed, self._refined
        new, metric = lax.switch(state.phase.astype(jnp.int32), phases, state, point)
        onwards = functools.partial(self._searched, new, point, metric, state.phase != SEARCH)
        new = lax.cond(new.phase == SEARCH, onwards, lambda: new)
        is_due = (new.phase == PROBE) & new.look.is_complete
        new = lax.cond(is_due, lambda: new._replace(look=self._look(new)), lambda: new)
        trial = jnp.where(new.phase == PROBE, new.best.z + new.look.move(), new.trial)
        return new._replace(trial=trial), point.compared

    def run(self, state: State, most: int | None = None) -> tuple[State, End, Array | None]:
        """Steps to the end, or else so many, with the loss and `z` of each that moved.

        Rows of NaN follow those.
        """

        def going(carry: Any) -> Array:
            return (carry[0].phase != DONE) & (most is None or carry[2] < most)  # type: ignore[no-any-return]

        def advance(carry: Any) -> Any:
            old, _, count, log, place = carry
            new, compared = self.step(old)
            if log is not None:
                is_first = (old.phase == START) & (old.counts.rounds == 0)
                moves = is_first | (new.counts.steps > old.counts.steps)
                row = jnp.where(moves, jnp.append(new.best.value, new.best.z), jnp.nan)
                log = lax.dynamic_update_index_in_dim(log, row, place, 0)
                place += moves.astype(place.dtype)
            return new, compared, count + 1, log, place

        log = None if most is None else jnp.full((most, 1 + len(state.trial)), jnp.nan)
        start = state, _zeros(self._like.compared), 0, log, jnp.int32(0)
        state, compared, _, log, _ = lax.while_loop(going, advance, start)
        best, shape, nat = state.best, state.shape, state.tolerances.nat
        verdicts = state.phase == DONE, state.converged, state.converged & shape.is_usual
        found = shape.root, state.look.side, jnp.sqrt(nat / diagonal(shape.hessian)), nat
        rest = state.units, state.reference, state.cost, compared
        point: Any = best.z, best.value, best.gradient, best.curvature
        return state, End._make((*verdicts, *point, *found, *rest)), log

    def _at(self, state: State, point: Point) -> State:
        """With this for the best point."""
        task = self._task
        scale = self._loss.scale(point.value, point.compared, task.measurements)
        nat = 2 * scale / task.measurements
        noise = noise_of(self._loss, point, scale, nat, task.tol)
        spread = jnp.sqrt(nat * self._loss.magnitude(point.compared))
        rounding = 10 * epsilon() * (jnp.abs(point.value) + spread)
        return state._replace(
            best=_bare(point), tolerances=Tolerances(nat, task.tol * scale, noise, rounding)
        )

    def _afresh(self, state: State) -> tuple[State, Metric]:
        """To search on without any knowledge of the loss's shape."""
        hessian = jnp.diag(state.tolerances.nat / (0.1 * state.units) ** 2)
        counts = state.counts._replace(idle_looks=0.0)
        shape = state.shape._replace(hessian=hessian)
        state = state._replace(phase=SEARCH, shape=shape, counts=counts, looked_at=jnp.inf)
        return state, Metric(jnp.diag(jnp.where(self._task.free, state.units, 0)))

    def _begun(self, state: State, point: Point) -> tuple[State, Metric]:
        state, bounded = self._at(state, point), self._loss.coordinates.bounded
        # The derivatives stand in for the evaluations by which the host measures the units.
        large = large_change(self._loss, point, state.tolerances.nat * self._task.measurements / 2)
        rate = jnp.abs(point.gradient) / large
        if point.curvature is not None:
            rate = jnp.maximum(rate, jnp.sqrt(jnp.abs(diagonal(point.curvature)) / large / 2))
        is_off = misleads(1 / rate, state.units, bounded, self._descends) & (rate > 0)
        is_off &= (state.counts.rounds == 0) & ((rate > 1) | (point.curvature is not None))
        steps, units = state.counts.steps, jnp.where(is_off, 1 / rate, state.units)
        overdue = steps + 30 + 4 * len(units) if self._descends else jnp.inf
        counts = state.counts._replace(next_look=steps, overdue=overdue)
        state, metric = self._afresh(
            state._replace(units=units, counts=counts, opening=point.value)
        )
        return state._replace(phase=jnp.where(jnp.isfinite(point.value), SEARCH, DONE)), metric

    def _searched(self, state: State, point: Point, metric: Metric, is_fresh: Array) -> State:
        task, stepper, counts = self._task, self._stepper(state), state.counts
        stride = choose(is_fresh, stepper.init(state.best, metric), state.stride)
        stride = stepper.step(stride, choose(is_fresh, state.best, _bare(point)))
        moves, best = stride.has_moved, lowest(state.best, stride.point)
        is_best = moves & (best.value == point.value)
        state = lax.cond(is_best, lambda: self._at(state, point), lambda: state._replace(best=best))
        blank = jnp.append(np.full(10, np.inf), best.value)
        recent = jnp.where(is_fresh, blank, state.recent)
        recent = jnp.where(moves, jnp.append(recent[1:], stride.point.value), recent)
        steps, (nat, small, noise, _) = counts.steps + jnp.where(moves, 1, 0), state.tolerances
        is_spent = stride.is_stuck | (steps >= task.max_steps)
        is_calm = is_quiet(recent, self._descends, small)
        if self._descends and best.curvature is not None:  # Then a step keeps its promise.
            near = noise / 30 if self._loss.objective._is_squares else 100 * small
            is_calm |= dot(best.gradient, best.z - stride.trial) / 2 <= near
        is_due = (is_calm & (steps >= counts.next_look)) | (steps >= counts.overdue)
        looks = is_spent | (moves & is_due)
        ends = task.scouts & (is_spent | (moves & has_scouted(recent, nat)))
        ends |= is_bottomless(best.value)
        phase = jnp.where(ends, DONE, jnp.where(looks & ~task.scouts, PROBE, SEARCH))
        return state._replace(
            phase=phase,
            trial=stride.trial,
            stride=stride,
            recent=recent,
            counts=counts._replace(steps=steps),
            is_stuck=stride.is_stuck,
            look=state.look._replace(count=jnp.inf),
        )

    def _idle_looks(self, state: State) -> Array:
        """How many have been taken at the best point, or within the noise of it."""
        is_same = state.looked_at - state.best.value <= state.tolerances.noise
        return jnp.where(is_same, state.counts.idle_looks, 0)

    def _look(self, state: State) -> Look:
        known, task, idle = state.shape.hessian, self._task, self._idle_looks(state)
        if state.best.curvature is not None:
            known = jnp.where(idle == 1, known, state.best.curvature)
        about = self._loss.coordinates, task.start, task.free, state.tolerances, self._cells
        return Look.around(
            state.best, known, *about, pick(jnp.array(_STRETCHES), idle.astype(jnp.int32))
        )

    def _probed(self, state: State, point: Point) -> tuple[State, Metric]:
        best, coordinates = state.best, self._loss.coordinates
        cells = [part[1].ravel() for part in point.compared]
        look = state.look.after(
            best, point, None if self._cells is None else jnp.concatenate(cells)
        )
        state = state._replace(look=look)

        def concluded() -> State:
            shape = Shape.of(look, best, coordinates, self._task.free, state.tolerances)
            is_last = self._idle_looks(state) >= len(_STRETCHES) - 1
            shape = shape._replace(is_regular=shape.is_regular & (is_last | ~shape.is_rough))
            move = shape.newtons_move(look, best, coordinates.bounded, state.tolerances)
            return state._replace(phase=POLISH, shape=shape, trial=best.z + move)

        def escaped() -> tuple[State, Metric]:
            return self._afresh(self._stepped(state, point))

        def onwards() -> tuple[State, Metric]:
            return lax.cond(look.is_complete, concluded, lambda: state), state.stride.metric

        has_escaped = jnp.any(look.side != 0) & (point.value < best.value - state.tolerances.noise)
        return lax.cond(has_escaped & (state.counts.steps < self._task.max_steps), escaped, onwards)

    def _stepped(self, state: State, point: Point) -> State:
        counts = state.counts._replace(steps=state.counts.steps + 1)
        return self._at(state, point)._replace(counts=counts)

    def _refined(self, state: State, point: Point) -> tuple[State, Metric]:
        """Newton's step gets a second, if it fell short or moved something on to a bound."""
        root, look, (_, small, noise, _) = state.shape.root, state.look, state.tolerances
        slopes = dot(point.gradient, root)
        is_short = jnp.any(look.side != 0) | (norm(slopes) ** 2 / 2 > small)
        is_short &= state.shape.is_regular & (jnp.abs(state.best.value - point.value) <= noise)
        again = state._replace(
            trial=point.z - dot(root, slopes), look=look._replace(count=look.count + 1)
        )
        return lax.cond(  # type: ignore[no-any-return]
            is_short & (look.count == 2 * len(root)),
            lambda: (again, state.stride.metric),
            lambda: self._polished(state, point),
        )

    def _polished(self, state: State, point: Point) -> tuple[State, Metric]:
        task, counts, (_, small, noise, _) = self._task, state.counts, state.tolerances
        steps, root, gain = counts.steps, state.shape.root, state.best.value - point.value
        idle = self._idle_looks(state)
        # A search that gets no further has met the noise of the loss, and is judged by that.
        enough = jnp.where(state.is_stuck | (idle > 0), noise, small)
        is_there = (norm(dot(point.gradient, root)) ** 2 / 2 <= enough) & (jnp.abs(gain) <= noise)
        converged = state.shape.is_regular & is_there
        counts = counts._replace(
            looks=counts.looks + 1,
            idle_looks=idle + 1,
            next_look=steps + (0 if self._descends else jnp.maximum(steps // 4, 10)),
            overdue=jnp.maximum(counts.overdue, steps + 10 + 4 * len(root) + steps // 2),
        )
        state = state._replace(counts=counts, looked_at=state.best.value)
        moves = converged | ((gain > 0) & (steps < task.max_steps))
        state = lax.cond(moves, lambda: self._stepped(state, point), lambda: state)
        ends = converged | (steps >= task.max_steps) | (idle + 1 >= len(_STRETCHES))
        ends |= counts.looks >= _MOST_LOOKS * (1 + counts.rounds)
        state = state._replace(phase=jnp.where(ends, DONE, SEARCH), converged=converged)
        if self._loss.reweights:
            state = self._reweighted(state)
        return state, Metric(root, np.True_)

    def _reweighted(self, state: State) -> State:
        """Weights that move with the estimates are held and renewed, as on the host."""
        rounds, fall = state.counts.rounds, state.opening - state.best.value
        is_open = (rounds == 0) | (state.converged & (fall > state.tolerances.noise / 100))
        is_open &= (state.phase == DONE) & jnp.isnan(self._task.reference[0])
        renewed = state._replace(
            phase=jnp.where(rounds < MOST_ROUNDS, START, DONE),
            trial=state.best.z,
            reference=state.best.z,
            counts=state.counts._replace(rounds=rounds + 1),
            converged=np.False_,
        )
        return choose(is_open, renewed, state)


def _zeros(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.zeros(np.shape(x), jnp.result_type(x)), tree)


def _bare(point: Point) -> Point:
    return point._replace(compared=(), effort=None)
