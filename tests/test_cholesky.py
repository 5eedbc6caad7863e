"""The sparse factor and the matrix products, against dense LAPACK and BLAS."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from eitkit.linalg import SymbolicFactor, dense, multifrontal, ordering, schedule, threads
from eitkit.linalg.pivoted import PivotedRoot


def grid(*sides):
    """A positive definite matrix on a lattice, whose rows differ in scale by 10⁶."""
    rng, matrix = np.random.default_rng(0), sparse.csr_array([[1.0]])
    for n in sides:
        matrix = sparse.kron(
            matrix, sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(n, n))
        )
    scale = sparse.diags_array(10 ** rng.uniform(-3, 0, matrix.shape[0]))
    return sparse.csr_array(scale @ matrix @ scale)


def scattered(n, density):
    half = sparse.random_array((n, n), density=density, rng=0)
    return sparse.csr_array(half + half.T + sparse.diags_array(1 + (half + half.T).sum(axis=0)))


MATRICES = {
    "one unknown": sparse.csr_array([[2.0]]),
    "diagonal": sparse.diags_array(np.arange(1.0, 9)).tocsr(),
    "chain": grid(300),
    "square": grid(30, 31),
    "cube": grid(11, 12, 13),
    "in pieces": scattered(400, 0.001),
    "fronts of several strips": scattered(1500, 0.004),
}


@pytest.fixture(params=[1, 2, 5])
def cores(request, monkeypatch):
    """This many threads, which share even small pieces of work."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_cores", lambda: request.param)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1e3)
    monkeypatch.setattr(schedule, "_WORTH_A_THREAD", 1e3)
    monkeypatch.setattr(multifrontal, "_WORTH_SHARING", 1e4)
    monkeypatch.setattr(dense, "_WORTH_STRIPS", 1e4)


def factored(matrix, last=0):
    lower = sparse.tril(matrix, format="coo")
    return SymbolicFactor(lower.row, lower.col, last).factor(lower.data)


@pytest.mark.parametrize("name", MATRICES)
def test_solves_agree_with_lapack(name, cores):
    matrix = MATRICES[name]
    scale = np.sqrt(matrix.diagonal())[:, None]
    rhs = scale * np.random.default_rng(1).normal(size=(matrix.shape[0], 43))
    wanted, factor = (
        np.linalg.solve(matrix.toarray() / scale / scale.T, rhs / scale),
        factored(matrix),
    )
    tolerance = 1e-10 * np.abs(wanted).max()
    assert_allclose(scale * factor.solve(rhs), wanted, atol=tolerance)
    assert_allclose(scale[:, 0] * factor.solve(rhs[:, 0]), wanted[:, 0], atol=tolerance)
    assert_allclose(scale * factor.backward(factor.forward(1j * rhs)), 1j * wanted, atol=tolerance)
    assert_allclose(factor.inverse_form(rhs), (rhs / scale).T @ wanted, atol=100 * tolerance)


@pytest.mark.parametrize("phase", [1, 1 + 0.3j])
@pytest.mark.parametrize("name", ["in pieces", "fronts of several strips"])
def test_the_last_block_of_the_inverse(name, phase, cores):
    matrix, loads = phase * MATRICES[name], np.random.default_rng(1).normal(size=(7, 9))
    factor, inverse = factored(matrix, last=7), np.linalg.inv(matrix.toarray())
    assert_allclose(factor.condensed(), inverse[-7:, -7:], atol=1e-13)
    assert_allclose(factor.response(loads), inverse[:, -7:] @ loads, atol=1e-13)


@pytest.mark.parametrize("value", [-1.0, np.nan])
@pytest.mark.parametrize("place", [0, 700, 1499])
def test_an_indefinite_matrix_is_refused(place, value, cores):
    matrix = MATRICES["fronts of several strips"].copy()
    matrix[place, place] = value
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        factored(matrix)


def test_a_factor_keeps_its_memory_while_it_is_in_use():
    lower = sparse.tril(MATRICES["square"], format="coo")
    analysis, rhs = SymbolicFactor(lower.row, lower.col), np.ones(lower.shape[0])
    first = analysis.factor(lower.data)
    before = first.solve(rhs)
    for scale in (2, 3):
        assert_allclose(analysis.factor(scale * lower.data).solve(rhs), before / scale, rtol=1e-9)
    assert_allclose(first.solve(rhs), before, rtol=0)


@pytest.mark.parametrize("metis", [True, False])
def test_the_order_saves_fill(monkeypatch, metis):
    """In its own order a lattice of 120 × 120 fills a band of 120 entries per row."""
    if not metis:
        monkeypatch.setattr(ordering, "pymetis", None)
    assert factored(grid(120, 120)).nbytes / 8 < 0.6 * 120**3


def test_subtrees_are_shared_evenly():
    lower = sparse.tril(grid(200, 200), format="coo")
    tree = SymbolicFactor(lower.row, lower.col)._tree
    plan, costs = schedule.schedule(tree, 4), schedule.costs(tree)
    loads = [costs[share].sum() for share in plan.shares]
    assert len(loads) == 4 and max(loads) < 1.1 * np.mean(loads)
    assert sum(loads) > 0.6 * costs.sum()
    assert sorted(np.concatenate([*plan.shares, plan.top])) == list(range(len(costs)))


@pytest.mark.slow
def test_the_kernels_on_a_processor_without_wide_registers(tmp_path):
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", __file__, "-q", "-m", "not slow", "-k", "lapack"]
    subprocess.run(command, env=os.environ | settings, check=True)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
def test_a_terminal_is_told_of_compiling_only_the_first_time(tmp_path):
    def printed():
        code = "import numpy, eitkit.linalg.tiles as t; t.multiply(*numpy.ones((3, 2, 2)), 1, 0)"
        ours, theirs = os.openpty()
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", code], env=environment, stderr=theirs, check=True)
        os.write(theirs, b"end")
        text = b""
        while not text.endswith(b"end"):
            text += os.read(ours, 1000)
        os.close(ours), os.close(theirs)
        return text

    assert printed().count(b"compiling") == 1
    assert printed() == b"end"


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 3, 9), (70, 33, 41), (300, 290, 333)])
@pytest.mark.parametrize("by_tiles", [False, True], ids=["blas", "tiles"])
def test_dense_algebra_agrees_with_numpy(shape, cores, by_tiles, monkeypatch):
    monkeypatch.setattr(dense, "_BY_TILES", by_tiles)  # or the processor would choose one of them
    rng, (rows, depth, width) = np.random.default_rng(0), shape
    left, right = rng.normal(size=(rows, depth)), rng.normal(size=(depth, width + 2))[:, 1:-1]
    for first in (left, np.asfortranarray(left)):
        assert_allclose(dense.product(first, right), left @ right, atol=1e-12)
        assert_allclose(dense.rough_product(first, right), left @ right, atol=1e-3)
    scales = rng.uniform(1, 2, depth)
    square = dense.gram(right, scales)
    assert_allclose(square, (right.T * scales**2) @ right, atol=1e-11)
    square += np.eye(width)
    upper, wanted = dense.cholesky(square.copy()), np.linalg.cholesky(square).T
    assert_allclose(np.triu(upper), wanted, atol=1e-10)
    assert_allclose(dense.inverse_transposed(upper), np.linalg.inv(wanted).T, atol=1e-10)
    assert_allclose(dense.forward(upper, right.T), np.linalg.solve(wanted.T, right.T), atol=1e-10)
    assert_allclose(dense.squared_lengths(right, wanted), ((right @ wanted) ** 2).sum(axis=1))


def test_the_root_of_a_singular_matrix():
    columns = np.random.default_rng(0).normal(size=(5, 9)) * np.logspace(0, 4, 9)
    root, amounts = PivotedRoot.of(columns.T @ columns), np.arange(5.0)
    assert root.matrix.shape == (5, 9)
    assert_allclose(root.matrix.T @ root.matrix, columns.T @ columns, rtol=1e-9)
    assert_allclose(root.matrix @ root.solve(amounts), amounts, atol=1e-9)
    assert_allclose(root.solve_transposed(amounts @ root.matrix), amounts, atol=1e-9)
