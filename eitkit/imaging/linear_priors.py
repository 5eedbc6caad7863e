"""The linear method's named priors, and the target that defines its noise figure."""

import numpy as np

from eit_meshes import Graph
from eitkit.common.arrays import Array
from eitkit.inverse import Prior, Spectrum, priors

# Lengths, as shares of the body's extent, which is 1.77 radii for a disk.
_TARGET_RADIUS = 1 / 20
# Of each of two diffusion steps of the prior "lungs". Together they blur a point to a standard
# deviation of twice this each way, a little finer than 16 electrodes resolve.
_LUNG_BLUR = 1 / 30
# For "lungs", changes that are as smooth as this blur are so many times as large as the targets.
# Without them, a lung fades where an electrode is left out: a share of 0.4 became 0.25.
_WIDE_BLUR, _WIDE_GAIN = 0.28, 16.0
_BELT_REACH = 0.12  # beyond the outer electrodes, where a change is expected to be half as large


def diagonal(graph: Graph, weights: Array) -> Prior:
    """Return the prior on the unknowns themselves, with weights in these proportions."""
    return priors.identity(graph).replace(weights=weights / weights.sum())


def central_target(graph: Graph) -> Array:
    """Return a unit change in a small ball round the body's centre."""
    center = np.average(graph.positions, axis=0, weights=graph.masses)
    distances = np.linalg.norm(graph.positions - center, axis=1)
    return 1.0 * (distances <= distances.min() + _TARGET_RADIUS * graph.extent)


def near_the_belt(graph: Graph, electrodes: Array) -> Array:
    """Return a factor on a change's expected size: 1 at the electrodes' heights, and less beyond.

    A model's ends are cuts through a body that goes on, and the readings hardly see them. A prior
    that allowed any change there would explain a difference between two rings by one at the ends.
    """
    if graph.dim == 2:
        return np.ones(len(graph))
    heights = graph.positions[:, 2]
    beyond = heights - heights.clip(electrodes[:, 2].min(), electrodes[:, 2].max())
    return 1 / (1 + (beyond / (_BELT_REACH * graph.extent)) ** 2)


def lung_spectrum(graph: Graph, near: Array, matrix: Array, data: Array, prior: Prior) -> Spectrum:
    """Return the spectrum for the prior "lungs", whose changes may be as wide as a lung."""
    # The image is near · T z for white z. T is symmetric in the masses M, so Tᵀ = M T M⁻¹.
    masses = graph.masses[:, None]
    widened = masses * _with_wide_changes(graph, (matrix * near).T / masses)
    spectrum = Spectrum(widened.T, data, prior)
    images = near[:, None] * _with_wide_changes(graph, spectrum.images)
    spectrum.images = _blurred(graph, images, _LUNG_BLUR)
    return spectrum


def _with_wide_changes(graph: Graph, images: Array) -> Array:
    return images + _WIDE_GAIN * _blurred(graph, images, _WIDE_BLUR)


def _blurred(graph: Graph, images: Array, share: float) -> Array:
    """Return the columns after two implicit steps of diffusion, which are nearly a Gaussian."""
    if np.iscomplexobj(images):
        return _blurred(graph, images.real, share) + 1j * _blurred(graph, images.imag, share)
    step = priors.blur(graph, share * graph.extent)
    return step(step(images))
