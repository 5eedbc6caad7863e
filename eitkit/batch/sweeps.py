"""One reconstruction for each of several values of alpha."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from eitkit.batch.engine import spread
from eitkit.forward import CEM
from eitkit.image import Image
from eitkit.inverse import ConvergenceWarning
from eitkit.reconstruction import reconstruct


def sweep(
    model: CEM,
    readings: ArrayLike,
    alphas: Sequence[float],
    *,
    workers: int | None = None,
    cluster: str | None = None,
    **options: Any,
) -> list[Image]:
    """`reconstruct(model, readings, alpha=alpha, **options)` for each alpha, without `posed`.

    Args:
        workers: How many local processes; by default one per core.
        cluster: The address of a Dask scheduler to use instead.
    """
    progress = options.pop("progress", True)
    images = list(
        spread(_image, (model, readings, options), list(alphas), workers, cluster, progress)
    )
    if failed := [image.alpha for image in images if not image.converged]:
        warnings.warn(f"No convergence for alpha in {failed}.", ConvergenceWarning, stacklevel=2)
    return images


def _image(shared: tuple[CEM, ArrayLike, dict[str, Any]], alpha: float) -> Image:
    model, readings, options = shared
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return replace(
            reconstruct(model, readings, alpha=alpha, progress=False, **options), posed=None
        )
