"""
All methods on one body
=======================

Each method images the same readings against the same reference, with its defaults. The error is
that of the conductivity, and a flat image's is given beside the truth. The linear methods tell only
a small change rightly, so these contrasts cost them.
"""

import time

from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Ellipse, Phantom

# D-bar needs the readings on the driven electrodes too.
protocol = ek.protocols.adjacent(16, include_driven=True)
model = ek.CEM(ek.meshes.disk(size=0.06), protocol, 0.01, basis="node")
truth = Phantom(1.0, [(Disk((0.4, 0.35), 0.22), 2.0), (Ellipse((-0.35, -0.2), (0.25, 0.4)), 0.5)])
readings = ek.simulate(model, truth, noise=0.001)
empty = ek.simulate(model, 1.0, noise=0.001, seed=1)

methods = {name: {"method": name} for name in ("backprojection", "dbar", "linear")}
methods["GREIT"] = {"method": "linear", "prior": "greit"}
methods["NOSER"] = {"method": "linear", "prior": "noser"}
methods |= {name: {"method": name} for name in ("gauss-newton", "mlsqr", "ripgn", "pdipm")}
ek.reconstruct(model, readings, reference=empty)  # the first call also loads the kernels

flat = ek.metrics.relative_error(model.mesh, 1 + 0 * model.mesh.volumes, truth)
images = {f"truth\nflat: {flat:.1%}": truth.on(model.mesh, "node")}
for name, options in methods.items():
    began = time.perf_counter()
    image = ek.reconstruct(model, readings, reference=empty, **options)
    seconds = time.perf_counter() - began
    error = ek.metrics.relative_error(model.mesh, image.conductivity, truth)
    images[f"{name}\n{error:.1%} in {seconds:.2f} s"] = image.conductivity

ek.plot.compare(model.mesh, images, background=1.0, limits=(0.4, 2.2), columns=5)
pyplot.show()
