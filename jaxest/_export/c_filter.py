"""The files of a filter in C: the step of `Online`, printed, and the code around it."""

import re
import string
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxest._compile import c_function, literal
from jaxest._errors import printable
from jaxest._filters.method import Method
from jaxest._filters.online.row_stepper import memory_after, memory_before
from jaxest._loss.loss import put
from jaxest._loss.parameters.unknowns import Unknown, flatten
from jaxest._model.model import Model, for_values
from jaxest._names import Layout

MARK = "Written by jaxest"


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct endings for C names. A name that is one already keeps it."""
    names, found = list(names), []
    taken = {name for name in names if re.fullmatch(r"\w+", name, re.ASCII)}
    for name in names:
        if name not in taken or name in found:
            words = (c if c.isascii() else _spelled(c) for c in unicodedata.normalize("NFKD", name))
            stem = re.sub(r"\W+", "_", "".join(words)).strip("_") or "unnamed"
            numbered = (f"{stem}_{k}" if k > 1 else stem for k in range(1, len(taken) + 2))
            taken.add(name := next(own for own in numbered if own not in taken))
        found.append(name)
    return found


def _spelled(character: str) -> str:
    if not character.isalpha():
        return "" if unicodedata.combining(character) else "_"
    return unicodedata.name(character, "_").split()[-1].lower()


def _quoted(name: str) -> str:
    """A string in which no character can end it, or start a trigraph or a comment."""
    safe = (string.ascii_letters + string.digits + " _.,()[]+-").encode()
    return '"' + "".join(chr(b) if b in safe else f"\\{b:03o}" for b in name.encode()) + '"'


def template(name: str) -> string.Template:
    return string.Template(resources.files(__package__).joinpath("templates", name).read_text())


class CFilter:
    """A filter's text in C.

    Attributes:
        names: The labels of the states, inputs (with the events), outputs and params; and of the
            numbers that are a run's own, if any vary.
        values: Those of the params.
    """

    def __init__(self, model: Model, method: Method, stem: str) -> None:
        self.stem, self.prefix = stem, identifiers([stem])[0]
        self.prefix = self.prefix if self.prefix[0].isalpha() else f"filter_{self.prefix}"
        structure = model._structure
        self._model, self._method = (
            for_values(model, method._differentiates),
            method._captured_for(model),
        )
        own = dict(enumerate(zip(structure.entries, model._values, strict=True)))
        own = {k: (e, x) for k, (e, x) in own.items() if x and all(v.dtype.kind == "f" for v in x)}
        self._entries = tuple(own)
        self.values = np.r_[(*(flatten(e, list(map(np.asarray, x))) for e, x in own.values()), [])]
        labels = {
            "state": structure.all_states.labels,
            "input": structure.inputs + structure.event_names,
            "output": structure.outputs.labels,
            "param": [label for e, _ in own.values() for label in Unknown(e.name, e, 0).labels],
        }
        labels |= {"individual": structure.varying.labels} if structure.has_effect_states else {}
        self.names = {kind: list(map(printable, names)) for kind, names in labels.items()}
        self.held = len(structure.inputs)
        """How many of the inputs hold from row to row, as events do not."""

    def _functions(self) -> dict[str, Any]:
        width = 1 + len(self.names["input"]) + len(self.names["output"])

        def model_at(params: Array) -> Model:
            return put(self._model, self._entries, params)

        found = jax.eval_shape(
            lambda row: memory_before(self._model, self._method, row), np.zeros(width)
        )
        layout = Layout.of(found[0])

        def begin(params: Array, row: Array) -> dict[str, Array]:
            memory, ok = memory_before(model_at(params), self._method, row)
            ok &= jnp.isfinite(memory["mean"]).all()
            return {"memory": layout.pack(memory), "ok": jnp.where(ok, 1.0, 0.0)[None]}

        def advance(params: Array, before: Array, row: Array) -> dict[str, Array]:
            memory, ok, shown = memory_after(
                model_at(params), self._method, layout.unpack(before), row
            )
            estimate = jnp.concatenate([jnp.ravel(shown[name]) for name in self.fields])
            ok = jnp.where(ok, 1.0, 0.0)[None]
            return {"estimate": estimate, "memory": layout.pack(memory), "ok": ok}

        count = len(self.values)
        first = c_function("begin", begin, params=count, row=width)
        step = c_function("advance", advance, params=count, before=layout.size, row=width)
        return {"functions": f"{first.text}\n\n{step.text}", "memory": layout.size}

    @property
    def fields(self) -> dict[str, str | None]:
        """Those of an estimate, each with the kind of its entries, or None for one number."""
        kinds = (kind for kind in ("state", "output", "individual") if kind in self.names)
        moments = {kind + end: kind for kind in kinds for end in ("", "_sd")}
        return {**moments, "innovation": "output", "nis": None, "log_likelihood": None}

    def _declarations(self) -> tuple[str, str]:
        """The names, for the header and for the source."""
        header, source, own = [], [], self.prefix
        for kind, names in self.names.items():
            listed = [f"{own}_{kind}_{name}" for name in identifiers(names)] + [f"{own}_n_{kind}s"]
            header.append("enum {\n  " + ",\n  ".join(listed) + "\n};")
            longest = 1 + max((len(name.encode()) for name in names), default=0)
            table = f"const char {own}_names_of_{kind}s[{own}_n_{kind}s + 1][{longest}]"
            header.append(f"extern {table};\n")
            source.append(f"{table} = {{{', '.join(map(_quoted, [*names, '']))}}};")
        return "\n".join(header), "\n".join(source)

    def common(self) -> dict[str, Any]:
        mark = f"{MARK}; a new export replaces this file."
        return {"p": self.prefix, "stem": self.stem, "mark": mark, "held": self.held}

    def files(self) -> dict[str, str]:
        """The text by the ending of each file's name."""
        (names, tables), integrator = self._declarations(), self._method.integrator  # type: ignore[attr-defined]
        fields = (
            f"  double {name}{f'[{self.prefix}_n_{kind}s]' if kind else ''};"
            for name, kind in self.fields.items()
        )
        structure, steps = self._model._structure, integrator.steps or integrator.max_steps
        limit = f"A row takes at most {steps} steps of the integrator." * bool(structure.drift)
        parts: Mapping[str, Any] = {
            **self.common(),
            **self._functions(),
            "method": type(self._method).__name__,
            "names": names,
            "tables": tables,
            "fields": "\n".join(fields),
            "values": ", ".join(map(literal, [*self.values, 0])),
            "limit": limit or "A row takes one step of the model for each dt that has passed.",
        }
        endings: Sequence[str] = ".h", ".c", "_example.c"
        return {end: template(f"filter{end}").substitute(parts) for end in endings}
