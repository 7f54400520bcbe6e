"""The commands."""

import enum
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxest as je
from jaxest._cli.job import (
    Estimates,
    Job,
    Out,
    check_folder,
    draw_off_screen,
    model_file,
    publish,
    sentence,
    with_job,
)
from jaxest._data.files.remarks import Disagreement
from jaxest._errors import InputError, NumericalError, printable, suggestion

NOT_CONVERGED = 3
_MOST_PREDICTED = 12

app = typer.Typer(
    help="Estimate the states and parameters of process models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class ObjectiveName(enum.StrEnum):
    LIKELIHOOD = "likelihood"
    LEAST_SQUARES = "least-squares"
    EQUATION_ERROR = "equation-error"


def _show_version(wanted: bool) -> None:
    if wanted:
        from jaxest._cli.installation import describe

        print(f"jaxest {je.__version__}", flush=True)  # Whatever else is broken.
        print(describe())
        raise typer.Exit


_VERSION_HELP = "Show versions, devices and the back end."
_VERSION = typer.Option("--version", callback=_show_version, is_eager=True, help=_VERSION_HELP)


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    pass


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
        raise InputError(f"There is no problem named {problem!r}; {hint}")
    out = check_folder(out, problem)
    draw_off_screen()
    study = problems[problem].load()
    about = (importlib.import_module(problems[problem].module).__doc__ or problem).strip()
    publish(about.splitlines()[0].rstrip("."), study(full=full), out)


@app.command()
@with_job
def filter(
    job: Job,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep reading as the files grow; resume if stopped.")
    ] = False,
    window: Annotated[
        float | None, typer.Option(help="With --follow: how late a row may be.")
    ] = None,
    idle: Annotated[
        float | None, typer.Option(help="With --follow: stop after this many quiet seconds.")
    ] = None,
    node: Annotated[
        list[str] | None, typer.Option(metavar="NAME=NODE", help="An OPC UA node to read.")
    ] = None,
    publish: Annotated[
        list[str] | None,
        typer.Option(help="An MQTT topic for the estimates; or NAME=NODE, for each to write."),
    ] = None,
    trust: Annotated[
        Path | None,
        typer.Option(help="The certificate of the broker's authority, or the server's."),
    ] = None,
    certificate: Annotated[Path | None, typer.Option(help="This client's certificate.")] = None,
    key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
) -> None:
    """Estimate the states from the measurements up to each time."""
    options = node or (), publish or (), trust, certificate, key
    if any(options) and not job.address:
        raise InputError("--node, --publish and certificates go with an address, and not a file.")
    if follow:
        from jaxest._cli import follow as following
        from jaxest._cli.plant.link import Access

        following.follow(job, window, idle, Access(job.address, *options) if job.address else None)
    elif (window, idle, job.address) != (None, None, None):
        raise InputError("--window and --idle go with --follow, and so does an address.")
    else:
        job.publish({"States": je.filter(job.model, job.data, method=job.method)})


@app.command()
def export(
    path: Annotated[
        Path, typer.Argument(metavar="MODEL.py", help="It defines `model`, and perhaps `method`.")
    ],
    target: Annotated[Path, typer.Argument(metavar="FILE", help="sensor.c or sensor.fmu.")],
    estimates: Estimates = None,
) -> None:
    """Write the model's filter as C, or as an FMU."""
    names = model_file(path, estimates)
    for file in je.export(names["model"], target, method=names.get("method")):
        print(printable(f"Wrote {file}"))


@app.command()
@with_job
def smooth(job: Job) -> None:
    """Estimate the states from all the measurements."""
    job.publish({"States": je.smooth(job.model, job.data, method=job.method)})


@app.command()
@with_job
def simulate(
    job: Job,
    seed: Annotated[int | None, typer.Option(help="Draw the noise, with this seed.")] = None,
) -> None:
    """Run the model at the data's times, under the data's inputs."""
    simulation = je.simulate(job.model, job.data, key=seed, integrator=job.integrator)
    job.publish({"Simulation": simulation})


@app.command()
@with_job
def fit(
    job: Job,
    objective: Annotated[
        ObjectiveName | None,
        typer.Option(help="By default the file's `objective`, or the likelihood."),
    ] = None,
    starts: Annotated[int, typer.Option(help="How many starts to search from.")] = 1,
    max_steps: Annotated[int, typer.Option(help="The most optimiser steps per start.")] = 1000,
    runs: Annotated[
        bool, typer.Option("--runs", help="Each file is a run, as each folder is.")
    ] = False,
    by: Annotated[str | None, typer.Option(help="The column that names the runs.")] = None,
) -> None:
    """Estimate the model's Params. The exit status is 3 if the fit does not converge."""
    if job.is_petab and (runs or by or objective not in (None, ObjectiveName.LIKELIHOOD)):
        raise InputError("A PEtab problem states its own runs and objective.")
    chosen = None if objective and not job.is_petab else job.names.get("objective")
    if objective is ObjectiveName.LEAST_SQUARES:
        chosen = je.LeastSquares(integrator=job.integrator)
    elif objective is ObjectiveName.EQUATION_ERROR:
        chosen = je.EquationError(integrator=job.integrator)
    elif chosen is None and (objective or job.method):
        chosen = je.Likelihood(job.method)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged|Interrupted")  # The table says so.
        warnings.simplefilter("error", Disagreement)
        try:
            # A curve has no time to merge files by.
            runs |= job.model._structure.is_curve and len(job.paths) > 1
            runs |= job.metadata is not None or any(source.is_dir() for source in job.paths)
            if job.is_petab:
                data = job.names["runs"]
            else:
                data = job.runs(by) if runs or by else {"run 1": job.data}
        except Disagreement as error:
            raise InputError(str(error).replace(", where both values were kept", "")) from None
        result = je.fit(job.model, data, objective=chosen, starts=starts, max_steps=max_steps)
    individual = {"Individual": result.individual} if result._individuals else {}
    job.publish({"Fit": result, **individual, **_predictions(result, data)}, data)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _predictions(result: "je.FitResult", runs: "dict[str, je.Data]") -> dict[str, Any]:
    """A section with bands for each of the first runs. A failure must not lose the fit."""
    from jaxest._fitting.pictures import densely

    sections: dict[str, Any] = {}
    for name, data in list(runs.items())[:_MOST_PREDICTED] if result._assessable() else ():
        title = "Prediction" if len(runs) == 1 else f"Prediction of {name}"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # The tables say so.
                sections[title] = result.predict({name: densely(result.models[name], data)})
        except (InputError, NumericalError) as error:
            sections[title] = f"There are no bands. {error}"
    return sections


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {printable(str(message))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A failure is one line on stderr, unless JAXEST_DEBUG is set."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Python 3.15 says this of any script that is run by its path and then has a traceback.
            warnings.filterwarnings("ignore", "Module globals is missing", DeprecationWarning)
            app(arguments, prog_name="jaxest")
    except Exception as error:
        if os.environ.get("JAXEST_DEBUG"):
            raise
        print(f"Error: {printable(sentence(error))}", file=sys.stderr)
        sys.exit(1)
