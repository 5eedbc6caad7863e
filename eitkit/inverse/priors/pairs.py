"""One prior on two images of the same body, such as its conductivity and its permittivity."""

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array
from eitkit.inverse.priors.prior import Prior


def paired(prior: Prior, *, joint: bool = False, second_mean: float | Array = 0.0) -> Prior:
    """Return the prior for twice the unknowns: two images, one after the other.

    Args:
        joint: Put the rows of both images into one group. Total variation is then
            ∫ √(|∇x|² + |∇y|²), under which an edge costs less where the other image has one.
            Otherwise the result is the sum of the prior on each image.
        second_mean: The second image's `mean`.
    """
    operator = sparse.block_diag([sparse.csr_array(prior.operator)] * 2, "csr")
    mean = np.concatenate([np.full(prior.size, own, float) for own in (prior.mean, second_mean)])
    if not joint:
        weights = np.tile(prior.weights, 2) if np.ndim(prior.weights) else prior.weights
        return prior.replace(operator=operator, weights=weights, mean=mean)
    rows = np.arange(operator.shape[0]).reshape(2, -1, prior.group).swapaxes(0, 1).ravel()
    return prior.replace(operator=operator[rows], group=2 * prior.group, mean=mean)
