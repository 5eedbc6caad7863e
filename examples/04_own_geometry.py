"""
Your own geometry
=================

Any simple polygon can be meshed, with electrodes spaced evenly along it or at given places. This
needs gmsh, which is installed with eitkit. For holes or for 3D shapes, see ``meshes.from_geometry``
and ``io.read_mesh``.
"""

import numpy as np
from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

# %%
# The cross-section of a tree trunk, in metres. A rotten part is wet, and conducts better.
angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
radii = 0.25 + 0.03 * np.cos(3 * angles) + 0.015 * np.sin(5 * angles)
outline = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
mesh = ek.meshes.polygon(outline, n_electrodes=20, electrode_width=0.02, size=0.02)

model = ek.CEM(mesh, ek.protocols.adjacent(20, current=1e-3), basis="node")
trunk = Phantom(0.004, [(Disk((0.1, 0.02), 0.07), 0.016)])
image = ek.reconstruct(model, ek.simulate(model, trunk, noise=0.003))

figure, (left, right) = ek.plot.panels(1, 2)
left.triplot(*mesh.points.T, mesh.cells, linewidth=0.3, color="grey")
left.plot(*mesh.electrode_centers.T, "ko", markersize=4)
left.add_patch(pyplot.Circle((0.1, 0.02), 0.07, fill=False, color="firebrick"))
left.set(aspect="equal", title="mesh, electrodes and rot", xlabel="x (m)", ylabel="y (m)")
image.plot(ax=right, title="reconstruction")
pyplot.show()
