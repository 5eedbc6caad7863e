"""The background's own values, as nuisances."""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from eit_meshes.regions import labels_of
from eitkit.common.arrays import Array
from eitkit.forward import Fields
from eitkit.forward.cem import in_cells, with_jumps
from eitkit.instrument.background import changeable_flags
from eitkit.instrument.homogeneous import scaled_misfit, scaling_power
from eitkit.instrument.instrument import Instrument
from eitkit.instrument.nuisance import Nuisance

_LONGEST_STEP = 0.7  # of a logarithm
_GUESSED_CONTRAST = np.log(10)
_PATTERNS_PER_ELECTRODE = 16  # a head shows about eight directions per electrode above the noise


class RegionValues(Nuisance):
    """The change of each region's log conductivity, and then of that of the cells in none."""

    deviation, linear_range, must_settle = 0.3, 0.02, True
    # An object shifts the estimate of its region by about this much. Allowing for that keeps the
    # rest of the region flat in the final image.
    least = 0.1

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        return (instrument.gains * fields.region_jacobian().T).T

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        model = instrument.model
        factors = np.exp(amounts)[labels_of(model.mesh.regions, model.mesh.n_cells), None]
        model, background = with_jumps(model, factors * in_cells(model, instrument.background))
        return instrument.replace(model=model, background=background)

    def limited(self, instrument: Instrument, amounts: Array) -> Array:
        return amounts * _LONGEST_STEP / max(np.abs(amounts).max(), _LONGEST_STEP)

    def first_guess(self, instrument: Instrument, readings: Array) -> Instrument:
        """In a homogeneous body, set apart the one region that explains the readings best.

        Small steps from equal values would share a barrier out among thin neighbouring layers.
        """
        model = instrument.model
        if np.ptp(in_cells(model, instrument.background)):
            return instrument
        regions = _GUESSED_CONTRAST * np.eye(len(model.mesh.regions) + 1)[:-1]
        tried = [instrument, *(self.apply(instrument, row) for row in (*-regions, *regions))]
        readings = readings / instrument.gains - instrument.offsets
        fits = [scaled_misfit(item.model, item.background, readings) for item in tried]
        best = int(np.argmin([misfit for _, misfit in fits]))
        factor = fits[best][0] ** scaling_power(model)
        return tried[best].replace(background=factor * tried[best].background)


class Level(Nuisance):
    """The change of the whole background's log conductivity, where an image cannot give that."""

    deviation, linear_range, must_settle = RegionValues.deviation, RegionValues.linear_range, True

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        return (instrument.gains * fields.jvp(fields.conductivity))[:, None]

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        return instrument.replace(background=instrument.background * np.exp(amounts[0]))

    def limited(self, instrument: Instrument, amounts: Array) -> Array:
        return amounts.clip(-_LONGEST_STEP, _LONGEST_STEP)


class FixedPartErrors(Nuisance):
    """The errors of the log conductivity outside the regions that may change.

    No mesh has a skull's thickness exactly. Without a reference to cancel that, the image would
    have to make up for it. Each amount is that of a random pattern on some of those cells or nodes,
    so that all together are white noise.
    """

    deviation = 0.03

    def __init__(self, within: Collection[str]) -> None:
        self._within = within

    def columns(self, instrument: Instrument, fields: Fields) -> Array:
        changes = sparse.diags_array(fields.conductivity) @ self._patterns(instrument)
        return (instrument.gains * fields.jacobian(changes).T).T

    def apply(self, instrument: Instrument, amounts: Array) -> Instrument:
        factors = np.exp(self._patterns(instrument) @ amounts)
        return instrument.replace(background=instrument.background * factors)

    def _patterns(self, instrument: Instrument) -> sparse.csc_array:
        model, random = instrument.model, np.random.default_rng(0)
        fixed = np.flatnonzero(~changeable_flags(model, self._within))
        count = min(len(fixed), _PATTERNS_PER_ELECTRODE * model.mesh.n_electrodes)
        signs = random.choice([-1.0, 1.0], len(fixed))
        places = fixed, random.permutation(len(fixed)) % max(count, 1)
        return sparse.csc_array((signs, places), (model.n_parameters, count))
