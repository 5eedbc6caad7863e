"""Maps of what the readings see. Each has a value per cell or node of the model."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from eitkit.common.arrays import Array, Values
from eitkit.design.signals import signals
from eitkit.forward import CEM
from eitkit.synthetic import Noise

_UNIT_BALL = {2: np.pi, 3: 4 * np.pi / 3}
_PRIOR_WIDTH = 0.1  # as a share of the body's extent


def sensitivity(model: CEM, background: Values = 1.0, noise: float | Noise = 0.005) -> Array:
    """Return the readings' change over their noise, per relative change and per m² or m³.

    That change is the root of a sum of squares over all readings.

    Args:
        background: As for `CEM.predict`.
        noise: That of a difference from the reference: a `synthetic.Noise`, whose fixed errors
            cancel in it. Or a share of each reading, with a floor at that share of a tenth of the
            median one.

    Example:
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.1), ek.protocols.adjacent(16))
        >>> centre, rim = model.mesh.sample(ek.design.sensitivity(model), [(0, 0), (0.18, 0.93)])
        >>> bool(rim > 5 * centre)
        True
    """
    norms = [np.linalg.norm(block, axis=0) for block in signals(model, background, noise)]
    return np.concatenate(norms) / model.mesh.masses(model.basis)


def smallest_object(
    model: CEM,
    background: Values = 1.0,
    noise: float | Noise = 0.005,
    *,
    contrast: float = 0.0,
    threshold: float = 3.0,
) -> Array:
    """Return the radius in metres from which a disk or a ball shows in the readings.

    It holds where that radius is small beside the distance to the surface and to other regions.

    Args:
        background, noise: As for `sensitivity`.
        contrast: Its conductivity over the background's: 0 for an insulator, inf for a metal.
        threshold: The change of the readings that counts as visible, in standard deviations.
    """
    if not (contrast >= 0 and contrast != 1 and threshold > 0):
        raise ValueError("contrast must be 0 or more but not 1, and threshold must be positive.")
    dim = model.mesh.dim
    # A ball of the contrast k acts as a relative change of d (k − 1) / (k + d − 1) does.
    strength = dim * abs(1 - dim / (contrast + dim - 1))
    with np.errstate(divide="ignore"):
        volumes = threshold / (strength * sensitivity(model, background, noise))
    return (volumes / _UNIT_BALL[dim]) ** (1 / dim)


def resolution(
    model: CEM, background: Values = 1.0, noise: float | Noise = 0.005, *, change: float = 0.3
) -> Array:
    """Return the radius in metres of the part of the body for which the readings give one number.

    The diagonal of the resolution matrix sums to the number of values that the readings determine.
    The radius is that of the disk or ball over which it would sum to 1.

    Args:
        background, noise: As for `sensitivity`.
        change: The typical relative change of conductivity, as a mean over a tenth of the body's
            extent. Larger changes are better resolved. The prior is white noise of that size.
    """
    if not 0 < change < np.inf:
        raise ValueError(f"change must be positive, not {change!r}.")
    mesh, masses = model.mesh, model.mesh.masses(model.basis)
    deviations = change * np.sqrt(_PRIOR_WIDTH**mesh.dim * masses.sum() / masses)

    def blocks() -> Iterator[Array]:
        start = 0
        for block in signals(model, background, noise):
            yield block * deviations[start : (start := start + block.shape[1])]

    # For unknowns of unit variance, the resolution matrix is Bᵀ (B Bᵀ + I)⁻¹ B.
    variances, vectors = linalg.eigh(sum(block @ block.T for block in blocks()))
    whitening = (vectors / np.sqrt(1 + np.maximum(variances, 0))).T
    diagonal = np.concatenate([np.sum((whitening @ block) ** 2, axis=0) for block in blocks()])
    with np.errstate(divide="ignore"):
        return (masses / diagonal / _UNIT_BALL[mesh.dim]) ** (1 / mesh.dim)
