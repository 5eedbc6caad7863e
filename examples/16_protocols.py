"""
Three protocols compared
========================

Which readings should an instrument take? Here it has a noise floor, and the middle of the body
matters most. ``design`` shows what each protocol sees there, and chooses a better one.
"""

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Noise, Phantom

mesh = ek.meshes.disk(size=0.08)
model = ek.CEM(mesh, ek.protocols.adjacent(16), contact_impedance=0.01, basis="node")
noise = Noise(relative=0.002, absolute=5e-4)
protocols = {
    "adjacent": model.protocol,
    "opposite": ek.protocols.opposite(16),
    "chosen": ek.design.choose_readings(model, 192, region=Disk((0, 0), 0.5), noise=noise),
}
models = {name: model.replace(protocol=protocol) for name, protocol in protocols.items()}

# %%
# The radius of the smallest insulator that shows, at each place.
radii = {name: ek.design.smallest_object(own, noise=noise) for name, own in models.items()}
ek.plot.compare(mesh, radii, label="smallest visible radius, m")

# %%
# What that means for two objects near the centre.
phantom = Phantom(1.0, [(Disk((-0.25, 0.1), 0.15), 0.3), (Disk((0.25, -0.1), 0.15), 3.0)])
images = {"truth": phantom.on(mesh)}
for name, own in models.items():
    empty, readings = ek.simulate(own, [1.0, phantom], noise=noise)
    images[name] = ek.reconstruct(own, readings, reference=empty).conductivity
    signal = ek.design.distinguishability(own, 1.0, phantom, noise)
    print(f"{name}: the objects change the readings by {signal:.0f} standard deviations")
ek.plot.compare(mesh, images, background=1.0, limits=(0.3, 3.3))
pyplot.show()
