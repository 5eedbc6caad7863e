"""The model and the layers as JAX functions.

JAX derives reverse mode by transposing the linear part of forward mode. So the model gets a rule
for forward mode, whose product J v is a primitive with Jᵀ w as its transpose.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from eitkit.autodiff.batched import NO_SECOND_DERIVATIVES, Batched, checked_shapes
from eitkit.autodiff.layers import Layer
from eitkit.common.arrays import Array
from eitkit.forward import CEM

# The fields travel through JAX as the bits of their doubles, since it may have 64-bit types off.
_BITS = np.dtype(np.uint32)


class Forward:
    """(conductivity, contact_impedance=None) → readings; see `to_jax`."""

    def __init__(self, model: CEM) -> None:
        self.model = model
        self._function = cache(lambda *kind: _differentiable(Batched(model, *kind)))

    def __call__(self, conductivity: Any, contact_impedance: Any = None) -> Any:
        given = [conductivity] if contact_impedance is None else [conductivity, contact_impedance]
        parts = [jnp.asarray(part) for part in given]
        dtype = _floating(parts, np.iscomplexobj(self.model.contact_impedance))
        shapes = checked_shapes(self.model, *(part.shape for part in parts))
        inputs = jnp.concatenate(list(map(jnp.broadcast_to, parts, shapes)), -1, dtype)
        return self._function(len(parts) == 2, dtype.kind == "c")(inputs)


class Wrapped:
    """A layer as a function of JAX arrays."""

    def __init__(self, layer: Layer) -> None:
        self.layer = layer

    def __call__(self, values: Any) -> Any:
        values = jnp.asarray(values)
        dtype = _floating([values], self.layer.is_complex)
        # GPUs and TPUs would multiply with 10 bits, and an inverse magnifies that.
        with jax.default_matmul_precision("highest"):
            return self.layer.apply(values.astype(dtype), partial(jnp.asarray, dtype=dtype))


def _floating(arrays: list[Any], is_complex: bool) -> np.dtype:
    """Return the arrays' common type, as floats of at least single precision."""
    common = jnp.result_type(*arrays, 1j if is_complex else 1.0)
    return np.dtype(jnp.promote_types(common, jnp.float32))


def _differentiable(batched: Batched) -> Callable[[Any], Any]:
    """Return the function from `batched`'s inputs to the readings, with its derivative."""
    n_readings = batched.model.n_readings
    n_bits = batched.fields_size * batched.dtype.itemsize // _BITS.itemsize

    @jax.jit
    def predict(inputs: Any) -> Any:
        def callback(values: Any) -> Array:
            return batched.predict(np.asarray(values)).astype(values.dtype)

        return _call(callback, _stack(inputs, n_readings, inputs.dtype), inputs)

    @jax.custom_jvp
    @jax.jit
    def solve(inputs: Any) -> Any:
        def callback(values: Any) -> tuple[Array, Array]:
            readings, packed = batched.solve(np.asarray(values))
            return readings.astype(values.dtype), np.ascontiguousarray(packed).view(_BITS)

        results = _stack(inputs, n_readings, inputs.dtype), _stack(inputs, n_bits, _BITS)
        return _call(callback, results, inputs)

    @solve.defjvp
    def refuse(primals: Any, tangents: Any) -> NoReturn:
        raise NotImplementedError(NO_SECOND_DERIVATIVES)

    def checked(inputs: Any) -> Any:
        # Traced values cannot be looked at, and give NaN if they are bad.
        if not isinstance(inputs, jax.core.Tracer):
            batched.check(np.asarray(inputs))
        return inputs

    @jax.custom_jvp
    def readings(inputs: Any) -> Any:
        return predict(checked(inputs))

    @readings.defjvp
    def linearise(primals: Any, tangents: Any) -> tuple[Any, Any]:
        predicted, bits = solve(checked(*primals))
        return predicted, _product.bind(bits, *tangents, batched=batched, transposed=False)

    return readings


def _call(callback: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """Call numpy code from JAX. Under `vmap` it gets the whole batch at once."""
    return jax.pure_callback(callback, results, *arguments, vmap_method="expand_dims")


def _stack(like: Any, size: int, dtype: Any) -> Any:
    """Return the shape and type of one vector for each sample of an array."""
    return jax.ShapeDtypeStruct((*like.shape[:-1], size), dtype)


def _result(bits: Any, vectors: Any, *, batched: Batched, transposed: bool) -> Any:
    size = batched.n_inputs if transposed else batched.model.n_readings
    return jax.core.ShapedArray((*vectors.shape[:-1], size), vectors.dtype)


def _multiply(bits: Any, vectors: Any, *, batched: Batched, transposed: bool) -> Any:
    """Return J v or Jᵀ w. `vectors` has all batch axes, and `bits` may have 1 for some."""

    def callback(own: Any, values: Any) -> Array:
        packed = np.ascontiguousarray(own).view(batched.dtype)
        method = batched.vjp if transposed else batched.jvp
        return method(packed, np.asarray(values)).astype(values.dtype)

    size = batched.n_inputs if transposed else batched.model.n_readings
    return _call(callback, _stack(vectors, size, vectors.dtype), bits, vectors)


def _tangent(tangent: Any, bits: Any, vectors: Any, **options: Any) -> Any:
    return _product.bind(bits, tangent, **options)


def _transpose(cotangent: Any, bits: Any, vectors: Any, batched: Batched, transposed: bool) -> Any:
    weights = ad.instantiate_zeros(cotangent)
    return None, _product.bind(bits, weights, batched=batched, transposed=not transposed)


def _mapped(arguments: Any, axes: Any, **options: Any) -> tuple[Any, int]:
    """Move the mapped axis to the front. Fields that all samples share are not copied."""
    bits, vectors = (
        array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arguments, axes, strict=True)
    )
    if axes[1] is None:
        vectors = jnp.broadcast_to(vectors, (len(bits), *vectors.shape[1:]))
    return _product.bind(bits, vectors, **options), 0


_product = Primitive("eitkit_jacobian_product")
_product.def_impl(jax.jit(_multiply, static_argnames=["batched", "transposed"]))
_product.def_abstract_eval(_result)
mlir.register_lowering(_product, mlir.lower_fun(_multiply, multiple_results=False))
ad.defjvp(_product, None, _tangent)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _mapped
