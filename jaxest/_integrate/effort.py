"""How much work the integrator has done, and what held it back."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_MANY = 1000
"""Steps between two rows."""
_SLOW = 2e5
"""Steps of a small model that take about a second."""


class Effort(NamedTuple):
    steps: Float[Array, "..."]
    """Rejected ones included."""
    holder: Float[Array, "..."]
    """The state that last held an interval to very many steps, or -1."""

    @classmethod
    def none(cls) -> "Effort":
        return cls(jnp.zeros(()), jnp.full((), -1, float))

    @classmethod
    def unknown(cls) -> "Effort":
        return cls(jnp.full((), jnp.nan, float), jnp.full((), -1, float))

    def after(self, attempts: Array | None = None, ratios: Array | None = None) -> "Effort":
        """With one more step: the interval's latest attempt, which had these error ratios."""
        if attempts is None or ratios is None:
            return Effort(self.steps + 1, self.holder)
        order = np.arange(len(ratios), dtype=ratios.dtype)
        worst = jnp.max(jnp.where(ratios >= jnp.max(ratios), order, 0))
        return Effort(self.steps + 1, jnp.where(attempts % _MANY == 0, worst, self.holder))

    def warn_if_slow(self, states: Sequence[str], stacklevel: int) -> None:
        steps, holder = float(self.steps), int(self.holder)
        if 0 <= holder < len(states) and steps * max(len(states) / 20, 1) > _SLOW:
            warnings.warn(
                f"One run of the model took the integrator {steps:,.0f} steps, held back by the "
                f"state {states[holder]!r}. If its fast changes or its smallest values do not "
                f"matter, pass Integrator(scale={{{states[holder]!r}: its usual size}}) or a "
                "looser rtol; if the model is stiff, use the default solver.",
                RuntimeWarning,
                stacklevel=stacklevel + 1,
            )
