"""Forward solve plus Jacobian: against writing J once, other programs, threads and size."""

import itertools

import numpy as np

import eitkit as ek
from common import as_pyeit, cylinder, disk, isolated, median, report, solver, timed
from eitkit.linalg.threads import one_thread

MESHES = [(disk, 0.0502), (disk, 0.01263), (cylinder, 0.0632)]


def ours(make, size, order=1, basis="cell"):
    solver(ek.CEM(*disk(0.2)))()  # loads the compiled kernels
    mesh, protocol = make(size)
    model = ek.CEM(mesh, protocol, 0.01, order, basis)
    first, both = timed(call := solver(model))[0], median(call)
    with one_thread():
        single = median(call)
    write = median(lambda: np.full((model.n_parameters, model.n_readings), 1.0), 0.5)
    name = f"{make.__name__}, {mesh.n_cells:,} cells"
    return [name, max(first - both, 0) * 1e3, single * 1e3, both * 1e3, write * 1e3, both / write]


def pyeit(mesh):
    from pyeit.eit.fem import EITForward

    theirs = EITForward(*as_pyeit(mesh))
    return lambda: theirs.compute_jac(np.ones(mesh.n_cells))


def pygimli(mesh, protocol):
    """Its 2D model has point sources in 3D, so only its 3D sensitivities are of the same kind."""
    import pygimli as pg

    theirs = pg.Mesh(3)
    for point in mesh.points:
        theirs.createNode(*point)
    for k, cell in enumerate(mesh.cells.tolist()):
        theirs.createCell(cell, k)
    theirs.createNeighborInfos()
    for boundary in theirs.boundaries():
        boundary.setMarker(-1 if boundary.outside() else 0)
    data = pg.DataContainerERT()
    for center in mesh.electrode_centers:
        node = theirs.node(theirs.findNearestNode(pg.Pos(*center)))
        node.setMarker(-99)
        data.createSensor(node.pos())
    theirs.node(theirs.findNearestNode(pg.Pos(0, 0, 0))).setMarker(-999)
    theirs.node(theirs.findNearestNode(pg.Pos(0, 0, 2))).setMarker(-1000)
    data.resize(protocol.n_readings)
    for k, row in enumerate(protocol.abmn.tolist()):
        data.createFourPointData(k, *row)
    data.add("k", pg.Vector(protocol.n_readings, 1.0))
    model = pg.core.DCMultiElectrodeModelling(theirs, data, False)
    model.setThreadCount(2)
    model.kept = theirs, data  # it holds only pointers to them
    count = itertools.count(1)

    def call():
        resistivity = pg.Vector(np.linspace(1, 2, mesh.n_cells) + 1e-6 * next(count))
        model.response(resistivity)
        model.createJacobian(resistivity)
        assert (model.jacobian().rows(), model.jacobian().cols()) == (
            protocol.n_readings,
            mesh.n_cells,
        )

    return call


def others():
    for name, make, size in [
        ("pyEIT", disk, 0.0502),
        ("pyEIT", disk, 0.03),
        ("pyGIMLi", cylinder, 0.16),
    ]:
        mesh, protocol = make(size)
        try:
            theirs = median(pyeit(mesh) if name == "pyEIT" else pygimli(mesh, protocol))
        except ImportError:
            print(f"{name} is not installed.")
            continue
        own = median(solver(ek.CEM(mesh, protocol, 0.01, 1)))
        yield [
            name,
            f"{make.__name__}, {mesh.n_cells:,} cells",
            theirs * 1e3,
            own * 1e3,
            theirs / own,
        ]


def table(title, runs):
    rows = [[*row, peak] for row, peak in (isolated(ours, *run) for run in runs)]
    header = [
        "Mesh",
        "Build, ms",
        "One thread, ms",
        "All threads, ms",
        "Writing J, ms",
        "Ratio",
        "Peak, GB",
    ]
    report(title, header, rows)


if __name__ == "__main__":
    table("Linear potentials, conductivity per cell", [*MESHES[:2], (disk, 0.0048), MESHES[2]])
    table("Quadratic potentials, conductivity per node", [(*mesh, 2, "node") for mesh in MESHES])
    report("Other programs", ["Program", "Mesh", "Theirs, ms", "Ours, ms", "Ratio"], others())
