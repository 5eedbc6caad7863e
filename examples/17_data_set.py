"""
A data set of your own phantoms
===============================

A function from a seed to a phantom defines a family. This one has a crack in an uneven body, and
each sample is read by an instrument with errors of its own.
"""

import tempfile

import numpy as np
from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Crack, Noise, Phantom, RandomField


def cracked(mesh, seed):
    rng = np.random.default_rng(seed)
    body = RandomField(mean=1.0, deviation=0.2, length=0.4, seed=seed, lognormal=True)
    return Phantom(body, [(Crack(rng.uniform(-0.6, 0.6, (2, 2)), width=0.03), 1e-4)])


model = ek.CEM(ek.meshes.disk(size=0.1), ek.protocols.adjacent(16), 0.01, basis="node")
device = Noise(relative=0.002, gain=0.01, shift=0.05, instrument=None)
figure, axes = ek.plot.panels(2, 4)

# %%
# With ``reference=True`` each sample also has the readings of its body before it cracked.
with tempfile.TemporaryDirectory() as folder:
    samples = ek.batch.write_dataset(
        model, folder, 4, phantom=cracked, noise=device, reference=True, grid=128, workers=1
    )
    print(samples.objects(0))
    for sample, above, below in zip(samples, axes[:4], axes[4:], strict=True):
        above.imshow(sample["images"], vmin=0, vmax=1.5)
        above.set_axis_off()
        change = ek.Reconstructor(model, sample["reference"], normalise=True)(sample["readings"])
        ek.plot.image(model.mesh, change, background=0, label="relative change", ax=below)
pyplot.show()
