"""Sampling against one best fit, and how often its intervals hold: `python posterior.py [COUNT]`.

The constants were chosen on seeds under 100 of the same family of tanks. These are other seeds.
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import ndimage

import eitkit as ek
from common import DATA, report
from eitkit.cases import kuopio

FIRST_SEED = 700
BINS = [0.02, 0.2, 0.4, 0.6, 0.8, 0.98]


def true_objects(target):
    """The label, the centre and the area of each."""
    places = target.model.mesh.grid(256)
    pixel = np.prod(np.ptp(target.model.mesh.points, axis=0) / 256)
    for label in (1, 2):
        pieces, count = ndimage.label(target.truth == label, np.ones((3, 3)))
        for own in pieces == np.arange(1, count + 1)[:, None, None]:
            if own.sum() > 20:  # a sharp tip may have come off
                yield label, places[own].mean(axis=0), own.sum() * pixel


def holds(item, truths):
    """Whether the object is a true one, and whether its intervals of x, y and the area hold."""
    centre, radius = np.array(item.typical.position), np.sqrt(item.typical.size / np.pi)
    near = [
        (np.linalg.norm(place - centre) / (radius + np.sqrt(area / np.pi)), *place, area)
        for label, place, area in truths
        if label == item.label
    ]
    if not near or min(near)[0] > 1:
        return [False, np.nan, np.nan, np.nan]
    bounds = [*item.position_interval(), item.size_interval()]
    return [True, *(a <= value <= b for value, (a, b) in zip(min(near)[1:], bounds, strict=True))]


def judged(target, materials=kuopio.MATERIALS):
    warnings.simplefilter("ignore")
    image = ek.reconstruct(target.model, target.readings, reference=target.calibration)
    posterior, truths = image.posterior(materials), list(true_objects(target))
    found = image.segment(materials), posterior.segmentation
    bins = np.digitize(np.nan_to_num(posterior.grid(256)[1:]), BINS).ravel()
    right = (target.truth == np.array([1, 2])[:, None, None]).ravel()
    return {
        "level": target.level,
        "scores": [ek.metrics.ktc_score(own.grid(256), target.truth) for own in found],
        "objects": [holds(item, truths) for item in posterior.objects],
        "true": len(truths),
        "pixels": [np.bincount(bins, own, len(BINS) + 1) for own in (right, None)],
    }


def other_tanks(seeds):
    """16 electrodes, 0.3 % noise, and one to three objects with a contrast of 2 to 10."""
    model = ek.CEM(ek.meshes.disk(size=0.06), ek.protocols.adjacent(16), 0.01, basis="node")
    calibration = ek.calibrate(model, ek.simulate(model, 1.0, noise=0.003))
    for seed in seeds:
        phantom = ek.synthetic.random_phantom(model.mesh, seed)
        values, readings = (
            phantom(model.mesh.grid(256)),
            ek.simulate(model, phantom, noise=0.003, seed=seed),
        )
        yield kuopio.Target(
            0, model, calibration, readings, np.select([values < 1, values > 1], [1, 2])
        )


def coverage(name, runs):
    objects = np.array([item for run in runs for item in run["objects"]], float)
    counts = sum(run["true"] for run in runs), len(objects), int((objects[:, 0] == 0).sum())
    return [name, *counts, *np.nanmean(objects[:, 1:], axis=0)]


def mean_scores(runs):
    groups = [[run for run in runs if run["level"] == level] for level in kuopio.LEVELS]
    return np.transpose([np.mean([run["scores"] for run in own], 0) for own in (*groups, runs)])


if __name__ == "__main__":
    folder, count = DATA / "ktc2023", int(sys.argv[1]) if len(sys.argv) > 1 else 56
    targets = kuopio.like_measured(folder, range(FIRST_SEED, FIRST_SEED + count))
    simulated, measured = (
        Parallel(-1)(delayed(judged)(target) for target in own)
        for own in (targets, kuopio.training(folder))
    )
    rows = [
        [f"{name}, {method}", *scores]
        for name, runs in (("Simulated", simulated), ("Training", measured))
        for method, scores in zip(("best fit", "sampled"), mean_scores(runs), strict=True)
    ]
    report("Mean score by level", ["Tanks", *map(str, kuopio.LEVELS), "All"], rows)

    others = other_tanks(range(FIRST_SEED, FIRST_SEED + count))
    rows = [
        coverage("Levels 1 to 4", [run for run in simulated if run["level"] <= 4]),
        coverage("Levels 5 to 7", [run for run in simulated if run["level"] > 4]),
        coverage("Unknown materials", Parallel(-1)(delayed(judged)(own, None) for own in others)),
    ]
    header = ["Tanks", "True objects", "Labelled", "Of those false", "x", "y", "Area"]
    report("How often 90 % intervals hold", header, rows)

    right, total = np.sum([run["pixels"] for run in simulated], axis=0)
    header = [f"{a} to {b}" for a, b in zip([0, *BINS], [*BINS, 1], strict=True)]
    report("Pixels by probability", ["", *header], [["Share that has the label", *right / total]])
