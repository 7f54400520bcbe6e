"""The fits of many data sets that are alike, kept as arrays from the data to the results."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._arrays import on_device
from jaxest._compile import CodeCache, Compiled, packed
from jaxest._data.data import Data
from jaxest._data.rows import blurred_times, has_flaws, rows_for
from jaxest._data.stacks import filled_cells, stacked
from jaxest._errors import InputError
from jaxest._filters.runs import Run, abscissa
from jaxest._fitting.conclusion import failed_result, result_of
from jaxest._fitting.result import FitResult
from jaxest._inference.pure_errors import StandardErrors
from jaxest._inference.uncertainty import Uncertainty
from jaxest._integrate import needs_of
from jaxest._jax import Static, with_fields
from jaxest._loss.loss import common_lengths
from jaxest._loss.problem import Problem, count_measurements
from jaxest._model.model import Model
from jaxest._optimise.batches.dispatch import run_members
from jaxest._optimise.batches.escape import are_weak, leaves_much
from jaxest._optimise.batches.pool import Ended, Member, enter, suits
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.pure_search import Task
from jaxest._optimise.trace import INTERRUPTED, SearchLog
from jaxest._propagate.matching import with_constants

_BLOCK_NUMBERS = 2**20
"""The most that are packed at a time."""


@Compiled
def _members(like: Member, model: Model, time_name: Static, batch: Data) -> tuple[Array]:
    """A packed member for each data set. One that `fit` would refuse starts at NaN."""
    (task, conclude), needs = like, needs_of(model._structure)
    (group,) = task.loss.groups

    def member(data: Data) -> Array:
        run = Run("", model, data._but(_time_name=time_name.value)).with_outputs(lenient=True)
        rows = rows_for(needs, run.data, len(data))
        limits = None if group.prepared.table.censoring is None else rows.table.censoring
        table = rows.table._replace(censoring=limits)
        own = (table, rows.t0, run.with_constants().model._values)
        table, t0, values = jax.tree.map(lambda x: jnp.asarray(x)[None], own)
        prepared, models = with_fields(group.prepared, table=table, t0=t0), group.models
        changed = with_fields(group, prepared=prepared, models=with_fields(models, _values=values))
        count = count_measurements(task.loss.objective, model, run.data)
        start = jnp.where(has_flaws(needs, run.data) | (count == 0), jnp.nan, task.start)
        loss = with_fields(task.loss, groups=(changed,))
        return packed((with_fields(task, loss=loss, measurements=count, start=start), conclude))  # type: ignore[no-any-return]

    return (jax.vmap(member)(batch),)


class StackedFits:
    """The fits of data sets that are `alike`, by a compiled loop.

    Attributes:
        values: The estimates in rows, and NaN for a member that the loop has not settled.
        blurred: For how many float32 was too coarse.
    """

    def __init__(self, problem: Problem, settings: Settings, datasets: Sequence[Data]) -> None:
        """The problem is that of the longest that can be fitted."""
        self.problem, self._settings, self._datasets = problem, settings, datasets
        self._length = len(problem.runs[0].data)
        self.values, self.stderr = np.full((2, len(datasets), len(problem.start)), np.nan)
        self.loss = np.full(len(datasets), np.nan)
        self.blurred = 0
        self._ends: list[Ended] = []
        self._places = np.full((len(datasets), 2), -1)
        """Of each member among those, and within one."""

    def can_run(self) -> bool:
        problem, (_, model, data) = self.problem, self.problem.runs[0]
        if problem.objective._own or not suits(problem, self._settings):
            return False
        if not (cells := filled_cells(data)):
            return True
        try:  # Within the loop, nothing checks the values of a sheet.
            for end in min, max:
                with_constants(
                    model, {n: end(d._constants[n] for d in self._datasets) for n in cells}
                )
        except InputError:
            return False
        return problem.loss.groups[0].models._structure is model._structure

    def run(self, executor: Any, report: Callable[[int], None]) -> None:
        first = self.problem.with_data([self.problem.runs[0].data], [self._length])
        like = (
            Task.of(Job(first, first.start, SearchLog()), self._settings),
            StandardErrors.of(first),
        )
        count, is_too_late = len(self._datasets), np.zeros(len(self._datasets), bool)
        blocks = self._blocks(like, is_too_late)
        for ended in run_members(like, blocks, count, first.working_bytes, executor):
            (values, stderr, is_blurred), end, members = ended.conclusions, ended.end, ended.members
            is_sure = end.is_usual & np.all(np.isfinite(stderr) | (end.side != 0), axis=1)
            is_sure &= ~is_too_late[members]
            is_weak = is_sure & are_weak(first, end.z, end.root, end.nat).any(axis=1)
            if len(weak := np.flatnonzero(is_weak)):
                compared = np.moveaxis(end.compared[0][weak, :, 0], 1, 0)
                is_sure[weak] = ~leaves_much([(compared, self._abscissae(members[weak]))])
            sure = members[is_sure]
            self._places[members, 0], self._places[members, 1] = (
                len(self._ends),
                range(len(members)),
            )
            self._ends.append(ended._replace(end=end._replace(compared=(), is_usual=is_sure)))
            self.values[sure], self.stderr[sure] = values[is_sure], stderr[is_sure]
            self.loss[sure] = end.value[is_sure]
            self.blurred += int(np.sum(is_blurred & is_sure))
            report(len(members))

    def _blocks(self, like: Member, is_too_late: np.ndarray) -> Iterator[np.ndarray]:
        size = 1 << min(max(_BLOCK_NUMBERS // len(packed(like)), 1).bit_length() - 1, 10)
        fixed = like, self.problem.runs[0].model, Static(self._datasets[0]._time_name)
        has_held = any(data._held is not None for data in self._datasets)
        pack, leaves = None, [on_device(np.asarray(leaf)) for leaf in jax.tree.leaves(fixed)]
        for start in range(0, len(self._datasets), size):
            count = len(own := self._datasets[start : start + size])
            batch = stacked([*own, *[own[-1]] * (size - count)], self._length)
            blurred: Any = blurred_times(np.c_[batch.t0, batch.time]).any(axis=1)
            is_too_late[start : start + count] = blurred[:count]
            batch = batch._but(_held=batch._values) if has_held and batch._held is None else batch
            pack = pack or _members.specialise(*fixed, batch, cache=CodeCache(sys.maxsize))
            yield np.asarray(pack(*leaves, *jax.tree.leaves(batch))[0])[:count]

    def _abscissae(self, members: np.ndarray) -> np.ndarray:
        batch = stacked([self._datasets[index] for index in members.tolist()], self._length)
        name = batch._resolve(self._variable)
        return np.asarray(batch.time if name is None else batch[name])

    @functools.cached_property
    def _variable(self) -> str | None:
        along = abscissa(*self.problem.runs[0][1:])
        return along.name if along.name in self.problem.runs[0].model.input_names else None

    def trace_of(self, member: int) -> SearchLog:
        trace, (block, index) = SearchLog(), self._places[member]
        if block >= 0:
            enter(trace, *self._ends[int(block)].member(int(index)), scouts=False)
        return trace

    def result_of(self, member: int) -> FitResult:
        runs = [self.problem.runs[0]._replace(data=(data := self._datasets[member]))]
        if np.isnan(self.loss[member]):
            return failed_result(runs, self.problem.objective, self._settings, INTERRUPTED)
        problem = self.problem.with_data([data], common_lengths(runs))
        result = result_of(problem, self._settings, [self.trace_of(member)])
        result._record = dataclasses.replace(result._record, values=self.values[member].copy())
        return result


class MemberResult(FitResult):
    """One of `StackedFits`. All but its headline figures are built when they are asked for."""

    def __init__(self, fits: StackedFits, member: int) -> None:
        self._fits, self._member = fits, member

    def __getattr__(self, name: str) -> Any:
        if name not in ("_record", "_runs", "_known_context", "_time_unit", "_stored_ends"):
            raise AttributeError(f"'FitResult' object has no attribute {name!r}")
        vars(self).update(vars(self._fits.result_of(self._member)) | vars(self))
        return vars(self)[name]

    def __reduce__(self) -> Any:
        """A plain result, without all the others."""
        _ = self._record
        own = {
            name: value for name, value in vars(self).items() if name not in ("_fits", "_member")
        }
        return object.__new__, (FitResult,), own

    @functools.cached_property
    def _unknowns(self) -> Any:  # type: ignore[override]
        return self._fits.problem.unknowns

    @property
    def estimates(self) -> dict[str, Any]:
        values = self._fits.values[self._member] if self.converged else self._record.values
        return self._unknowns.by_name(values)  # type: ignore[no-any-return]

    @property
    def loss(self) -> float:
        return float(self._fits.loss[self._member])

    @property
    def converged(self) -> bool:
        return self.loss == self.loss

    @property
    def stderr(self) -> dict[str, Any]:
        if not self.converged:
            return super().stderr
        return self._unknowns.by_name(self._fits.stderr[self._member])  # type: ignore[no-any-return]

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        found = self._context("The uncertainty").uncertainty
        return dataclasses.replace(found, stderr=self._fits.stderr[self._member].copy())
