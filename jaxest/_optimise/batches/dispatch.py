"""Running a batch here or through a `concurrent.futures` executor."""

import concurrent.futures as futures
import copy
import functools
import inspect
import io
import math
import pickle
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxest._errors import InputError
from jaxest._jax import Captured, jax_option
from jaxest._optimise.batches.batch import drive
from jaxest._optimise.batches.progress import progress_bar
from jaxest._optimise.optimiser import Job, Settings
from jaxest._optimise.trace import SearchLog

_MOST_TASKS, _MOST_PER_TASK = 64, 32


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
            if executor is None:
                drive(jobs, settings, report)
            else:
                _farm_out(jobs, settings, executor, report)
    except KeyboardInterrupt:
        return False
    return True


def _farm_out(
    jobs: Sequence[Job], settings: Settings, executor: Any, report: Callable[[], None]
) -> None:
    """The tasks depend on the batch alone, and so the results do not depend on the workers."""
    each = min(math.ceil(len(jobs) / _MOST_TASKS), _MOST_PER_TASK)
    tasks: dict[Any, Sequence[Job]] = {}
    functions: dict[int, tuple[Any, bytes]] = {}
    lost: list[BaseException] = []

    def lose(part: Sequence[Job], error: BaseException) -> None:
        lost.extend([error] * len(part))
        for job in part:
            job.trace.message = f"Lost in the executor: {type(error).__name__}: {error}"
            job.trace.finished = True

    try:
        for start in range(0, len(jobs), each):
            part = jobs[start : start + each]
            parcel = _pack((_without_runs(part), settings), functions)
            try:
                tasks[executor.submit(_work, parcel, jax_option("enable_x64"))] = part
            except futures.BrokenExecutor as error:
                lose(part, error)
        for task in futures.as_completed(tasks):
            try:
                traces = task.result()
            except Exception as error:
                lose(tasks[task], error)
            else:
                for job, trace in zip(tasks[task], traces, strict=True):
                    vars(job.trace).update(vars(trace))
            report()
    finally:
        for task in tasks:
            task.cancel()
    if len(lost) == len(jobs):
        raise lost[0]
    if lost:
        what = f"{len(lost)} of {len(jobs)} searches were lost in the executor"
        warnings.warn(f"{what}: {lost[0]!r}", RuntimeWarning, stacklevel=4)


def _without_runs(jobs: Sequence[Job]) -> list[Job]:
    """The jobs without their runs. A search needs only the loss, which holds the data."""
    slim = {job.problem: copy.copy(job.problem) for job in jobs}
    for problem in slim.values():
        problem.runs = ()
    return [job._replace(problem=slim[job.problem]) for job in jobs]


def _work(parcel: bytes, double: bool) -> list[SearchLog]:
    with jax.enable_x64(double):
        jobs, settings = _Unpacker(io.BytesIO(parcel)).load()
        drive(jobs, settings, threads=1)
    return [job.trace for job in jobs]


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
