"""Calibration: the model, mended until it agrees with a measurement."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from eit_meshes import Graph
from eitkit.arrays import Array
from eitkit.calibration.background import electrode_width, homogeneous, telling
from eitkit.calibration.conventions import conforming
from eitkit.calibration.faults import Faults
from eitkit.calibration.survey import Survey, survey
from eitkit.forward import CEM
from eitkit.inverse.maps import Linear, Log, Map
from eitkit.inverse.problem import checked_readings
from eitkit.linalg.threads import serial_blas


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An instrument as measured: readings ≈ gains · (model's prediction + offsets).

    Attributes:
        model: With the estimated contact impedances and electrode positions.
        background: The conductivity of the homogeneous body, in S/m.
        gains: One per reading: that of its channel and of its drive pattern.
        offsets: One per reading: what the model cannot explain of the reference.
    """

    model: CEM
    background: float
    gains: Array
    offsets: Array

    def __repr__(self) -> str:
        impedance = self.model.contact_impedance
        return (
            f"Calibration(background {self.background:.4g} S/m, contact impedances "
            f"{impedance.min():.2g} to {impedance.max():.2g} Ω·m², gains {self.gains.min():.3f} "
            f"to {self.gains.max():.3f})"
        )

    def correct(self, readings: ArrayLike) -> Array:
        """The readings that an instrument just like `model` would have given."""
        return checked_readings(readings, self.model.n_readings) / self.gains - self.offsets


def calibrate(model: CEM, reference: ArrayLike, *, faults: bool = True) -> Calibration:
    """Fit background, contact impedances, gains and positions to readings of a homogeneous body.

    Each departs from the model only as far as the readings give evidence for it. With
    `faults=False` only the background is fitted, and the offsets take all the rest.
    """
    name = "reference readings"
    readings = conforming(model, checked_readings(reference, model.n_readings, name), name)
    background = homogeneous(model, readings)
    gains = np.ones(model.n_readings)
    if faults:
        whole = Graph(np.zeros((1, 1)), np.ones(1), np.empty((0, 2), int), np.empty(0))
        image = Linear(np.ones((model.n_parameters, 1))) @ Log(background)
        with serial_blas():
            families, found = survey_and_mend(model, readings, image, whole, background)
        model, gains = families.mended(found.faults), families.gains(found.faults)
        background *= float(np.exp(found.unknowns[0]))
    return Calibration(model, background, gains, readings / gains - model.predict(background))


def survey_and_mend(
    model: CEM,
    readings: Array,
    image: Map,
    graph: Graph,
    background: float,
    noise: Array | None = None,
) -> tuple[Faults, Survey]:
    """Survey; while the faults found are too large to be linear, mend the model and repeat."""
    faults = Faults(_rough_contacts(model, readings, background), background)
    found = survey(faults.model, readings, image, graph, faults, noise)
    for _ in range(3):
        if faults.are_small(found.faults):
            break
        faults = Faults(faults.mended(found.faults), background)
        found = survey(faults.model, readings, image, graph, faults, noise, found.unknowns)
    return faults, found


def _rough_contacts(model: CEM, readings: Array, background: float) -> CEM:
    """The model with contacts that suit the driven electrodes' readings, if they are far off.

    From too far away, the survey would mistake them for narrow electrodes.
    """
    driven = np.isnan(telling(model, readings)) & ~np.isnan(readings)
    for enough in (0.3, 0.05, 0.05) if driven.any() else ():
        fields = model.evaluate(background)
        residual = (readings - fields.prediction)[driven]
        change = np.linalg.lstsq(fields.contact_jacobian()[driven], residual, 1e-6)[0]
        if np.median(np.abs(change)) < enough * electrode_width(model) / background:
            break
        impedance = model.contact_impedance
        model = model.replace(contact_impedance=np.maximum(impedance + change, impedance / 10))
    return model
