"""What an image keeps of the problem that it solves: its body, its background and its settings."""

from typing import Any

import numpy as np

from eitkit.common.arrays import Array, values_on
from eitkit.forward import CEM
from eitkit.imaging.difference_errors import DifferenceErrors
from eitkit.imaging.options import Options
from eitkit.imaging.posing import Posed
from eitkit.instrument.background import region_values
from eitkit.inverse import Components, Result
from eitkit.io import archive

_OF_THE_MODEL = ("order", "thickness", "ring", "contact_impedance")
_ROUND_OFF = 1e-12  # the share by which exp(log(bound)) may miss a bound


def provenance(
    source: Posed | DifferenceErrors, result: Result, options: Options | None
) -> dict[str, Any]:
    """Return an `Image`'s mesh, basis, background, reference conductivity and settings."""
    settings = {} if options is None else options.settings
    before: Any
    if isinstance(source, DifferenceErrors):
        model, mesh, before = source.model, source.unknowns.mesh, source.background
        level, settings["reference"] = float(np.median(np.real(before))), source.referenced
    else:
        model, mesh, level = _model(source), source.mesh, _background(source, result.parameters)
        before = None if source.errors is None else source.errors.reference_conductivity
        if before is not None and options is not None and options.rescale:
            before = before * level / _background(source, np.full(len(result.parameters), before))
        settings |= _fitted_settings(source, level)
    if "fitted" not in settings and options is not None and "regions" in options.fit:
        settings["fitted"] = region_values(model, before)
    settings |= {name: getattr(model, name) for name in _OF_THE_MODEL} | {"alpha": result.alpha}
    return {
        "mesh": mesh,
        "basis": model.basis,
        "background": level.real,
        "reference_conductivity": before,
        "settings": archive.plain(settings),
    }


def within_bounds(conductivity: Array, posed: Posed, options: Options | None) -> Array:
    """Return the conductivity with values that miss a bound only by round-off put on it."""
    if options is None or options.bounds is None:
        return conductivity
    bounds = [values_on(posed.mesh, bound, _model(posed).basis) for bound in options.bounds]
    if not all(np.shape(bound) in ((), conductivity.shape) for bound in bounds):
        return conductivity  # the bounds are per pixel
    real, inside = conductivity.real, np.clip(conductivity.real, bounds[0], bounds[1])
    return conductivity - real + np.where(np.isclose(real, inside, _ROUND_OFF, 0), inside, real)


def _model(posed: Posed) -> CEM:
    solved = posed.problem.model
    solved = solved.model if isinstance(solved, Components) else solved
    assert isinstance(solved, CEM)
    return solved


def _fitted_settings(posed: Posed, level: Any) -> dict[str, Any]:
    """Return the settings that were found from the readings."""
    found: dict[str, Any] = {}
    if posed.errors is not None:
        found["reference"] = posed.errors.referenced
    if posed.errors is not None and posed.errors.fitted:
        found["fitted"] = posed.errors.fitted
    if posed.permittivity_alpha is not None:
        found["permittivity_alpha"] = posed.permittivity_alpha
        found["background_susceptivity"] = level.imag
    return found


def _background(posed: Posed, values: Array) -> Any:
    """Return an image's median over the body's surface, apart from a reference's structure.

    The smooth image's would not do: it rings round a large object, and so undershoots at the rim.
    """
    if posed.errors is None:
        return posed.calibration.background
    unknowns = posed.errors.unknowns
    means = unknowns.means("The conductivity", values.real)
    if np.iscomplexobj(values):
        means = means + 1j * unknowns.means("The susceptivity", values.imag)
    return unknowns.surroundings(means, unknowns.level)
