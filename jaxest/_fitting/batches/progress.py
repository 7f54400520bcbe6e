"""A progress bar that appears only once a fit has run for a while."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxest._fitting.optimisers.trace import Trace

_DELAY = 2.0


@contextlib.contextmanager
def progress_bar(
    traces: Sequence[Trace], max_steps: int, wanted: bool | None
) -> Iterator[Callable[[], None]]:
    """Yield a function that shows how far the searches have come.

    With `wanted=None` the bar shows in terminals and notebooks, after two seconds.
    """
    due = time.monotonic() + (0 if wanted else _DELAY if wanted is None else math.inf)
    single = len(traces) == 1
    total = max_steps if single else len(traces)
    bar: Any = None

    def report() -> None:
        nonlocal bar, due
        if time.monotonic() < due:
            return
        bar, due = bar or _start(total, forced=bool(wanted)), time.monotonic() + 0.1
        if single:
            done = len(traces[0].history)
            text = f"step {done} of at most {total}, loss {traces[0].value:.8g}"
        else:
            done = sum(trace.finished for trace in traces)
            text = f"{done} of {total} searches finished"
        bar.update(bar.task_ids[0], completed=done, text=text)

    try:
        yield report
    finally:
        if bar is not None and not bar.disable:  # Older rich prints a blank line even then.
            due = 0
            report()
            bar.stop()


def _start(total: int, forced: bool) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    bar = Progress(
        "Fitting",
        BarColumn(),
        "{task.fields[text]}",
        TimeElapsedColumn(),
        console=console,
        transient=not forced,
        disable=not (forced or console.is_terminal or _has_widgets(console)),
    )
    bar.add_task("", total=total, text="")
    bar.start()
    return bar


def _has_widgets(console: Any) -> bool:
    import importlib.util

    return bool(console.is_jupyter) and importlib.util.find_spec("ipywidgets") is not None
