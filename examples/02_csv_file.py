"""
A CSV file of your own
======================

A table with the columns A, B, M, N and voltage states its own protocol: the current enters at A and
leaves at B, and the voltage is that of M minus that of N.
"""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Ellipse, Phantom

mesh = ek.meshes.disk(radius=0.1, n_electrodes=16, electrode_width=0.015, size=0.008)

# %%
# This part stands in for your instrument. Its electrodes count from 1.
instrument = ek.CEM(mesh, ek.protocols.skip(16, 2, current=1e-3), thickness=0.05)
phantom = Phantom(0.5, [(Ellipse((0.03, 0.04), (0.035, 0.02), angle=-30), 0.05)])
volts = ek.simulate(instrument, phantom, noise=0.002)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "tank.csv"
    table = np.column_stack([instrument.protocol.abmn + 1, np.ones(len(volts)), 1e3 * volts])
    header = "A,B,M,N,current (mA),voltage (mV)"
    np.savetxt(path, table, "%g", delimiter=",", header=header, comments="")
    print(*path.read_text().splitlines()[:4], sep="\n")

    measurement = ek.io.read(path)

# %%
# The reader has converted to volts and amperes, and has built the protocol. Only the tank is left
# to state. Compare the numbers in the picture with those on your tank, since no test can see a
# mirrored or rotated numbering.
print(measurement.protocol)
numbered = mesh.renamed([str(number) for number in range(1, 17)])
model = ek.CEM(numbered, measurement.protocol, basis="node", thickness=0.05)
image = ek.reconstruct(model, measurement.readings)
print(f"The background has {image.background:.2f} S/m.")
image.plot()
pyplot.show()

# %%
# Without any Python, ``eitkit reconstruct tank.csv --setup disk --out out`` gives the same
# contrasts.
