import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import eitkit as ek
from conftest import ROOT
from eitkit import batch
from eitkit.workers.engine import spread

OPTIONS = {"chunk": 2, "grid": 8, "seed": 5}


def contents(dataset):
    return np.array([np.hstack([part.ravel() for part in sample.values()]) for sample in dataset])


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError


@pytest.fixture(scope="module")
def alone(model, tmp_path_factory):
    return contents(
        batch.write_dataset(model, tmp_path_factory.mktemp("set"), 60, workers=1, **OPTIONS)
    )


def test_a_sample_follows_from_its_seed(model, tmp_path):
    sample = batch.write_dataset(model, tmp_path, 3, noise=0.0, workers=1, **OPTIONS)[-1]
    phantom = ek.synthetic.random_phantom(model.mesh, sample["seeds"].tolist())
    assert_allclose(sample["readings"], ek.simulate(model, phantom))
    assert_allclose(sample["images"][2:6, 2:6], phantom(model.mesh.grid(8))[2:6, 2:6], rtol=1e-6)


@pytest.mark.slow
def test_workers_do_not_change_the_output(model, tmp_path, alone):
    assert_array_equal(
        contents(batch.write_dataset(model, tmp_path, 60, workers=2, **OPTIONS)), alone
    )


@pytest.mark.slow
def test_a_killed_run_resumes(model, tmp_path, alone):
    script = (
        "import eitkit as ek, sys; mesh = ek.meshes.disk(size=0.14, edge_size=0.08);"
        "model = ek.CEM(mesh, ek.protocols.adjacent(16, 1e-3), 0.01);"
        f"ek.batch.write_dataset(model, sys.argv[1], 60, workers=1, **{OPTIONS})"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path]) as process:
        wait_for((tmp_path / "seeds-000001.npy").exists)
        process.kill()
    finished = (tmp_path / "readings-000000.npy").stat().st_mtime_ns
    with pytest.raises(ValueError, match="resume"):
        batch.Dataset(tmp_path)
    with pytest.raises(ValueError, match="another seed"):
        batch.write_dataset(model, tmp_path, 60, **OPTIONS | {"seed": 6})
    assert_array_equal(
        contents(batch.write_dataset(model, tmp_path, 60, workers=1, **OPTIONS)), alone
    )
    assert (tmp_path / "readings-000000.npy").stat().st_mtime_ns == finished


def test_a_sweep_is_its_reconstructions(model, readings):
    images = batch.sweep(model, readings, [3.0, 300.0], workers=2)
    assert [image.alpha for image in images] == [3, 300]
    assert_allclose(
        images[1].conductivity, ek.reconstruct(model, readings, alpha=300).conductivity, rtol=1e-6
    )


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(model, readings, image, tmp_path, alone):
    from distributed import Client

    with cluster_of({}, {}) as (address, workers):
        with Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        written = []

        def kill():
            wait_for((tmp_path / "seeds-000001.npy").exists)
            workers[0].kill()
            written.extend(tmp_path.glob("seeds-*"))

        (killer := threading.Thread(target=kill)).start()
        found = batch.write_dataset(model, tmp_path, 60, cluster=address, **OPTIONS)
        killer.join()
        assert 0 < len(written) < 30
        assert_array_equal(contents(found), alone)
        [swept] = batch.sweep(model, readings, [image.alpha], cluster=address)
        assert_allclose(swept.conductivity, image.conductivity, rtol=1e-6)


def die(shared, task):
    if task == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    return task


@contextmanager
def cluster_of(*environments, **scheduler):
    """The address of a scheduler on this machine, and a worker process for each environment."""
    import dask
    from distributed import LocalCluster

    settings = {f"distributed.scheduler.{key}": value for key, value in scheduler.items()}
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", "1"]
        workers = [
            subprocess.Popen(command, env=os.environ | own, cwd=ROOT / "tests")
            for own in environments
        ]
        try:
            yield cluster.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def process_of(shared, task):
    return os.getpid()


def test_a_cluster_of_one_thread_that_is_still_starting_is_used():
    with cluster_of({}) as (address, _):
        processes = {pid for _, pid in spread(process_of, None, range(4), cluster=address)}
    assert len(processes) == 1
    assert os.getpid() not in processes


def test_a_task_that_the_scheduler_gives_up():
    with (
        cluster_of({}, **{"allowed-failures": 0}) as (address, _),
        pytest.raises(ChildProcessError, match="gave a task up"),
    ):
        list(spread(die, None, [2], cluster=address))


def test_workers_that_lack_eitkit(tmp_path):
    (tmp_path / "eitkit.py").write_text("raise ModuleNotFoundError(\"No module named 'eitkit'\")")
    with (
        cluster_of({"PYTHONPATH": str(tmp_path)}) as (address, _),
        pytest.raises(ChildProcessError, match="cannot load eitkit"),
    ):
        list(spread(process_of, None, range(4), cluster=address))


def test_a_cluster_without_workers(monkeypatch):
    monkeypatch.setattr("eitkit.workers.cluster.PATIENCE", 1.0)
    with cluster_of() as (address, _), pytest.raises(ChildProcessError, match="no worker"):
        list(spread(process_of, None, range(4), cluster=address))


@pytest.mark.slow
def test_a_killed_local_worker_ends_the_command_plainly_and_it_resumes(tmp_path, readings):
    import psutil

    (tmp_path / "a.toml").write_text('[mesh]\nshape = "disk"\nsize = 0.15')
    for k in range(12):
        np.save(tmp_path / f"{k:02}.npy", readings)
    command = [sys.executable, "-m", "eitkit", "reconstruct", *sorted(tmp_path.glob("*.npy"))]
    command += ["--setup", "a.toml", "--workers", "2", "--out", "out"]
    options = {"cwd": tmp_path, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **options) as process:
        wait_for(lambda: any(path.stat().st_size for path in tmp_path.glob("out/.unfinished-*")))
        children = psutil.Process(process.pid).children()
        next(child for child in children if "LokyProcess" in " ".join(child.cmdline())).kill()
        errors = process.communicate()[1]
    assert process.returncode == 1
    assert "A worker was killed" in errors
    assert "Traceback" not in errors
    again = subprocess.run(command, check=True, **options)
    assert 0 < again.stdout.count("kept from the interrupted run") < 12
    assert len(list(tmp_path.glob("out/??.npz"))) == 12
    assert not list(tmp_path.glob("out/.unfinished-*"))


@pytest.mark.slow
def test_files_on_threads_leave_pyplot_and_the_warning_filters_alone(tmp_path, model, readings):
    (tmp_path / "a.toml").write_text('[mesh]\nshape = "disk"\nsize = 0.15')
    setup = ek.io.read_setup(tmp_path / "a.toml")

    def findings(k):
        np.save(tmp_path / f"{k}.npy", np.where(model.protocol.involves(k), 0, readings))
        [outcome] = batch.reconstruct_files([tmp_path / f"{k}.npy"], setup, tmp_path / str(k))
        return [note[:33] for note in outcome.notes if note.startswith("warning")]

    findings(9)  # libraries add filters as they are imported
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(findings, range(4)))
    assert found == [[f"warning (electrode): Electrode {k} "] for k in range(4)]
    assert (pyplot.get_fignums(), warnings.filters) == ([], filters)
