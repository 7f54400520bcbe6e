"""Limits on the states and outputs of a planned run, and the search that obeys them."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._compile import Chunk, CodeCache, slots_for, stored_bytes
from jaxest._design.information import Setting
from jaxest._design.plan import Plan
from jaxest._design.search import Assessor, Found, in_chunks
from jaxest._errors import InputError, check_type, suggestion
from jaxest._model.model import system_of, traced_as
from jaxest._model.structure import ModelStructure
from jaxest._optimise.batches.progress import bar
from jaxest._simulate.simulate import run_forwards

_POINTS, _FINER = 200, 8
"""About how many times a search watches, and how many times as many its result is checked at."""
_SLACK = 1e-6
"""A share of a quantity's size."""
_SCOUTING, _FINALISTS, _ITERATIONS, _ROUNDS = 8, 2, 60, 4

_Side = tuple[str, int, float]
"""A name, 1 for an upper limit or -1 for a lower one, and its value."""


def sides_of(limits: Any, structure: ModelStructure) -> tuple[_Side, ...]:
    check_type("limits", limits or {}, Mapping, "a dict such as {'T': (None, 60)}")
    known, sides = [*structure.all_states.places, *structure.outputs.places], []
    for name, pair in (limits or {}).items():
        if name not in known:
            hint = f"which is neither a state nor an output; {suggestion(name, known)}"
            raise InputError(f"limits names {name!r}, {hint}")
        try:
            ends = zip(pair, (-math.inf, math.inf), strict=True)
            lower, upper = (far if side is None else float(side) for side, far in ends)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise InputError(f"limits[{name!r}] must be a rising (lower, upper), not {pair!r}.")
        sides += [
            (name, sign, end) for sign, end in ((-1, lower), (1, upper)) if math.isfinite(end)
        ]
    return tuple(sides)


class _Watched(eqx.Module):
    setting: Setting
    sides: tuple[tuple[str, int], ...] = eqx.field(static=True)
    points: int = eqx.field(static=True)
    """Between two rows, both ends included."""

    @property
    def _code_cache(self) -> CodeCache:
        return self.setting._code_cache

    def _denser(self, table: Array, shares: Array) -> Array:
        """The table with empty rows before each of its own, at these shares of the interval."""
        structure, ends = self.setting.model._structure, table[:, :1]
        starts = jnp.append(self.setting.t0, ends[:-1])[:, None]
        spans, dt = (ends - starts) * shares[None], structure.dt
        if structure.drift is None:
            spans = dt * jnp.round(spans / dt) if dt else 0 * spans
        # The first row's inputs hold from the start.
        is_kept = np.zeros((len(table), self.points, table.shape[1] - 1), bool)
        is_kept[0, :, : len(structure.inputs)] = True
        empty = jnp.where(is_kept, table[:1, None, 1:], jnp.nan)
        empty = jnp.concatenate([jnp.minimum(starts + spans, ends)[..., None], empty], axis=2)
        return jnp.concatenate([empty, table[:, None]], axis=1).reshape(-1, table.shape[1])

    def peaks(self, table: Array, shares: Array) -> Float[Array, "rows sides"]:
        """How far the noise-free run goes towards each side, at each row and on the way to it."""
        setting, dense = self.setting, self._denser(table, shares)
        system = system_of(traced_as(setting.model, forward_only=True))
        rows = setting.rows(dense, jnp.full((len(dense), system.outputs.size), jnp.nan))
        path, fault_log = run_forwards(system, rows, setting.integrator, measured_only=True)
        sources: Any = (
            (system.structure.all_states, path.all_states),
            (system.outputs, path.outputs),
        )

        def peak(name: str, sign: int) -> Array:
            found = (layout.take(own, name) for layout, own in sources if name in layout.places)
            values = jnp.concatenate([own.reshape(len(table), -1) for own in found], axis=1)
            return jnp.max(sign * values, axis=1)

        return fault_log.nan_if_failed(jnp.stack([peak(*side) for side in self.sides], axis=1))


def _peaks(watched: _Watched, packed: Array) -> tuple[Array, Array]:
    """`packed` has the shares of an interval, a table, and a direction in which that moves."""
    structure, shares = watched.setting.model._structure, packed[: watched.points]
    width = 1 + len(structure.inputs) + len(structure.events)
    table, direction = packed[watched.points :].reshape(2, -1, width)
    return jax.jvp(lambda table: watched.peaks(table, shares), (table,), (direction,))


class Limits:
    """The room that the plans leave, as shares of each quantity's size; negative beyond a limit."""

    def __init__(self, setting: Setting, plan: Plan, sides: tuple[_Side, ...]) -> None:
        self._plan, self._sides, rows = plan, sides, len(plan.sheet(None)[1])
        self._points = 2 + int(np.clip(_POINTS // rows, 1, 32))
        watched = _Watched(setting, tuple(side[:2] for side in sides), self._points)
        self._ends = np.array([sign * end for _, sign, end in sides])
        first, size = self._packed(None, None, 0.5), setting.model._structure.size
        numbers = len(first) + sum(map(np.size, jax.tree.leaves(setting)))
        members = plan.size + _FINER
        self._slots = min(
            slots := slots_for(members, numbers, stored_bytes(rows * self._points, size)), members
        )
        self._chunk = Chunk(_peaks, [watched] * self._slots, [first] * self._slots, slots)
        self._sizes = np.abs(self._ends)

    def _packed(self, point: np.ndarray | None, along: int | None, offset: float) -> np.ndarray:
        sheet, order = self._plan.sheet(point)
        table, inner = np.column_stack(sheet[:3]), self._points - 2
        direction = np.zeros(table.shape)
        if point is not None and along is not None:
            direction = self._plan.direction(point, order, along)
        return np.r_[0, (np.arange(inner) + offset) / inner, 1, table.ravel(), direction.ravel()]

    def _run(self, packed: list[np.ndarray]) -> np.ndarray:
        return np.array(in_chunks(self._chunk, self._slots, packed), float)

    def measure(self, points: np.ndarray) -> None:
        """Take each quantity's size from how it varies along these plans."""
        peaks = self._run([self._packed(point, None, 0.5) for point in points])[:, 0]
        spread = np.nan_to_num(np.nanmedian(np.abs(peaks - self._ends).max(axis=1), axis=0))
        self._sizes = np.where(spread > 0, spread, np.where(self._ends == 0, 1, np.abs(self._ends)))

    def room(self, point: np.ndarray, is_fine: bool = False) -> np.ndarray:
        offsets = (np.arange(_FINER) + 1) / _FINER if is_fine else [0.5]
        peaks = self._run([self._packed(point, None, offset) for offset in offsets])[:, 0].max(
            axis=0
        )
        return np.asarray(np.nan_to_num((self._ends - peaks) / self._sizes, nan=-1e3))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        found = self._run([self._packed(point, along, 0.5) for along in range(len(point))])[:, 1]
        return np.asarray(
            np.nan_to_num(-found / self._sizes, posinf=0, neginf=0).reshape(len(point), -1).T
        )

    def hold(self, point: np.ndarray) -> bool:
        return bool(self.room(point, is_fine=True).min() >= -_SLACK)

    def refusal(self, points: list[np.ndarray]) -> InputError:
        room = max((self.room(point, is_fine=True).min(axis=0) for point in points), key=np.min)
        name, sign, end = self._sides[worst := int(np.argmin(room))]
        reached = end - sign * room[worst] * self._sizes[worst]
        return InputError(
            f"No design was found that keeps {name!r} {'below' if sign > 0 else 'above'} {end:g}; "
            f"the nearest that was tried reaches {reached:.4g}. Widen the limits or what may vary, "
            "or try more starts."
        )


def _searched(assessor: Assessor, limits: Limits, start: np.ndarray, iterations: int) -> np.ndarray:
    """By sequential quadratic programming."""
    from scipy.optimize import minimize

    weight = max(len(start) / 4, 1)  # Each number has a share in the criterion.

    def criterion(point: np.ndarray) -> tuple[float, np.ndarray]:
        _, value, gradient = assessor([np.clip(point, 0, 1)])[0]
        return (weight * value, weight * gradient) if np.isfinite(value) else (1e6, 0 * point)

    def room(point: np.ndarray) -> np.ndarray:
        return np.ravel(limits.room(np.clip(point, 0, 1)))

    kept = {"type": "ineq", "fun": room, "jac": lambda point: limits.slopes(np.clip(point, 0, 1))}
    options = {"maxiter": iterations, "ftol": 1e-4 if assessor.has_draws else 1e-7}
    bounds = [(0, 1)] * len(start)
    found = minimize(
        criterion, start, (), "SLSQP", True, bounds=bounds, constraints=kept, options=options
    )
    return np.asarray(np.clip(found.x, 0, 1))


def _restored(limits: Limits, point: np.ndarray) -> np.ndarray:
    """The nearest plan that holds at the times between those that a search watches."""
    from scipy.optimize import minimize

    spare: Any = 0.0
    for _ in range(_ROUNDS):
        if (fine := limits.room(point, is_fine=True)).min() >= -_SLACK:
            break
        spare = np.maximum(spare, np.where(fine < 0, 1.05 * (limits.room(point) - fine), 0))
        kept = {
            "type": "ineq",
            "fun": lambda x, s=spare: np.ravel(limits.room(x) - s),
            "jac": limits.slopes,
        }
        options = {"bounds": [(0, 1)] * len(point), "constraints": kept, "tol": _SLACK / 10}
        found = minimize(
            lambda x, y: (np.sum((x - y) ** 2) / 2, x - y),
            point,
            (point,),
            "SLSQP",
            True,
            **options,
        )
        point = np.clip(found.x, 0, 1)
    return point


def descend_within(
    assessor: Assessor, limits: Limits, starts: np.ndarray, progress: bool | None
) -> tuple[list[Found], bool]:
    """The best plans that keep the limits, and whether Ctrl-C let the search finish."""
    points, is_finished, total = list(starts), False, len(starts) + _FINALISTS
    limits.measure(starts)

    def merit(point: np.ndarray) -> float:
        return assessor([point])[0].value - 10 * min(limits.room(point).min(), 0)

    with contextlib.suppress(KeyboardInterrupt), bar("Designing", total, progress) as show:
        for place, start in enumerate(starts):
            points[place] = _searched(assessor, limits, start, _SCOUTING)
            show(place + 1, lambda: "scouting")
        points.sort(key=merit)
        for place, point in enumerate(points):
            if place >= _FINALISTS and any(map(limits.hold, points[:place])):
                break
            points[place] = _restored(limits, _searched(assessor, limits, point, _ITERATIONS))
            show(min(len(starts) + place + 1, total), lambda: "refining")
        is_finished = True
    if not (kept := list(filter(limits.hold, [*points, *starts[:1]]))):
        raise limits.refusal(points) if is_finished else KeyboardInterrupt
    return assessor(kept), is_finished
