"""Whether a reconstruction fits into memory."""

import os
from contextlib import suppress
from pathlib import Path

from eitkit.forward import CEM

LARGEST_JACOBIAN = 1e8
"""Above this many entries, a method that forms no Jacobian is the faster one."""


def jacobian_entries(model: CEM, n_unknowns: int) -> int:
    """The size of the Jacobian's independent rows."""
    return n_unknowns * (model.n_readings if model.redundancy is None else len(model.redundancy[0]))


def needed(model: CEM, n_unknowns: int, matrix_free: bool) -> float:
    """An estimate of a reconstruction's peak bytes."""
    prior = 700 * model.mesh.dim * n_unknowns * (model.mesh.dim**2 if model.basis == "node" else 1)
    return model.memory + prior + (0 if matrix_free else 40 * jacobian_entries(model, n_unknowns))


def available() -> float:
    """The bytes of this machine or container; infinite where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require(model: CEM, n_unknowns: int, method: str, limit: float) -> None:
    """Refuse a method that would need more than `limit` bytes."""
    if (wanted := needed(model, n_unknowns, method == "mlsqr")) <= limit:
        return
    lean = needed(model, n_unknowns, True)
    remedy = (
        f'Use method="mlsqr" (about {lean / 1e9:.2g} GB), or fewer unknowns with pixels='
        if lean <= limit
        else 'Use a coarser mesh, or a model with order=1 or solver="multigrid"'
    )
    raise MemoryError(
        f"{method} would need about {wanted / 1e9:.2g} GB for {n_unknowns:,} unknowns and "
        f"{model.n_readings:,} readings, and the limit is {limit / 1e9:.2g} GB. {remedy}."
    )
