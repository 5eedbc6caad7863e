"""Recordings: the cost of a frame, priors in time, timing, shares of a phase, and `watch`."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import eitkit as ek
from common import median, report, timed
from eitkit.synthetic import Ball, Disk, Phantom

MODEL = ek.CEM(ek.meshes.disk(size=0.08), ek.protocols.adjacent(16), basis="node")
FINE = ek.meshes.refine(MODEL.mesh)
EMPTY = ek.simulate(MODEL, 1.0, noise=0.001)


def rod(angle, conductivity=0.5):
    return Phantom(1.0, [(Disk((0.5 * np.cos(angle), 0.5 * np.sin(angle)), 0.2), conductivity)])


def error(changes, bodies):
    """The relative L2 error of the change, over all frames."""
    truth = np.array([body.on(FINE) - 1 for body in bodies])
    found = changes @ MODEL.mesh.sampler(FINE.centroids, "node")[0].T
    return np.sqrt(np.sum((found - truth) ** 2 * FINE.volumes) / np.sum(truth**2 * FINE.volumes))


def cost():
    frames = ek.simulate(MODEL, [rod(angle) for angle in np.linspace(0, 2, 64)], noise=0.003)
    rows = []
    for method in ("pdipm", "ripgn", "gauss-newton", "mlsqr"):
        options = {"reference": EMPTY, "method": method}
        single = median(lambda o=options: ek.reconstruct(MODEL, frames[9], **o))
        seconds = [
            timed(lambda o=options, w=w: ek.reconstruct(MODEL, frames, workers=w, **o))[0]
            for w in (1, None)
        ]
        rows.append([method, *(f"{value / len(frames) / single:.2f}" for value in seconds)])
    report("A frame's time over a single image's", ["method", "one worker", "default"], rows)


def priors_in_time():
    rows = []
    for conductivity in (0.85, 0.5, 0.01):
        scenes = {
            "moves": [rod(angle, conductivity) for angle in np.linspace(0, 1.2, 40)],
            "appears": [Phantom(1.0, [])] * 20 + [rod(1, conductivity)] * 20,
        }
        for name, bodies in scenes.items():
            frames = ek.simulate(MODEL, bodies, noise=0.01)
            choices = [{"method": "linear"}, {"temporal": "kalman"}, {"temporal": "smoother"}]
            choices += [{}, {"temporal": "total variation"}]
            changes = [ek.reconstruct(MODEL, frames, reference=EMPTY, **c).change for c in choices]
            changes.insert(1, ek.imaging.smooth_in_time(changes[0]))
            rows.append([name, conductivity, *(f"{error(c, bodies):.2f}" for c in changes)])
    header = ["linear", "smooth_in_time", "kalman", "smoother", "pdipm", "total variation"]
    report("Errors at 1 % noise", ["object", "S/m", *header], rows)


def timing():
    rows, patterns = [], MODEL.protocol.patterns
    for step in (0.2, 0.4):  # radians per frame
        angles = step * (np.arange(10)[:, None] + np.arange(16) / 16)
        whole = ek.simulate(MODEL, [rod(angle) for angle in angles.ravel()], noise=0.001)
        frames = np.reshape(whole, (10, 16, -1))[:, patterns, np.arange(len(patterns))]
        bodies = [rod(angle) for angle in angles.mean(axis=1)]
        cases = [
            (frames, None),
            (frames, "patterns"),
            (ek.simulate(MODEL, bodies, noise=0.001), None),
        ]
        for method in ("linear", "pdipm"):
            options = {"reference": EMPTY, "method": method}
            images = [ek.reconstruct(MODEL, given, timing=t, **options) for given, t in cases]
            rows.append([step / 2, method, *(f"{error(i.change, bodies):.2f}" for i in images)])
    report(
        "Errors of a fast object", ["radii per frame", "method", "plain", "timed", "at once"], rows
    )


def shares():
    radii, rng = np.linspace(0.15, 0.45, 7), np.random.default_rng(0)
    disks = [Phantom(1.0, [(Disk(rng.uniform(-0.3, 0.3, 2), r), 1e-4)]) for r in radii]
    mesh = ek.meshes.extrude(ek.meshes.disk(size=0.2), 2, rings=[0.6, 1.4], electrode_height=0.2)
    pipe = ek.CEM(mesh, ek.protocols.rings(2, 16), basis="node")
    places = np.array([(0.45, 0, 0.8), (-0.25, 0.4, 1.2), (-0.25, -0.4, 1.0)])
    sizes = np.array([0.25, 0.28, 0.31, 0.34])
    bubbles = [
        Phantom(1.0, [(Ball(place + rng.uniform(-0.05, 0.05, 3), r), 1e-4) for place in places])
        for r in sizes
    ]
    rows = []
    for name, model, bodies, truth in [
        ("disk", MODEL, disks, radii**2),
        ("pipe", pipe, bubbles, 2 * sizes**3),
    ]:
        empty, *frames = ek.simulate(model, [1.0, *bodies], noise=0.002)
        for method in ("linear", "pdipm"):
            image = ek.reconstruct(model, frames, reference=empty, method=method)
            ratios = image.volume_fraction(0) / truth
            rows.append([name, method, f"{ratios.min():.2f}", f"{ratios.max():.2f}"])
    report("The share of an insulator over the true one", ["body", "method", "least", "most"], rows)


def watch(rate=100, count=1500):
    """Write frames at a rate, and see how late their lines come."""
    frames = ek.simulate(MODEL, [rod(a) for a in np.linspace(0, 6, 30)], noise=0.003)
    rows = []
    for name in ("file", "folder", "file with a dead electrode"):
        values = np.where(MODEL.protocol.involves(3) & ("dead" in name), 0, frames)
        lines = [",".join(map(str, frame)) + "\n" for frame in values]
        with tempfile.TemporaryDirectory() as folder:
            source, out = Path(folder, "source"), Path(folder, "out")
            np.save(reference := Path(folder, "empty.npy"), EMPTY)
            flags = ["--setup", "disk", "--out", out, "--timeout", "10", "--reference", reference]
            with open(said := Path(folder, "lines"), "w") as file:
                command = [sys.executable, "-m", "eitkit", "watch", source, *flags]
                process = subprocess.Popen(command, stdout=file, stderr=subprocess.DEVNULL)
            began = time.perf_counter()
            for k in range(count):
                path = source / f"{k}.csv" if name == "folder" else source
                path.parent.mkdir(exist_ok=True)
                with open(path, "a") as file:
                    file.write(lines[k % len(lines)])
                time.sleep(max(began + (k + 1) / rate - time.perf_counter(), 0))
            behind = count - said.read_text().count("mean change")
            process.wait()
            rows.append([name, behind, len(np.load(out / "frames.npy", mmap_mode="r"))])
    report(f"{count} frames at {rate} a second", ["source", "behind at the end", "kept"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["cost", "priors_in_time", "timing", "shares", "watch"]:
        globals()[name]()
