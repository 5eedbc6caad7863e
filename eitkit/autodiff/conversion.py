"""Choose the wrapper for an object, and import the library that it is for."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from eitkit.autodiff.layers import Layer, MapLayer, ReconstructorLayer
from eitkit.forward import CEM
from eitkit.imaging import Reconstructor
from eitkit.inverse.maps import Linear

Source = CEM | Reconstructor | Layer | Linear


def to_jax(source: Source, *, grid: int | None = None, square: bool = False) -> Callable[..., Any]:
    """Return a JAX function that computes what `source` does, with its derivatives.

    The function takes any leading batch axes, keeps the precision of its input, and works under
    `jit`, `grad`, `jvp` and `vmap`.

    Args:
        source: One of these, which gives the function beside it:

            - a `CEM`: (conductivity, contact_impedance=None) → (..., n_readings) readings. The
              conductivity is (..., n_parameters) in S/m. The contact impedances are
              (..., n_electrodes) in Ω·m², and by default the model's. One number may stand for
              either. Gradients come from the adjoint fields of the forward pass, with no Jacobian
              formed. The samples of a batch share the cores. Second derivatives are refused.
            - a `Reconstructor`: (..., n_readings) frames → δσ/σ. They are not screened, and may be
              NaN only where the reference is.
            - a `MeshToGrid`, a `GridToMesh`, or an `inverse.maps.Linear` such as `inverse.Pixels`:
              that linear map.
        grid, square: For a `Reconstructor`, to get (..., grid, grid) images with 0 outside the
            body rather than values on the mesh; see `Mesh.grid`.

    Raises:
        ImportError: JAX is not installed; the extra "jax" has it.

    Example:
        >>> import jax
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.3), ek.protocols.adjacent(16))
        >>> predict = ek.autodiff.to_jax(model)
        >>> conductivity = jax.numpy.ones(model.n_parameters)
        >>> jax.grad(lambda s: predict(s).sum())(conductivity).shape == conductivity.shape
        True
    """
    return _converted("jax", source, grid, square)


def to_torch(source: Source, *, grid: int | None = None, square: bool = False) -> Any:
    """Return a `torch.nn.Module` that computes what `source` does; the arguments are `to_jax`'s.

    It works with `backward`, in forward mode, and under `torch.func`. The model is solved on the
    CPU, so tensors on another device are copied there and back.

    Raises:
        ImportError: PyTorch is not installed; the extra "torch" has it.

    Example:
        >>> import torch
        >>> import eitkit as ek
        >>> model = ek.CEM(ek.meshes.disk(size=0.3), ek.protocols.adjacent(16))
        >>> batch = torch.ones(4, model.n_parameters, requires_grad=True)
        >>> readings = ek.autodiff.to_torch(model)(batch)
        >>> readings.square().sum().backward()
        >>> readings.shape, batch.grad.shape == batch.shape
        (torch.Size([4, 208]), True)
    """
    return _converted("torch", source, grid, square)


def _converted(library: str, source: Source, grid: int | None, square: bool) -> Any:
    if not isinstance(source, Source):
        raise TypeError(
            f"to_{library} takes a CEM, a Reconstructor, a MeshToGrid, a GridToMesh or a linear "
            f"map, not {type(source).__name__}."
        )
    if (grid is not None or square) and not isinstance(source, Reconstructor):
        raise TypeError("grid and square are for a Reconstructor. Use MeshToGrid or GridToMesh.")
    try:
        import_module(library)
    except ImportError as error:
        raise ImportError(
            f'to_{library} needs the extra "{library}" of eitkit, and {library} does not import '
            f'({error}). Install it: pip install ".[{library}]" in the checkout, or pip install '
            f"{library}."
        ) from error
    wrappers = import_module(f"eitkit.autodiff.{library}_wrappers")
    if isinstance(source, CEM):
        return wrappers.Forward(source)
    if isinstance(source, Reconstructor):
        source = ReconstructorLayer(source, grid, square)
    return wrappers.Wrapped(MapLayer(source) if isinstance(source, Linear) else source)
