"""Reduce a large protocol's Jacobian to the directions in which a body shows above the noise.

L electrodes give about L²/2 independent readings, but the Jacobian's singular values fall tenfold
for about every 2 L of them. So the directions that matter grow only as the electrodes do.
"""

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array, Matrix
from eitkit.forward import Fields
from eitkit.linalg import Triangular
from eitkit.linalg.dense import product, rough_product
from eitkit.linalg.sketching import leading_range, orthonormal

_ROUGH_PER_ROOT = 6  # rough changes per square root of the rank: about four for each electrode


def rough_changes(fields: Fields, rows: Array) -> Array:
    """Return as columns how some readings respond to random changes of every cell or node.

    These stand for model error, which a smooth image, or one of few unknowns, does not span.
    """
    n, random = len(fields.conductivity), np.random.default_rng(0)
    count = int(_ROUGH_PER_ROOT * np.sqrt(len(rows)))
    values = fields.conductivity * random.normal(size=n)
    changes = sparse.csc_array((values, (np.arange(n), random.permutation(n) % count)))
    return fields.jacobian(changes, rows)


def truncated(
    span: Matrix,
    jacobian: Array,
    noise: Array,
    prior_factor: Triangular,
    amplitude: float,
    rough: Array,
) -> tuple[Array, Array]:
    """Return factors of low rank whose product stands for J = P C.

    They are N^(1/2) Q and Qᵀ N^(−1/2) J, for an orthonormal basis Q of the whitened readings that
    likely images and rough changes give. What is left of the image's signal has about the variance
    of one reading's noise, so at most about one degree of freedom is lost.

    Args:
        span, jacobian: P and C.
        noise: The standard deviations N^(1/2).
        prior_factor, amplitude: L and a, where images have the covariance a (L Lᵀ)⁻¹.
        rough: The `rough_changes` of the rows of C.
    """
    noise, jacobian = noise[:, None], jacobian.astype(np.float32)  # which rounds below any noise

    def signals(white: Array) -> Array:
        images = np.sqrt(amplitude) * prior_factor.backward(white)
        return product(span, rough_product(jacobian, images)) / noise

    start = orthonormal(orthonormal(product(span, rough) / noise))  # twice, against round-off
    basis = leading_range(signals, jacobian.shape[1], start)
    reduced = rough_product(jacobian.T, product((span / noise).T, basis)).T
    basis *= noise
    return basis, reduced
