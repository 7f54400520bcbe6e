"""Scalar code computes what XLA does, operation by operation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxest as je
from jaxest._compile.backends.llvm import effort, libmvec, listing, modules, scalar_call
from scalar_code import needs_scalar_code, scalar
from support import Linear, decay_model

pytestmark = needs_scalar_code

EDGES = np.array([0.0, -0.0, 1, -1, 0.5, -2.5, 1.5, 0.3, 7.25, -1e30, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 2, -7, 13, 2**31 - 1, -(2**31)], np.int32)
TABLE = np.linspace(-3, 3, 70)


@pytest.fixture(autouse=True)
def _whatever_the_size(monkeypatch):
    monkeypatch.setattr(effort, "_FREE_SIZE", 10**6)
    monkeypatch.setattr(effort, "_FREE_BULK", 10**6)


@pytest.fixture
def assembled(monkeypatch):
    """The text of each program that is made."""
    texts, assemble = [], scalar_call.assemble

    def noted(*args):
        code = assemble(*args)
        texts.append("\n".join(code.modules))
        return code

    monkeypatch.setattr(scalar_call, "assemble", noted)
    return texts


def agree(function, *args, rtol=1e-13, atol=0):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        ours, theirs = scalar(function, *args), jax.jit(function)(*args)
    assert ours is not None, "refused"
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind == "f":
            assert_allclose(a, b, rtol=rtol if a.dtype == float else 2e-6, atol=atol)
        else:
            assert_array_equal(a, b)


def numbers(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def both_ways(function, *args):
    """With the numbers passed in, and with them known while the code is built."""
    agree(function, *args)
    agree(lambda: function(*map(jnp.asarray, args)))


UNARY = """
    abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor is_finite
    log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh
"""


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_functions_of_one_number_at_the_edges(kind):
    def every(x):
        powers = [lax.integer_pow(x, k) for k in (-3, -1, 0, 1, 2, 5)]
        casts = [x.astype(t) for t in (bool, np.int32, np.int64, np.uint32, np.float32, float)]
        return [getattr(lax, name)(x) for name in UNARY.split()], powers, casts, jnp.round(x)

    both_ways(every, EDGES.astype(kind))


@pytest.mark.parametrize("count", [3, 4, 5, 47])
def test_functions_taken_in_lanes_are_within_four_units_of_the_last_place(count):
    random = np.random.default_rng(count)
    signed = random.normal(size=(200, count)) * 10 ** random.uniform(-12, 2, (200, count))
    signed[:, -1] = signed[:, 0]
    exact = {name: getattr(np, name) for name in ("cos", "exp", "expm1", "sin", "tanh")}
    cases = [(getattr(lax, name), function, signed) for name, function in exact.items()]
    cases += [(lax.log, np.log, abs(signed)), (lax.log1p, np.log1p, abs(signed))]
    cases += [(lax.erf, special.erf, signed), (lax.logistic, special.expit, signed)]
    ours = scalar(
        lambda xs: [lax.map(c[0], x) for c, x in zip(cases, xs, strict=True)], [c[2] for c in cases]
    )
    for result, (_, function, x) in zip(ours, cases, strict=True):
        assert_allclose(result, function(x), rtol=4 * 2.0**-52)


def test_a_layer_is_taken_in_lanes_only_where_the_library_has_them(assembled, monkeypatch):
    def layer(x):
        return jnp.tanh(jnp.concatenate([x, x[:2]]))

    agree(layer, numbers(6))
    lanes = 2 * ("expm1" in libmvec.addresses())
    assert assembled[0].count(f"= call <4 x double> @{libmvec.symbol('expm1')}") == lanes
    monkeypatch.setattr(libmvec, "addresses", dict)
    agree(layer, numbers(6))
    assert assembled[1].count("= call double @tanh") == 6


def test_a_division_by_a_constant_is_exact():
    x, divisors = np.r_[EDGES, 49, 1e308, numbers(20)], [0.5, -4, 1, -1, 49, 3, 2.0**-1000]
    with np.errstate(over="ignore"):
        expected = [[entry / divisor for entry in x] for divisor in divisors]
    assert_array_equal(scalar(lambda x: [[e / d for e in x] for d in divisors], x), expected)


def test_functions_of_two_numbers_at_the_edges():
    names = "add sub mul div rem pow atan2 max min nextafter eq ne lt le gt ge"

    def every(x, y):
        x, y = jnp.broadcast_arrays(x[:, None], y[None])
        clamped = lax.clamp(y, x, jnp.ones_like(x))
        return [getattr(lax, name)(x, y) for name in names.split()], clamped

    both_ways(every, EDGES, EDGES + np.where(EDGES == 0, 3, 0))
    agree(
        lambda x: [jnp.maximum(x, 0.5), jnp.minimum(np.nan, x), x / 0.0, 1 * x - 0, lax.neg(-x)],
        EDGES,
    )


def test_integers_and_truth_values():
    def every(a):
        x, y = a[:, None], a[None]
        u, p, q = a.astype(np.uint32), x > 0, y < 2
        return (
            [x + y, x - y, x * y, x & y, x | y, x ^ y, ~a, -a, abs(a), jnp.sign(a), a**3],
            [a // 3, a % 3, lax.div(a, np.int32(4)), u // 7, u % 7, u >> 3, u << 5, a >> 2],
            [jnp.maximum(x, y), x < y, u[:, None] < u[None], u.astype(float), u.astype(np.int64)],
            [p & q, p | q, p ^ q, ~p, p == q, p < q, p.astype(float), jnp.where(p, q, True)],
            [a.astype(np.int8), a.astype(float), lax.select_n(jnp.clip(a, 0, 2), a, -a, 2 * a)],
        )

    both_ways(every, WHOLE)


def test_bits_and_the_order_of_sorting():
    cast = lax.bitcast_convert_type
    agree(lambda x: [cast(x, np.uint32), cast(x, np.int64), cast(cast(x, np.uint64), float)], EDGES)
    table = np.array([-np.inf, -1, 0, 0, 0.5, 3, np.inf, np.nan])
    for side in "left", "right":
        agree(functools.partial(jnp.searchsorted, side=side), table, EDGES)


def test_a_zero_that_is_written_passes_on_nan_and_one_in_a_matrix_does_not():
    x = np.array([np.nan, 2.0])
    assert_array_equal(scalar(lambda x: 0 * x, x), [np.nan, 0])
    assert_array_equal(scalar(lambda x: jnp.eye(2) @ x, x), x)


SHAPED = {
    "transpose": lambda x: x.transpose(2, 0, 1),
    "reshape": lambda x: [x.reshape(-1), x.T.reshape(6, -1), x[:, :1].squeeze(1), (2 * x)[None]],
    "reordered": lambda x: lax.reshape(x, (x.size,), (1, 2, 0)),
    "slices": lambda x: [x[1::2, ::-1, 1], x[:0], x[-1], *jnp.split(x, [1, 3]), *jnp.unstack(x.T)],
    "joins": lambda x: [jnp.concatenate([x, x[:0], 2 * x[:1], -x]), jnp.stack([x, -x, x * x], 2)],
    "columns": lambda x: jnp.concatenate([x, x[:, :1] + 1], axis=1).reshape(len(x), -1).T,
    "pad": lambda x: [lax.pad(x, 9.0, [(2, 1, 1), (0, 0, 0), (k, 1, 2)]) for k in (0, -2)],
    "pad of nothing": lambda x: jnp.pad(x[:, :0], 1),
    "broadcast": lambda x: [x[:, :1] * x[0], jnp.broadcast_to(x[0, 0], (70, 2)), jnp.tile(x[0], 2)],
    "iota": lambda x: x + jnp.arange(len(x))[:, None, None] * jnp.eye(3, 2),
    "sums": lambda x: [x.sum(), x.sum(0), x.sum((0, 2)), x.sum(1), x[:0].sum(0), x.prod(2)],
    "extremes": lambda x: [x.max(0), x.min((1, 2)), (x > 0).all(2), (x > 2).any(0), x.argmax(0)],
    "nan": lambda x: [f(jnp.log(x), axis=1) for f in (jnp.argmin, jnp.argmax, jnp.max, jnp.min)],
    "running": lambda x: [x.cumsum(1), lax.cumprod(x, 2, reverse=True), lax.cummax(x, 0)],
    "products": lambda x: [
        jnp.einsum("tij,tik->jk", x, x),
        jnp.einsum("tij,tkj->tik", x, x),
        jnp.einsum("tij,tkj->jki", x, 2 * x),
        x @ x[0, 0],
        x[:, :0, 0] @ x[0, :0],
    ],
    "known indices": lambda x: [x[np.array([2, 0, 2])], x[:, np.array([1, 0]), np.array([0, 1])]],
    "taken": lambda x: jnp.take_along_axis(x, x.argmax(1, keepdims=True), 1),
    "polynomial": lambda x: jnp.polyval(x[0, :, 0], x),
}


@pytest.mark.parametrize("rows", [4, 20, 61])
def test_operations_on_short_and_long_arrays(rows):
    agree(lambda x: {name: f(x) for name, f in SHAPED.items()}, numbers(rows, 3, 2), atol=1e-13)


@pytest.mark.parametrize("rows", [5, 20, 61])
def test_indices_that_are_not_known_stay_in_range(rows):
    table = np.sort(numbers(rows, seed=1))

    def every(x, i):
        pair = jnp.stack([i, 1])
        results = [
            x[i],
            x[1, i],
            (x + 1)[pair],
            jnp.asarray(table)[i],
            jnp.interp(x, table, x[:, 0]),
        ]
        results += [x.at[pair].get(mode="fill", fill_value=7), x.at[pair].get(mode="clip")]
        results += [lax.dynamic_slice(x * x, (i, i), (2, 2))]
        results += [lax.dynamic_update_slice(x, -x[:2, :2], (at, 0 * at)) for at in (i, 1)]
        few = x[:5]
        results += [few.at[i].set(2.0), few.at[pair, 1].add(x[0, :2]), few.at[i].max(0.0)]
        return [*results, few.at[i, 1:].set(3.0, mode="clip"), few.at[np.array([1, 1])].mul(3.0)]

    function = jax.jit(every)
    for i in 0, 1, 3, -2, rows, -rows - 3, 10**6:
        agree(function, numbers(rows, 3), i)


def _recurrence(x, reverse=False):
    def step(carry, row):
        a, b, n = carry
        new = jnp.tanh(a * row + b[::-1]), a, n + 1
        return new, (new[0], a, x[0], jnp.zeros(2), n, row > 0)

    return lax.scan(step, (x[0], x[1], 0), x, reverse=reverse)


def _stacked(x):
    """Arrays in memory that trade places, and one that is filled in as the loop goes."""

    def step(carry):
        k, a, b, notes = carry
        notes = lax.dynamic_update_index_in_dim(notes, a[k] + notes[k - 1], k, 0)
        return k + 1, b[::-1], a + notes[0], notes

    return lax.while_loop(
        lambda c: c[0] < 3 + (x[0, 0] > 0), step, (0, x, x * x, jnp.ones((16, 2)))
    )


def _filled(x):
    """Changed in place, beside a twin whose old entries are still needed."""

    def step(carry, row):
        k, own, shared, total = carry
        own, new = (lax.dynamic_update_index_in_dim(a, row, k % 5, 0) for a in (own, shared))
        return (k + 2, own, new, total + shared[k % 5] * own[1]), shared[0]

    return lax.scan(step, (0, x, x, x[0]), jnp.tile(x[:5], (4, 1)) + jnp.arange(20.0)[:, None]), x


def _branches(x):
    cases = [jnp.sin, lambda x: x, lambda x: _recurrence(x)[1][0]]
    chosen = [lax.switch((x[0, 0] > 9) + k, cases, x) for k in range(-1, 4)]
    return chosen, lax.map(lambda r: lax.cond(r[0] > 0, jnp.exp, lambda r: r * x[0], r), x)


def _halvings(x):
    return lax.while_loop(lambda c: c[0] > 0.1, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


FLOWS = {
    "scan": _recurrence,
    "backwards": functools.partial(_recurrence, reverse=True),
    "no rows": lambda x: lax.scan(lambda c, r: (c + r, c), x[0], x[:0]),
    "nested": lambda x: lax.map(lambda s: _recurrence(s * x), x[:3, 0]),
    "memory": _stacked,
    "in place": _filled,
    "branches": _branches,
    "batch of loops": lambda x: jax.vmap(_halvings)(x[:, 0]),
    "gradient": jax.grad(lambda x: jnp.sum(_recurrence(x)[1][0] ** 2)),
    "hessian": lambda x: jax.hessian(lambda p: _recurrence(p * x)[0][0].sum())(x[0]),
    "checkpoint": jax.grad(lambda x: jax.checkpoint(_recurrence)(x)[0][0].sum()),
}


@pytest.mark.parametrize("rows", [5, 20, 61])
@pytest.mark.parametrize("name", FLOWS)
def test_loops_and_branches(name, rows):
    agree(FLOWS[name], numbers(rows, 2), rtol=1e-11, atol=1e-15)


@pytest.mark.optimised
@pytest.mark.parametrize("piece", [4, 30])
def test_values_pass_between_the_pieces_of_a_long_function(piece, monkeypatch):
    monkeypatch.setattr(listing, "_LONGEST_WHOLE", 0)
    monkeypatch.setattr(listing, "_PIECE", piece)
    monkeypatch.setattr(modules, "_MODULE_LINES", 200)
    monkeypatch.setattr(scalar_call, "_TRIFLE", 0)
    agree(
        lambda x: [f(x) for f in FLOWS.values()] + [jnp.interp(x[0], TABLE, TABLE**2)],
        numbers(50, 2),
        rtol=1e-11,
        atol=1e-15,
    )


@pytest.mark.slow
@settings(max_examples=20)
@given(st.lists(st.integers(1, 10), min_size=3, max_size=3), st.integers(0, 99), st.booleans())
def test_lanes_with_known_entries_and_in_any_order(sizes, seed, single):
    (i, k, j), random = sizes, np.random.default_rng(seed)
    kind = np.float32 if single else float
    known, values = random.uniform(size=(k, j)) < 0.3, random.choice([0, 1, -1, 2], (k, j))
    order = random.permutation(j)

    def program(a, b):
        b = jnp.where(known, values.astype(kind), b)
        c = a @ b
        d = jnp.where(a[0, 0] > 1, c[:, order], -c) / (1 + a[:, :1] ** 2) - b[0] / a[0, 0]
        e = jnp.concatenate([d[:, 1:], a, c], axis=1) * a[:, -1:]
        return e, d @ b.T, jnp.sum(c * d, axis=1), jnp.where(c > 0, c, d), (b[0] - c).T @ a

    a, b = (random.uniform(0.5, 1.5, shape).astype(kind) for shape in ((i, k), (k, j)))
    agree(program, a, b, atol=1e-3 if single else 1e-12)


def test_the_same_key_gives_the_same_draws():
    def draws(data, n):
        key = jax.random.fold_in(jax.random.wrap_key_data(data), n)
        keys = jax.random.split(key, (2, 3))
        many = jax.vmap(lambda k: jax.random.normal(k, (2,)))(keys[1])
        single = jax.random.normal(key, (3,), np.float32)
        return jax.random.key_data(keys), many, single, jax.random.uniform(key, (60, 2))

    agree(draws, np.array([7, 2**32 - 5], np.uint32), 2**31 + 3, rtol=1e-12)


def test_the_inverse_error_function_holds_in_the_tails():
    sizes = np.r_[np.logspace(-300, -0.1, 400), np.linspace(0, 1, 99), 1 - np.logspace(-16, -1, 99)]
    x = np.r_[sizes, -sizes, 1.5, np.nan]
    assert_allclose(scalar(lax.erf_inv, x), special.erfinv(x), rtol=2e-15)


def test_a_long_sum_in_single_precision_keeps_its_small_terms():
    x = np.full(200_000, 0.1, np.float32)
    assert_allclose(scalar(jnp.sum, x), 200_000 * float(x[0]), rtol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: x[:2].at[0].apply(jnp.sin),
        lambda x: x.astype(complex),
        lambda x: x.astype(int) // x[0].astype(int),
        lambda x: jax.debug.callback(lambda _: None, x) or x,
        lambda x: lax.scan(lambda c, _: (jnp.sin(c), None), jnp.tile(x, 100), length=10_000)[0],
        lambda x: lax.scan(lambda c, _: (jnp.arctan(c), None), jnp.tile(x, 8), length=10_000)[0],
    ],
    ids=["sort", "apply", "complex", "division", "callback", "long arrays", "a layer"],
)
def test_what_it_cannot_do_or_would_do_slowly_is_refused(function):
    assert scalar(function, numbers(4)) is None


def test_a_small_part_that_mostly_updates_a_long_array_is_left_to_xla():
    def substitute(x):
        def step(x, k):
            return lax.dynamic_update_index_in_dim(x, 2 * k.astype(float) + 1, k, 0), None

        return lax.scan(step, x, jnp.arange(1000))[0]

    assert not scalar_call.suits(jax.make_jaxpr(substitute)(jnp.zeros(1000)).jaxpr)
    assert_array_equal(scalar(substitute, jnp.zeros(1000)), 2 * np.arange(1000) + 1)


def test_the_users_program_calls_it_but_an_exported_one_stands_alone():
    data = je.Data(np.arange(4.0), {"u": 1.0, "y": [1.0, 2, 2, 3]})
    function = jax.jit(lambda k: je.log_likelihood(decay_model().with_values({"k": k}), data))
    assert scalar_call.NAME.search(function.lower(0.5).as_text())
    exported = jax.export.export(function)(0.5)
    assert not scalar_call.NAME.search(exported.mlir_module())
    assert_allclose(exported.call(0.5), function(0.5), rtol=1e-10)


def test_a_table_of_which_a_loop_picks_rows_is_not_loaded_whole(assembled):
    def program(table, count):
        def step(carry):
            return carry[0] + 1, carry[1] + lax.dynamic_index_in_dim(table, carry[0], 0, False)

        return lax.while_loop(lambda carry: carry[0] < count, step, (0, table[-1:].reshape(-1)))

    agree(program, numbers(40, 6), 29)
    assert assembled[0].count("load double") <= 2 * 6


@pytest.mark.parametrize("traced", [False, True], ids=["given", "traced"])
def test_a_short_run_needs_no_more_code_than_a_longer_one(traced, assembled):
    system = Linear.random(43)
    model = system.model(observe=lambda t, x, u, p: {"y": p.offset + p.C @ x.x})
    function = jax.jit(je.log_likelihood) if traced else je.log_likelihood
    for rows in 12, 70:
        data = system.data(43, np.arange(rows))
        assert_allclose(function(model, data), system.posterior(data)[2], rtol=1e-10)
    short, long = (text.count("\n") for text in assembled)
    assert short < 1.25 * long
