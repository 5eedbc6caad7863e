"""Fit the errors, and keep what could stand in for part of the image only on clear evidence."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from eitkit.calibration.error_fit import ErrorFit, fit_as_linear, fit_errors, settled_evidence
from eitkit.calibration.observation import Observation
from eitkit.common.arrays import Array
from eitkit.forward.cem import in_cells, with_jumps
from eitkit.instrument import Nuisance
from eitkit.instrument.background import OF_THE_BODY
from eitkit.instrument.depth import Depth
from eitkit.instrument.nuisance import AtEachElectrode
from eitkit.instrument.outline import OutlineBends
from eitkit.instrument.regions import RegionValues
from eitkit.inverse.model import rank_of
from eitkit.linalg.sketching import LARGEST_EXACT_RANK

SHAPE = ("outline", "depth")
PARTS = (*SHAPE, *OF_THE_BODY)

# The gain in log evidence that a depth needs, or a change of all electrodes alike. By chance, the
# first gains up to 3 on flat bodies, and the second up to 1 with sound electrodes.
_CLEAR_GAIN = 6.0
# Electrodes that span more of the depth than this cannot be told from ones that span it all.
_NEARLY_FLAT = 0.75
_ENOUGH_PER_ELECTRODE = 12  # distinct readings; a disk shows about half as many degrees of freedom


def checked_parts(fit: object) -> tuple[str, ...]:
    """Return the parts of the model that an option `fit` names; one name may stand alone."""
    names = [fit] if isinstance(fit, str) or not isinstance(fit, Iterable) else list(fit)
    if fit is not None and not all(isinstance(name, str) and name in PARTS for name in names):
        raise ValueError(f"fit must be a list of some of {list(PARTS)}, not {fit!r}.")
    return tuple(part for part in PARTS if part in names)


def best_fit(observation: Observation, parts: Collection[str] = ()) -> ErrorFit:
    """Fit the errors and these parts of the model. A flat body stays so unless `is_deep`."""
    model = observation.instrument.model
    if set(parts) & set(SHAPE) and model.mesh.dim != 2:
        raise ValueError("This fit is for 2D meshes. A 3D mesh states its own outline and depth.")
    if (sample := _sample_of(observation)) is not None:
        return _extended(
            best_fit(observation.replace(readings=sample), parts), observation.readings
        )
    if "regions" in parts and len(observation.unknowns) > 1:
        observation = _with_regions_alone_fitted(observation)
    fit = _without_false_layer(fit_with(observation, parts))
    if "depth" not in parts or model.ring is not None:
        return fit
    flat = best_fit(observation, [part for part in parts if part != "depth"])
    return fit if is_deep(fit, flat) else flat


def fit_with(observation: Observation, parts: Collection[str]) -> ErrorFit:
    """Fit the errors with these parts of the model as further nuisances, from their first guess."""
    further: list[Nuisance] = [Depth(observation.instrument.model)] if "depth" in parts else []
    further += [OutlineBends()] if "outline" in parts else []
    further += [RegionValues()] if "regions" in parts else []
    return fit_errors(observation.replace(nuisances=[*further, *observation.nuisances]).guessed())


def _sample_of(observation: Observation) -> Array | None:
    """Return a random share of a large protocol's readings, with NaN for the rest; else None.

    A reading comes with its reciprocal, which shows its noise.
    """
    model, readings = observation.instrument.model, observation.readings
    enough = max(LARGEST_EXACT_RANK, _ENOUGH_PER_ELECTRODE * model.protocol.n_electrodes)
    if model.n_readings <= 2 * enough:
        return None
    labels = model._distinct[1].indices
    present = np.unique(labels[~np.isnan(readings)])
    if min(len(present), rank_of(model)) <= 2 * enough:
        return None
    chosen = np.random.default_rng(0).choice(present, enough, replace=False)
    return np.where(np.isin(labels, chosen), readings, np.nan)


def _extended(fit: ErrorFit, readings: Array) -> ErrorFit:
    """Return a fit to some readings after one more step, which takes them all."""
    observation = fit.observation.replace(readings=readings)
    further = fit_as_linear(observation.replace(instrument=fit.instrument), fit, most_steps=1)
    return replace(further, observation=observation, applied=fit.applied, converged=fit.converged)


def _with_regions_alone_fitted(observation: Observation) -> Observation:
    """Return the observation with the regions' values that fit best without an image.

    From values that are far off, an image would stand in for them, and lead their fit astray.
    """
    uniform = observation.replace(unknowns=observation.unknowns.as_one())
    flat = fit_with(uniform, ["regions"])
    body = uniform.replace(instrument=flat.instrument).image_map(flat.image)
    stated = observation.instrument
    model, background = with_jumps(stated.model, in_cells(flat.instrument.model, body))
    return observation.replace(instrument=stated.replace(model=model, background=background))


def is_deep(fit: ErrorFit, flat: ErrorFit) -> bool:
    """Return whether a fit has a depth that clearly beats the evidence of one without."""
    model = fit.instrument.model
    short = model.ring is not None and np.ptp(model.ring) < _NEARLY_FLAT * model.thickness
    return bool(short and fit.evidence > settled_evidence(flat) + _CLEAR_GAIN)


def _without_false_layer(fit: ErrorFit) -> ErrorFit:
    """Return the fit without a change of all electrodes alike, unless the readings show one.

    Wider electrodes or better contacts conduct along the wall. They make up for a background that
    is up to a fifth too low, which a smooth image of a large conductor prefers. A reading on a
    driven electrode tells the two apart.
    """
    observation = fit.observation
    driven = observation.readings[observation.instrument.model.protocol.on_driven]
    large = any(
        abs(amounts[-1]) > item.like_a_layer for item, amounts in fit.amounts(AtEachElectrode)
    )
    if not large or len(fit.image) == 1 or not np.isnan(driven).all():
        return fit
    nuisances = [
        type(item)(common=False) if isinstance(item, AtEachElectrode) else item
        for item in observation.nuisances
    ]
    other = fit_errors(observation.replace(nuisances=nuisances), fit)
    return fit if fit.evidence > other.evidence + _CLEAR_GAIN else other
