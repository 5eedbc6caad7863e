"""What a solver asks of a forward model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from eitkit.common.arrays import Array, Matrix
from eitkit.linalg.sketching import LARGEST_EXACT_RANK

_SPARSE = 0.02  # the share of its entries up to which a matrix multiplies faster as a sparse one

Redundancy = tuple[Array, Array] | None
"""(rows, matrix) with `readings == matrix @ readings[rows]` for all parameters, or None."""


class Evaluation(Protocol):
    """A forward model solved at one parameter vector."""

    @property
    def prediction(self) -> Array:
        """The (n_readings,) predicted readings."""

    def jacobian(self, chain: Matrix | None = None, rows: Array | None = None) -> Array:
        """Return the dense matrix J[rows] @ chain."""

    def jvp(self, direction: Array) -> Array:
        """Return J v."""

    def vjp(self, weights: Array) -> Array:
        """Return Jᵀ w."""


class ForwardModel(Protocol):
    """What a solver needs of a forward model. Any object with these members will do.

    `CEM`, `LinearModel` and `forward.ResistorNetwork` are such models.
    """

    @property
    def n_parameters(self) -> int:
        """The length of a vector of parameters."""

    @property
    def n_readings(self) -> int:
        """The length of a prediction."""

    @property
    def redundancy(self) -> Redundancy:
        """None, or rows and a matrix with `prediction == matrix @ prediction[rows]`."""

    def admits(self, parameters: Array) -> bool:
        """Return whether the model can be evaluated at these parameters."""

    def evaluate(self, parameters: Array) -> Evaluation:
        """Solve the model at (n_parameters,) parameters.

        Returns:
            An object with the (n_readings,) `prediction` and three methods. `jvp(v)` returns J v,
            and `vjp(w)` returns Jᵀ w. `jacobian(chain=None, rows=None)` returns J[rows] @ chain,
            where None stands for all rows or for the identity.
        """


def rank_of(model: ForwardModel) -> int:
    """Return the number of independent readings; of all readings if the redundancy is unknown."""
    return model.n_readings if model.redundancy is None else len(model.redundancy[0])


def distinct_rows(model: ForwardModel) -> tuple[Array | None, Matrix]:
    """Return the rows of J that are formed, or None for all; and the matrix from those to all."""
    known = model.redundancy or getattr(model, "_distinct", None)
    if known is None:
        return None, sparse.eye_array(model.n_readings, format="csr")
    rows, span = known
    is_large = len(rows) > LARGEST_EXACT_RANK and not sparse.issparse(span)
    is_sparse = is_large and np.count_nonzero(span) < _SPARSE * span.size
    return rows, sparse.csr_array(span) if is_sparse else span


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The forward model whose prediction is `matrix @ parameters`, for a dense matrix.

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
        """Return whether all parameters are finite."""
        return bool(np.isfinite(parameters).all())

    def evaluate(self, parameters: Array) -> "_Product":
        """Return the prediction and its derivatives."""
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
