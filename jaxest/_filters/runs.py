"""Several runs of data, each with its model and its name."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxest._data.data import Data
from jaxest._errors import InputError, check_type
from jaxest._model.curves import Abscissa
from jaxest._model.entries import Entry
from jaxest._model.model import Model, check_model
from jaxest._propagate.matching import given_by_sheet, with_constants, with_outputs

_Member = Data | tuple[Model, Data]
Runs = Data | Sequence[_Member] | Mapping[str, _Member]


class Run(NamedTuple):
    name: str
    model: Model
    data: Data

    def with_constants(self) -> "Run":
        """The run with the values of its sheet in its model."""
        try:
            return self._replace(model=with_constants(self.model, self.data._constants))
        except InputError as error:
            raise InputError(f"{self.name!r}: {error}") from None

    def with_outputs(self, lenient: bool = False) -> "Run":
        return self._replace(data=with_outputs(self.model, self.data, lenient))

    def estimates(self, entry: Entry) -> bool:
        """Whether a number is a `Param` that the sheet leaves open."""
        return entry.free and entry.name not in given_by_sheet(self.model._structure, self.data)


def abscissa(model: Model, data: Data) -> Abscissa:
    return Abscissa.of(model._structure, data.time, data._with_inputs(model.input_names))


def split_runs(model: Model, data: Any) -> list[Run]:
    """Runs from a `Data`, a list or a dict of them, in which `(model, data)` pairs may stand."""
    check_model(model)
    if isinstance(data, Mapping) and all(isinstance(v, Data | tuple) for v in data.values()):
        members = {str(name): member for name, member in data.items()}
    else:
        listed = data if isinstance(data, list | tuple) else [data]
        members = {f"run {index + 1}": member for index, member in enumerate(listed)}
    if not members:
        raise InputError("The list of runs is empty.")
    runs = []
    for name, member in members.items():
        paired = isinstance(member, tuple) and len(member) == 2
        run = Run(name, *member) if paired else Run(name, model, member)
        check_model(run.model)
        what = "The data" if len(members) == 1 else f"The data of {name!r}"
        check_type(what, run.data, Data, "a jaxest.Data (see Data.from_frame and read)")
        runs.append(run)
    return runs
