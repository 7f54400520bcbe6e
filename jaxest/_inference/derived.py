"""Quantities that follow from the estimates."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxest._arrays import on_device
from jaxest._compile import Compiled
from jaxest._errors import InputError
from jaxest._inference.delta import cautions_on, propagated
from jaxest._inference.fitted import Fitted
from jaxest._inference.intervals import check_level
from jaxest._inference.uncertainty import Uncertainty
from jaxest._jax import Captured
from jaxest._lazy import pd
from jaxest._loss.gradients import ForwardMode, ReverseMode
from jaxest._loss.loss import put
from jaxest._loss.parameters.unknowns import Unknowns
from jaxest._model.model import Model
from jaxest._model.namespace import Namespace, contents
from jaxest._model.source import call, named_arrays
from jaxest._names import Layout, Named
from jaxest._report import Curve, Displayable, Panel, Table, to_digits

_Function = Callable[[Namespace], Any]


def _evaluate(function: _Function, model: Model, unknowns: Unknowns, values: Any) -> Named:
    entries = {entry.name: index for index, entry in enumerate(model._structure.entries)}
    apart = set()
    for member in unknowns.parts:
        if member.entry.per_run and len(unknowns.find(member.entry.name)) > 1:
            apart.add(member.entry.name)
        elif member.entry.name in entries:
            model = put(model, [entries[member.entry.name]], values[member.span])
    pairs = zip(model._structure.entries, model._values, strict=True)
    numbers = {entry.name: entry.assemble(leaves) for entry, leaves in pairs}
    numbers |= contents(model.params) | {m.name: m.value(values) for m in unknowns.parts}
    # Whatever holds a value of a single run has no one meaning.
    owners = {n for n in numbers for own in apart if f"{own}.".startswith((f"{n}.", f"{n}["))}
    known = {name: value for name, value in numbers.items() if name not in owners}
    returned = call("the function", function, Namespace("parameter", known))
    arrays = named_arrays("the function", returned)
    if not (layout := Layout.of(arrays)).size:
        raise InputError("The function returns nothing; it must return a dict of numbers by name.")
    return Named(layout, layout.pack(arrays))


@Compiled
def _with_slopes(code: Captured, values: Array) -> tuple[Array, Array]:
    mode = ReverseMode() if code.has_only_reverse_mode else ForwardMode()
    return mode._differentiate(lambda v: (code(v)._flat, None), values, values)[:2]


def linearised(
    function: Any, model: Model, unknowns: Unknowns, values: np.ndarray
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """What a user's function of `p` returns, and the Jacobian of that in the unknowns."""
    if not callable(function):
        raise InputError(f"It takes a function of p that returns a dict, not {function!r}.")
    code = Captured(functools.partial(_evaluate, function, model, unknowns), values)
    results = _with_slopes.once(code, on_device(values))
    layout, (found, slopes) = code.shapes._layout, (np.asarray(x, float) for x in results)
    if not np.isfinite(found).all():
        label = layout.labels[int(np.argmin(np.isfinite(found)))]
        raise InputError(f"The function's {label!r} is not finite at the estimates.")
    return layout, found, slopes


class Derived(Displayable):
    """Functions of the estimates, with standard errors by the delta method."""

    def __init__(self, fit: Fitted, uncertainty: Uncertainty, function: _Function) -> None:
        model = next(iter(fit.models.values()))
        self._layout, self._values, slopes = linearised(function, model, fit.unknowns, fit.values)
        self._found = propagated(uncertainty, fit.values, self._values, slopes)
        labels = self._layout.labels, fit.unknowns.labels
        self._cautions = cautions_on(labels[0], self._found, uncertainty, labels[1])

    def _by_name(self, vector: np.ndarray) -> dict[str, Any]:
        return {n: v if v.ndim else float(v) for n, v in self._layout.unpack(vector).items()}

    @property
    def estimates(self) -> dict[str, Any]:
        """The function's results at the estimates, by name."""
        return self._by_name(self._values.copy())

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard errors; infinite for what the data do not determine."""
        return self._by_name(self._found.stderr.copy())

    def intervals(self, *, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """`(lower, upper)` by name. They are symmetric; for a skewed one, derive its logarithm."""
        lower, upper = map(self._by_name, self._ends(check_level(level)))
        return {name: (lower[name], upper[name]) for name in lower}

    def _ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        half = self._found.reach(level) * self._found.stderr
        return self._values - half, self._values + half

    def to_frame(self) -> "pd.DataFrame":
        """A row per number: the estimate, its standard error and its 95 % interval."""
        table = np.c_[self._values, self._found.stderr, *self._ends(0.95)]
        index = pd.Index(self._layout.labels, name="quantity")
        return pd.DataFrame(table, index, ["estimate", "stderr", "lower", "upper"])

    def _tables(self) -> list[Table]:
        columns = self._layout.labels, self._values, self._found.stderr, *self._ends(0.95)
        rows = [[name, *to_digits(row, row[1])] for name, *row in zip(*columns, strict=True)]
        header = "quantity", "estimate", "std. error", "95 % from", "to"
        return [Table("Derived from the estimates", header, rows, self._cautions)]

    def _panels(self) -> list[Panel]:
        sds = self._found.stderr * self._found.reach(0.95) / 1.96
        panels = []
        for name in self._layout.names:
            at = list(self._layout.indices(name))
            sd = np.where(np.isfinite(sds[at]), sds[at], np.nan)
            curve = Curve("estimate", np.arange(len(at)), self._values[at], sd, "points")
            panels.append(Panel(name, [curve], "entry" if len(at) > 1 else ""))
        return panels
