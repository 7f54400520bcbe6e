"""A progress bar that appears only once the work has run for a while."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxest._optimise.trace import SearchLog

_DELAY = 2.0


@contextlib.contextmanager
def bar(
    title: str, total: int, wanted: bool | None
) -> Iterator[Callable[[Any, Callable[[], str]], None]]:
    """Yield a function that takes how much is done, or a function for that, and one for a text.

    With `wanted=None` the bar shows in terminals and notebooks, after two seconds.
    """
    due = time.monotonic() + (0 if wanted else _DELAY if wanted is None else math.inf)
    shown: Any = None
    latest: Any = None

    def show(done: Any, text: Callable[[], str]) -> None:
        nonlocal shown, due, latest
        latest = done, text
        if time.monotonic() >= due:
            shown, due = shown or _start(title, total, forced=bool(wanted)), time.monotonic() + 0.1
            count = done() if callable(done) else done
            shown.update(shown.task_ids[0], completed=count, text=text())

    try:
        yield show
    finally:
        if shown is not None and not shown.disable:  # Older rich prints a blank line even then.
            due = 0
            show(*latest)
            shown.stop()


@contextlib.contextmanager
def progress_bar(
    traces: Sequence[SearchLog], max_steps: int, wanted: bool | None
) -> Iterator[Callable[[], None]]:
    """Yield a function that shows how far the searches have come."""
    single = len(traces) == 1

    def done() -> int:
        return len(traces[0].history) if single else sum(trace.finished for trace in traces)

    def text() -> str:
        if single:
            return f"step {done()} of at most {max_steps}, loss {traces[0].value:.8g}"
        return f"{done()} of {len(traces)} searches finished"

    with bar("Fitting", max_steps if single else len(traces), wanted) as show:
        yield lambda: show(done, text)


def _start(title: str, total: int, forced: bool) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    shown = Progress(
        title,
        BarColumn(),
        "{task.fields[text]}",
        TimeElapsedColumn(),
        console=console,
        transient=not forced,
        disable=not (forced or console.is_terminal or _has_widgets(console)),
    )
    shown.add_task("", total=total, text="")
    shown.start()
    return shown


def _has_widgets(console: Any) -> bool:
    import importlib.util

    return bool(console.is_jupyter) and importlib.util.find_spec("ipywidgets") is not None
