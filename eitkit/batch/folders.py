"""From measurement files to a folder of images and archives."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from eitkit.batch.job import Job, options_beside
from eitkit.batch.journal import Journal
from eitkit.batch.naming import FURTHER_FORMATS, output_stems
from eitkit.batch.outputs import write_outputs
from eitkit.batch.recordings import is_iterative
from eitkit.common.findings import Finding, FindingWarning
from eitkit.common.reporting import collected_warnings
from eitkit.imaging import Image
from eitkit.imaging.grids import checked_size
from eitkit.io import Setup, files
from eitkit.workers.engine import in_order, spread


class Outcome(NamedTuple):
    """What became of one file. `error` is empty unless it failed or did not converge.

    Each finding is among the `notes`, in a line that starts with "warning".
    """

    source: Path
    written: list[Path]
    notes: list[str]
    error: str = ""

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Those of the image, as its archive holds them."""
        archives = [path for path in self.written if path.suffix == ".npz" and path.exists()]
        return Image.load(archives[0]).findings if archives else ()


def reconstruct_files(
    paths: Sequence[files.PathLike],
    setup: Setup,
    out: files.PathLike,
    *,
    reference: files.PathLike | None = None,
    grid: int | tuple[int, ...] | None = None,
    segment: bool = False,
    workers: int | None = None,
    cluster: str | None = None,
    square: bool = False,
    with_phase: bool = False,
    reference_frequency: float | None = None,
    also: Sequence[str] = (),
    z: float | None = None,
    **options: Any,
) -> Iterator[Outcome]:
    """Image files as `eitkit reconstruct` does, and yield an `Outcome` for each.

    A bad file stops no other.

    If it is interrupted, the same call goes on with the files that were not finished.

    Args:
        workers: How many local processes; by default one per core.
        cluster: The address of a Dask scheduler whose workers see the same files.
        square: Give the grid square pixels, as in `Mesh.grid`.
        with_phase: Give a nonlinear method complex readings whole, rather than their real part.
            Any option that concerns the permittivity implies it.
        reference_frequency: For frequency difference: read the reference at this frequency, in Hz,
            and `rescale` it. Without `reference`, it is read from each file itself.
        also: Further formats of each image, as `Image.save` writes them: "html", "nifti" or "vtu";
            or "xdmf", which of a recording holds all frames.
        z: The height of the plane on which a 3D recording's frames are given. With `grid` as
            (nz, ny, nx) they are volumes instead.
        **options: For `reconstruct`, on top of the set-up's. `frequency` also picks that of a file
            with several.
    """
    if grid is not None:
        grid = checked_size(grid)
    elif square and not segment:
        raise ValueError("square is for the pixels of a grid. Give its size too, as --grid N.")
    if isinstance(also, str) or not set(also) <= FURTHER_FORMATS.keys():
        raise ValueError(f"also must be a list of some of {list(FURTHER_FORMATS)}, not {also!r}.")
    sources, folder = [Path(path) for path in paths], Path(out).resolve()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{out} is a file. Name a folder for the output.")
    settings = {"progress": len(sources) == 1} | options_beside(setup, options)
    job = Job.of(setup, reference, grid, segment, settings, square, with_phase, reference_frequency)
    job = replace(job, also=tuple(dict.fromkeys(also)), z=z)
    if len(sources) == 1 and _is_recording(job, sources[0]):  # its frames share the workers
        job, workers, cluster = replace(job, workers=workers, cluster=cluster), 1, None
    shared = [*setup.inputs, *([] if reference is None else [Path(reference)])]
    stems = [folder / stem for stem in output_stems(sources, [*sources, *shared], folder)]
    asked = [job.options, setup.tables["data"], grid, segment, square, list(map(str, sources))]
    journal = Journal(folder, [*asked, with_phase, reference_frequency, *job.also, z], shared)
    return in_order(_outcomes(job, sources, stems, journal, workers, cluster))


def _is_recording(job: Job, source: Path) -> bool:
    """Return whether a file has frames for an iterative method. What is bad fails later."""
    with collected_warnings(), suppress(ValueError, TypeError, OSError):
        screen = job.options.get("screen")
        return is_iterative(job.options) and job.setup.read(source, screen).n_frames > 1
    return False


def _outcomes(
    job: Job,
    sources: list[Path],
    stems: list[Path],
    journal: Journal,
    workers: int | None,
    cluster: str | None,
) -> Iterator[tuple[int, Outcome]]:
    """Yield each source's number and outcome: first those of an earlier run, then as they come."""
    todo = []
    for number, (source, stem) in enumerate(zip(sources, stems, strict=True)):
        if (earlier := journal.finished(source, stem)) is None:
            todo.append(number)
        else:
            yield (
                number,
                Outcome(source, earlier[0], [*earlier[1], "kept from the interrupted run"]),
            )
    tasks = [(sources[number], sources[number].resolve(), stems[number]) for number in todo]
    for count, (place, outcome) in enumerate(spread(_outcome, job, tasks, workers, cluster), 1):
        if count == len(tasks):
            journal.close()
        elif not outcome.error:
            journal.record(outcome.source, stems[todo[place]], outcome.written, outcome.notes)
        yield todo[place], outcome
    journal.close()


def _outcome(job: Job, task: tuple[Path, Path, Path]) -> Outcome:
    source, resolved, stem = task
    written: list[Path] = []
    notes: list[str] = []
    with collected_warnings() as issued:
        try:
            image = write_outputs(job, resolved, stem, written, notes)
            notes += [f"warning ({item.kind}): {item.message}" for item in image.findings]
            error = "" if image.converged else f"The solver did not converge: {image.reason}."
        except (ValueError, TypeError, OSError, MemoryError) as failure:
            error = str(failure).removeprefix(f"{resolved}: ")
    notes += dict.fromkeys(str(w) for w in issued if not isinstance(w, FindingWarning))
    return Outcome(source, written, notes, error)
