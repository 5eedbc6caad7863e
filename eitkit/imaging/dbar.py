"""The D-bar method for electrodes: from readings to a Dirichlet-to-Neumann map, and to an image.

The readings give the change of the electrodes' resistance matrix. Currents that make the potential
inside nearly a harmonic polynomial turn that into a change of the Neumann-to-Dirichlet map. So the
contact impedances cancel, and the body may have any outline.
"""

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial import KDTree

from eit_meshes import Mesh
from eit_protocols import Protocol
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging.difference_errors import DifferenceErrors
from eitkit.inverse import dbar
from eitkit.synthetic.phantoms import inner_points

_GRID = 33  # places across the body; the image has no wavelength under eight of their spacings
_RADII, _LEAST_RADIUS = np.arange(0.25, 7.01, 0.125), 2.0
# The radius ends where the transform's size has risen by the factor _RISE from its last minimum.
# Minima do not count once it has been _RUINED times as large as within the least radius.
_RISE, _RUINED = 1.15, 1.5
_LARGEST_GAP = 0.1  # from the surface to the nearest electrode, as a share of the perimeter
_WORST_CONDITION = 10.0  # of the polynomials' means on the electrodes; higher ones are left out


class Dbar:
    """The D-bar method for changes from one homogeneous reference.

    Args:
        radius: Of the truncation, for a body of radius 1. By default the noise decides it.
    """

    def __init__(self, errors: DifferenceErrors, radius: float | None = None) -> None:
        self.errors, self.radius, model = errors, radius, errors.model
        self._mesh, self._level = model.mesh, float(np.mean(errors.conductivity))
        self._transfer = model.evaluate(errors.conductivity).transfer
        self._centre = np.average(self._mesh.centroids, axis=0, weights=self._mesh.volumes)
        self._reach = np.linalg.norm(self._mesh.points - self._centre, axis=1).max()
        self._currents, self._to_powers = self._harmonics()

    def solve(self, frames: Array) -> tuple[Array, float, bool]:
        """Return δσ/σ for (..., n_readings) frames, the radius, and whether all were solved."""
        flat = frames.reshape(-1, frames.shape[-1])
        changes = [self._neumann_change(frame) for frame in flat]
        radius = self.radius or self._radius(max(changes, key=np.linalg.norm))
        line = np.linspace(-1, 1, _GRID)
        z = self._scaled(self._mesh.positions(self.errors.model.basis))
        indices = (np.array([z.imag, z.real]) + 1) * (_GRID - 1) / 2
        images, converged = [], True
        for change in changes:
            values, done = dbar.conductivity(
                self._in_powers(change), radius, line + 1j * line[:, None]
            )
            images.append(ndimage.map_coordinates(values, indices, mode="nearest") - 1)
            converged &= done
        return np.reshape(images, (*frames.shape[:-1], -1)), radius, converged

    def dirichlet_change(self, frame: Array) -> Array:
        """Return the matrix that `inverse.dbar.scattering_transform` takes."""
        return self._in_powers(self._neumann_change(frame))

    def _neumann_change(self, frame: Array) -> Array:
        """Return the change of the Neumann-to-Dirichlet map, where a homogeneous body's is I."""
        errors, model = self.errors, self.errors.model
        changes = (frame - errors.reference) * errors.data_weights / errors.model_weights
        change = _transfer_of(model.protocol, changes)
        if model.protocol.drive == "voltage":  # those matrices are conductances
            level = np.full(change.shape, np.trace(self._transfer) / change.size)
            change = linalg.inv(self._transfer + change + level) - linalg.inv(
                self._transfer + level
            )
        return self._level * model.thickness * self._currents.T @ change @ self._currents

    def _in_powers(self, change: Array) -> Array:
        identity = np.eye(len(change))
        return (
            self._to_powers.conj().T @ (linalg.inv(identity + change) - identity) @ self._to_powers
        )

    def _radius(self, change: Array) -> float:
        """Return the radius at which the noise begins to rule the scattering transform.

        To first order, t(k) / |k|² is the image's Fourier transform, and so falls off. Noise and
        the model's error grow exponentially with |k|, and turn that fall into a steep rise.
        """
        k = _RADII[:, None] * np.exp(1j * np.linspace(0, np.pi, 16, endpoint=False))
        sizes = np.linalg.norm(dbar.scattering_transform(self._in_powers(change), k), axis=1)
        sizes /= _RADII**2
        low = np.count_nonzero(_RADII <= _LEAST_RADIUS)
        sound = np.maximum.accumulate(sizes) <= _RUINED * sizes[:low].max()
        lowest = max([low - 1, *(1 + np.flatnonzero((np.diff(sizes) < 0) & sound[1:]))])
        return float(_RADII[sound & (sizes <= _RISE * sizes[lowest])].max())

    def _harmonics(self) -> tuple[Array, Array]:
        """Return currents for harmonic polynomials of unit energy, and z¹, z², … in those."""
        mesh, count = self._mesh, (self._mesh.n_electrodes - 1) // 2
        powers = np.arange(1, count + 1)
        places = self._scaled(inner_points(2, 2) @ mesh.points[mesh.cells])
        slopes = (powers * places[..., None] ** (powers - 1)).reshape(-1, count)
        areas = np.repeat(mesh.volumes / places.shape[1], places.shape[1]) / self._reach**2
        # Re zⁿ and Im zⁿ have the gradients conj(n zⁿ⁻¹) and i times that.
        gradients = np.kron(slopes.conj(), [1, 1j])
        root = linalg.cholesky((gradients.conj().T * areas @ gradients).real)

        # By reciprocity, a current at an electrode excites each polynomial by its mean there.
        along = np.linspace(0, 1, 9)[1::2, None, None]
        means = [
            np.average(
                (self._scaled(along * start + (1 - along) * end)[..., None] ** powers).mean(axis=0),
                axis=0,
                weights=mesh.facet_sizes(facets) + 1e-300,
            )
            for facets in mesh.electrodes
            for start, end in [mesh.points[facets[:, [0, -1]].T]]
        ]
        excited = linalg.solve_triangular(root, np.array(means).view(float).T, trans="T")
        excited -= excited.mean(axis=1, keepdims=True)
        while count > 1 and np.linalg.cond(excited[: 2 * count]) > _WORST_CONDITION * np.sqrt(
            count
        ):
            count -= 1
        to_powers = root[: 2 * count, : 2 * count] @ np.kron(np.eye(count), [[1], [1j]])
        return linalg.pinv(excited[: 2 * count]), to_powers

    def _scaled(self, positions: Array) -> Array:
        return (positions - self._centre) @ np.array([1, 1j]) / self._reach


def _transfer_of(protocol: Protocol, readings: Array) -> Array:
    """Return the symmetric T, with rows that sum to 0, whose dᵀ T s best fit the readings."""
    known, n = ~np.isnan(readings), protocol.n_electrodes
    basis, (first, second) = linalg.null_space(np.ones((1, n))), np.triu_indices(n - 1)
    drives, senses = (
        protocol.drives[protocol.patterns[known]] @ basis,
        protocol.senses[known] @ basis,
    )
    rows = drives[:, first] * senses[:, second] + drives[:, second] * senses[:, first]
    sizes = np.linalg.norm(rows, axis=1)
    entries, _, rank, _ = linalg.lstsq(
        rows / sizes[:, None], readings[known] / sizes, 1e-6, lapack_driver="gelsy"
    )
    if rank < len(first):
        cause = (
            "Take readings on the driven electrodes too, as with `include_driven` or trigonometric "
            "patterns"
            if known.all()
            else f"{np.count_nonzero(~known)} readings are missing or bad. Mend those"
        )
        raise ValueError(
            "The D-bar method needs the whole Neumann-to-Dirichlet map, and the readings give "
            f"only {rank} of its {len(first)} numbers. {cause}, or use pdipm."
        )
    upper = np.zeros((n - 1, n - 1))
    upper[first, second] = entries
    return basis @ (upper + upper.T) @ basis.T


def require_dbar_suits(model: CEM, frame: Array) -> None:
    """Refuse a body, a protocol or a frame that the method is not for."""
    mesh = model.mesh
    if mesh.dim != 2 or model.ring is not None or model.anisotropy is not None or mesh.passive:
        raise ValueError(
            "The D-bar method is for isotropic 2D bodies, without a `ring` or passive electrodes. "
            "Use pdipm."
        )
    if not _is_ringed(mesh):
        raise ValueError(
            "The D-bar method needs electrodes all round a body without holes, and none inside it. "
            "Use pdipm."
        )
    _transfer_of(model.protocol, frame)


def _is_ringed(mesh: Mesh) -> bool:
    exposures = mesh.exposures("node")
    nodes = np.concatenate([facets.ravel() for facets in mesh.electrodes])
    gaps = KDTree(mesh.points[nodes]).query(mesh.points[exposures > 0])[0]
    holes = 1 - (mesh.n_nodes - len(mesh.edges) + mesh.n_cells)  # by Euler's formula
    return bool(
        exposures[nodes].all() and not holes and gaps.max() < _LARGEST_GAP * exposures.sum()
    )
