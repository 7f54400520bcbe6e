"""What a search asks for, and what it has found."""

import dataclasses
from collections.abc import Generator
from typing import TYPE_CHECKING

import numpy as np

from jaxest._loss.evaluation import Point, Query

if TYPE_CHECKING:
    from jaxest._optimise.convergence.curvature import Curvature

Requests = Generator[Query, Point, None]
INTERRUPTED = "Interrupted; this is the best point so far."


@dataclasses.dataclass
class SearchLog:
    """What a search has found so far. It is valid whenever the search is cut off."""

    best: Point | None = None
    history: list[float] = dataclasses.field(default_factory=list)
    converged: bool = False
    message: str = INTERRUPTED
    finished: bool = False
    evaluations: int = 0
    is_moved: bool = False
    """Whether the model failed at its first start."""
    curvature: "Curvature | None" = None
    """On which the claim of convergence rests."""
    units: np.ndarray | None = None
    reference: np.ndarray | None = None
    """Both as in a `Query`. A search that is given a reference keeps it."""

    def begin(self, point: Point) -> bool:
        """Note the start, and say whether a search can go on from it."""
        del self.history[-1:]  # A search that goes on starts at its last point.
        self.note(point)
        if not np.isfinite(point.value):
            self.message = "The model fails at the start."
        return bool(np.isfinite(point.value))

    def note(self, point: Point) -> None:
        if self.best is None or point.value <= self.best.value:
            self.best = point
        self.history.append(point.value)

    @property
    def value(self) -> float:
        return np.inf if self.best is None else self.best.value
