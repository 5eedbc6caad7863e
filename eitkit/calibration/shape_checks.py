"""Notice an outline or a depth that is not the model's, and say so."""

from collections.abc import Collection, Iterator

import numpy as np
from scipy.spatial import KDTree

from eit_meshes import Graph, Mesh
from eitkit.calibration.error_fit import ErrorFit
from eitkit.calibration.model_choice import fit_with, is_deep
from eitkit.calibration.observation import Observation
from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.instrument.outline import OutlineBends

# Fitting a shape takes seconds, so it is tried only on a symptom. A bent outline is conformal to
# the model's with displaced electrodes: the symptom is their root mean square move, as a share of
# the body's extent. Real round tanks stay under 0.006.
_SUSPECT_MOVE = 0.012
# Current that spreads in height looks like a better conductor inside. The symptom is a rise of log
# conductivity by this much before three quarters of the electrodes, this share of the way to the
# centre. Depths of one radius give 0.3 to 0.55, and 30 flat bodies with objects at most 0.2.
_SUSPECT_RISE, _INWARD = 0.25, 0.4

_BENT = 0.02  # a finding needs an electrode to lie this share of the extent from its place
_OTHER_DEPTH = 1.35  # the factor by which a fitted height may be off

_UNDECIDED = Finding(
    "convergence",
    "The image rises inward from most electrodes, and a fit of the body's depth did not settle. "
    "Either a large conductor fills the middle, or the body is deeper than the model, and that "
    "conductor is false. Give a reference, or the model's thickness and ring.",
)


def shape_findings(
    observation: Observation, fit: ErrorFit, fitted: Collection[str]
) -> list[Finding]:
    """Return a finding if another outline or depth explains the readings of a 2D body.

    Args:
        fit: Of those readings, by a smooth image or by one value.
        fitted: The parts of the shape that have been estimated, and so are not in doubt.
    """
    given, graph = fitted_mesh(fit), observation.unknowns.graph
    if given.dim != 2:
        return []
    moves = _moves(given, fit.corrected.model.mesh)
    symptoms = {
        "outline": np.sqrt(np.mean(moves**2)) > _SUSPECT_MOVE * graph.extent,
        "depth": len(fit.image) > 1 and _rise(given, graph, fit.image) > _SUSPECT_RISE,
    }
    parts = [part for part, seen in symptoms.items() if seen and part not in fitted]
    try:
        return list(_other_shape(observation, fit, parts)) if parts else []
    except np.linalg.LinAlgError:  # a shape that cannot be solved explains nothing
        return []


def fitted_mesh(fit: ErrorFit) -> Mesh:
    """Return the mesh with any fitted outline, before any electrode was moved along it."""
    instrument = fit.observation.instrument
    for outline, amounts in fit.amounts(OutlineBends):
        instrument = outline.apply(instrument, amounts)
    return instrument.model.mesh


def _other_shape(observation: Observation, fit: ErrorFit, parts: list[str]) -> Iterator[Finding]:
    given, other = observation.instrument.model, fit_with(observation, parts)
    deep = "depth" in parts and other.converged and is_deep(other, fit)
    if "depth" in parts and not other.converged:
        yield _UNDECIDED
    if len(parts) == 2 and not deep:
        other = fit_with(observation, ["outline"])
    found, mesh = other.instrument.model, fitted_mesh(other)
    if (move := _moves(given.mesh, mesh).max()) > _BENT * observation.unknowns.graph.extent:
        # An anisotropic body gives the same readings as an isotropic one with another outline.
        width, height = np.ptp(mesh.points, axis=0)
        yield Finding(
            "outline",
            f"The body's outline does not seem to be the model's. The readings suggest one of "
            f"{width:.3g} by {height:.3g} m, which moves electrodes by up to {move:.2g} m, and the "
            "image is distorted as much. Unless a long crack or an anisotropic part does that, "
            'mesh the true outline, or use fit=["outline"] or --fit outline.',
        )
    if deep and found.ring is not None and _is_in_doubt(given, found):
        yield Finding(
            "depth",
            f"The body seems deeper than the model, so that current spreads above and below the "
            f"electrodes. The readings suggest a depth of {found.thickness:.2g} m with electrodes "
            f"{found.ring[1] - found.ring[0]:.2g} m high. That looks like a conductor in the "
            "middle, and distorts all else. Unless a resistive layer lines the wall, give the "
            "model its thickness and ring, or use "
            'fit=["depth"] or --fit depth.',
        )


def _is_in_doubt(given: CEM, found: CEM) -> bool:
    """Return whether a fitted depth speaks against the model's.

    A resistive lining of the wall fits as well as a depth. So where a flat model states its
    thickness, the fit must agree that this is the depth, or the electrodes' height.
    """
    assert found.ring is not None
    heights = np.array([found.thickness, np.ptp(found.ring)])
    agrees = np.abs(np.log(heights / given.thickness)) < np.log(_OTHER_DEPTH)
    if given.ring is not None:
        return not agrees[0]
    return bool(given.thickness == 1 or agrees.any())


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
