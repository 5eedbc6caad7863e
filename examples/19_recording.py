"""
A bubble that moves
===================

Forty noisy frames, imaged one by one and with priors in time, and the share of gas in each.
"""

import numpy as np
from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

mesh = ek.meshes.disk(size=0.08)
model = ek.CEM(mesh, ek.protocols.adjacent(16), basis="node")
places, radii = np.linspace(-0.3, 0.3, 40), np.linspace(0.15, 0.3, 40)
bodies = [Phantom(1.0, [(Disk((x, 0.3), r), 1e-3)]) for x, r in zip(places, radii, strict=True)]
empty, frames = ek.simulate(model, 1.0, noise=0.001), ek.simulate(model, bodies, noise=0.01)

choices = {
    "linear": {"method": "linear"},
    "Kalman filter": {"temporal": "kalman"},
    "total variation": {},
    "in space and time": {"temporal": "total variation"},
}
images = {name: ek.reconstruct(model, frames, reference=empty, **c) for name, c in choices.items()}
middle = {name: image.frame(20).conductivity for name, image in images.items()}
ek.plot.compare(mesh, middle, background=1.0, limits=(0.1, 10))

# %%
# The bubble's share of the disk, by Maxwell's relation.
_, ax = pyplot.subplots(layout="constrained")
ax.plot(radii**2, "k--", label="truth")
for name in ("total variation", "in space and time"):
    ax.plot(images[name].volume_fraction(0), label=name)
ax.set(xlabel="frame", ylabel="share of gas")
ax.legend()
pyplot.show()
