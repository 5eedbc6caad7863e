"""One reconstruction for each of several values of alpha."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from eitkit.common.reporting import collected_warnings, warn
from eitkit.forward import CEM
from eitkit.imaging import Image, reconstruct
from eitkit.inverse import ConvergenceWarning
from eitkit.workers.engine import in_order, spread


def sweep(
    model: CEM,
    readings: ArrayLike,
    alphas: Sequence[float],
    *,
    workers: int | None = None,
    cluster: str | None = None,
    **options: Any,
) -> list[Image]:
    """Reconstruct the same readings with each alpha, in parallel, and return the images.

    The options are those of `reconstruct`. The images have no `posed`.

    Args:
        workers: How many local processes; by default one per core.
        cluster: The address of a Dask scheduler to use instead.
    """
    progress = options.pop("progress", True)
    shared = (model, readings, options)
    outcomes = list(in_order(spread(_image, shared, list(alphas), workers, cluster, progress)))
    images = [image for image, _ in outcomes]
    if failed := [image.alpha for image in images if not image.converged]:
        warn(ConvergenceWarning(f"No convergence for alpha in {failed}."))
    for warning in {str(w): w for _, issued in outcomes for w in issued}.values():
        if not (failed and isinstance(warning, ConvergenceWarning)):
            warn(warning)
    return images


def _image(
    shared: tuple[CEM, ArrayLike, dict[str, Any]], alpha: float
) -> tuple[Image, list[Warning]]:
    """Return one image and its warnings, which a worker cannot show to the user."""
    model, readings, options = shared
    with collected_warnings() as issued:
        image = reconstruct(model, readings, alpha=alpha, progress=False, **options)
    return replace(image, posed=None, _linear=None), issued
