"""The switches in a model's own code, found by reading its program.

A switch turns something that varies between rows into a whole number, its *mode*: a comparison, a
rounding, a remainder, a place in a table. With every mode held the drift is smooth. A switch's
*margin* is positive for as long as its held mode is the one that the code would choose.
"""

import functools
import linecache
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxest._jax import (
    Captured,
    Literal,
    author_of,
    equations_in,
    eval_jaxpr,
    frames_of,
    inner_programs,
    is_real,
    is_traced,
    scan_counts,
    unrolled,
    variables,
)
from jaxest._linalg.dense import divide, epsilon
from jaxest._model.algebraic import solve
from jaxest._model.analysis.rewriting import Rewriter, Value, Varies, bound, varying, zero_where
from jaxest._model.structure import ModelStructure

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "lt_to": -1, "le_to": -1}
_CELLS = {"floor": (0.0, 1.0), "ceil": (-1.0, 0.0), "round": (-0.5, 0.5)}
_JUMPS = frozenset({*_COMPARISONS, *_CELLS, "rem", "sign", "argmax", "argmin"})
_KINKS = frozenset({"abs", "max", "min", "clamp", "reduce_max", "reduce_min"})
_SMOOTH = frozenset({"hypot", "log_softmax", "logsumexp", "softmax"})
"""JAX's functions whose kinks cancel."""
_LONGEST_UNROLLED = 64

Modes = Float[Array, " switches"]


class Margins(NamedTuple):
    modes: Modes
    """Those that were used."""
    margins: Modes
    wanted: Modes
    """The modes that the code would choose."""
    blur: Modes
    """The rounding error of each margin."""


class _Holder(Rewriter):
    """Runs a program with its modes held, except those that are `free`."""

    def __init__(
        self, modes: Modes | None, free: Bool[Array, " switches"] | None = None, kinks: bool = False
    ) -> None:
        self._modes, self._free, self._kinks = modes, free, kinks
        self.found: list[Margins] = []
        self.on_state: list[bool] = []
        self.may_slide: list[bool] = []
        self.unhandled: list[str] = []

    def afresh(self) -> "_Holder":
        return _Holder(self._modes, self._free, self._kinks)

    def _hold(
        self, wanted: Array, margin_of: Callable[[Array], Array], size: Array, varies: Varies
    ) -> Array:
        wanted = lax.stop_gradient(jnp.asarray(wanted).astype(jnp.result_type(float)))
        span = slice(len(self.on_state), len(self.on_state) + wanted.size)
        mode = wanted if self._modes is None else self._modes[span].reshape(wanted.shape)
        if self._free is not None:
            mode = jnp.where(self._free[span].reshape(wanted.shape), wanted, mode)
        # At a tie, or within rounding of one, the code's own choice settles the sign.
        margin = margin_of(mode).astype(mode.dtype)
        value, least = lax.stop_gradient(margin), float(jnp.finfo(mode.dtype).tiny) * 16
        signed = jnp.where(wanted == mode, jnp.maximum(value, 0), jnp.minimum(value, -least))
        margin = jnp.where(jnp.isfinite(value), signed + (margin - value), jnp.inf)
        blur = 8 * epsilon() * jnp.broadcast_to(size, mode.shape).astype(mode.dtype)
        self.found.append(Margins(*map(jnp.ravel, (mode, margin, wanted, blur))))
        self.on_state += [Varies.STATE in varies] * wanted.size
        return mode

    def _compare(self, wanted: Array, above: Any, below: Any, varies: Varies) -> Array:
        gap, size = jnp.subtract(above, below), jnp.abs(above) + jnp.abs(below)
        return self._hold(wanted, lambda m: jnp.where(m > 0, gap, -gap), size, varies) > 0

    def _in_cell(self, wanted: Array, x: Array, ends: Callable[..., Any], varies: Varies) -> Array:
        def margin_of(mode: Array) -> Array:
            low, high = ends(mode)
            return jnp.where(x - low < high - x, x - low, high - x)

        return self._hold(wanted, margin_of, jnp.abs(x), varies)

    def _truncated(self, wanted: Array, x: Array, varies: Varies) -> Array:
        def ends(mode: Array) -> Any:
            return jnp.where(mode > 0, mode, mode - 1), jnp.where(mode < 0, mode, mode + 1)

        return self._in_cell(wanted, x, ends, varies)

    def apply(self, equation: Any, inputs: list[Value], varies: Varies) -> list[Value] | None:
        name, arrays = equation.primitive.name, [value.array for value in inputs]
        if (mode := self._mode(equation, arrays, varies)) is not None:
            self.may_slide += self.on_state[len(self.may_slide) :]
            return [Value(mode.astype(equation.outvars[0].aval.dtype))]
        if (piece := self._piece(equation, arrays, varies)) is not None:
            new = self.on_state[len(self.may_slide) :]
            is_joined = name in _KINKS or (name == "jit" and _rises(arrays[1]))
            self.may_slide += [own and not is_joined for own in new]
            return [Value(piece.astype(equation.outvars[0].aval.dtype), varies)]
        if _reads_bits_or_ranks(equation):
            self.unhandled.append(line_of(equation))
        inner = inner_programs(equation)
        if name != "jit" and not any(may_switch(jaxpr) for jaxpr in inner):
            return None
        if name == "cond" and not equation.effects:
            branches = [self.call(branch, inputs[1:]) for branch in equation.params["branches"]]
            return [
                Value(lax.select_n(arrays[0], *(v.array for v in parts)), varying(parts))
                for parts in zip(*branches, strict=True)
            ]
        if name == "scan" and 0 < equation.params["length"] <= _LONGEST_UNROLLED:
            fixed, carried = scan_counts(equation)
            if not _is_search(inner[0], inner[0].invars[fixed : fixed + carried]):
                return self.call(unrolled(equation), inputs)
        if name in ("jit", "remat2", "checkpoint"):
            return self.call(equation.params["jaxpr"], inputs)
        if name == "custom_jvp_call" and author_of(inner[0].debug_info.func_filename) == "jax":
            is_kink = inner[0].debug_info.func_name.startswith("relu") and self._holds_kinks(varies)
            return self.call(equation.params["call_jaxpr"], inputs) if is_kink else None
        # The test that ends an iteration is no switch.
        for jaxpr in [equation.params["body_jaxpr"].jaxpr] if name == "while" else inner:
            jumps = (e for e in equations_in(jaxpr) if _jumps(e) and not _is_ours(e))
            self.unhandled += map(line_of, jumps)
        return None

    def _mode(self, equation: Any, arrays: list[Any], varies: Varies) -> Array | None:
        """The result of an equation that is constant while its mode is."""
        name, x = equation.primitive.name, arrays[0]
        if name == "jit" and equation.params["name"] == "searchsorted" and len(arrays) == 2:
            closed, edge = equation.params["jaxpr"], jnp.full(1, jnp.inf)
            (index,) = eval_jaxpr(closed.jaxpr, closed.consts, *arrays)
            knots = jnp.concatenate([-edge, jnp.asarray(x).astype(edge.dtype), edge])

            def ends(mode: Array) -> Any:
                return knots[mode.astype(np.int32)], knots[mode.astype(np.int32) + 1]

            return self._in_cell(index, jnp.asarray(arrays[1]).astype(edge.dtype), ends, varies)
        if not is_real(equation.invars[0]):
            return None
        if name in _COMPARISONS:
            above, below = arrays[:: _COMPARISONS[name]]
            return self._compare(bound(equation)(*arrays), above, below, varies)
        if name in _CELLS:
            low, high = _CELLS[name]
            return self._in_cell(bound(equation)(x), x, lambda m: (m + low, m + high), varies)
        if name == "sign":
            up, down = self._compare(x > 0, x, 0.0, varies), self._compare(x < 0, 0.0, x, varies)
            return jnp.where(up, 1, 0) - jnp.where(down, 1, 0)
        if _truncates(equation):
            return self._truncated(jnp.trunc(x), x, varies)
        if name in ("argmax", "argmin"):
            (axis,) = equation.params["axes"]
            return self._leader(bound(equation)(x), x if name == "argmax" else -x, axis, varies)
        return None

    def _leader(self, wanted: Array, scores: Array, axis: int, varies: Varies) -> Array:
        def lead(mode: Array) -> Array:
            chosen = _is_at(mode, scores.shape, axis)
            best = jnp.sum(jnp.where(chosen, scores, 0), axis)
            return best - jnp.max(jnp.where(chosen, -jnp.inf, scores), axis)

        return self._hold(wanted, lead, jnp.max(jnp.abs(scores), axis), varies)

    def _holds_kinks(self, varies: Varies) -> bool:
        """The error control finds a kink of the state alone, but could miss a pulse in time."""
        return self._kinks or Varies.TIME in varies

    def _piece(self, equation: Any, arrays: list[Any], varies: Varies) -> Array | None:
        """The result of an equation that is smooth while its mode is held.

        A held branch is followed a little past its switch, and one that is not taken still has
        derivatives. So functions are zero outside their domains; the caller checks the plain code.
        """
        name, x, plain = equation.primitive.name, arrays[0], bound(equation)
        if not is_real(equation.invars[0]):
            return None
        if _is_table(equation, arrays):
            return self._on_segment(x, arrays[1], arrays[2], varies)
        if name == "rem":
            whole = jnp.round((x - plain(*arrays)) / arrays[1])
            return x - self._truncated(whole, x / arrays[1], varies) * arrays[1]
        if _is_kink(equation) and self._holds_kinks(varies):
            if name.startswith("reduce"):
                axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
                x = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *shape)
                scores = x if name == "reduce_max" else -x
                mode = self._leader(jnp.argmax(scores, 0), scores, 0, varies)
                return jnp.sum(jnp.where(_is_at(mode, x.shape, 0), x, 0), 0)
            if name == "abs":
                return jnp.where(self._compare(x >= 0, x, 0.0, varies), x, -x)
            if name == "clamp":
                return self._extreme(-1, self._extreme(1, arrays[1], x, varies), arrays[2], varies)
            return self._extreme(1 if name == "max" else -1, x, arrays[1], varies)
        if name in ("sqrt", "rsqrt", "log"):
            return _extended(x <= 0, plain, x)
        if name == "cbrt" or (name == "integer_pow" and equation.params["y"] < 0):
            return _extended(x == 0, plain, x)
        if name == "pow" and is_real(equation.invars[1]):
            power = arrays[1]
            outside = jnp.where(x == 0, (power != 0) & (power != 1), (x < 0) & (power % 1 != 0))
            return _extended(outside, plain, *arrays)
        if name == "div" and not isinstance(equation.invars[1], Literal):
            return _extended(arrays[1] == 0, lambda below, above: plain(above, below), arrays[1], x)
        return None

    def _on_segment(self, x: Array, knots: Array, values: Array, varies: Varies) -> Array:
        """`jnp.interp` with one switch, and in a fraction of the code that JAX has for it."""
        x, knots, values = (jnp.asarray(part, float) for part in (x, knots, values))
        gaps, edge = jnp.diff(knots), jnp.full(1, jnp.inf)
        slopes = jnp.pad(divide(jnp.diff(values), gaps, gaps > epsilon() ** 2), 1)
        bases = (jnp.concatenate([part[:1], part]) for part in (knots, values))
        columns = jnp.concatenate([-edge, knots]), jnp.concatenate([knots, edge]), *bases, slopes

        def row(mode: Array) -> list[Array]:
            return [jnp.sum(jnp.where(mode[..., None] == order, own, 0), -1) for own in columns]

        order = np.arange(len(knots) + 1, dtype=x.dtype)
        passed = jnp.sum(x[..., None] >= knots[:-1], -1) + (x > knots[-1])
        knot, value, slope = row(self._in_cell(passed, x, lambda m: row(m)[:2], varies))[2:]
        return value + slope * (x - knot)

    def _extreme(self, sign: int, a: Any, b: Any, varies: Varies) -> Array:
        above, below = (a, b)[::sign]
        return jnp.where(self._compare(jnp.greater_equal(above, below), above, below, varies), a, b)


def _is_at(mode: Array, shape: tuple[int, ...], axis: int) -> Array:
    return lax.broadcasted_iota(mode.dtype, shape, axis) == jnp.expand_dims(mode, axis)


def _is_table(equation: Any, arrays: Sequence[Any]) -> bool:
    """Whether it is `jnp.interp` in a short table, level beyond both ends."""
    if equation.primitive.name != "jit" or equation.params["name"] != "_interp":
        return False
    tests = {e.primitive.name for e in equation.params["jaxpr"].eqns if any(map(is_real, e.invars))}
    return len(arrays) == 3 and 1 < len(arrays[1]) <= _LONGEST_UNROLLED and {"lt", "gt"} <= tests


def _rises(knots: Any) -> bool:
    """Whether a table is known to have no knot twice, and so no jump."""
    return not is_traced(knots) and bool(np.all(np.diff(np.asarray(knots)) > 0))


def _is_kink(equation: Any) -> bool:
    if equation.primitive.name not in _KINKS or not is_real(equation.invars[0]):
        return False
    own = (name for file, _, name in frames_of(equation) if author_of(file) == "jax")
    return not any(name.strip("_").removesuffix("_deprecated") in _SMOOTH for name in own)


def has_kinks(jaxpr: Any) -> bool:
    return any(map(_is_kink, equations_in(jaxpr)))


def _extended(outside: Any, function: Callable[..., Array], x: Any, *rest: Any) -> Array:
    """A function that is zero outside its domain, but keeps the infinity of `k / 0`."""
    at_zero = function(*lax.stop_gradient((x, *rest)))
    return jnp.where(outside & (x == 0), at_zero, zero_where(outside, function, x, *rest))


def _is_search(body: Any, carry: Sequence[Any]) -> bool:
    """Whether a loop switches on its own last result, as a bisection does.

    Each round of such a loop switches twice as often as the last, so it cannot be followed.
    """
    tainted = {v for v in carry if is_real(v)}
    for equation in body.eqns:
        if not tainted.isdisjoint(variables(equation.invars)):
            parts = equations_in(body.replace(eqns=[equation]))
            if any(map(_jumps, parts)):
                return True
            tainted.update(equation.outvars)
    return False


def _reads_bits_or_ranks(equation: Any) -> bool:
    """Whether it jumps as `signbit` and `argsort` do, and JAX's opaque operations may."""
    name = equation.primitive.name
    named = name in ("bitcast_convert_type", "sort", "top_k", "call_hi_primitive")
    return named and is_real(equation.invars[0]) and not all(map(is_real, equation.outvars))


def _jumps(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "jit":
        return bool(equation.params["name"] == "searchsorted")
    rounds = name in _JUMPS or _truncates(equation)
    return (rounds and is_real(equation.invars[0])) or _reads_bits_or_ranks(equation)


def _truncates(equation: Any) -> bool:
    converts = equation.primitive.name == "convert_element_type"
    return converts and jnp.issubdtype(equation.params["new_dtype"], np.integer)


def may_switch(jaxpr: Any) -> bool:
    """A quick look, which spares smooth models the closer one."""
    return has_kinks(jaxpr) or any(map(_jumps, equations_in(jaxpr)))


def jumps_with_the_state(code: dict[str, Captured], example: Sequence[Any]) -> bool:
    """Whether any of a model's functions of `(values, t, x, u)` does."""
    for name in "dynamics", "observe", "process_noise", "measurement_noise":
        if isinstance(own := code[name], Captured) and may_switch(own.program.jaxpr):
            holder = _Holder(None)
            jax.eval_shape(functools.partial(holder.of_point, own, inputs=Varies.NEVER), example)
            if any(holder.on_state) or holder.unhandled:
                return True
    return False


def _is_ours(equation: Any) -> bool:
    """The library's algebra compares pivots, as in `place_poles`, but its results do not jump."""
    authors = (author_of(file) for file, _, _ in frames_of(equation))
    return next((author for author in authors if author != "jax"), "") == "jaxest"


def line_of(equation: Any) -> str:
    """The user's line behind an equation."""
    for file, line, _ in frames_of(equation):
        if author_of(file) == "user":
            text = linecache.getline(file, line).strip()
            return f"{file}, line {line}" + (f": {text}" if text else "")
    return "a line that cannot be found"


class Switches:
    """The switches of a drift, of the algebraic equations behind it, and of its process noise.

    Attributes:
        on_state: For each, whether it depends on the state, and not on the time alone.
        may_slide: Whether it also makes the drift jump, as a kink does not.
        unhandled: The lines of those that cannot be held.
    """

    def __init__(
        self, structure: ModelStructure, example: Sequence[Any], interpolated: bool
    ) -> None:
        self._inputs = Varies.TIME if interpolated else Varies.NEVER
        self._structure, self._example, self._code = structure, example, dict(structure.code)
        self._names: list[str] = []
        self.on_state = self.may_slide = np.zeros(0, bool)
        self.unhandled: list[str] = []
        self._in_roots = False
        if "residuals" in self._code and self._code["dynamics"].arguments_read[-1]:
            values, t, x, u = example
            whole = jax.ShapeDtypeStruct((structure.all_states.size,), x.dtype)
            point = values, t, whole, u
            found = self._survey(lambda holder, args: self._of(holder, "residuals", args), point)
            self._in_roots, self.unhandled = bool(found.on_state), found.unhandled
        for name in ("dynamics", "process_noise"):
            is_due = name in self._code and may_switch(self._code[name].program.jaxpr)
            if is_due or (name == "dynamics" and self._in_roots):
                found = self._survey(functools.partial(self._evaluate, name), example)
                self.unhandled += found.unhandled
                self.on_state = np.append(self.on_state, np.array(found.on_state, bool))
                self.may_slide = np.append(self.may_slide, np.array(found.may_slide, bool))
                self._names += [name] if found.on_state else []

    def __len__(self) -> int:
        return len(self.on_state)

    def _survey(self, run: Callable[..., Any], example: Sequence[Any]) -> _Holder:
        holder = _Holder(None, kinks=self._structure.locates_kinks)
        jax.eval_shape(functools.partial(run, holder), example)
        return holder

    def _of(self, holder: _Holder, name: str, args: Sequence[Any]) -> Any:
        return holder.of_point(self._code[name], args, self._inputs)

    def _evaluate(self, name: str, holder: _Holder, args: Sequence[Any]) -> Any:
        """A function's value. A root is solved for with its switches held, and read there."""
        if name != "dynamics" or not self._in_roots:
            return self._of(holder, name, args)
        values, t, x, u = args

        def residuals(t: Array, x: Array, z: Array, inputs: Array) -> Array:
            point = t, jnp.concatenate([x, z]), jnp.concatenate([inputs, u[len(inputs) :]])
            return self._of(holder.afresh(), "residuals", (values, *point))

        args = values, t, jnp.concatenate([x, solve(self._structure, residuals, t, x, u)]), u
        self._of(holder, "residuals", args)
        return self._of(holder, "dynamics_of_all", args)

    def _run(self, part: str, args: Sequence[Any], modes: Modes, free: Any = None) -> Any:
        holder = _Holder(modes, free, self._structure.locates_kinks)
        results = {name: self._evaluate(name, holder, args) for name in self._names}
        if part in results:
            return results[part]
        return Margins(*map(jnp.concatenate, zip(*holder.found, strict=True)))

    @functools.cached_property
    def held(self) -> dict[str, Captured]:
        """Each function that has switches, by name, as one of `((values, t, x, u), modes)`."""
        example = self._example, np.zeros(len(self))
        return {n: Captured(functools.partial(self._run, n), *example) for n in self._names}

    @functools.cached_property
    def margins(self) -> Callable[..., Margins]:
        """A function of `((values, t, x, u), modes, free)`. Where `free`, the code chooses."""
        shapes = np.zeros(len(self)), np.zeros(len(self), bool)
        return Captured(functools.partial(self._run, "margins"), self._example, *shapes)
