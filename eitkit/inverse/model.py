"""What a solver asks of a forward model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from eitkit.common.arrays import Array, Matrix

Redundancy = tuple[Array, Array] | None
"""(rows, matrix) with `readings == matrix @ readings[rows]` for all parameters, or None."""


class Evaluation(Protocol):
    """A forward model solved at one parameter vector."""

    @property
    def prediction(self) -> Array:
        """(n_readings,)"""

    def jacobian(self, chain: Matrix | None = None, rows: Array | None = None) -> Array:
        """The dense matrix J[rows] @ chain."""

    def jvp(self, direction: Array) -> Array:
        """J v."""

    def vjp(self, weights: Array) -> Array:
        """Jᵀ w."""


class ForwardModel(Protocol):
    """Parameters → prediction. Every solver runs on anything with these members."""

    @property
    def n_parameters(self) -> int: ...

    @property
    def n_readings(self) -> int: ...

    @property
    def redundancy(self) -> Redundancy: ...

    def admits(self, parameters: Array) -> bool:
        """Whether the model can be evaluated there."""

    def evaluate(self, parameters: Array) -> Evaluation: ...


def rank_of(model: ForwardModel) -> int:
    """Return the number of independent readings; of all readings if the redundancy is unknown."""
    return model.n_readings if model.redundancy is None else len(model.redundancy[0])


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The prediction `matrix @ parameters`, for a dense matrix.

    With a `redundancy`, the matrix holds only the independent rows.
    """

    matrix: Array
    redundancy: Redundancy = None

    @property
    def n_parameters(self) -> int:
        """The number of columns."""
        return self.matrix.shape[1]

    @property
    def n_readings(self) -> int:
        """The length of a prediction."""
        return len(self.matrix if self.redundancy is None else self.redundancy[1])

    def admits(self, parameters: Array) -> bool:
        """Whether all parameters are finite."""
        return bool(np.isfinite(parameters).all())

    def evaluate(self, parameters: Array) -> "_Product":
        """The prediction and its derivatives."""
        return _Product(self, parameters)


class _Product:
    def __init__(self, model: LinearModel, parameters: Array) -> None:
        self._matrix, self._redundancy = model.matrix, model.redundancy
        self.prediction = self.jvp(parameters)

    def jacobian(self, chain: Matrix | None = None, rows: Array | None = None) -> Array:
        wanted = slice(None) if rows is None else rows
        if self._redundancy is None:
            matrix = self._matrix[wanted]
        elif rows is self._redundancy[0]:
            matrix = self._matrix
        else:
            matrix = self._redundancy[1][wanted] @ self._matrix
        return matrix if chain is None else matrix @ chain

    def jvp(self, direction: Array) -> Array:
        product = self._matrix @ direction
        return product if self._redundancy is None else self._redundancy[1] @ product

    def vjp(self, weights: Array) -> Array:
        if self._redundancy is not None:
            weights = weights @ self._redundancy[1]
        return weights @ self._matrix
