"""
A bleed in a head
=================

The skull lets little current into the brain, so a bleed changes the readings by a few parts in a
thousand. It is found if the model is told of the tissues, and that only the brain may change.
"""

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Ball, Noise, Phantom

# %%
# The shipped head has a scalp, a skull, CSF and a brain, and the electrodes of the 10-20 system.
# ``meshes.from_surfaces`` and ``io.read_mesh`` mesh a subject's own.
setup = ek.io.read_setup("head")
model, options = setup.model(), setup.tables["reconstruction"]
tissues = options["background"]
figure, (left, right) = ek.plot.panels(1, 2, (4.8, 3.8))
ek.plot.mesh(model.mesh, plane=((0, 0, 0), (0, 1, 0)), ax=left)
ek.plot.potential(model, tissues, pattern=3, ax=right)

# %%
# The readings come from another mesh of the same head.
other, noise = ek.meshes.head(size=0.014), Noise(spread=1e-4)
bleed = Phantom(tissues, [(Ball((0.03, 0.02, 0.04), 0.018), 0.7)])
readings = ek.simulate(model, bleed, mesh=other, order=1, noise=noise)
reference = ek.simulate(model, tissues, mesh=other, order=1, noise=noise, seed=1)

# %%
# ``image.save("bleed.html")`` writes a view that can be turned, and ``image.save("bleed.nii")`` a
# volume.
image = ek.reconstruct(model, readings, reference=reference, **options)
image.plot()
pyplot.show()
