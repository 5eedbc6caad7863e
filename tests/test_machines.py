"""Other people's machines: damaged caches, quotas, host programs, forks, and other BLAS builds."""

import os
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit.common import machine
from eitkit.linalg import blas
from eitkit.workers.engine import spread

PRODUCT = """
import numpy as np, eitkit.linalg.tiles as tiles
out = np.zeros((2, 2))
tiles.multiply(out, np.ones((2, 2)), np.ones((2, 2)), 1, 0)
assert (out == 2).all()
print(len(tiles.multiply._dispatcher.stats.cache_hits))
"""


def python(code, **environment):
    given = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.check_output([sys.executable, "-c", code], env=given, text=True, timeout=200)


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again(tmp_path):
    python(PRODUCT, NUMBA_CACHE_DIR=tmp_path)
    for pattern, damaged in [
        ("*.nbi", lambda content: content[:40]),
        ("*.nbc", lambda content: content[:600] + bytes(1024) + content[1624:]),
    ]:
        for path in tmp_path.rglob(pattern):
            path.write_bytes(damaged(path.read_bytes()))
        assert [python(PRODUCT, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)] == ["0\n", "1\n"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
def test_a_cache_on_a_full_disk_stays_in_memory(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"
    assert python(full + PRODUCT, NUMBA_CACHE_DIR=tmp_path, PYTHONDONTWRITEBYTECODE=1) == "0\n"


def test_a_thread_that_outlives_the_main_script():
    code = """
import threading
from eitkit.linalg import threads
threads._cores = lambda: 2
def late():
    threading.main_thread().join()
    print(threads.side_by_side(abs, [-1, -2]))
threading.Thread(target=late).start()
"""
    assert python(code, OMP_NUM_THREADS=2) == "[1, 2]\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_a_child_that_is_forked_while_another_thread_builds_a_model():
    code = """
import os, signal, threading, eitkit as ek
from eitkit.forward import cem
def model():
    return ek.CEM(ek.meshes.disk(1, 6, 0.5, 0.6), ek.protocols.adjacent(6))
system, inside, forked = cem.System, threading.Event(), threading.Event()
def slowly(*arguments):
    inside.set(), forked.wait()
    return system(*arguments)
cem.System = slowly
threading.Thread(target=lambda: model().predict(1.0)).start()
inside.wait()
if not (child := os.fork()):
    signal.alarm(100)
    cem.System = system
    os._exit(len(model().predict(1.0)))
forked.set()
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    assert python(code) == "18\n"


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/\n", {"cpu.max": "150000 100000", "memory.max": "1000000"}),
        ("0::/job/step\n", {"job/cpu.max": "2 1", "job/memory.max": "1000000", "cpu.max": "max 1"}),
        (
            "5:memory:/slurm/job\n3:cpu,cpuacct:/slurm\n",
            {
                "memory/slurm/job/memory.limit_in_bytes": "1000000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/slurm/cpu.cfs_quota_us": "200000",
                "cpu/slurm/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_a_container_s_limits(tmp_path, monkeypatch, membership, limits):
    for name, text in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_quotas", machine._quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.cores(), machine.memory()) == (2, 1e6)


def test_slurm_s_memory_refuses_an_image(monkeypatch, model, readings):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "2")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert machine.memory() == 6 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    with pytest.raises(MemoryError, match="limit"):
        ek.reconstruct(model, readings)


class PerThreadBlas(threading.local):
    count = 8

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_overlapping_calls_give_each_thread_its_openmp_setting_back(monkeypatch):
    library, inside, left, seen = PerThreadBlas(), threading.Event(), threading.Event(), []
    monkeypatch.setattr(blas._BLAS, "libraries", ([], [library]))

    def other():
        with blas.serial_blas():
            inside.set(), left.wait(10), seen.append(library.count)
        seen.append(library.count)

    with blas.serial_blas():
        (thread := threading.Thread(target=other)).start()
        inside.wait(10)
    left.set(), thread.join()
    assert (library.count, seen) == (8, [1, 8])


def test_a_loop_over_results_keeps_the_caller_s_joblib_settings():
    assert [joblib.Parallel().n_jobs for _ in spread(max, 0, [1, 2], workers=2)] == [1, 1]


def test_a_host_program_is_never_started(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "qgis"))
    assert [pid for _, pid in spread(lambda *_: os.getpid(), 0, [1, 2], 2)] == [os.getpid()] * 2
    assert machine.python().name.startswith("python")


def test_a_gmsh_script_in_the_working_folder_is_not_run(gmsh, tmp_path, monkeypatch):
    from eitkit.io import gmsh_files

    ek.io.write_mesh(tmp_path / "disk.msh", ek.meshes.disk(size=0.4))
    (tmp_path / "gmsh.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    assert gmsh_files._converted(tmp_path / "disk.msh").exists()


TANK, ADJACENT = ek.meshes.disk(radius=0.14, size=0.015), ek.protocols.adjacent(16)
WAVY = np.exp(np.sin(20 * TANK.centroids[:, 0]))


@pytest.mark.parametrize("z", [1e4, 1e5, 1e8])
def test_a_huge_contact_impedance_gives_the_gap_model(z):
    # The readings approach their limit as 1 / z, which Richardson's rule extrapolates.
    first, second, third = (ek.CEM(TANK, ADJACENT, own).predict(WAVY) for own in (1, 2, 4))
    assert_allclose(
        ek.CEM(TANK, ADJACENT, z).predict(WAVY), (8 * third - 6 * second + first) / 3, 4e-5
    )


@pytest.mark.parametrize("voltages", [False, True])
def test_a_resistance_in_series_changes_nothing_else(monkeypatch, voltages):
    drives = np.eye(16) - np.roll(np.eye(16), 5, axis=1)
    protocol = ek.protocols.from_matrices(drives, np.eye(16))
    protocol = ek.protocols.voltage_driven(16) if voltages else protocol
    z = np.where(np.arange(16) % 3, 0.01, 300)

    def results():
        fields = ek.CEM(TANK, protocol, z, thickness=0.3).evaluate(WAVY)
        return fields.prediction, fields.transfer, fields.potentials(), fields.contact_jacobian()

    found = results()
    monkeypatch.setattr("eitkit.forward.system._EVEN", np.inf)
    for own, whole in zip(found, results(), strict=True):
        assert_allclose(own, whole, atol=1e-4 * np.abs(whole).max())
        assert not np.array_equal(own, whole)


def test_a_contrast_beyond_double_precision_is_refused_by_name():
    mesh = ek.meshes.disk(size=0.1)
    inner, points = np.linalg.norm(mesh.centroids, axis=1) < 0.4, mesh.points.copy()
    corner, *others = mesh.cells[inner][0]
    points[corner] += (1 - 1e-6) * (points[others].mean(axis=0) - points[corner])
    sliver = ek.CEM(ek.meshes.Mesh(points, mesh.cells, mesh.electrodes), ADJACENT)
    assert_allclose(*(sliver.predict(np.where(inner, s, 1)) for s in (1e4, 1e5)), rtol=2e-3)
    for contrast in (1e8, 1e16):
        with pytest.raises(ValueError, match="beyond double precision"):
            sliver.predict(np.where(inner, contrast, 1))
    assert ek.CEM(mesh, ADJACENT).predict(np.where(inner, 1e8, 1)).shape == (208,)
