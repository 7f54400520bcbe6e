"""The Fisher information of a planned run, and its gradient in the plan.

A filter runs on measurements that it makes up: its own predictions, plus draws of their
innovations. Each row then adds `dy' S^-1 dy + tr(S^-1 dS S^-1 dS) / 2`. Without process noise
or an uncertain start, the draws play no part and that is exact.

With them, the gradient would be a third derivative of the integrator, which takes minutes to
compile. So a search goes by differences in the parameters, and its result is judged by autodiff.
"""

from typing import Any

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
from jaxest._jax import with_fields
from jaxest._linalg.dense import (
    diagonal,
    eliminate,
    epsilon,
    join,
    matmul,
    matvec,
    rounding_floor,
    unit_triangular_inverse,
)
from jaxest._loss.loss import put
from jaxest._loss.objectives.error_models import Errors, ScaledSystem
from jaxest._model.model import Model, system_of, traced_as
from jaxest._model.structure import ModelStructure
from jaxest._model.system import System, View

RIDGE = 1e-10
"""The share of each parameter's own information that keeps a singular matrix invertible."""


@jax.custom_jvp
def _as_data(values: Array) -> Array:
    """Fixed under the innermost derivative, that in the parameters, but not under the plan's."""
    return values


_as_data.defjvp(lambda primals, tangents: (primals[0], jnp.zeros_like(primals[0])))


def needs_draws(structure: ModelStructure) -> bool:
    return structure.random or bool(structure.autocorrelated)


class _Rehearsal(EKF):
    """A filter that is given standard normal draws in the place of measurements."""

    is_repeat: Array | None = None
    """Whether it is given the measurements that an earlier one made up, after all."""

    def update(
        self, system: System, belief: Belief, measurement: Measurement
    ) -> tuple[Belief, Update]:
        seen, draws = belief.state.observed(system, measurement, belief.mean)[0], measurement.values
        present, made_up = ~jnp.isnan(draws), seen.mean
        draws = jnp.where(present, draws, 0)
        if needs_draws(system.structure):
            rows = jnp.where(present[:, None], seen.factor, 0)
            lower = eliminate(rows, rounding_floor(seen.variances * present.astype(float))).factor
            made_up += matvec(lower, draws)
        if self.is_repeat is None:
            made_up = _as_data(made_up)
        else:
            made_up = jnp.where(self.is_repeat, draws, made_up)
        rehearsed = measurement._replace(values=made_up).only(present)
        belief, update = super().update(system, belief, rehearsed)
        return belief, update._replace(extras={"rehearsed": rehearsed.values})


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

    def _moments(self, method: _Rehearsal, rows: Rows, change: Array) -> tuple[Any, Array, Array]:
        """The predictions with their covariances, the measurements, and one or NaN."""

        def record(_: Any, __: Any, update: Update) -> PyTree:
            return (update.observation.mean, update.observation.cov), update.extras["rehearsed"]

        system = self.system(self.values + self.scales * change)
        _, last, (moments, made_up) = run(system, method, rows, record)
        return moments, made_up, last.fault_log.nan_if_failed(jnp.ones(()))

    def _slopes(self, rows: Rows, by_differences: bool) -> tuple[Any, Array, Array]:
        """The derivatives of the moments in the unknowns, the covariances, and one or NaN."""
        method, count = _Rehearsal(integrator=self.integrator), len(self.values)  # type: ignore[call-arg]

        def moments(change: Array) -> PyTree:
            both, _, sound = self._moments(method, rows, change)
            return both, (both[1], sound)

        def again(given: Array, change: Array) -> PyTree:
            own = with_fields(rows, table=rows.table._replace(outputs=given))
            repeating = with_fields(method, is_repeat=jnp.any(change != 0))
            both, made_up, sound = self._moments(repeating, own, change)
            return made_up, (both, sound)

        if not by_differences:
            slopes, rest = jax.jacfwd(moments, has_aux=True)(jnp.zeros(count))
            return slopes, *rest
        step = epsilon() ** (1 / 3)
        _, (both, sound) = lax.scan(again, rows.table.outputs, step * jnp.eye(count + 1, count, -1))
        slopes = [jnp.moveaxis(part[1:] - part[:1], 0, -1) / step for part in both]
        return slopes, both[1][0], jnp.mean(sound)

    def information(self, rows: Rows, by_differences: bool) -> Float[Array, "p p"]:
        def of_row(present: Array, cov: Array, slopes: Array, bends: Array) -> Array:
            both = present[:, None] & present[None, :]
            whitener, pivots = unit_triangular_inverse(jnp.where(both, cov, jnp.eye(len(cov))))
            whitener = whitener / jnp.sqrt(pivots)[:, None]

            def whitened(bend: Array) -> Array:
                return matmul(whitener, matmul(jnp.where(both, bend, 0), whitener.T)).ravel()

            slopes = matmul(whitener, jnp.where(present[:, None], slopes, 0))
            return jnp.concatenate([slopes, jax.vmap(whitened, 2, 1)(bends) * np.sqrt(0.5).item()])

        slopes, cov, sound = self._slopes(rows, by_differences)

        def add(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            terms = of_row(*row)
            return total + matmul(terms.T, terms), None

        table = ~jnp.isnan(rows.table.outputs), cov, *slopes
        return sound * lax.scan(add, jnp.zeros((len(self.values),) * 2), table)[0]

    def criterion(self, information: Array) -> Array:
        """The mean logarithm of the targets' variances along their principal axes."""
        total = information + self.known
        sizes = lax.stop_gradient(diagonal(total))
        share = RIDGE * (100 if self.draws > 1 else 1)  # Differences see what is not there.
        ridge = jnp.eye(len(total)) * jnp.where(sizes > 0, share * sizes, 1)[None]
        whitener, pivots = unit_triangular_inverse(total + ridge)
        if len(self.targets) == len(total):
            return -jnp.mean(jnp.log(pivots))
        root = matmul(self.targets, whitener.T) / jnp.sqrt(pivots)[None]
        return jnp.mean(jnp.log(eliminate(root, jnp.zeros(len(root))).pivots))


def _unpacked(setting: Setting, packed: Array) -> tuple[Array, Array]:
    """`packed` has the rows' times, inputs and events, and then each set of draws."""
    structure = setting.model._structure
    width, outputs = 1 + len(structure.inputs) + len(structure.events), structure.outputs.size
    count = len(packed) // (width + setting.draws * outputs)
    table, draws = jnp.split(packed, [count * width])
    return table.reshape(count, width), draws.reshape(setting.draws, count, outputs)


def _mean_information(setting: Setting, table: Array, draws: Array, by_differences: bool) -> Array:
    def one(draws: Array) -> Array:
        return setting.information(setting.rows(table, draws), by_differences)

    return jnp.mean(lax.map(one, draws), axis=0) if setting.draws > 1 else one(draws[0])


def assess(setting: Setting, packed: Array) -> tuple[Array, Array, Array]:
    """The criterion, its gradient in the table, and the information."""
    table, draws = _unpacked(setting, packed)

    def criterion(table: Array) -> tuple[Array, Array]:
        information = _mean_information(setting, table, draws, by_differences=setting.draws > 1)
        return setting.criterion(information), information

    (value, information), gradient = jax.value_and_grad(criterion, has_aux=True)(table)
    return value, gradient, information


def judge(setting: Setting, packed: Array) -> tuple[Array]:
    """The information alone, by autodiff."""
    setting = with_fields(setting, model=traced_as(setting.model, forward_only=True))
    return (_mean_information(setting, *_unpacked(setting, packed), by_differences=False),)
