"""Our dense Cholesky factor and triangular solves, beside LAPACK's."""

import numpy as np
from scipy.linalg import blas, lapack

from common import median, report
from eitkit.linalg import dense
from eitkit.linalg.threads import one_thread, serial_blas


def row(n):
    columns = np.random.default_rng(0).normal(size=(2 * n, n))
    matrix = columns.T @ columns
    upper = np.triu(dense.cholesky(matrix.copy()))
    pairs = [
        (lambda: dense.cholesky(matrix.copy()), lambda: lapack.dpotrf(matrix.T, lower=True)),
        (lambda: dense.inverse_transposed(upper), lambda: lapack.dtrtri(upper.T, lower=True)),
        (
            lambda: dense.forward(upper, matrix),
            lambda: blas.dtrsm(1.0, upper.T, matrix.T, side=1, lower=True, trans_a=1),
        ),
    ]
    return [n, *(median(theirs, 0.3) / median(ours, 0.3) for ours, theirs in pairs)]


if __name__ == "__main__":
    for name, limit in [("one thread", one_thread), ("all threads", serial_blas)]:
        with limit():
            rows = [row(n) for n in (100, 300, 800, 1500)]
        report(f"LAPACK's time over ours, on {name}", ["n", "Factor", "Inverse", "Solve"], rows)
