"""A filter as a co-simulation unit of FMI 2.0."""

import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree as tree

from jaxest._errors import InputError
from jaxest._export.c_filter import MARK, CFilter, template

_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_OF_FIELDS = {"state": "{}", "state_sd": "{}.sd", "innovation": "innovation.{}"}
_OF_FIELDS |= {"output": "output.{}", "output_sd": "output.{}.sd"}
_OF_FIELDS |= {"individual": "individual.{}", "individual_sd": "individual.{}.sd"}


def _variables(code: CFilter) -> Iterator[tuple[str, str, float | None] | None]:
    """The name, causality and start of each of a unit's doubles; None for a spare one."""
    names, nothing = code.names, float("nan")
    yield from ((name, "input", nothing) for name in names["input"])
    yield from ((f"measured.{name}", "input", nothing) for name in names["output"])
    yield from ((n, "parameter", x) for n, x in zip(names["param"], code.values, strict=True))
    yield from (None, ("filter.t0", "parameter", nothing), ("filter.time", "output", None))
    for field, kind in code.fields.items():
        own = map(_OF_FIELDS[field].format, names[kind]) if kind else [f"filter.{field}"]
        yield from ((name, "output", None) for name in own)


def _description(code: CFilter, guid: str, sources: list[str]) -> bytes:
    about = "A step takes the row at its start, and the outputs are the estimate for that time."
    root = tree.Element("fmiModelDescription", fmiVersion="2.0", modelName=code.stem, guid=guid)
    root.attrib |= {"description": about, "generationTool": MARK.split()[-1]}
    abilities = "canHandleVariableCommunicationStepSize canGetAndSetFMUstate canSerializeFMUstate"
    flags = dict.fromkeys([*abilities.split(), "canNotUseMemoryManagementFunctions"], "true")
    files = tree.SubElement(
        tree.SubElement(root, "CoSimulation", flags, modelIdentifier=code.prefix), "SourceFiles"
    )
    files.extend(tree.Element("File", name=name) for name in sources)
    variables, taken = tree.SubElement(root, "ModelVariables"), {"time"}
    structure = tree.SubElement(root, "ModelStructure")
    lists = [tree.SubElement(structure, name) for name in ("Outputs", "InitialUnknowns")]
    for place, variable in enumerate(_variables(code)):
        if variable is None:
            continue
        name, causality, start = variable
        while name in taken:
            name += "_"
        taken.add(name)
        variability = "tunable" if causality == "parameter" else "discrete"
        own = {"valueReference": str(place), "causality": causality, "variability": variability}
        real = tree.SubElement(tree.SubElement(variables, "ScalarVariable", own, name=name), "Real")
        if start is not None:
            real.set("start", "NaN" if start != start else repr(float(start)))
        for unknowns in lists if causality == "output" else ():
            tree.SubElement(unknowns, "Unknown", index=str(len(variables)), dependencies="")
    tree.indent(root)
    return bytes(tree.tostring(root, "UTF-8", xml_declaration=True))


def _binary(code: CFilter, files: dict[str, str], sources: list[str]) -> dict[str, bytes]:
    """The library for this machine by its place in the archive, if there is a compiler."""
    compiler = shlex.split(os.environ.get("CC", ""))
    compiler = compiler or list(filter(None, map(shutil.which, ("cc", "gcc", "clang"))))[:1]
    if not compiler or not shutil.which(compiler[0]) or sys.platform not in _PLATFORMS:
        note = "There is no C compiler, so the unit has only its sources; set CC to one."
        warnings.warn(note, RuntimeWarning, stacklevel=4)
        return {}
    system, ending = _PLATFORMS[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        options = "-std=c99 -O2 -shared -fPIC -o library".split()
        command = [*compiler, *options, *(f"./{name}" for name in sources), "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            raise InputError(f"{compiler[0]} could not build the unit: {done.stderr[-500:]}")
        library = next(Path(folder).glob("library*")).read_bytes()
    return {f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{code.prefix}{ending}": library}


def unit_of(code: CFilter) -> bytes:
    texts = code.files()
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, texts['.h'] + texts['.c'])}}}"
    files = {code.stem + ending: texts[ending] for ending in (".h", ".c")}
    files[f"{code.stem}_unit.c"] = template("unit.c").substitute(code.common(), guid=guid)
    sources, archive = [name for name in files if name.endswith(".c")], io.BytesIO()
    contents = {"modelDescription.xml": _description(code, guid, sources)}
    contents |= {f"sources/{name}": text.encode() for name, text in files.items()}
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as unit:
        for name, content in (contents | _binary(code, files, sources)).items():
            unit.writestr(name, content)
    return archive.getvalue()
