"""The time and the errors of meshing a newborn's head from its surfaces and from its voxels."""

import time

import numpy as np

import eitkit as ek
from common import DATA, report

FOLDER, WIDTH = DATA / "heads", 0.01


def from_surfaces():
    files = {"scalp": "NNscalp.stl", "skull": "NNskull_lowpoly.STL"}
    solids = {name: ek.io.read_surface(FOLDER / file, scale=1e-3) for name, file in files.items()}
    return ek.meshes.from_surfaces(solids)


def from_voxels():
    return ek.io.read_mesh(FOLDER / "NNscalp.inr", scale=1e-3, names={1: "scalp", 2: "skull"})


def rows(meshes):
    for name, make, positions, volumes in [
        ("Surfaces", from_surfaces, "NNelecposorig.txt", (696_611, 41_940)),
        ("Voxels", from_voxels, "NNscalp_elecINRpos.txt", (724_508, 77_147)),
    ]:
        start, places = time.perf_counter(), ek.io.read_positions(FOLDER / positions, scale=1e-3)
        meshes.append(mesh := ek.meshes.with_electrodes(make(), places, WIDTH, exact=True))
        found = 1e9 * np.array([mesh.volumes.sum(), mesh.volumes[mesh.regions["skull"]].sum()])
        area = np.abs(mesh.electrode_sizes / (np.pi * WIDTH**2 / 4) - 1).max()
        errors = 100 * np.append(found / volumes - 1, area)
        yield [name, f"{mesh.n_cells:,}", time.perf_counter() - start, *errors.round(1)]


if __name__ == "__main__":
    header = ["From", "Cells", "Seconds", "Volume, %", "Skull's volume, %", "Worst electrode, %"]
    report("A newborn's head", header, rows(meshes := []))
    table = np.loadtxt(FOLDER / "NN2016_Prt_full.txt", int, delimiter=",") - 1
    protocol = ek.protocols.from_abmn(33, table[table[:, 2] != table[:, 3]])
    models, free = [ek.CEM(mesh, protocol, 1e-3, order=1) for mesh in meshes], ~protocol.on_driven
    for skull in (0.4, 0.03):
        first, second = (model.predict({"scalp": 0.4, "skull": skull})[free] for model in models)
        share = np.linalg.norm(first - second) / np.linalg.norm(first)
        print(f"With a skull of {skull} S/m in 0.4 S/m, the readings differ by {share:.1%}.")
