"""The visual predictive check: percentiles of the measurements against those of simulations."""

import numpy as np

from jaxest._filters.runs import abscissa
from jaxest._inference.resampling.replicates import Sampler
from jaxest._inference.uncertainty import Assessment
from jaxest._report import Curve, Panel

_PERCENTS, _MOST_BINS, _LEAST_PER_BIN = (10, 50, 90), 12, 10


def _bins(along: np.ndarray) -> list[np.ndarray]:
    """Masks of about equal counts, which keep equal times together."""
    count = int(np.clip(len(along) // _LEAST_PER_BIN, 1, _MOST_BINS))
    ordered = np.sort(along)
    cuts, gaps = [], np.diff(ordered, prepend=ordered[0])
    for first, last in (np.arange(1, count)[:, None] + [-0.3, 0.3]) * len(along) / count:
        cuts.append(ordered[int(first) + np.argmax(gaps[int(first) : int(last)])])
    index = np.searchsorted(cuts, along, side="right")
    return [index == own for own in np.unique(index)]


def check_panels(fit: Assessment) -> list[Panel]:
    """For each output: where 95 % of simulated campaigns have each percentile, and the real one."""
    problem, random = fit.problem, np.random.default_rng(0)
    count, cells = int(np.clip(20_000 // len(problem.runs), 40, 200)), dict[str, list[np.ndarray]]()
    for run, model in zip(problem.runs, problem.models(fit.z).values(), strict=True):
        sampler, axis = Sampler(problem.objective, run, model, 1.0), abscissa(model, run.data)
        failed = np.full((len(run.data), len(model.output_names)), np.nan)
        drawn = (sampler.values(random) for _ in range(count))
        values = np.clip([failed if own is None else own for own in drawn], *sampler.limits)
        for column, name in enumerate(model.output_names):
            own = np.vstack([axis.values, run.data[name], values[:, :, column]])
            cells.setdefault(name, []).append(own[:, np.isfinite(own[1])])
    panels = []
    for name, parts in cells.items():
        along, measured, *_ = table = np.concatenate(parts, axis=1)
        if not len(along):
            continue
        bins = _bins(along)
        x = [np.median(along[own]) for own in bins]
        found = np.stack([np.nanpercentile(table[1:, own], _PERCENTS, axis=1) for own in bins], -1)
        curves = [Curve("measured", along, measured, style="dots")]
        for percent, own in zip(_PERCENTS, found, strict=True):
            label = "median" if percent == 50 else "10 % and 90 %"
            low, middle, high = np.nanpercentile(own[1:], [2.5, 50, 97.5], axis=0)
            band = Curve(
                f"{label}, simulated", x, middle, (high - low) / 3.92, "thin", inner=(low, high)
            )
            curves += [band, Curve("percentiles of the data", x, own[0], style="marked")]
        panels.append(axis.panel(f"{name} (predictive check)", curves, group="check"))
    return panels
