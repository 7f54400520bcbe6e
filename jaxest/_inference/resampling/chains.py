"""Chains of NUTS on a fit's loss, which run a block of transitions at a time."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxest._compile import Chunk, threads_for
from jaxest._jax import AnyArray
from jaxest._linalg.dense import matvec
from jaxest._loss.gradients import GradientMode
from jaxest._loss.loss import Loss
from jaxest._loss.problem import Problem

BLOCK = 25
_ACCEPTANCE = 0.9
"""Above the usual 0.8, at which the wall of a bounded parameter makes stray transitions diverge."""
_WINDOWS = 2, 4, 6, 2
"""Blocks of warm-up. The metric is renewed between windows, from all chains together."""
WARM_UP = sum(_WINDOWS)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Target:
    """How a loss becomes a density."""

    per_nat: float
    residuals: int
    """If not zero, the loss is a sum of so many squares whose level of noise is integrated out."""
    doublings: int
    version: str
    """That of blackjax, on which stored code depends."""

    def log_density(self, loss: Loss, z: AnyArray, value: Any, gradient: Any) -> tuple[Any, Any]:
        """The log-density and its gradient, from the loss's."""
        volume, slopes = loss.coordinates.log_volume(z)
        if self.residuals:
            half = self.residuals / 2
            return volume - half * jnp.log(value), slopes - half * gradient / value
        return volume - value / self.per_nat, slopes - gradient / self.per_nat


class _Chain(NamedTuple):
    """All floats, to travel as one vector."""

    z: Any
    density: Any
    slopes: Any
    root: Any
    """Of the metric: a step in `z` is this times one in coordinates of unit variance."""
    tuning: Any
    """The state of the step size's dual averaging."""
    adapts: Any
    seed: Any


def _template(size: int) -> _Chain:
    shapes: Any = size, (), size, (size, size), 5, (), 4
    return _Chain(*map(np.zeros, shapes))


def _block(fixed: tuple[Loss, GradientMode, Target], packed: Array) -> tuple[Array, Array, Array]:
    from blackjax.adaptation.step_size import (
        DualAveragingAdaptationState,
        dual_averaging_adaptation,
    )
    from blackjax.mcmc import hmc, nuts

    loss, mode, target = fixed
    loss = loss.forward_only(not mode._reverses)
    size = loss.coordinates.unknowns.size
    chain = ravel_pytree(jax.tree.map(jnp.asarray, _template(size)))[1](packed)

    def evaluate(w: Array) -> tuple[Array, Array]:
        z, free = chain.z + matvec(chain.root, w), jnp.full(size, jnp.nan)
        value, gradient, _ = mode._differentiate(
            lambda z: (loss(z, free)[0], None), z, jnp.ones(size)
        )
        density, slopes = target.log_density(loss, z, value, gradient)
        fine = jnp.isfinite(density) & jnp.all(jnp.isfinite(slopes))
        return jnp.where(fine, density, -jnp.inf), jnp.where(fine, matvec(chain.root.T, slopes), 0)

    density = jax.custom_vjp(lambda w: evaluate(w)[0])
    density.defvjp(evaluate, lambda slopes, weight: (weight * slopes,))
    kernel, adapt = nuts.build_kernel(), dual_averaging_adaptation(_ACCEPTANCE)[1]
    words = chain.seed.astype(jnp.uint32)
    key = jax.random.wrap_key_data(words[:2] * np.uint32(2**16) + words[2:], impl="threefry2x32")

    def transition(carry: PyTree, index: Array) -> tuple[PyTree, Array]:
        state, tuning = carry
        step = jnp.exp(jnp.where(chain.adapts > 0, tuning[0], tuning[1]))
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            own = jax.random.fold_in(key, index)
            state, info = kernel(own, state, density, step, jnp.ones(size), target.doublings)
            tuned = adapt(DualAveragingAdaptationState(*tuning), info.acceptance_rate)
        tuning = jnp.where(chain.adapts > 0, jnp.stack(tuned), tuning)
        z = chain.z + matvec(chain.root, state.position)
        counts = info.is_divergent.astype(float), info.num_integration_steps.astype(float)
        return (state, tuning), jnp.concatenate(
            [z, jnp.stack([info.energy, state.logdensity, *counts])]
        )

    start = hmc.HMCState(jnp.zeros(size), chain.density, matvec(chain.root.T, chain.slopes))
    order = jnp.arange(BLOCK, dtype=jnp.uint32)
    (state, tuning), draws = lax.scan(transition, (start, chain.tuning), order)
    return draws, state.logdensity_grad, tuning


def _fresh_tuning(log_step: float) -> np.ndarray:
    return np.array([log_step, log_step, 1, 0, log_step + np.log(2)])


def _packed(chain: _Chain) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in chain])


def _renewed(root: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The draws' covariance, with the old one as a prior worth a few of them per dimension."""
    unit = np.linalg.solve(root, (draws - draws.mean(axis=0)).T)
    weight = 2 * len(root) + 5
    mixed = (unit @ unit.T + weight * np.eye(len(root))) / (len(draws) + weight)
    return np.asarray(root @ np.linalg.cholesky(mixed))


def run_chains(
    problem: Problem,
    fixed: tuple[Loss, GradientMode, Target],
    starts: Sequence[tuple[np.ndarray, float, np.ndarray]],
    root: np.ndarray,
    random: np.random.Generator,
    blocks: int,
    report: Callable[[int], None],
) -> np.ndarray:
    """The draws, of shape (chains, draws, p + 4): `z`, energy, log-density, divergence and steps.

    Ctrl-C after the warm-up keeps the blocks that all chains have finished.
    """
    tuning = _fresh_tuning(np.log(len(root)) / -4)
    chains = [_Chain(*start, root, tuning, 1.0, np.zeros(4)) for start in starts]
    threads = min(threads_for(problem.working_bytes), len(chains))
    slots = problem.slots(len(chains), True)
    size = min(slots, -(-len(chains) // threads))
    teams = [range(at, min(at + size, len(chains))) for at in range(0, len(chains), size)]
    first = _packed(chains[0])
    chunks = [Chunk(_block, [fixed] * len(t), [first] * len(t), slots) for t in teams]
    threads = threads if chunks[0].is_single_threaded() else 1

    def advance(team: range, chunk: Chunk) -> list[Any]:
        results = chunk({place: _packed(chains[index]) for place, index in enumerate(team)})
        return [results[place] for place in range(len(team))]

    done: list[np.ndarray] = []
    ends = np.cumsum(_WINDOWS).tolist()
    with futures.ThreadPoolExecutor(threads) as pool, _keeping(done):
        while len(done) < WARM_UP + blocks:
            adapts = float(len(done) < WARM_UP)
            chains = [
                c._replace(adapts=adapts, seed=random.integers(2**16, size=4)) for c in chains
            ]
            results = [result for own in pool.map(advance, teams, chunks) for result in own]
            for index, (draws, pulls, tuning) in enumerate(results):
                state = draws[-1, :-4], draws[-1, -3], np.linalg.solve(root.T, pulls)
                chains[index] = _Chain(*state, root, tuning, 1.0, np.zeros(4))
            done.append(np.array([draws for draws, _, _ in results], float))
            if len(done) in ends[:-1]:
                window = np.concatenate(done[-_WINDOWS[ends.index(len(done))] :], axis=1)
                root = _renewed(root, window[:, BLOCK:, :-4].reshape(-1, len(root)))
                tuning = _fresh_tuning(np.median([chain.tuning[1] for chain in chains]))
                chains = [chain._replace(root=root, tuning=tuning) for chain in chains]
            report(len(done))
    return np.concatenate(done[WARM_UP:], axis=1)


@contextlib.contextmanager
def _keeping(done: list[np.ndarray]) -> Any:
    try:
        yield
    except KeyboardInterrupt:
        if len(done) <= WARM_UP:
            raise
