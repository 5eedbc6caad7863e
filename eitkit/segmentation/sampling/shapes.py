"""Objects of a few parameters each, their prior, and how they fill the cells of a mesh.

An object is star-shaped: in the direction u from its centre it reaches to r exp(Σ a_k Y_k(u)), for
harmonics Y_k. Objects of one kind may overlap, and so make up shapes such as crescents.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from eit_meshes import Mesh
from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.segmentation import seeds
from eitkit.segmentation.levelset import edge_widths, filled_share

# An object's parameters, in this order. Its centre and then the a_k follow.
CONTRAST, RADIUS = 0, 1  # the logarithms of its conductivity over the background's, and of r

# The prior, which suits objects in a tank. Lengths are shares of the body's extent.
_EXPECTED_COUNT = 2.5
TYPICAL_RADIUS, RADIUS_SPREAD = 0.11, 0.45  # the latter of its logarithm
# Below this radius the prior falls faster, since specks could make up for any flaw of an outline.
_SMALL_RADIUS, _SMALL_SPREAD = 0.07, 0.15
_FAINT, _FAINT_SPREAD = 0.6, 0.1  # likewise for a log contrast, which could mimic any model error
# An object of the other kind could also stand in for a hollow or a narrow gap. So the log prior
# loses this much for each such pair that is about this close.
_CROWDED, _CLEARANCE = 15.0, 0.04
_HARMONICS = (0.1, 0.18, 0.11, 0.09, 0.045, 0.035, 0.025, 0.025)  # deviations of a_k, by degree
_UNKNOWN_CONTRAST, _UNKNOWN_SPREAD = 1.8, 1.2
# A known log contrast is uncertain by the share _KNOWN_SPREAD, and keeps at least _KEPT of itself.
_KNOWN_SPREAD, _KEPT = 0.3, 0.75
# The prior of a centre is uniform. A Gaussian of this width round where it is stands in for that.
_CENTRE_SPREAD = 0.2
_HIGHEST_CONTRAST = 12.0  # beyond it, polarisation is complete to round-off
_FITTED_SHARE = 0.7  # of the first-order a_k of some cells; all of them overshoots
_LONGEST_REACH = 1.5  # the logarithm of the factor by which an object may reach past its radius


class Footprint(NamedTuple):
    """The cells that one object fills.

    Attributes:
        shares: How far it fills each of the `cells`.
        edge: The places among them of those that its edge crosses.
        slopes: (len(edge), n_parameters) the derivatives of their shares.
    """

    cells: Array
    shares: Array
    edge: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class Shapes:
    """The objects that a mesh can hold. A set of them is an (n_objects, n_parameters) array.

    Attributes:
        materials: The conductivities of the two kinds over the background's, if they are known.
        room: Flags for the cells that objects may fill.
    """

    mesh: Mesh
    materials: tuple[float, float] | None
    room: Array | bool = True

    @lazy
    def extent(self) -> float:
        """The side of a square or cube as large as the body."""
        return float(self.mesh.volumes.sum() ** (1 / self.mesh.dim))

    @property
    def centre(self) -> slice:
        """Where the centre is among an object's parameters."""
        return slice(2, 2 + self.mesh.dim)

    @property
    def harmonics(self) -> slice:
        """Where the a_k are."""
        return slice(2 + self.mesh.dim, None)

    @lazy
    def deviations(self) -> Array:
        """The prior's standard deviation of each parameter."""
        contrast = _UNKNOWN_SPREAD
        if self.materials is not None:
            contrast = _KNOWN_SPREAD * max(1, np.abs(np.log(self.materials)).min())
        centre = [_CENTRE_SPREAD * self.extent] * self.mesh.dim
        degrees = _degrees(self.mesh.dim)
        return np.array([contrast, RADIUS_SPREAD, *centre, *np.take(_HARMONICS, degrees - 1)])

    def log_prior(self, objects: Array) -> float:
        """Return what the objects add to the log prior, beside their Gaussian density.

        They are a Poisson process, with either kind alike and their centres uniform.
        """
        gaussian_volume = (2 * np.pi * _CENTRE_SPREAD**2) ** (self.mesh.dim / 2)
        shortfalls = np.maximum(np.log(_SMALL_RADIUS * self.extent) - objects[:, RADIUS], 0)
        each = np.log(_EXPECTED_COUNT / 2 * gaussian_volume) - (shortfalls / _SMALL_SPREAD) ** 2 / 2
        faintness = np.maximum(_FAINT - np.abs(self.contrasts(objects)), 0) * (
            self.materials is None
        )
        return float(np.sum(each - (faintness / _FAINT_SPREAD) ** 2 / 2)) - self._crowding(objects)

    def _crowding(self, objects: Array) -> float:
        """Return the log prior that objects lose by lying close to ones of the other kind."""
        resistive, conductive = (objects[sign * objects[:, CONTRAST] > 0] for sign in (-1, 1))
        directions, harmonics, loss = *_all_round(self.mesh.dim), 0.0
        for parameters in resistive:
            outline = (
                parameters[self.centre] + self._reaches(parameters, harmonics)[:, None] * directions
            )
            gaps = np.array([max(-self.levels(other, outline).max(), 0) for other in conductive])
            loss += _CROWDED * np.exp(-((gaps / (_CLEARANCE * self.extent)) ** 2)).sum()
        return loss

    def means(self, objects: Array) -> Array:
        """Return the prior's mean for objects of these kinds and with these centres."""
        means = np.zeros_like(objects)
        typical = (-_UNKNOWN_CONTRAST, _UNKNOWN_CONTRAST)
        contrasts = np.array(typical) if self.materials is None else np.log(self.materials)
        means[:, CONTRAST] = contrasts[(objects[:, CONTRAST] > 0) * 1]
        means[:, RADIUS] = np.log(TYPICAL_RADIUS * self.extent)
        means[:, self.centre] = objects[:, self.centre]
        return means

    def contrasts(self, objects: Array) -> Array:
        """Return the objects' log contrasts. Known materials keep most of theirs."""
        given = objects[:, CONTRAST]
        least = 0 if self.materials is None else _KEPT * np.abs(self.means(objects)[:, CONTRAST])
        return np.copysign(np.clip(np.abs(given), least, _HIGHEST_CONTRAST), given)

    def polarisations(self, objects: Array) -> Array:
        """Return (σ − σ₀) / (σ + σ₀) of each object, which is what the electrodes see of it."""
        return np.tanh(self.contrasts(objects) / 2)

    def ball(self, centre: Array, radius: float, sign: float) -> Array:
        """Return the parameters of a disk or ball of the typical contrast with this sign."""
        ball = np.zeros((1, len(self.deviations)))
        ball[0, CONTRAST], ball[0, self.centre] = sign, centre
        ball = self.means(ball)[0]
        ball[RADIUS] = np.log(radius)
        return ball

    def fitted(self, cells: Array, sign: float) -> Array:
        """Return the parameters of an object that roughly fills these cells."""
        mesh, dim = self.mesh, self.mesh.dim
        volumes, places = mesh.volumes[cells], mesh.centroids[cells]
        centre = volumes @ places / volumes.sum()
        radius = (volumes.sum() / seeds.ball(1, dim)) ** (1 / dim)
        found = self.ball(centre, radius, sign)
        # To first order, a harmonic's mean over the object is dim · a_k times its mean square.
        values = _harmonics(_directions(places - centre)[0])[0]
        squares = 0.5 if dim == 2 else 1 / 3
        found[self.harmonics] = _FITTED_SHARE * volumes @ values / volumes.sum() / (dim * squares)
        return found

    def levels(self, parameters: Array, positions: Array) -> Array:
        """Return about how far (k, dim) positions lie inside an object's edge."""
        directions, distances = _directions(positions - parameters[self.centre])
        return self._reaches(parameters, _harmonics(directions)[0]) - distances

    def footprint(self, parameters: Array) -> Footprint:
        """Return the cells that an object fills. The share rises smoothly across about one cell."""
        centre, centroids = parameters[self.centre], self.mesh.centroids
        farthest = self._reaches(parameters, _all_round(self.mesh.dim)[1]).max()
        apart = cdist([centre], centroids)[0]
        near = np.flatnonzero(self.room & (apart < 1.03 * farthest + self.widths))
        directions, distances = _directions(centroids.take(near, axis=0) - centre)
        reaches = self._reaches(parameters, _harmonics(directions)[0])
        depths = np.minimum((reaches - distances) / self.widths[near], 1)
        filled = depths > -1
        crossed = np.flatnonzero(filled & (depths < 1))

        # The depth is (reach − distance) / width, and the centre changes both.
        values, turns = _harmonics(directions[crossed], parameters[self.harmonics])
        reach = reaches[crossed, None]
        by_centre = directions[crossed] - reach * turns / distances[crossed, None]
        slopes = np.hstack([0 * reach, reach, by_centre, reach * values])
        slopes *= (0.75 * (1 - depths[crossed] ** 2) / self.widths[near[crossed]])[:, None]
        depths = depths[filled]
        return Footprint(near[filled], filled_share(depths), np.flatnonzero(depths < 1), slopes)

    @lazy
    def widths(self) -> Array:
        """For each cell, half the distance over which an edge fills it."""
        return edge_widths(self.mesh)

    def _reaches(self, parameters: Array, harmonics: Array) -> Array:
        logs = np.minimum(harmonics @ parameters[self.harmonics], _LONGEST_REACH)
        return np.exp(parameters[RADIUS] + logs)


def _directions(offsets: Array) -> tuple[Array, Array]:
    lengths = np.maximum(np.sqrt(np.einsum("kd,kd->k", offsets, offsets)), 1e-300)
    return offsets / lengths[:, None], lengths


def _degrees(dim: int) -> Array:
    return np.repeat(np.arange(1, len(_HARMONICS) + 1), 2) if dim == 2 else np.full(5, 2)


def _harmonics(directions: Array, amounts: Array | None = None) -> tuple[Array, Array]:
    """Return the harmonics Y at (k, dim) unit vectors, and the surface gradient of Y @ amounts.

    In 2D they are cos kθ and sin kθ. In 3D they are the five of degree 2, which give ellipsoids.
    """
    if directions.shape[1] == 2:
        units = np.ascontiguousarray(directions).view(complex)
        powers = np.cumprod(np.repeat(units, len(_HARMONICS), axis=1), axis=1)
        if amounts is None:
            return powers.view(float), directions
        by_angle = (1j * np.arange(1, len(_HARMONICS) + 1) * powers).view(float) @ amounts
        return powers.view(float), by_angle[:, None] * (1j * units).view(float)
    values = np.einsum("ka,nab,kb->kn", directions, _TRACELESS, directions)
    if amounts is None:
        return values, directions
    turned = directions @ np.tensordot(amounts, _TRACELESS, 1)
    return values, 2 * (turned - (values @ amounts)[:, None] * directions)


@cache
def _all_round(dim: int) -> tuple[Array, Array]:
    """Return directions that lie densely all round, and the harmonics there."""
    angles = np.arange(200) * np.pi * (3 - np.sqrt(5))  # a Fibonacci lattice
    heights = np.linspace(-1, 1, 200) * (dim == 3)
    ring = np.sqrt(1 - heights**2)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    directions = np.column_stack([ring, heights])[:, :dim]
    return directions, _harmonics(directions)[0]


_TRACELESS = np.array(
    [
        np.diag([1, -1, 0]),
        np.diag([-1, -1, 2]) / np.sqrt(3),
        *(np.roll([[0, 1, 0], [1, 0, 0], [0, 0, 0]], (k, k), (0, 1)) for k in range(3)),
    ]
)
