"""Inverse problems for any forward model: a `Problem`, a solver, and a `Result`."""

from eitkit.inverse import alpha, maps, penalties, priors, steps
from eitkit.inverse.alpha import NoAlphaError, occam
from eitkit.inverse.descent import (
    gauss_newton,
    landweber,
    levenberg_marquardt,
    newton,
    steepest_descent,
)
from eitkit.inverse.loop import Proposal, discrepancy_reached, minimise, stagnation
from eitkit.inverse.model import ForwardModel, LinearModel
from eitkit.inverse.pixels import Pixels, two_phases
from eitkit.inverse.primal_dual import pdipm
from eitkit.inverse.priorconditioning import iterated_mlsqr
from eitkit.inverse.priors import Prior
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.relaxed import nl_pdps, ripgn
from eitkit.inverse.result import ConvergenceWarning, Result
from eitkit.inverse.spectrum import Spectrum
from eitkit.inverse.splitting import Splitting
from eitkit.linalg.lsqr import mlsqr

__all__ = [
    "ConvergenceWarning",
    "ForwardModel",
    "LinearModel",
    "NoAlphaError",
    "Pixels",
    "Point",
    "Prior",
    "Problem",
    "Proposal",
    "Result",
    "Spectrum",
    "Splitting",
    "alpha",
    "discrepancy_reached",
    "gauss_newton",
    "iterated_mlsqr",
    "landweber",
    "levenberg_marquardt",
    "maps",
    "minimise",
    "mlsqr",
    "newton",
    "nl_pdps",
    "occam",
    "pdipm",
    "penalties",
    "priors",
    "ripgn",
    "stagnation",
    "steepest_descent",
    "steps",
    "two_phases",
]
