"""One pass of the extended EM algorithm: a smoother, and the noises that its residuals imply."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._compile import rolled_scan
from jaxest._data.rows import Row, Rows, rows_for, with_empty_rows
from jaxest._errors import InputError
from jaxest._filters.loop import total_log_likelihood
from jaxest._filters.method import Method
from jaxest._filters.runs import Run
from jaxest._filters.smoother import Smoothed, smooth_rows
from jaxest._integrate import Clock, needs_of
from jaxest._linalg.dense import covariance, eliminate, join, matmul, rounding_floor, variances
from jaxest._linalg.jacobians import linearise
from jaxest._model.entries import Entry
from jaxest._model.model import Model, initial_factor, system_of, traced_as, with_leaves
from jaxest._model.noises import concerned
from jaxest._model.system import System
from jaxest._propagate.delays import timeline_of
from jaxest._propagate.propagate import open_interval
from jaxest._propagate.settling import start_of

_LEAST_SHARE = 0.1
"""How far one pass may shrink the variance of a diffusion."""


def estimates(entry: Entry) -> bool:
    return entry.kind in ("mean", "sd", "covariance")


def prepare(run: Run) -> Run:
    """Check a run, and give it an empty row for each step of `dt` that lacks one."""
    structure, data = run.model._structure, run.with_outputs().data
    if data._has_limits(structure.outputs.labels):
        raise InputError("Some measurements are limits, which EM cannot use; use fit for them.")
    if structure.varies:
        raise InputError("EM cannot integrate a variability out; use fit.")
    if structure.autocorrelated:
        raise InputError("EM needs independent errors, but some are Autocorrelated; use fit.")
    for entry in (entry for entry in structure.entries if entry.free and estimates(entry)):
        if entry.kind == "mean" and structure.settle is not None:
            raise InputError(f"EM cannot move {entry.name!r}, since the start settles; use fit.")
        if entry.prior is not None:
            raise InputError(f"EM cannot use the prior of {entry.name!r}; use fit for that.")
        if (
            entry.kind == "mean"
            and not np.any(np.asarray(initial_factor(run.model)), axis=1)[
                concerned(structure, entry)
            ].all()
        ):
            raise InputError(
                f"EM cannot move {entry.name!r} while it is exact; make it Normal(Param(...), sd)."
            )
    if structure.dt is None:
        return run
    rows_for(needs_of(structure), data)
    taken = np.round((np.asarray(data.time) - data.t0) / structure.dt)
    extra = data.t0 + structure.dt * np.setdiff1d(np.arange(1, taken[-1]), taken)
    return run._replace(data=with_empty_rows(data, extra, structure.inputs))


def _part(matrix: Array, indices: list[int]) -> Array:
    chosen = jnp.asarray(np.eye(len(matrix))[indices], matrix.dtype)
    return matmul(chosen, matmul(matrix, chosen.T))


def statistics(
    model: Model, method: Method, rows: Rows, entries: tuple[int, ...]
) -> tuple[Array, Float[Array, " k"], Float[Array, " k"]]:
    """A run's log-likelihood, and sums and weights whose ratios are the new values.

    For an sd, the ratio is the new variance. Sums and weights add up over runs.
    """
    system, structure = system_of(traced_as(model, forward_only=True)), model._structure
    rows = timeline_of(system, rows).rows
    last, smoothed, _ = smooth_rows(system, method, rows)
    start, start_factor, clock, _ = start_of(system, Clock.before(rows))
    totals = _residual_moments(system, rows, clock, smoothed)
    first = jax.tree.map(lambda x: x[0], smoothed)
    errors = join((first.before - start)[:, None], first.shared, first.own)
    totals["initial"] = covariance(errors), jnp.ones(())
    noises = [i for i in entries if structure.entries[i].name.startswith("process_noise")]
    diffusions = noises if system.continuous else []
    scores = _scores(model, method, rows, diffusions) if diffusions else {}

    sums, weights = [], []
    for index in entries:
        entry, (value,) = structure.entries[index], model._values[index]
        where, (moment, count) = concerned(structure, entry), totals[entry.name.partition(".")[0]]
        if entry.kind == "mean":
            weight = 1 / jnp.diag(_part(covariance(start_factor), where))
            total = weight * jnp.stack([first.before[i] for i in where])
        elif entry.kind == "covariance":
            total = _part(moment, where)
            if index in scores:
                score = scores[index] + scores[index].T
                total = count * value + matmul(value, matmul(score, value))
            total = jnp.concatenate([total[i, : i + 1] for i in range(len(total))])
            weight = jnp.broadcast_to(count, total.shape)
        else:
            shared = len(where) // value.size
            weight = jnp.broadcast_to(count * shared, (value.size,))
            total = jnp.diag(_part(moment, where)).reshape(value.size, shared).sum(axis=1)
            if index in scores:
                share = weight + (value * scores[index]).ravel()
                total = value.ravel() ** 2 * jnp.maximum(share, _LEAST_SHARE * weight)
        sums.append(total)
        weights.append(weight)
    total = last.fault_log.nan_if_failed(last.log_likelihood)
    return total, jnp.concatenate(sums), jnp.concatenate(weights)


def _scores(model: Model, method: Method, rows: Rows, entries: list[int]) -> dict[int, Array]:
    """The log-likelihood's gradient in the diffusions.

    By Fisher's identity it is the expected excess of the noises' squares over their variance,
    which gives the M-step without inverting each interval's noise integral.
    """

    def value(chosen: dict[int, Array]) -> Array:
        leaves = [(chosen[i],) if i in chosen else old for i, old in enumerate(model._values)]
        return total_log_likelihood(system_of(with_leaves(model, leaves)), method, rows)

    return jax.grad(value)({i: model._values[i][0] for i in entries})


def _residual_moments(
    system: System, rows: Rows, first: Clock, smoothed: Smoothed
) -> dict[str, tuple[Array, Array]]:
    """The summed second moments of each noise given the data, and how many rows went into them."""
    n, m = system.states.size, system.outputs.size

    def process(interval: Any, state: Smoothed) -> Array:
        start, _ = open_interval(system, interval, state.before, join(state.shared, state.own))
        mean, matrix = system.linearised("dynamics", interval.start, start.mean, interval.first)
        assert start.factor is not None
        moved, k = matmul(matrix, start.factor), state.factor.shape[1]
        errors = (state.mean - mean)[:, None], state.factor - moved[:, :k], moved[:, k:]
        return covariance(join(*errors))

    def measurement(clock: Clock, row: Row, state: Smoothed) -> Array:
        """The noise's second moment. An absent channel's is regressed on those present."""
        present = ~jnp.isnan(row.outputs)[:, None]
        mean, matrix = linearise(lambda x: system.observe(clock.time, x, clock.inputs), state.mean)
        errors = join((row.outputs - mean)[:, None], matmul(matrix, state.factor))
        errors = jnp.where(present, errors, 0)
        noise = system.measurement_noise(clock.time, state.mean, clock.inputs)
        known = jnp.where(present, noise, 0)
        both = jnp.concatenate([known, noise])
        done = eliminate(both, rounding_floor(variances(known)), jnp.pad(errors, ((0, m), (0, 0))))
        return covariance(join(done.passengers[m:], done.rows[m:]))

    def add(carry: Any, inputs: tuple[Row, Smoothed]) -> Any:
        (clock, totals), (row, state) = carry, inputs
        interval, clock = clock.tick(row, rows.interpolated, jnp.array(True))
        clock = clock._replace(inputs=system.followed(clock.time, state.mean, clock.inputs))
        # Where one noise drives several states, an interval holds that many values of it.
        steps = max(n / max(system.structure.noise_widths[1], 1), 1) if system.continuous else 1.0
        moved = jnp.zeros((n, n)) if system.continuous else process(interval, state)
        is_measured = jnp.any(~jnp.isnan(row.outputs))
        news = {"process_noise": (interval.length > 0, moved, steps)}
        news["measurement_noise"] = is_measured, measurement(clock, row, state), 1.0
        for name, (counts, moment, weight) in news.items():
            added = jnp.where(counts, moment, 0), jnp.where(counts, weight, 0)
            totals = totals | {name: jax.tree.map(jnp.add, totals[name], added)}
        return (clock, totals), None

    sizes = {"process_noise": n, "measurement_noise": m}
    zeros = {name: (jnp.zeros((k, k)), jnp.zeros(())) for name, k in sizes.items()}
    return rolled_scan(add, (first, zeros), (rows.table, smoothed))[0][1]
