"""Whether a reconstruction fits into memory."""

import os
from contextlib import suppress
from pathlib import Path

from eitkit.forward import CEM

_LARGEST_JACOBIAN = 1e8  # entries; above this, a method that forms no Jacobian is the faster one
# Peak bytes, measured on disks and cylinders: per entry of the Jacobian, of which a solver holds
# five arrays, and per unknown and dimension for the prior's matrices and their factor.
_BYTES_PER_ENTRY, _BYTES_PER_UNKNOWN = 40, 700
# The error model takes these bytes for each pair of a reading and an independent one.
# Its time goes with readings · independent readings², and this many take some minutes.
_BYTES_PER_PAIR, _LARGEST_ERROR_MODEL = 130, 1e11


def jacobian_entries(model: CEM, n_unknowns: int) -> int:
    """Return the number of entries in the Jacobian's independent rows."""
    return n_unknowns * _rank(model)


def _rank(model: CEM) -> int:
    return model.n_readings if model.redundancy is None else len(model.redundancy[0])


def needed(model: CEM, n_unknowns: int, matrix_free: bool, parts: int = 1) -> float:
    """Estimate a reconstruction's peak bytes; complex readings and images have two `parts`."""
    dim = model.mesh.dim
    prior = _BYTES_PER_UNKNOWN * dim * n_unknowns * (dim**2 if model.basis == "node" else 1)
    jacobian = 0 if matrix_free else _BYTES_PER_ENTRY * jacobian_entries(model, n_unknowns)
    errors = 0 if matrix_free else _BYTES_PER_PAIR * model.n_readings * _rank(model)
    return parts * (model.memory + prior) + parts**2 * (jacobian + errors)


def suits_jacobian(model: CEM, n_unknowns: int, limit: float) -> bool:
    """Return whether forming the Jacobian is the faster way, and fits into `limit` bytes."""
    small = jacobian_entries(model, n_unknowns) <= _LARGEST_JACOBIAN
    few_readings = model.n_readings * _rank(model) ** 2 <= _LARGEST_ERROR_MODEL
    return small and few_readings and needed(model, n_unknowns, False) <= limit


def available() -> float:
    """Return the bytes of this machine or container; infinite where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require(
    model: CEM, n_unknowns: int, method: str, matrix_free: bool, limit: float, parts: int = 1
) -> None:
    """Refuse a method that would need more than `limit` bytes."""
    if (wanted := needed(model, n_unknowns, matrix_free, parts)) <= limit:
        return
    lean = needed(model, n_unknowns, True)
    remedy = (
        f'Use method="mlsqr" (about {lean / 1e9:.2g} GB), or fewer unknowns with pixels='
        if lean <= limit
        else 'Use a coarser mesh, or a model with order=1 or solver="multigrid"'
    )
    if parts == 2:
        remedy = "Use fewer unknowns with pixels=, a coarser mesh, or the readings' real part"
    raise MemoryError(
        f"{method} would need about {wanted / 1e9:.2g} GB for {n_unknowns:,} unknowns and "
        f"{model.n_readings:,} readings, and the limit is {limit / 1e9:.2g} GB. {remedy}."
    )
