"""What the options state of a model: its background, and the nuisances to allow for."""

from eitkit.common.arrays import Array
from eitkit.forward import CEM
from eitkit.imaging.options import Options
from eitkit.imaging.solvers import DIRECT
from eitkit.instrument import Nuisance
from eitkit.instrument.background import Background
from eitkit.instrument.usual import usual_nuisances


def background_for(options: Options, model: CEM) -> Background:
    """Return what the options state of the body."""
    return Background.of(model, options.background, options.within, options.fit)


def nuisances_for(
    options: Options, model: CEM, readings: Array, referenced: bool
) -> list[Nuisance]:
    """Return the nuisances that the options ask for, apart from `movement`."""
    cancel = options.method in DIRECT or (referenced and options.method == "linear")
    usual = usual_nuisances(model.protocol, readings, referenced)
    return [*(usual if options.calibrate and not cancel else ()), *options.nuisances]
