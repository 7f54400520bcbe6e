"""Keeping Python's collector out of work that makes no garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collections(lasting: bool = False) -> Iterator[None]:
    """Importing and tracing make many objects that last, and searching those is slow.

    With `lasting`, they go straight to the oldest generation, unless the user has frozen some.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting and lasting and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()
