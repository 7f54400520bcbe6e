"""The command line."""

import contextlib
import enum
import os
import runpy
import sys
import traceback
import warnings
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

import jaxest as je
from jaxest._errors import suggestion
from jaxest._report.files import write_files
from jaxest._report.page import render
from jaxest._report.tables import printable

NOT_CONVERGED = 3

app = typer.Typer(
    help="Estimate the states and parameters of process models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL.py", help="A file that defines `model`.")]
DataFiles = Annotated[list[Path], typer.Argument(metavar="DATA...", help="Files, merged by time.")]
Out = Annotated[
    Path | None, typer.Option(help="The folder for the results.  [default: results/NAME]")
]
Time = Annotated[str | None, typer.Option(help="The time column.  [default: the first]")]
T0 = Annotated[float | None, typer.Option("--t0", help="The time of the initial state.")]
Interpolate = Annotated[list[str] | None, typer.Option(help="An input to interpolate linearly.")]


class Objective(enum.StrEnum):
    LIKELIHOOD = "likelihood"
    LEAST_SQUARES = "least-squares"
    EQUATION_ERROR = "equation-error"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxest {je.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    import matplotlib

    matplotlib.use("agg")
    _keep_compiled_code()


def _keep_compiled_code() -> None:
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxest"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@app.command()
def run(
    problem: Annotated[str, typer.Argument(metavar="PROBLEM", help="A study, such as ccix.")],
    out: Out = None,
    full: Annotated[
        bool, typer.Option("--full", help="Run the whole study, which is slower.")
    ] = False,
) -> None:
    """Run a published study and write its report."""
    problems = metadata.entry_points(group="jaxest.problems")
    if problem not in problems.names:
        hint = suggestion(problem, sorted(problems.names))
        raise je.InputError(f"There is no problem named {problem!r}; {hint}")
    out = _folder(out, problem)
    _publish(f"jaxest run {problem}", problems[problem].load()(full=full), out)


@app.command()
def filter(
    model: ModelFile,
    data: DataFiles,
    out: Out = None,
    time: Time = None,
    t0: T0 = None,
    interpolate: Interpolate = None,
) -> None:
    """Estimate the states from the measurements up to each time."""
    job = _Job("filter", model, data, out, time, t0, interpolate)
    job.publish("States", je.filter(job.model, job.data, method=job.names.get("method")))


@app.command()
def smooth(
    model: ModelFile,
    data: DataFiles,
    out: Out = None,
    time: Time = None,
    t0: T0 = None,
    interpolate: Interpolate = None,
) -> None:
    """Estimate the states from all the measurements."""
    job = _Job("smooth", model, data, out, time, t0, interpolate)
    job.publish("States", je.smooth(job.model, job.data, method=job.names.get("method")))


@app.command()
def simulate(
    model: ModelFile,
    data: DataFiles,
    out: Out = None,
    time: Time = None,
    t0: T0 = None,
    interpolate: Interpolate = None,
    seed: Annotated[int | None, typer.Option(help="Draw the noise, with this seed.")] = None,
) -> None:
    """Run the model at the data's times, under the data's inputs."""
    job = _Job("simulate", model, data, out, time, t0, interpolate)
    job.publish("Simulation", je.simulate(job.model, job.data, key=seed, integrator=job.integrator))


@app.command()
def fit(
    model: ModelFile,
    data: DataFiles,
    out: Out = None,
    time: Time = None,
    t0: T0 = None,
    interpolate: Interpolate = None,
    objective: Annotated[
        Objective | None, typer.Option(help="By default the file's `objective`, or the likelihood.")
    ] = None,
    starts: Annotated[int, typer.Option(help="How many starts to search from.")] = 1,
    max_steps: Annotated[int, typer.Option(help="The most optimiser steps per start.")] = 1000,
) -> None:
    """Estimate the model's Params. The exit status is 3 if the fit does not converge."""
    job = _Job("fit", model, data, out, time, t0, interpolate)
    chosen = None if objective else job.names.get("objective")
    if objective is Objective.LEAST_SQUARES:
        chosen = je.LeastSquares(integrator=job.integrator)
    elif objective is Objective.EQUATION_ERROR:
        chosen = je.EquationError(integrator=job.integrator)
    elif chosen is None:
        chosen = je.Likelihood(job.names.get("method"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged|Interrupted")  # The table says so.
        result = je.fit(job.model, job.data, objective=chosen, starts=starts, max_steps=max_steps)
    job.publish("Fit", result)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


class _Job:
    """A model file and its data."""

    def __init__(
        self,
        verb: str,
        path: Path,
        files: Sequence[Path],
        out: Path | None,
        time: str | None,
        t0: float | None,
        interpolate: Sequence[str] | None,
    ) -> None:
        self._out, self._sources = _folder(out, f"{path.stem}-{verb}"), [path, *files]
        self._heading = f"jaxest {verb} {' '.join(source.name for source in self._sources)}"
        self.names = _execute(path)
        if not isinstance(self.names.get("model"), je.Model):
            raise je.InputError(f"{path} must define `model`, a jaxest.Model.")
        self.model: je.Model = self.names["model"]
        self.integrator = getattr(self.names.get("method"), "integrator", None)
        self.data = je.read(files, time=time, t0=t0, interpolate=interpolate or False)

    def publish(self, title: str, result: Any) -> None:
        _publish(self._heading, {title: result}, self._out, self._sources)


def _execute(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise je.InputError(f"There is no model file {path}.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path), run_name="jaxest_model")
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise je.InputError(f"{path}{''.join(lines[-1:])}: {_sentence(error)}") from error


def _folder(out: Path | None, name: str) -> Path:
    """The folder for the results, checked before the work and made only after it."""
    out = out or Path("results") / name
    existing = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise je.InputError(f"Cannot write to {out}: {existing} is not a writable folder.")
    return out


def _publish(
    heading: str, sections: Mapping[str, Any], out: Path, sources: Sequence[Path] = ()
) -> None:
    text, files = render(heading, sections, f"jaxest {je.__version__}")
    print(text)
    for name in files:
        if any((out / name).exists() and (out / name).samefile(source) for source in sources):
            raise je.InputError(
                f"The results would overwrite the input {out / name}; choose another --out."
            )
    out.mkdir(parents=True, exist_ok=True)
    write_files({out / name: content for name, content in files.items()})
    print(f"\nReport: {printable(str(out / 'report.html'))}")


def _sentence(error: BaseException) -> str:
    if isinstance(error, je.InputError | je.NumericalError):
        return str(error)
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A failure is one line on stderr, unless JAXEST_DEBUG is set."""
    try:
        app(arguments, prog_name="jaxest")
    except Exception as error:
        if os.environ.get("JAXEST_DEBUG"):
            raise
        print(f"Error: {printable(_sentence(error))}", file=sys.stderr)
        sys.exit(1)
