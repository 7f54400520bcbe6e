"""An SBML file by itself, as a model."""

import math
import os

import sympy as sp

from jaxest._model.model import Model
from jaxest._petab.documents import read_document
from jaxest._petab.equations import Equations
from jaxest._petab.formulas import symbol
from jaxest._petab.sbml import network_of


def model_of(path: str | os.PathLike[str], outputs: list[str] | None = None) -> Model:
    """The model with these ids as its outputs: by default its species, or else its parameters."""
    document = read_document(path)
    network, params = network_of(sbml := document.getModel()), {}
    for name in network.constants:
        value = network.definitions.get(f"initial.{name}", sp.nan)
        if value.is_Number and math.isfinite(value):
            params[name], network.definitions[f"initial.{name}"] = float(value), symbol(f"p:{name}")
    shown = sbml.getListOfSpecies() or sbml.getListOfParameters() or sbml.getListOfCompartments()
    equations, names = Equations(network), outputs or [part.getId() for part in shown]
    return Model(
        drift=equations.drift(sp.S.One),
        algebraic=equations.algebraic(),
        observe=equations.function({name: symbol(name) for name in names}),
        initial=equations.initial(),
        params=params,
    )
