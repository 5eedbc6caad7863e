"""From readings to a `Problem` that needs no tuning."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes import Graph, Mesh
from eitkit.arrays import Array
from eitkit.calibration import Calibration, consistency, homogeneous
from eitkit.calibration.background import median
from eitkit.calibration.conventions import conforming
from eitkit.calibration.faults import Faults
from eitkit.calibration.instrument import calibrate as calibrated
from eitkit.calibration.instrument import survey_and_mend
from eitkit.calibration.survey import Survey, survey
from eitkit.forward import CEM
from eitkit.inverse import Pixels, Prior, Problem, Spectrum, priors
from eitkit.inverse.alpha import evidence
from eitkit.inverse.maps import Identity, Interpolation, Linear, Log, Map, Resistivity
from eitkit.inverse.penalties import Absolute, Square, of_norm
from eitkit.inverse.problem import checked_readings
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.threads import serial_blas

BALANCE = 1.5
"""For an L1 prior, α times the prior is about this much per number that the readings determine."""


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem that is ready for a solver.

    Attributes:
        problem: Its unknowns are relative to the background, and its residual is whitened.
        start: The survey's smooth image.
        graph: Where the unknowns sit.
        mesh: The model's mesh before any electrode was moved.
        calibration: The instrument, as the reference and the readings showed it.
    """

    problem: Problem
    start: Array
    graph: Graph
    mesh: Mesh
    calibration: Calibration


def pose(
    model: CEM,
    readings: ArrayLike,
    *,
    reference: ArrayLike | Calibration | None = None,
    alpha: float | None = None,
    data_norm: int = 2,
    prior_norm: int = 1,
    prior: Prior | None = None,
    pixels: int | Pixels | Interpolation | None = None,
    quantity: str = "log",
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    noise: ArrayLike | None = None,
    calibrate: bool = True,
    matrix_free: bool = False,
) -> Posed:
    """Find the background, the instrument's faults, the noise and alpha; see `reconstruct`.

    Args:
        matrix_free: Never form a Jacobian. The noise then comes from redundancy alone, with an
            allowance for model error, and alpha is 0 unless given.
    """
    mesh, misfit, penalty = model.mesh, of_norm(data_norm), of_norm(prior_norm)
    known = None if noise is None else checked_noise(noise, model.n_readings)
    spatial, graph = unknowns_of(model, pixels)
    if prior is not None and prior.size != len(graph):
        raise ValueError(f"The prior is for {prior.size} unknowns, and the image has {len(graph)}.")
    with serial_blas():
        data = conforming(model, checked_readings(readings, model.n_readings))
        gains, offsets = np.ones(len(data)), np.zeros(len(data))
        if reference is not None:
            earlier = _calibration(model, reference, calibrate and not matrix_free)
            data = checked_readings(earlier.correct(data), len(data))
            model, gains, offsets = earlier.model, earlier.gains, earlier.offsets
        background = homogeneous(model, data, spatial, len(graph))
        logarithmic, faults = spatial @ Log(background), Faults(model, background)
        if matrix_free:
            found = _glance(data, faults, len(graph), known, calibrate and reference is None)
        elif calibrate:
            faults, found = survey_and_mend(model, data, logarithmic, graph, background, known)
        else:
            found = survey(model, data, logarithmic, graph, None, known)

        model, relative = faults.model, np.exp(found.unknowns)
        to_conductivity, start, limits = _quantity(quantity, background, relative, bounds)
        if prior is None:
            rim = None if reference is None or matrix_free else _rim_level(graph, start)
            prior = priors.unitless(priors.smoothness(graph, outside=rim), graph)
            prior = prior.replace(penalty=penalty)
        problem = Problem(
            model, data, prior, 1.0, found.weights, spatial @ to_conductivity, misfit, (), limits
        )
        if alpha is None:
            alpha = 0.0 if matrix_free else _alpha(problem, start, found.degrees)
        if found.faults:
            model, gains = faults.mended(found.faults), gains * faults.gains(found.faults)
    level = background * float(np.exp(_rim_level(graph, found.unknowns)))
    instrument = Calibration(model, level, gains, offsets)
    return Posed(problem.replace(alpha=alpha), start, graph, mesh, instrument)


def unknowns_of(model: CEM, pixels: int | Pixels | Interpolation | None) -> tuple[Map, Graph]:
    """The map from the image's values to the model's, and the graph of the image."""
    if pixels is None:
        return Identity(), model.mesh.graph(model.basis)
    if not isinstance(pixels, Pixels | Interpolation):
        pixels = Pixels(model.mesh.graph(model.basis), pixels)
    if pixels.matrix.shape[0] != model.n_parameters:
        raise ValueError(
            f"pixels gives {pixels.matrix.shape[0]} values, and the model takes "
            f"{model.n_parameters}. Build it on the model's mesh and basis ({model.basis!r})."
        )
    return pixels, pixels.graph


def _calibration(model: CEM, reference: ArrayLike | Calibration, calibrate: bool) -> Calibration:
    if isinstance(reference, Calibration):
        if (reference.model.n_parameters, len(reference.gains)) != (
            model.n_parameters,
            model.n_readings,
        ):
            raise ValueError("This calibration is of another model. Calibrate the model in use.")
        return reference
    return calibrated(model, reference, faults=calibrate)


def checked_noise(noise: ArrayLike, count: int) -> Array:
    """A standard deviation for each reading."""
    given = np.asarray(noise, dtype=float)
    if given.shape not in ((), (count,)) or np.any(given <= 0) or np.isinf(given).any():
        raise ValueError(
            f"noise must be a positive standard deviation in the readings' unit: one value, or "
            f"one for each of {count} readings."
        )
    return np.full(count, given)


def _glance(
    readings: Array, faults: Faults, size: int, known: Array | None, calibrate: bool
) -> Survey:
    """A stand-in for the survey that needs no Jacobian: a flat image, and errors from a rule."""
    fields = faults.model.evaluate(faults.background)
    if known is None:
        seen = consistency(faults.model.protocol, readings)
        noise = 0.01 * np.abs(readings) if seen is None else seen.deviations
        floor = 2e-4 * np.nanstd(readings)
        known = np.sqrt(noise**2 + floor**2 + (0.005 * (readings - fields.prediction)) ** 2)
    modes = (
        0.01 * np.hstack([*faults.modes(fields).values()])
        if calibrate
        else np.empty((len(known), 0))
    )
    return Survey(
        np.zeros(size), Whitener(np.where(np.isnan(readings), np.inf, known), modes), 0, {}
    )


def _quantity(
    name: str, background: float, relative: Array, bounds: tuple[ArrayLike, ArrayLike] | None
) -> tuple[Map, Array, tuple[Array, Array]]:
    """The map to conductivity, and the start and the bounds in its unknowns."""
    least, most = (np.asarray(b, dtype=float) / background for b in bounds or (0, np.inf))
    if not np.all((least >= 0) & (least < most)):
        raise ValueError(f"bounds must be (least, most) conductivities in S/m, not {bounds}.")
    with np.errstate(divide="ignore"):
        if name == "log":
            return Log(background), np.log(relative), (np.log(least), np.log(most))
        scaled = Linear(background * sparse.eye_array(len(relative)), background)
        if name == "conductivity":
            return scaled, relative - 1, (np.maximum(least, 1e-4) - 1, most - 1)
        if name == "resistivity":
            scaled = Linear(sparse.eye_array(len(relative)) / background, 1 / background)
            limits = (np.maximum(1 / most, 1e-4) - 1, 1 / least - 1)
            return Resistivity() @ scaled, 1 / relative - 1, limits
    raise ValueError(f'quantity must be "log", "conductivity" or "resistivity", not {name!r}.')


def _rim_level(graph: Graph, values: Array) -> float:
    return median(values, graph.exposures + 1e-9 * graph.masses / graph.extent)


def _alpha(problem: Problem, start: Array, degrees: float) -> float:
    if isinstance(problem.prior.penalty, Absolute):
        size = problem.prior.replace(penalty=Absolute())(start)
        return BALANCE * max(degrees, 1) / max(size, 1e-6)
    return evidence(Spectrum.at(problem.replace(misfit=Square()).at(start)))
