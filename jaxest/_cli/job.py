"""What the commands on a model file share: their options, their inputs, and writing results."""

import dataclasses
import functools
import inspect
import os
import re
import runpy
import sys
import tomllib
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxest as je
from jaxest._errors import InputError, NumericalError, check_type, printable, suggestion

Out = Annotated[
    Path | None, typer.Option(help="The folder for the results.  [default: results/NAME]")
]


def _text(text: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, show_default=False)


Estimates = Annotated[
    Path | None, _text("The results of jaxest fit, whose estimates the model takes.")
]


@dataclasses.dataclass
class Job:
    """A command's arguments, as fields. Those from `time` on are options of `read`."""

    verb: str
    path: Annotated[
        Path,
        typer.Argument(
            metavar="MODEL.py",
            help="A file that defines `model`, and perhaps `method` and `objective`. For "
            "`fit`, it may be a PEtab problem's YAML file, which needs no DATA.",
        ),
    ]
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="DATA...",
            help="Files or folders, merged by time. Under --follow, also an address with mqtt://, "
            "mqtts:// or opc.tcp://.",
        ),
    ] = ()  # type: ignore[assignment]
    out: Out = None
    estimates: Estimates = None
    metadata: Annotated[
        Path | None, _text("A sheet with a row per run: its start, constants and initial values.")
    ] = None
    options: Annotated[
        Path | None, _text("A TOML file of the options below, also by pattern of file names.")
    ] = None
    time: Annotated[
        list[str] | None, _text("The time column; repeat it if the files name it differently.")
    ] = None
    columns: Annotated[list[str] | None, _text("A column to keep; repeat it for more.")] = None
    rename: Annotated[list[str] | None, _text("Rename a column.", metavar="OLD=NEW")] = None
    scale: Annotated[list[str] | None, _text("Multiply a column.", metavar="NAME=FACTOR")] = None
    long: Annotated[
        tuple[str, str] | None, _text("The columns of a long table.", metavar="NAME VALUE")
    ] = None
    missing: Annotated[list[str] | None, _text("A further word or number for no value.")] = None
    censored: Annotated[str | None, _text("What <0.1 is: limit, missing, zero or half.")] = None
    decimal: Annotated[str | None, _text("The decimal sign.")] = None
    dayfirst: Annotated[
        bool | None, _text("The order in 01/02/2024.", "--dayfirst/--monthfirst")
    ] = None
    timezone: Annotated[str | None, _text("The zone of stamps that name none.")] = None
    separator: Annotated[str | None, _text("The character between cells.")] = None
    encoding: Annotated[str | None, _text("The files' encoding.")] = None
    header: Annotated[int | None, _text("The line of the column names; 0 for none.")] = None
    sheet: Annotated[str | None, _text("The sheet of a workbook.")] = None
    time_format: Annotated[str | None, _text("strptime codes, epoch or excel.")] = None
    period: Annotated[float | None, _text("The time between rows, if there is no column.")] = None
    start: Annotated[str | None, _text("The stamp or number that becomes time zero.")] = None
    unit: Annotated[str, typer.Option(help="What stamps become: s, min, h or d.")] = "h"
    before: Annotated[
        list[str] | None, _text("An input until its first value.", metavar="NAME=VALUE")
    ] = None
    t0: Annotated[float | None, _text("The time of the initial state.", "--t0")] = None
    interpolate: Annotated[list[str] | None, _text("An input to interpolate linearly.")] = None

    def __post_init__(self) -> None:
        draw_off_screen()
        given, self.is_petab = list(self.files or ()), self.path.suffix in (".yaml", ".yml")
        self.address = next((own for own in given if re.match(r"[a-z.]+://", own)), None)
        self.paths = [] if self.address else list(map(Path, given))
        if self.address and (len(given) > 1 or self.verb != "filter" or self.metadata):
            raise InputError("An address goes with filter --follow, and with no file or sheet.")
        if not given and not self.is_petab:
            raise typer.BadParameter("at least one data file is needed.", param_hint="DATA...")
        self.folder = check_folder(self.out, f"{self.path.stem}-{self.verb}")
        if any(
            source.is_dir() and source.resolve() == self.folder.resolve() for source in self.paths
        ):
            raise InputError(
                f"The results would be read as data of {self.folder}; choose another --out."
            )
        if self.path.suffix != ".py" and (scripts := [f for f in self.paths if f.suffix == ".py"]):
            raise InputError(f"The model comes first: jaxest {self.verb} {scripts[0]} {self.path}")
        self.names = self._problem() if self.is_petab else model_file(self.path, self.estimates)
        self.model: je.Model = self.names["model"]
        self.method = self.names.get("method")
        self.integrator = getattr(self.method, "integrator", None)

    def _problem(self) -> dict[str, Any]:
        if self.verb != "fit":
            raise InputError("Only jaxest fit takes a PEtab problem; see jaxest.petab.read.")
        given = (f for f in dataclasses.fields(self)[4:] if getattr(self, f.name) != f.default)
        if self.paths or any(given):
            raise InputError(
                "A PEtab problem names its own data, so it takes no files or options for them."
            )
        return _with_estimates(dict(vars(je.petab.read(self.path))), self.estimates)

    @functools.cached_property
    def reading(self) -> dict[str, Any]:
        """The options for `read`. Those of the command line go before those of a file."""
        fields = dataclasses.fields(self)[7:]
        options = {field.name: getattr(self, field.name) for field in fields}
        for name, convert in ("rename", str), ("scale", float), ("before", float):
            options[name] = _pairs(name, options[name] or (), convert)
        options["files"] = None
        defaults = {field.name: field.default for field in fields}
        for name, value in ({} if self.options is None else _toml(self.options)).items():
            if name not in defaults and (isinstance(value, dict) or value is False):
                options["files"] = (options["files"] or {}) | {name: value or None}
            elif name not in defaults:
                raise InputError(
                    f"{self.options} has no option {name!r}; {suggestion(name, defaults)}"
                )
            elif isinstance(options[name], dict):
                check_type(f"{name} in {self.options}", value, dict, "a table by name")
                options[name] = value | options[name]
            elif options[name] == defaults[name]:
                options[name] = value
        from jaxest._model.curves import variables_of

        structure = self.model._structure
        if structure.is_curve and "time" not in variables_of(structure) and not options["time"]:
            options["period"] = options["period"] or 1  # The rows need no time, and no order.
        return options | {"interpolate": options["interpolate"] or False}

    @functools.cached_property
    def _row(self) -> tuple[dict[str, Any], dict[str, float]]:
        """What the sheet says of the one run that the files make up."""
        if self.metadata is None:
            return {}, {}
        from jaxest._data.files.folders import names_of
        from jaxest._data.files.sheet import read_sheet

        (name,) = names_of([self.paths])
        return read_sheet(self.metadata, [name])[name]

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """The options for `read`, with that run's start."""
        return self.reading | self._row[0]

    @property
    def constants(self) -> dict[str, float]:
        return self._row[1]

    @functools.cached_property
    def data(self) -> "je.Data":
        return next(
            iter(je.read_runs([self.paths], metadata=self.metadata, **self.reading).values())
        )

    def runs(self, by: str | None) -> "dict[str, je.Data]":
        return je.read_runs(self.paths, by, metadata=self.metadata, **self.reading)

    def publish(
        self, sections: Mapping[str, Any], runs: "Mapping[str, je.Data] | None" = None
    ) -> None:
        sources = [self.path, *self.paths]
        heading = f"jaxest {self.verb} {' '.join(source.resolve().name for source in sources)}"
        sources += filter(None, [self.metadata, self.options])
        runs, notes = runs or {"": self.data}, list[str]()
        for name, data in runs.items():
            new = [note for note in data.notes if note not in notes]
            notes += [f"[{name}]"] * bool(new and len(runs) > 1) + new
        publish(heading, {"Data": " ".join(notes), **sections}, self.folder, sources)


def with_job(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the arguments of `Job`, which it receives as its first."""
    shared = list(inspect.signature(Job).parameters.values())[1:]
    own = list(inspect.signature(command).parameters.values())[1:]

    def run(**given: Any) -> None:
        command(Job(command.__name__, *(given.pop(p.name) for p in shared)), **given)

    parameters = [*shared[:3], *own, *shared[3:]]
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run


def draw_off_screen() -> None:
    import matplotlib

    matplotlib.use("agg")


def _pairs(option: str, given: Sequence[str], convert: Callable[[str], Any]) -> dict[str, Any]:
    pairs = {}
    for pair in given:
        try:
            name, value = pair.rsplit("=", 1)
            pairs[name] = convert(value)
        except ValueError:
            form = "OLD=NEW" if convert is str else "NAME=NUMBER"
            raise InputError(f"--{option} takes {form}, not {pair!r}.") from None
    return pairs


def _toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML: {error}.") from None


def _with_estimates(names: dict[str, Any], estimates: Path | None) -> dict[str, Any]:
    if estimates is None:
        return names
    from jaxest._cli.estimates import with_estimates

    return names | {"model": with_estimates(names["model"], estimates)}


def model_file(path: Path, estimates: Path | None) -> dict[str, Any]:
    """What the file defines, with any estimates in its model."""
    if not isinstance((names := _execute(path)).get("model"), je.Model):
        raise InputError(f"{path} must define `model`, a jaxest.Model.")
    return _with_estimates(names, estimates)


def _execute(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"There is no model file {path}.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path), run_name="jaxest_model")
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise InputError(f"{path}{''.join(lines[-1:])}: {sentence(error)}") from error


def sentence(error: BaseException) -> str:
    if isinstance(error, InputError | NumericalError):
        return str(error)
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"


def check_folder(out: Path | None, name: str) -> Path:
    """The folder for the results, checked before the work and made only after it."""
    out = out or Path("results") / name
    existing = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {out}: {existing} is not a writable folder.")
    return out


def protect(sources: Sequence[Path], targets: Sequence[Path]) -> None:
    for target in targets:
        if target.exists() and any(s.exists() and target.samefile(s) for s in sources):
            raise InputError(
                f"The results would overwrite the input {target}; choose another --out."
            )


def publish(
    heading: str, sections: Mapping[str, Any], out: Path, sources: Sequence[Path] = ()
) -> None:
    from jaxest._report.files import write_files
    from jaxest._report.page import render

    text, files = render(heading, sections, f"jaxest {je.__version__}")
    protect(sources, [out / name for name in files])
    out.mkdir(parents=True, exist_ok=True)
    write_files({out / name: content for name, content in files.items()})
    print(f"{text}\n\nReport: {printable(str(out / 'report.html'))}")
