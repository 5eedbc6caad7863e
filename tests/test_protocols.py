import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eitkit import protocols as p


@pytest.mark.parametrize(
    ("protocol", "count", "rank"),
    [
        (p.adjacent(16), 208, 104),
        (p.adjacent(16, include_driven=True), 256, 120),
        (p.opposite(16), 96, 76),
        (p.skip(16, 2), 208, 104),
        (p.one_against_all(16, include_driven=True), 240, 120),
        (p.trigonometric(16), 240, 120),
        (p.voltage_driven(16), 256, 120),
        (p.rings(2, 8), 208, 89),
    ],
)
def test_counts_and_redundancy(protocol, count, rank):
    rows, matrix = protocol.redundancy
    random = np.random.default_rng(0).normal(size=(300, 16, 16))
    centring = np.eye(16) - 1 / 16
    transfers = centring @ (random + random.swapaxes(1, 2)) @ centring
    drives = protocol.drives[protocol.patterns]
    readings = np.einsum("ri,kij,rj->rk", drives, transfers, protocol.senses)
    assert (protocol.n_readings, len(rows)) == (count, rank)
    assert np.linalg.matrix_rank(readings) == rank
    assert_allclose(matrix @ readings[rows], readings, atol=1e-9)


def test_fixed_and_rotating_orders():
    assert_array_equal(p.adjacent(8).abmn[15:17], [[3, 4, 0, 1], [3, 4, 1, 2]])
    assert_array_equal(p.adjacent(8, rotating=True).abmn[15:17], [[3, 4, 5, 6], [3, 4, 6, 7]])


def test_readings_know_their_electrodes():
    protocol = p.from_abmn(6, [[0, 3, 1, 2], [5, 1, 4, 2]], current=2e-3)
    assert tuple(protocol.reading(1))[1:] == ((5,), (1,), (4,), (2,))
    assert_allclose(protocol.drives[protocol.patterns[0]], [2e-3, 0, 0, -2e-3, 0, 0])
    assert protocol.involves(4).tolist() == [False, True]
    single = p.adjacent(6, differential=False, ground=5, include_driven=True)
    assert {single.reading(k).minus for k in range(single.n_readings)} == {(5,)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: p.from_abmn(4, [[1, 2, 3, 4]]), "0"),
        (lambda: p.from_matrices([[1, 0, 0]], [[1, -1, 0]]), "sum to zero"),
        (lambda: p.opposite(15), "no opposite"),
        (lambda: p.adjacent(16, rotate=True), "rotate"),
    ],
)
def test_bad_protocols_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
