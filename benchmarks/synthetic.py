"""How exact the signals of simulated objects are, against meshes with far smaller cells."""

import sys
import time

import numpy as np

import eitkit as ek
from eit_meshes.refinement import refine
from eitkit import synthetic as s
from eitkit.synthetic.simulation import Simulator

ANGLES = np.linspace(0, 2 * np.pi, 100, endpoint=False)
FLAT = {
    "disk": s.Disk((0.4, 0.2), 0.2),
    "speck": s.Disk((0.8, 0.1), 0.003),
    "ellipse": s.Ellipse((0.2, 0.3), (0.4, 0.17), 20),
    "ellipse, 1 to 1,000": s.Ellipse((0.2, 0.3), (0.4, 0.0004), 20),
    "ellipse, 1 to 20": s.Ellipse((0.2, 0.3), (0.4, 0.02), 20),
    "triangle": s.Polygon([(0, 0), (0.5, 0.1), (0.1, 0.4)]),
    "100 corners": s.Polygon(0.3 + np.column_stack([0.3 * np.cos(ANGLES), np.sin(ANGLES) / 30])),
    "crescent": s.Crescent((0.2, 0), 0.3, (0.3, 0.1)),
    "crescent, 0.001 wide": s.Crescent((0.2, 0), 0.3, (0.001, 0)),
    "crack, 0.02": s.Crack([(-0.2, 0.1), (0.6, 0.3)], 0.02),
    "crack, 0.005": s.Crack([(-0.2, 0.1), (0.6, 0.3)], 0.005),
    "bent crack, 0.000001": s.Crack([(-0.5, 0), (0, 0.2), (0.3, -0.1), (1.1, 0.2)], 1e-6),
}
SOLID = {
    "ball": s.Ball((0.4, 0.2, 0.5), 0.2),
    "ellipsoid": s.Ellipsoid((0.3, 0.2, 0.5), (0.35, 0.2, 0.1), (10, 20, 30)),
    "flat ellipsoid, 0.001": s.Ellipsoid((0.3, 0.2, 0.5), (0.35, 0.25, 0.001), (70, 20, 30)),
    "box": s.Box((0.3, 0.2, 0.5), (0.4, 0.3, 0.25), (10, 20, 30)),
    "cylinder": s.Cylinder(s.Disk((0.4, 0), 0.2), 0.3, 0.7),
    "coin, 0.001": s.Rod((0.3, 0, 0.5), (0.301, 0.0002, 0.5001), 0.3),
    "rod, 0.01": s.Rod((0.3, 0, 0.45), (0.45, 0.15, 0.55), 0.01),
    "crack, 0.0001": s.Crack([(0, 0, 0.2), (0.6, 0.2, 0.2), (0.6, 0.3, 0.8), (0, 0.1, 0.8)], 1e-4),
}
CONDUCTIVITIES = (1e-6, 0.1, 2.0, 1e6)


def signal(simulator, shape, value):
    found = simulator.clean([s.Phantom(1.0, [(shape, value)])], 0)[0]
    return found.readings - found.plain


def table(model, shapes, fineness):
    usual = Simulator.of(model, s.Noise())
    mesh = refine(usual.model.mesh) if model.mesh.dim == 2 else usual.model.mesh
    fine = Simulator(usual.model.replace(mesh=mesh, solver="direct"), s.Noise(), fineness=fineness)
    for name, shape in shapes.items():
        errors, seconds = [], 0
        for value in CONDUCTIVITIES:
            start = time.perf_counter()
            found = signal(usual, shape, value)
            seconds = time.perf_counter() - start
            exact = signal(fine, shape, value)
            errors.append(np.linalg.norm(found - exact) / np.linalg.norm(exact))
        print(
            f"| {name} |", *(f"{error:.2%} |" for error in errors), f"{seconds:.2g} |", flush=True
        )


if __name__ == "__main__":
    print("| Shape |", *(f"σ = {value:g} |" for value in CONDUCTIVITIES), "Seconds |")
    if "3" not in sys.argv[1:]:
        table(ek.CEM(ek.meshes.disk(size=0.12), ek.protocols.adjacent(16), 0.01), FLAT, 8)
    if "2" not in sys.argv[1:]:
        mesh = ek.meshes.cylinder(1.0, 1.0, 8, electrode_width=0.25, size=0.25)
        table(ek.CEM(mesh, ek.protocols.adjacent(8), 0.01), SOLID, 1.5)
