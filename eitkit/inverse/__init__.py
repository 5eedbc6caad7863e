"""Inverse problems for any forward model: a `Problem`, a solver, and a `Result`."""

from eitkit.common.findings import ConvergenceWarning
from eitkit.inverse import alpha, maps, priors
from eitkit.inverse.alpha import NoAlphaError, occam
from eitkit.inverse.alpha.spectrum import Spectrum
from eitkit.inverse.components import Admittivity, Components
from eitkit.inverse.model import ForwardModel, LinearModel
from eitkit.inverse.pixels import Pixels, two_phases
from eitkit.inverse.priors import Prior, penalties
from eitkit.inverse.problem import Point, Problem
from eitkit.inverse.result import Result
from eitkit.inverse.solvers import steps
from eitkit.inverse.solvers.gauss_newton import gauss_newton
from eitkit.inverse.solvers.gradient import landweber, steepest_descent
from eitkit.inverse.solvers.levenberg_marquardt import levenberg_marquardt
from eitkit.inverse.solvers.loop import Proposal, discrepancy_reached, minimise, stagnation
from eitkit.inverse.solvers.mlsqr import iterated_mlsqr
from eitkit.inverse.solvers.newton import newton
from eitkit.inverse.solvers.nl_pdps import nl_pdps
from eitkit.inverse.solvers.pdipm import pdipm
from eitkit.inverse.solvers.refinement import adaptive_norms, in_three_groups
from eitkit.inverse.solvers.ripgn import ripgn
from eitkit.inverse.solvers.splitting import Splitting
from eitkit.linalg.lsqr import mlsmr, mlsqr

__all__ = [
    "Admittivity",
    "Components",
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
    "adaptive_norms",
    "alpha",
    "discrepancy_reached",
    "gauss_newton",
    "in_three_groups",
    "iterated_mlsqr",
    "landweber",
    "levenberg_marquardt",
    "maps",
    "minimise",
    "mlsmr",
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
