"""Estimate the errors again, once objects fit the readings.

The image's error model had to allow for all that a smooth image cannot explain. Objects leave far
less, and they tell how the errors of the electronics have changed since the reference.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eitkit.calibration.error_fit import fit_as_linear
from eitkit.calibration.observation import Observation
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.instrument import Instrument
from eitkit.instrument.channels import Offsets
from eitkit.inverse import Problem
from eitkit.inverse.whitening import Whitener
from eitkit.linalg.dense import gram, product
from eitkit.linalg.threads import each_on_one_thread
from eitkit.segmentation.sampling.likelihood import Likelihood, State
from eitkit.segmentation.sampling.modes import Mode, deviations, find_mode
from eitkit.segmentation.source import SourceImage

# Real edges are neither as smooth as the objects' nor as the mesh has them. So the polarisation of
# a half-filled cell is uncertain by this share of its object's. So many modes of that count.
_ROUGHNESS, _ROUGHNESS_MODES = 0.3, 60
# The background may vary as a polynomial of this degree, as with the temperature or a tilted tank.
_TREND_DEGREE, _TYPICAL_TREND = 3, 1e-3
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
        background, shapes = self.likelihood.background, self.likelihood.shapes
        exact = Likelihood(self.without_roughness, background, shapes)

        def roughened(draw: State) -> Array:
            state = exact.at(draw.objects, draw.drift)
            polarisation, changes = state.polarisation, _edge_changes(state)
            if changes.shape[1]:
                signals = product(exact.root, state.signals(changes))
                covariance = gram(signals.T) + variance * np.eye(len(signals))
                amounts = np.linalg.solve(covariance, state.residual) @ signals
                most = np.abs(polarisation).max()
                polarisation = np.clip(polarisation - changes @ amounts, -most, most)
            return state.drifted * background * (1 + polarisation) / (1 - polarisation)

        return np.array(each_on_one_thread(roughened, draws))


def refitted(source: SourceImage, mode: Mode, variance: float) -> Refit:
    """Return the errors that are likely at a mode."""
    state, old = mode.state, mode.state.likelihood
    exact = source.on_cells.replace(weights=old.problem.weights)
    model, readings = exact.model, exact.readings
    assert isinstance(model, CEM)
    if source.electronics is not None:
        transfer = np.exp(state.drift) * model.evaluate(state.conductivity).transfer
        readings = readings - source.electronics.excess(model.protocol, transfer)
        exact = exact.replace(readings=readings)
    old = Likelihood(source.near(state.conductivity, exact), old.background, old.shapes)
    mode = find_mode(old.at(state.objects, state.drift), variance, _STEPS)
    state = mode.state
    body = state.drifted * state.conductivity

    # The objects were fitted to these readings, and have taken up some of the errors. So they are a
    # nuisance too, with the readings as they are at the prior's mean.
    by_shape = old.expanded((state.derivatives() * deviations(state))[:, :-1])
    observation = Observation(
        Instrument(model, body),
        readings + by_shape @ mode.offsets[:-1],
        Unknowns.of(model, None).as_one(),
        [*source.nuisances, Offsets(_TYPICAL_TREND * _trends(state)), Offsets(by_shape)],
        source.noise,
    )
    fitted = fit_as_linear(observation).whitener
    shared = fitted.modes[:, : -by_shape.shape[1] or None]
    smooth, rough = (
        source.near(body, exact.replace(weights=Whitener(fitted.deviations, modes)))
        for modes in (shared, np.hstack([shared, _roughness(state)]))
    )
    likelihood = Likelihood(rough, state.drifted * old.background, old.shapes)
    return Refit(likelihood, smooth, state.objects)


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
    return np.column_stack([state.fields.jvp(state.conductivity * trend) for trend in trends.T])
