"""The D-bar method, from a Dirichlet-to-Neumann map in the plane to the conductivity.

Knudsen, Lassas, Mueller and Siltanen, "Regularized D-bar method for the inverse conductivity
problem", with the scattering transform t^exp of Isaacson, Mueller, Newell and Siltanen,
"Reconstructions of chest phantoms by the D-bar method for electrical impedance tomography".
Places z and frequencies k are complex. The body lies in the unit disk, and its conductivity is 1 at
its surface.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import factorial

from eitkit.common.arrays import Array

_STEPS = 12  # of the grid of frequencies, from 0 to the truncation radius
_PLACES_AT_ONCE = 128
_TOLERANCE = 1e-5  # of GMRES; the grid's own error is about a thousand times that


def scattering_transform(difference: Array, frequencies: Array) -> Array:
    """Return t^exp(k) = ∫ conj(exp(−ikz)) (Λ_σ − Λ_1) exp(ikz) ds.

    Args:
        difference: (n, n) the integrals of conj(zᵃ) (Λ_σ − Λ_1) zᵇ, for a and b from 1 to n.
    """
    right = taylor_terms(frequencies, len(difference))
    return np.einsum(
        "...a,ab,...b->...", taylor_terms(-frequencies, len(difference)).conj(), difference, right
    )


def taylor_terms(frequencies: Array, count: int) -> Array:
    """Return the coefficients of z¹ to z^count in exp(ikz), along a last axis."""
    powers = np.arange(1, count + 1)
    return (1j * np.asarray(frequencies)[..., None]) ** powers / factorial(powers)


def conductivity(difference: Array, radius: float, places: Array) -> tuple[Array, bool]:
    """Return σ = μ(z, 0)² at the places, and whether the D-bar equation was solved at all of them.

    That equation is μ(k) = 1 + ∫ t(k′) exp(−2i Re k′z) conj(μ(k′)) / (4π² conj(k′) (k − k′)) dk′,
    over |k′| < `radius`. `difference` is as for `scattering_transform`.
    """
    step = radius / _STEPS
    line = step * np.arange(-_STEPS, _STEPS + 1)
    k = (line + 1j * line[:, None]).ravel()
    # A cell that the circle cuts counts with about its share inside.
    shares = np.clip((radius - np.abs(k)) / step + 0.5, 0, 1)
    k, shares, zero = k[shares > 0], shares[shares > 0], np.count_nonzero(shares) // 2
    cauchy = step**2 / np.pi * _reciprocal(k - k[:, None])
    source = shares * scattering_transform(difference, k) * _reciprocal(4 * np.pi * k.conj())

    def solved(z: Array) -> tuple[Array, bool]:
        factors = source * np.exp(-2j * (k * z[:, None]).real)

        def apply(vector: Array) -> Array:  # it is linear only over the reals, so GMRES gets those
            mu = np.ascontiguousarray(vector).view(complex).reshape(factors.shape)
            return (mu - (factors * mu.conj()) @ cauchy).ravel().view(float)

        ones = np.ones(factors.size, complex).view(float)
        operator = LinearOperator((len(ones), len(ones)), apply, dtype=float)
        mu, failed = gmres(operator, ones, ones, rtol=_TOLERANCE, restart=30, maxiter=3)
        return (mu.view(complex).reshape(factors.shape)[:, zero] ** 2).real, not failed

    parts = np.array_split(places.ravel(), 1 + places.size // _PLACES_AT_ONCE)
    values, converged = zip(*map(solved, parts), strict=True)
    return np.concatenate(values).reshape(places.shape), all(converged)


def _reciprocal(values: Array) -> Array:
    """Return 1 / values, and 0 at the pole, where that is its mean over a square."""
    return 1 / np.where(values == 0, np.inf, values)
