"""Notice an outline or a depth that is not the model's, and say so."""

from collections.abc import Collection, Iterator

import numpy as np
from scipy.spatial import KDTree

from eit_meshes import Graph, Mesh
from eitkit.calibration.error_fit import ErrorFit
from eitkit.calibration.shape import ShapeSearch
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM

# Fitting a shape takes seconds, so it is tried only on a symptom. A bent outline is conformal to
# the model's with displaced electrodes: the symptom is their root mean square move, as a share of
# the body's extent. Real round tanks stay under 0.006.
_SUSPECT_MOVE = 0.012
# Current that spreads in height looks like a better conductor inside. The symptom is a rise of log
# conductivity by this much before three quarters of the electrodes, this share of the way to the
# centre. Depths of one radius give 0.3 to 0.55, and 30 flat bodies with objects at most 0.2.
_SUSPECT_RISE, _INWARD = 0.25, 0.4

# A true depth settles in three to six steps. A resistive lining of the wall looks alike, but seldom
# settles.
_MOST_STEPS = 8

_BENT = 0.02  # a finding needs an electrode to lie this share of the extent from its place
_OTHER_DEPTH = 1.25  # or the depth to differ by this factor from that of a model with a ring


def shape_findings(
    search: ShapeSearch, moved: Mesh, smooth: ErrorFit | None, fitted: Collection[str] = ()
) -> Iterator[Finding]:
    """Yield a finding if another outline or depth explains the readings of a 2D body.

    Args:
        moved: The model's mesh, with the electrodes where the error model found them.
        smooth: The error model's fit, if it has an image.
        fitted: The parts of the shape that have been estimated, and so are not in doubt.
    """
    given, extent = search.model, search.graph.extent
    if given.mesh.dim != 2:
        return
    symptoms = {
        "outline": np.sqrt(np.mean(_moves(given.mesh, moved) ** 2)) > _SUSPECT_MOVE * extent,
        "depth": smooth is not None
        and _rise(given.mesh, search.graph, smooth.unknowns) > _SUSPECT_RISE,
    }
    if not (parts := [part for part, seen in symptoms.items() if seen and part not in fitted]):
        return
    shape = search.fit(parts, _MOST_STEPS)
    deep = smooth is not None and shape.converged and shape.is_deep(smooth.evidence)
    if len(parts) == 2 and not deep:
        shape = search.fit(["outline"], _MOST_STEPS)
    found = shape.model
    if (move := _moves(given.mesh, found.mesh).max()) > _BENT * extent:
        width, height = np.ptp(found.mesh.points, axis=0)
        yield Finding(
            "outline",
            f"The body's outline does not seem to be the model's. The readings suggest one of "
            f"{width:.3g} by {height:.3g} m, which moves electrodes by up to {move:.2g} m, and the "
            'image is distorted as much. Mesh the true outline, or use fit=["outline"] or --fit '
            "outline.",
        )
    other = given.ring is None or abs(np.log(found.thickness / given.thickness)) > np.log(
        _OTHER_DEPTH
    )
    if deep and other and found.ring is not None:
        yield Finding(
            "depth",
            f"The body seems deeper than the model, so that current spreads above and below the "
            f"electrodes. The readings suggest a depth of {found.thickness:.2g} m with electrodes "
            f"{found.ring[1] - found.ring[0]:.2g} m high. That looks like a conductor in the "
            "middle, and distorts all else. Unless a resistive layer lines the wall, give the "
            "model its thickness and ring, or use "
            'fit=["depth"] or --fit depth.',
        )


def describe(given: CEM, fitted: CEM, parts: Collection[str]) -> dict[str, float]:
    """Return the estimated lengths by name, in metres; see `Image.fitted`."""
    values = {}
    if "outline" in parts:
        values["width"], values["height"] = np.ptp(fitted.mesh.points, axis=0).tolist()
        values["largest move"] = float(_moves(given.mesh, fitted.mesh).max())
    if "depth" in parts:
        bottom, top = fitted.ring or (0.0, fitted.thickness)
        values |= {"depth": float(fitted.thickness), "electrode height": float(top - bottom)}
    return values


def _moves(before: Mesh, after: Mesh) -> Array:
    return np.linalg.norm(after.electrode_centers - before.electrode_centers, axis=1)


def _rise(mesh: Mesh, graph: Graph, image: Array) -> float:
    """Return the lower quartile, over the electrodes, of how much the image rises inward."""
    places, centre = mesh.electrode_centers, np.average(graph.positions, 0, graph.masses)
    wall, inner = KDTree(graph.positions).query([places, places + _INWARD * (centre - places)])[1]
    return float(np.quantile(image[inner] - image[wall], 0.25))
