"""Iterated MLSQR, and the preconditioner that it makes of a prior."""

from eitkit.inverse.solvers.mlsqr import diffusion, inverse_of, iterated_mlsqr

__all__ = ["diffusion", "inverse_of", "iterated_mlsqr"]
