"""The usual verdict, for a compiled loop: a Hessian that is measured, regular and positive.

It probes along directions that are conjugate as far as is known, and so measures the weak ones as
well as the firm. Whatever it leaves in doubt needs the walks of `curvature.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._linalg.dense import (
    diagonal,
    dot,
    epsilon,
    inverse_root,
    norm,
    pick,
    unit_triangular_inverse,
)
from jaxest._loss.evaluation import Point
from jaxest._loss.parameters.coordinates import Coordinates
from jaxest._optimise.convergence.differences import CROOKED, STRAIGHT
from jaxest._optimise.stepping import longest_step

_MOST_TANGLED = 1e5
"""The factor by which the other unknowns may raise a variance, unless the valley is walked."""
_OUTWARDS = 16.0
"""How far a logarithm that is pressed against its bound is moved on."""
Matrix = Float[Array, "p p"]


class Tolerances(NamedTuple):
    """Changes in the loss, as in `LossScales`."""

    nat: Any
    small: Any
    noise: Any
    rounding: Any
    """Of the value itself."""


class Look(NamedTuple):
    """Two evaluations for each coordinate, around a point."""

    known: Matrix
    """What was known of the Hessian."""
    probes: Matrix
    """The moves, in rows. For a pressed coordinate they lead inwards, by one and by two."""
    side: Float[Array, " p"]
    """For each coordinate, -1 or 1 if it is pressed against a bound that way, and otherwise 0."""
    count: Any
    rises: Float[Array, "2 p"]
    """Of the loss, at the first and the second evaluations."""
    bends: Float[Array, "2 p"]
    """The changes of the slopes along the probes."""
    products: Matrix
    """The Hessian times each probe."""
    changes: Float[Array, "p cells"] | None
    """The residuals' derivatives along each probe, if those are wanted."""

    @classmethod
    def blank(cls, p: int, cells: int | None) -> "Look":
        square, pair = jnp.zeros((p, p)), jnp.zeros((2, p))
        changes = None if cells is None else jnp.zeros((p, cells))
        return cls(square, square, pair[0], jnp.zeros(()), pair, pair, square, changes)

    @classmethod
    def around(
        cls,
        point: Point,
        known: Matrix,
        coordinates: Coordinates,
        start: Array,
        free: Array,
        tolerances: Tolerances,
        cells: int | None,
        stretch: Array,
    ) -> "Look":
        """`stretch` multiplies the usual length of a probe."""
        p, pull, logit = len(point.z), jnp.abs(point.gradient), coordinates.logit
        is_near = coordinates.bounded & (~logit | (jnp.abs(point.z) > 7))
        # Towards a bound the loss dies away as a power of the distance, and its curvature with it.
        pressed = free & is_near & (pull < tolerances.noise) & (diagonal(known) <= 4 * pull)
        side = jnp.where(pressed, jnp.where(logit, jnp.sign(point.z), -1), 0)
        root = _conjugate(known, free & ~pressed).T
        share = max(epsilon() ** 0.24, 0.005) * stretch  # Of an sd, and of a logarithm.
        longest = jnp.max(jnp.where(coordinates.bounded[None], jnp.abs(root), 0), axis=1)
        probes = root * (share * jnp.minimum(1 / longest, jnp.sqrt(tolerances.nat)))[:, None]
        # Far enough for a clear rise, if the power is two and then if it is one.
        inwards = (
            jnp.minimum(jnp.log(30 * tolerances.noise / pull), jnp.abs(point.z - start) + 2) / 2
        )
        probes += jnp.diag(jnp.where(pressed, -side * inwards, 0))
        return cls.blank(p, cells)._replace(known=known, probes=probes, side=side)

    @property
    def is_complete(self) -> Array:
        return jnp.asarray(self.count >= 2 * len(self.side))

    @property
    def _index(self) -> Array:
        return jnp.minimum(self.count // 2, len(self.side) - 1).astype(jnp.int32)

    def move(self) -> Array:
        """From the centre to the next point."""
        second = jnp.where(pick(self.side, self._index) == 0, -1.0, 2.0)
        return pick(self.probes, self._index) * jnp.where(self.count % 2 == 0, 1, second)

    def after(self, centre: Point, point: Point, residuals: Array | None) -> "Look":
        """With the evaluation of that point."""
        p, half = len(self.side), jnp.where(self.count % 2 == 0, 0.5, -0.5)
        here = self.count == np.arange(2 * p, dtype=float).reshape(p, 2).T
        rises = jnp.where(here, point.value - centre.value, self.rises)
        change = point.gradient - centre.gradient
        bends = jnp.where(here, dot(change, self.move()), self.bends)

        def added(rows: Array, row: Array) -> Array:
            row = pick(rows, self._index) + half * row
            return lax.dynamic_update_index_in_dim(rows, row, self._index, 0)

        own = jnp.any(here, axis=0)[:, None]
        products = jnp.where(own, self.products + half * change[None], self.products)
        changes = self.changes
        if changes is not None and residuals is not None:
            changes = added(changes, jnp.where(jnp.isfinite(residuals), residuals, 0))
        return Look(*self[:3], self.count + 1, rises, bends, products, changes)


def _within(matrix: Matrix, chosen: Array) -> Matrix:
    """The rows and columns that are chosen, in an identity."""
    return jnp.where(chosen[:, None] & chosen[None], matrix, np.eye(len(chosen)))


def _conjugate(matrix: Matrix, chosen: Array) -> Matrix:
    """An inverse root of the chosen part, with zeros for the rest."""
    sizes = jnp.sqrt(jnp.abs(diagonal(matrix)))
    sizes = jnp.where(chosen & (sizes > 0), sizes, 1)
    root = inverse_root(_within(matrix / sizes[:, None] / sizes[None], chosen), 4 * epsilon())
    return jnp.where(chosen[:, None] & chosen[None], root / sizes[:, None], 0)


class Shape(NamedTuple):
    """What a look has found."""

    mixing: Matrix
    """The combinations of the probes, in columns, that make up the root."""
    root: Matrix
    """As in `Curvature`, with zeros for coordinates that are held or pressed."""
    hessian: Matrix
    """Made positive, for the next look."""
    is_regular: Any
    """Whether it is that of an isolated minimum, if the gradient vanishes."""
    is_rough: Any
    """Whether the probes disagree by enough to spoil a standard error."""
    is_usual: Any
    """Whether, besides, nothing in it calls for a view further afield."""

    @classmethod
    def of(
        cls,
        look: Look,
        centre: Point,
        coordinates: Coordinates,
        free: Array,
        tolerances: Tolerances,
    ) -> "Shape":
        used, nat = free & (look.side == 0), tolerances.nat
        products = jnp.where(used[:, None] & used[None], look.products, 0)
        bends, sags = look.bends.sum(axis=0) / 2, look.rises.sum(axis=0)
        sizes = jnp.sqrt(jnp.abs(bends))
        matrix = _within(dot(products, look.probes.T) / sizes[:, None] / sizes[None], used)
        rows, pivots = unit_triangular_inverse((matrix + matrix.T) / 2)
        whitening = rows.T / jnp.sqrt(jnp.maximum(jnp.abs(pivots), 4 * epsilon()))[None]
        mixing = jnp.where(used[:, None], whitening / sizes[:, None], 0)
        root, pushed = dot(look.probes.T, mixing), dot(products.T, mixing)
        hessian = dot(pushed, pushed.T)

        errors = jnp.where(used, jnp.abs(look.bends[0] - look.bends[1]) / 2 / bends, 0)
        # The values have to bear the gradients out, which they do not in a quartic or at a jump.
        misfit = jnp.where(used, (jnp.abs(sags - bends) - tolerances.rounding) / bends, 0)
        is_quadratic = (bends > 0) & (misfit < 0.2)
        is_smooth = jnp.all(~used | (is_quadratic & (errors < CROOKED) & (bends < 0.1 * nat)))
        error = jnp.maximum(jnp.abs(matrix - matrix.T).max(), errors.max() ** 2)
        sure = jnp.clip(300 * error, 3 * epsilon() ** 0.35, jnp.maximum(3e-2, 3 * error))
        weakest = 1 / jnp.abs(dot(whitening, whitening.T)).sum(axis=1).max()
        # The floor of a curved valley bends with the gradient that is left.
        firmness = jnp.where(used, diagonal(hessian), 1)
        tangle, widths = jnp.sum(norm(root) ** 2 * firmness), jnp.sqrt(nat / firmness)
        shares = jnp.minimum(10 * widths / jnp.where(coordinates.bounded, 1, jnp.abs(centre.z)), 1)
        unfinished = norm(jnp.where(used, centre.gradient * widths * shares, 0)) / nat
        is_firm = jnp.all(pivots > 0) & (weakest >= sure) & (tangle < epsilon() ** -0.75)
        is_firm &= tangle * jnp.minimum(3 * unfinished, 3e-2) < 1
        # Where rounding hides the values, a weak direction needs another witness.
        is_seen = jnp.all(~used | (bends > 10 * tolerances.rounding)) | (tangle < epsilon() ** -0.3)
        if centre.curvature is not None:
            is_seen |= jnp.all(~used | (diagonal(dot(root.T, dot(centre.curvature, root))) > 0.3))
        first = jnp.where(jnp.abs(look.rises[0]) > tolerances.noise, *look.rises)
        is_held_in = jnp.all((look.side == 0) | (first > tolerances.noise))
        is_regular = is_smooth & is_firm & is_seen & is_held_in

        curved = jnp.max(jnp.where(coordinates.bounded[None], jnp.abs(look.probes), 0), axis=1)
        allowed = max(STRAIGHT, epsilon() ** 0.22)
        is_rough = jnp.any(jnp.maximum(errors, misfit) > allowed + 2 * curved) | (
            error > 2 * allowed
        )
        is_wide = jnp.any(used & coordinates.bounded & (widths > 1))
        is_usual = is_regular & ~is_rough & ~is_wide & (tangle < _MOST_TANGLED)
        is_found = jnp.all(jnp.isfinite(hessian) & jnp.isfinite(root))
        hessian = jnp.where(is_found, hessian, 1e3 * look.known)  # For shorter probes.
        return cls(mixing, jnp.where(is_found, root, 0), hessian, is_regular, is_rough, is_usual)

    def newtons_move(
        self, look: Look, centre: Point, bounded: np.ndarray, tolerances: Tolerances
    ) -> Array:
        move = -dot(self.root, dot(centre.gradient, self.root))
        left = jnp.log(jnp.abs(centre.gradient) / (epsilon() * tolerances.small))
        outwards = look.side * jnp.clip(left, 0, _OUTWARDS)
        return move * jnp.minimum(longest_step(move, bounded), 1) + outwards
