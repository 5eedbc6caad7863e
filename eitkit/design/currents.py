"""Telling two bodies apart, after Isaacson's "Distinguishability of conductivities by electric
current computed tomography"."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from eit_meshes.checks import require_count
from eit_protocols import Protocol, from_matrices
from eitkit.common.arrays import Array
from eitkit.design.signals import fixed_noise, weights
from eitkit.forward import CEM
from eitkit.synthetic import Noise, simulate


class BestCurrents(NamedTuple):
    """The current patterns that tell two bodies apart best.

    Attributes:
        protocol: It drives them, the best first, and reads every electrode against their mean.
        distinguishabilities: For each, ‖U₁ − U₂‖ / ‖I‖ in Ω.
    """

    protocol: Protocol
    distinguishabilities: Array


def distinguishability(model: CEM, first: Any, second: Any, noise: float | Noise = 0.005) -> float:
    """Return by how many standard deviations the model's readings of two bodies differ.

    That is the root of a sum of squares. From about 3, a test for this difference finds it.

    Args:
        first, second: Each is a phantom as for `simulate`, or a conductivity per cell or node.
        noise: As for `sensitivity`, with the readings of the first.
    """
    before, after = _readings(model, first, second)
    return float(
        np.linalg.norm(weights(model, fixed_noise(noise, before), before) * (after - before))
    )


def best_currents(model: CEM, first: Any, second: Any, count: int | None = None) -> BestCurrents:
    """Return the currents under which the electrodes' potentials differ most between two bodies.

    They are the eigenvectors of the difference between the two resistance matrices. Each is scaled
    so that its largest current is that of the model's protocol.

    Args:
        first, second: As for `distinguishability`.
        count: How many patterns; by default all, which is one less than the electrodes.

    Example:
        >>> import eitkit as ek
        >>> from eitkit.synthetic import Disk, Phantom
        >>> model = ek.CEM(ek.meshes.disk(size=0.15), ek.protocols.adjacent(16))
        >>> best = ek.design.best_currents(model, 1.0, Phantom(1.0, [(Disk((0, 0.6), 0.1), 5)]), 2)
        >>> best.protocol.drives.shape
        (2, 16)
    """
    n = model.mesh.n_electrodes
    require_count("count", count := n - 1 if count is None else count, 1, n - 1)
    if model.protocol.drive != "current":
        raise ValueError("The model drives voltages. Give it a protocol that drives currents.")
    basis = linalg.helmert(n)  # orthonormal currents that sum to zero
    before, after = _readings(model.replace(protocol=from_matrices(basis, basis)), first, second)
    if np.iscomplexobj(change := (after - before).reshape(n - 1, n - 1)):
        raise ValueError("The best currents are for real conductivities. Give their moduli.")
    values, vectors = linalg.eigh((change + change.T) / 2)
    order = np.argsort(-np.abs(values))[:count]
    drives = vectors[:, order].T @ basis
    peaks = np.take_along_axis(drives, np.abs(drives).argmax(axis=1)[:, None], axis=1)
    drives = np.abs(model.protocol.drives).max() * drives / peaks
    return BestCurrents(from_matrices(drives, np.eye(n)), np.abs(values[order]))


def _readings(model: CEM, *bodies: Any) -> list[Array]:
    """Return the bodies' readings, all from one mesh, so that its error cancels."""
    if not any(map(callable, bodies)):
        return [model.predict(body) for body in bodies]
    if any(isinstance(body, np.ndarray) and body.ndim for body in bodies):
        raise TypeError(
            "Give both bodies as phantoms, or both as values, such as phantom.on(mesh)."
        )
    return [np.asarray(simulate(model, body)) for body in bodies]
