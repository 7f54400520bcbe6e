"""A linear case written out by hand, as one joint Gaussian of `(a, b, c)` at all rows."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from cases import DT


class Answer(NamedTuple):
    simulated: np.ndarray
    filtered: tuple
    smoothed: tuple
    """Means and sds."""
    log_likelihood: float


def free_ligand(a):
    """The positive root of the cases' algebraic equation."""
    total = np.exp(6 * np.tanh(a / 2) - 3)
    return 0.02 * total / (1.01 - total + np.sqrt((total - 1.01) ** 2 + 0.04 * total))


def input_at(case, n, table, t, row=None):
    """The input that acts at a time; at a row, later rows of the same stamp do not count."""
    time, u = table["time"], table["u"]
    known = ~np.isnan(u)
    if "delay" in case:
        t, row = t - n["delay"] + 1e-12, None
    if t < 0:
        return 1.0 if "settle" in case else u[0]
    if "interpolated" in case:
        return np.interp(t, time[known], u[known])
    known &= time <= t if row is None else np.arange(len(u)) <= row
    return u[known][-1] if known.any() else u[0]


def transition(case, n, table, start, end):
    """The matrix, the offset and the noise's covariance from one time to another."""
    rates = np.array([[-n["k"] - 1.5 * ("kink" in case), 0, 1], [1, -0.7, 0], [0, 0, 0]])
    diffusion = np.diag([0.09, 0.01, 0]) * ("noise" in case)
    knots = np.r_[0, table["time"]] + n["delay"] * ("delay" in case)
    knots = np.arange(start, end, DT) if "step" in case else np.r_[knots, n["lag"], start]
    knots = np.unique(np.r_[knots[(knots >= start) & (knots < end)], end])
    matrix, offset, noise = np.eye(3), np.zeros(3), np.zeros((3, 3))

    def push(t):
        return input_at(case, n, table, t) + 0.8 * ("switch" in case and t > n["lag"])

    for left, span in zip(knots, np.diff(knots), strict=False):
        if "step" in case:
            phi, added, gathered = np.eye(3) + DT * rates, [DT * push(left), 0, 0], DT * diffusion
        else:
            early, late = push(left + span / 4), push(left + 3 * span / 4)
            whole = linalg.block_diag(rates, [[0, 1], [0, 0]])
            whole[0, 3] = 1
            flow = linalg.expm(whole * span)
            phi, added = (
                flow[:3, :3],
                flow[:3, 3:] @ [1.5 * early - 0.5 * late, 2 * (late - early) / span],
            )
            loan = linalg.expm(np.block([[-rates, diffusion], [0 * rates, rates.T]]) * span)
            gathered = phi @ loan[:3, 3:]
        matrix, offset, noise = phi @ matrix, phi @ offset + added, phi @ noise @ phi.T + gathered
    return matrix, offset, noise


def prior(case, n, table):
    """The mean and the covariance of all the rows' states, before any measurement."""
    share, mean = np.array([2, 0, 1.0]), np.array([n["start"] + 2 * n["c"], 0.5, n["c"]])
    if "settle" in case:
        response = np.array([1, 1 / 0.7]) / (n["k"] + 1.5 * ("kink" in case))
        share, mean = np.r_[response, 1], np.r_[response * (1 + n["c"]), n["c"]]
    cov = np.diag([0.09, 0.04, 0]) * ("noise" in case)
    cov = cov + 0.04 * np.outer(share, share) * (("track" in case) + case.varies)
    count = len(table["time"])
    means, covs = np.zeros((count + 1, 3)), np.zeros((count + 1, 3, count + 1, 3))
    means[0], covs[0, :, 0] = mean, cov
    doses, times = np.r_[np.nan, table.get("dose", np.full(count, np.nan))], np.r_[0, table["time"]]
    for row in range(count):
        matrix, offset, noise = transition(case, n, table, *times[row : row + 2])
        if not np.isnan(doses[row]):
            offset = offset + matrix[:, 0] * n["gain"] * doses[row]
            matrix = matrix @ (np.eye(3) + 0.5 * np.eye(3, k=2))
        means[row + 1] = matrix @ means[row] + offset
        covs[row + 1] = np.tensordot(matrix, covs[row], 1)
        covs[:, :, row + 1] = covs[row + 1].transpose(1, 2, 0)
        covs[row + 1, :, row + 1] = matrix @ covs[row, :, row] @ matrix.T + noise
    return means[1:].ravel(), covs[1:, :, 1:].reshape(3 * count, 3 * count)


def feedthrough(case, n, table):
    rows = enumerate(table["time"])
    return np.array([[0.3 * input_at(case, n, table, t, row), 0] for row, t in rows])


def drift_of(case, table):
    """The covariance of the autocorrelated errors of `w` at all rows, and what is left as white."""
    apart = np.abs(np.subtract.outer(table["time"], table["time"]))
    return case.drifts * 0.0225 * np.exp(-apart / 0.8), np.diag([1, not case.drifts])


def drawn(case, table, random, **changes):
    """The table with measurements along a random path."""
    n = case.numbers | changes
    states = random.multivariate_normal(*prior(case, n, table)).reshape(-1, 3)
    errors = random.multivariate_normal(np.zeros(2), case.sensors, len(states))
    if case.drifts:
        errors[:, 1] = random.multivariate_normal(0 * table["time"], drift_of(case, table)[0])
    y, w = (states[:, :2] + feedthrough(case, n, table) + errors).round(4).T
    return table | {"y": y + 0 * table["y"], "w": w + 0 * table["w"]}


def solved(case, table, **changes):
    """Row by row: the exact values first, and then a limit by the moments of what it leaves."""
    n = case.numbers | changes
    (mean, cov), total, filtered = prior(case, n, table), 0.0, []
    simulated, states, offsets = mean.reshape(-1, 3), len(mean), feedthrough(case, n, table)
    drift, white = drift_of(case, table)
    drift = drift if case.drifts else drift[:0, :0]
    mean, cov = np.r_[mean, np.zeros(len(drift))], linalg.block_diag(cov, drift)
    size, sensors = len(mean), white @ n.get("sensors", case.sensors)
    for row, measured in enumerate(np.c_[table["y"], table["w"]] - offsets):
        mean, cov = np.r_[mean, 0, 0], linalg.block_diag(cov, sensors)
        is_limit = "below" in table and table["below"][row]
        for output in (j for j in (1, 0) if not np.isnan(measured[j])):
            places = [3 * row + output, size + output] + [states + row] * (output and case.drifts)
            links, error = cov[:, places].sum(axis=1), measured[output] - mean[places].sum()
            sd = np.sqrt(links[places].sum())
            move, left, density = error / sd, 0, stats.norm.logpdf(error, 0, sd)
            if output == 0 and is_limit:
                move, left = stats.truncnorm.stats(-np.inf, error / sd)
                density = stats.norm.logcdf(error / sd)
            mean, cov = mean + links * move / sd, cov - np.outer(links, links * (1 - left) / sd**2)
            total += density
        mean, cov = mean[:size], cov[:size, :size]
        moments = np.stack([mean, np.sqrt(np.maximum(np.diag(cov), 0))])
        moments = moments[:, :states].reshape(2, -1, 3)
        filtered.append(moments[:, row])
    kept = slice(2 + ("track" in case))
    parts = np.stack(filtered, axis=1)[..., kept], moments[..., kept]
    return Answer(simulated[:, kept], *map(tuple, parts), total)
