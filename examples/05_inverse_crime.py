"""
Synthetic data without the inverse crime
========================================

If one model both makes and inverts the readings, its own error cancels, and the image is better
than any measurement could give. ``simulate`` avoids that: it uses quadratic potentials, on a
mesh that follows the objects and shares no inner node with the model's.
"""

from matplotlib import pyplot

import eitkit as ek
from eitkit import inverse
from eitkit.synthetic import Disk, Phantom, Polygon

# %%
# A coarse mesh with linear potentials has a large error, above all on the driven electrodes. That
# makes the difference plain.
mesh = ek.meshes.disk(size=0.1, edge_size=0.07)
protocol = ek.protocols.adjacent(16, include_driven=True)
model = ek.CEM(mesh, protocol, contact_impedance=0.01, order=1)
triangle = Polygon([(0.05, 0.1), (0.7, 0.1), (0.25, 0.7)])
phantom = Phantom(1.0, [(triangle, 0.3), (Disk((-0.35, -0.3), 0.27), 3.0)])

noise = ek.synthetic.Noise(relative=1e-3)
crime = noise.apply(model.predict(phantom.on(mesh)))
honest = ek.simulate(model, phantom, noise=noise)


# %%
# This method trusts the readings to within their noise. The crime hides its flaw: with
# honest readings, it fits the mesh's error. ``reconstruct`` estimates that error too.
def trusting(readings):
    prior = inverse.priors.total_variation(mesh.graph("cell"))
    weights = 1 / noise.deviation(readings)
    problem = inverse.Problem(model, readings, prior, 10.0, weights, inverse.maps.Log(1.0))
    return inverse.pdipm(problem, 0.0).parameters


panels = {
    "truth on the mesh": phantom.on(mesh),
    "inverse crime": trusting(crime),
    "honest readings": trusting(honest),
    "honest, by reconstruct": ek.reconstruct(model, honest).conductivity,
}
for name, conductivity in panels.items():
    print(f"{name}: {ek.metrics.relative_error(mesh, conductivity, phantom):.0%} error")
ek.plot.compare(mesh, panels, background=1.0, limits=(0.25, 4))
pyplot.show()
