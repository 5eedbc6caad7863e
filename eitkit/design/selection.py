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

MOST_CANDIDATES = 20_000

_PIXELS, _MOST_PASSES, _ROUND_OFF = 600, 6, 1e-14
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

    They leave little posterior variance of the conductivity there, while the whole body may change:
    a Bayesian A-optimal design, as far as exchanging one reading at a time finds it.

    Args:
        model: Its protocol gives the current, and the readings that set the noise's floor.
        region: A `synthetic.Shape`, or names of the mesh's regions; by default the whole body.
        background, noise: As for `sensitivity`.
        candidates: The readings to choose from. By default all with four different electrodes, or
            a fixed random 20,000 of them.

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
    # A reading that is zero for the background is not so for the body, and neither is its noise.
    sizes = np.hypot(fields.prediction, np.linalg.norm(signals, axis=1))
    signals *= weights(model.replace(protocol=candidates), errors, sizes)[:, None]
    masses = pixels.matrix.T @ (graph.masses * _shares(model, region))
    chosen = np.sort(_best_rows(signals, (np.sqrt(masses)[:, None] * root)[masses > 0], count))
    used, patterns = np.unique(candidates.patterns[chosen], return_inverse=True)
    order = np.argsort(patterns, kind="stable")
    senses = candidates.senses[chosen[order]]
    return Protocol(candidates.drives[used], senses, patterns[order], candidates.drive)


def _best_rows(signals: Array, wanted: Array, count: int) -> list[int]:
    """Return rows of `signals` that leave little variance of `wanted` @ x, for a white x.

    They are first added one by one, and then exchanged while that helps, as in Fedorov, "Theory of
    Optimal Experiments". The first choices are for coarse features, which later ones tell anyway.
    """
    posterior, chosen = _Posterior(signals, wanted), list[int]()
    for _ in range(count):
        chosen.append(posterior.add_best(chosen))
    for _ in range(_MOST_PASSES):
        before = set(chosen)
        for _ in range(count):
            posterior.update(chosen.pop(0), -1)
            chosen.append(posterior.add_best(chosen))
        if set(chosen) == before:
            break
    return chosen


class _Posterior:
    """The covariance P of x, kept as its products with all rows a of the signals.

    Measuring a row lowers the variance of W x by |W P a|² / (1 + aᵀ P a).
    """

    def __init__(self, signals: Array, wanted: Array) -> None:
        # Only the span of the rows counts, and in this basis of it Wᵀ W is diagonal.
        squares, basis = linalg.eigh(signals.T @ signals)
        basis = basis[:, squares > _ROUND_OFF * squares[-1]]
        self._weights, turn = linalg.eigh((wanted @ basis).T @ (wanted @ basis))
        self._rows = signals @ (basis @ turn)
        self._products = self._rows.copy()
        self._variances = np.sum(self._rows**2, axis=1)

    def add_best(self, taken: list[int]) -> int:
        """Measure the row that gains most, apart from those taken, and return its number."""
        gains = self._products**2 @ self._weights / (1 + self._variances)
        gains[taken] = -np.inf
        self.update(best := int(gains.argmax()), 1)
        return best

    def update(self, row: int, sign: int) -> None:
        """Measure a row, or with the sign −1 forget it: Sherman and Morrison's formula."""
        own = self._products[row].copy()
        shared = self._rows @ own
        factors = shared / (sign + shared[row])
        self._variances -= factors * shared
        linalg.blas.dger(-1.0, own, factors, a=self._products.T, overwrite_a=True)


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
