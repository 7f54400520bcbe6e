"""Estimation problems in the PEtab format. This needs the extra `petab`."""

import importlib.util as _util
import os as _os
import typing as _typing

from jaxest._errors import InputError as _InputError

if _typing.TYPE_CHECKING:
    from jaxest._petab.problem import PEtabProblem

__all__ = ["read"]


def read(path: str | _os.PathLike[str]) -> "PEtabProblem":
    """Read a problem of format version 1 with an SBML model, from its YAML file.

    Whatever the files hold that cannot be honoured raises `InputError`, by name.
    """
    if not all(map(_util.find_spec, ("petab", "libsbml", "sympy"))):
        raise _InputError("Reading PEtab needs jaxest's extra 'petab'.")
    from jaxest._petab.assembly import assemble

    return assemble(path)
