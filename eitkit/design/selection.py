"""Choosing the readings that tell most about a region."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from eit_meshes.checks import require_count
from eit_protocols import Protocol, from_abmn
from eitkit.common.arrays import Array, Values
from eitkit.design.signals import fixed_noise, solved, weights
from eitkit.forward import CEM
from eitkit.inverse import Pixels
from eitkit.synthetic import Noise, Shape

MOST_CANDIDATES = 50_000

_PIXELS = 600
# The relative change is taken as a random field with this deviation, and with an exponential
# covariance over this share of the body's extent.
_CHANGE, _CORRELATION = 0.3, 0.15


def choose_readings(
    model: CEM,
    count: int,
    region: Shape | str | Sequence[str] | None = None,
    background: Values = 1.0,
    noise: float | Noise = 0.005,
    *,
    candidates: Protocol | None = None,
) -> Protocol:
    """Return a `Protocol` of the `count` readings that tell most about a region.

    One after the other, it takes the reading that most lowers the posterior variance of the
    conductivity there, while the whole body may change: a greedy A-optimal design.

    Args:
        model: Its protocol gives the current, and the readings that set the noise's floor.
        region: A `synthetic.Shape`, or names of the mesh's regions; by default the whole body.
        background, noise: As for `sensitivity`.
        candidates: The readings to choose from. By default all with four different electrodes, or
            a fixed random 50,000 of them.

    Example:
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.12), ek.protocols.adjacent(16, 1e-3))
        >>> ek.design.choose_readings(model, 40, ek.synthetic.Disk((0, 0), 0.4)).n_readings
        40
    """
    errors = fixed_noise(noise, solved(model, background).prediction)
    errors = replace(errors, absolute=float(np.median(errors.absolute)))
    candidates = candidates or _with_four_electrodes(model.protocol)
    require_count("count", count, 1, candidates.n_readings)
    fields, graph = (
        model.replace(protocol=candidates).evaluate(background),
        model.mesh.graph(model.basis),
    )
    pixels = Pixels(graph, min(_PIXELS, len(graph)))
    places = pixels.graph.positions / graph.extent
    root = linalg.cholesky(_CHANGE**2 * np.exp(-cdist(places, places) / _CORRELATION), lower=True)
    signals = fields.jacobian(sparse.diags_array(fields.conductivity) @ pixels.matrix) @ root
    signals *= weights(model.replace(protocol=candidates), errors, fields.prediction)[:, None]
    masses = pixels.matrix.T @ (graph.masses * _shares(model, region))
    chosen = np.sort(_greedy(signals, (np.sqrt(masses)[:, None] * root)[masses > 0], count))
    used, patterns = np.unique(candidates.patterns[chosen], return_inverse=True)
    order = np.argsort(patterns, kind="stable")
    senses = candidates.senses[chosen[order]]
    return Protocol(candidates.drives[used], senses, patterns[order], candidates.drive)


def _greedy(signals: Array, wanted: Array, count: int) -> list[int]:
    """Return the rows of `signals` that leave the least variance of `wanted` @ x, for a white x.

    With the covariance P = S Sᵀ, the row a lowers it by |wanted P a|² / (1 + aᵀ P a). Only the
    products of the rows with S and with P wantedᵀ are kept, and a choice updates them by rank 1.
    """
    covariances, chosen = signals @ wanted.T, list[int]()
    for _ in range(count):
        variances = 1 + np.einsum("ij,ij->i", signals, signals)
        gains = np.einsum("ij,ij->i", covariances, covariances) / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        shared, variance = signals @ signals[best], variances[best]
        covariances -= np.outer(shared, covariances[best] / variance)
        signals = signals - np.outer(shared, signals[best] / (variance + np.sqrt(variance)))
    return chosen


def _with_four_electrodes(protocol: Protocol) -> Protocol:
    """Return the three ways to pair each four electrodes; reciprocity gives the other three."""
    n = protocol.n_electrodes
    if protocol.drive != "current" or n < 4:
        raise ValueError("Give `candidates`: the default is for four electrodes and current drive.")
    if 3 * comb(n, 4) <= MOST_CANDIDATES:
        fours = np.array(list(combinations(range(n), 4)))
    else:
        draws = np.random.default_rng(0).random((MOST_CANDIDATES // 3, n))
        fours = np.unique(np.sort(np.argpartition(draws, 4)[:, :4]), axis=0)
    rows = fours[:, [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)]].reshape(-1, 4)
    return from_abmn(n, rows, np.abs(protocol.drives).max())


def _shares(model: CEM, region: Shape | str | Sequence[str] | None) -> Array:
    """Return how much of each cell or node belongs to the region."""
    mesh = model.mesh
    if region is None:
        return np.ones(model.n_parameters)
    if isinstance(region, Shape):
        shares = 1.0 * (region.distance(mesh.positions(model.basis)) < 0)
    else:
        names = [region] if isinstance(region, str) else list(region)
        if unknown := [name for name in names if name not in mesh.regions]:
            raise ValueError(f"The mesh has no region {unknown[0]!r}, only {list(mesh.regions)}.")
        shares = np.zeros(mesh.n_cells)
        shares[np.concatenate([mesh.regions[name] for name in names])] = 1
        shares = shares if model.basis == "cell" else mesh.on_nodes(shares)
    if not shares.any():
        raise ValueError("The region is outside the body. Give it in metres.")
    return shares
