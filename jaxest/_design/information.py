"""The Fisher information of a planned run, and its gradient in the plan.

A filter runs on measurements that it makes up: its own predictions, plus draws of their
innovations. Each row then adds `dy' S^-1 dy + tr(S^-1 dS S^-1 dS) / 2`. Without process noise
or an uncertain start, the draws play no part and that is exact.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxest._compile import CodeCache
from jaxest._data.data import Data
from jaxest._data.rows import Rows, rows_for
from jaxest._filters.gaussian.update import Measurement, Update
from jaxest._filters.loop import run
from jaxest._filters.method import Belief
from jaxest._filters.methods.ekf import EKF
from jaxest._integrate import Integrator, needs_of
from jaxest._linalg.dense import (
    diagonal,
    eliminate,
    join,
    matmul,
    matvec,
    rounding_floor,
    unit_triangular_inverse,
)
from jaxest._loss.loss import put
from jaxest._loss.objectives.error_models import Errors, ScaledSystem
from jaxest._model.model import Model, system_of
from jaxest._model.system import System, View

RIDGE = 1e-10
"""The share of each parameter's own information that keeps a singular matrix invertible."""


@jax.custom_jvp
def _as_data(values: Array) -> Array:
    """Fixed under the innermost derivative, that in the parameters, but not under the plan's."""
    return values


_as_data.defjvp(lambda primals, tangents: (primals[0], jnp.zeros_like(primals[0])))


class _Rehearsal(EKF):
    """A filter that is given standard normal draws in the place of measurements."""

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        seen, draws = belief.state.observed(system, measurement, belief.mean)[0], measurement.values
        present, made_up = ~jnp.isnan(draws), seen.mean
        if system.structure.random:
            rows = jnp.where(present[:, None], seen.factor, 0)
            lower = eliminate(rows, rounding_floor(seen.variances * present.astype(float))).factor
            made_up += matvec(lower, jnp.where(present, draws, 0))
        rehearsed = measurement._replace(values=_as_data(made_up))
        return super().update(system, belief, rehearsed.only(present))


class _Levelled(View):
    """A system with the noise that an earlier fit showed; see `Fitted.noise_levels`."""

    def __init__(self, system: System, levels: Array) -> None:
        super().__init__(system)
        self._levels = levels

    def measurement_noise(self, *point: Array) -> Array:  # type: ignore[override]
        noise, known = super().measurement_noise(*point), ~jnp.isnan(self._levels)
        missing = known & ~jnp.any(noise != 0, axis=1)
        whole = join(noise, jnp.eye(len(noise)) * missing.astype(float)[None])
        return whole * jnp.where(known, self._levels, 1)[:, None]


class Setting(eqx.Module):
    """All that stays the same while the plan changes. Unknowns count in units of `scales`."""

    model: Model
    integrator: Integrator
    values: Float[Array, " p"]
    scales: Float[Array, " p"]
    known: Float[Array, "p p"]
    """The information that there is already."""
    targets: Float[Array, "k p"]
    """Orthonormal rows: the combinations that matter."""
    t0: Float[Array, ""]
    levels: Float[Array, " outputs"] | None
    errors: Errors = eqx.field(static=True)
    entries: tuple[int, ...] = eqx.field(static=True)
    interpolated: tuple[bool, ...] = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    @property
    def _code_cache(self) -> CodeCache:
        return self.model._code_cache

    def system(self, values: Array) -> System:
        system = system_of(put(self.model, self.entries, values))
        system = system if self.levels is None else _Levelled(system, self.levels)
        return system if self.errors.scaling is None else ScaledSystem(system, self.errors)

    def rows(self, table: Array, draws: Array) -> Rows:
        structure = self.model._structure
        names = structure.inputs + structure.event_names + structure.outputs.labels
        columns = dict(zip(names, [*table.T[1:], *draws.T], strict=True))
        smooth = [name for name, on in zip(structure.inputs, self.interpolated, strict=True) if on]
        data = Data(table[:, 0], columns, t0=self.t0, interpolate=smooth)
        return rows_for(needs_of(structure), data, len(table))

    def information(self, rows: Rows) -> Float[Array, "p p"]:
        method = _Rehearsal(integrator=self.integrator)  # type: ignore[call-arg]

        def moments(change: Array) -> tuple[tuple[Array, Array], PyTree]:
            system = self.system(self.values + self.scales * change)
            _, last, (mean, cov) = run(
                system, method, rows, lambda *r: (r[2].observation.mean, r[2].observation.cov)
            )
            return (mean, cov), (cov, last.fault_log)

        def of_row(present: Array, cov: Array, slopes: Array, bends: Array) -> Array:
            both = present[:, None] & present[None, :]
            whitener, pivots = unit_triangular_inverse(jnp.where(both, cov, jnp.eye(len(cov))))
            whitener = whitener / jnp.sqrt(pivots)[:, None]

            def whitened(bend: Array) -> Array:
                return matmul(whitener, matmul(jnp.where(both, bend, 0), whitener.T)).ravel()

            slopes = matmul(whitener, jnp.where(present[:, None], slopes, 0))
            return jnp.concatenate([slopes, jax.vmap(whitened, 2, 1)(bends) * np.sqrt(0.5).item()])

        slopes, (cov, fault_log) = jax.jacfwd(moments, has_aux=True)(jnp.zeros_like(self.values))
        terms = jax.vmap(of_row)(~jnp.isnan(rows.table.outputs), cov, *slopes)
        terms = terms.reshape(-1, len(self.values))
        return fault_log.nan_if_failed(matmul(terms.T, terms))

    def criterion(self, information: Array) -> Array:
        """The mean logarithm of the targets' variances along their principal axes."""
        total = information + self.known
        sizes = lax.stop_gradient(diagonal(total))
        ridge = jnp.eye(len(total)) * jnp.where(sizes > 0, RIDGE * sizes, 1)[None]
        whitener, pivots = unit_triangular_inverse(total + ridge)
        if len(self.targets) == len(total):
            return -jnp.mean(jnp.log(pivots))
        root = matmul(self.targets, whitener.T) / jnp.sqrt(pivots)[None]
        return jnp.mean(jnp.log(eliminate(root, jnp.zeros(len(root))).pivots))


def assess(setting: Setting, packed: Array) -> tuple[Array, Array, Array]:
    """The criterion, its gradient in the table, and the information.

    `packed` has the rows' times, inputs and events, and then each set of draws.
    """
    structure = setting.model._structure
    width, outputs = 1 + len(structure.inputs) + len(structure.events), structure.outputs.size
    count = len(packed) // (width + setting.draws * outputs)
    table = packed[: count * width].reshape(count, width)
    draws = packed[count * width :].reshape(setting.draws, count, outputs)

    def criterion(table: Array) -> tuple[Array, Array]:
        def one(draws: Array) -> Array:
            return setting.information(setting.rows(table, draws))

        information = jnp.mean(lax.map(one, draws), axis=0) if setting.draws > 1 else one(draws[0])
        return setting.criterion(information), information

    (value, information), gradient = jax.value_and_grad(criterion, has_aux=True)(table)
    return value, gradient, information
