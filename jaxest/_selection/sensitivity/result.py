"""The outputs that are studied, and the result."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxest._data.rows import Rows
from jaxest._filters.runs import Run, abscissa
from jaxest._integrate import Integrator
from jaxest._jax import Static
from jaxest._lazy import pd
from jaxest._loss.loss import put
from jaxest._model.curves import Abscissa
from jaxest._model.model import Model, system_of
from jaxest._report import Curve, Displayable, Panel, Rounded, Table
from jaxest._simulate.simulate import run_forwards


class Sensitivity(Displayable):
    """Figures by output, parameter and row."""

    def __init__(
        self,
        run: Run,
        labels: list[str],
        figures: dict[str, np.ndarray],
        overall: Table,
    ) -> None:
        """Each figure has the shape (rows, outputs, parameters)."""
        self._outputs, self._labels, self._figures = run.model.output_names, labels, figures
        self._axis, self._time = abscissa(*run[1:]), np.asarray(run.data.time)
        self._overall, self._time_unit = overall, run.data._time_unit

    def to_frame(self) -> "pd.DataFrame":
        """A row per output, parameter and time.

        Local sensitivities have the `derivative`, and that `scaled` by the parameter's value.
        `Sobol` gives the `first`-order and `total` indices, each with its `.stderr`.
        """
        levels = self._outputs, self._labels, np.asarray(self._axis.values)
        # With the levels in the model's order, pandas sees that the rows are sorted.
        codes = np.indices([len(level) for level in levels]).reshape(3, -1)
        codes[2], along = (found := pd.factorize(levels[2]))[0][codes[2]], found[1]
        index = pd.MultiIndex(
            [*levels[:2], along], codes, names=["output", "parameter", self._axis.name]
        )
        return pd.DataFrame(
            {k: np.moveaxis(x, 0, 2).ravel() for k, x in self._figures.items()}, index
        )

    def _tables(self) -> list[Table]:
        return [self._overall]

    def _panels(self) -> list[Panel]:
        kind = "scaled" if "scaled" in self._figures else "total"
        words = "value times derivative" if kind == "scaled" else "total Sobol index"
        values, errors = self._figures[kind], self._figures.get(f"{kind}.stderr")
        panels = []
        for column, output in enumerate(self._outputs):
            own, sds = values[:, column].T, None if errors is None else errors[:, column].T
            if len(self._time) == 1:
                curve = Curve(
                    kind, own[:, 0], self._labels, None if sds is None else sds[:, 0], "points"
                )
                panels.append(Panel(output, [curve], words))
                continue
            curves = (
                Curve(label, self._time, own[k], None if sds is None else sds[k])
                for k, label in enumerate(self._labels)
            )
            panels.append(
                self._axis.panel(f"{output} ({words})", list(map(self._axis.curve, curves)))
            )
        return panels


class Plan(NamedTuple):
    entries: Static
    """The places of the numbers that are studied."""
    rows: Rows
    integrator: Integrator


def outputs_at(model: Model, plan: Plan, values: Array) -> Array:
    entries, rows, integrator = plan
    system = system_of(put(model, entries.value, values))
    path, fault_log = run_forwards(system, rows, integrator)
    return fault_log.mask(path.outputs)  # type: ignore[no-any-return]


def peaks_of(axis: Abscissa, sizes: np.ndarray) -> np.ndarray:
    """Where each is largest, along the first axis."""
    sizes = np.nan_to_num(np.abs(sizes))
    return np.where(sizes.any(axis=0), np.asarray(axis.values)[sizes.argmax(axis=0)], np.nan)


def table_of(
    title: str, run: Run, labels: list[str], columns: dict[str, Any], notes: list[str]
) -> Table:
    """The parameters of each output, by the first column. The last says where they matter most."""
    *figures, peaks = columns.values()
    rows = [
        (output, labels[k], *(Rounded.at(x[column, k], -3) for x in figures), peaks[column, k])
        for column, output in enumerate(run.model.output_names)
        for k in np.argsort(-np.nan_to_num(figures[0][column]), kind="stable")
    ]
    return Table(title, ("output", "parameter", *columns), rows, notes)
