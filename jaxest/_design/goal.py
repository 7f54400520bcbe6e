"""What an experiment is to determine, what is known of it already, and the errors to expect."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxest._compile import Compiled
from jaxest._data.data import Data
from jaxest._design.information import RIDGE
from jaxest._errors import InputError, NumericalError, check_type
from jaxest._filters.runs import Run
from jaxest._fitting.result import FitResult
from jaxest._inference.derived import linearised
from jaxest._inference.uncertainty import Uncertainty
from jaxest._loss.parameters.coordinates import Coordinates
from jaxest._loss.parameters.unknowns import Unknowns, collect
from jaxest._model.declarations import name_tuple
from jaxest._model.model import Model
from jaxest._names import Layout


class Goal(NamedTuple):
    """Matrices are over the model's unknowns, in units of `scales`."""

    model: Model
    unknowns: Unknowns
    values: np.ndarray
    scales: np.ndarray
    known: np.ndarray
    derived: Layout
    """What a function of `p` returns, if that is the goal."""
    slopes: np.ndarray
    """Of every quantity that is reported: the unknowns, and then the derived ones."""
    wanted: np.ndarray
    """Which of them the design is for."""

    @property
    def labels(self) -> list[str]:
        return [*self.unknowns.labels, *self.derived.labels]

    @property
    def targets(self) -> np.ndarray:
        rows = self.slopes[self.wanted]
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        units = rows / np.where(lengths > 0, lengths, 1)
        _, sizes, axes = np.linalg.svd(units, full_matrices=False)
        return np.asarray(axes[sizes > 1e-8])

    def _factor(self, rows: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A factor of the covariance of some combinations, and which are not determined."""
        total = information + self.known
        sizes = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1e-300))
        values, axes = np.linalg.eigh(total / sizes[:, None] / sizes[None])
        shares, seen = rows / sizes @ axes, values > 10 * RIDGE
        scale = np.abs(shares).max(axis=1, keepdims=True, initial=1e-300)
        loose = (np.abs(shares) > 1e-4 * scale)[:, ~seen].any(axis=1)
        return shares[:, seen] / np.sqrt(values[seen]), loose

    def stderr(self, information: np.ndarray) -> np.ndarray:
        factor, loose = self._factor(self.slopes, information)
        return np.where(loose, np.inf, np.linalg.norm(factor, axis=1))

    def merit(self, information: np.ndarray, best: np.ndarray) -> float:
        """The criterion, for comparing designs. `best` holds the most on each unknown in any."""
        if not np.isfinite(information).all():
            return np.inf
        sizes = np.sqrt(np.where((most := best + np.diag(self.known)) > 0, most, 1))
        total = (information + self.known) / sizes[:, None] / sizes[None]
        values, axes = np.linalg.eigh(total)
        root = self.targets / sizes @ axes / np.sqrt(np.maximum(values, 0) + 1e-3 * RIDGE)
        return float(2 * np.mean(np.log(np.abs(np.diag(np.linalg.qr(root.T, mode="r"))))))

    def efficiency(self, designed: np.ndarray, planned: np.ndarray) -> float:
        before, after = (np.isinf(self.stderr(x)[self.wanted]).sum() for x in (planned, designed))
        if before > after:
            return np.inf
        best = np.maximum(np.diag(designed), np.diag(planned))
        gain = self.merit(planned, best) - self.merit(designed, best)
        return float(np.exp(gain))


def _information_of(uncertainty: Uncertainty, scales: np.ndarray) -> np.ndarray:
    """An earlier fit's information. An estimate on a bound counts as unknown."""
    root, free = uncertainty.root / scales[:, None], np.isnan(uncertainty.stderr)
    if not np.isfinite(root).all() or np.isinf(uncertainty.per_nat):
        raise InputError("The earlier fit has no standard errors to build on; fit it again.")
    loose = np.r_[uncertainty.flat / scales, np.eye(len(scales))[free]]
    _, sizes, axes = np.linalg.svd(np.r_[loose, np.zeros((1, len(scales)))])
    basis = axes[np.sum(sizes > 1e-10 * sizes.max()) :]
    half = np.linalg.pinv(basis @ root) @ basis
    return np.asarray(half.T @ half)


def _learnt(after: FitResult, labels: Sequence[str], scales: np.ndarray) -> np.ndarray:
    """The information on these unknowns, with the fit's other ones left free."""
    theirs, values = after._record.labels, after._record.values
    units = np.where(values == 0, 1, np.abs(values))
    whole, shared = _information_of(after._uncertainty, units), np.isin(theirs, labels)
    links = whole[shared][:, ~shared]
    others = np.linalg.pinv(whole[~shared][:, ~shared], 1e-12)
    own = whole[shared][:, shared] - links @ others @ links.T
    matches = np.equal.outer(np.array(labels), np.array(theirs)[shared])
    chosen = matches * scales[:, None] / units[shared]
    return np.asarray(chosen @ own @ chosen.T)


@Compiled
def _prior_curvature(coordinates: Coordinates, values: Any) -> Any:
    return -jax.jacfwd(jax.jacfwd(coordinates.unknowns.log_prior))(values)


def _priors(unknowns: Unknowns, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The priors' curvature, as in the standard errors of a fit."""
    coordinates = Coordinates.around(unknowns, values, scaled=False)
    bends = np.asarray(_prior_curvature(coordinates, values), float)
    if not np.isfinite(bends).all():
        raise NumericalError("A prior has no density at the model's values.")
    sizes, axes = np.linalg.eigh(bends * np.outer(scales, scales))
    return np.asarray(axes * np.maximum(sizes, 0) @ axes.T)


def goal_of(model: Model, data: Data, of: Any, after: FitResult | None) -> Goal:
    held: Sequence[str] = ()
    if after is not None:
        check_type("after", after, FitResult, "the result of a fit")
        fit, held = after._fitted("A design"), after._record.held
        estimates, free = fit.unknowns.by_name(fit.values), model.free_values()
        model = model.with_values({name: estimates[name] for name in free if name in estimates})
    _, model, _ = run = Run("new", model, data).with_constants()
    unknowns, values = collect([run], lambda entry: entry.name not in held)
    scales, labels = np.where(values == 0, 1, np.abs(values)), unknowns.labels
    known, is_new = np.zeros((len(values),) * 2), np.ones(len(values), bool)
    if after is not None:
        known, is_new = _learnt(after, labels, scales), ~np.isin(labels, after._record.labels)
    if unknowns.has_prior:
        known = known + _priors(unknowns, values, is_new * scales)

    derived, slopes, wanted = Layout((), ()), np.eye(len(values)), np.ones(len(values), bool)
    if callable(of):
        derived, _, more = linearised(of, model, unknowns, values)
        if not more.any():
            raise InputError("What the function `of` returns depends on no Param.")
        slopes, wanted = np.r_[slopes, more], np.r_[~wanted, np.ones(len(more), bool)]
    elif of is not None:
        if not (names := name_tuple("The parameters in `of`", of)):
            raise InputError("`of` is empty; name the parameters that matter.")
        members = (m for name in names if name not in labels for m in unknowns.find(name))
        wanted = np.isin(labels, [*names, *(label for m in members for label in m.labels)])
    return Goal(model, unknowns, values, scales, known, derived, slopes * scales, wanted)
