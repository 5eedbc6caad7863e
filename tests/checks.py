"""Independent references that several tests share."""

import clarabel
import numpy as np
from scipy import sparse


def near(mesh, values, center, radius):
    """The mean of cell or node values around a point."""
    positions = mesh.positions(mesh.basis_of(values))[:, : len(center)]
    return values[np.linalg.norm(positions - center, axis=1) < radius].mean()


def taylor_order(function, point, direction, derivative):
    """The observed order of the remainder: 2 if the derivative is right, and 1 if not."""
    remainders = [
        np.linalg.norm(function(point + t * direction) - function(point) - t * derivative)
        for t in (2e-2, 1e-2)
    ]
    return np.log2(remainders[0] / remainders[1])


def conic_optimum(terms, lower=None):
    """Clarabel's minimum of a sum of terms (matrix, offset, weights, group, norm).

    A term is Σ w |g| or Σ w |g|² / 2 over the groups g of the rows of matrix @ x − offset.
    """
    n = terms[0][0].shape[1]
    extra = sum(len(offset) // group for _, offset, _, group, norm in terms if norm == 1)
    square, linear, constant = np.zeros((n + extra,) * 2), np.zeros(n + extra), 0.0
    rows, sides, cones, slack = [], [], [], n
    for matrix, offset, weights, group, norm in terms:
        matrix = np.pad(sparse.csr_array(matrix).toarray(), [(0, 0), (0, extra)])
        weights = np.full(len(offset) // group, weights)
        if norm == 2:
            each = np.repeat(weights, group)
            square += matrix.T * each @ matrix
            linear -= each * offset @ matrix
            constant += each @ offset**2 / 2
            continue
        for k, weight in enumerate(weights):
            own = slice(k * group, (k + 1) * group)
            rows += [-np.eye(1, n + extra, slack), -matrix[own]]
            sides += [[0.0], -offset[own]]
            cones.append(clarabel.SecondOrderConeT(group + 1))
            linear[slack], slack = weight, slack + 1
    rows.append(-np.eye(n, n + extra))
    sides.append(np.full(n, 1e3 if lower is None else -lower))
    cones.append(clarabel.NonnegativeConeT(n))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrices = sparse.csc_matrix(np.triu(square)), sparse.csc_matrix(np.vstack(rows))
    solver = clarabel.DefaultSolver(
        matrices[0], linear, matrices[1], np.hstack(sides), cones, settings
    )
    solution = solver.solve()
    assert "Solved" in str(solution.status)
    return solution.obj_val + constant
