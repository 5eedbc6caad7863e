"""Threads that share objects get the results that one thread gets."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eit_meshes.lazy import lazy
from eitkit.common.locks import warnings_ignored

PATIENCE = 0.5  # seconds for which a thread waits for one that a lock may be keeping out


def together(function, arguments):
    """One thread per argument, all released at once and switched as often as Python allows."""
    barrier, interval = threading.Barrier(len(arguments)), sys.getswitchinterval()

    def run(argument):
        barrier.wait()
        return function(argument)

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(arguments)) as pool:
            return list(pool.map(run, arguments))
    finally:
        sys.setswitchinterval(interval)


def fresh(model):
    """The same model with nothing cached, in it or in its mesh and protocol."""
    mesh, protocol = model.mesh, model.protocol
    return ek.CEM(
        ek.meshes.Mesh(mesh.points, mesh.cells, mesh.electrodes),
        ek.protocols.Protocol(protocol.drives, protocol.senses, protocol.patterns),
        model.contact_impedance,
        basis=model.basis,
    )


def overlap(context):
    """Two threads in a context, the first to enter leaving first, as far as it lets them."""
    entered, left = [threading.Event(), threading.Event()], threading.Event()

    def run(k):
        if k == 1:
            entered[0].wait()
        with context():
            entered[k].set()
            (entered[1] if k == 0 else left).wait(PATIENCE)
        left.set()

    together(run, [0, 1])


def test_helpers_serve_nested_calls_and_forked_processes():
    code = """
import os, threading, time
from eitkit.linalg import threads
threads._cores = lambda: 3

def names(_):
    def name(_):
        time.sleep(0.05)
        return threading.get_ident()
    return set(threads.side_by_side(name, range(6)))

assert len(set.union(*threads.side_by_side(names, range(4)))) == 3
if not (child := os.fork()):
    os._exit(len(names(0)))
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3
"""
    environment = os.environ | {"OMP_NUM_THREADS": "3"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, timeout=60)


def test_threads_compute_a_lazy_property_side_by_side():
    meeting = threading.Barrier(2, timeout=30)

    class Slow:
        @lazy
        def value(self):
            return [meeting.wait()]

    first, second = Slow(), Slow()
    found = together(lambda own: own.value, [first, second])
    assert sorted(found) == [[0], [1]] and first.value is found[0]


def test_threads_may_share_a_fresh_model(model):
    values = np.arange(1.0, 9)
    wanted = np.array([model.jacobian(value) for value in values])
    for _ in range(10):
        found = together(fresh(model).jacobian, values)
        assert_allclose(found, wanted, atol=1e-9 * np.abs(wanted).max())


def test_threads_may_share_a_calibration(model, readings, reference):
    def image(calibration, factor):
        return ek.reconstruct(model, factor * readings, reference=calibration).conductivity

    factors, shared = [1.0, 1.1, 1.2, 1.3], ek.calibrate(fresh(model), reference)
    found = together(lambda factor: image(shared, factor), factors)
    alone = ek.calibrate(model, reference)
    assert_allclose(found, [image(alone, factor) for factor in factors], rtol=1e-6)


def test_threads_may_share_a_reconstructor(model, readings, reference):
    def image(linear, k):  # more gaps and grids than it remembers
        return linear(np.where(model.protocol.involves(k), np.nan, readings), 8 + k % 3)[:8, :8]

    shared, alone = (ek.Reconstructor(fresh(model), reference) for _ in range(2))
    found = together(lambda k: image(shared, k), range(12))
    assert_allclose(found, [image(alone, k) for k in range(12)], atol=1e-9)


def test_blas_is_serial_until_the_last_thread_leaves():
    """In a process of its own, which has BLAS threads whatever the tests run with."""
    code = """
from contextlib import contextmanager
from threadpoolctl import threadpool_info
from eitkit.linalg.threads import serial_blas
from test_threads import overlap

def most():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

@contextmanager
def watched():
    with serial_blas():
        yield
        print(most())

print(most())
overlap(watched)
print(most())
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, env=environment, text=True
    )
    before, *inside, after = printed.split()
    assert (inside, after) == (["1", "1"], before)


def test_warning_filters_are_restored():
    before = list(warnings.filters)
    overlap(warnings_ignored)
    assert warnings.filters == before


def test_meshing_on_threads(gmsh):
    axes = [(1, 1.2), (1, 1.5), (1, 2)]
    found = together(lambda pair: ek.meshes.ellipse(pair, size=0.3), axes)
    for mesh, pair in zip(found, axes, strict=True):
        assert_allclose(mesh.points, ek.meshes.ellipse(pair, size=0.3).points)


def test_meshing_leaves_an_open_gmsh_session_alone(gmsh):
    wanted = ek.meshes.ellipse((1, 2), size=0.3)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addPoint(0, 0, 0)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.5)
        assert ek.meshes.ellipse((1, 2), size=0.3).n_cells == wanted.n_cells
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
        assert gmsh.option.getNumber("Mesh.MeshSizeFactor") == pytest.approx(0.5)
    finally:
        gmsh.finalize()
