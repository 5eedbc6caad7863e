"""
An unknown outline
==================

An oval body that is imaged as a disk gives a distorted picture, and a finding that says so.
``fit=["outline"]`` estimates the shape together with the image.
"""

import warnings

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

protocol = ek.protocols.adjacent(16)
oval = ek.meshes.ellipse((1.15, 0.84), electrode_width=0.2)
phantom = Phantom(1.0, [(Disk((0.55, 0.2), 0.25), 0.3), (Disk((-0.45, -0.2), 0.25), 3.0)])
readings = ek.simulate(ek.CEM(oval, protocol, contact_impedance=0.01), phantom, noise=0.002)

# %%
# The model is a disk of the same circumference, which a tape measure would tell.
disk = ek.meshes.disk(radius=1.0, electrode_width=0.2)
model = ek.CEM(disk, protocol, contact_impedance=0.01, basis="node")
warnings.simplefilter("ignore", ek.FindingWarning)
as_disk = ek.reconstruct(model, readings)
print(as_disk.findings[0].message)

fitted = ek.reconstruct(model, readings, fit=["outline"])
print("Fitted: {width:.2f} by {height:.2f} m. True: 2.30 by 1.68 m.".format(**fitted.fitted))

figure, axes = ek.plot.panels(1, 3)
style = {"background": 1.0, "limits": (0.25, 4), "numbers": False}
fine = ek.meshes.refine(ek.meshes.refine(oval))
ek.plot.image(fine, phantom.on(fine), title="truth", ax=axes[0], **style)
ek.plot.image(disk, as_disk.conductivity, title="as a disk", ax=axes[1], **style)
ek.plot.image(fitted.mesh, fitted.conductivity, title="outline fitted", ax=axes[2], **style)
pyplot.show()
