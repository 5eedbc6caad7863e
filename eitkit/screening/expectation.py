"""What a sound instrument would read, and the ways in which a body can change that."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from eit_protocols import Protocol
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.instrument.homogeneous import electrode_width, first_guess, without_driven
from eitkit.inverse.model import rank_of

# A reading's size is at least this share of the median one, since small readings are mostly noise.
_LEAST_SIZE = 0.5
_SIZEABLE = 0.2  # of the median reading; the ratio of a smaller one to its expectation is erratic
_REGIONS_PER_SPACING = {2: 4, 3: 3}  # next to the electrodes, by the mesh's dimension
_NEIGHBOURS = 6  # so many of the nearest electrodes are around one
_MOSTLY_RECIPROCAL = 0.6  # independent readings, as a share of all
_COMMON = 10  # the level of the conductivity or of the contacts is far less known than a detail


class Comparison(NamedTuple):
    """Frames beside their expectation, after the factor that all their readings share.

    Attributes:
        ratios: Reading over expectation; NaN where that is missing or next to zero.
        sizes: What the error of each reading is measured against.
        deviations: (reading − expectation) / size; NaN where one of them is missing.
    """

    ratios: Array
    sizes: Array
    deviations: Array


@dataclass(frozen=True, eq=False)
class Expectation:
    """The readings that frames are compared with.

    Attributes:
        readings: (n_readings,) those of a reference, or else the homogeneous ones.
        referenced: Which of the two. They are scaled to the size of the homogeneous ones.
        homogeneous: (n_readings,) the model's, with negligible contact impedances.
        transfer: The matrix from a drive to the response that gives those.
        body: (n_readings, k) changes by the log conductivity of small regions, and by contacts.
        through: (n_electrodes, n_readings) the readings that are lost with each electrode.
        around: (n_electrodes, n_readings) the readings that use only electrodes near each one.
        contact_free: (n_readings,) all but those on driven electrodes, if enough others remain.
    """

    protocol: Protocol
    readings: Array
    referenced: bool
    homogeneous: Array
    transfer: Array
    body: Array | None
    through: Array
    around: Array
    contact_free: Array

    @classmethod
    def of(cls, model: CEM, matrix_free: bool = False) -> "Expectation":
        """Return the expectation of a homogeneous body.

        Args:
            matrix_free: If most readings have a reciprocal, rely on that, and find no `body`.
        """
        protocol, fields = model.protocol, model.evaluate(first_guess(model))
        reciprocity_suffices = (
            matrix_free and rank_of(model) < _MOSTLY_RECIPROCAL * protocol.n_readings
        )
        predicted = fields.prediction.real
        return cls(
            protocol=protocol,
            readings=predicted,
            referenced=False,
            homogeneous=predicted,
            transfer=fields.transfer.real,
            body=None if reciprocity_suffices else _body(model),
            through=readings_through(protocol),
            around=_readings_around(model),
            contact_free=~np.isnan(without_driven(model, predicted)),
        )

    def with_reference(self, reference: Array) -> "Expectation":
        """Return the expectation that frames are like this real reference."""
        return replace(self, readings=reference / self.level(reference), referenced=True)

    def without_reference(self) -> "Expectation":
        """Return the expectation of the homogeneous body."""
        return replace(self, readings=self.homogeneous, referenced=False)

    @cached_property
    def typical(self) -> float:
        """The median size of the `contact_free` readings, unless symmetry makes most zero."""
        sizes = np.abs(self.homogeneous[self.contact_free])
        return float(max(np.median(sizes), _SIZEABLE * sizes.mean()))

    @cached_property
    def sizeable(self) -> Array:
        """(n_readings,) which expected readings are well away from zero."""
        return np.abs(self.readings) > _SIZEABLE * self.typical

    @cached_property
    def sizes(self) -> Array:
        """(n_readings,) what errors are measured against, before a frame is known."""
        return np.hypot(np.nan_to_num(self.readings), _LEAST_SIZE * self.typical)

    def level(self, frame: Array) -> float:
        """Return the factor between a frame and the expectation.

        It is the mode of their ratios. Unlike the median, that holds when most readings are bad.
        """
        usable = self.contact_free & self.sizeable & (np.abs(frame) > 0)
        if not usable.any():
            return 1.0
        logs = np.sort(np.log(np.abs(frame[usable] / self.readings[usable])))
        ends = np.searchsorted(logs, logs + np.log(2))
        first = int(np.argmax(ends - np.arange(len(logs))))
        return float(np.exp(np.median(logs[first : ends[first]])))

    def compare(self, frame: Array, left_out: Array) -> Comparison:
        """Compare one frame; the readings that are `left_out` have no say in the shared factor."""
        scaled = frame / self.level(np.where(left_out, np.nan, frame))
        # Errors grow with the reading itself, which an object may have made much larger.
        mean_square = np.nan_to_num((scaled**2 + self.readings**2) / 2)
        sizes = np.sqrt(mean_square + (_LEAST_SIZE * self.typical) ** 2)
        ratios = scaled / np.where(self.sizeable, self.readings, np.nan)
        return Comparison(ratios, sizes, (scaled - self.readings) / sizes)

    def lost_with(self, electrodes: Iterable[int]) -> Array:
        """Return (n_readings,) which readings go through any of the electrodes."""
        return np.asarray(self.through[list(electrodes)].any(axis=0))

    def enclosed(self, electrodes: list[int], present: Array) -> list[int]:
        """Return the other electrodes whose `present` readings all go through one of these."""
        own, lost = self.through & present, self.lost_with(electrodes)
        found = np.flatnonzero(own.any(axis=1) & ~(own & ~lost).any(axis=1))
        return [k for k in found.tolist() if k not in electrodes]

    def body_columns(self) -> Array:
        """Return the changes that a body can cause, each of the size of a strong object's.

        Without `body`, they are all that obey reciprocity.
        """
        if self.body is None:
            return np.asarray(self.reciprocal_columns())
        return np.column_stack([self.body, _COMMON * np.nan_to_num(self.readings)])

    def reciprocal_columns(self) -> Array | None:
        """Return changes that span all readings which obey reciprocity; None if any readings do."""
        rows, span = self.protocol.redundancy or (None, None)
        if rows is None or span is None or len(rows) == len(span):
            return None
        return np.column_stack([span * self.sizes[rows], np.nan_to_num(self.readings)])


def readings_through(protocol: Protocol) -> Array:
    """Return (n_electrodes, n_readings) flags for the readings that a bad electrode spoils.

    Those are the ones that sense it, and the ones that drive it as one of a pair. A pattern on many
    electrodes at once is still of use without one of them.
    """
    driven = protocol.drives != 0
    driven &= driven.sum(axis=1, keepdims=True) <= 2
    return (driven[protocol.patterns] | (protocol.senses != 0)).T


def _body(model: CEM) -> Array:
    """Return `Expectation.body`."""
    conductivity = first_guess(model)
    fields, (rows, span) = model.evaluate(conductivity), model.redundancy or (None, None)
    regions = fields.jacobian(conductivity * _regions(model), rows).real
    if span is not None:  # a triangular matrix with the same B Bᵀ has fewer columns
        regions = span @ np.transpose(np.linalg.qr(regions.T, "r"))
    contacts = fields.contact_jacobian().real * electrode_width(model) / conductivity
    return np.column_stack([regions, contacts, _COMMON * contacts.sum(axis=1)])


def _readings_around(model: CEM) -> Array:
    protocol, centers = model.protocol, model.mesh.electrode_centers
    ranks = np.linalg.norm(centers - centers[:, None], axis=2).argsort(axis=1).argsort(axis=1)
    used = (protocol.drives[protocol.patterns] != 0) | (protocol.senses != 0)
    return 1.0 * (ranks > _NEIGHBOURS) @ used.T == 0


def _regions(model: CEM) -> sparse.csc_array:
    """Return (n_parameters, k) indicators of boxes that grow with the distance from electrodes."""
    positions, centers = model.mesh.positions(model.basis), model.mesh.electrode_centers
    tree = KDTree(centers)
    smallest = np.median(tree.query(centers, 2)[0][:, 1]) / _REGIONS_PER_SPACING[model.mesh.dim]
    doublings = np.floor(np.log2(np.maximum(tree.query(positions)[0] / (2 * smallest), 1)))
    boxes = np.floor(positions / (smallest * 2**doublings)[:, None])
    region = np.unique(np.column_stack([doublings, boxes]), axis=0, return_inverse=True)[1].ravel()
    return sparse.csc_array((np.ones(len(region)), (np.arange(len(region)), region)))
