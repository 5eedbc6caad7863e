"""What a sound instrument would read, and the ways in which a body can change that."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eit_meshes.lazy import lazy
from eit_protocols import Protocol
from eitkit.common.arrays import Array, Matrix
from eitkit.forward import CEM
from eitkit.instrument.contacts import with_real_contacts
from eitkit.instrument.homogeneous import electrode_width, first_guess, without_driven
from eitkit.inverse.model import distinct_rows, rank_of
from eitkit.linalg.dense import product
from eitkit.linalg.pivoted import fewer_columns
from eitkit.screening.body import Body, box_labels, fitted_body

SMALL = 0.5
"""Readings below this share of the median one are mostly noise, so no size is taken as less."""

_SIZEABLE = 0.2  # of the median reading; the ratio of a smaller one to its expectation is erratic
_NEIGHBOURS = 6  # so many of the nearest electrodes are around one
_MOSTLY_RECIPROCAL = 0.6  # independent readings, as a share of all
_NEGLIGIBLE = 3e-5  # the share of a reading that a body may change beyond its columns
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

    model: CEM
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
            model=model,
            readings=predicted,
            referenced=False,
            homogeneous=predicted,
            transfer=fields.transfer.real,
            body=None if reciprocity_suffices else _body(model, first_guess(model)),
            through=readings_through(protocol),
            around=_readings_around(model),
            contact_free=~np.isnan(without_driven(model, predicted)),
        )

    @property
    def protocol(self) -> Protocol:
        """The model's protocol."""
        return self.model.protocol

    def body_of(self, frame: Array, enough: float = 0.0, amplifiers: bool = False) -> Body:
        """Return the `fitted_body` of a frame, apart from its NaN readings."""
        # What the background misses of a reference is the instrument's, and no body's.
        offsets = self.level(frame) * (self.readings - self.homogeneous)
        data = np.where(self.contact_free, frame - offsets, np.nan)
        model, data = _from_their_mean(with_real_contacts(self.model), data)
        sizes = np.hypot(np.nan_to_num(data), SMALL * _typical(data[~np.isnan(data)]))
        return fitted_body(model, data, sizes, enough, amplifiers)

    def about(self, body: Body, frame: Array) -> "Expectation":
        """Return the expectation of the body that was fitted to a frame."""
        model = with_real_contacts(self.model)
        fields = model.evaluate(body.conductivity)
        return replace(
            self,
            readings=fields.prediction + self.level(frame) * (self.readings - self.homogeneous),
            homogeneous=fields.prediction,
            transfer=fields.transfer,
            body=None if self.body is None else _body(model, body.conductivity),
        )

    def with_reference(self, reference: Array) -> "Expectation":
        """Return the expectation that frames are like this real reference."""
        return replace(self, readings=reference / self.level(reference), referenced=True)

    def without_reference(self) -> "Expectation":
        """Return the expectation of the homogeneous body."""
        return replace(self, readings=self.homogeneous, referenced=False)

    @lazy
    def typical(self) -> float:
        """The median size of the `contact_free` readings, unless symmetry makes most zero."""
        return _typical(self.homogeneous[self.contact_free])

    @lazy
    def sizeable(self) -> Array:
        """(n_readings,) which expected readings are well away from zero."""
        return np.abs(self.readings) > _SIZEABLE * self.typical

    @lazy
    def sizes(self) -> Array:
        """(n_readings,) what errors are measured against, before a frame is known."""
        return np.hypot(np.nan_to_num(self.readings), SMALL * self.typical)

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
        sizes = np.sqrt(mean_square + (SMALL * self.typical) ** 2)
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

    def body_columns(self) -> Matrix:
        """Return the changes that a body can cause, each of the size of a strong object's.

        Without `body`, they are all that obey reciprocity.
        """
        if self.body is None:
            return self.reciprocal_columns()
        return np.column_stack([self.body, _COMMON * np.nan_to_num(self.readings)])

    def reciprocal_columns(self) -> Matrix | None:
        """Return changes that span all readings which obey reciprocity; None if any readings do."""
        if rank_of(self.model) == self.protocol.n_readings:
            return None
        rows, span = distinct_rows(self.model)
        columns = span * self.sizes[rows], np.nan_to_num(self.readings)[:, None]
        return sparse.hstack(columns, "csr") if sparse.issparse(span) else np.hstack(columns)


def readings_through(protocol: Protocol) -> Array:
    """Return (n_electrodes, n_readings) flags for the readings that a bad electrode spoils.

    Those are the ones that sense it, and the ones that drive it as one of a pair. A pattern on many
    electrodes at once is still of use without one of them.
    """
    driven = protocol.drives != 0
    driven &= driven.sum(axis=1, keepdims=True) <= 2
    return (driven[protocol.patterns] | (protocol.senses != 0)).T


def _from_their_mean(model: CEM, frame: Array) -> tuple[CEM, Array]:
    """Take single-ended readings from the mean of those that are left, in the model too.

    A bad electrode shifts the mean of all.
    """
    protocol, kept = model.protocol, ~np.isnan(frame)
    if protocol.drive != "current" or np.count_nonzero(protocol.senses) != len(frame):
        return model, frame
    members = sparse.csr_array((1.0 * kept, (protocol.patterns, np.arange(len(frame)))))
    counts = members.sum(axis=1)
    means = sparse.diags_array((counts > 1) / np.maximum(counts, 1)) @ members
    senses = protocol.senses - (means @ protocol.senses)[protocol.patterns]
    shifted = frame - (means @ np.nan_to_num(frame))[protocol.patterns]
    return model.replace(protocol=Protocol(protocol.drives, senses, protocol.patterns)), shifted


def _typical(readings: Array) -> float:
    return float(max(np.median(np.abs(readings)), _SIZEABLE * np.abs(readings).mean()))


def _body(model: CEM, conductivity: Array | float) -> Array:
    """Return `Expectation.body` about this conductivity."""
    labels, values = box_labels(model), np.full(model.n_parameters, conductivity)
    changes = sparse.csc_array((values, (np.arange(len(labels)), labels)))
    fields, (rows, span) = model.evaluate(conductivity), distinct_rows(model)
    sizes = np.hypot(fields.prediction.real, SMALL * _typical(fields.prediction.real))[rows, None]
    shares = fields.jacobian(changes, rows).real / sizes
    regions = product(span, sizes * fewer_columns(shares, _NEGLIGIBLE))
    contacts = fields.contact_jacobian().real * electrode_width(model) / np.median(values)
    return np.column_stack([regions, contacts, _COMMON * contacts.sum(axis=1)])


def _readings_around(model: CEM) -> Array:
    protocol, centers = model.protocol, model.mesh.electrode_centers
    ranks = np.linalg.norm(centers - centers[:, None], axis=2).argsort(axis=1).argsort(axis=1)
    used = (protocol.drives[protocol.patterns] != 0) | (protocol.senses != 0)
    return 1.0 * (ranks > _NEIGHBOURS) @ used.T == 0
