"""Write an analysis as one HTML page, a JSON file and a table of breaths."""

import base64
import json
from collections.abc import Iterator, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.io import Event, files
from eitkit.lungs import figures, measures, pages, tables
from eitkit.lungs.analysis import Analysis

# The player holds the images as so many principal components. A long recording is thinned to this
# many amounts of them, and a fine grid to this many rows and columns: 6 MB of text in all.
_PLAYED_COMPONENTS, _MOST_AMOUNTS, _FINEST_GRID = 20, 2_000_000, 96
_MOST_EVENTS = 500  # on the page; the other files have them all


def write_report(
    analysis: Analysis,
    stem: files.PathLike,
    *,
    title: str | None = None,
    mesh: Mesh | None = None,
    events: Sequence[Event] = (),
    notes: Sequence[str] = (),
    limit: float | None = None,
) -> list[Path]:
    """Write <stem>.html, <stem>.json and <stem>.breaths.csv, and return their paths.

    Args:
        title: By default the stem's name.
        mesh: The chest's, to draw the images in its true shape with the electrodes.
        events: Marks in the recording.
        notes: What was assumed on the way, such as a measurement's `notes`.
        limit: The end of the images' colour scale, so that reports can share it.
    """
    title = Path(stem).name if title is None else title
    first, last = (round(time * analysis.frame_rate) for time in analysis.times[[0, -1]])
    events = [event for event in events if first <= event.frame <= last]
    stated = {"source": title} | analysis.summary()
    stated["events"] = [{"time": e.frame / analysis.frame_rate, "text": e.text} for e in events]
    contents = {
        ".html": _page(analysis, title, mesh, events, notes, limit),
        ".json": pages.as_json(stated | {"notes": list(notes)}),
        ".breaths.csv": tables.of_breaths(analysis, events),
    }
    return pages.write({Path(f"{stem}{ending}"): text for ending, text in contents.items()})


def _page(
    analysis: Analysis,
    title: str,
    mesh: Mesh | None,
    events: Sequence[Event],
    notes: Sequence[str],
    limit: float | None,
) -> str:
    rate, count = analysis.frame_rate, len(analysis.times)
    marks = [f"{event.frame / rate:.1f} s: {event.text}" for event in events[:_MOST_EVENTS]]
    rows = (
        f'<tr><th scope="row">{name}</th><td>{escape(value)}</td><td>{escape(meaning)}</td></tr>'
        for name, value, meaning in measures.table(analysis)
    )
    low, high = figures.box(analysis.breathing.inside.shape, mesh)
    return pages.page(
        "report.html",
        f"Lung report: {title}",
        notes,
        extent=f"{count:,} frames at {rate:.4g} per second, {count / rate:,.1f} s",
        findings=pages.on_findings(("", finding) for finding in analysis.findings),
        events=pages.listed("ol", marks) and f"<h3>Events</h3>{pages.listed('ol', marks)}",
        measures="\n".join(rows),
        aspect=f"{np.divide(*(high - low)):.4f}",
        frames=json.dumps(_frames(analysis, limit)),
        tidal="".join(_tiles(analysis, mesh, limit)),
        **_curves(analysis, events),
    )


def _curves(analysis: Analysis, events: Sequence[Event]) -> dict[str, str]:
    detail = figures.detail(analysis)
    spans = [slice(None)] + [detail] * (detail != slice(0, len(analysis.times)))

    def whole_and_detail(axes: Any) -> None:
        for ax, frames in zip(axes, spans, strict=True):
            figures.global_curve(ax, analysis, events, frames)

    curves, rows = analysis.regional_curves(), 2 + (analysis.pulse_per_minute is not None)
    regional = partial(figures.regional_curves, analysis=analysis, curves=curves, detail=detail)
    return {
        "curve": pages.curves(whole_and_detail, len(spans), 2.5, "The mean impedance over time"),
        "regional": pages.curves(regional, rows, 1.8, "The curves of the layers and the quadrants"),
    }


def _tiles(analysis: Analysis, mesh: Mesh | None, limit: float | None) -> Iterator[str]:
    tidal = partial(figures.tidal_image, analysis=analysis, mesh=mesh, limit=limit)
    yield pages.tile(tidal, "The mean change over an inspiration")
    for image, draw, meaning in [
        (analysis.ventilation_image, figures.silent_spaces, "The lungs' silent spaces"),
        (analysis.delay_image, figures.delay_image, "The delay of each region"),
        (analysis.time_constant_image, figures.time_constants, "Each region's time constant"),
    ]:
        if image is not None:
            yield pages.tile(partial(draw, analysis=analysis, mesh=mesh), meaning)


def _frames(analysis: Analysis, limit: float | None = None) -> dict[str, Any]:
    """Return what the page's player needs: images = amounts @ patterns, from the emptiest frame."""
    images = analysis.breathing
    step = -(-max(images.inside.shape) // _FINEST_GRID)
    patterns = images.changes(np.eye(len(images.patterns)))[:_PLAYED_COMPONENTS, ::step, ::step]
    curves = (images.curves + analysis.heartbeat.curves)[:, :_PLAYED_COMPONENTS]
    stride = -(-curves.size // _MOST_AMOUNTS)
    ends = [analysis._frame_at(breath.end) for breath in analysis.breaths]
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
        "start": analysis.start,
        "limit": limit or float(np.nanmax(np.abs(fullest))) or 1.0,
        "patterns": _encoded(patterns * units[:, None, None], "<f4"),
        "amounts": _encoded(np.round(amounts / units), "<i2"),
        "palette": _encoded(palette, "u1"),
    }


def _encoded(values: Array, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
