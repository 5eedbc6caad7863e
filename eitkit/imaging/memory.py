"""Whether a reconstruction fits into memory."""

from eitkit.calibration.reference import LARGEST_JACOBIAN
from eitkit.common.machine import memory
from eitkit.forward import CEM
from eitkit.inverse.model import rank_of
from eitkit.linalg.sketching import LARGEST_EXACT_RANK

# Peak bytes, measured on disks and cylinders: per entry of the Jacobian, of which a solver holds
# five arrays, and per unknown and dimension for the prior's matrices and their factor.
_BYTES_PER_ENTRY, _BYTES_PER_UNKNOWN = 40, 700
# The error model takes these bytes for each pair of a reading and a direction that it keeps.
# Its time goes with readings · directions², and this many take some minutes.
_BYTES_PER_PAIR, _LARGEST_ERROR_MODEL = 130, 1e11
_KEPT_PER_ELECTRODE = {2: 10, 3: 20}  # directions, by dimension, as measured at 0.2 % noise


def jacobian_entries(model: CEM, n_unknowns: int) -> int:
    """Return the number of entries in the Jacobian's independent rows."""
    return n_unknowns * rank_of(model)


def _truncated_rank(model: CEM) -> float:
    """Estimate how many directions of the readings the error model keeps."""
    rank = rank_of(model)
    if rank <= LARGEST_EXACT_RANK:
        return rank
    return min(rank, _KEPT_PER_ELECTRODE[model.mesh.dim] * model.mesh.n_electrodes)


def needed(model: CEM, n_unknowns: int, matrix_free: bool, parts: int = 1) -> float:
    """Estimate a reconstruction's peak bytes; complex readings and images have two `parts`."""
    dim = model.mesh.dim
    prior = _BYTES_PER_UNKNOWN * dim * n_unknowns * (dim**2 if model.basis == "node" else 1)
    jacobian = 0 if matrix_free else _BYTES_PER_ENTRY * jacobian_entries(model, n_unknowns)
    errors = 0 if matrix_free else _BYTES_PER_PAIR * model.n_readings * _truncated_rank(model)
    return parts * (model.memory + prior) + parts**2 * (jacobian + errors)


def suits_jacobian(model: CEM, n_unknowns: int, limit: float) -> bool:
    """Return whether forming the Jacobian is the faster way, and fits into `limit` bytes."""
    small = jacobian_entries(model, n_unknowns) <= LARGEST_JACOBIAN
    few_readings = model.n_readings * _truncated_rank(model) ** 2 <= _LARGEST_ERROR_MODEL
    return small and few_readings and needed(model, n_unknowns, False) <= limit


def available() -> float:
    """Return the bytes of this machine, container or job; infinite where nothing tells."""
    return memory()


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
