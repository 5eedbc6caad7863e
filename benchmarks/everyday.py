"""Start-up, whole reconstructions, linear imaging and data sets."""

import subprocess
import sys
from tempfile import TemporaryDirectory

import numpy as np
from joblib.externals.loky import get_reusable_executor

import eitkit as ek
from common import DATA, as_pyeit, disk, isolated, median, report, timed


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return lambda: subprocess.run(command, check=True, capture_output=True)


def commands(out):
    yield "`import eitkit`", median(python("-c", "import eitkit"))
    yield "`eitkit --help`", median(python("-m", "eitkit", "--help"))
    model = ek.CEM(*disk(0.0502), 0.01, order=1)
    readings = ek.simulate(model, ek.synthetic.random_phantom(model.mesh, 1), noise=0.005)
    name = f"Absolute total variation, {model.mesh.n_cells:,} cells, alpha and noise found"
    yield name, median(lambda: ek.reconstruct(model, readings))
    for setup, target, reference, flags in [
        ("kit4", "datamat_4_1", "datamat_1_0", ["--grid", 128]),
        ("ktc2023", "data1", "ref", ["--grid", 256, "--segment"]),
    ]:
        if (folder := DATA / setup).is_dir():
            files = [folder / f"{target}.mat", "--reference", folder / f"{reference}.mat"]
            call = python(
                "-m", "eitkit", "reconstruct", *files, "--setup", setup, *flags, "--out", out
            )
            yield f"`eitkit reconstruct --setup {setup} {' '.join(map(str, flags))}`", median(call)


def linear():
    from pyeit.eit.jac import JAC

    mesh, protocol = disk(0.0502)
    reference = ek.CEM(mesh, protocol).predict(1.0)

    def build():
        return ek.Reconstructor(ek.CEM(mesh, protocol, order=1), reference, prior="noser")

    own, theirs = median(build), median(lambda: JAC(*as_pyeit(mesh)).setup(p=0.5, lamb=0.01))
    frames, ready = reference * np.random.default_rng(0).normal(1, 0.01, (10_000, 208)), build()
    rate = len(frames) / median(lambda: ready(frames, 32))
    one_by_one = 1 / median(lambda: ready(frames[0], 32))
    return [own, theirs, theirs / own, rate, one_by_one]


def dataset(count, workers, size):
    """On a data mesh of this cell size, or on the default one."""
    model = ek.io.read_setup("kit4").model()
    mesh = ek.meshes.disk(0.14, 16, 0.025, size) if size else ek.meshes.finer(model.mesh)
    with TemporaryDirectory() as folder:
        seconds = timed(
            lambda: ek.batch.write_dataset(model, folder, count, mesh=mesh, workers=workers)
        )[0]
    get_reusable_executor().shutdown()  # or this process would wait for its idle workers
    return [f"{count:,}", f"{mesh.n_cells:,}", workers, seconds]


if __name__ == "__main__":
    with TemporaryDirectory() as out:
        report("Everyday work", ["Task", "Seconds"], commands(out))
    header = ["Build, s", "pyEIT, s", "Ratio", "Frames per second", "The same, one at a time"]
    report("Linear imaging at 32×32 pixels", header, [linear()])
    runs = [(100, 1, 0.005), (400, 1, 0.005), (1000, 2, 0.005), (1000, 2, None)]
    rows = [[*row, peak] for row, peak in (isolated(dataset, *run) for run in runs)]
    report("Data sets", ["Samples", "Cells", "Workers", "Seconds", "Main process, GB"], rows)
