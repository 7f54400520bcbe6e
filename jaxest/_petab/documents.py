"""An SBML file as a plain document, with all that cannot be honoured refused by name."""

import os
import re
import warnings
from pathlib import Path

import libsbml

from jaxest._errors import InputError, listing
from jaxest._petab.mathml import expression_of

_HARMLESS = ("comp", "distrib", "layout", "render", "groups")
"""What is left of these after flattening has no mathematics, or functions that are refused."""


def _check_errors(document: libsbml.SBMLDocument) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        is_foreign = error.getErrorId() == libsbml.RequiredPackagePresent
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_foreign:
            detail = error.getMessage().strip().splitlines()[-1].strip()
            raise InputError(f"The SBML model is invalid: {error.getShortMessage()}. {detail}")


def _flatten(document: libsbml.SBMLDocument) -> None:
    """Write out the submodels of the package `comp`."""
    if (plugin := document.getModel().getPlugin("comp")) and plugin.getNumSubmodels():
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            _check_errors(document)
            raise InputError("libSBML cannot flatten the submodels of the SBML package 'comp'.")


def _check_packages(document: libsbml.SBMLDocument) -> None:
    """A package counts if the file uses it, and says that it changes the mathematics."""
    text, model = libsbml.writeSBMLToString(document), document.getModel()
    required = set(re.findall(r"""(\w+):required=["'](?:true|1)""", text))
    if not all(reaction.isSetKineticLaw() for reaction in model.getListOfReactions()):
        required.add("fbc")
    if used := sorted(name for name in required - set(_HARMLESS) if f"<{name}:" in text):
        raise InputError(f"The SBML package {listing(used)} is not supported.")


def _check_features(model: libsbml.Model) -> None:
    def has(part: libsbml.SBase | None) -> bool:
        return part is not None and part.isSetMath()

    events = model.getListOfEvents()
    delays = (expression_of(e.getDelay().getMath(), model) for e in events if has(e.getDelay()))
    refused = {
        "fast reactions": any(r.isSetFast() and r.getFast() for r in model.getListOfReactions()),
        "events with a delay": not all(delay.is_zero for delay in delays),
        "priorities of events": sum(has(event.getPriority()) for event in events) > 1,
    }
    for what in (what for what, is_used in refused.items() if is_used):
        raise InputError(f"The SBML model has {what}, which are not supported.")
    constraints = (own.getMath() for own in model.getListOfConstraints() if has(own))
    if texts := list(map(libsbml.formulaToL3String, constraints)):
        warnings.warn(
            f"The SBML model holds only while {listing(texts)}; such constraints are not checked.",
            RuntimeWarning,
            stacklevel=2,
        )


def read_document(path: str | os.PathLike[str]) -> libsbml.SBMLDocument:
    if not Path(path).is_file():
        raise InputError(f"There is no file {os.fspath(path)}.")
    document = libsbml.readSBMLFromFile(str(Path(path).resolve()))
    _check_errors(document)
    if document.getModel() is None:
        raise InputError(f"{os.fspath(path)} holds no SBML model.")
    _flatten(document)
    _check_packages(document)
    for kind in "UNITS_CONSISTENCY", "MODELING_PRACTICE", "SBO_CONSISTENCY":
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{kind}"), False)
    document.checkConsistency()
    _check_errors(document)
    _check_features(document.getModel())
    return document
