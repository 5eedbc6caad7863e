"""Sparse and dense factorisation, sparse plus low rank, and what the numba kernels share."""

from eitkit.linalg.cholesky import Analysis, factor
from eitkit.linalg.factors import Factor, Triangular
from eitkit.linalg.lowrank import NormalSolver

__all__ = ["Analysis", "Factor", "NormalSolver", "Triangular", "factor"]
