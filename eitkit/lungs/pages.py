"""What the report of a recording and that of a study share: the page's frame, and its parts."""

import base64
import io
import json
from collections.abc import Callable, Iterable, Mapping
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from eitkit.common.findings import Finding
from eitkit.common.locks import warnings_ignored
from eitkit.io import files
from eitkit.plot.canvas import private_panels

FORMAT_VERSION = 1

_WIDE, _NARROW = 9.0, 3.9  # inches; a phone gets curves that are drawn for its width
_PHONE = "screen and (max-width: 640px)"


def page(name: str, title: str, notes: Iterable[str], **parts: str) -> str:
    """Return the HTML of the template with this name, within the common frame."""
    frame, body = (Path(__file__).with_name(own).read_text("utf-8") for own in ("page.html", name))
    content = Template(body).substitute(parts)
    return Template(frame).substitute(
        parts, title=escape(title), content=content, notes=listed("ul", notes)
    )


def listed(tag: str, items: Iterable[str]) -> str:
    """Return a list of texts, or nothing if there are none."""
    rows = "".join(f"<li>{escape(item)}</li>" for item in items)
    return rows and f"<{tag}>{rows}</{tag}>"


def on_findings(findings: Iterable[tuple[str, Finding]]) -> str:
    """Return the list of findings, each after words for what it is about."""
    return listed("ul", (f"{what}{f.kind}: {f.message}" for what, f in findings)) or "<p>None.</p>"


def curves(draw: Callable[[Any], object], rows: int, height: float, meaning: str) -> str:
    """Return a picture across the page. `draw` gets its axes, one for each row."""
    wide, narrow = _png(draw, rows, (_WIDE, height)), _png(draw, rows, (_NARROW, height + 0.3))
    source = f'<source media="{_PHONE}" srcset="{narrow}">'
    return f'<picture>{source}<img alt="{escape(meaning)}" src="{wide}"></picture>'


def tile(draw: Callable[[Any], object], meaning: str, dpi: int = 150) -> str:
    """Return a small picture, of which a row holds as many as fit. `draw` gets its axes."""
    source = _png(lambda axes: draw(axes[0]), 1, (_NARROW, 3.1), dpi)
    return f'<img alt="{escape(meaning)}" src="{source}">'


def as_json(values: Mapping[str, Any]) -> str:
    """Return the text of a JSON file, with its format's version."""
    return (
        json.dumps({"format_version": FORMAT_VERSION, **values}, indent=2, allow_nan=False) + "\n"
    )


def write(contents: Mapping[Path, str]) -> list[Path]:
    """Write each text to its file, and return their paths."""
    for path, content in contents.items():
        with files.atomic(path) as temporary:
            temporary.write_bytes(content.encode("utf-8", "replace"))
    return list(contents)


def _png(
    draw: Callable[[Any], object], rows: int, size: tuple[float, float], dpi: int = 150
) -> str:
    (figure, axes), stream = private_panels(rows, 1, size), io.BytesIO()
    draw(axes)
    with warnings_ignored():  # its lock lets one thread draw at a time
        figure.savefig(stream, format="png", dpi=dpi, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
