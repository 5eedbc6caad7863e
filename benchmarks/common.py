"""Timing, memory, and the meshes that several benchmarks share."""

import itertools
import multiprocessing
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import eitkit as ek
from eitkit.cases import Table
from eitkit.synthetic import Ball, Disk, Phantom

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("EITKIT_DATA", ROOT.parent / "shared" / "data"))
DISKS = Phantom(1.0, [(Disk((0.4, 0.3), 0.2), 0.3), (Disk((-0.4, -0.2), 0.25), 3.0)])
BALLS = Phantom(1.0, [(Ball((0.4, 0.1, 0.6), 0.25), 0.2), (Ball((-0.4, -0.2, 0.9), 0.25), 3.0)])


def timed(call):
    """The seconds of one call, and its result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def median(call, budget=2.0):
    """The median seconds of at least three calls, after one that warms the caches."""
    call()
    times = []
    while len(times) < 3 or sum(times) < budget:
        times.append(timed(call)[0])
    return float(np.median(times))


def isolated(function, *arguments):
    """The function's result in a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def _with_peak(function, arguments):
    return function(*arguments), peak_memory()


def peak_memory():
    """This process's peak memory in GB. getrusage would report the parent's if that is higher."""
    status = Path("/proc/self/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1e6


def report(title, header, rows):
    print(f"\n{title}\n\n{Table(header, rows)}", flush=True)


def disk(size):
    """16 electrodes and 208 readings; size 0.05 gives about 3,100 cells."""
    return ek.meshes.disk(size=size), ek.protocols.adjacent(16)


def cylinder(size):
    """40 electrodes and 1,480 readings."""
    mesh = ek.meshes.cylinder(1, 2, 10, 0.2, size, rings=[0.4, 0.8, 1.2, 1.6], edge_size=size / 2)
    return mesh, ek.protocols.adjacent(40)


def solver(model):
    """A call that evaluates the model at a new conductivity each time."""
    values, count = np.random.default_rng(0).uniform(1, 2, model.n_parameters), itertools.count(1)

    def call():
        conductivity = values * (1 + 1e-6 * next(count))
        return model.predict(conductivity), model.jacobian(conductivity)

    return call


def as_pyeit(mesh):
    """The same triangles with a point electrode in the middle of each of ours."""
    from pyeit.eit import protocol
    from pyeit.mesh import PyEITMesh

    nodes = [np.linalg.norm(mesh.points - c, axis=1).argmin() for c in mesh.electrode_centers]
    theirs = PyEITMesh(node=mesh.points.copy(), element=mesh.cells.copy(), el_pos=np.array(nodes))
    return theirs, protocol.create(mesh.n_electrodes)
