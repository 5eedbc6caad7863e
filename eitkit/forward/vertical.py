"""How the potential in a prism varies with height: cosine modes, condensed to a few.

No current crosses the floor or the top, so u = Σ_k u_k(x, y) cos(k π z / H). The cosines couple
only through the current under the electrodes, whose vertical profile is a sum of a few known
shapes. Short electrodes excite hundreds of cosines, but always in the same few combinations. Those
are found by the Rayleigh–Ritz method, as optimised wavenumbers are in geoelectrics.
"""

from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array

_COSINES = 200  # per electrode height in the body's; the last resolves a 200th of an electrode
_EDGE_LAYER = 0.1  # the share of an electrode's height over which the current crowds at its edges
# The modes reproduce the cosine series exactly for potentials that vary across the body at certain
# wavenumbers. _RATES of those run from the body's lowest up to _FASTEST_RATE over the electrodes'
# height, and _EDGE_RATE gives one more for the edges. With them, readings are within 0.3 % of those
# from the whole series.
_RATES, _FASTEST_RATE, _EDGE_RATE = 5, 20.0, 5.0


class Modes(NamedTuple):
    """Functions φ_j(z) with a mean square of 1, of which the first is constant.

    The current under an electrode is a sum of profiles g_p(z), orthonormal over its height, of
    which the first is constant too.

    Attributes:
        wavenumbers: λ_j, the root mean square of φ_j′, in 1/m.
        loads: (n_modes, n_profiles) the mean of φ_j g_p over the electrodes' height.
    """

    wavenumbers: Array
    loads: Array


def cosine_modes(height: float, ring: tuple[float, float], count: int) -> Modes:
    """Return the first cosines, for electrodes from `ring[0]` to `ring[1]` above the floor."""
    bottom, top = ring
    length, wavenumbers = top - bottom, np.pi / height * np.arange(count)
    # The profiles are 1, exp(−(z − bottom) / δ) and exp((z − top) / δ), with t = (z − bottom) /
    # length.
    rates, factors = np.array([0, -1, 1]) / _EDGE_LAYER, np.exp([0, 0, -1 / _EDGE_LAYER])
    if np.isclose(bottom + top, height):  # both edges then carry the same current
        factors = np.column_stack([factors * [1, 0, 0], factors * [0, 1, 1]])
    else:
        factors = np.diag(factors)
    phases = np.exp(1j * wavenumbers * bottom)[:, None]
    loads = (phases * _mean_exponential(rates + 1j * wavenumbers[:, None] * length)).real @ factors
    loads[1:] *= np.sqrt(2)
    overlaps = factors.T @ _mean_exponential(rates + rates[:, None]) @ factors
    return Modes(wavenumbers, np.linalg.solve(np.linalg.cholesky(overlaps), loads.T).T)


def condensed_modes(height: float, ring: tuple[float, float]) -> Modes:
    """Return the constant and six or seven combinations of cosines that stand in for them all."""
    length = ring[1] - ring[0]
    cosines = cosine_modes(height, ring, round(_COSINES * height / length))
    squares, loads = cosines.wavenumbers[1:, None] ** 2, cosines.loads[1:]
    # A potential that varies at the rate s across the body has the cosine series g_k / (λ_k² + s²).
    rates = np.geomspace(np.pi / height, _FASTEST_RATE / length, _RATES)
    uniform = loads[:, :1] / (squares + rates**2)
    edges = loads[:, 1:] / (squares + (_EDGE_RATE / length) ** 2)
    basis = np.linalg.qr(np.hstack([uniform, edges]))[0]
    values, rotation = np.linalg.eigh(basis.T @ (squares * basis))
    return Modes(
        np.append(0, np.sqrt(values)), np.vstack([cosines.loads[0], (basis @ rotation).T @ loads])
    )


def _mean_exponential(rates: Array) -> Array:
    """Return the mean of exp(rate · t) from t = 0 to 1."""
    return np.where(rates == 0, 1, np.expm1(rates) / np.where(rates == 0, 1, rates))
