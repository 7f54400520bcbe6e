"""A progress bar that appears only once a fit has run for a while."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

_DELAY = 2.0
Report = Callable[[int, float], None]


@contextlib.contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Report]:
    """Yield a function that takes the steps done and the best loss.

    With `wanted=None` the bar shows in terminals and notebooks, after two seconds.
    """
    began = time.monotonic()
    bar: Any = None

    def report(done: int, loss: float) -> None:
        nonlocal bar
        if bar is None and (wanted or (wanted is None and time.monotonic() - began > _DELAY)):
            bar = _start(total, forced=bool(wanted))
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, loss=f"{loss:.8g}")

    try:
        yield report
    finally:
        if bar is not None and not bar.disable:  # Older rich prints a blank line even then.
            bar.stop()


def _start(total: int, forced: bool) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    bar = Progress(
        "Fitting",
        BarColumn(),
        "step {task.completed:.0f} of at most {task.total:.0f}, loss {task.fields[loss]}",
        TimeElapsedColumn(),
        console=console,
        transient=not forced,
        disable=not (forced or console.is_terminal or _has_widgets(console)),
    )
    bar.add_task("", total=total, loss="")
    bar.start()
    return bar


def _has_widgets(console: Any) -> bool:
    import importlib.util

    return bool(console.is_jupyter) and importlib.util.find_spec("ipywidgets") is not None
