"""
RIPGN with voltage drive
========================

Each electrode in turn is held at 1 V, the others are grounded, and the currents are read. The
solver is the relaxed inexact proximal Gauss–Newton method of Jauhiainen et al., "Relaxed
Gauss–Newton methods with applications to electrical impedance tomography". It keeps bounds exactly.
"""

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

mesh = ek.meshes.disk(radius=0.12, n_electrodes=16, electrode_width=0.025, size=0.009)
protocol = ek.protocols.voltage_driven(16, voltage=1.0)
model = ek.CEM(mesh, protocol, contact_impedance=1e-4, basis="node", thickness=0.07)
phantom = Phantom(0.028, [(Disk((-0.04, 0.04), 0.03), 0.001)])
currents = ek.simulate(model, phantom, noise=0.005)

# %%
# As in the paper, the prior acts on the conductivity itself, and bounds keep it positive.
image = ek.reconstruct(model, currents, method="ripgn", quantity="conductivity", bounds=(1e-4, 1.0))
print(image)

figure, (left, right) = ek.plot.panels(1, 2)
image.plot(ax=left, title="RIPGN")
ek.plot.history({"RIPGN": image}, ax=right)
pyplot.show()
