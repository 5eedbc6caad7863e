"""The command `eitkit lungs`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import eitkit as ek
from eitkit.batch.naming import output_stems
from eitkit.common.findings import Finding, FindingWarning
from eitkit.common.reporting import collected_warnings
from eitkit.io import Measurement, Setup
from eitkit.io.pixel_masks import read_mask
from eitkit.lungs import Analysis, pages, pressures, study_figures, tables
from eitkit.lungs.analysis import checked_region
from eitkit.lungs.recordings import GRID, Prepared, prepared
from eitkit.lungs.together import study_of
from eitkit.synthetic import BreathingChest

_DEMO_SECONDS, _DEMO_RATE, _DEMO_NOISE = 40, 20.0, 0.002
_ENDINGS = (".html", ".json", ".breaths.csv", ".arrays.npz", ".images.npy")
_OWN_REFERENCE = "levels are from this recording's own mean; --together makes files comparable"


@dataclass(eq=False)
class _Source:
    """A file, or the simulated chest if there is none, and what has become of it."""

    path: Path | None
    stem: Path
    notes: list[str] = field(default_factory=list)
    error: str = ""

    @property
    def name(self) -> str:
        return "a simulated chest" if self.path is None else Path(os.path.abspath(self.path)).name


@dataclass(frozen=True)
class _Command:
    """The flags that apply to each file."""

    setup: Setup
    mirrored: bool
    frame_rate: float | None
    screen: bool | None
    start: float | None
    end: float | None
    region: Any
    arrays: bool

    @property
    def belt(self) -> Setup:
        return self.setup.mirrored() if self.mirrored else self.setup

    def read(self, source: _Source) -> Measurement:
        path, given = source.path, self.frame_rate
        found = _simulated(self.setup) if path is None else self.belt.read(path, self.screen)
        source.notes += [
            *found.notes,
            f"the set-up is {self.setup.path.stem}{', mirrored' * self.mirrored}",
        ]
        if given is not None and found.frame_rate not in (None, given):
            source.notes.append(
                f"the given {given:g} frames per second overrule {found.frame_rate:g}"
            )
        return found

    def report(
        self,
        source: _Source,
        measurement: Measurement,
        analysis: Analysis,
        limit: float | None = None,
    ) -> None:
        written = ek.lungs.write_report(
            analysis,
            source.stem,
            title=source.name,
            mesh=self.belt.model(measurement).mesh,
            events=measurement.events,
            notes=source.notes,
            limit=limit,
        )
        written += ek.lungs.write_arrays(analysis, source.stem) if self.arrays else []
        _tell(
            source.path or source.name, written, [*source.notes, repr(analysis)], analysis.findings
        )


def run(
    file: list[str],
    out: str,
    together: bool,
    peep: list[float] | None,
    driving_pressure: list[float] | None,
    lung_region: str | None,
    **flags: Any,
) -> int:
    """Write the reports of recordings, or without any that of a simulated chest."""
    folder, paths = Path(out), [Path(name) for name in file]
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{out} is a file. Name a folder for the output.")
    region = None if lung_region is None else checked_region(read_mask(lung_region), (GRID, GRID))
    command, is_study = _Command(region=region, **flags), together or peep is not None
    if driving_pressure is not None and not is_study:
        raise ValueError("--driving-pressure is for a study. Add --peep or --together.")
    command.belt  # noqa: B018  (a set-up that cannot be mirrored is no fault of a file)
    shared = "study" if is_study else "summary"
    inputs = [*paths, *command.setup.inputs, *map(Path, filter(None, [lung_region]))]
    stems = output_stems(paths, inputs, folder, _ENDINGS, [f"{shared}.json"] * is_study)
    [common] = output_stems([Path(shared)], inputs, folder, (".html", ".json", ".csv", ".npz"))
    sources = [_Source(path, folder / stem) for path, stem in zip(paths, stems, strict=True)]
    sources = sources or [_Source(None, folder / "demo")]
    if is_study:
        _together(command, sources, folder / common, peep, driving_pressure)
    else:
        _one_by_one(command, sources, folder / f"{common}.csv")
    if (failed := sum(bool(source.error) for source in sources)) and len(sources) > 1:
        print(f"eitkit: {failed} of {len(sources)} files failed.", file=sys.stderr)
    return int(failed > 0)


def _one_by_one(command: _Command, sources: list[_Source], table: Path) -> None:
    rows = []
    for source in sources:
        summary = {}
        with _working_on(source):
            measurement = command.read(source)
            with _noting(source):
                analysis = ek.lungs.analyse_measurement(
                    measurement,
                    command.belt,
                    command.frame_rate,
                    screen=command.screen,
                    lung_region=command.region,
                    start=command.start,
                    end=command.end,
                )
            source.notes.append(_OWN_REFERENCE)
            command.report(source, measurement, analysis)
            summary = analysis.summary()
        rows.append({"source": str(source.path), **summary, "error": source.error})
    if len(sources) > 1:
        _tell("all", pages.write({table: tables.of_summaries(rows)}), [], ())


def _together(
    command: _Command, sources: list[_Source], stem: Path, *given: list[float] | None
) -> None:
    """Write the study of the files that can be read, and each one's report."""
    stated = dict(zip(("peep", "driving_pressure"), given, strict=True))
    for name, values in stated.items():
        if pressures.checked(name, values) and len(sources) > 1:
            pressures.for_each(name, values, len(sources))
    ready: dict[_Source, tuple[Measurement, Prepared]] = {}
    for source in sources:
        with _working_on(source):
            measurement, model = (
                command.read(source),
                next((own.model for _, own in ready.values()), None),
            )
            with _noting(source):
                choices = command.frame_rate, command.screen, True, command.start, command.end
                ready[source] = measurement, prepared(measurement, command.belt, *choices, model)
    if not ready:
        return
    peep, driving = (
        values
        if values is None or len(sources) == 1 or len(values) == 1
        else [value for value, source in zip(values, sources, strict=True) if source in ready]
        for values in given
    )
    names, recordings = [source.name for source in ready], [own for _, own in ready.values()]
    if len(set(names)) < len(names):
        names = [str(source.path) for source in ready]
    with collected_warnings():
        study = study_of(recordings, names, peep, driving, command.region)
    lost = (Finding("breathing", f"{s.name} is left out. {s.error}") for s in sources if s.error)
    study = replace(study, findings=(*lost, *study.findings))
    limit = study_figures.largest([step.analysis.tidal_image for step in study.steps])
    for (source, (measurement, _)), analysis in zip(ready.items(), study.recordings, strict=True):
        with _working_on(source):
            command.report(source, measurement, analysis, limit)
    notes = list(dict.fromkeys(note for source in ready for note in source.notes))
    mesh = recordings[0].model.mesh
    written = ek.lungs.write_study(study, stem, mesh=mesh, notes=notes, arrays=command.arrays)
    _tell("study", written, [repr(study)], study.findings)


@contextmanager
def _working_on(source: _Source) -> Iterator[None]:
    """Report a file's failure, which stops no other."""
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        source.error = str(error).removeprefix(f"{source.path}: ")
        print(f"eitkit: {source.path or source.name}: {source.error}", file=sys.stderr)


@contextmanager
def _noting(source: _Source) -> Iterator[None]:
    """Turn warnings into notes, apart from the findings, which the analysis holds."""
    with collected_warnings() as issued:
        yield
    source.notes += dict.fromkeys(str(w) for w in issued if not isinstance(w, FindingWarning))


def _tell(
    what: object, written: list[Path], notes: list[str], findings: tuple[Finding, ...]
) -> None:
    print(what, "→", ", ".join(map(str, written)))
    for line in (*notes, *(f"warning ({f.kind}): {f.message}" for f in findings)):
        print(f"  {line}")


def _simulated(setup: Setup) -> Measurement:
    """Return a recording of the set-up's chest, made on a finer mesh and with other tissues."""
    model, table = setup.model(), dict(setup.tables["mesh"])
    if table.pop("shape", None) != "chest":
        raise ValueError("The demo needs a chest. Use chest-adult, chest-neonate or chest-pig.")
    finer = ek.meshes.chest(**table | {"size": 0.6 * np.sqrt(model.mesh.volumes.max())})
    chest = BreathingChest(model.replace(mesh=finer), left_share=0.4, delay=0.2)
    times = np.arange(_DEMO_SECONDS * _DEMO_RATE) / _DEMO_RATE + 1
    truth = (
        f"it is simulated with {chest.breaths_per_minute:g} breaths per minute, a pulse of "
        f"{chest.pulse_per_minute:g}, a left share of {chest.left_share:g}, a front share of "
        f"{chest.front_share:g}, and a back that lags by {chest.delay:g} s"
    )
    readings = chest.readings(times, _DEMO_NOISE)
    return Measurement(
        readings, model.protocol, notes=(truth,), first_electrode=1, frame_rate=_DEMO_RATE
    )
