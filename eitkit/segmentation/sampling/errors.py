"""Estimate the errors again, once objects fit the readings.

The image's error model had to allow for all that a smooth image cannot explain. Objects leave far
less, and they tell how the errors of the electronics have changed since the reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eitkit.calibration.electronics import Electronics
from eitkit.calibration.error_fit import ONE_VALUE, fit_errors
from eitkit.calibration.error_modes import TYPICAL_COEFFICIENT, ErrorModes
from eitkit.common.arrays import Array
from eitkit.inverse import Problem
from eitkit.inverse.maps import Linear, Log
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.dense import gram, product
from eitkit.linalg.threads import each_on_one_thread
from eitkit.segmentation.sampling.likelihood import Likelihood, State
from eitkit.segmentation.sampling.modes import Mode, deviations, find_mode

# Real edges are neither as smooth as the objects' nor as the mesh has them. So the polarisation of
# a half-filled cell is uncertain by this share of its object's. So many modes of that count.
_ROUGHNESS, _ROUGHNESS_MODES = 0.3, 60
# The background may vary as a polynomial of this degree, as with the temperature or a tilted tank.
_TREND_DEGREE, _TYPICAL_TREND = 3, 1e-3
_TYPICAL_EXCESS = 0.1  # the share by which the electronics' predicted errors may be off
_STEPS = 10


class Refit(NamedTuple):
    """The errors at a mode.

    Attributes:
        likelihood: With all of them.
        without_roughness: The problem whose weights do not allow for rough edges.
        objects: The mode's, as they now fit.
    """

    likelihood: Likelihood
    without_roughness: Problem
    objects: Array

    def conductivities(self, draws: Sequence[State], variance: float) -> Array:
        """Return the draws' conductivities, each with the roughness that it needs to fit."""
        own = self.likelihood
        exact = Likelihood(self.without_roughness, own.background, own.shapes)

        def roughened(draw: State) -> Array:
            state = exact.at(draw.objects, draw.drift)
            polarisation, changes = state.polarisation, _edge_changes(state)
            if changes.shape[1]:
                signals = product(exact.root, state.signals(changes))
                covariance = gram(signals.T) + variance * np.eye(len(signals))
                amounts = np.linalg.solve(covariance, state.residual) @ signals
                most = np.abs(polarisation).max()
                polarisation = np.clip(polarisation - changes @ amounts, -most, most)
            return state.drifted * own.background * (1 + polarisation) / (1 - polarisation)

        return np.array(each_on_one_thread(roughened, draws))


@dataclass(frozen=True, eq=False)
class Errors:
    """What is known of the errors before any object is.

    Attributes:
        readings: As the reference corrected them.
        electronics, noise: As in `imaging.ErrorModel`.
        calibrate: Whether to allow for the instrument's errors.
    """

    readings: Array
    electronics: Electronics | None
    noise: Array | None
    calibrate: bool

    def at(self, mode: Mode, variance: float) -> Refit:
        """Return the errors that are likely at a mode."""
        state, old = mode.state, mode.state.likelihood
        excess, model = np.zeros(len(self.readings)), old.model
        if self.electronics is not None:
            transfer = np.exp(state.drift) * state.fields.transfer
            excess = self.electronics.excess(model.protocol, transfer)
            problem = old.problem.replace(readings=self.readings - excess)
            old = Likelihood(problem, old.background, old.shapes)
            mode = find_mode(old.at(state.objects, state.drift), variance, _STEPS)
            state = mode.state

        # The objects were fitted to these readings, and have taken up some of the errors. So they
        # are a family of their own, with the readings as they are at the prior's mean.
        by_shape = old.expanded((state.derivatives() * deviations(state))[:, :-1])
        typical = {
            "trend": _TYPICAL_TREND * _trends(state),
            "electronics": _TYPICAL_EXCESS * excess[:, None],
            "shapes": by_shape,
        }
        further = {name: own / TYPICAL_COEFFICIENT for name, own in typical.items() if own.any()}
        factor = state.drifted
        modes = ErrorModes(model, factor * np.median(old.background), ("common size",))
        fitted = fit_errors(
            model,
            old.problem.readings + by_shape @ mode.offsets[:-1],
            Linear(factor * state.conductivity[:, None]) @ Log(),
            ONE_VALUE,
            modes if self.calibrate else None,
            self.noise,
            further=further,
        ).whitener
        shared = fitted.modes[:, : -by_shape.shape[1]] if "shapes" in further else fitted.modes
        smooth, rough = (
            old.problem.replace(weights=Whitener(fitted.deviations, own))
            for own in (shared, np.hstack([shared, _roughness(state)]))
        )
        return Refit(Likelihood(rough, factor * old.background, old.shapes), smooth, state.objects)


def _edge_changes(state: State) -> sparse.csc_array:
    """Return a column for each cell on an edge: one standard deviation of its polarisation."""
    shares = (state.shares * state.uncovered).sum(axis=0)
    sizes = 4 * _ROUGHNESS * np.abs(state.polarisation) * (1 - shares)
    return sparse.diags_array(sizes, format="csc")[:, np.flatnonzero(sizes > 0)]


def _roughness(state: State) -> Array:
    """Return the readings' main changes as each cell on an edge is filled more or less."""
    changes, likelihood = _edge_changes(state), state.likelihood
    if not changes.shape[1]:
        return np.empty((likelihood.model.n_readings, 0))
    signals = state.signals(changes)
    directions = np.linalg.svd(likelihood.root @ signals, full_matrices=False)[2]
    return likelihood.expanded(signals @ directions[:_ROUGHNESS_MODES].T)


def _trends(state: State) -> Array:
    """Return the readings' changes with orthonormal polynomials in the log conductivity."""
    shapes, masses = state.likelihood.shapes, state.likelihood.masses
    places = (shapes.mesh.centroids - masses @ shapes.mesh.centroids).T / shapes.extent
    terms = [
        np.prod([np.ones(len(masses)), *factors], axis=0)
        for degree in range(_TREND_DEGREE + 1)
        for factors in combinations_with_replacement(places, degree)
    ]
    roots = np.sqrt(masses)[:, None]
    trends = (np.linalg.qr(roots * np.transpose(terms))[0] / roots)[:, 1:]
    return np.column_stack([state.fields.jvp(state.conductivity * own) for own in trends.T])
