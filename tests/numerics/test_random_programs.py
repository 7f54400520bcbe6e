"""Seeded random programs over all the rules of scalar code, against XLA.

A barrier follows each step. Without it XLA would rewrite `log(exp(x))` and its like, which is no
rule's meaning.
"""

import functools

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxest._compile.backends.llvm import effort
from jaxest._compile.backends.llvm.rules.operation import RULES
from jaxest._jax.programs import equations_in
from jaxest._model.analysis.masks import masked
from scalar_code import needs_scalar_code, scalar
from support import every

pytestmark = needs_scalar_code

SPECIAL = np.array([0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan])
ORDERS = np.array([[1.0, 0, 2], [0, 0, -1], [0.5, 1, 0]])
UNARY = """
    abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1 floor
    log log1p logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh
"""


def unsigned(x):
    """The sign of a zero that comes from a sum or a tie depends on the order, on either side."""
    return jnp.where(x == 0, 0, x)


def coarse(x):
    """Two results that tie must not be told apart by their rounding."""
    return jnp.round(3.1 * x)


def whole(x):
    return jnp.clip(4 * x, -99, 99).astype(np.int32)


def place(x):
    return jnp.argmax(x[:, 0]) - jnp.argmin(x[:, 1])


def draws(a, _):
    key = jax.random.wrap_key_data(lax.bitcast_convert_type(whole(a[0, :2]), np.uint32))
    key = jax.random.wrap_key_data(jax.random.key_data(jax.random.fold_in(key, 3)))
    return a + jax.random.normal(jax.random.split(key)[1], a.shape)


def halvings(a, b):
    count = lax.while_loop(
        lambda c: (c[0] > 0.1) & (c[1] < 9),
        lambda c: (c[0] / 2, c[1] + 1),
        lax.stop_gradient((a, 0)),
    )[1]
    return b + count


def scattered(name):
    def step(a, b):
        few = getattr(a[:2].at[place(b) % 3], name)(b[0], unique_indices=True)
        return unsigned(jnp.concatenate([few, a[2:]]))

    return step


def in_total_order(name):
    """A NaN's sign, which has a place in that order, depends on the platform."""
    compare = getattr(jax.extend.core.primitives, f"{name}_p").bind
    return lambda a, b: jnp.where(
        compare(*(jnp.where(x != x, np.nan, coarse(x)) for x in (a, b))), a, -b
    )


def solved(a, b):
    slope = 2 + jnp.tanh(b)
    return lax.custom_linear_solve(lambda x: slope * x, a, lambda _, y: y / slope, symmetric=True)


STEPS = {
    **{name: lambda a, _, name=name: getattr(lax, name)(a) for name in UNARY.split()},
    **{name: getattr(lax, name) for name in ["add", "sub", "mul", "div", "pow", "atan2"]},
    **{
        name: lambda a, b, name=name: jnp.where(
            getattr(lax, name)(coarse(a), coarse(b[::-1])), a, -b
        )
        for name in ["eq", "ne", "lt", "le", "gt", "ge"]
    },
    **{name: scattered(name) for name in ["set", "add", "multiply", "min", "max"]},
    **{name: in_total_order(name) for name in ["eq_to", "lt_to", "le_to"]},
    "sum of two": lax.add,
    "rem": lambda a, b: lax.rem(a, jnp.full_like(b, 0.7137)),
    "extremes": lambda a, b: unsigned(lax.max(a, b[::-1]) - lax.min(a[::-1], b)),
    "clamp": lambda a, b: unsigned(lax.clamp(b - 1, a, b + 1)),
    "powers": lambda a, b: a**3 * b**-2,
    "nextafter": lambda a, b: a * lax.nextafter(*lax.stop_gradient((2 + jnp.tanh(a), b))),
    "logic": lambda a, b: jnp.where((a > 0) & ~(b > 1) | (a < b) ^ jnp.isfinite(b), a, b),
    "bits": lambda a, b: (
        a + ((whole(a) << 2) // 3 ^ whole(b) >> 1) % 5 + (whole(b).astype(np.uint32) >> 30)
    ),
    "mask": lambda a, b: unsigned((a > 0) * jnp.sqrt(b)),
    "spread mask": lambda a, b: unsigned(a * (b[0, 0] > 0) * jnp.log(b)),
    "mask in a loop": lambda a, b: unsigned(lax.map(lambda r: (r[0] > 0) * r[1], (a, b))),
    "constant zeros": lambda a, b: unsigned(ORDERS[0] * (a / b)),
    "sparse product": lambda a, _: unsigned(jnp.concatenate([jnp.log(a[:2]) @ ORDERS, a[2:]])),
    "written zero": lambda a, b: unsigned(a + 0 * b),
    "product": lambda a, b: unsigned(jnp.tanh(a @ (a.T @ b) / len(a))),
    "sums": lambda a, b: unsigned(a * b.mean(0) + b.prod(1, keepdims=True)),
    "reduced extremes": lambda a, b: unsigned(a.max(0) - b.min(1, keepdims=True)),
    "any and all": lambda a, b: jnp.where((a > 1).any(1, keepdims=True) | (b > 0).all(0), a, b),
    "running": lambda a, b: unsigned(a.cumsum(1) + lax.cumprod(b, 1, reverse=True)),
    "running extremes": lambda a, b: unsigned(lax.cummax(a, 1) - lax.cummin(b, 1)),
    "polynomial": lambda a, b: unsigned(jnp.polyval(b[0], a)),
    "roll": lambda a, b: jnp.roll(a, 1, 0) - jnp.copy(b[::-1]),
    "reshape": lambda a, b: (a - b).T.reshape(a.shape),
    "joins": lambda a, b: jnp.stack([*jnp.unstack(a.T)[:2], jnp.split(b, 3, 1)[2][:, 0]], 1),
    "pad": lambda a, b: (
        jnp.pad(a[1:], ((0, 1), (0, 0)), constant_values=2.5) * jnp.tile(b[:1, :1], (1, 3))
    ),
    "iota": lambda a, _: a - (1 + jnp.arange(3.0)),
    "index": lambda a, b: a * b[place(a)] - b[jnp.array([1, 0]) * place(b)][1],
    "update": lambda a, b: lax.dynamic_update_index_in_dim(a, b[0], place(b), 0),
    "search": lambda a, b: (
        b + jnp.searchsorted(ORDERS[2, ::2][::-1], a) + jnp.searchsorted(ORDERS[1, :1], b, "right")
    ),
    "scan": lambda a, b: lax.scan(lambda c, r: (jnp.cos(c) * r, c), b[0], a)[1],
    "scan back": lambda a, b: lax.scan(
        lambda c, r: (c / 2 + r[1], r[0] * c), a[1], (a, b), reverse=True
    )[1],
    "loop": lambda a, b: lax.fori_loop(
        0, 17, lambda _, c: (c[1], jnp.tanh(c[0] + a[0]) / 2), (a, b)
    )[0],
    "while": lambda a, b: halvings(a[0, 0], b),
    "batch of whiles": lambda a, b: jax.vmap(halvings)(a[:, 0], b),
    "cond": lambda a, b: lax.cond(a[0, 0] > b[1, 1], lambda: a, lambda: jnp.cos(a + b)),
    "switch": lambda a, b: lax.switch(place(a), [jnp.sin, jnp.negative, jnp.log], b),
    "checkpoint": jax.checkpoint(lambda a, b: jnp.sin(a) * b),
    "platform": lambda a, _: lax.platform_dependent(a, cpu=jnp.sin, default=jnp.cos),
    "solve": solved,
    "draws": draws,
}
NOT_FROM_USERS = {"shared", "empty", "empty2", "ne_to", "gt_to", "ge_to"}
"""JAX has no function that gives these. `shared` has tests of its own."""
PER_ROUND = 16


@pytest.fixture(autouse=True)
def _whatever_the_size(monkeypatch):
    monkeypatch.setattr(effort, "_FREE_SIZE", 10**6)
    monkeypatch.setattr(effort, "_FREE_BULK", 10**9)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def program_of(seed):
    """Each round of seeds takes every step once."""
    order = np.random.default_rng(seed // PER_ROUND).permutation(list(STEPS))
    names, random = order[seed % PER_ROUND :: PER_ROUND], np.random.default_rng(seed)
    sources = [random.integers(k + 2, size=2) for k in range(len(names))]

    def program(a, b):
        values = list(lax.optimization_barrier((a, b)))
        for name, (i, j) in zip(names, sources, strict=True):
            values.append(lax.optimization_barrier(STEPS[name](values[i], values[j])))
        return dict(zip(map(str, names), values[2:], strict=True))

    program.names = names
    return functools.partial(masked, program)


def with_derivatives(program, point, directions):
    values, forward = program(*point), jax.jvp(program, point, directions)[1]
    return values, forward, jax.vjp(program, *point)[1](dict.fromkeys(values, directions[0]))


def test_the_steps_reach_every_rule():
    x, seen = (np.ones((4, 3)),) * 2, set()
    for seed in range(PER_ROUND):
        closed = jax.make_jaxpr(functools.partial(with_derivatives, program_of(seed)))(x, x)
        seen |= {equation.primitive.name for equation in equations_in(closed.jaxpr)}
    # Some primitives exist only in some releases of JAX.
    known = {
        name for name in RULES if hasattr(jax.extend.core.primitives, name.replace("-", "_") + "_p")
    }
    assert len(known) > 100
    assert known - NOT_FROM_USERS - seen == set()


@pytest.mark.parametrize("seed", every(13, range(5 * PER_ROUND)))
def test_a_random_program_and_both_its_derivatives(seed):
    random = np.random.default_rng(seed)
    is_scattered = "index" in program_of(seed).args[0].names  # Which long arrays cannot be.
    shape = 24, 2, random.choice([2, 5, 17] if is_scattered else [2, 5, 17, 50]), 3
    points, directions = random.normal(size=(2, *shape))
    shares = np.linspace(0, 0.7, len(points))[:, None, None, None] ** 2
    points = np.where(random.uniform(size=shape) < shares, random.choice(SPECIAL, shape), points)

    def every(points, directions):
        each = functools.partial(with_derivatives, program_of(seed))
        return lax.map(lambda pair: each(*map(tuple, pair)), (points, directions))

    ours, theirs = scalar(every, points, directions), jax.jit(every)(points, directions)
    assert ours is not None, "refused"
    for name, expected in theirs[0].items():
        assert_allclose(ours[0][name], expected, rtol=1e-9, atol=1e-11, err_msg=name)
        zeros = (expected == 0) & (ours[0][name] == 0)
        assert_array_equal(np.signbit(ours[0][name][zeros]), np.signbit(expected[zeros]), name)
    # A derivative that is known to be zero stays so in scalar code, where XLA may give 0 * inf.
    for own, expected in zip(*map(jax.tree.leaves, (ours[1:], theirs[1:])), strict=True):
        defined = ~np.isnan(expected)
        assert_allclose(own[defined], expected[defined], rtol=1e-7, atol=1e-9)
