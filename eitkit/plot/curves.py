"""Curves that describe a solver's run or a linear problem."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from eitkit.inverse import Result, Spectrum
from eitkit.plot.canvas import axes_of


def history(
    results: dict[str, Result], quantity: str = "objective", *, over: str = "", ax: Any = None
) -> Figure:
    """Draw one quantity of each named result's history, over the iterations or another one."""
    ax = axes_of(ax)
    for name, result in results.items():
        values = result.history[quantity]
        along = result.history[over] if over else np.arange(len(values))
        ax.semilogy(along, values, ".-" if len(values) < 60 else "-", label=name)
    if max(ax.get_ylim()) < 10 * min(ax.get_ylim()):  # within a decade, plain numbers read better
        ax.set_yscale("linear")
    ax.set(xlabel=over or "iteration", ylabel=quantity)
    ax.legend(fontsize=8)
    return ax.figure


def l_curve(
    spectrum: Spectrum, alphas: dict[str, float] | None = None, *, ax: Any = None
) -> Figure:
    """Draw the prior's norm against the residual's, and mark the named values of alpha."""
    ax = axes_of(ax)
    ax.loglog(spectrum.residual_norm(spectrum.alphas), spectrum.prior_norm(spectrum.alphas), "k")
    for name, alpha in (alphas or {}).items():
        place = spectrum.residual_norm(alpha), spectrum.prior_norm(alpha)
        ax.plot(*place, "o", label=f"{name}: α = {alpha:.2g}")
    ax.set(xlabel="norm of the residual", ylabel="norm of the prior")
    if alphas:
        ax.legend(fontsize=8)
    return ax.figure


def picard(spectrum: Spectrum, *, ax: Any = None) -> Figure:
    """Draw the singular values, the data's coefficients, and their ratio.

    Noise dominates from where the ratio starts to rise.
    """
    ax = axes_of(ax)
    values, sizes = spectrum.values[~spectrum.free], np.abs(spectrum.coefficients[~spectrum.free])
    for curve, name in [
        (values, "singular value"),
        (sizes, "coefficient"),
        (sizes / values, "ratio"),
    ]:
        ax.semilogy(curve, ".", label=name)
    ax.set(xlabel="index")
    ax.legend(fontsize=8)
    return ax.figure
