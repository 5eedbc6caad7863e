"""
Shapes with error bars
======================

With a quarter of the electrodes missing, many sets of objects fit the readings. ``posterior``
samples them, and hatches the part of the body in which a small object would not be seen.
"""

import numpy as np
from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Ellipse, Phantom

mesh = ek.meshes.disk(size=0.08)
model = ek.CEM(mesh, ek.protocols.adjacent(16), basis="node")
body = Phantom(1.0, [(Disk((0.45, 0.3), 0.2), 0.02), (Ellipse((-0.2, -0.4), (0.35, 0.2)), 50.0)])
readings = ek.simulate(model, body, noise=0.003)
readings = np.where(model.protocol.involves([2, 3, 4, 5]), np.nan, readings)  # NaN: missing

# %%
# ``materials`` are the two kinds' conductivities over the background's: plastic and metal.
posterior = ek.reconstruct(model, readings).posterior(materials=(0.02, 50))
print(posterior)

figure, (left, right) = ek.plot.panels(1, 2, size=(4.2, 3.8))
fine = ek.meshes.disk(size=0.015)
ek.plot.image(fine, body.on(fine), background=1.0, title="truth", ax=left)
posterior.plot(ax=right, title="probabilities")
pyplot.show()
