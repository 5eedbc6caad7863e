"""Priors: an operator, and a penalty on its rows or groups of rows.

Those that take a `Graph` work alike on cells, nodes, coarse pixels, resistors and 1D signals.
"""

from eitkit.inverse.priors.isotropic import edge_preserving, reweighted
from eitkit.inverse.priors.operators import (
    anisotropic,
    barrier,
    blur,
    differences,
    gaussian_high_pass,
    gaussian_kernel,
    identity,
    laplacian,
    matern,
    noser,
    principal_basis,
    second_differences,
    smoothness,
    subspace,
    total_variation,
    unitless,
)
from eitkit.inverse.priors.pairs import paired
from eitkit.inverse.priors.prior import Prior

__all__ = [
    "Prior",
    "anisotropic",
    "barrier",
    "blur",
    "differences",
    "edge_preserving",
    "gaussian_high_pass",
    "gaussian_kernel",
    "identity",
    "laplacian",
    "matern",
    "noser",
    "paired",
    "principal_basis",
    "reweighted",
    "second_differences",
    "smoothness",
    "subspace",
    "total_variation",
    "unitless",
]
