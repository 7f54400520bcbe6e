"""Running a batch here or through a `concurrent.futures` executor."""

import collections
import concurrent.futures as futures
import copy
import functools
import inspect
import io
import math
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxest._compile import packed, signature
from jaxest._errors import InputError
from jaxest._jax import Captured, jax_option
from jaxest._loss.problem import Problem
from jaxest._optimise.batches.batch import drive
from jaxest._optimise.batches.pool import FEWEST, Ended, Member, Queue, enter, pooled, suits
from jaxest._optimise.batches.progress import progress_bar
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.optimisers.pure_search import Task
from jaxest._optimise.trace import SearchLog

_MOST_TASKS, _MOST_PER_TASK, _MOST_ROWS = 64, 32, 4096


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, futures.Executor):
        is_client = hasattr(executor, "get_executor")
        hint = "; for a Dask client, pass client.get_executor()" if is_client else ""
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}{hint}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "JAX hangs in a forked process; make the pool with "
            "mp_context=multiprocessing.get_context('spawn')."
        )


def run_batch(
    jobs: Sequence[Job], settings: Settings, executor: Any, progress: bool | None
) -> bool:
    """Fill in the jobs' traces. Ctrl-C keeps what they have, and makes this return False."""
    check_executor(executor)
    if not jobs:
        return True
    try:
        with progress_bar([m.trace for m in jobs], settings.max_steps, progress) as report:
            for group in _poolable(jobs, settings):
                _run_pooled(group, settings, executor, report)
            rest = [job for job in jobs if not job.trace.finished]
            if rest and executor is None:
                drive(rest, settings, report)
            elif rest:
                _farm_out(rest, settings, executor, report, len(jobs))
    except KeyboardInterrupt:
        return False
    return True


def _poolable(jobs: Sequence[Job], settings: Settings) -> list[list[Job]]:
    """The groups of jobs that can share a compiled loop, and are large enough for it."""
    alike: dict[Any, list[Job]] = collections.defaultdict(list)
    groups: dict[Problem, list[Job]] = {}
    for job in jobs if len(jobs) >= FEWEST else ():
        if (problem := job.problem) not in groups:
            key = signature((problem.loss, settings.mode_for(problem)))
            groups[problem] = alike[key] if suits(problem, settings) else []
        if job.budget != 0 and not job.trace.is_in_doubt:
            groups[problem].append(job)
    return [group for group in alike.values() if len(group) >= FEWEST]


def _run_pooled(
    jobs: Sequence[Job], settings: Settings, executor: Any, report: Callable[[], None]
) -> None:
    rows = (packed(Task.of(job, settings))[None] for job in jobs)
    like, each = (Task.of(jobs[0], settings), None), jobs[0].problem.working_bytes
    for ended in run_members(like, rows, len(jobs), each, executor):
        for index, job in enumerate(jobs[member] for member in ended.members):
            enter(job.trace, *ended.member(index), scouts=job.budget is not None)
        report()


def run_members(
    like: Member, blocks: Iterable[np.ndarray], count: int, bytes_each: float, executor: Any
) -> Iterator[Ended]:
    """`pooled`, here or through an executor. Members that are lost there never end."""
    if executor is None:
        yield from pooled(like, blocks, count, bytes_each)
        return
    each, waiting = min(math.ceil(count / _MOST_TASKS), _MOST_ROWS), Queue(blocks)
    parts = ((like, waiting.take(each)[1], bytes_each) for _ in range(0, count, each))
    for index, found in _submitted(executor, _work_on_rows, parts):
        for ended in () if isinstance(found, Exception) else found:
            yield ended._replace(members=ended.members + index * each)


def _submitted(
    executor: Any, work: Callable[..., Any], arguments: Iterable[Any]
) -> Iterator[tuple[int, Any]]:
    """The number and the result of each task as it ends, or the error with which it was lost.

    The tasks depend on the batch alone, and so the results do not depend on the workers.
    """
    tasks: dict[Any, int] = {}
    functions: dict[int, tuple[Any, bytes]] = {}
    try:
        for index, own in enumerate(arguments):
            parcel = _pack(own, functions)
            try:
                tasks[executor.submit(_opened, work, parcel, jax_option("enable_x64"))] = index
            except futures.BrokenExecutor as error:
                yield index, error
        for task in futures.as_completed(tasks):
            try:
                result = task.result()
            except Exception as error:
                result = error
            yield tasks[task], result
    finally:
        for task in tasks:
            task.cancel()


def _farm_out(
    jobs: Sequence[Job], settings: Settings, executor: Any, report: Callable[[], None], total: int
) -> None:
    each = min(math.ceil(len(jobs) / _MOST_TASKS), _MOST_PER_TASK)
    parts = [jobs[start : start + each] for start in range(0, len(jobs), each)]
    arguments, lost = ((_without_runs(part), settings) for part in parts), list[Exception]()
    for index, found in _submitted(executor, _work, arguments):
        for place, job in enumerate(parts[index]):
            if isinstance(found, Exception):
                lost.append(found)
                job.trace.message = f"Lost in the executor: {type(found).__name__}: {found}"
                job.trace.finished = True
            else:
                vars(job.trace).update(vars(found[place]))
        report()
    if len(lost) == total and not any(job.trace.is_in_doubt for job in jobs):
        raise lost[0]
    if lost:
        what = f"{len(lost)} of {total} searches were lost in the executor"
        warnings.warn(f"{what}: {lost[0]!r}", RuntimeWarning, stacklevel=4)


def _without_runs(jobs: Sequence[Job]) -> list[Job]:
    """The jobs without their runs. A search needs only the loss, which holds the data."""
    slim = {job.problem: copy.copy(job.problem) for job in jobs}
    for problem in slim.values():
        problem.runs = ()
    return [job._replace(problem=slim[job.problem]) for job in jobs]


def _opened(work: Callable[..., Any], parcel: bytes, double: bool) -> Any:
    with jax.enable_x64(double):
        return work(*_Unpacker(io.BytesIO(parcel)).load())


def _work(jobs: Sequence[Job], settings: Settings) -> list[SearchLog]:
    drive(jobs, settings, threads=1)
    return [job.trace for job in jobs]


def _work_on_rows(like: Member, rows: np.ndarray, bytes_each: float) -> list[Ended]:
    return list(pooled(like, [rows], len(rows), bytes_each, threads=1))


def _pack(job: Any, functions: dict[int, tuple[Any, bytes]]) -> bytes:
    """Pickle each function by itself, so that a worker can tell that it has met it before.

    A new copy in every task would be a new model to JAX, and would be compiled again.
    """
    import cloudpickle

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> bytes | None:
            if isinstance(value, Captured) and id(value) not in functions:
                functions[id(value)] = value, b""
                if value.is_outdated():
                    raise InputError(
                        "A function of the model, or something that it reads, has changed since "
                        "the model was built, and workers would see the change; build it anew."
                    )
            by_identity = type(value).__hash__ is object.__hash__ or inspect.ismethod(value)
            if not (callable(value) and by_identity) or isinstance(value, type):
                return None
            if id(value) not in functions:
                functions[id(value)] = value, cloudpickle.dumps(value)
            return functions[id(value)][1]

    stream = io.BytesIO()
    try:
        Packer(stream).dump(job)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The model cannot be sent to the executor ({error}); its functions must not refer "
            "to open files, locks or connections."
        ) from error
    return stream.getvalue()


_function_from = functools.lru_cache(maxsize=1024)(pickle.loads)


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, pickled: bytes) -> Any:
        return _function_from(pickled)
