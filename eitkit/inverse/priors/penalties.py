"""Penalties ρ(t) on the length t of a residual, a difference or a gradient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from eitkit.common.arrays import Array

__all__ = [
    "Absolute",
    "Barrier",
    "Penalty",
    "PeronaMalik",
    "PeronaMalikExponential",
    "Square",
    "of_norm",
]


class Penalty(ABC):
    """A penalty ρ(t) on the length t of each group of rows. Subclass it for one of your own.

    Where a group has one row, t keeps its sign.
    """

    @abstractmethod
    def __call__(self, t: Array) -> Array:
        """Return ρ(t) for each length."""

    @abstractmethod
    def diffusivity(self, t: Array) -> Array:
        """Return ρ′(t) / t for each length."""

    def curvature(self, t: Array) -> Array:
        """Return ρ″(t) for each length; it equals the diffusivity where ρ is quadratic."""
        return self.diffusivity(t)


@dataclass(frozen=True)
class Square(Penalty):
    """The penalty t² / 2."""

    def __call__(self, t: Array) -> Array:
        return t**2 / 2

    def diffusivity(self, t: Array) -> Array:
        return np.ones_like(t)


@dataclass(frozen=True)
class Absolute(Penalty):
    """The penalty √(t² + β), which is |t| for β = 0.

    Only `pdipm`, `ripgn` and `nl_pdps` take β = 0.
    """

    beta: float | Array = 0.0

    def __call__(self, t: Array) -> Array:
        return np.sqrt(t**2 + self.beta)

    def diffusivity(self, t: Array) -> Array:
        if not np.all(self.beta):
            raise ValueError(
                "This solver needs a smooth penalty. Use prior_norm=2, problem.smoothed() or "
                "Absolute(beta) with beta > 0, or solve with pdipm or ripgn."
            )
        return 1 / self(t)

    def curvature(self, t: Array) -> Array:
        return self.beta * self.diffusivity(t) ** 3


@dataclass(frozen=True)
class PeronaMalik(Penalty):
    """The penalty T²/2 · log(1 + t²/T²): slopes well above the threshold T count as edges."""

    threshold: float

    def __call__(self, t: Array) -> Array:
        return self.threshold**2 / 2 * np.log1p((t / self.threshold) ** 2)

    def diffusivity(self, t: Array) -> Array:
        return 1 / (1 + (t / self.threshold) ** 2)

    def curvature(self, t: Array) -> Array:
        return (1 - (t / self.threshold) ** 2) * self.diffusivity(t) ** 2


@dataclass(frozen=True)
class PeronaMalikExponential(Penalty):
    """The penalty T²/2 · (1 − exp(−t²/T²)): an edge costs the same however high it is."""

    threshold: float

    def __call__(self, t: Array) -> Array:
        return -(self.threshold**2) / 2 * np.expm1(-((t / self.threshold) ** 2))

    def diffusivity(self, t: Array) -> Array:
        return np.exp(-((t / self.threshold) ** 2))

    def curvature(self, t: Array) -> Array:
        return (1 - 2 * (t / self.threshold) ** 2) * self.diffusivity(t)


@dataclass(frozen=True)
class Barrier(Penalty):
    """The penalty t² / 2 where t is negative, and zero elsewhere."""

    def __call__(self, t: Array) -> Array:
        return np.minimum(t, 0) ** 2 / 2

    def diffusivity(self, t: Array) -> Array:
        return (t < 0).astype(float)


def of_norm(norm: int) -> Penalty:
    """Return the penalty |t| for norm 1, and t²/2 for norm 2."""
    if norm not in (1, 2):
        raise ValueError(f"A norm must be 1 or 2, not {norm!r}.")
    return Absolute() if norm == 1 else Square()
