"""
Coarse pixels
=============

The potentials need a fine mesh, but 104 independent readings cannot fix thousands of
conductivities. With ``pixels=``, groups of cells share one unknown. The Jacobian is summed per
pixel as it is computed, which saves time and memory on large meshes.
"""

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

mesh = ek.meshes.disk(size=0.04)
model = ek.CEM(mesh, ek.protocols.adjacent(16), contact_impedance=0.01)
phantom = Phantom(1.0, [(Disk((0.4, 0.3), 0.28), 0.3), (Disk((-0.4, -0.25), 0.3), 3.0)])
readings = ek.simulate(model, phantom, noise=0.003)

panels = {"truth on the mesh": phantom.on(mesh)}
for count in (100, 500):
    panels[f"{count} pixels"] = ek.reconstruct(model, readings, pixels=count).conductivity
panels[f"all {mesh.n_cells:,} cells"] = ek.reconstruct(model, readings).conductivity
ek.plot.compare(mesh, panels, background=1.0, limits=(0.2, 5))
pyplot.show()
