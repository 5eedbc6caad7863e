"""3D reconstruction without a Jacobian: `python large.py [CELLS ...]`."""

import sys

import numpy as np

import eitkit as ek
from common import BALLS, isolated, report, timed
from eitkit.synthetic import Noise, measure


def model(cells, order=1):
    size = (31.5 / cells) ** (1 / 3)
    section = ek.meshes.disk(1, 16, 0.2, size, edge_size=min(size, 0.1))
    mesh = ek.meshes.extrude(section, 1.5, rings=[(0.4, 0.6), (0.9, 1.1)])
    return ek.CEM(mesh, ek.protocols.rings(2, 16), 0.05, order, "node")


def readings():
    """From quadratic potentials on a mesh that no reconstruction uses."""
    source = model(60_000, order=2).replace(basis="cell")
    return [
        np.array(measure(source, body, Noise(relative=0.002), k))
        for k, body in enumerate([BALLS, 1.0])
    ]


def run(cells, target, reference):
    meshing, built = timed(lambda: model(cells))
    seconds, image = timed(
        lambda: ek.reconstruct(built, target, reference=reference, method="mlsqr")
    )
    assert image.converged
    mesh, inner = built.mesh, int(np.nansum(image.history["inner"]))
    errors = [
        ek.metrics.relative_error(mesh, x, BALLS)
        for x in (image.conductivity, np.ones(mesh.n_nodes))
    ]
    return [f"{mesh.n_cells:,}", meshing, seconds, f"{image.iterations} / {inner}", *errors]


if __name__ == "__main__":
    data = isolated(readings)[0]
    runs = [isolated(run, int(cells), *data) for cells in sys.argv[1:] or [1e4, 1e5, 1e6]]
    header = [
        "Tetrahedra",
        "Meshing, s",
        "Solving, s",
        "Outer / inner steps",
        "Error",
        "Flat image",
        "Peak, GB",
    ]
    report("MLSQR with 32 electrodes", header, [[*row, peak] for row, peak in runs])
