"""Analyses as CSV text: a row for each breath, or for each recording or step."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from eitkit.io import Event
from eitkit.lungs.analysis import Analysis

_CENTRE = ("from_right", "from_front")


def of_breaths(analysis: Analysis, events: Sequence[Event]) -> str:
    """Return the table of breaths. An event is in the first that ends after it, or in the last."""
    breaths = analysis.breaths
    named: list[list[str]] = [[] for _ in breaths]
    ends = [breath.end for breath in breaths[:-1]]
    for event in events if breaths else ():
        named[np.searchsorted(ends, event.frame / analysis.frame_rate, "right")].append(event.text)
    heads = "start_s", "peak_s", "end_s", "tidal_change", "end_expiratory_level"
    rows = [
        [number, *breath[: len(heads)], int(breath.regular), " | ".join(texts)]
        for number, (breath, texts) in enumerate(zip(breaths, named, strict=True), 1)
    ]
    return _text([["breath", *heads, "regular", "events"], *rows])


def of_summaries(summaries: Sequence[Mapping[str, Any]]) -> str:
    """Return a row for each summary, with a column for each number. What is unknown is empty."""
    rows = [dict(_cells(summary)) for summary in summaries]
    heads = list(dict.fromkeys(head for row in sorted(rows, key=len, reverse=True) for head in row))
    heads = [head for head in heads if not any(other.startswith(f"{head}.") for other in heads)]
    return _text([heads, *([row.get(head) for head in heads] for row in rows)])


def _cells(summary: Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
    for name, value in summary.items():
        if name == "findings":
            yield name, " | ".join(dict.fromkeys(finding["kind"] for finding in value))
        elif isinstance(value, dict | tuple):
            parts = value.items() if isinstance(value, dict) else zip(_CENTRE, value, strict=True)
            yield from ((f"{name}.{part.replace(' ', '_')}", own) for part, own in parts)
        else:
            yield name, value


def _text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """Return a cell. A spreadsheet will not take its text for a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return f"{value:.8g}" if isinstance(value, float) else value
