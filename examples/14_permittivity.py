"""
Conductivity and permittivity
=============================

Complex readings give an image of the admittivity σ + iωε. Here the left object differs from the
background only in its conductivity, and the right one only in its permittivity.
"""

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

model = ek.CEM(ek.meshes.disk(), ek.protocols.adjacent(16), basis="node")
left, right = Disk((-0.4, -0.2), 0.25), Disk((0.4, 0.3), 0.25)
body = Phantom(1 + 0.1j, [(left, 0.3 + 0.1j), (right, 1 + 0.5j)])
readings = ek.simulate(model, body, noise=0.002)

# %%
# The frequency, in Hz, only turns ωε into ε.
image = ek.reconstruct(model, readings, frequency=1e5)
image.plot()
pyplot.show()
