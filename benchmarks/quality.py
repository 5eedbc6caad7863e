"""The error under the defaults of each real data set and each simulated family.

The measurements are looked for in the folder that EITKIT_DATA names.
"""

import warnings

import numpy as np

import eitkit as ek
from common import DATA, ROOT, report
from eitkit.cases import defaults, kuopio, tissues
from eitkit.plot.features import Features
from eitkit.synthetic import Disk, Ellipse, Phantom

SETUPS, INPUTS = ROOT / "docs" / "setups", ROOT / "tests" / "fixtures" / "inputs"

# x and y in radii, and −1 for plastic or 1 for metal. They are model-labelled from photographs.
KIT4 = {
    "1_1": [(0, 0.52, -1)],
    "2_1": [(-0.38, -0.18, -1), (0.35, 0.2, -1)],
    "2_3": [(0.45, 0.4, 1), (0.22, -0.38, 1)],
    "4_1": [(0.28, -0.27, -1), (-0.08, 0.66, 1)],
    "4_4": [(0.13, -0.42, -1), (0.44, -0.05, 1)],
    "5_2": [(-0.38, -0.22, -1), (-0.08, 0.58, 1), (0.42, -0.14, 1)],
}
IN_FOAM = [(0.14, 0.5, 1), (-0.18, -0.18, -1)]
PAIL = {  # the stated centres in cm, seen from above
    ("pail", "ph1t1"): {1: [(0, 0)], 2: [(0, 7)], 3: [(0, 7), (7, 0)]},
    ("pail-zigzag", "ph2t1"): {1: [(0, 0)], 3: [(7, 0), (0, 7)]},
}
PLACE, SHARE = "distance from the objects' places, in radii", "error over a flat image's"
CHANGE = "error of the change, over no change's"


def distances(image, objects):
    """How far each object is from the nearest region of its sign that passes half the peak."""
    graph, logs = image.mesh.graph(image.basis), np.log1p(image.change)
    places = graph.positions / image.mesh.points.max()
    for *place, sign in objects:
        strong = sign * logs > np.max(sign * logs) / 2
        pieces = np.where(strong, graph.pieces(strong), -1)
        centres = [
            np.average(places, axis=0, weights=graph.masses * (pieces == piece))
            for piece in np.unique(pieces[strong])
        ]
        yield np.linalg.norm(np.subtract(centres, place), axis=1).min()


def kit4(cases, reference=None):
    for name, objects in cases.items():
        paths = [DATA / "kit4" / f"datamat_{case}.mat" for case in (name, reference) if case]
        model, readings, *before = ek.io.read_setup("kit4").load(*paths)
        image = ek.reconstruct(model, readings, reference=next(iter(before), None))
        yield from distances(image, objects)


def challenge():
    materials = ek.io.read_setup("ktc2023").tables["segmentation"]["materials"]
    for target in kuopio.training(DATA / "ktc2023"):
        image = ek.reconstruct(target.model, target.readings, reference=target.calibration)
        yield 1 - ek.metrics.ktc_score(image.segment(materials).grid(256), target.truth)


def agar_chest():
    setup = ek.io.read_setup(SETUPS / "rpi-chest.toml")
    image = ek.reconstruct(*setup.load(DATA / "rpi-chest" / "ACT2000r.txt"))
    for place, stated in [((0.05, -0.5), 0.75), ((-0.55, 0.2), 0.24), ((0.55, 0.2), 0.24)]:
        core = np.linalg.norm(image.mesh.points / 0.15 - place, axis=1) < 0.15
        yield abs((1 + image.change[core]).mean() / (stated / 0.424) - 1)


def small_tanks():
    for name, target, reference, objects in [
        ("small-tank", "metal-at-1-plastic-at-5.csv", None, [(0, 0.7, 1), (0.7, 0, -1)]),
        ("manchester-tank", "plastic_2_90.txt", "water_1.txt", [(0, 0.7, -1), (-0.7, 0, -1)]),
    ]:
        setup = ek.io.read_setup(SETUPS / f"{name}.toml")
        measured = setup.read(DATA / name / target)
        model = setup.model(measured)
        convert = setup.converter(measured, model)
        empty = setup.read(DATA / name / reference).readings if reference else measured.reference
        readings, empty = convert(measured.readings).real, convert(empty).real
        yield from distances(ek.reconstruct(model, readings, reference=empty), objects)


def pail(name, file):
    for case, places in PAIL[name, file].items():
        setup = ek.io.read_setup(name).reading(f"vvAvg{case}")
        measured = setup.read(DATA / "ottawa-pail" / f"avgdata_{file}.mat")
        model = setup.model(measured)
        convert = setup.converter(measured, model)
        readings, empty = convert(measured.readings), convert(measured.reference)
        image = ek.reconstruct(model, readings, reference=empty)
        features = Features.of(image.mesh, image.conductivity, image.background)
        strongest = 100 * features.centres[: len(places), :2]
        yield from np.linalg.norm(np.array(places)[:, None] - strongest, axis=2).min(axis=1)


def random_bodies(dim, count):
    for seed in range(count):
        model, truth, _, readings = defaults.sample(seed, dim)
        mesh = model.mesh
        flat = np.full(mesh.n_cells, np.average(truth.on(mesh), weights=mesh.volumes))
        images = ek.reconstruct(model, readings).conductivity, flat
        yield np.divide(*(ek.metrics.relative_error(mesh, image, truth) for image in images))


def wrong_shape(name, fit):
    image = ek.reconstruct(*ek.io.read_setup("disk").load(INPUTS / name), fit=fit)
    values = image.grid(64) / np.nanmedian(image.grid(64))
    truth = Phantom(1.0, [(Disk((0.4, 0.3), 0.2), 0.2)])(image.mesh.grid(64))
    yield np.sqrt(np.nansum((values - truth) ** 2) / np.sum((1 - truth) ** 2))


def filling_lung():
    model = ek.CEM(ek.meshes.disk(size=0.07), ek.protocols.adjacent(16), 0.01, basis="node")
    lungs = [(Ellipse((x, 0), (0.28, 0.55)), 0.3) for x in (-0.45, 0.45)]
    before = Phantom(1.0, [*lungs, (Disk((0, 0.5), 0.17), 2)])
    points = model.mesh.grid(64)
    for seed, place in enumerate([(0.47, -0.2), (-0.47, 0.2), (-0.45, 0)]):
        after = Phantom(1.0, [*before.objects, (Disk(place, 0.22), 0.6)])
        reference, readings = (
            ek.simulate(model, body, noise=5e-4, seed=[seed, k])
            for k, body in enumerate([before, after])
        )
        change = ek.reconstruct(model, readings, reference=reference).grid(64, change=True)
        truth = after(points) / before(points) - 1
        yield np.sqrt(np.nansum((change - truth) ** 2) / np.sum(truth**2))


def bleeds(referenced, **options):
    head = tissues.Head.read(DATA / "heads")
    reference = head.readings() if referenced else None
    for place in tissues.BLEEDS:
        image = ek.reconstruct(head.model, head.readings(place), reference=reference, **options)
        yield 1000 * tissues.miss(image, place)


def head_tissues():
    head = tissues.Head.read(DATA / "heads")
    fitted = ek.calibrate(head.model, head.readings(), fit=["regions"]).conductivity
    for name, cells in head.model.mesh.regions.items():
        yield abs(np.median(fitted[cells]) / tissues.HEAD[name] - 1)


def inspiration(**options):
    """For five draws of the noise: the largest rise, and the error of the change."""
    found = []
    for seed in range(5):
        model, after, before = tissues.inspiration(DATA / "models" / "male_t_mdl.mat", seed)
        change, mesh = ek.reconstruct(model, after, reference=before, **options).change, model.mesh
        truth = np.zeros(mesh.n_cells)
        for cells in mesh.regions.values():
            truth[cells] = -1 / 3
        error = np.sqrt(mesh.volumes @ (change - truth) ** 2 / (mesh.volumes @ truth**2))
        found.append([change.max(), error])
    return np.transpose(found)


def rows():
    known = {"background": tissues.HEAD, "within": ["brain"]}
    as_water, as_tissues = inspiration(), inspiration(background=tissues.THORAX)
    for name, measure, errors in [
        ("KIT4, six tanks against the empty one", PLACE, kit4(KIT4, "1_0")),
        ("The same without a reference", PLACE, kit4(KIT4)),
        ("KIT4 6_3 against 6_1, a ring of foam", PLACE, kit4({"6_3": IN_FOAM}, "6_1")),
        ("KTC2023, training targets at all levels", "1 − score", challenge()),
        ("RPI chest, no reference", "relative error of each organ's core", agar_chest()),
        ("Manchester and small tank", PLACE, small_tanks()),
        ("Ottawa pail, one ring", "distance across, in cm", pail("pail", "ph1t1")),
        ("Ottawa pail, zigzag", "distance across, in cm", pail("pail-zigzag", "ph2t1")),
        ("Random disks, no reference", SHARE, random_bodies(2, 20)),
        ("Random cylinders, no reference", SHARE, random_bodies(3, 10)),
        ("Oval tank imaged as a disk", SHARE, wrong_shape("oval-tank.csv", ())),
        ("The same with `--fit outline`", SHARE, wrong_shape("oval-tank.csv", "outline")),
        ("Deep tank imaged as flat", SHARE, wrong_shape("deep-tank.csv", ())),
        ("The same with `--fit depth`", SHARE, wrong_shape("deep-tank.csv", "depth")),
        ("Part of a lung fills", CHANGE, filling_lung()),
        ("Bleed in a head of known tissues", "distance, in mm", bleeds(True, **known)),
        ("The same without a reference", "distance, in mm", bleeds(False, **known)),
        ("Its four tissues, fitted with no guess", "relative error", head_tissues()),
        ("3D lungs lose a third, imaged as water", CHANGE, as_water[1]),
        ("The same", "largest false rise", as_water[0]),
        ("The same with their background", CHANGE, as_tissues[1]),
        ("The same", "largest false rise", as_tissues[0]),
    ]:
        values = np.fromiter(errors, float)
        yield [name, measure, len(values), round(values.mean(), 2), round(values.max(), 2)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ek.FindingWarning)
    report("Errors under the defaults", ["Data", "Measure", "Count", "Mean", "Worst"], rows())
