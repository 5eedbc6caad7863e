"""The function of the conductivity that a problem's unknowns are, and its prior acts on."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array, Matrix
from eitkit.imaging.error_model import ErrorModel
from eitkit.imaging.options import Options
from eitkit.inverse import Prior
from eitkit.inverse.maps import Linear, Log, Map, Resistivity

# A conductivity or resistivity that is itself the unknown stays above this share of the background.
_LEAST_RATIO = 1e-4


@dataclass(frozen=True)
class Quantity:
    """The unknowns x for a ratio r = σ / background.

    They are log r, r − 1 or 1/r − 1. With the name "root" they are log r up to the background, and
    2 (√r − 1) above it.
    """

    name: str
    background: float

    def unknowns(self, ratios: Array) -> Array:
        """Return x for r."""
        if self.name == "log":
            return np.log(ratios)
        if self.name == "root":
            return np.where(ratios > 1, 2 * (np.sqrt(ratios) - 1), np.log(ratios))
        return (ratios if self.name == "conductivity" else 1 / ratios) - 1

    def map(self, size: int) -> Map:
        """Return the map from x to σ."""
        if self.name in ("log", "root"):
            return Log(self.background) if self.name == "log" else _Root(self.background)
        identity = sparse.eye_array(size)
        if self.name == "conductivity":
            return Linear(self.background * identity, self.background)
        return Resistivity() @ Linear(identity / self.background, 1 / self.background)

    def bounds(self, least: Array, most: Array) -> tuple[Array, Array]:
        """Return the bounds on x for those on r, which may be 0 and infinite."""
        with np.errstate(divide="ignore"):
            lower, upper = self.unknowns(least), self.unknowns(most)
        if self.name in ("log", "root"):
            return lower, upper
        if self.name == "resistivity":
            lower, upper = upper, lower
        return np.maximum(lower, _LEAST_RATIO - 1), upper


def quantity_for(errors: ErrorModel, options: Options) -> Quantity:
    """Return the option `quantity`, or "root" for the default total variation on nodes in 3D.

    The model interpolates σ between nodes, so one high node makes all its cells conduct. In log σ
    that node costs little, and in 3D it has so many cells that a conductor's edge would overshoot.
    """
    unknowns = errors.unknowns
    on_nodes = unknowns.graph.dim == 3 and unknowns.graph.gradient is not None
    default = not isinstance(options.prior, Prior) and options.default_prior_norm == 1
    rooted = options.quantity == "log" and default and on_nodes and not options.matrix_free
    return Quantity("root" if rooted else options.quantity, errors.background)


@dataclass(frozen=True)
class _Root(Map):
    """The map σ = background · exp(x) for x < 0, and background · (1 + x/2)² for x > 0."""

    background: float

    def __call__(self, unknowns: Array) -> Array:
        fall, rise = np.minimum(unknowns, 0), np.maximum(unknowns, 0)
        return self.background * np.exp(fall) * (1 + rise / 2) ** 2

    def derivative(self, unknowns: Array) -> Matrix:
        return sparse.diags_array(self(unknowns) / (1 + np.maximum(unknowns, 0) / 2), format="csc")
