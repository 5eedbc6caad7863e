"""How time and memory grow with the cells and with the electrodes, under the defaults."""

import warnings

import eitkit as ek
from common import DISKS, disk, isolated, median, report, solver, timed


def model(electrodes, size):
    mesh = ek.meshes.disk(n_electrodes=electrodes, size=size, edge_size=size)
    return ek.CEM(mesh, ek.protocols.adjacent(electrodes), 0.01, basis="node")


def readings(electrodes, size):
    return ek.simulate(model(electrodes, size), DISKS, noise=0.002)


def run(electrodes, size, measured):
    warnings.simplefilter("ignore", ek.FindingWarning)
    solver(ek.CEM(*disk(0.2)))()  # loads the compiled kernels
    built = model(electrodes, size)
    seconds, image = timed(lambda: ek.reconstruct(built, measured))
    error = ek.metrics.relative_error(built.mesh, image.conductivity, DISKS)
    return [image.settings["method"], seconds, error]


def jacobian(electrodes, size):
    built = model(electrodes, size)
    return [electrodes, f"{built.mesh.n_cells:,}", f"{built.n_readings:,}", median(solver(built))]


def row(*arguments):
    result, peak = isolated(run, *arguments, isolated(readings, *arguments)[0])
    return [*isolated(jacobian, *arguments)[0], *result, peak]


if __name__ == "__main__":
    runs = [(16, 0.05), (16, 0.0158), (16, 0.005), *((n, 0.025) for n in (16, 32, 64, 128))]
    header = ["Electrodes", "Cells", "Readings", "Jacobian, s", "Method", "Image, s", "Error"]
    report("Growth", [*header, "Peak, GB"], [row(*run) for run in runs])
