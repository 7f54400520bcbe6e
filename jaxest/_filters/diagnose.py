"""Whether a filter's errors are as large, and as white, as it believes."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxest._data.censoring import filled_in
from jaxest._data.data import Data
from jaxest._errors import InputError, counted, listing, whole_number
from jaxest._filters.api import filter
from jaxest._filters.method import Method
from jaxest._filters.outliers import ALARM, FEWEST, is_lost, longest_streak, outliers
from jaxest._filters.results import FilterResult
from jaxest._filters.runs import Run
from jaxest._lazy import pd, stats
from jaxest._model.model import Model
from jaxest._report import Curve, Displayable, Panel, Table
from jaxest._simulate.simulation import Simulation


class _Channel(NamedTuple):
    values: int
    mean: float
    rms: float
    lag_1: float
    p_mean: float
    p_size: float
    p_white: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Displayable):
    """Checks of a filter's innovations, and of its errors if the truth is known.

    Attributes:
        ok: Whether every check passed.
        verdict: The findings in words.
        standardized: By output, the innovations over their sds; NaN where none was used.
        autocorrelation: By output, at lags of 1, 2, ... measurements.
        nis: The normalised innovation squared per measurement, whose ideal is 1.
        nees: The normalised estimation error squared per state, whose ideal is 1; or None.
    """

    ok: bool
    verdict: str
    standardized: dict[str, np.ndarray]
    autocorrelation: dict[str, np.ndarray]
    nis: float
    nees: float | None
    _time: np.ndarray
    _channels: dict[str, _Channel]
    _time_unit: str

    def to_frame(self) -> "pd.DataFrame":
        """Each output's statistics of innovations, and p-values for mean, size and whiteness."""
        index = pd.Index(list(self._channels), name="output")
        return pd.DataFrame(list(self._channels.values()), index)

    def _summary(self) -> dict[str, Any]:
        return {"ok": self.ok, "nis": self.nis, "nees": self.nees}

    def _tables(self) -> list[Table]:
        nees = "" if self.nees is None else f", NEES {self.nees:.3g}"
        rows = [
            (name, c.values, *(float(f"{v:.3g}") for v in (*c[1:4], c.p_white)))
            for name, c in self._channels.items()
        ]
        header = "output", "values", "mean", "rms", "lag-1 correlation", "whiteness p"
        title = f"Standardised innovations: NIS {self.nis:.3g}{nees}, ideally 1"
        return [Table(title, header, rows, [self.verdict])]

    def _panels(self) -> list[Panel]:
        def limits(x: np.ndarray, size: float) -> list[Curve]:
            ends = [x[0], x[-1]]
            return [Curve("95 % limits", ends, [y, y], style="dashed") for y in (-size, size)]

        panels = []
        for name, values in self.standardized.items():
            points = Curve("standardised innovation", self._time, values, style="points")
            panels.append(Panel(name, [points, *limits(self._time, 1.96)]))
            if len(correlations := self.autocorrelation[name]):
                lags = 1 + np.arange(len(correlations))
                curves = [Curve("autocorrelation", lags, correlations, style="marked")]
                curves += limits(lags, 1.96 / np.sqrt(self._channels[name].values))
                panels.append(Panel(f"{name} (autocorrelation)", curves, "lag"))
        return panels


def diagnose(
    model: Model,
    data: Data,
    *,
    method: Method | None = None,
    truth: Simulation | Mapping[str, Any] | None = None,
    lags: int = 20,
) -> Diagnosis:
    """Filter the data, and test whether the innovations are what the model's noises imply.

    Args:
        model: The model.
        data: Its inputs and measurements.
        method: As for `filter`.
        truth: The true states at the data's rows, for the NEES: a `Simulation`, or arrays for
            some or all of the states.
        lags: How many autocorrelations go into the Ljung-Box test; at most a fifth of the values.
    """
    lags, result = whole_number("lags", lags), filter(model, data, method=method)
    data, details = Run("", model, data).with_outputs().data, result._details
    sds = np.sqrt(np.einsum("tii->ti", result.innovation_cov))
    censoring = data._censoring_of(model.output_names) * np.asarray(details.present)
    used = np.isfinite(np.asarray(details.residuals)) | (censoring != 0)
    rejected = details.rejected
    if not (used | rejected).any():
        raise InputError("There is nothing to diagnose: the filter used no measurement.")
    values = np.where(used, details.innovations, np.nan) / np.where(used, sds, 1)
    limits, values = int(np.count_nonzero(censoring)), filled_in(values, censoring)
    standardized = dict(zip(model.output_names, values.T, strict=True))
    tested = {name: _test(own[np.isfinite(own)], lags) for name, own in standardized.items()}
    channels = {name: channel for name, (channel, _) in tested.items()}
    nees = None if truth is None else _nees(result, truth)
    findings = _findings(channels, nees)
    time = np.asarray(result.time)
    for column, (name, own) in enumerate(standardized.items()):
        measured = np.asarray(data[name])
        findings += _lost(name, time, rejected[:, column], np.isfinite(measured))
        findings += _outliers(name, time, own, ALARM / len(channels))
        if not min(np.nan_to_num(channels[name][4:], nan=1)) > ALARM or rejected[:, column].any():
            exact = np.where(censoring[:, column], np.nan, measured)
            findings += _stuck(name, time, exact) if findings else []
    remarks = []
    if few := [name for name, channel in channels.items() if channel.values < FEWEST]:
        remarks.append(f"There are too few values to test {listing(few)}.")
    if rejected.any():
        remarks.append(f"The gate rejected {counted(rejected.sum(), 'measurement')}.")
    if limits:
        remarks.append(f"Each of {limits} limits counts as a value drawn from beyond it.")
    is_judged = len(few) < len(channels)
    fine = ["The innovations are consistent with the model's noise."] if is_judged else []
    nis = float(np.nansum(result.nis) / (used.sum() - limits)) if used.sum() > limits else np.nan
    correlations = {name: own for name, (_, own) in tested.items()}
    verdict, unit = " ".join((findings or fine) + remarks), data._time_unit
    statistics = standardized, correlations, nis, nees
    return Diagnosis(not findings, verdict, *statistics, time, channels, unit)


def _test(values: np.ndarray, lags: int) -> tuple[_Channel, np.ndarray]:
    n = len(values)
    mean, power = (values.mean(), np.mean(values**2)) if n else (np.nan, np.nan)
    p_size = 2 * min(stats.chi2.sf(n * power, n), stats.chi2.cdf(n * power, n)) if n else np.nan
    if n < FEWEST or not np.ptp(values):
        # However few they are, values can be too large.
        p_size = p_size if n >= FEWEST or power > 1 else np.nan
        p_mean = 0.0 if n >= FEWEST and mean else np.nan
        return _Channel(n, mean, np.sqrt(power), np.nan, p_mean, p_size, np.nan), np.zeros(0)
    centred, order = values - mean, np.arange(1, min(lags, n // 5) + 1)
    correlations = np.array([centred[k:] @ centred[:-k] for k in order]) / (centred @ centred)
    p_white = stats.chi2.sf(n * (n + 2) * np.sum(correlations**2 / (n - order)), len(order))
    p_mean = 2 * stats.t.sf(abs(mean) * np.sqrt(n) / values.std(ddof=1), n - 1)
    return _Channel(n, mean, np.sqrt(power), correlations[0], p_mean, p_size, p_white), correlations


def _findings(channels: dict[str, _Channel], nees: float | None) -> list[str]:
    alarm = ALARM / len(channels)
    kinds = {
        "are larger than the filter expects: the process or measurement noise is set too small, "
        "or there are outliers": lambda c: c.p_size < alarm and c.rms > 1,
        "are smaller than the filter expects: a noise is set too large": lambda c: (
            c.p_size < alarm and c.rms < 1
        ),
        "are biased: look for an offset or a wrong parameter": lambda c: c.p_mean < alarm,
        "persist from one measurement to the next: the process noise is too small, or the model "
        "lacks some dynamics": lambda c: c.p_white < alarm and c.lag_1 > 0,
        "alternate: the process noise is too large against the measurement noise, or the model "
        "lacks an oscillation": lambda c: c.p_white < alarm and c.lag_1 <= 0,
    }
    flagged = {text: [n for n, c in channels.items() if test(c)] for text, test in kinds.items()}
    findings = [f"The innovations of {listing(ns)} {text}." for text, ns in flagged.items() if ns]
    # Estimation errors are correlated in time, so no chi-squared bound applies to their mean.
    if nees is not None and not 1 / 3 < nees < 3:
        findings.append(f"The states' errors are {np.sqrt(nees):.2g} times what their sds imply.")
    return findings


def _lost(name: str, time: np.ndarray, rejected: np.ndarray, measured: np.ndarray) -> list[str]:
    """The finding that a gate has rejected more than the odd outlier."""
    own = rejected[measured]
    if not is_lost(own):
        return []
    return [
        f"The gate rejected {own.sum()} of {len(own)} values of {name!r}, up to "
        f"{longest_streak(own)} in a row, the first at time {time[rejected][0]:g}: the filter has "
        "lost the plant, or that sensor has failed. Raise the process noise, or widen the gate."
    ]


def _outliers(name: str, time: np.ndarray, values: np.ndarray, alarm: float) -> list[str]:
    used = np.isfinite(values)
    far, _ = outliers(values[used], alarm)
    if not (far & (np.abs(values[used]) > 3)).any():
        return []
    worst = np.nanargmax(np.abs(values))
    return [
        f"{name!r} has {far.sum()} outlier{'s' if far.sum() > 1 else ''}, up to "
        f"{abs(values[worst]):.3g} sds off at time {time[worst]:g}: use a gate, or look for an "
        "event that the model lacks."
    ]


def _stuck(name: str, time: np.ndarray, measured: np.ndarray) -> list[str]:
    time, values = time[np.isfinite(measured)], measured[np.isfinite(measured)]
    starts = np.flatnonzero(np.r_[True, np.diff(values) != 0])
    lengths = np.diff(np.r_[starts, len(values)])
    # A coarse sensor repeats its values all along.
    if lengths.max() < FEWEST or (len(lengths) > 1 and np.sort(lengths)[-2] * 5 > lengths.max()):
        return []
    first = starts[np.argmax(lengths)]
    return [
        f"{name!r} looks stuck: it reads {values[first]:g} {lengths.max()} times in a row, from "
        f"time {time[first]:g}."
    ]


def _nees(result: FilterResult, truth: Any) -> float:
    states = truth.states if isinstance(truth, Simulation) else truth
    if not isinstance(states, Mapping) or not states:
        raise InputError("truth must be a Simulation, or a dict of arrays by state.")
    errors = []
    indices: list[int] = []
    for name, values in states.items():
        mean = np.asarray(result.mean[name])
        if np.shape(values) != mean.shape:
            raise InputError(
                f"The truth of {name!r} has shape {np.shape(values)}, not {mean.shape}."
            )
        errors.append((np.asarray(values) - mean).reshape(len(mean), -1))
        indices += result._model._structure.all_states.indices(name)
    error, cov = np.hstack(errors), np.asarray(result.cov).take(indices, 1).take(indices, 2)
    known = np.isfinite(error).all(axis=1)
    sds = np.sqrt(np.einsum("tii->ti", cov[known]))
    sds = np.where(sds > 0, sds, np.inf)
    sizes, directions = np.linalg.eigh(cov[known] / sds[:, :, None] / sds[:, None, :])
    parts, uncertain = np.einsum("tij,ti->tj", directions, error[known] / sds), sizes > 1e-10
    return float(np.mean(parts[uncertain] ** 2 / sizes[uncertain])) if uncertain.any() else np.nan
