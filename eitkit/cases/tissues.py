"""A bleed in a head, and lungs that fill with air: bodies whose tissues are known."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eit_meshes import Mesh, with_electrodes
from eit_protocols import adjacent
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging import Image
from eitkit.io import read_eidors, read_mesh
from eitkit.synthetic import Ball, Phantom, simulate

HEAD = {"scalp": 0.44, "skull": 0.018, "CSF": 1.79, "brain": 0.25}
"""In S/m."""

BLEEDS = ((0.03, 0.039, 0.03), (-0.025, -0.021, 0.025), (0.0, 0.064, 0.03), (-0.01, 0.019, 0.02))
"""Places in the brain, in m."""

THORAX = {"left lung": 0.12, "right lung": 0.12, "other": 0.48}

_N_ELECTRODES, _ELECTRODE_WIDTH = 32, 0.01
_BLEED_RADIUS, _BLOOD = 0.015, 0.7
_HEAD_NOISE = 1e-4  # of the readings' root mean square; a bleed changes that by about 0.4 %


@dataclass(frozen=True)
class Head:
    """One head, meshed twice with 32 electrodes over its upper half.

    Attributes:
        model, true_model: The coarser mesh to image on, and the finer one that gives the readings.
    """

    model: CEM
    true_model: CEM

    @classmethod
    def read(cls, folder: Path) -> "Head":
        """Return the head of the files SAH031.mat and SAH077.mat."""
        meshes = [read_mesh(folder / f"SAH0{number}.mat", scale=1e-3) for number in (31, 77)]
        places, protocol = _spiral(meshes[0]), adjacent(_N_ELECTRODES, 1e-3)
        wired = (with_electrodes(mesh, places, _ELECTRODE_WIDTH) for mesh in meshes)
        return cls(*(CEM(mesh, protocol, 1e-3) for mesh in wired))

    def readings(self, bleed: tuple[float, float, float] | None = None) -> Array:
        """Return noisy readings with a bleed at this place, or without any."""
        body = Phantom(HEAD, [] if bleed is None else [(Ball(bleed, _BLEED_RADIUS), _BLOOD)])
        clean = self.true_model.predict(body.on(self.true_model.mesh))
        draws = np.random.default_rng(bleed is None).normal(size=len(clean))
        return clean + _HEAD_NOISE * np.sqrt(np.mean(clean**2)) * draws


def miss(image: Image, place: tuple[float, ...]) -> float:
    """Return the distance from a place to the centre of where the rise passes half its peak."""
    change, mesh = image.change.real, image.mesh
    weights = mesh.masses(image.basis) * change * (change > change.max() / 2)
    centre = np.average(mesh.positions(image.basis), axis=0, weights=weights)
    return float(np.linalg.norm(centre - place))


def inspiration(path: Path, seed: int = 0) -> tuple[CEM, Array, Array]:
    """Return the thorax of male_t_mdl.mat with two lungs, and its readings after and before.

    The lungs lose a third of their conductivity, and nothing else changes.
    """
    mesh = read_eidors(path, scale=1e-3)[0]
    middle, (width, depth, _) = mesh.electrode_centers.mean(0), np.ptp(mesh.electrode_centers, 0)
    axes = [0.15 * width, 0.3 * depth, 0.35 * width]
    lungs = {
        name: np.linalg.norm((mesh.centroids - middle - [x * width, 0, 0]) / axes, axis=1) < 1
        for name, x in (("left lung", 0.24), ("right lung", -0.24))
    }
    model = CEM(Mesh(mesh.points, mesh.cells, mesh.electrodes, regions=lungs), adjacent(16), 1e-4)
    full = THORAX | {name: 2 / 3 * THORAX[name] for name in lungs}
    after, before = (
        simulate(model, body, noise=1e-3, seed=2 * seed + k)
        for k, body in enumerate([full, THORAX])
    )
    return model, after, before


def _spiral(head: Mesh) -> Array:
    """Return evenly spread places on the scalp, from the crown to just below the brain's centre."""
    turns, brain = np.arange(_N_ELECTRODES), head.regions["brain"]
    heights, angles = 1 - 1.15 * (turns + 0.5) / _N_ELECTRODES, turns * np.pi * (3 - np.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    directions = np.array([radii * np.cos(angles), radii * np.sin(angles), heights])
    centre = np.average(head.centroids[brain], axis=0, weights=head.volumes[brain])
    scalp = head.points[head.boundary_facets].mean(axis=1)
    outward = (scalp - centre) / np.linalg.norm(scalp - centre, axis=1, keepdims=True)
    return scalp[(outward @ directions).argmax(axis=0)]
