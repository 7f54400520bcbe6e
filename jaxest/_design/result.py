"""The result of `design`."""

from typing import Any

import numpy as np

from jaxest._data.data import Data
from jaxest._design.goal import Goal
from jaxest._filters.runs import abscissa
from jaxest._fitting.pictures import densely
from jaxest._integrate import Integrator
from jaxest._lazy import pd
from jaxest._report import Curve, Displayable, Panel, Rounded, Table, WholeTable
from jaxest._simulate.simulate import simulate


class Design(Displayable):
    """The most informative experiment that was found.

    Attributes:
        data: Its times and inputs. The cells to be measured hold the model's predictions.
        efficiency: How many runs of the plan it is worth, by the mean of the variances that
            matter; infinite if it determines something that the plan does not.
    """

    data: Data
    efficiency: float

    def __init__(
        self,
        goal: Goal,
        integrator: Integrator,
        tables: tuple[Data, Data],
        information: tuple[np.ndarray, np.ndarray],
        notes: list[str],
    ) -> None:
        """Each pair is of the design and of the plan."""
        self._goal, self._integrator, self._notes = goal, integrator, notes
        (self.data, self._plan), self._time_unit = tables, tables[0]._time_unit
        self._stderr, self._planned = map(goal.stderr, information)
        self.efficiency = goal.efficiency(*information)

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard errors to expect, by name. `to_frame()` has the plan's beside them."""
        own, derived = np.split(self._stderr, [self._goal.unknowns.size])
        more = {n: v if v.ndim else float(v) for n, v in self._goal.derived.unpack(derived).items()}
        return self._goal.unknowns.by_name(own) | more

    def to_frame(self) -> "pd.DataFrame":
        """A row per number: the standard errors to expect from the plan and from the design."""
        index = pd.Index(self._goal.labels, name="parameter")
        return pd.DataFrame({"plan": self._planned, "design": self._stderr}, index)

    def _tables(self) -> list[Table]:
        def rounded(value: float) -> float:
            if not 0 < value < np.inf:
                return value
            return Rounded.at(value, int(np.floor(np.log10(value))) - 2)

        goal, frame = self._goal, self.data.to_frame()
        columns = goal.labels, self._planned, self._stderr
        rows = [(name, *map(rounded, errors)) for name, *errors in zip(*columns, strict=True)]
        worth = f"The design is worth {self.efficiency:.3g} runs of the plan."
        if np.isinf(self.efficiency):
            worth = "The design determines what the plan leaves open."
        notes = [worth, "The standard errors hold if the model's values are right.", *self._notes]
        outputs = goal.model.output_names
        steps = [
            [time, *(("" if v != v else "x") if n in outputs else v for n, v in row.items())]
            for time, row in frame.iterrows()
        ]
        return [
            Table("Standard errors to expect", ("parameter", "plan", "design"), rows, notes),
            WholeTable("The design (x: measure)", ("time", *frame.columns), steps),
        ]

    def _panels(self) -> list[Panel]:
        model, plan = self._goal.model, self._goal.model._structure
        inputs = () if plan.is_curve else plan.inputs
        curves: dict[str, list[Curve]] = {name: [] for name in plan.outputs.labels + inputs}
        axis = abscissa(model, self.data)
        for label, data, style in ("design", self.data, "line"), ("plan", self._plan, "dashed"):
            dense = densely(model, data, whole=True)
            run = simulate(model, dense, integrator=self._integrator, throw=False)
            for name in plan.outputs.labels:
                line = Curve(label, dense.time, run.outputs[name], style=style)
                curves[name].append(abscissa(model, dense).curve(line))
                if label == "design":
                    points = Curve("measured", data.time, data[name], style="points")
                    curves[name].append(axis.curve(points))
            given = zip(inputs, np.asarray(run._inputs).T, run._interpolated, strict=False)
            for name, values, smooth in given:
                x, y = np.repeat(dense.time, 2)[1:], np.repeat(values, 2)[:-1]
                x, y = (dense.time, values) if smooth else (x, y)
                curves[name].append(Curve(label, x, y, style=style))
        for name in plan.event_names:
            curves[name] = [Curve("design", self.data.time, self.data[name], style="points")]
        return [axis.panel(name, own) for name, own in curves.items()]
