"""Readings with all that is known of them, and their nuisances' columns side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array
from eitkit.forward import Fields
from eitkit.instrument import Instrument, Nuisance
from eitkit.instrument.homogeneous import homogeneous, in_phase
from eitkit.inverse import Point, Prior, Problem
from eitkit.inverse.alpha.variances import Templates
from eitkit.inverse.maps import Log, Map


class ErrorModes(NamedTuple):
    """The changes of the model's prediction that some nuisances stand for.

    Attributes:
        columns: (n_readings, k), for the amounts of one nuisance after the other.
        variances: Of those amounts, before any estimate.
        counts: How many of them each nuisance has.
    """

    columns: Array
    variances: Templates
    counts: list[int]

    @classmethod
    def of(
        cls, nuisances: Sequence[Nuisance], instrument: Instrument, fields: Fields
    ) -> "ErrorModes":
        """Return the modes at one solution."""
        blocks, variances = [], Templates(np.empty((0, 0)), np.empty(0))
        for nuisance in nuisances:
            blocks.append(_checked_columns(nuisance, instrument, fields))
            groups = np.broadcast_to(nuisance.groups(instrument), blocks[-1].shape[1])
            labels = np.unique(groups)
            deviations, largest = (
                np.take(values, labels, mode="clip")
                for values in (nuisance.deviation, nuisance.largest)
            )
            members, first = 1.0 * (groups[:, None] == labels), np.minimum(deviations, largest)
            variances = variances.beside(
                Templates(members, first**2, nuisance.least**2 or 1e-300, largest**2)
            )
        columns = np.hstack([np.empty((len(fields.prediction), 0)), *blocks])
        columns /= np.reshape(instrument.gains, (-1, 1))
        return cls(columns, variances, [block.shape[1] for block in blocks])

    def split(self, amounts: Array) -> list[Array]:
        """Return (k,) amounts by nuisance."""
        return np.split(amounts, np.cumsum(self.counts, dtype=int))[:-1]


@dataclass(frozen=True, eq=False)
class Observation:
    """One frame of real readings = instrument(background · exp(x)) + nuisances + noise.

    Attributes:
        instrument: As it is stated, or as a reference showed it.
        unknowns: Where the image x sits.
        noise: Each reading's standard deviation, if it is known.
    """

    instrument: Instrument
    readings: Array
    unknowns: Unknowns
    nuisances: Sequence[Nuisance] = ()
    noise: Array | None = None

    def replace(self, **changes: Any) -> "Observation":
        """Return the observation with some attributes changed."""
        return replace(self, **changes)

    def levelled(self) -> "Observation":
        """Return the observation with the background times the factor that fits it best.

        An image that is confined to a part of the body has a known level already.
        """
        if self.unknowns.kept is not None:
            return self
        instrument, unknowns = self.instrument, self.unknowns.about(self.instrument.background)
        readings = in_phase(self.readings / instrument.gains - instrument.offsets)
        level = homogeneous(instrument.model, readings, unknowns.map, len(unknowns), any_sign=True)
        return self.replace(instrument=instrument.replace(background=unknowns.uniform(level)))

    def guessed(self) -> "Observation":
        """Return the observation with each nuisance's first guess in its instrument."""
        instrument = self.instrument
        for nuisance in self.nuisances:
            instrument = nuisance.first_guess(instrument, self.readings)
        return self.replace(instrument=instrument)

    @property
    def model_noise(self) -> Array | None:
        """The known noise, without the instrument's gains."""
        return None if self.noise is None else self.noise / np.abs(self.instrument.gains)

    @property
    def image_map(self) -> Map:
        """The map from x to the conductivity."""
        unknowns = self.unknowns.about(self.instrument.background)
        return unknowns.map @ Log(unknowns.level)

    def problem(self, prior: Prior) -> Problem:
        """Return the problem of finding x, apart from the instrument's electronics."""
        readings = self.readings / self.instrument.gains - self.instrument.offsets
        return Problem(self.instrument.model, readings, prior, map=self.image_map)

    def fields(self, point: Point) -> Fields:
        """Return the real solution at a point of that problem, which gives the readings' sizes."""
        assert isinstance(point.evaluation, Fields)
        return point.evaluation


def _checked_columns(nuisance: Nuisance, instrument: Instrument, fields: Fields) -> Array:
    columns, count = np.asarray(nuisance.columns(instrument, fields)), len(fields.prediction)
    if columns.ndim == 2 and len(columns) == count and np.isrealobj(columns):
        # A reading that the reference lacks has no offset.
        columns = np.where(np.isnan(np.reshape(instrument.offsets, (-1, 1))), 0, columns)
        if np.isfinite(columns).all():
            return columns
    raise ValueError(
        f"{type(nuisance).__name__}.columns must return finite real numbers of shape ({count}, k), "
        f"not {columns.dtype.name} of shape {columns.shape}."
    )
