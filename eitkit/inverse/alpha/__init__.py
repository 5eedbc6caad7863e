"""Rules for alpha. Each reads a `Spectrum`; a schedule gives alpha anew at every iteration."""

from eitkit.inverse.alpha.rules import (
    NoAlphaError,
    against_truth,
    best_resolution,
    discrepancy,
    evidence,
    gcv,
    l_curve,
    noise_figure,
    search,
)
from eitkit.inverse.alpha.schedules import adaptive, conditioned, geometric, occam, reselected

__all__ = [
    "NoAlphaError",
    "adaptive",
    "against_truth",
    "best_resolution",
    "conditioned",
    "discrepancy",
    "evidence",
    "gcv",
    "geometric",
    "l_curve",
    "noise_figure",
    "occam",
    "reselected",
    "search",
]
