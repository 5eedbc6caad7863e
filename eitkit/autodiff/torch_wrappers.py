"""The model and the layers as PyTorch modules."""

from contextlib import nullcontext
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import torch

from eitkit.autodiff.batched import NO_SECOND_DERIVATIVES, Batched, checked_shapes
from eitkit.autodiff.layers import Layer
from eitkit.common.arrays import Array
from eitkit.forward import CEM


class Forward(torch.nn.Module):
    """(conductivity, contact_impedance=None) → readings; see `to_torch`."""

    def __init__(self, model: CEM) -> None:
        super().__init__()
        self.model = model
        self._batched: dict[tuple[bool, bool], Batched] = {}

    @torch.compiler.disable  # it would trace into numpy and the kernels
    def forward(self, conductivity: Any, contact_impedance: Any = None) -> Any:
        given = [conductivity] if contact_impedance is None else [conductivity, contact_impedance]
        parts = [_tensor(part) for part in given]
        typed = [own for own, part in zip(parts, given, strict=True) if not np.isscalar(part)]
        is_complex = np.iscomplexobj(self.model.contact_impedance)
        dtype = _floating(typed, is_complex or any(part.is_complex() for part in parts))
        shapes = checked_shapes(self.model, *(part.shape for part in parts))
        inputs = torch.cat(
            [part.cpu().to(dtype).expand(shape) for part, shape in zip(parts, shapes, strict=True)],
            -1,
        )
        if (kind := (len(parts) == 2, dtype.is_complex)) not in self._batched:
            self._batched[kind] = Batched(self.model, *kind)
        return _Solve.apply(inputs, self._batched[kind])[0].to((typed or parts)[0].device)

    def extra_repr(self) -> str:
        return repr(self.model)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_batched": {}}


class Wrapped(torch.nn.Module):
    """A layer as a module. It has no parameters, and follows its input's device and precision."""

    def __init__(self, layer: Layer) -> None:
        super().__init__()
        self.layer = layer

    @torch.compiler.disable
    def forward(self, values: Any) -> Any:
        values = _tensor(values)
        values = values.to(_floating([values], self.layer.is_complex))
        with _in_full_precision(values.device.type):
            return self.layer.apply(values, lambda array: values.new_tensor(array))

    def extra_repr(self) -> str:
        return repr(self.layer)


def _in_full_precision(device: str) -> Any:
    """Return a context without mixed precision, since an inverse magnifies round-off."""
    try:
        return torch.autocast(device, enabled=False)
    except RuntimeError:  # this version has none on that device, as 2.3 on "mps"
        return nullcontext()


def _tensor(values: Any) -> Any:
    return values if isinstance(values, torch.Tensor) else torch.from_numpy(np.array(values))


def _floating(tensors: list[Any], is_complex: bool) -> Any:
    """Return the tensors' common type, as floats of at least single precision."""
    types = [t.dtype for t in tensors if t.is_floating_point() or t.is_complex()]
    least = torch.complex64 if is_complex else torch.float32
    return reduce(torch.promote_types, types or [torch.get_default_dtype()], least)


def _array(tensor: Any) -> Array:
    return tensor.numpy(force=True)


def _in_front(tensor: Any, axis: int | None) -> Any:
    """Return a tensor under `vmap` with the mapped axis first; of length 1 if it has none."""
    return tensor[None] if axis is None else tensor.movedim(axis, 0)


class _Solve(torch.autograd.Function):
    """inputs → readings and packed fields."""

    @staticmethod
    def forward(inputs: Any, batched: Batched) -> tuple[Any, Any]:
        batched.check(_array(inputs))
        readings, packed = batched.solve(_array(inputs))
        return torch.tensor(readings, dtype=inputs.dtype, device="cpu"), torch.from_numpy(packed)

    @staticmethod
    def setup_context(ctx: Any, arguments: Any, outputs: Any) -> None:
        (inputs, ctx.batched), (_, packed) = arguments, outputs
        ctx.mark_non_differentiable(packed)
        ctx.set_materialize_grads(False)  # or the fields would get a gradient of zeros
        ctx.save_for_backward(packed, inputs)
        ctx.save_for_forward(packed, inputs)

    @staticmethod
    def backward(ctx: Any, weights: Any, _: None) -> tuple[Any, None]:
        if weights is None:
            return None, None
        return _Product.apply(_Final.apply(*ctx.saved_tensors), weights, ctx.batched, True), None

    @staticmethod
    def jvp(ctx: Any, direction: Any, _: None) -> tuple[Any, None]:
        return _Product.apply(_Final.apply(*ctx.saved_tensors), direction, ctx.batched, False), None

    @staticmethod
    def vmap(info: Any, axes: Any, inputs: Any, batched: Batched) -> Any:
        return _Solve.apply(_in_front(inputs, axes[0]), batched), (0, 0)


class _Product(torch.autograd.Function):
    """J v, or Jᴴ w if `adjoint`. Each is the other's derivative."""

    @staticmethod
    def forward(packed: Any, vectors: Any, batched: Batched, adjoint: bool) -> Any:
        fields, values = _array(packed), _array(vectors)
        result = (
            batched.vjp(fields, values.conj()).conj() if adjoint else batched.jvp(fields, values)
        )
        return torch.from_numpy(result).to(vectors.dtype)

    @staticmethod
    def setup_context(ctx: Any, arguments: Any, output: Any) -> None:
        packed, _, ctx.batched, ctx.adjoint = arguments
        ctx.save_for_backward(packed)
        ctx.save_for_forward(packed)

    @staticmethod
    def backward(ctx: Any, weights: Any) -> tuple[Any, ...]:
        (packed,) = ctx.saved_tensors
        by_vectors = _Product.apply(packed, weights, ctx.batched, not ctx.adjoint)
        return None, by_vectors, None, None

    @staticmethod
    def jvp(ctx: Any, _: Any, direction: Any, *options: None) -> Any:
        return _Product.apply(*ctx.saved_tensors, direction, ctx.batched, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, axes: Any, packed: Any, vectors: Any, *options: Any) -> Any:
        return _Product.apply(_in_front(packed, axes[0]), _in_front(vectors, axes[1]), *options), 0


class _Final(torch.autograd.Function):
    """The fields, as a function of the inputs that refuses to be differentiated.

    PyTorch would otherwise take them for constants, and give a wrong second derivative.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(packed: Any, inputs: Any) -> Any:
        return packed.view_as(packed)

    @staticmethod
    def setup_context(ctx: Any, arguments: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *vectors: Any) -> NoReturn:
        raise NotImplementedError(NO_SECOND_DERIVATIVES)

    jvp = backward
