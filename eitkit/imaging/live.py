"""Linear images of frames as they arrive, with each fault reported when it begins."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from eitkit.common.arrays import Array
from eitkit.common.findings import Finding, report
from eitkit.imaging.difference import DifferenceProblem
from eitkit.imaging.findings import linear_misfit
from eitkit.imaging.screening import checked_drive_voltages
from eitkit.inverse.readings import checked_frames
from eitkit.screening import Defects, Inspector
from eitkit.screening.defects import blank_among
from eitkit.screening.wording import findings_of

# Frames after which the fit of an image is judged again, which takes two forward solves. A fault
# that comes back within twice as many is taken to have lasted.
_JUDGED_EVERY = 100


class Live:
    """Turn each further frame into δσ/σ. `Reconstructor.live` makes one.

    Unlike a `Reconstructor` it remembers: the Kalman filter goes on from call to call, and a fault
    is a warning once, when it begins. A blank frame's image is NaN.

    Attributes:
        count: How many frames it has had.
        defects: Those of each frame of the last call; None for a sound one.
        findings: All so far.

    Example:
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.2), ek.protocols.adjacent(16))
        >>> live = ek.Reconstructor(model, ek.simulate(model, 1.0), temporal="kalman").live(32)
        >>> live(ek.simulate(model, 1.1, noise=0.01)).shape, live.count
        ((32, 32), 1)
    """

    def __init__(
        self,
        problem: DifferenceProblem,
        inspector: Inspector | None,
        signed: Callable[[Array], Array],
        images: Callable[[Array], Array],
        shape: tuple[int, ...],
    ) -> None:
        self._problem, self._inspector, self._shape = problem, inspector, shape
        self._signed, self._images = signed, images
        self.count, self._next_judged = 0, 0
        self.defects: list[Defects | None] = []
        self.findings: list[Finding] = []
        self._last_seen: dict[tuple[str, tuple[int, ...]], int] = {}

    def __call__(self, frames: ArrayLike, drive_voltages: ArrayLike | None = None) -> Array:
        """Return the images of one more frame, or of (n_frames, n_readings) more."""
        model = self._problem.errors.model
        given = checked_frames(frames, model.n_readings, "frames")
        values = given.reshape(-1, model.n_readings)
        voltages = checked_drive_voltages(drive_voltages, model, (len(values),))
        self.defects = [None] * len(values)
        if self._inspector is not None:
            self.defects = self._inspector.defects(values, voltages, quick=True)
            values = self._signed(self._inspector.cleaned(values, self.defects))
        elif voltages is not None:
            raise ValueError("drive_voltages are for screening, and screen is off. Drop either.")
        for number, defects in enumerate(self.defects, self.count):
            self._note(findings_of([defects], model.mesh.names), number)

        usable = ~(blank_among(self.defects) | np.isnan(values).all(axis=1))
        kind = np.result_type(values, self._problem.errors.reference)
        images = np.full((len(values), *self._shape), np.nan, kind)
        if usable.any():
            images[usable] = self._images(values[usable])
        for k in np.flatnonzero(usable).tolist():
            if self.count + k >= self._next_judged:
                self._note(linear_misfit(self._problem, values[k]), self.count + k)
                self._next_judged = self.count + k + _JUDGED_EVERY
        self.count += len(values)
        return images.reshape(*given.shape[:-1], *self._shape)

    def _note(self, findings: Iterable[Finding], number: int) -> None:
        for finding in findings:
            key = finding.kind, finding.electrodes
            if number - self._last_seen.get(key, -np.inf) > 2 * _JUDGED_EVERY:
                self.findings.append(replace(finding, message=f"Frame {number}: {finding.message}"))
                report(self.findings[-1:])
            self._last_seen[key] = number
