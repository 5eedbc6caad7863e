"""From recordings or images of one subject to a `Study`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.io import Measurement, Setup, files
from eitkit.lungs import pressures, steps, trial
from eitkit.lungs.analysis import Analysis, checked_region, of_images
from eitkit.lungs.measuring import part_of, ventilated, with_regions
from eitkit.lungs.recordings import GRID, Prepared, imaged, model_lungs, prepared
from eitkit.lungs.study import Step, Study

Pressures = float | Sequence[float] | None

# The least jump from one step to the next: of the level, in tidal changes; and of PEEP, in cmH₂O.
_LEAST_JUMP, _LEAST_PEEP_JUMP = 0.08, 0.8


class _Recorded(NamedTuple):
    """A recording's breaths, the findings on its readings, and any airway pressure."""

    name: str
    analysis: Analysis
    findings: tuple[Finding, ...] = ()
    pressure: Array | None = None


def analyse_together(
    measurements: Sequence[Measurement],
    setup: Setup,
    frame_rate: float | None = None,
    *,
    peep: Pressures = None,
    driving_pressure: Pressures = None,
    names: Sequence[str] | None = None,
    screen: bool | None = None,
    progress: bool = True,
    start: float | None = None,
    end: float | None = None,
    lung_region: Any = None,
) -> Study:
    """Analyse recordings of one subject, whose belt has stayed on, against their common mean.

    Each of several recordings is a step. In a single one, the steps are found. The arguments that
    are not named here are those of `analyse_measurement`.

    Args:
        peep: In cmH₂O, for each step in order. By default from a ventilator's channel, if any.
        driving_pressure: The plateau's pressure less PEEP, likewise; or one for all steps.
        names: By default the recordings' numbers.

    Returns:
        The study. Each finding on it or on a recording is also issued as a warning.
    """
    called, ready = _names(names, len(measurements)), list[Prepared]()
    for name, measurement in zip(called, measurements, strict=True):
        with files.about(name):
            model = ready[0].model if ready else None
            ready.append(
                prepared(measurement, setup, frame_rate, screen, progress, start, end, model)
            )
    return study_of(ready, called, peep, driving_pressure, lung_region)


def analyse_steps(
    images: Sequence[Any],
    frame_rate: float,
    *,
    peep: Pressures = None,
    driving_pressure: Pressures = None,
    names: Sequence[str] | None = None,
    lung_region: Any = None,
) -> Study:
    """Do what `analyse_together` does, for recordings' images that have one reference.

    Example:
        >>> import numpy as np
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.chest("adult", size=0.02), ek.protocols.adjacent(16))
        >>> chests = [ek.synthetic.BreathingChest(model, front_share=s) for s in (0.4, 0.5, 0.7)]
        >>> images = [chest.images(np.arange(200) / 10) for chest in chests]
        >>> study = ek.lungs.analyse_steps(images, 10, peep=[20, 15, 10], driving_pressure=12)
        >>> [round(step.collapse, 1) for step in study.steps]
        [0.0, 0.1, 0.2]
    """
    named = zip(_names(names, len(images)), images, strict=True)
    recorded = [_Recorded(name, of_images(own, frame_rate)) for name, own in named]
    shapes = {own.analysis.breathing.inside.shape for own in recorded}
    if len(shapes) > 1:
        raise ValueError(f"The images must all have one shape, not {sorted(shapes)}.")
    given = None if lung_region is None else checked_region(lung_region, shapes.pop())
    return _study(recorded, peep, driving_pressure, given, False)


def study_of(
    ready: Sequence[Prepared],
    names: Sequence[str],
    peep: Pressures,
    driving_pressure: Pressures,
    lung_region: Any,
) -> Study:
    """Return the study of screened recordings; see `analyse_together`."""
    given = None if lung_region is None else checked_region(lung_region, (GRID, GRID))
    recorded = [
        _Recorded(name, *found, own.measurement.pressure)
        for name, own, found in zip(names, ready, imaged(ready), strict=True)
    ]
    return _study(recorded, peep, driving_pressure, given, model_lungs(ready[0].model))


def _names(names: Sequence[str] | None, count: int) -> list[str]:
    if not count or (names is not None and len(names) != count):
        raise ValueError("Give a list of one or more recordings, and no names or one for each.")
    return [f"recording {k + 1}" for k in range(count)] if names is None else list(names)


def _study(
    recorded: list[_Recorded], peep: Pressures, driving: Pressures, given: Array | None, known: Any
) -> Study:
    """Return the study. Its lung region is the given one, or all that is known or ever breathes."""
    peeps, drives = pressures.checked("peep", peep), pressures.checked("driving_pressure", driving)
    parts, findings = recorded, list[Finding]()
    if len(recorded) == 1 and (peeps is None or len(peeps) > 1):
        with files.about(recorded[0].name):
            parts, findings = _steps_within(recorded[0], peeps)
    lungs = np.any([ventilated(own.analysis) for own in parts], axis=0) | known
    lungs = lungs if given is None else given
    wholes = [with_regions(own.analysis, lungs, own.findings) for own in recorded]
    analyses = wholes if parts is recorded else [with_regions(own.analysis, lungs) for own in parts]
    if parts is not recorded:  # its level is meant to move
        findings = [*recorded[0].findings, *findings]
        wholes = [replace(wholes[0], findings=recorded[0].findings)]
    stated = zip(
        *(
            pressures.for_each(*pair, len(parts))
            for pair in [("peep", peeps), ("driving_pressure", drives)]
        ),
        strict=True,
    )
    found = [
        Step(own.name, analysis, *_pressures(own, pair))
        for own, analysis, pair in zip(parts, analyses, stated, strict=True)
    ]
    findings += _on_missing_pressures(found)
    study = _with_trial(Study(tuple(found), tuple(wholes), lungs, None, tuple(findings)))
    report(dict.fromkeys([*study.findings, *(f for own in analyses for f in own.findings)]))
    return study


def _steps_within(
    whole: _Recorded, peeps: list[float] | None
) -> tuple[list[_Recorded], list[Finding]]:
    """Return the steps of one recording, from its ventilator's PEEP or else from its level."""
    analysis, cycles = whole.analysis, whole.analysis._cycles
    if cycles is None:
        if peeps is not None:
            raise ValueError("It shows no breathing, so its steps of PEEP cannot be found.")
        return [whole], []
    levels, least = cycles.curve[cycles.valleys[1:]], _LEAST_JUMP * float(np.median(cycles.rises))
    if whole.pressure is not None:
        measured = pressures.of_breaths(whole.pressure, cycles.valleys)[:, 0]
        if np.isfinite(measured[1:-1]).all():
            levels, least = measured, _LEAST_PEEP_JUMP
    found, further = steps.jumps(levels, least), list[int]()
    if peeps is None:
        runs = steps.between(found, len(levels))
    else:
        runs, further = steps.matching(found, len(levels), peeps)
    parts = []
    for number, run in enumerate(runs, 1):
        pressure = None if whole.pressure is None else whole.pressure[cycles.part(run)[0]]
        parts.append(
            _Recorded(f"{whole.name}, step {number}", part_of(analysis, run), (), pressure)
        )
    if not further:
        return parts, []
    times = ", ".join(f"{analysis.times[cycles.valleys[k + 1]]:.0f}" for k in further)
    message = (
        f"The level also jumps at {times} s, where no given pressure changes, so steps may have "
        "the wrong PEEP. Give one for every step, or choose the trial with --start and --end."
    )
    return parts, [Finding("pressure", message)]


def _pressures(own: _Recorded, stated: tuple[float | None, ...]) -> list[float | None]:
    """Return the PEEP and the driving pressure: as stated, or the ventilator's if it is steady."""
    cycles, measured = own.analysis._cycles, list[float | None]([None, None])
    if own.pressure is not None and cycles is not None:
        rows = pressures.of_breaths(own.pressure, cycles.valleys)[cycles.typical]
        rows = rows[np.isfinite(rows).all(axis=1)]
        if rows.size and not steps.jumps(rows[:, 0], _LEAST_PEEP_JUMP):
            measured = np.median(rows, axis=0).round(1).tolist()
    return [
        found if given is None else given for given, found in zip(stated, measured, strict=True)
    ]


def _on_missing_pressures(found: list[Step]) -> Iterator[Finding]:
    is_trial = len(found) > 1 and any(step.peep is not None for step in found)
    for name in ("peep", "driving_pressure") if is_trial else ():
        if lacking := [step.name for step in found if getattr(step, name) is None]:
            which = "any step" if len(lacking) == len(found) else ", ".join(lacking)
            yield Finding(
                "pressure",
                f"No {name} is known for {which}, so collapse and overdistension cannot be told "
                f"there. Give it as --{name.replace('_', '-')}.",
            )


def _with_trial(study: Study) -> Study:
    """Return the study with collapse and overdistension, for the steps that have both pressures."""
    found = list(study.steps)
    known = {
        k: (step.peep, image)
        for k, step in enumerate(found)
        if step.peep is not None and (image := step.compliance_image) is not None
    }
    chosen = [list(known)[k] for k in trial.compared([peep for peep, _ in known.values()])]
    if len(chosen) < 2:
        return study
    peeps = np.array([known[k][0] for k in chosen])
    compliances = np.nan_to_num([known[k][1].ravel() for k in chosen])
    collapse, overdistension = trial.losses(peeps, compliances)
    for k, low, high in zip(chosen, collapse.tolist(), overdistension.tolist(), strict=True):
        found[k] = replace(found[k], collapse=low, overdistension=high)
    crossing = trial.crossing(peeps, collapse, overdistension)
    return replace(study, steps=tuple(found), crossing_peep=crossing)
