"""Telling a user who waits for the compiler what the wait is for."""

import contextlib
import sys
import threading
import time
from typing import Any

_DELAY = 0.7
_TEXT = "jaxest is compiling this model, which it needs to do only once..."


class _Notice:
    """One message for all the compilations that overlap. It shows once they have taken a while."""

    def __init__(self) -> None:
        self._lock, self._waiting = threading.Lock(), 0
        self._timer: threading.Timer | None = None
        self._remove: Any = None

    def begin(self) -> None:
        with self._lock:
            self._waiting += 1
            if self._waiting == 1:
                self._timer = threading.Timer(_DELAY, self._show, [time.monotonic()])
                self._timer.daemon = True
                self._timer.start()

    def end(self) -> None:
        with self._lock, contextlib.suppress(OSError, ValueError):
            self._waiting -= 1
            if not self._waiting and self._timer is not None:
                self._timer.cancel()
                remove, self._remove, self._timer = self._remove, None, None
                if remove is not None:
                    remove()

    def _show(self, began: float) -> None:
        with self._lock, contextlib.suppress(OSError, ValueError):
            if self._timer is threading.current_thread():
                self._remove = _in_notebook(began) or _in_terminal()


def _in_notebook(began: float) -> Any:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if getattr(shell, "kernel", None) is None:
        return None
    from IPython.display import display

    shown = display({"text/plain": _TEXT}, raw=True, display_id=True)

    def conclude() -> None:
        text = f"jaxest compiled this model in {time.monotonic() - began:.1f} s."
        shown.update({"text/plain": text}, raw=True)

    return conclude


def _in_terminal() -> Any:
    stream = sys.stderr
    if stream is None or not stream.isatty():
        return None
    print(_TEXT, end="\r", file=stream, flush=True)
    return lambda: print(" " * len(_TEXT), end="\r", file=stream, flush=True)


notice = _Notice()
