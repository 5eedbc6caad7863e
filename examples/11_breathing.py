"""
Breathing
=========

A recording is imaged linearly, frame by frame, against its own mean. ``lungs.analyse`` then finds
the breaths, the pulse, and how the air is spread. For a device's file, ``eitkit lungs`` does all
this and writes a report.
"""

import numpy as np
from matplotlib import pyplot

import eitkit as ek

# %%
# A simulated adult breathes 15 times a minute, with only 30 % of the air in the left lung. The
# readings come from a finer mesh than the images.
protocol = ek.protocols.adjacent(16, current=5e-3)
fine = ek.CEM(ek.meshes.chest("adult", size=0.006), protocol)
chest = ek.synthetic.BreathingChest(fine, breaths_per_minute=15, left_share=0.3)
frame_rate = 20.0
frames = chest.readings(np.arange(600) / frame_rate, noise=0.001)

# %%
# A ``Reconstructor`` is built once, and then costs one matrix product per frame. It gives the
# change of conductivity, which falls as the lungs fill, so the analysis gets its negative.
model = ek.CEM(ek.meshes.chest("adult"), protocol, basis="node")
organs = {"right lung": 0.35, "left lung": 0.35, "heart": 1.5, "other": 1}  # only ratios matter
linear = ek.Reconstructor(
    model, frames.mean(axis=0), background=organs, fit=["level"], prior="lungs", normalise="robust"
)
analysis = ek.lungs.analyse(-linear(frames, grid=32), frame_rate)
print(analysis)

analysis.plot(model.mesh)
pyplot.show()
