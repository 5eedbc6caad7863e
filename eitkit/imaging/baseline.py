"""What is known before the readings are fitted: the stated background, and the reference."""

from dataclasses import replace

import numpy as np

from eitkit.calibration import Calibration
from eitkit.calibration.calibration import instrument_of
from eitkit.calibration.model_choice import SHAPE
from eitkit.calibration.observation import Observation
from eitkit.calibration.reference import fit_reference, require_real
from eitkit.calibration.unknowns import Unknowns
from eitkit.common.findings import Finding
from eitkit.forward import CEM
from eitkit.imaging.options import Options
from eitkit.imaging.screening import Screened
from eitkit.imaging.stated import background_for, nuisances_for
from eitkit.instrument import Instrument
from eitkit.instrument.background import Background
from eitkit.instrument.regions import FixedPartErrors, Level
from eitkit.screening.open_contacts import with_open_contacts


def calibration_for(screened: Screened, options: Options) -> Calibration:
    """Return the calibration that `estimate_errors` makes of the reference, for many uses."""
    reference = screened.reference
    findings = screened.inspector.findings if screened.inspector else ()
    assert reference is not None
    if isinstance(reference, Calibration):
        if _serves(reference, screened.model, options):
            return reference
        findings = tuple(f for f in reference.findings if f.kind not in (*SHAPE, "background"))
        reference = reference.readings
    known = background_for(options, with_open_contacts(screened.model, reference, findings))
    unknowns = Unknowns.of(known.model, options.pixels)
    instrument = Instrument(known.model, unknowns.with_held(known.conductivity))
    nuisances = nuisances_for(options, known.model, reference, referenced=False)
    observation = Observation(instrument, reference, unknowns, nuisances)
    parts, phase = tuple(options.fit), options.background_phase
    found = fit_reference(observation, known, parts, phase, matrix_free=options.matrix_free)
    return replace(found, findings=(*findings, *found.findings))


def _serves(calibration: Calibration, model: CEM, options: Options) -> bool:
    """Return whether a calibration has fitted what the options ask for, and has their body."""
    known, body = background_for(options, model), instrument_of(calibration).background
    unknowns = Unknowns.of(model, options.pixels)
    fitted = set(options.fit) <= set(calibration.fitted) and options.background_phase is None
    stated = unknowns.with_held(known.conductivity if known.is_absolute else body)
    return fitted and np.allclose(np.abs(stated), np.abs(body), atol=0)


def observed(
    screened: Screened, known: Background, reference: Calibration | None, options: Options
) -> tuple[Observation, tuple[Finding, ...]]:
    """Return the readings with all that is known of them, and the findings so far."""
    unknowns, findings = Unknowns.of(screened.model, options.pixels), screened.findings
    if reference is None:
        require_real(known)
        instrument = Instrument(known.model, unknowns.with_held(known.conductivity))
        findings += tuple(known.findings(screened.readings, referenced=False))
    else:
        instrument = instrument_of(reference.drifted(screened.readings))
        unknowns = unknowns.on(reference.model.mesh) if "outline" in reference.fitted else unknowns
        # The screening repeats a calibration's findings, which a further fit may have settled.
        findings = tuple(f for f in findings if f.kind not in (*SHAPE, "background"))
        findings += tuple(f for f in reference.findings if f not in findings)
    readings = screened.readings / instrument.gains - instrument.offsets
    instrument = instrument.replace(model=with_open_contacts(instrument.model, readings, findings))
    nuisances = nuisances_for(options, instrument.model, readings, reference is not None)
    is_confined = known.changeable is not None and reference is None
    if is_confined and not options.matrix_free:  # only a Jacobian tells their size from the image
        nuisances.append(FixedPartErrors(options.within))
    observation = Observation(instrument, screened.readings, unknowns, nuisances, screened.noise)
    if is_confined and not known.is_absolute:
        observation = observation.levelled().replace(nuisances=[*nuisances, Level()])
    return observation.replace(unknowns=unknowns.within(known.changeable)), findings
