"""libSBML's trees of mathematics, as SymPy's."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import libsbml
import sympy as sp

from jaxest._errors import InputError
from jaxest._petab.formulas import TIME, Floor, symbol


def number(expression: sp.Basic) -> sp.Basic:
    is_truth = isinstance(expression, sp.logic.boolalg.Boolean) and not expression.is_Symbol
    return sp.Piecewise((1, expression), (0, True)) if is_truth else expression


def truth(expression: sp.Basic) -> sp.Basic:
    return sp.Ne(expression, 0) if isinstance(expression, sp.Expr) else expression


def _truncated(x: Any) -> Any:
    return sp.sign(x) * Floor(sp.Abs(x))


def _rate_of(x: sp.Basic) -> sp.Basic:
    if x.free_symbols and not x.is_Symbol:
        raise InputError("The SBML function rateOf is supported only of an id.")
    return symbol(f"rateOf.{x.name}") if x.is_Symbol else sp.S.Zero


def _chain(relation: Any) -> Callable[..., Any]:
    return lambda *terms: sp.And(*itertools.starmap(relation, itertools.pairwise(terms)))


_CIRCULAR = [name + end for name in ("sin", "cos", "tan", "sec", "csc", "cot") for end in ("", "h")]
_OF_NUMBERS = {
    "PLUS": sp.Add,
    "TIMES": sp.Mul,
    "MINUS": lambda a, *b: a - b[0] if b else -a,
    "DIVIDE": lambda a, b: a / b,
    "POWER": sp.Pow,
    "CONSTANT_E": lambda: sp.E,
    "CONSTANT_PI": lambda: sp.pi,
    "CONSTANT_TRUE": lambda: sp.true,
    "CONSTANT_FALSE": lambda: sp.false,
    "NAME_TIME": lambda: TIME,
    "FUNCTION_POWER": sp.Pow,
    "FUNCTION_ROOT": lambda *both: both[-1] ** (1 / sp.S(both[0] if both[1:] else 2)),
    "FUNCTION_LN": sp.log,
    "FUNCTION_LOG": lambda *both: sp.log(both[-1]) / sp.log(both[0] if both[1:] else 10),
    "FUNCTION_QUOTIENT": lambda a, b: _truncated(a / b),
    "FUNCTION_REM": lambda a, b: a - b * _truncated(a / b),
    **{f"FUNCTION_{n.upper()}": getattr(sp, n) for n in ("Abs", "Max", "Min", "exp", *_CIRCULAR)},
    "FUNCTION_FLOOR": Floor,
    "FUNCTION_CEILING": lambda x: -Floor(-x),
    "FUNCTION_FACTORIAL": sp.factorial,
    "FUNCTION_RATE_OF": _rate_of,
    **{f"FUNCTION_ARC{n.upper()}": getattr(sp, f"a{n}") for n in _CIRCULAR},
    **{
        f"RELATIONAL_{name}": _chain(relation)
        for name, relation in zip(
            ("EQ", "NEQ", "LT", "LEQ", "GT", "GEQ"),
            (sp.Eq, sp.Ne, sp.Lt, sp.Le, sp.Gt, sp.Ge),
            strict=True,
        )
    },
}
_OF_TRUTHS = {f"LOGICAL_{n.upper()}": getattr(sp, n) for n in "And Or Xor Not Implies".split()}
_OPERATIONS = {
    getattr(libsbml, f"AST_{name}"): (function, convert)
    for table, convert in ((_OF_NUMBERS, number), (_OF_TRUTHS, truth))
    for name, function in table.items()
}


def expression_of(node: libsbml.ASTNode, model: Any, local: Mapping[str, Any] | None = None) -> Any:
    """The expression, with function definitions written out. `local` names hide the model's."""
    if node is None:
        raise InputError("The SBML model uses a function definition that has no formula.")
    kind, name, local = node.getType(), node.getName(), local or {}
    if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
        return sp.Integer(node.getInteger()) if node.isInteger() else sp.Float(node.getReal())
    if kind == libsbml.AST_NAME:
        return local.get(name, symbol(name))
    terms = [expression_of(node.getChild(i), model, local) for i in range(node.getNumChildren())]
    if kind == libsbml.AST_FUNCTION and (function := model.getFunctionDefinition(name)):
        names = (function.getArgument(i).getName() for i in range(function.getNumArguments()))
        return expression_of(function.getBody(), model, dict(zip(names, terms, strict=True)))
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        conditions = (*map(truth, terms[1::2]), sp.true)
        return sp.Piecewise(*zip(map(number, terms[::2]), conditions, strict=False))
    if kind not in _OPERATIONS:
        name = "delay" if kind == libsbml.AST_FUNCTION_DELAY else name
        raise InputError(f"The SBML function {name} is not supported.")
    operation, convert = _OPERATIONS[kind]
    return operation(*map(convert, terms))
