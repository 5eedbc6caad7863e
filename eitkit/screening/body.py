"""The body that explains a frame best, however far it is from the background.

The tests of a frame are linear about the background, so a layer, a gradient or a large object looks
to them like a fault. What they find is only a suspicion, until it also holds about this body.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from eitkit.common.arrays import Array
from eitkit.common.medians import weighted_median
from eitkit.forward import CEM
from eitkit.instrument.electronics import electronics_modes
from eitkit.instrument.homogeneous import homogeneous
from eitkit.inverse import Pixels, Point, Problem, gauss_newton, priors
from eitkit.inverse.maps import Log
from eitkit.inverse.whitening import Whitener

NO_BODY = 0.1
"""Above this `Body.misfit`, no body gives the readings. Noise of 40 dB leaves up to 0.05."""

_BOXES_PER_SPACING = {2: 4, 3: 3}  # next to the electrodes, by the mesh's dimension
# The smoothness prior's weight against errors that are shares of the readings. It falls by a factor
# at each step, so that the first steps stay where the model is nearly linear.
_FIRST_ALPHA, _LAST_ALPHA, _COOLING, _MOST_STEPS = 1.0, 1e-4, 4.0, 25


class Body(NamedTuple):
    """A fit to some readings.

    Attributes:
        conductivity: Per cell or node.
        misfit: Σ|d − p| / Σ|d|, for the readings d and its prediction p.
    """

    conductivity: Array
    misfit: float


def fitted_body(
    model: CEM, frame: Array, sizes: Array, enough: float = 0.0, amplifiers: bool = False
) -> Body:
    """Return the smooth body that gives these readings as nearly as any does.

    Args:
        frame: Real readings; NaN marks those that have no say.
        sizes: What the error of each is measured against.
        enough: The fit ends as soon as its misfit is below this.
        amplifiers: Whether their gains may differ by about 1 %. The common mode that this lets
            through can be over a tenth of the readings, and is then no part of the misfit.
    """
    pixels = Pixels(model.mesh.graph(model.basis), box_labels(model))
    prior = priors.unitless(priors.smoothness(pixels.graph), pixels.graph)
    level, weights = homogeneous(model, frame, any_sign=True), 1 / sizes
    if amplifiers and model.protocol.drive == "current":
        by_gain = electronics_modes(model.protocol, model.evaluate(level).transfer)[0]
        weights = Whitener(np.where(np.isnan(frame), np.inf, sizes), by_gain)
    problem = Problem(model, frame, prior, _FIRST_ALPHA, weights, pixels @ Log(level))

    def cooled(point: Point) -> float:
        return max(point.problem.alpha / _COOLING, _LAST_ALPHA)

    misfits = []

    def measure(point: Point) -> None:
        # Of a residual r with the covariance Γ = N + shared errors, N Γ⁻¹ r is what those leave.
        missed = sizes**2 * problem.weigh_transposed(point.residual)
        misfits.append(float(np.abs(missed).sum() / np.nansum(np.abs(frame))))

    result = gauss_newton(
        problem,
        0.0,
        schedule=cooled,
        tolerance=0.01,
        max_iterations=_MOST_STEPS,
        callback=measure,
        stop=lambda history: "the misfit is small enough" if misfits[-1] < enough else "",
    )
    return Body(result.parameters, misfits[-1])


def share_shown(model: CEM, body: Body, by: Body) -> float:
    """Return how much of one body's contrast another has too, on the surface where they differ.

    It is the slope of a weighted regression through the other's median: 0 for none, 1 for all.
    """
    exposures = model.mesh.exposures(model.basis)
    level = weighted_median(by.conductivity, exposures)
    contrast, shown = np.log(body.conductivity / level), np.log(by.conductivity / level)
    weights = exposures * (contrast - shown) ** 2
    return float(weights @ (contrast * shown) / (weights @ contrast**2 or 1))


def box_labels(model: CEM) -> Array:
    """Return the box of each cell or node. The boxes grow with the distance from the electrodes."""
    positions, centers = model.mesh.positions(model.basis), model.mesh.electrode_centers
    tree = KDTree(centers)
    smallest = np.median(tree.query(centers, 2)[0][:, 1]) / _BOXES_PER_SPACING[model.mesh.dim]
    doublings = np.floor(np.log2(np.maximum(tree.query(positions)[0] / (2 * smallest), 1)))
    boxes = np.floor(positions / (smallest * 2**doublings)[:, None])
    return np.unique(np.column_stack([doublings, boxes]), axis=0, return_inverse=True)[1].ravel()
