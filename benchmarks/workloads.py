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
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from joblib.externals.loky import get_reusable_executor

import eitkit as ek
from common import BALLS, DATA, DISKS, disk, median, peak_memory, solver, timed
from eitkit.cases import relaxation

INPUTS = Path(os.environ.get("EITKIT_INPUTS", "."))
KIT4 = DATA / "kit4" / "datamat_4_1.mat", DATA / "kit4" / "datamat_1_0.mat"
KTC2023 = DATA / "ktc2023" / "data1.mat", DATA / "ktc2023" / "ref.mat"


def two_rings(size, layers):
    """A cylinder with two rings of 16 electrodes, and 928 readings."""
    rings = [(0.4, 0.6), (0.9, 1.1)]
    mesh = ek.meshes.extrude(ek.meshes.disk(size=size), 1.5, layers, rings=rings)
    return ek.CEM(mesh, ek.protocols.rings(2, 16), 0.05, basis="node")


def on_new_models(setup, files, work, count=6):
    """The median seconds of the work. Each call gets a model that has computed nothing yet."""
    seconds = []
    for _ in range(count):
        model, readings, reference = ek.io.read_setup(setup).load(*files)
        seconds.append(timed(partial(work, model, readings, reference=reference))[0])
    return float(np.median(seconds[1:]))


def kit4():
    return on_new_models("kit4", KIT4, ek.reconstruct)


def ktc2023(sample=False):
    def work(model, readings, reference):
        return ek.reconstruct(model, readings, reference=reference).segment(
            [0.02, 50], sample=sample
        )

    return on_new_models("ktc2023", KTC2023, work, 2 if sample else 6)


def nodal_jacobian():
    return median(solver(two_rings(0.07, 22)))


def many_electrodes(count):
    mesh = ek.meshes.disk(n_electrodes=count, size=0.025, edge_size=0.025)
    return ek.CEM(mesh, ek.protocols.adjacent(count), 0.01, basis="node")


def prepare(*tasks):
    """Simulate the tasks' readings with this checkout, so that every commit images the same."""
    from eitkit.cases import tissues

    if "head" in tasks:
        head = tissues.Head.read(DATA / "heads")
        model, mesh = head.model, head.model.mesh
        parts = [mesh.points, mesh.cells, model.protocol.abmn, model.contact_impedance]
        readings = [head.readings(tissues.BLEEDS[0]), head.readings(), tissues.BLEEDS[0]]
        np.savez(
            INPUTS / "head.npz",
            *parts,
            *readings,
            *mesh.electrodes,
            current=model.protocol.drives.max(),
        )
    for name, (model, truth) in SIMULATED.items():
        if name in tasks:
            np.save(INPUTS / f"{name}.npy", ek.simulate(model(), truth, noise=0.002))


def simulated(name):
    model, truth = SIMULATED[name][0](), SIMULATED[name][1]
    readings = np.load(INPUTS / f"{name}.npy")
    solver(ek.CEM(*disk(0.2)))()  # loads the compiled kernels
    seconds, image = timed(lambda: ek.reconstruct(model, readings))
    return seconds, ek.metrics.relative_error(model.mesh, image.conductivity, truth)


def head():
    """Also the distance in mm from the bleed to the centre of the largest rise."""
    stored = dict(np.load(INPUTS / "head.npz"))
    current = float(stored.pop("current"))
    points, cells, abmn, contacts, readings, reference, place, *electrodes = stored.values()
    mesh = ek.meshes.Mesh(points, cells, electrodes)
    protocol = ek.protocols.from_abmn(len(electrodes), abmn, current)
    model = ek.CEM(mesh, protocol, contacts, order=1, basis="node")
    solver(ek.CEM(*disk(0.2)))()
    seconds, image = timed(lambda: ek.reconstruct(model, readings, reference=reference))
    weights = (image.change - image.change.max() / 2).clip(0) * mesh.masses("node")
    return seconds, 1000 * np.linalg.norm(weights @ mesh.points / weights.sum() - place)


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


SIMULATED = {
    "absolute": (partial(two_rings, 0.14, 10), BALLS),
    "64": (partial(many_electrodes, 64), DISKS),
    "128": (partial(many_electrodes, 128), DISKS),
}
TASKS = {
    "kit4": ("`reconstruct`, KIT4 4_1 against 1_0", kit4),
    "ktc2023": ("`reconstruct` and `segment`, KTC2023 target 1", ktc2023),
    "jacobian": ("Solve and nodal Jacobian, 3D, 32 electrodes", nodal_jacobian),
    "sampled": ("A KTC2023 target with sampling", partial(ktc2023, True)),
    "absolute": ("Absolute 3D image, 928 readings", partial(simulated, "absolute")),
    "head": ("A bleed in a head, against a reference, `order=1`", head),
    "64": ("An image from 64 electrodes", partial(simulated, "64")),
    "128": ("An image from 128 electrodes", partial(simulated, "128")),
    "small": ("Solve and Jacobian, `order=1`, 3,160 cells", partial(linear_potentials, 0.0502)),
    "large": ("Solve and Jacobian, `order=1`, 45,556 cells", partial(linear_potentials, 0.01263)),
    "command": ("The KIT4 command, start to end", kit4_command),
    "first": ("The first `eitkit demo`, which compiles", first_demo),
    "ripgn": ("RIPGN Case 6", ripgn_case_6),
    "dataset": ("1,000 samples of a data set", data_set),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "prepare":
        sys.exit(prepare(*sys.argv[2:]))
    seconds, *outcome = np.atleast_1d(TASKS[sys.argv[1]][1]()).tolist()
    children = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(json.dumps([seconds, max(peak_memory(), children), *outcome]))
