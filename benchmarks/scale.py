"""A solve and a Jacobian on coarse pixels, for very large meshes: `python scale.py [CELLS ...]`.

The default sizes take 13 GB.
"""

import sys

import numpy as np

import eitkit as ek
from common import isolated, report, timed
from large import model

PIXELS = 5000


def run(cells):
    meshing, built = timed(lambda: model(cells).replace(basis="cell"))
    grouping, pixels = timed(lambda: ek.inverse.Pixels(built.mesh.graph("cell"), PIXELS))
    conductivity = pixels(np.random.default_rng(0).uniform(1, 2, PIXELS))
    solving, fields = timed(lambda: built.evaluate(conductivity))
    forming, jacobian = timed(lambda: fields.jacobian(pixels.matrix))
    # Euler's identity: the readings grow in proportion to the resistivity and the contacts.
    by_contacts = fields.contact_jacobian() @ built.contact_impedance
    scaled = by_contacts - jacobian @ pixels.means(conductivity)
    error = np.linalg.norm(scaled - fields.prediction) / np.linalg.norm(fields.prediction)
    return [f"{built.mesh.n_cells:,}", meshing, grouping, solving, forming, error]


if __name__ == "__main__":
    runs = [isolated(run, int(float(cells))) for cells in sys.argv[1:] or [3.8e6, 15e6]]
    header = ["Tetrahedra", "Meshing, s", "Pixels, s", "Solve, s", "Jacobian, s", "Check"]
    rows = [[*row, peak] for row, peak in runs]
    report(f"32 electrodes and {PIXELS:,} pixels", [*header, "Peak, GB"], rows)
