"""The result of a fit."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from jaxest._errors import InputError
from jaxest._filters.results import StateEstimate
from jaxest._filters.runs import Run, Runs
from jaxest._fitting import record as storage
from jaxest._fitting.loading import context_of, runs_of, unknowns_of, with_params_of_errors
from jaxest._fitting.pictures import learning_panels, run_panels, starts_panel
from jaxest._fitting.record import Record, Stored
from jaxest._fitting.summary import RIVAL, on_request, remarks, rivalry, roughness, table
from jaxest._fitting.variability import approximation, variability_table
from jaxest._inference.criteria import Criteria, criteria_of
from jaxest._inference.derived import Derived
from jaxest._inference.fitted import Fitted
from jaxest._inference.intervals import LEVELS, check_level, intervals
from jaxest._inference.partial import given_large, unknown_uncertainty
from jaxest._inference.population.individuals import Individuals
from jaxest._inference.prediction import predict
from jaxest._inference.predictive_check import check_panels
from jaxest._inference.profiles.profile import Profile, profile
from jaxest._inference.profiles.profiled import Profiles
from jaxest._inference.resampling.bootstrap import Bootstrap, bootstrap
from jaxest._inference.resampling.posterior import Posterior
from jaxest._inference.resampling.sampling import sample
from jaxest._inference.residuals import compared_runs, findings_of
from jaxest._inference.scores import score
from jaxest._inference.uncertainty import Assessment, Uncertainty
from jaxest._lazy import pd
from jaxest._loss.loss import models_at
from jaxest._loss.parameters.unknowns import Unknowns
from jaxest._model.model import Model
from jaxest._optimise.trace import COSTS
from jaxest._report import MOST_PANELS, Curve, Displayable, Panel, Table, to_json, write_files

_MOST_ASSESSED = 100
"""With more unknowns than this, the summary waits for `.stderr` to be asked for."""


class FitResult(Displayable):
    """Estimates with their uncertainty, which is computed when it is first needed."""

    def __init__(
        self, record: Record, unknowns: Unknowns, runs: Sequence[Run], context: Assessment | None
    ) -> None:
        self._record, self._unknowns = record, unknowns
        self._runs, self._known_context = runs, context
        units = {run.data._time_unit for run in runs}
        self._time_unit = units.pop() if len(units) == 1 else ""
        self._stored_ends: np.ndarray | None = None

    @property
    def estimates(self) -> dict[str, Any]:
        """The estimates by name: floats, arrays or pytrees, as they were declared."""
        return self._unknowns.by_name(self._record.values)

    @property
    def loss(self) -> float:
        """The objective at the estimates."""
        return self._record.loss

    @property
    def converged(self) -> bool:
        """Whether the estimates are a minimum to within the tolerance."""
        return self._record.converged

    @property
    def message(self) -> str:
        """Why the search stopped."""
        return self._record.message

    @property
    def history(self) -> np.ndarray:
        """The loss at the start and after each step, as far as a mini-batch tells it.

        That of a training ends with the loss at the estimates.
        """
        return self._record.history

    @property
    def learning_curve(self) -> "pd.DataFrame":
        """The `training` and `validation` losses of a fit with those options, by step."""
        if not len(rows := self._record.learning):
            raise InputError("Only a fit with batch_size or validation has this; see .history.")
        steps = pd.Index(rows[:, 0].astype(int), name="step")
        return pd.DataFrame(rows[:, 1:], steps, ["training", "validation"])

    @property
    def trajectory(self) -> "pd.DataFrame":
        """The estimates at the start and after each step: a row for each loss in `history`.

        In a fit by finite differences, `.attrs["differences_ended"]` is the step that they reached.
        """
        if len(values := self._record.trajectory) < len(self.history):
            raise InputError(
                "This fit has no trajectory: it has too many unknowns, or its file holds none."
            )
        frame = pd.DataFrame(values, pd.RangeIndex(len(values), name="step"), self._record.labels)
        if self._record.reached is not None:
            frame.attrs["differences_ended"] = self._record.reached
        return frame

    @property
    def cost(self) -> "pd.DataFrame":
        """The evaluations, integrator steps and seconds of all the starts, by stage of the search.

        A gradient by differences counts every loss that it takes. Integrator steps are those of
        forward runs, rejected ones included, and NaN where they are not counted.
        """
        stages = pd.Index(self._record.cost, name="stage")
        frame = pd.DataFrame(list(self._record.cost.values()), stages, COSTS, float)
        return frame.astype(dict.fromkeys(COSTS[:2], int))

    @property
    def start_losses(self) -> np.ndarray:
        """The loss reached from each start; infinite where the model failed and stayed so."""
        return self._record.start_losses

    @property
    def optima(self) -> "pd.DataFrame":
        """A row per distinct optimum, best first: its `loss`, its count of `starts`, its estimates.

        If a parameter has one of those two names, the column is `fit.loss` or `fit.starts`.
        """
        labels = self._record.labels
        names = [f"fit.{name}" if name in labels else name for name in ("loss", "starts")]
        return pd.DataFrame(self._record.optima, columns=names + labels).astype({names[1]: int})

    @functools.cached_property
    def _typical(self) -> dict[str, Model]:
        runs = [run.with_constants() for run in self._runs]
        return models_at(runs, self._unknowns, self._record.values)

    @functools.cached_property
    def models(self) -> dict[str, Model]:
        """Each run's model at the estimates, by its name.

        It has the values of its sheet, and its `individual` ones in place of any variability.
        """
        if (own := self._individuals) is None:
            return self._typical
        pairs = zip(self._typical.items(), own.values, strict=True)
        return {name: own.model_of(model, values) for (name, model), values in pairs}

    @functools.cached_property
    def model(self) -> Model:
        """The model at the estimates; in a joint fit, that of the first run without its sheet."""
        first = self._runs[0]
        first = first.with_constants() if len(self._runs) == 1 else first
        return models_at([first], self._unknowns, self._record.values)[first.name]

    @property
    def individual(self) -> "pd.DataFrame":
        """A row per run, with the most probable value of each number that varies, and its `.sd`.

        Those take the typical values and the spreads as known.
        """
        if (own := self._individuals) is None:
            raise InputError("Only a likelihood fit of a model with variability has .individual.")
        columns = [label + end for label in own.labels for end in ("", ".sd")]
        table = np.stack([own.values, own.sds], axis=2).reshape(len(own.values), -1)
        return pd.DataFrame(table, pd.Index(self._record.runs, name="run"), columns)

    @functools.cached_property
    def _individuals(self) -> Individuals | None:
        population = self._known_context and self._known_context.population
        return population.individuals if population else None

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors by name: infinite if the data leave one open, and NaN on a bound.

        After the training of a large network, its weights have none and are taken as known.
        """
        return self._unknowns.by_name(self._uncertainty.stderr)

    @property
    def correlation(self) -> "pd.DataFrame":
        """The correlations of the estimates."""
        return self._square(self._uncertainty.correlation)

    @property
    def covariance(self) -> "pd.DataFrame":
        """The covariances of the estimates, by name. The diagonal holds the squares of `stderr`."""
        stderr = self._uncertainty.stderr
        with np.errstate(invalid="ignore"):
            products = self._uncertainty.correlation * np.outer(stderr, stderr)
        return self._square(np.where(np.eye(len(stderr)), stderr**2, products))

    def _square(self, matrix: np.ndarray) -> "pd.DataFrame":
        labels = self._record.labels
        return pd.DataFrame(matrix, pd.Index(labels, name="parameter"), labels)

    @property
    def rank(self) -> int:
        """How many combinations of the parameters the data determine."""
        return self._uncertainty.rank

    @property
    def unidentified(self) -> list[dict[str, float]]:
        """The directions along which the loss is flat, each as changes by parameter."""
        labels = self._record.labels
        rows = self._uncertainty.flat
        return [{labels[i]: float(row[i]) for i in np.flatnonzero(row)} for row in rows]

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood, without priors. A sum of squares is read as Gaussian errors."""
        return self._criteria.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion. An estimated noise level counts as a parameter."""
        return self._criteria.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, over the number of single measurements."""
        return self._criteria.bic

    def intervals(self, *, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """`(lower, upper)` by name: from the standard errors, or a skewed profile."""
        return self._unknowns.ends_by_name(self._ends(check_level(level)))

    def _ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        values = self._record.values
        return intervals(self._unknowns, values, self._uncertainty, self._profiled(level), level)

    def score(self, data: Runs) -> "pd.DataFrame":
        """The RMSE and bias of the simulation and of the one-step predictions, by output.

        A bias is the mean of prediction less measurement. One-step predictions are a filter's, or
        those of `EquationError`; without either, they are the simulation.

        Args:
            data: Any run, or a list or dict of runs, which gives a row per run and output. Outputs
                that it lacks are left out. A `(model, data)` pair gets the estimates by name.
        """
        return score(self._fitted("A score"), data)

    def predict(self, data_or_times: Any) -> StateEstimate:
        """The states and outputs, with sds that include the uncertainty of the estimates.

        That uncertainty is carried to first order, and is infinite for whatever an unidentified
        direction moves. `plot()` adds the band in which a new measurement should fall. With
        `variability` the run is a new one, narrowed by whichever measurements it has.

        Args:
            data_or_times: A `Data`, whose measurements are all used, as by `smooth`; rows after
                them are a forecast. Or times, which get the start, inputs and events of the fitted
                run and no measurements; for a curve, the values of its one variable. For a joint
                fit, name the run as for `score`.
        """
        record = self._record
        fit, about = self._fitted("A prediction"), (record.start_times, record.has_plain_errors)
        size = self._unknowns.size
        uncertainty = unknown_uncertainty(size) if self._is_trained else self._uncertainty
        result = predict(fit, uncertainty, data_or_times, *about)
        self._warn([note.removeprefix("Warning: ") for note in result._remarks[1:]])
        return result

    def derive(self, function: Callable[[Any], Mapping[str, Any]]) -> Derived:
        """Quantities that follow from the estimates, with their standard errors and intervals.

        Args:
            function: From the parameters `p`, as a model's functions see them, to a dict by name.
                Other numbers are there too, such as `p["initial.X"]` or `p["k[run 2]"]`.
        """
        result = Derived(self._fitted("A derived quantity"), self._uncertainty, function)
        self._warn(result._cautions)
        return result

    def sample(
        self, draws: int = 1000, chains: int = 4, key: Any = 0, *, progress: bool | None = None
    ) -> Posterior:
        """Draw from the posterior by NUTS, which needs the extra `sampling`.

        A `Param` without a prior is flat between its bounds. The chains start around the estimates,
        and so may not find another mode. Ctrl-C keeps the draws so far.

        Args:
            draws: How many each chain keeps, after 350 of warm-up.
            chains: How many chains run, as one batch.
            key: A seed or JAX key.
            progress: As for `fit`.
        """
        self._warn_of_rivals()
        return sample(self._context("A posterior"), draws, chains, key, progress)

    def _fitted(self, what: str) -> Fitted:
        if not math.isfinite(self.loss):
            self._context(what)
        values = self._record.values
        return Fitted(self._unknowns, values, self._runs, self._typical, self._known_context)

    def _warn(self, notes: list[str]) -> None:
        if not self.converged and not self._is_trained:
            notes = [*notes, "The fit has not converged, so this uncertainty may be far off."]
        for note in notes:
            warnings.warn(note, RuntimeWarning, stacklevel=3)
        self._warn_of_rivals(stacklevel=4)

    def _warn_of_rivals(self, stacklevel: int = 3) -> None:
        if len(self._record.optima) > 1 and any(n.startswith(RIVAL) for n in self._findings):
            note = "This holds around the estimates, but the data allow other optima; see .optima."
            warnings.warn(note, RuntimeWarning, stacklevel=stacklevel)

    def profile(
        self, name: str, *, level: float = 0.95, values: Any = (), executor: Executor | None = None
    ) -> Profile:
        """Fix one number at a series of values, refit the rest, and find its interval from that.

        Args:
            name: The number, such as `"mu_max"` or `"k[2]"`.
            level: The interval's confidence level.
            values: A list of values to refit at, as one batch, besides those that find the
                interval. Their losses show in the result's `plot()` and `to_frame()`.
            executor: Where to run that batch; see `fit`.
        """
        return profile(self._context("A profile"), name, check_level(level), values, executor)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        key: Any = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Draw new measurements from the fitted model, and refit each set, as one batch.

        A replicate keeps the data's times, inputs, events and gaps. A likelihood fit draws the
        start and both noises. A least-squares fit adds errors to the predictions, as large
        as the residuals where the noise is not known. Each refit starts from the estimates
        and runs until it converges, by L-BFGS in place of an optax optimiser. Ctrl-C keeps the
        finished replicates.

        Args:
            replicates: How many.
            key: A seed or JAX key. A replicate depends only on it and on its own number.
            executor: As for `fit`.
            progress: As for `fit`.
        """
        self._warn_of_rivals()
        return bootstrap(self._context("A bootstrap"), replicates, key, executor, progress)

    def to_frame(self) -> "pd.DataFrame":
        """A row per number: the estimate, its standard error and its 95 % interval."""
        values, index = self._record.values, pd.Index(self._record.labels, name="parameter")
        if not self._assessable():
            return pd.DataFrame({"estimate": values}, index)
        lower, upper = self._ends(0.95)
        stderr = self._uncertainty.stderr
        columns = {"estimate": values, "stderr": stderr, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates and their uncertainty as versioned JSON, replacing the file whole."""
        write_files({Path(path): to_json(self._summary())})

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        model: Model | Sequence[Model],
        data: Runs | None = None,
        *,
        objective: Any = None,
    ) -> "FitResult":
        """Read a saved fit.

        Args:
            path: The file.
            model: The model that was fitted, or one per run if they differed.
            data: The data that were fitted, with which it can be profiled, sampled, bootstrapped
                and plotted as a fresh fit can. Data that do not give the saved loss are refused.
            objective: The objective, if it holds a function, class or solver of your own.
        """
        record, criteria, uncertainty, profiled, findings, individuals = storage.decode(path)
        file, context = os.fspath(path), None
        runs = with_params_of_errors(record, runs_of(record, model, data), objective, file)
        unknowns = unknowns_of(record, runs, file)
        if data is None and objective is not None:
            raise InputError("The objective is of use only with the data; pass those too.")
        if data is not None and math.isfinite(record.loss):
            context = context_of(record, runs, objective, file)
        result = cls(record, unknowns, runs if context is None else context.problem.runs, context)
        result._criteria, result._findings, result._individuals = criteria, findings, individuals
        if uncertainty is not None and profiled is not None:
            result._uncertainty, result._stored_ends = uncertainty, profiled
        return result

    def _context(self, what: str) -> Assessment:
        if self._known_context is None:
            reason = "was loaded without its data" if math.isfinite(self.loss) else "failed"
            raise InputError(f"{what} cannot be computed for a fit that {reason}.")
        return self._known_context

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        fit = self._context("The uncertainty")
        return given_large(fit) if self._is_trained else fit.uncertainty

    @property
    def _is_trained(self) -> bool:
        """Whether very many unknowns were left where no curvature says anything of them."""
        return len(self._record.learning) > 0 and self._unknowns.size > _MOST_ASSESSED

    @functools.cached_property
    def _profiles(self) -> Profiles:
        return Profiles(self._context("An interval"))

    def _profiled(self, level: float | None = None) -> np.ndarray:
        if self._is_trained:
            return np.full((self._unknowns.size, len(LEVELS), 2), np.nan)
        return self._profiles.ends(level) if self._stored_ends is None else self._stored_ends

    @functools.cached_property
    def _findings(self) -> list[str]:
        if (fit := self._known_context) is None:
            return []
        if not self._assessable():
            return approximation(fit, False) + findings_of(fit)
        labels = self._record.labels
        doubts = rivalry(labels, fit) + roughness(labels, fit.curvature.is_rough)
        return doubts + approximation(fit, True) + findings_of(fit)

    @functools.cached_property
    def _criteria(self) -> Criteria:
        if not math.isfinite(self.loss):
            return Criteria(math.nan, 1, self._unknowns.size)
        return criteria_of(self._context("The likelihood"))

    def _assessable(self) -> bool:
        cheap = self._known_context is not None and self._unknowns.size <= _MOST_ASSESSED
        return cheap or ("_uncertainty" in vars(self) and not self._is_trained)

    def _headline(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their standard errors, NaN where there are none."""
        values = self._record.values + 0 * self.loss
        return values, self._uncertainty.stderr if self._assessable() else np.nan * values

    def _remarks(self) -> list[str]:
        uncertainty = self._uncertainty if self._assessable() else None
        notes = remarks(self._record, self._criteria, uncertainty)
        if uncertainty is None and math.isfinite(self.loss):
            notes.append(on_request(self._unknowns, self._is_trained))
        return notes + self._findings

    def _summary(self) -> dict[str, Any]:
        stored = Stored(self._record, self._criteria, None, None, self._findings, self._individuals)
        if self._assessable():
            stored = stored._replace(uncertainty=self._uncertainty, profiled=self._profiled())
        return storage.encode(stored)

    def _tables(self) -> list[Table]:
        spread = [self._uncertainty.stderr, *self._ends(0.95)] if self._assessable() else []
        tables = [table(self._record, self._unknowns, spread, self._remarks())]
        if (own := self._individuals) is not None:
            model = max(self._typical.values(), key=lambda model: model._structure.varying.size)
            known = (self._uncertainty, spread[1], spread[2]) if spread else None
            tables.append(variability_table(model, own, self._unknowns, self._record.values, known))
        return tables

    def _panels(self) -> list[Panel]:
        if self._known_context is None:
            curve = Curve("loss", np.arange(len(self.history)), self.history)
            panels = [Panel(self._record.objective, [curve], "step")]
        else:
            panels = check_panels(self._known_context) if self._individuals else []
            for objective, run, compared in compared_runs(self._known_context):
                suffix = f" ({run.name})" if len(self._runs) > 1 else ""
                own = self.models[run.name] if self._individuals else None
                panels += run_panels(objective, run, compared, suffix, own)
        if len(self.start_losses) > 1 and math.isfinite(self.loss):
            panels.insert(min(len(panels), MOST_PANELS - 1), starts_panel(self._record))
        return learning_panels(self._record) + panels
