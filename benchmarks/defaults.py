"""The quality of the defaults on random phantoms, for docs/methods.md."""

import numpy as np

import eitkit as ek
from common import report
from eitkit.cases import defaults

SEEDS = range(20)
CHOICES = {
    "`pdipm` (the default)": {},
    "`pdipm`, `data_norm=1`": {"data_norm": 1},
    "`ripgn`": {"method": "ripgn"},
    "`mlsqr`": {"method": "mlsqr"},
    "`gauss-newton`": {"method": "gauss-newton"},
    "`linear`": {"method": "linear"},
}


def compared(samples):
    for name, options in CHOICES.items():
        errors = []
        for model, truth, _, readings in samples:
            image = ek.reconstruct(model, readings, **options)
            errors.append(ek.metrics.relative_error(model.mesh, image.conductivity, truth))
        yield [name, *100 * np.reshape(errors, (-1, 5)).mean(axis=0)[::2]]


if __name__ == "__main__":
    header = ["Method", "Error % at 0.1 % noise", "At 0.55 %", "At 3 %"]
    report("Methods", header, compared([defaults.sample(seed) for seed in SEEDS]))
    rows = []
    for seed in SEEDS:
        edges, smooth = defaults.trial(seed), defaults.trial(seed, method="gauss-newton")
        percent = 100 * np.array(
            [edges.noise, edges.flat, edges.default, edges.best, smooth.default, smooth.best]
        )
        rows.append(
            [
                seed,
                *percent[:4],
                edges.default / edges.best,
                *percent[4:],
                smooth.default / smooth.best,
            ]
        )
    header = [
        "Seed",
        "Noise %",
        "Flat image",
        "TV",
        "Its best",
        "Ratio",
        "Smoothness",
        "Its best",
        "Ratio",
    ]
    report("The default alpha against the best", header, rows)
