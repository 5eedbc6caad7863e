"""A nonlinear method on a recording: runs of frames, each started from the last or all coupled."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding
from eitkit.imaging import run_store
from eitkit.imaging.findings import assess
from eitkit.imaging.frame_problems import FrameProblems
from eitkit.imaging.image import Image
from eitkit.imaging.methods import iterate
from eitkit.imaging.options import Options
from eitkit.imaging.provenance import within_bounds
from eitkit.imaging.recording import Recording
from eitkit.imaging.screening import Screened
from eitkit.imaging.space_time_problem import SpaceTime
from eitkit.imaging.windows import Window, windows
from eitkit.inverse import Result
from eitkit.io import archive
from eitkit.io.files import PathLike
from eitkit.workers.engine import in_order, on_threads, spread

# A run's first frame costs twice as much as the others. Longer runs would share the work less
# evenly, and lose more to an interruption. They do not depend on the workers, and so no image does.
_LONGEST_RUN = 16
_WINDOW, _MARGIN = 64, 8  # frames that a prior in time couples, and that it sees beyond those
# In seconds of work from cold starts. Below it threads are faster, although two gain only a half:
# a process takes two seconds to start.
_WORTH_PROCESSES = 30.0


@dataclass(frozen=True, eq=False)
class _Runs(Sequence[Any]):
    """The frames of each run, which are read when they are asked for. Blank ones are all NaN."""

    recording: Recording
    windows: list[Window]

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, number: Any) -> Any:
        window = self.windows[number]
        return _frames(self.recording, window.outer), window.inner


def reconstruct_frames(
    screened: Screened,
    recording: Recording,
    options: Options,
    workers: int | None = None,
    cluster: str | None = None,
    store: PathLike | None = None,
) -> Image:
    """Return the `Image` of a screened recording; the last arguments are those of `reconstruct`."""
    problems = FrameProblems.of(screened, recording, options)
    began = time.perf_counter()
    first = iterate(problems.posed, options)
    is_short = (time.perf_counter() - began) * len(recording) < _WORTH_PROCESSES
    if workers is None and "callback" in options.solver_options:
        workers = 1  # in another process it would tell its caller nothing

    solver: Callable[[Any, Any], Array]
    shared: FrameProblems | SpaceTime
    if options.temporal is None:
        solver, shared, parts = _in_turn, problems, windows(len(recording), _LONGEST_RUN, 0, 2)
    else:
        near = slice(max(problems.number - _WINDOW // 2, 0), problems.number + _WINDOW // 2)
        frames = _frames(recording, near)
        solver, shared = _together, SpaceTime.of(problems, frames[_are_usable(frames)])
        parts = windows(len(recording), _WINDOW, _MARGIN)

    def runs(done: int) -> Iterator[Array]:
        tasks = _Runs(recording, parts[done:])
        if is_short and workers is None and cluster is None:
            return on_threads(solver, shared, tasks, options.progress)
        return in_order(spread(solver, shared, tasks, workers, cluster, options.progress))

    lengths, kind = [part.n_kept for part in parts], _record_type(problems)
    if store is None:
        records = run_store.in_memory(runs, lengths, kind)
    else:
        records = run_store.in_file(runs, lengths, kind, store, _key(recording, options, first))
    image = _image(problems, first, recording, records)
    if isinstance(shared, SpaceTime):
        settings = image.settings | {"temporal_alpha": shared.beta}
        return replace(image, alpha=shared.alpha, settings=settings)
    return image


def _frames(recording: Recording, which: slice) -> Array:
    return np.where(recording.blank[which, None], np.nan, recording[which])


def _are_usable(frames: Array) -> Array:
    return np.flatnonzero(~np.isnan(frames).all(axis=1))


def _in_turn(problems: FrameProblems, run: tuple[Array, slice]) -> Array:
    """Return a record for each frame of a run, which is solved from the one before it."""
    frames, records = run[0], _blank_records(problems, len(run[0]))
    options, last = replace(problems.options, progress=False), None
    for k in _are_usable(frames):
        posed = problems.posed_for(frames[k])
        # The shared problem starts at the smooth image of another frame.
        is_own = options.start is not None or posed.errors is not problems.errors
        start = posed.start if is_own else np.zeros(len(posed.start))
        result = None if last is None else iterate(posed, options, last)
        if result is None or not result.converged:
            result = iterate(replace(posed, start=start), options)
        conductivity = within_bounds(result.parameters, posed, options)
        misfit = result.history.get("misfit", [0])[-1] / posed.problem.n_valid
        records[k] = conductivity, result.unknowns, result.converged, result.iterations, misfit
        last = result
    return records


def _together(coupled: SpaceTime, run: tuple[Array, slice]) -> Array:
    """Return a record for each frame that is kept of a run, all of which are solved at once."""
    (frames, kept), problems = run, coupled.problems
    records, usable = _blank_records(problems, len(frames)), _are_usable(frames)
    if usable.size:
        found = coupled.solved(frames[usable])
        for k, point in zip(usable, found.points, strict=True):
            conductivity = point.problem.map(point.unknowns)
            conductivity = within_bounds(conductivity, problems.posed, problems.options)
            misfit = point.residual @ point.residual / point.problem.n_valid
            records[k] = conductivity, point.unknowns, found.converged, found.iterations, misfit
    return records[kept]


def _blank_records(problems: FrameProblems, count: int) -> Array:
    records = np.zeros(count, _record_type(problems))
    records["conductivity"], records["unknowns"], records["converged"] = np.nan, np.nan, True
    return records


def _record_type(problems: FrameProblems) -> np.dtype[Any]:
    start = problems.posed.start
    conductivity = problems.posed.problem.map(start)
    arrays = [
        ("conductivity", conductivity.dtype, conductivity.shape),
        ("unknowns", float, start.shape),
    ]
    return np.dtype([*arrays, ("converged", bool), ("iterations", int), ("misfit", float)], True)


def _key(recording: Recording, options: Options, first: Result) -> str:
    """Return a digest of all that decides the images.

    The image of one frame stands for the model, the reference and any objects among the options.
    """
    digest = hashlib.sha256(json.dumps(archive.plain(options.settings)).encode())
    digest.update((np.log(np.abs(first.parameters)).round(3) + 0.0).tobytes())
    for frames in recording.pieces():
        digest.update(frames.tobytes())
    return digest.hexdigest()[:16]


def _image(problems: FrameProblems, first: Result, recording: Recording, records: Array) -> Image:
    """Return the image of all frames, with the findings on the two that are most in doubt."""
    posed, options, shared = problems.posed, problems.options, problems.errors.findings
    worst = int(records["misfit"].argmax())
    unknowns = np.array(records["unknowns"][worst])
    result = replace(first, unknowns=unknowns, parameters=posed.problem.map(unknowns))
    judged = {problems.number: assess(posed, first, options)}
    if worst != problems.number and np.isfinite(unknowns).all():
        judged[worst] = assess(problems.posed_for(recording[worst]), result, options)
    by_kind = {
        finding.kind: replace(finding, message=f"In frame {number}: {finding.message}")
        for number, findings in judged.items()
        for finding in findings
        if finding not in shared
    }
    reason = "each frame's test of convergence was met"
    if (failed := np.flatnonzero(~records["converged"])).size:
        reason = f"{len(failed)} of {len(records)} frames did not converge, first frame {failed[0]}"
        message = f"{reason}. Their images may be wrong. Allow more iterations."
        by_kind["convergence"] = Finding("convergence", message)
    image = Image.from_result(posed, first, options, (*shared, *by_kind.values()))
    return replace(
        image,
        unknowns=records["unknowns"],
        parameters=records["conductivity"],
        converged=not failed.size,
        reason=reason,
        history=first.history | {"frame_iterations": np.array(records["iterations"])},
    )
