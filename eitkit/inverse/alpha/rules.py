"""Rules that choose alpha from a `Spectrum`."""

from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import ArrayLike

from eit_meshes import Graph
from eitkit.common.arrays import Array
from eitkit.inverse.alpha.spectrum import Spectrum
from eitkit.inverse.priors import Prior
from eitkit.inverse.priors.penalties import Absolute

# For an L1 prior, α times the smooth image's prior is this much per degree of freedom. More gives
# calmer images with less contrast. `eitkit.cases.defaults` compares it with the best alpha.
_PRIOR_PER_DEGREE = 1.5
# The constants of `prominence`, which were fitted to the best alpha of 440 simulated bodies in 2D.
_ORDINARY_DEGREES, _POWER, _LEAST_FACTOR, _LARGEST_FACTOR = 50.0, 0.6, 0.5, 4.0


class NoAlphaError(ValueError):
    """A rule for choosing alpha has no answer for these data."""


def discrepancy(spectrum: Spectrum, norm: float | None = None) -> float:
    """Return the alpha at which the residual has the noise's norm (Morozov's principle).

    By default that norm is √count, as for whitened readings.
    """
    norm = np.sqrt(spectrum.count) if norm is None else norm
    return _crossing(spectrum, spectrum.residual_norm, norm, "The residual's norm")


def gcv(spectrum: Spectrum) -> float:
    """Return the alpha of generalised cross-validation: least |r|² / (count − Σ filters)²."""
    alphas = spectrum.alphas
    freedom = spectrum.count - spectrum.filters(alphas).sum(axis=1)
    return _least(spectrum, spectrum.residual_norm(alphas) / freedom, "The GCV function")


def evidence(spectrum: Spectrum) -> float:
    """Return the alpha under which whitened readings are most likely.

    It may be an end of `Spectrum.alphas`.
    """
    variances = 1 + spectrum.values[~spectrum.free] ** 2 / spectrum.alphas[:, None]
    squares = np.abs(spectrum.coefficients[~spectrum.free]) ** 2
    return float(spectrum.alphas[(np.log(variances) + squares / variances).sum(axis=1).argmin()])


def balance(prior: Prior, smooth: Array, degrees_of_freedom: float) -> float:
    """Return alpha for an L1 prior, from a smooth image of whitened readings.

    Under a Laplace prior, α times the penalty is about the number of values that it governs. The
    smooth image has about the right penalty, and the readings determine so many values of it.
    """
    size = prior.replace(penalty=Absolute())(smooth)
    return _PRIOR_PER_DEGREE * max(degrees_of_freedom, 1) / max(size, 1e-6)


def prominence(change: Array, graph: Graph, signal: float, degrees_of_freedom: float) -> float:
    """Return the factor on `balance` for a 2D image of objects with this size and this signal.

    Total variation takes contrast from an object, the more the smaller it is, the weaker its signal
    and the coarser the resolution. A large and clear one bears a larger alpha, which keeps noise
    out of its shape.

    Args:
        change: The smooth image, less its value round the objects.
        signal: The root mean square by which it changes the whitened readings.
    """
    if not change.any():
        return 1.0
    squares = (change / np.abs(change).max()) ** 2
    # For a plateau, (∫ x²)² / ∫ x⁴ is its area.
    share = (graph.masses @ squares) ** 2 / (graph.masses @ squares**2) / graph.masses.sum()
    product = share * signal * (degrees_of_freedom / _ORDINARY_DEGREES) ** 2
    return float(np.clip(product**_POWER, _LEAST_FACTOR, _LARGEST_FACTOR))


def l_curve(spectrum: Spectrum) -> float:
    """Return the alpha at the sharpest corner of log |prior| against log |residual|."""
    alphas = spectrum.alphas
    curve = np.log([spectrum.residual_norm(alphas), spectrum.prior_norm(alphas) + 1e-300])
    dx, dy = np.gradient(curve, axis=1)
    speed = np.hypot(dx, dy) + 1e-300
    bend = (dx * np.gradient(dy) - dy * np.gradient(dx)) / speed**3
    # Where the curve has all but stopped, at its ends, any wiggle has a huge curvature.
    bend[speed < 1e-2 * speed.max()] = 0
    if not bend.max() > 0.5:
        raise NoAlphaError("The L-curve has no corner. Use the discrepancy principle or GCV.")
    return float(alphas[bend.argmax()])


def noise_figure(spectrum: Spectrum, signal: Array, masses: Array, figure: float = 0.5) -> float:
    """Return the alpha at which the data's signal-to-noise ratio is `figure` times the image's.

    The spectrum's data are the noise-free readings of a small target, and `signal` holds them
    uncompressed. Signals are mean magnitudes, and noise is white. After Adler and Guardo.
    """
    in_data = np.abs(signal).mean()
    shares = masses / masses.sum()
    energies = shares @ np.abs(spectrum.images) ** 2

    def achieved(alpha: float) -> float:
        noise = np.sqrt(energies @ (spectrum.values / (spectrum.values**2 + alpha)) ** 2)
        return in_data * noise / (shares @ np.abs(spectrum.solution(alpha) - spectrum.mean))

    return _crossing(spectrum, achieved, figure, "The noise figure")


def best_resolution(spectrum: Spectrum, blur: Callable[[Array], float]) -> float:
    """Return the alpha with the least blur for noisy readings of a small target (BestRes).

    `blur` measures an image, as `metrics.blur_radius` does.
    """
    images = spectrum.solution(spectrum.alphas) - spectrum.mean
    return _least(spectrum, np.array([blur(image) for image in images]), "The blur")


def against_truth(spectrum: Spectrum, error: Callable[[Array], float]) -> float:
    """Return the alpha whose solution has the least error."""
    errors = [error(image) for image in spectrum.solution(spectrum.alphas)]
    return float(spectrum.alphas[np.argmin(errors)])


def search(error: Callable[[float], float], least: float, most: float) -> float:
    """Return the alpha in a range with the least error, to about 30 %.

    Each try is a full solve. The search walks down by decades first, since every large alpha
    gives the same flat image.
    """
    logs, errors = np.arange(np.log(most), np.log(least) - 1e-9, -np.log(10)), []
    for log in logs:
        errors.append(error(np.exp(log)))
        if errors[-1] > 1.02 * min(errors):
            break
    best = logs[np.argmin(errors)]
    bounds = np.clip(best + np.log([0.1, 10]), np.log(least), np.log(most))
    found = scipy.optimize.minimize_scalar(
        lambda log: error(np.exp(log)), bounds=bounds, options={"xatol": 0.6}
    )
    return float(np.exp(found.x if found.fun < min(errors) else best))


def _crossing(
    spectrum: Spectrum, function: Callable[[float], ArrayLike], level: float, name: str
) -> float:
    """Return the smallest alpha at which the function has this value."""
    alphas = np.append(spectrum.alphas[:-1:5], spectrum.alphas[-1])
    values = np.array([function(alpha) for alpha in alphas])
    if not (changes := np.flatnonzero(np.diff(values > level))).size:
        raise NoAlphaError(
            f"{name} stays between {values.min():.4g} and {values.max():.4g}, so no alpha makes it "
            f"{level:.4g}. Check that value, or use another rule."
        )
    ends = np.log(alphas[changes[0] : changes[0] + 2])
    return float(
        np.exp(scipy.optimize.brentq(lambda log: np.subtract(function(np.exp(log)), level), *ends))
    )


def _least(spectrum: Spectrum, values: Array, name: str) -> float:
    if values.min() >= (1 - 1e-6) * min(values[0], values[-1]):
        end = "smallest" if values[0] < values[-1] else "largest"
        raise NoAlphaError(
            f"{name} has no minimum: it falls toward the {end} alpha. Use another rule."
        )
    return float(spectrum.alphas[values.argmin()])
