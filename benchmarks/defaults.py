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


def against_the_best(dim, seeds, noises=defaults.NOISES, **options):
    """The mean and the worst ratio of the default alpha's error to the best one's, by noise."""
    trials = [defaults.trial(seed, dim, **options) for seed in seeds]
    ratios = np.reshape([t.default / t.best for t in trials], (-1, len(noises)))
    return [f"{column.mean():.2f} ({column.max():.2f})" for column in ratios.T]


if __name__ == "__main__":
    noises = [f"{100 * noise:.2g} %" for noise in defaults.NOISES]
    header = ["Method", f"Error % at {noises[0]} noise", *(f"At {n}" for n in noises[2::2])]
    report("Methods", header, compared([defaults.sample(seed) for seed in SEEDS]))
    rows = [
        ["2D, total variation", *against_the_best(2, SEEDS)],
        ["2D, smoothness", *against_the_best(2, SEEDS, method="gauss-newton")],
        ["3D, the default prior", *against_the_best(3, SEEDS[:10])],
    ]
    report("The default alpha against the best", ["Noise", *noises], rows)
    header = ["Noise", *(f"{100 * noise:.2g} %" for noise in defaults.FAINT_NOISES)]
    faint = against_the_best(2, range(30), defaults.FAINT_NOISES, faint=True)
    report("The same on large, faint objects", header, [["2D, total variation", *faint]])
