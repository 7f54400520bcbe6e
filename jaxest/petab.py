"""Estimation problems in the PEtab format. This needs the extra `petab`."""

import importlib.util as _util
import os as _os
import typing as _typing

from jaxest._errors import InputError as _InputError

if _typing.TYPE_CHECKING:
    from jaxest._model.model import Model
    from jaxest._petab.problem import PEtabProblem

__all__ = ["read", "read_sbml"]


def _check_extra() -> None:
    if not all(map(_util.find_spec, ("petab", "libsbml", "sympy"))):
        raise _InputError("Reading PEtab or SBML needs jaxest's extra 'petab'.")


def read(path: str | _os.PathLike[str]) -> "PEtabProblem":
    """Read a problem of format version 1 or 2 with an SBML model, from its YAML file.

    Whatever the files hold that cannot be honoured raises `InputError`, by name.
    """
    _check_extra()
    from jaxest._petab.assembly import assemble

    return assemble(path)


def read_sbml(path: str | _os.PathLike[str]) -> "Model":
    """Read an SBML file as a model without noise, whose outputs are its species.

    A species is a concentration, unless it has only substance units. Constant parameters and
    compartments are the `params`, and a reaction's own are named `REACTION.ID`.
    """
    _check_extra()
    from jaxest._petab.plain import model_of

    return model_of(path)
