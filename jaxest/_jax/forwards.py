"""A program that was traced to allow reverse mode, for a caller that needs forward mode alone.

The rules that allow reverse mode run a loop once for its value, and again with the tangents.
Without them, JAX does both in one run.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxest._jax.tracing import excerpt

_NAME = "jaxest_for_reverse_mode"


def for_reverse_mode(function: Callable[..., Any]) -> Any:
    """`jax.custom_jvp` of a function whose own forward derivative is right too."""
    function.__name__ = function.__qualname__ = _NAME
    return jax.custom_jvp(function)


def _is_marked(equation: Any) -> bool:
    return equation.primitive.name == "custom_jvp_call" and bool(
        equation.params["call_jaxpr"].jaxpr.debug_info.func_name == _NAME
    )


def _programs(setting: Any) -> list[Any]:
    """Those in a setting of an equation that come with their constants."""
    parts = setting if type(setting) is tuple else (setting,)
    return [part for part in parts if hasattr(part, "jaxpr") and hasattr(part, "consts")]


def _holds_rule(equation: Any) -> bool:
    if equation.primitive.name.startswith("custom_"):  # Any other rule stands for all within it.
        return _is_marked(equation)
    programs = (part for setting in equation.params.values() for part in _programs(setting))
    return any(_holds_rule(inner) for part in programs for inner in part.jaxpr.eqns)


def _rewritten(setting: Any) -> Any:
    if not _programs(setting):
        return setting
    if type(setting) is tuple:
        return tuple(map(_rewritten, setting))
    run = functools.partial(evaluate_forwards, setting.jaxpr, setting.consts)
    closed = jax.make_jaxpr(run)(*(variable.aval for variable in setting.jaxpr.invars))
    if isinstance(setting, ClosedJaxpr):
        return closed
    return dataclasses.replace(setting, jaxpr=closed.jaxpr, consts=closed.consts)


def evaluate_forwards(jaxpr: Any, consts: Any, *args: Any) -> list[Any]:
    """As `eval_jaxpr`, but without the rules of `for_reverse_mode`."""
    if not any(map(_holds_rule, jaxpr.eqns)):
        return list(eval_jaxpr(jaxpr, consts, *args))
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        if _is_marked(equation):
            inner = equation.params["call_jaxpr"]
            results = evaluate_forwards(inner.jaxpr, inner.consts, *map(read, equation.invars))
        else:
            own = equation
            if _holds_rule(equation):
                own = own.replace(params={k: _rewritten(x) for k, x in own.params.items()})
            part = excerpt(jaxpr, [own], own.outvars)
            results = eval_jaxpr(part, (), *map(read, part.invars))
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))
