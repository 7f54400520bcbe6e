"""What a method can flag about a row without failing, and the warnings that follow."""

import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxest._jax import is_traced

TROUBLES = {
    "collapsed": "The particles collapsed onto a few{}, so the estimates, their sds and the "
    "likelihood are unreliable from there. Use more particles, check the start and the noises, "
    "and give constant states a little process noise.",
    "unsettled": "MHE's search did not settle{}, so its path may not be the most probable one. "
    "Set bounds, start nearer to the truth, or smooth a switch.",
}


def troubles_in(flags: Mapping[str, PyTree], time: ArrayLike | None) -> list[str]:
    """Flags are by row, or single ones. Without times, they are of a whole run."""
    found = []
    for name in TROUBLES.keys() & flags.keys():
        if not is_traced((flags[name], time)) and len(rows := np.flatnonzero(flags[name])):
            when = "" if time is None else f" at time {np.ravel(time)[rows[0]]:g}"
            more = f" and in {len(rows) - 1} later rows" if len(rows) > 1 else ""
            found.append(TROUBLES[name].format(when + more))
    return found


def warn_of_troubles(flags: Mapping[str, PyTree], time: ArrayLike | None, stacklevel: int) -> None:
    for trouble in troubles_in(flags, time):
        warnings.warn(trouble, RuntimeWarning, stacklevel=stacklevel + 1)
