"""The forward model and the linear maps as differentiable functions of JAX or PyTorch.

Neither library is imported before `to_jax` or `to_torch` is called.
"""

from eitkit.autodiff.conversion import to_jax, to_torch
from eitkit.autodiff.layers import GridToMesh, MeshToGrid

__all__ = ["GridToMesh", "MeshToGrid", "to_jax", "to_torch"]
