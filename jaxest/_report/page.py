"""A report: titled sections as terminal text, as one self-contained HTML page, and as files."""

import base64
import dataclasses
import html
import io
import re
import textwrap
from collections.abc import Mapping
from typing import Any

from jaxest._errors import InputError, printable
from jaxest._lazy import pd, plt
from jaxest._report.display import Displayable
from jaxest._report.files import to_json
from jaxest._report.tables import Table, frame_csv, frame_table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.5rem; }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
p { margin: 0.4rem 0; }
.jaxest { overflow-x: auto; margin-bottom: 1rem; }
table { border-collapse: collapse; margin: 0.5rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.8rem; }
th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f5f5f5; }
img { max-width: 100%; }
footer { margin-top: 3rem; color: #777; font-size: 0.85rem; }
"""


@dataclasses.dataclass
class _Section:
    text: str = ""
    tables: list[Table] = dataclasses.field(default_factory=list)
    figure: Any = None
    frame: Any = None
    summary: dict[str, Any] = dataclasses.field(default_factory=dict)


def _section(title: str, content: Any) -> _Section:
    from matplotlib.figure import Figure

    if isinstance(content, Displayable):
        tables, overview = content._tables(), content._overview(coarse=True)
        return _Section("", tables, overview, content.to_frame(), content._summary())
    if isinstance(content, pd.DataFrame):
        return _Section(tables=[frame_table("", content)], frame=content)
    if isinstance(content, Figure):
        return _Section(figure=content)
    if isinstance(content, str):
        return _Section(content)
    raise InputError(f"The section {title!r} is not a result, a table, a figure or text.")


def _image(title: str, figure: "plt.Figure") -> str:
    out = io.BytesIO()
    figure.savefig(out, format="png", dpi=130, metadata={"Software": None})
    width = round(96 * figure.get_figwidth())
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(out.getvalue()).decode()}"
    return f'<img alt="{html.escape(title)}" width="{width}" src="{source}">'


def render(
    heading: str, contents: Mapping[str, Any], footer: str, reload: int | None = None
) -> tuple[str, dict[str, str]]:
    """The text for the terminal, and the files by name: only the page, if it is to `reload`."""
    printed, body, files = [], [f"<h1>{html.escape(heading)}</h1>"], {}
    for title, content in contents.items():
        section = _section(title, content)
        body.append(f"<h2>{html.escape(title)}</h2>")
        if section.text:
            body.append(f"<p>{html.escape(section.text)}</p>")
        body += [table.html(most=500) for table in section.tables]
        if section.figure is not None:
            body.append(_image(title, section.figure))
        texts = [textwrap.fill(printable(section.text), 100)] if section.text else []
        if texts := texts + [table.text() for table in section.tables]:
            printed.append(f"== {printable(title)} ==\n" + "\n\n".join(texts))
        if section.frame is not None and reload is None:
            stem = re.sub("[^a-z0-9]+", "-", title.lower()).strip("-") or "table"
            while f"{stem}.csv" in files:
                stem += "-more"
            files[f"{stem}.csv"] = "".join(frame_csv(section.frame))
            files[f"{stem}.json"] = to_json(_stored(section))
    files["report.html"] = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        + ("" if reload is None else f'<meta http-equiv="refresh" content="{reload}">')
        + f"<title>{html.escape(heading)}</title><style>{_STYLE}</style></head>\n<body>"
        + "\n".join(body)
        + f"<footer>{html.escape(footer)}</footer></body></html>\n"
    )
    return "\n\n".join(printed), files


def _stored(section: _Section) -> dict[str, Any]:
    """A result's summary. A fit keeps its own format, so that it can be loaded."""
    if "format" in section.summary:
        return section.summary
    tables = [dataclasses.asdict(table) for table in section.tables]
    return {"format": "jaxest-summary", "version": 1, **section.summary, "tables": tables}
