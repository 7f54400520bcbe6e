"""Whether the sensors of a running filter agree with its model, and are alive.

Each sensor's innovations, in their sds, feed three of Page's (1954) cumulative sums of
log-likelihood ratios: for a shift of one sd either way, and for three times the spread. With
independent innovations, a sum passes `h` less than once in `exp(h)` values.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._errors import listing
from jaxest._filters.gaussian.update import Update
from jaxest._linalg.dense import divide, safe_sqrt
from jaxest._names import Layout, Named

_THRESHOLD, _MOST_BEYOND = 14.0, 8.0
"""For one sensor. An alarm ends at half of that, which takes about 25 good values."""
_SPREAD = 3.0
_FEWEST = 5
"""Gaps from which a sensor's pace is known, and equal values that can make it stuck."""
_AGREES, _DISAGREES = 1.0, 2.0

_ByOutput = Float[Array, " outputs"]


class Watch(NamedTuple):
    """What is remembered of each sensor. These names go into saved files."""

    nis: Float[Array, ""]
    innovations: _ByOutput
    evidence: Float[Array, "3 outputs"]
    alarmed: _ByOutput
    since: Float[Array, ""]
    """When the present alarm began."""
    verdicts: _ByOutput
    """What each sensor's first value said from then on; zero until it has had one."""
    value: _ByOutput
    time: _ByOutput
    """Both of the last measurement."""
    gaps: Float[Array, "3 outputs"]
    """The count, sum and longest of the times between measurements."""
    streak: _ByOutput
    """How often the last value has been repeated."""
    repeats: Float[Array, "3 outputs"]
    """Before that streak: the count of values, that of repeats, and the longest streak."""
    resolution: _ByOutput
    stuck: _ByOutput

    @classmethod
    def fresh(cls, count: int) -> "Watch":
        zero, none = np.zeros(count), np.full(count, np.nan)
        three = np.zeros((3, count))
        parts = (
            none[0],
            none,
            three,
            zero,
            zero[0],
            zero,
            none,
            none,
            three,
            zero,
            three,
            zero,
            zero,
        )
        return cls._make(parts)

    def after(
        self, time: Array, measured: _ByOutput, update: Update, gate: float | None, judged: bool
    ) -> "Watch":
        """Without a covariance, the innovations cannot be `judged`."""
        present, sds = ~jnp.isnan(measured), safe_sqrt(update.observation.variances)
        innovations = measured - update.observation.mean
        nis = jnp.where(jnp.any(update.present) & judged, update.correction.nis, jnp.nan)
        scores = divide(innovations, sds, used := present & (sds > 0))
        scores = scores if gate is None else jnp.clip(scores, -gate, gate)
        new = self._replace(nis=nis, innovations=innovations)._tested(time, scores, used)
        return new._timed(time, present)._compared(measured, jnp.where(judged, sds, jnp.inf))

    def _tested(self, time: Array, scores: _ByOutput, used: Array) -> "Watch":
        limit = _THRESHOLD + math.log(len(scores))
        wider = scores**2 * (1 - _SPREAD**-2) / 2 - math.log(_SPREAD)
        ratios = jnp.where(used[None], jnp.stack([scores - 0.5, -scores - 0.5, wider]), 0)
        evidence = jnp.clip(self.evidence + ratios, 0, limit + _MOST_BEYOND)
        most = jnp.max(evidence, axis=0)
        alarmed = most > jnp.where(self.alarmed > 0, limit / 2, limit)
        # A faulty sensor soon draws the estimates away from the sound ones, so only the first
        # value of each tells which is which.
        heard = jnp.where(used, jnp.where(most > limit / 3, _DISAGREES, _AGREES), 0)
        verdicts = jnp.where(
            jnp.any(alarmed), jnp.where(self.verdicts > 0, self.verdicts, heard), 0
        )
        since = jnp.where(jnp.any(self.alarmed > 0), self.since, time)
        flags = jnp.where(alarmed, 1.0, 0.0)
        return self._replace(evidence=evidence, alarmed=flags, since=since, verdicts=verdicts)

    def patience(self) -> Any:
        """The time without a value after which each sensor is silent."""
        count, total, longest = self.gaps
        xp: Any = np if isinstance(count, np.ndarray) else jnp
        known = xp.maximum(count, 1)
        usual = xp.maximum(3 * longest, (4 + 40 / known) * total / known)
        return xp.where(count < _FEWEST, np.inf, usual)

    def _timed(self, time: Array, present: Array) -> "Watch":
        (count, total, longest), gap = self.gaps, jnp.minimum(time - self.time, self.patience())
        counted = jnp.stack([count + 1, total + gap, jnp.maximum(longest, gap)])
        gaps = jnp.where((present & (gap > 0))[None], counted, self.gaps)
        return self._replace(time=jnp.where(present, time, self.time), gaps=gaps)

    def _compared(self, measured: _ByOutput, sds: _ByOutput) -> "Watch":
        """A streak counts against how often the sensor has repeated itself, unless its steps are
        coarser than its noise. Zero is what a sound sensor reads of something that has run out."""
        (count, repeats, longest), change = self.repeats, jnp.abs(measured - self.value)
        moved, streak = change > 0, self.streak
        ended = jnp.stack([count + streak + 1, repeats + streak, jnp.maximum(longest, streak)])
        streak = jnp.where(moved, 0, jnp.where(change == 0, streak + 1, streak))
        is_finer = moved & ((change < self.resolution) | (self.resolution == 0))
        surprise = streak * jnp.log((count + 2) / (repeats + 1))
        stuck = (surprise > _THRESHOLD) & (streak >= jnp.maximum(_FEWEST - 1, 3 * longest))
        stuck &= (measured != 0) & (self.resolution < sds)
        return self._replace(
            value=jnp.where(jnp.isnan(measured), self.value, measured),
            streak=streak,
            repeats=jnp.where(moved[None], ended, self.repeats),
            resolution=jnp.where(is_finer, change, self.resolution),
            stuck=jnp.where(jnp.isnan(measured), self.stuck, jnp.where(stuck, 1.0, 0.0)),
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Health:
    """How a running filter fares. It prints as its `message`.

    Attributes:
        ok: Whether no alarm stands, and no sensor is silent or stuck.
        nis: The latest row's normalised innovation squared, as in `FilterResult.nis`.
        innovations: That row's measurements less their predictions, by output.
        message: What is in doubt, in words.
    """

    ok: bool
    nis: float
    innovations: Named
    message: str

    def __repr__(self) -> str:
        return self.message


def _alarm(watch: Watch, names: Sequence[str]) -> str:
    doubted = [name for name, own in zip(names, watch.verdicts, strict=True) if own == _DISAGREES]
    later = [
        name for name, on in zip(names, watch.alarmed, strict=True) if on and name not in doubted
    ]
    who, since = listing(doubted), f"since time {float(watch.since):g}"
    if len(doubted) > 1:
        return f"The model is in doubt: {who} have left its predictions together, {since}."
    if _AGREES not in watch.verdicts:
        return (
            f"The sensor {who} or the model is in doubt: they have disagreed {since}, and no "
            "other sensor has had a value to tell which."
        )
    follow = " The estimates have moved with it, and no longer fit the others." * bool(later)
    return f"The sensor {who} is in doubt: it alone left its predictions, {since}.{follow}"


def health_of(watch: Watch, outputs: Layout, time: float) -> Health:
    names = outputs.labels
    found = [_alarm(watch, names)] if watch.alarmed.any() else []
    for index in np.flatnonzero(watch.stuck):
        found.append(f"The sensor {names[index]!r} is stuck at {watch.value[index]:g}.")
    for index in np.flatnonzero(time - watch.time > watch.patience()):
        found.append(
            f"The sensor {names[index]!r} has been silent since time {watch.time[index]:g}."
        )
    message = " ".join(found) or "No sensor is in doubt."
    return Health(not found, float(watch.nis), Named(outputs, watch.innovations), message)
