"""What a search asks for, and what it has found."""

import dataclasses
from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxest._errors import counted
from jaxest._loss.evaluation import Point, Query

if TYPE_CHECKING:
    from jaxest._optimise.convergence.curvature import Curvature

Requests = Generator[Query, Point, None]
INTERRUPTED = "Interrupted; this is the best point so far."
SEARCH, CHECK, REFINEMENT = "search", "convergence check", "refinement"
STAGES = "compilation", "multiple shooting", SEARCH, CHECK, REFINEMENT, "escape"
COSTS = "loss_evaluations", "gradient_evaluations", "integrator_steps", "seconds"
MOST_FOLLOWED = 2000
"""Unknowns up to which every step's point is kept."""


@dataclasses.dataclass
class SearchLog:
    """What a search has found so far. It is valid whenever the search is cut off."""

    best: Point | None = None
    history: list[float] = dataclasses.field(default_factory=list)
    path: list[np.ndarray] = dataclasses.field(default_factory=list)
    """The points of the history."""
    reached: int | None = None
    """The step at which finite differences got no further by themselves."""
    stage: str = SEARCH
    cost: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """The `COSTS` by stage."""
    converged: bool = False
    message: str = INTERRUPTED
    finished: bool = False
    evaluations: int = 0
    is_moved: bool = False
    """Whether the model failed at its first start."""
    is_in_doubt: bool = False
    """Whether a compiled loop has left it to the host."""
    curvature: "Curvature | None" = None
    """On which the claim of convergence rests."""
    units: np.ndarray | None = None
    reference: np.ndarray | None = None
    """Both as in a `Query`. A search that is given a reference keeps it."""
    learning: np.ndarray | None = None
    """Of a training, a row for each check: its step, and the training and validation losses."""

    def begin(self, point: Point) -> bool:
        """Note the start, and say whether a search can go on from it."""
        del self.history[-1:], self.path[-1:]  # A search that goes on starts at its last point.
        if self.best is not None and np.array_equal(self.best.z, point.z):
            self.best = None
        self.note(point)
        if not np.isfinite(point.value):
            self.message = "The model fails at the start."
        return bool(np.isfinite(point.value))

    def note(self, point: Point) -> None:
        if self.best is None or point.value <= self.best.value:
            self.best = point
        self.record(point)

    def record(self, point: Point) -> None:
        self.history.append(point.value)
        self.path += [point.z] * (len(point.z) <= MOST_FOLLOWED)

    def spend(self, costs: ArrayLike, stage: str | None = None) -> None:
        stage = stage or self.stage
        self.cost[stage] = self.cost.get(stage, 0) + np.asarray(costs, float)

    def absorb(self, others: Iterable["SearchLog"], stage: str) -> None:
        """Bear the costs of searches that were made for the sake of this one."""
        for other in others:
            for own, costs in other.cost.items():
                self.spend(costs, own if own == "compilation" else stage)

    def conclude(self, curvature: "Curvature | None") -> None:
        self.converged, self.curvature = True, curvature
        self.message = f"Converged in {counted(len(self.history) - 1, 'step')}."

    @property
    def value(self) -> float:
        return np.inf if self.best is None else self.best.value
