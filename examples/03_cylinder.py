"""
A 3D cylinder
=============

Two rings of electrodes tell a ball's height as well as its place across. Only the mesh and the
protocol differ from the 2D case.
"""

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Ball, Phantom

# %%
# ``extrude`` stacks layers on any 2D mesh, and repeats its electrodes in each ring. For round
# electrodes, use ``meshes.cylinder``.
section = ek.meshes.disk(0.1, n_electrodes=12, electrode_width=0.02, size=0.02, edge_size=0.012)
mesh = ek.meshes.extrude(section, height=0.16, rings=[(0.04, 0.06), (0.1, 0.12)])
model = ek.CEM(mesh, ek.protocols.rings(2, 12, current=1e-3, across=True), basis="node")
print(model)

# %%
# A reference is a measurement without the objects. It takes out most of a coarse mesh's error.
balls = [(Ball((0.045, 0.02, 0.11), 0.028), 0.2), (Ball((-0.04, -0.03, 0.05), 0.028), 3.0)]
readings = ek.simulate(model, Phantom(1.0, balls), noise=0.002, order=1)
reference = ek.simulate(model, 1.0, noise=0.002, order=1, seed=1)

# %%
# The picture cuts through the strongest features. ``image.save("cylinder.vtu")`` writes the whole
# image for ParaView.
image = ek.reconstruct(model, readings, reference=reference)
image.plot(limits=(0.25, 4))
pyplot.show()
