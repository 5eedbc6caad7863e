"""Train a small network with a loss through the forward model, and compare it with TV.

    python examples/train_network.py FOLDER_WITH_KIT4_FILES [--out DIR]

The network sharpens a linear image of the KIT4 tank. Its loss has two terms: the error of the log
conductivity, and the misfit of the readings that the model predicts from it. It needs the extra
"torch", and the files datamat_1_0.mat and datamat_4_1.mat of Hauptmann et al., "Open 2D electrical
impedance tomography data archive" (doi:10.5281/zenodo.1203914).
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot
from torch import nn

import eitkit as ek
from eitkit.autodiff import GridToMesh, to_torch

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("folder", type=Path)
parser.add_argument("--out", type=Path, default=Path("out"))
parser.add_argument("--samples", type=int, default=2000)
parser.add_argument("--epochs", type=int, default=8)
parser.add_argument("--tests", type=int, default=20, help="unseen phantoms of each family")
flags = parser.parse_args()
GRID, NOISE, MISFIT_WEIGHT = 32, 0.002, 1.0
torch.manual_seed(0)

# The empty tank calibrates the model. The samples come from a finer mesh: no inverse crime.
files = flags.folder / "datamat_1_0.mat", flags.folder / "datamat_4_1.mat"
stated, empty, measured = ek.io.read_setup("kit4").load(*files)
calibration = ek.calibrate(stated, empty)
model, water = calibration.model, calibration.background
reference = ek.simulate(model, water)


def simulated(name, size, seed, **family):
    options = {"grid": GRID, "noise": NOISE, "phantom": {"background": water, **family}}
    return ek.batch.write_dataset(model, flags.out / name, size, seed=seed, workers=1, **options)


training = simulated("training", flags.samples, 0, contrast=(2, 30))
tests = {
    "like the training set": simulated("alike", flags.tests, 1, contrast=(2, 30)),
    "one large, faint object": simulated(
        "unlike", flags.tests, 2, count=(1, 1), radius=(0.25, 0.35), contrast=(1.2, 1.6)
    ),
}

# Three fixed layers: readings → linear image, pixels → nodes, and conductivity → readings.
linear = to_torch(ek.Reconstructor(model, reference, noise_figure=2), grid=GRID)
to_mesh = to_torch(GridToMesh(model.mesh, GRID, model.basis))
forward = to_torch(model)

layers = []
for before, dilation in zip([1, 24, 24, 24, 24, 24], [1, 2, 4, 8, 2, 1], strict=True):
    layers += [nn.Conv2d(before, 24, 3, padding=dilation, dilation=dilation, bias=False)]
    layers += [nn.BatchNorm2d(24), nn.ReLU()]
network = nn.Sequential(*layers, nn.Conv2d(24, 1, 1))


def log_contrast(readings):
    """(n, GRID, GRID) images of log(σ / water) for (n, n_readings) readings."""
    return network(linear(readings)[:, None])[:, 0]


def misfit(predicted, readings):
    """The squared residual, as a share of what the objects change."""
    change = readings - torch.tensor(np.array(reference), dtype=readings.dtype)
    return ((predicted - readings) ** 2).sum() / (change**2).sum()


loader = torch.utils.data.DataLoader(training, batch_size=16, shuffle=True)
optimiser = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, flags.epochs * len(loader))
start = time.perf_counter()
for epoch in range(flags.epochs):
    losses = []
    for batch in loader:
        readings, truth = batch["readings"].float(), torch.log(batch["images"] / water)
        logs, inside = log_contrast(readings), ~truth.isnan()
        image_loss = ((logs[inside] - truth[inside]) ** 2).sum() / (truth[inside] ** 2).sum()
        data_loss = misfit(forward(water * to_mesh(logs).exp()), readings)
        optimiser.zero_grad()
        (image_loss + MISFIT_WEIGHT * data_loss).backward()
        optimiser.step()
        schedule.step()
        losses.append([image_loss.item(), data_loss.item()])
    print("epoch {}: image {:.3f}, readings {:.4f}".format(epoch + 1, *np.mean(losses, axis=0)))
print(f"Training took {time.perf_counter() - start:.0f} s.")
network.eval().requires_grad_(False)


def by_network(readings):
    return water * to_mesh(log_contrast(torch.tensor(readings[None]).float()))[0].exp().numpy()


def by_total_variation(readings):
    return ek.reconstruct(model, readings, reference=ideal).conductivity


def scores(conductivity, readings, truth):
    """The error of the log conductivity and the residual, each as a share of a flat image's."""
    found, wanted = model.mesh.sample(conductivity, model.mesh.grid(GRID)) / water, truth / water
    error = np.nansum(np.log(found / wanted) ** 2) / np.nansum(np.log(wanted) ** 2)
    residual = misfit(torch.tensor(model.predict(conductivity)), torch.tensor(readings))
    return np.sqrt([error, residual.item()])


# Both methods know the empty tank. The real tank has no true image, and so only a residual.
ideal = ek.calibrate(model, reference, faults=False)
real = {"readings": calibration.correct(measured), "images": np.full((GRID, GRID), np.nan)}
methods = {"network": by_network, "total variation": by_total_variation}
figure, axes = pyplot.subplots(3, 3, figsize=(12, 10), layout="constrained")
style = {"background": water, "limits": (water / 10, water * 10)}
print("\n| Phantoms | Method | Error | Residual | Seconds |\n| --- | --- | --- | --- | --- |")
for row, (family, samples) in zip(axes, (tests | {"KIT4 4_1": [real]}).items(), strict=True):
    for ax, (name, method) in zip(row[1:], methods.items(), strict=True):
        start = time.perf_counter()
        images = [method(sample["readings"]) for sample in samples]
        seconds = (time.perf_counter() - start) / len(samples)
        with np.errstate(invalid="ignore"):
            pairs = zip(images, samples, strict=True)
            error, residual = np.mean([scores(i, s["readings"], s["images"]) for i, s in pairs], 0)
        shown = "" if np.isnan(error) else f"{error:.2f}"
        print(f"| {family} | {name} | {shown} | {residual:.3f} | {seconds:.3f} |")
        ek.plot.image(model.mesh, images[0], ax=ax, title=name, **style)
    if family in tests:
        truth = to_mesh(samples[0]["images"]).numpy()
        ek.plot.image(model.mesh, truth, ax=row[0], title=f"truth: {family}", **style)
axes[2, 0].text(0.5, 0.5, "measured: KIT4 4_1\nmetal at the top, plastic below", ha="center")
axes[2, 0].set_axis_off()
figure.savefig(flags.out / "network.png", dpi=80)
