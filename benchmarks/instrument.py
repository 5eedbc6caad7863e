"""Simulated readings beside real ones of the KIT4 tank, by what no body can give of them.

Reciprocity leaves 120 of its 1,264 readings independent. The rest of a frame is the instrument's
alone, whatever the body. The instrument is learnt from the empty tank and six targets, and is
compared with the other six.
"""

import warnings

import numpy as np
from scipy import linalg, stats

import eitkit as ek
from common import DATA, report
from eitkit.synthetic import Noise, random_phantom

STATISTICS = [
    "Of a frame, %",
    "Correlation with the reference's",
    "Of a change, %",
    "Driven over other readings",
    "Spread of the patterns' sizes",
    "Kurtosis",
]


def statistics(protocol, frames, reference):
    """A row for each frame, of what is left of it and of its change from the reference."""
    basis, size = linalg.orth(protocol.redundancy[1]), np.sqrt(np.mean(reference**2))
    before, *after = (own - basis @ (own @ basis) for own in np.vstack([reference, frames]) / size)
    rows = []
    for left in after:
        change, driven = left - before, protocol.on_driven
        sizes = np.bincount(protocol.patterns, change**2) ** 0.5
        rows.append(
            [
                100 * left.std(),
                np.corrcoef(left, before)[0, 1],
                100 * change.std(),
                change[driven].std() / change[~driven].std(),
                np.log(sizes).std(),
                stats.kurtosis(change, fisher=False),
            ]
        )
    return np.array(rows)


def comparison(count=24):
    """The statistics of real frames and of simulated ones, by name."""
    model, reference, *targets = ek.io.read_setup("kit4").load(*sorted(DATA.glob("kit4/*.mat")))
    calibration = ek.calibrate(model, reference)
    water = calibration.background
    bodies = [
        random_phantom(model.mesh, k, background=water, contrast=(20, 200)) for k in range(count)
    ]
    instruments = {
        "`Noise.like`": Noise.like(calibration, targets[::2]),
        "`Noise.like`, from the reference alone": Noise.like(calibration),
        "`Noise(relative=0.005)`": Noise(relative=0.005),
    }
    found = {"Measured": statistics(model.protocol, targets[1::2], reference)}
    for name, noise in instruments.items():
        pairs = [
            ek.simulate(model, [own, water], noise=noise, seed=k) for k, own in enumerate(bodies)
        ]
        found[name] = np.vstack([statistics(model.protocol, *pair) for pair in pairs])
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [
        [
            name,
            *(
                "{1:.3g} ({0:.3g} to {2:.3g})".format(*np.percentile(c, [0, 50, 100]))
                for c in own.T
            ),
        ]
        for name, own in comparison().items()
    ]
    report("What no body can give: the median and the range", ["Readings", *STATISTICS], rows)
