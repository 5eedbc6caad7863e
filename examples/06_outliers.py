"""
L1 against L2, with outliers
============================

Least squares bends the image to explain a few gross errors. An L1 norm on the data lets them stand,
as in Borsic and Adler, "A primal dual – interior point framework for using the L1-norm or the
L2-norm on the data and regularization terms of inverse problems".

``reconstruct`` would find these outliers and leave them out, under either norm. So to see the norms
alone, this example builds the inverse problem by hand.
"""

import numpy as np
from matplotlib import pyplot

import eitkit as ek
from eitkit import inverse
from eitkit.synthetic import Disk, Noise, Phantom

mesh = ek.meshes.disk(size=0.09)
model = ek.CEM(mesh, ek.protocols.adjacent(16), contact_impedance=0.01, basis="node")
phantom = Phantom(1.0, [(Disk((0.4, 0.3), 0.25), 0.3), (Disk((-0.4, -0.2), 0.25), 3.0)])
readings = ek.simulate(model, phantom, noise=Noise(relative=0.005, outliers=4, outlier_size=0.2))

# %%
# The unknowns are the logarithm of the conductivity, the prior is total variation, and each reading
# is weighted by the inverse of its noise.
problem = inverse.Problem(
    model,
    readings,
    prior=inverse.priors.total_variation(mesh.graph("node")),
    alpha=10.0,
    weights=1 / (0.005 * np.abs(model.predict(1.0))),
    map=inverse.maps.Log(1.0),
)
panels = {"truth on the mesh": phantom.on(mesh, "node")}
for norm in (2, 1):
    misfit = inverse.penalties.of_norm(norm)
    panels[f"L{norm} on the data"] = inverse.pdipm(problem.replace(misfit=misfit), 0.0).parameters
ek.plot.compare(mesh, panels, background=1.0, limits=(0.2, 5), size=2.8)
pyplot.show()
