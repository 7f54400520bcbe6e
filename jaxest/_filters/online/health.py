"""Whether the sensors of a running filter agree with its model, and are alive.

Each sensor's innovations, in their sds, feed three of Page's (1954) cumulative sums of
log-likelihood ratios: for a shift of one sd either way, and for three times the spread. With
independent innovations, a sum passes `h` less than once in `exp(h)` values.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxest._errors import listing
from jaxest._filters.gaussian.update import Update
from jaxest._linalg.dense import divide, safe_sqrt
from jaxest._names import Layout, Named

_THRESHOLD, _RECOVERY = 14.0, 6.0
"""For one sensor. An alarm ends when its sum has fallen that far, after about ten good values."""
_AFTERMATH = 25
"""Values of a sensor within which its alarm counts as a sequel of another's."""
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
    since: _ByOutput
    """When each alarm began."""
    onset: Float[Array, ""]
    """When the latest began that is no sequel."""
    heard: _ByOutput
    verdicts: _ByOutput
    """How many values each sensor has had from then on, and what its first said."""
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
        parts = dict.fromkeys(cls._fields, np.zeros(count))
        parts |= dict.fromkeys(("evidence", "gaps", "repeats"), np.zeros((3, count)))
        parts |= dict.fromkeys(("innovations", "value", "time"), np.full(count, np.nan))
        return cls._make((parts | {"nis": np.array(np.nan), "onset": np.zeros(())}).values())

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
        evidence = jnp.clip(self.evidence + ratios, 0, limit)
        most, stood = jnp.max(evidence, axis=0), self.alarmed > 0
        alarmed = jnp.where(stood, most > limit - _RECOVERY, most >= limit)
        begins = alarmed & ~stood
        is_onset = jnp.any(begins & (~jnp.any(stood) | (self.heard > _AFTERMATH)))
        heard = jnp.where(is_onset, 0, self.heard)
        # A faulty sensor soon draws the estimates away from the sound ones, so only the first
        # value of each tells which is which.
        verdicts = jnp.where(used, jnp.where(most > limit / 3, _DISAGREES, _AGREES), 0)
        return self._replace(
            evidence=jnp.where((stood & ~alarmed)[None], 0, evidence),
            alarmed=jnp.where(alarmed, 1.0, 0.0),
            since=jnp.where(begins, time, self.since),
            onset=jnp.where(is_onset, time, self.onset),
            heard=heard + jnp.where(used, 1, 0),
            verdicts=jnp.where(heard > 0, self.verdicts, verdicts),
        )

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


def _alarms(watch: Watch, names: np.ndarray) -> Iterator[str]:
    alarmed, doubted = watch.alarmed > 0, watch.verdicts == _DISAGREES
    if is_current := (alarmed & doubted).any():
        who, since = listing(names[doubted]), f"since time {float(watch.onset):g}"
        if doubted.sum() > 1:
            yield f"The model is in doubt: {who} have left its predictions together, {since}."
        elif _AGREES in watch.verdicts:
            yield f"The sensor {who} is in doubt: it alone left its predictions, {since}."
        else:
            yield (
                f"The sensor {who} or the model is in doubt: they have disagreed {since}, and no "
                "other sensor has had a value to tell which."
            )
    sequels = alarmed & ~doubted & (watch.since >= watch.onset) & is_current
    if sequels.any():
        yield "The estimates have moved, and no longer fit other sensors either."
    for index in np.flatnonzero(alarmed & ~doubted & ~sequels):
        yield f"{names[index]!r} has disagreed with the model since time {watch.since[index]:g}."


def health_of(watch: Watch, outputs: Layout, time: float) -> Health:
    names = np.array(outputs.labels, object)
    found = list(_alarms(watch, names)) if watch.alarmed.any() else []
    for index in np.flatnonzero(watch.stuck):
        found.append(f"The sensor {names[index]!r} is stuck at {watch.value[index]:g}.")
    silent = time - watch.time > watch.patience()
    for last in np.unique(watch.time[silent]) if silent.any() else ():
        who = names[silent & (watch.time == last)]
        subject = f"sensors {listing(who)} have" if len(who) > 1 else f"sensor {who[0]!r} has"
        found.append(f"The {subject} been silent since time {last:g}.")
    message = " ".join(found) or "No sensor is in doubt."
    return Health(not found, float(watch.nis), Named(outputs, watch.innovations), message)
