"""Sparse and dense factorisation, sparse plus low rank, and what the numba kernels share."""

from eitkit.linalg.cholesky import SymbolicFactor, factor
from eitkit.linalg.factors import Factor, Triangular
from eitkit.linalg.lowrank import NormalSolver

__all__ = ["Factor", "NormalSolver", "SymbolicFactor", "Triangular", "factor"]
