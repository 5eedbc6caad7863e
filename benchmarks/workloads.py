"""The work that `compare.py` times: `python workloads.py NAME` prints one result as JSON.

Only the released interface is used here, so that each task runs unchanged on an earlier commit.
A task returns its seconds, or its seconds and a number that shows what it achieved.
"""

import json
import os
import resource
import subprocess
import sys
import warnings
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from joblib.externals.loky import get_reusable_executor

import eitkit as ek
from common import BALLS, DATA, disk, median, peak_memory, solver, timed
from eitkit.cases import relaxation

KIT4 = DATA / "kit4" / "datamat_4_1.mat", DATA / "kit4" / "datamat_1_0.mat"
KTC2023 = DATA / "ktc2023" / "data1.mat", DATA / "ktc2023" / "ref.mat"


def two_rings(size, layers):
    """A cylinder with two rings of 16 electrodes, and 928 readings."""
    rings = [(0.4, 0.6), (0.9, 1.1)]
    mesh = ek.meshes.extrude(ek.meshes.disk(size=size), 1.5, layers, rings=rings)
    return ek.CEM(mesh, ek.protocols.rings(2, 16), 0.05, basis="node")


def on_new_models(setup, files, work):
    """The median seconds of the work. Each call gets a model that has computed nothing yet."""
    seconds = []
    for _ in range(6):
        model, readings, reference = ek.io.read_setup(setup).load(*files)
        seconds.append(timed(partial(work, model, readings, reference=reference))[0])
    return float(np.median(seconds[1:]))


def kit4():
    return on_new_models("kit4", KIT4, ek.reconstruct)


def ktc2023():
    def work(model, readings, reference):
        return ek.reconstruct(model, readings, reference=reference).segment([0.02, 50])

    return on_new_models("ktc2023", KTC2023, work)


def nodal_jacobian():
    return median(solver(two_rings(0.07, 22)))


def absolute_3d():
    model = two_rings(0.2, 7)
    readings = ek.simulate(model, BALLS, noise=0.002)
    solver(ek.CEM(*disk(0.2)))()  # loads the compiled kernels
    seconds, image = timed(lambda: ek.reconstruct(model, readings))
    return seconds, ek.metrics.relative_error(model.mesh, image.conductivity, BALLS)


def linear_potentials(size):
    return median(solver(ek.CEM(*disk(size), 0.01, order=1)))


def kit4_command():
    with TemporaryDirectory() as out:
        command = [sys.executable, "-m", "eitkit", "reconstruct", KIT4[0], "--reference", KIT4[1]]
        command += ["--setup", "kit4", "--grid", "128", "--out", out]
        return median(lambda: subprocess.run(command, check=True, capture_output=True, cwd=out))


def first_demo():
    def run():
        with TemporaryDirectory() as out:
            command = [sys.executable, "-m", "eitkit", "demo", "--out", out]
            empty_cache = os.environ | {"NUMBA_CACHE_DIR": out}
            subprocess.run(command, check=True, capture_output=True, cwd=out, env=empty_cache)

    return median(run)


def ripgn_case_6():
    case = relaxation.cylinder()
    seconds, result = timed(lambda: ek.inverse.ripgn(case.problem, case.start))
    return seconds, result.objective


def data_set():
    model = ek.io.read_setup("kit4").model()
    with TemporaryDirectory() as folder:
        seconds = timed(lambda: ek.batch.write_dataset(model, folder, 1000, progress=False))[0]
    get_reusable_executor().shutdown()  # or this process would wait for its idle workers
    return seconds


TASKS = {
    "kit4": ("`reconstruct`, KIT4 4_1 against 1_0", kit4),
    "ktc2023": ("`reconstruct` and `segment`, KTC2023 target 1", ktc2023),
    "jacobian": ("Solve and nodal Jacobian, 3D, 32 electrodes", nodal_jacobian),
    "absolute": ("Absolute 3D image, 928 readings", absolute_3d),
    "small": ("Solve and Jacobian, `order=1`, 3,160 cells", partial(linear_potentials, 0.0502)),
    "large": ("Solve and Jacobian, `order=1`, 45,556 cells", partial(linear_potentials, 0.01263)),
    "command": ("The KIT4 command, start to end", kit4_command),
    "first": ("The first `eitkit demo`, which compiles", first_demo),
    "ripgn": ("RIPGN Case 6", ripgn_case_6),
    "dataset": ("1,000 samples of a data set", data_set),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seconds, *outcome = np.atleast_1d(TASKS[sys.argv[1]][1]()).tolist()
    children = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(json.dumps([seconds, max(peak_memory(), children), *outcome]))
