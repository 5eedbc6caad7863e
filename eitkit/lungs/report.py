"""Write an analysis as one HTML page, a JSON file and a table of breaths."""

import base64
import csv
import io
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.common.locks import warnings_ignored
from eitkit.io import Event, files
from eitkit.lungs import figures, measures
from eitkit.lungs.analysis import Analysis
from eitkit.plot.canvas import private_panels

FORMAT_VERSION = 1

_PAGE = Path(__file__).with_name("report.html")
# The player holds the images as so many principal components. A long recording is thinned to this
# many amounts of them, and a fine grid to this many rows and columns: 6 MB of text in all.
_PLAYED_COMPONENTS, _MOST_AMOUNTS, _FINEST_GRID = 20, 2_000_000, 96
_MOST_EVENTS = 500  # on the page; the other files have them all
_WIDTH = 9.0  # inches


def write_report(
    analysis: Analysis,
    stem: files.PathLike,
    *,
    title: str | None = None,
    mesh: Mesh | None = None,
    events: Sequence[Event] = (),
    notes: Sequence[str] = (),
) -> list[Path]:
    """Write <stem>.html, <stem>.json and <stem>.breaths.csv, and return their paths.

    Args:
        title: By default the stem's name.
        mesh: The chest's, to draw the images in its true shape with the electrodes.
        events: Marks in the recording.
        notes: What was assumed on the way, such as a measurement's `notes`.
    """
    title = Path(stem).name if title is None else title
    stated = {"format_version": FORMAT_VERSION, "source": title} | analysis.summary()
    stated["events"] = [{"time": e.frame / analysis.frame_rate, "text": e.text} for e in events]
    contents = {
        ".html": _page(analysis, title, mesh, events, notes),
        ".json": json.dumps(stated | {"notes": list(notes)}, indent=2, allow_nan=False) + "\n",
        ".breaths.csv": _breaths(analysis, events),
    }
    paths = [Path(f"{stem}{ending}") for ending in contents]
    for path, content in zip(paths, contents.values(), strict=True):
        with files.atomic(path) as temporary:
            temporary.write_bytes(content.encode("utf-8", "replace"))
    return paths


def _breaths(analysis: Analysis, events: Sequence[Event]) -> str:
    """Return the CSV text. An event belongs to the first breath that ends after it, or the last."""
    breaths, text = analysis.breaths, io.StringIO()
    named: list[list[str]] = [[] for _ in breaths]
    ends = [breath.end for breath in breaths[:-1]]
    for event in events if breaths else ():
        named[np.searchsorted(ends, event.frame / analysis.frame_rate, "right")].append(event.text)
    writer = csv.writer(text)
    heads = "start_s", "peak_s", "end_s", "tidal_change", "end_expiratory_level"
    writer.writerow(["breath", *heads, "regular", "events"])
    for number, (breath, texts) in enumerate(zip(breaths, named, strict=True), 1):
        values = (f"{value:.8g}" for value in breath[: len(heads)])
        writer.writerow([number, *values, int(breath.regular), _as_text(" | ".join(texts))])
    return text.getvalue()


def _as_text(cell: str) -> str:
    """Return a cell that a spreadsheet will not take for a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _page(
    analysis: Analysis, title: str, mesh: Mesh | None, events: Sequence[Event], notes: Sequence[str]
) -> str:
    rate, count = analysis.frame_rate, len(analysis.times)
    findings = [f"{finding.kind}: {finding.message}" for finding in analysis.findings]
    marks = [f"{event.frame / rate:.1f} s: {event.text}" for event in events[:_MOST_EVENTS]]
    rows = (
        f'<tr><th scope="row">{name}</th><td>{escape(value)}</td><td>{escape(meaning)}</td></tr>'
        for name, value, meaning in measures.table(analysis)
    )
    low, high = figures.box(analysis.breathing.inside.shape, mesh)
    return Template(_PAGE.read_text("utf-8")).substitute(
        title=escape(title),
        extent=f"{count:,} frames at {rate:.4g} per second, {count / rate:,.1f} s",
        findings=_list("ul", findings) or "<p>None.</p>",
        notes=_list("ul", notes),
        events=_list("ol", marks) and f"<h3>Events</h3>{_list('ol', marks)}",
        measures="\n".join(rows),
        aspect=f"{np.divide(*(high - low)):.4f}",
        frames=json.dumps(_frames(analysis)),
        **_pictures(analysis, mesh, events),
    )


def _list(tag: str, items: Iterable[str]) -> str:
    listed = "".join(f"<li>{escape(item)}</li>" for item in items)
    return listed and f"<{tag}>{listed}</{tag}>"


def _pictures(analysis: Analysis, mesh: Mesh | None, events: Sequence[Event]) -> dict[str, str]:
    detail = figures.detail(analysis)
    spans = [slice(None)] + [detail] * (detail != slice(0, len(analysis.times)))
    curve, axes = private_panels(len(spans), 1, (_WIDTH, 2.5))
    for ax, frames in zip(axes, spans, strict=True):
        figures.global_curve(ax, analysis, events, frames)
    tidal, axes = private_panels(1, 1 + (analysis.delay_image is not None), (_WIDTH / 2, 3.5))
    figures.tidal_image(axes[0], analysis, mesh)
    if analysis.delay_image is not None:
        figures.delay_image(axes[1], analysis, mesh)
    regional, axes = private_panels(2 + (analysis.pulse_per_minute is not None), 1, (_WIDTH, 1.8))
    figures.regional_curves(axes, analysis, analysis.regional_curves(), detail)
    return {"curve": _png(curve), "tidal": _png(tidal), "regional": _png(regional)}


def _png(figure: Figure) -> str:
    stream = io.BytesIO()
    with warnings_ignored():  # its lock lets one thread draw at a time
        figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(stream.getvalue()).decode()


def _frames(analysis: Analysis) -> dict[str, Any]:
    """Return what the page's player needs: images = amounts @ patterns, from the emptiest frame."""
    images = analysis.breathing
    step = -(-max(images.inside.shape) // _FINEST_GRID)
    patterns = images.changes(np.eye(len(images.patterns)))[:_PLAYED_COMPONENTS, ::step, ::step]
    curves = (images.curves + analysis.heartbeat.curves)[:, :_PLAYED_COMPONENTS]
    stride = -(-curves.size // _MOST_AMOUNTS)
    ends = [round(breath.end * analysis.frame_rate) for breath in analysis.breaths]
    lowest = sorted(ends or [int(images.level.argmin())], key=images.level.__getitem__)
    amounts = curves[::stride] - curves[lowest[: 1 + len(lowest) // 10]].mean(axis=0)
    units = np.abs(amounts).max(axis=0) / np.iinfo(np.int16).max
    units[units == 0] = 1
    fullest = np.tensordot(amounts[amounts[:, 0].argmax()], patterns, 1)
    palette = matplotlib.colormaps[figures.PALETTE](np.linspace(0, 1, 255), bytes=True)
    return {
        "shape": patterns.shape,
        "first": int(amounts[:, 0].argmax()),
        "seconds": stride / analysis.frame_rate,
        "limit": float(np.nanmax(np.abs(fullest))) or 1.0,
        "patterns": _encoded(patterns * units[:, None, None], "<f4"),
        "amounts": _encoded(np.round(amounts / units), "<i2"),
        "palette": _encoded(palette, "u1"),
    }


def _encoded(values: Array, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
