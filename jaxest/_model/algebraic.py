"""Algebraic states, which the algorithms never carry: each function solves for them itself.

So that it stays on one root, a function's inputs are followed by an *anchor*: the time, the
states, the inputs and the algebraic states at the last row, and the size of their first guesses.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._errors import InputError, listing
from jaxest._jax import Captured, Equation
from jaxest._linalg.jacobians import mapped
from jaxest._linalg.roots import follow_root
from jaxest._linalg.sparsity import pattern_of
from jaxest._model.analysis.rewriting import Rewriter, Value, Varies
from jaxest._model.entries import Leaves
from jaxest._model.structure import ModelStructure
from jaxest._status import Cause, Fault, not_finite

Vector = Float[Array, " _"]


class Anchor(NamedTuple):
    point: Vector
    """The time, the states and the inputs."""
    z: Vector
    scale: Vector

    @classmethod
    def of(cls, structure: ModelStructure, u: Vector) -> "Anchor":
        n = structure.algebraics.size
        return cls(u[len(structure.inputs) : -2 * n], u[-2 * n : -n], u[-n:])

    @classmethod
    def guessed(cls, t: Array, x: Vector, u: Vector, guess: Vector) -> "Anchor":
        return cls(point_of(t, x, u), guess, jnp.where(guess == 0, 1, jnp.abs(guess)))

    def after(self, u: Vector) -> Vector:
        """The model's own inputs, and then this."""
        return jnp.concatenate([u, lax.stop_gradient(jnp.concatenate(self))])


class AlgebraicStates:
    """The part of a `System` that deals with them. In a model without any, it changes nothing."""

    structure: ModelStructure
    code: dict[str, Captured]
    values: tuple[Leaves, ...]
    explains: bool

    def solved(self, t: Array, x: Vector, u: Vector) -> Vector:
        return self.code["solved"](self.values, t, x, u) if "solved" in self.code else x[:0]

    def guess(self) -> Vector:
        return self.code["guess"](self.values) if "guess" in self.code else jnp.zeros(0)

    def with_anchor(self, t: Array, x: Vector, u: Vector, named: Mapping[str, Array]) -> Vector:
        """The model's own inputs, with an anchor at the values that are known by name."""
        layout = self.structure.algebraics
        return Anchor.guessed(t, x, u, layout.pack(named)).after(u) if layout.size else u

    def opened(self, t: Array, x: Vector, u: Vector, guess: Vector | None = None) -> Vector:
        """The model's own inputs with a first anchor, found from a guess."""
        if not self.structure.algebraics.size:
            return u
        anchor = Anchor.guessed(t, x, u, self.guess())
        return self.followed(t, x, anchor._replace(z=anchor.z if guess is None else guess).after(u))

    def followed(self, t: Array, x: Vector, u: Vector) -> Vector:
        """The same inputs, with their anchor moved to this point."""
        if not self.structure.algebraics.size:
            return u
        own, scale = u[: len(self.structure.inputs)], Anchor.of(self.structure, u).scale
        return Anchor(point_of(t, x, own), self.solved(t, x, u), scale).after(own)

    def check_anchor(self, t: Array, x: Vector, u: Vector, fault: Fault) -> Fault:
        """The fault, unless the anchor was not found, which comes first."""
        if not self.structure.algebraics.size:
            return fault
        lost = not_finite(u) & jnp.all(jnp.isfinite(x))
        return Fault.none(self.explains, t, x).otherwise(Cause.ALGEBRAIC, lost).then(fault)

    def complete(self, t: Array, x: Vector, u: Vector, z: Vector | None = None) -> Vector:
        """All the states, with the algebraic ones in their places."""
        structure = self.structure
        if not structure.algebraics.size:
            return x
        z = self.solved(t, x, u) if z is None else z
        named = structure.states.unpack(x) | structure.algebraics.unpack(z)
        return structure.all_states.pack(named)

    def complete_moments(
        self, t: Array, mean: Array, u: Array, spread: Array | None, plain: bool = False
    ) -> tuple[Array, Array | None]:
        """`complete` for a mean and its spread, to first order; at one row, or at each."""
        if not self.structure.algebraics.size:
            return mean, spread
        if mean.ndim == 2:
            of_row = functools.partial(self.complete_moments, plain=plain)
            return lax.map(lambda row: of_row(*row), (t, mean, u, spread))
        return mapped(lambda x: self.complete(t, x, u), mean, spread, plain)

    def reduced(self, whole: Float[Array, "all_states ..."]) -> Array:
        """The rows of the states that have dynamics."""
        structure = self.structure
        if not structure.algebraics.size:
            return whole
        spans = map(structure.all_states.indices, structure.states.names)
        return jnp.concatenate([whole[span.start : span.stop] for span in spans])

    def separated(self, t: Array, whole: Vector, u: Vector) -> tuple[Vector, Vector]:
        """The states that have dynamics, and the inputs with an anchor found from the others."""
        structure, x = self.structure, self.reduced(whole)
        guess = structure.algebraics.pack(structure.all_states.unpack(whole))
        return x, self.opened(t, x, u, guess)


def point_of(t: Array, x: Vector, u: Vector) -> Vector:
    return jnp.concatenate([jnp.reshape(t, 1), x, u])


def solve(
    structure: ModelStructure, residuals: Callable[..., Vector], t: Array, x: Vector, u: Vector
) -> Vector:
    """The root of `residuals(t, x, z, u)`, for inputs with an anchor."""
    anchor, n = lax.stop_gradient(Anchor.of(structure, u)), structure.states.size

    def at(z: Vector, point: Vector) -> Vector:
        return residuals(point[0], point[1 : 1 + n], z, point[1 + n :])

    point = point_of(t, x, u[: len(structure.inputs)])
    limits = structure.limits_of(structure.algebraics)
    divisors = functools.partial(_Divisors.of, at)
    return follow_root(at, divisors, point, (anchor.z, anchor.point), anchor.scale, limits)


def root_from(residuals: Callable[[Vector, Vector], Vector], guess: Vector) -> Vector:
    """The root that a model's algebraic states would have from a guess. The point is empty."""
    divisors, far = functools.partial(_Divisors.of, residuals), np.full(len(guess), np.inf)
    return follow_root(residuals, divisors, guess[:0], (guess, guess[:0]), abs(guess), (-far, far))


class _Divisors(Rewriter):
    """Collects what a program divides by, as far as that depends on the algebraic states."""

    def __init__(self) -> None:
        self.found: list[Array] = []

    @classmethod
    def of(cls, residuals: Callable[[Vector, Vector], Vector], z: Vector, point: Vector) -> Vector:
        own = cls()
        own.call(jax.make_jaxpr(residuals)(z, point), [Value(z, Varies.STATE), Value(point)])
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, own.found)])

    def apply(self, equation: Equation, inputs: list[Value], varies: Varies) -> list[Value] | None:
        name, x = equation.primitive.name, inputs[0].array
        if name == "jit":
            return self.call(equation.params["jaxpr"], inputs)
        power = equation.params.get("y", getattr(equation.invars[-1], "val", 0))
        if name == "div" and inputs[1].varies:
            self.found.append(inputs[1].array)
        elif name in ("integer_pow", "pow") and np.any(np.less(power, 0)):
            self.found.append(x)
        elif name == "tan":
            self.found.append(jnp.cos(x))
        return None


def check_index(structure: ModelStructure, residuals: Callable[[Array, Vector], Vector]) -> None:
    """Refuse equations that no values could make solvable for their states.

    The first argument of `residuals` stands for whatever else they depend on.
    """
    from scipy.sparse import csgraph, csr_array

    labels = np.array(structure.algebraics.labels, object)
    pattern = pattern_of(residuals, jnp.zeros(len(labels)))
    partners = csgraph.maximum_bipartite_matching(csr_array(pattern), perm_type="column")
    crowded = partners < 0
    for _ in labels if crowded.any() else ():
        crowded |= np.isin(partners, np.flatnonzero(pattern[crowded].any(axis=0)))
    if crowded.any():
        held = pattern[crowded].any(axis=0)
        what = f"only {listing(labels[held])}" if held.any() else "no algebraic state"
        raise InputError(
            f"The algebraic equations of {listing(labels[crowded])} hold {what}, so they cannot "
            "be solved for their states: the system is singular, or of an index above 1. "
            "Differentiate such an equation in time until its state appears."
        )
