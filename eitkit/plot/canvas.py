"""Figures, axes and colours that all plots share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from eitkit.common.arrays import Array

_PRIVATE = ContextVar("private", default=False)


def panels(rows: int, columns: int, size: tuple[float, float] = (3.9, 3.2)) -> tuple[Figure, Any]:
    """Return a figure and its flat array of axes, each of `size` in inches.

    pyplot is not safe on threads, so it knows only the figures of the main thread.
    """
    if _PRIVATE.get() or threading.current_thread() is not threading.main_thread():
        return private_panels(rows, columns, size)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def private_panels(
    rows: int, columns: int, size: tuple[float, float] = (3.9, 3.2)
) -> tuple[Figure, Any]:
    """Return a figure that is only to be saved, and its axes. It opens no window."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


@contextmanager
def private_figures() -> Iterator[None]:
    """Make `panels` give this thread figures that are only to be saved."""
    token = _PRIVATE.set(True)
    try:
        yield
    finally:
        _PRIVATE.reset(token)


def axes_of(ax: Any) -> Any:
    """Return the given axes, or those of a new figure."""
    return panels(1, 1, (5.6, 4.6))[1][0] if ax is None else ax


def colours(
    values: Array, background: float | None, limits: tuple[float, float] | None = None
) -> dict[str, Any]:
    """Return a colour map and its scale: blue below the background, and red above it.

    The scale is logarithmic where the contrast is large.
    """
    least, most = limits or (np.nanmin(values), np.nanmax(values))
    if background is None:
        return {"cmap": "viridis", "norm": Normalize(least, most)}
    if limits is not None and np.isclose(least * most, background**2) and least > 0:
        return {"cmap": "RdBu_r", "norm": LogNorm(least, most)}
    if limits is not None and least < background < most:
        return {"cmap": "RdBu_r", "norm": TwoSlopeNorm(background, least, most)}
    if min(least, background) > 0 and (ratio := max(most / background, background / least)) > 2:
        ratio = min(ratio, 20)  # beyond that, objects look alike to the electrodes
        return {"cmap": "RdBu_r", "norm": LogNorm(background / ratio, background * ratio)}
    # A flat image must look flat, so the scale never closes in on round-off.
    reach = max(most - background, background - least, 0.02 * abs(background)) or 1
    return {"cmap": "RdBu_r", "norm": Normalize(background - reach, background + reach)}


def colour_bar(drawn: Any, ax: Any, label: str, values: Array) -> None:
    """Draw a colour bar with plain numbers, and arrows where values lie beyond it."""
    below, above = np.nanmin(values) < drawn.norm.vmin, np.nanmax(values) > drawn.norm.vmax
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    figure = np.ravel(ax)[0].figure
    bar = figure.colorbar(drawn, ax=ax, label=label, shrink=0.8, extend=extend)
    if isinstance(drawn.norm, LogNorm):
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_minor_locator(NullLocator())
        bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, place: f"{value:g}"))
    elif isinstance(drawn.norm, TwoSlopeNorm):  # even steps would leave the shorter side unmarked
        ticks = drawn.norm.inverse(np.linspace(0, 1, 5))
        bar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])
