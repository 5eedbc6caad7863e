"""
A bad electrode
===============

Before it makes an image, ``reconstruct`` tests whether any body could have given the readings. It
leaves out those of a bad electrode, and says so in a finding.
"""

import warnings

import numpy as np
from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom

model = ek.CEM(ek.meshes.disk(), ek.protocols.adjacent(16), basis="node")
phantom = Phantom(1.0, [(Disk((-0.35, 0.35), 0.28), 0.3)])
readings = ek.simulate(model, phantom, noise=0.003)

# %%
# The lead of electrode 5 breaks, so all readings that use it are zero.
faulty = np.where(model.protocol.involves(5), 0.0, readings)

# %%
# Each finding is also a warning, which this example prints by itself. ``screen=False`` takes the
# readings exactly as given.
warnings.simplefilter("ignore", ek.FindingWarning)
screened = ek.reconstruct(model, faulty)
unscreened = ek.reconstruct(model, faulty, screen=False)
for finding in screened.findings:
    print(f"{finding.kind} {finding.electrodes}: {finding.message}")

figure, (left, right) = ek.plot.panels(1, 2, size=(4.2, 4.2))
screened.plot(ax=left, title="the default")
unscreened.plot(ax=right, title="screen=False")
pyplot.show()
