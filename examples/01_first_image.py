"""
A first image
=============

Build a model of a round tank, simulate its readings, and reconstruct the conductivity. Nothing is
tuned: ``reconstruct`` finds the background, the noise and the prior's weight by itself.
"""

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

# %%
# A model needs a mesh, which holds the body and its electrodes, and a protocol, which says who
# drives and who measures. All lengths are in metres.
mesh = ek.meshes.disk(radius=0.14, n_electrodes=16, electrode_width=0.025, size=0.01)
model = ek.CEM(mesh, ek.protocols.adjacent(16, current=1e-3), basis="node", thickness=0.07)

# %%
# The water has 0.02 S/m, and holds a poor conductor and a good one. The noise is 0.3 %.
phantom = Phantom(0.02, [(Disk((0.05, 0.05), 0.035), 0.005), (Disk((-0.06, -0.03), 0.03), 0.08)])
readings = ek.simulate(model, phantom, noise=0.003)

# %%
# ``findings`` lists each reason to distrust the image. It is empty when all is well.
image = ek.reconstruct(model, readings)
print(image)
print("Findings:", image.findings)

figure, (left, right) = ek.plot.panels(1, 2)
fine = ek.meshes.disk(radius=0.14, n_electrodes=16, electrode_width=0.025, size=0.002)
style = {"background": 0.02, "limits": (0.004, 0.1)}
ek.plot.image(fine, phantom.on(fine), title="truth", ax=left, **style)
image.plot(title="reconstruction", ax=right, **style)
pyplot.show()
