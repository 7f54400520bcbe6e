"""A fit, drawn: what the model predicts over the measurements, and what it leaves."""

from typing import Any

import numpy as np

from jaxest._data.data import Data
from jaxest._data.rows import with_empty_rows
from jaxest._filters.runs import Run, abscissa
from jaxest._fitting.record import Record
from jaxest._loss.objectives.objective import Comparison, Misfit
from jaxest._model.model import Model
from jaxest._report import Curve, Panel
from jaxest._simulate.simulate import simulate

_SMOOTH = 256
"""Points that make a curve look smooth."""


def densely(model: Model, data: Data, whole: bool = False) -> Data:
    """The data with rows added where a curve would have corners; if `whole`, from `t0`."""
    if (axis := abscissa(model, data)).is_curve and axis.is_alone:
        if axis.name == "time":
            return with_empty_rows(data, axis.grid(_SMOOTH), model.input_names)
        longer = with_empty_rows(data, np.full(_SMOOTH, data.time[-1]), model.input_names)
        return longer._overwritten([axis.name], np.r_[axis.values, axis.grid(_SMOOTH)][:, None])
    time = np.asarray(data.time)
    first = max(float(data.t0), -np.inf if whole else time[0] - (time[-1] - time[0]) / 4)
    if model._structure.drift is None or np.diff(np.r_[first, time]).max() * 200 <= np.ptp(time):
        return data
    count = _SMOOTH - len(time) if len(time) < _SMOOTH / 2 else _SMOOTH
    extra = np.setdiff1d(np.linspace(first, time[-1], count), time)
    return with_empty_rows(data, extra, model._structure.inputs)


def run_panels(
    objective: Misfit, run: Run, compared: Comparison, suffix: str, individual: Model | None
) -> list[Panel]:
    """The panels of a run at the estimates. One-step predictions never stand alone, since a
    filter follows its data however wrong the model is."""
    _, model, data = run
    names, time, gate = objective._columns(model, data), data.time, objective._gate
    axis = abscissa(model, dense := data)
    if objective._own:
        outputs: Any = dict(zip(names, compared.predicted.T, strict=True))
    else:
        dense = densely(model, data)
        outputs = simulate(model, dense, integrator=objective._integrator, throw=False).outputs
    paths = {"simulated": outputs}
    if individual is not None:
        own_path = simulate(individual, dense, integrator=objective._integrator, throw=False)
        paths = {"individual": own_path.outputs, "typical": outputs}
    panels = []
    for column, name in enumerate(names):
        measured, own = np.asarray(data[name]), data._measured([name])
        if suffix and np.isnan(measured).all():
            continue
        used = np.isfinite(residuals := own.without_limits(compared.residuals[:, [column]])[:, 0])
        rejected = used & (np.abs(residuals) > (gate or np.inf))
        simulated = [
            Curve(label, dense.time, path[name], style="dashed" if label == "typical" else "line")
            for label, path in paths.items()
        ]
        curves = []
        if objective._steps_ahead(model):
            shown = used if not objective._filters(model) else np.ones_like(used)
            ahead = np.asarray(time)[shown], compared.predicted[shown, column]
            curves.append(Curve("one step ahead", *ahead, style="thin"))
        curves += own._replace(values=np.where(rejected, np.nan, measured)[:, None]).curves(0)
        if rejected.any():
            skipped = np.where(rejected, measured, np.nan)
            curves.append(Curve("rejected", time, skipped, style="crosses"))
        in_sds = bool(compared.weighted[used, column].all())
        strip = Curve("measured", time, np.where(rejected, np.nan, residuals), style="points")
        below = axis.panel("residuals, sds" if in_sds else "residuals", [axis.curve(strip)])
        curves = [*map(abscissa(model, dense).curve, simulated), *map(axis.curve, curves)]
        panels.append(axis.panel(name + suffix, curves, below=below, group=run.name))
    return panels


def starts_panel(record: Record) -> Panel:
    """Starts that agree show as a shelf."""
    losses = np.sort(record.start_losses[np.isfinite(record.start_losses)])
    excess = np.where(losses > record.loss + record.tie, losses - record.loss, 0)
    ranks = 1 + np.arange(len(losses))
    curves = [Curve("loss above the best", ranks, excess, style="marked")]
    scale = "symlog" if excess.max(initial=0) > 100 else "linear"
    return Panel("starts (loss above the best)", curves, "start, by rank", ("linear", scale))


def learning_panels(record: Record) -> list[Panel]:
    """The two losses are sums over different runs, so each has a panel."""
    (steps, *losses), panels = record.learning.T, []
    for name, own in zip(("training loss", "validation loss"), losses, strict=True):
        if (known := np.isfinite(own)).any():
            curves = [Curve("loss", steps[known], own[known])]
            if name == "validation loss" or np.isnan(losses[1]).all():
                best = [np.argmin(np.where(known, own, np.inf))]
                curves.append(Curve("kept", steps[best], own[best], style="points"))
            spans = own[known].min() > 0 and own[known].max() > 10 * own[known].min()
            scales = "linear", "log" if spans else "linear"
            panels.append(Panel(name, curves, "step", scales, group="learning"))
    return panels
