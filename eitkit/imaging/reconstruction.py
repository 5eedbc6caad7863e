"""The stages in order: from readings to an image, or only as far as the problem."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration import Calibration
from eitkit.common.findings import report
from eitkit.common.progress import showing_progress
from eitkit.forward import CEM
from eitkit.imaging.difference import DifferenceProblem
from eitkit.imaging.difference_errors import DifferenceErrors
from eitkit.imaging.direct import solve_directly
from eitkit.imaging.error_model import estimate_errors
from eitkit.imaging.findings import assess
from eitkit.imaging.image import Image
from eitkit.imaging.methods import solve
from eitkit.imaging.options import LINEAR_ONLY, NAMES, OF_RECORDINGS, Options
from eitkit.imaging.posing import Posed, pose_problem
from eitkit.imaging.recording import screen_recording
from eitkit.imaging.screening import Screened, screen
from eitkit.imaging.sequence import reconstruct_frames
from eitkit.imaging.signatures import shows_options
from eitkit.imaging.solvers import DIRECT
from eitkit.io.files import PathLike

_OF_SOLVING = ("method", "frequency", "memory", "progress", *OF_RECORDINGS)
_POSING = tuple(name for name in NAMES if name not in (*_OF_SOLVING, *LINEAR_ONLY))


@shows_options(*_OF_SOLVING, *_POSING)
def reconstruct(
    model: CEM,
    readings: ArrayLike,
    *,
    reference: ArrayLike | Calibration | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    store: PathLike | None = None,
    **options: Any,
) -> Image:
    """Reconstruct the conductivity from readings. The background, the noise and alpha are found.

    By default the image has the least total variation that the readings allow, and PD-IPM finds it.

    Args:
        model: The mesh, the protocol and a first guess of the contact impedances.
        readings: (n_readings,) in V, or in A with voltage drive; NaN marks a missing one. Complex
            ones give the permittivity too. A recording is (n_frames, n_readings), and may be a
            memory map.
        reference: Readings of the same body before the change, such as without the objects, or
            their `calibrate` result.
        workers: For a recording and an iterative method, how many processes share the frames. By
            default one per core, if there is enough work.
        cluster: Likewise, the address of a Dask scheduler to use instead.
        store: Likewise, a .npy file for the frames' images, which the result then maps. Memory
            does not grow with them, and the same call resumes an interrupted one.
        **options: The keywords in the signature, which `imaging.Options` describes. Any others go
            to the method's solver.

    Returns:
        An `Image`, with the conductivity in S/m. Each of its `findings` is also issued as a
        warning.

    Raises:
        ValueError: The readings do not fit the protocol, which `screen=False` overrules, or the
            options do not go together.
        MemoryError: The method would not fit.

    Example:
        >>> import eitkit as ek
        >>> from eitkit.synthetic import Disk, Phantom
        >>> model = ek.CEM(ek.meshes.disk(), ek.protocols.adjacent(16), basis="node")
        >>> phantom = Phantom(1.0, [(Disk((0.4, 0.3), 0.3), 0.5)])
        >>> image = ek.reconstruct(model, ek.simulate(model, phantom, noise=0.002))
        >>> image.findings
        ()
        >>> image.mesh.sample(image.conductivity, [(0.4, 0.3), (-0.4, -0.3)]).round(1)
        array([0.5, 1. ])
    """
    chosen = Options.from_keywords(**options).for_model(model, np.iscomplexobj(readings))
    sharing = {"workers": workers, "cluster": cluster, "store": store}
    with showing_progress(chosen.progress):
        if np.ndim(readings) == 2 and not chosen.images_differences:
            recording = screen_recording(model, readings, reference, chosen)
            image = reconstruct_frames(*recording, chosen, workers, cluster, store)
        elif given := [name for name, value in sharing.items() if value is not None]:
            raise ValueError(
                f"{given[0]} is for a recording and an iterative method. Leave it out; for linear "
                "images that do not fit into memory, use Reconstructor.stream."
            )
        else:
            image = _image_of(screen(model, readings, reference, chosen), chosen)
    report(image.findings)
    return image


def _image_of(screened: Screened, options: Options) -> Image:
    posed: Posed | DifferenceProblem | DifferenceErrors
    if options.method in DIRECT:
        posed, result, findings = solve_directly(screened, options)
    else:
        posed = pose_problem(estimate_errors(screened, options), options)
        result = solve(posed, options)
        findings = assess(posed, result, options)
    return Image.from_result(posed, result, options, findings)


@shows_options(*_POSING, prior_norm=1)
def pose(
    model: CEM,
    readings: ArrayLike,
    *,
    reference: ArrayLike | Calibration | None = None,
    **options: Any,
) -> Posed:
    """Prepare the inverse problem that `reconstruct` would solve, for a solver of your choice.

    It screens the readings, estimates their errors, and chooses the prior and alpha. The arguments
    are those of `reconstruct`, without the method.

    Returns:
        A `Posed`, which holds an `inverse.Problem` and the unknowns to start from.

    Example:
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.15), ek.protocols.adjacent(16), basis="node")
        >>> readings = ek.simulate(model, ek.synthetic.random_phantom(model.mesh), noise=0.005)
        >>> posed = ek.pose(model, readings)
        >>> result = ek.inverse.ripgn(posed.problem, posed.start)
        >>> ek.Image.from_result(posed, result).converged
        True
    """
    if unknown := sorted(set(options) - set(_POSING)):
        raise TypeError(f"pose has no option {unknown[0]!r}. It takes {list(_POSING)}.")
    chosen = Options(**options)
    screened = screen(model, readings, reference, chosen)
    report(screened.findings)
    posed = pose_problem(estimate_errors(screened, chosen), chosen)
    assert isinstance(posed, Posed)
    return posed
