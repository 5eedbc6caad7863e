import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eitkit as ek
from eitkit import batch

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


def test_workers_do_not_change_the_output(model, tmp_path, alone):
    assert_array_equal(
        contents(batch.write_dataset(model, tmp_path, 60, workers=2, **OPTIONS)), alone
    )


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


def test_a_cluster_that_loses_a_worker(model, readings, image, tmp_path, alone):
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        address = cluster.scheduler_address
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--no-nanny", "--no-dashboard", "--nthreads", "1"]
        workers = [subprocess.Popen(command) for _ in range(2)]
        try:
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
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
