"""The static half of a model: its declaration, with slots where the numbers were."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxest._compile import CodeCache
from jaxest._errors import InputError, check_type, suggestion
from jaxest._jax import Captured, fingerprint, is_traced
from jaxest._linalg.affine import is_affine
from jaxest._model.declarations import Autocorrelated, Covariance, Normal, Param, name_tuple
from jaxest._model.entries import Entry, Kind, Leaves, declare
from jaxest._names import Layout

Function = Callable[..., Any]
NOISES = ("process_noise", "measurement_noise")
_EMPTY = Layout((), ())


class Slot(NamedTuple):
    entry: int


@dataclasses.dataclass(frozen=True)
class _Fields:
    """A dict that keeps its order and can be hashed."""

    items: tuple[tuple[str, Any], ...]


@dataclasses.dataclass(frozen=True)
class _Tree:
    """A pytree parameter of which only some leaves are estimated."""

    treedef: Any
    leaves: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class _Parts:
    parts: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class _Constant:
    value: Any


class Tracked(NamedTuple):
    """A parameter or an input that every function reads from the state of the same name."""

    name: str
    is_input: bool
    reverts: bool

    @property
    def rest(self) -> str:
        """The name under which the parameter's own value is found, if the state reverts to it."""
        return f"start of {self.name}"


@dataclasses.dataclass(frozen=True)
class ModelStructure:
    drift: Function | None
    step: Function | None
    observe: Function
    dt: float | None
    inputs: tuple[str, ...]
    events: tuple[tuple[str, Function], ...]
    bounds: tuple[tuple[str, tuple[float | Slot, float | Slot]], ...]
    params: Any
    initial: Any
    process_noise: Any
    measurement_noise: Any
    entries: tuple[Entry, ...]
    algebraic: Function | None = None
    settle: Any = None
    """The inputs under which the start settles, if it does. The rest are the first row's."""
    delay: Any = _Fields(())
    variability: Any = _Parts(())
    varying: Layout = _EMPTY
    """The numbers that vary between runs, in the order in which `variability` names them."""
    has_effect_states: bool = False
    """Whether a run's effects are among the states, for a filter to learn."""
    learning: "ModelStructure | None" = dataclasses.field(default=None, compare=False)
    """The form of this structure in which they are, if it has one."""
    tracked: tuple[Tracked, ...] = ()
    locates_kinks: bool = True
    """Whether steps end at the kinks of the state too, which only derivatives need."""
    all_states: Layout = _EMPTY
    states: Layout = _EMPTY
    """Those that have dynamics, which are all that the algorithms carry."""
    algebraics: Layout = _EMPTY
    outputs: Layout = _EMPTY
    autocorrelated: tuple[int, ...] = ()
    """The entries of the outputs whose errors are."""
    noise_widths: tuple[int, ...] = ()
    """How many independent noises the start, the process and the measurements have."""
    code: tuple[tuple[str, Captured], ...] = ()
    """The functions as they were when the model was built, by name."""

    def _cache_key(self) -> Any:
        """All that compiled code can depend on. The declaration shows in the captured code."""
        columns = self.inputs, self.event_names, self.states, self.all_states, self.outputs
        settings = self.drift is None, self.dt, self.bounds, self.tracked, self.locates_kinks
        return settings, columns, self.autocorrelated, self.varying, self.entries, self.code

    @functools.cached_property
    def digest(self) -> str:
        """Equal for models whose functions take the same arguments."""
        layouts = self.states, self.all_states, self.outputs
        return fingerprint((self.inputs, *layouts, self.entries, self.tracked)).digest

    @functools.cached_property
    def code_cache(self) -> CodeCache:
        return CodeCache(self.size)

    @functools.cached_property
    def switches(self) -> dict[Any, Any]:
        """What has been found in its drift."""
        return {}

    @functools.cached_property
    def findings(self) -> dict[Any, tuple[int, ...]]:
        """The process noises that are not zero, by the fixed numbers behind them."""
        return {}

    @functools.cached_property
    def variants(self) -> dict[Any, Any]:
        """The changed forms of this structure, such as one without its kinks."""
        return {}

    @functools.cached_property
    def is_time_invariant_linear(self) -> bool:
        code = dict(self.code)
        moving = code["dynamics"].arguments_read[-3], *code["process_noise"].arguments_read[-3:]
        return not any(moving) and not self.bounded and is_affine(code["dynamics"].program)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def limits_of(self, layout: Layout, values: Sequence[Leaves] | None = None) -> tuple[Any, Any]:
        """The lower and upper bound of these states' entries, infinite where there is none.

        A bound that is a `Param` is zero without the model's `values`.
        """
        limits: Any = np.tile([[-np.inf], [np.inf]], layout.size)
        estimated = []
        for name, pair in self.bounds:
            if name not in self.all_states.places:
                hint = suggestion(name, self.all_states.names)
                raise InputError(f"bounds names {name!r}, which is not a state; {hint}")
            for side, bound in enumerate(pair) if name in layout.places else ():
                place = np.zeros(limits.shape, bool)
                place[side, layout.indices(name)] = True
                limits[place] = 0 if isinstance(bound, Slot) else bound
                if isinstance(bound, Slot) and values is not None:
                    estimated.append((place, values[bound.entry][0]))
        limits = limits.astype(jnp.result_type(float)) if estimated else limits
        for place, value in estimated:
            limits = (jnp if is_traced((value, limits)) else np).where(place, value, limits)
        return limits[0], limits[1]

    @property
    def has_moving_bounds(self) -> bool:
        return any(entry.kind == "bound" for entry in self.entries)

    @property
    def varies(self) -> bool:
        """Whether a run has effects that a likelihood must integrate out."""
        return bool(self.varying.size) and not self.has_effect_states

    @property
    def is_curve(self) -> bool:
        return not self.all_states.size

    @property
    def bounded(self) -> bool:
        """Whether a state that has dynamics is."""
        return any(name not in self.algebraics.places for name, _ in self.bounds)

    @property
    def delayed(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.delay.items)

    @property
    def settles_apart(self) -> bool:
        """Whether `settle` gives a value to an input that has a dead time."""
        return self.settle is not None and any(n in self.delayed for n, _ in self.settle.items)

    def is_tracked(self, suffixes: Sequence[str] = ("",)) -> np.ndarray:
        """Whether each entry of the states is a tracked name with one of these endings."""
        flags = np.zeros(self.states.size, bool)
        for name in (own.name + suffix for own in self.tracked for suffix in suffixes):
            flags[self.states.indices(name) if name in self.states.names else []] = True
        return flags

    @property
    def input_size(self) -> int:
        """The length of the vector `u`, with its anchor; see `algebraic`."""
        count, n = len(self.inputs), self.algebraics.size
        return count + (1 + self.states.size + count + 2 * n if n else 0)

    @property
    def size(self) -> int:
        return self.states.size + self.outputs.size

    @property
    def random(self) -> bool:
        """Whether the states have any uncertainty."""
        return any(self.noise_widths[:2])

    @property
    def event_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.events)


def parts_of(declared: Any) -> list[Any]:
    """`initial` and the noises may each be given as a list of parts."""
    return [] if declared is None else list(declared) if isinstance(declared, list) else [declared]


def fill(template: Any, values: Sequence[Any]) -> Any:
    """A part of the declaration with its slots filled, one value per entry."""
    match template:
        case Slot(entry):
            return values[entry]
        case _Fields(items):
            return {name: fill(part, values) for name, part in items}
        case _Tree(treedef, leaves):
            return treedef.unflatten([fill(leaf, values) for leaf in leaves])
        case _Parts(parts):
            return [fill(part, values) for part in parts]
        case _Constant(value):
            return value
        case Normal(mean, sd):
            return Normal(fill(mean, values), fill(sd, values))
        case Autocorrelated(sd, time=time):
            return Autocorrelated(fill(sd, values), time=fill(time, values))
        case Covariance(names, matrix):
            return Covariance(names, fill(matrix, values))
    return template


class Collector:
    """Takes the numbers out of a declaration, in the order in which they were written."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.values: list[Leaves] = []

    def _slot(self, name: str, kind: Kind, declared: Any) -> Slot:
        if any(entry.name == name for entry in self.entries):
            raise InputError(f"Two numbers of the model would both be named {name!r}.")
        entry, leaves = declare(name, kind, declared)
        self.entries.append(entry)
        self.values.append(leaves)
        return Slot(len(self.entries) - 1)

    def _fields(self, what: str, declared: Any, convert: Callable[[str, Any], Any]) -> _Fields:
        check_type(what, declared, Mapping, "a dict by name")
        names = name_tuple(f"The keys of {what}", declared)
        return _Fields(tuple((name, convert(name, declared[name])) for name in names))

    def params(self, declared: Any) -> _Fields:
        return self._fields("params", {} if declared is None else declared, self._parameter)

    def _parameter(self, name: str, declared: Any) -> Any:
        paths, treedef = jax.tree.flatten_with_path(declared)
        if isinstance(declared, Param) or not any(isinstance(leaf, Param) for _, leaf in paths):
            return self._slot(name, "parameter", declared)
        leaves = tuple(
            _Constant(leaf)
            if callable(leaf) or isinstance(leaf, str | bool)
            else self._slot(name + path_label(path), "parameter", leaf)
            for path, leaf in paths
        )
        return _Tree(treedef, leaves)

    def initial(self, declared: Any) -> Any:
        def convert(name: str, start: Any) -> Any:
            name = f"initial.{name}"
            if isinstance(start, Normal):
                mean = start.mean if callable(start.mean) else self._slot(name, "mean", start.mean)
                return Normal(mean, self._slot(f"{name}.sd", "sd", start.sd))
            return start if callable(start) else self._slot(name, "mean", start)

        parts = parts_of(declared)
        fields = (p if callable(p) else self._fields("initial", p, convert) for p in parts)
        return _Parts(tuple(fields))

    def by_input(self, what: str, kind: Kind, declared: Any, inputs: Sequence[str]) -> _Fields:
        def convert(name: str, value: Any) -> Slot:
            if name not in inputs:
                hint = suggestion(name, inputs)
                raise InputError(f"{what} names {name!r}, which is not an input; {hint}")
            return self._slot(f"{what}.{name}", kind, value)

        return self._fields(what, declared, convert)

    def bounds(self, declared: Any) -> tuple[tuple[str, tuple[Any, Any]], ...]:
        check_type("bounds", declared or {}, Mapping, "a dict of (lower, upper) by state")
        return tuple((name, self._bounds(name, pair)) for name, pair in (declared or {}).items())

    def _bounds(self, name: str, pair: Any) -> tuple[Any, Any]:
        try:
            ends = zip(pair, (-math.inf, math.inf), strict=True)
            sides = [far if side is None else side for side, far in ends]
            lower, upper = (float(getattr(side, "value", side)) for side in sides)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise InputError(
                f"The bounds of {name!r} must be a rising (lower, upper), not {pair!r}."
            )

        def bound(side: str, own: Any, value: float, opposite: str, other: Any) -> Any:
            if not isinstance(own, Param):
                return value
            if getattr(own, opposite) is None and np.isscalar(other) and np.isfinite(other):
                own = dataclasses.replace(own, **dict[str, Any]({opposite: other}))
            return self._slot(f"bounds.{name}.{side}", "bound", own)

        below = bound("lower", sides[0], lower, "upper", sides[1])
        return below, bound("upper", sides[1], upper, "lower", sides[0])

    def noise(self, what: str, declared: Any) -> Any:
        def of_one(name: str, given: Any) -> Any:
            if not isinstance(given, Autocorrelated):
                return self._slot(f"{what}.{name}", "sd", given)
            sd = self._slot(f"{what}.{name}", "sd", given.sd)
            return Autocorrelated(sd, time=self._slot(f"{what}.{name}.time", "time", given.time))

        def convert(part: Any) -> Any:
            if callable(part):
                return part
            if isinstance(part, Covariance):
                return Covariance(part.names, self._slot(what, "covariance", part.matrix))
            return self._fields(what, part, of_one)

        return _Parts(tuple(map(convert, parts_of(declared))))

    def variability(self, declared: Any) -> Any:
        for part in parts_of(declared):
            check_type("variability", part, Mapping | Covariance, "a dict of sds or a Covariance")
        return self.noise("variability", declared)


def path_label(path: Sequence[Any]) -> str:
    """A pytree path as `.layers[0].weight`."""
    return "".join(f".{k.key}" if isinstance(k, jax.tree_util.DictKey) else str(k) for k in path)
