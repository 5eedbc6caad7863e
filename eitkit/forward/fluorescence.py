"""Fluorescence diffuse optical tomography.

After Arridge, Betcke and Harhanen, "Iterated preconditioned LSQR method for inverse problems on
unstructured grids".
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from eit_meshes import Mesh
from eitkit.common.arrays import Array, Matrix
from eitkit.forward.space import Space
from eitkit.forward.stiffness import Stiffness
from eitkit.linalg import factor


class Fluorescence:
    """The diffusion model of fluorescence tomography, which is linear in the yield.

    It turns the yield h at the nodes into emitted light over excitation light:

        −∇·κ∇Φ + μ Φ = 0  and  −∇·κ∇Ψ + μ Ψ = h Φ  inside,
        Φ + 2ζκ ∂Φ/∂n = source  and  Ψ + 2ζκ ∂Ψ/∂n = 0  on the surface.

    A reading is a detector's mean of Ψ over its mean of Φ. They count source by source.

    Args:
        mesh: In the unit of length that the coefficients use.
        sources, detectors: (k, dim) positions on the surface.
        width: The standard deviation of their Gaussian profiles; infinite for uniform ones.
        absorption, scattering: μ and the reduced scattering μₛ′; κ = 1 / 3(μ + μₛ′).
        refraction: The body's refractive index, which gives ζ.
    """

    redundancy = None

    def __init__(
        self,
        mesh: Mesh,
        sources: ArrayLike,
        detectors: ArrayLike,
        width: float,
        absorption: float = 0.05,
        scattering: float = 1.0,
        refraction: float = 1.4,
    ) -> None:
        if not min(width, absorption, scattering, refraction) > 0:
            raise ValueError("width, absorption, scattering and refraction must be positive.")
        n, space = refraction, Space(mesh, 1)
        reflection = -1.44 / n**2 + 0.71 / n + 0.668 + 0.0636 * n  # Groenhuis's fit
        self.mesh, self.mismatch = mesh, (1 + reflection) / (1 - reflection)
        stiffness = Stiffness(space, "cell")
        values = stiffness.entries(np.full(mesh.n_cells, 1 / (3 * (absorption + scattering))))
        lower = sparse.csr_array((values, (stiffness.rows, stiffness.columns)))
        # Lumped masses keep the faint light on the far side of the body positive.
        self._masses, surface = mesh.masses("node"), mesh.exposures("node")
        losses = sparse.diags_array(absorption * self._masses + surface / (2 * self.mismatch))
        solve = factor(lower + losses).solve

        def profiles(positions: ArrayLike) -> Array:
            squares = ((mesh.points[:, None] - np.asarray(positions, float)) ** 2).sum(axis=2)
            shares = surface[:, None] * np.exp(-squares / (2 * width**2))
            if not shares.any(axis=0).all():
                raise ValueError("A source or detector is off the surface. Move it there.")
            return shares / shares.sum(axis=0)

        sensed = profiles(detectors)
        self._excitation, self._adjoint = solve(profiles(sources)), solve(sensed)
        self._direct = self._excitation.T @ sensed
        self.n_parameters, self.n_readings = mesh.n_nodes, self._direct.size

    def admits(self, parameters: Array) -> bool:
        """Return whether all yields are finite."""
        return bool(np.isfinite(parameters).all())

    def predict(self, yields: ArrayLike) -> Array:
        """Return the (n_readings,) readings A h, for (n_nodes,) yields h."""
        weighted = self._excitation * (self._masses * np.asarray(yields))[:, None]
        return (weighted.T @ self._adjoint / self._direct).ravel()

    def adjoint(self, weights: Array) -> Array:
        """Return the (n_nodes,) product Aᵀ w, for (n_readings,) weights w."""
        mixed = self._excitation @ (weights.reshape(self._direct.shape) / self._direct)
        return self._masses * np.einsum("nd,nd->n", mixed, self._adjoint)

    def evaluate(self, parameters: Array) -> "_Emission":
        """Return the prediction and its derivatives."""
        return _Emission(self, parameters)


class _Emission:
    def __init__(self, model: Fluorescence, yields: Array) -> None:
        self._model, self.prediction = model, model.predict(yields)

    def jacobian(self, chain: Matrix | None = None, rows: Array | None = None) -> Array:
        model = self._model
        wanted = np.arange(model.n_readings) if rows is None else rows
        source, detector = np.unravel_index(wanted, model._direct.shape)
        matrix = model._excitation.T[source] * model._adjoint.T[detector] * model._masses
        matrix /= model._direct[source, detector, None]
        return matrix if chain is None else matrix @ chain

    def jvp(self, direction: Array) -> Array:
        return self._model.predict(direction)

    def vjp(self, weights: Array) -> Array:
        return self._model.adjoint(weights)
