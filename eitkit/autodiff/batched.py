"""The model and its derivatives on stacks of numpy arrays, which the libraries call back."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from eit_meshes.lazy import lazy
from eitkit.common.arrays import Array
from eitkit.forward import CEM, Fields
from eitkit.linalg.threads import each_on_one_thread, serial_blas, side_by_side

NO_SECOND_DERIVATIVES = (
    "eitkit's forward model has first derivatives only. Use the Gauss–Newton matrix JᵀJ, from a "
    "forward-mode product followed by a reverse-mode one, in place of the Hessian."
)


class Batched:
    """Readings as a function of one vector: the conductivity, and then any contact impedances.

    Each method takes arrays with leading batch axes, which broadcast, and returns double precision.
    The fields pass from `solve` to `jvp` and `vjp` as plain arrays. So the library keeps them just
    as long as it needs them, and nothing is remembered here.

    Attributes:
        n_inputs: The length of that vector.
        dtype: float, or complex if the input or the model's contact impedance is.
    """

    def __init__(self, model: CEM, with_contacts: bool, is_complex: bool) -> None:
        self.model, self._with_contacts = model, with_contacts
        self.n_inputs = model.n_parameters + with_contacts * model.mesh.n_electrodes
        is_complex = is_complex or np.iscomplexobj(model.contact_impedance)
        self.dtype = np.dtype(complex if is_complex else float)

    @lazy
    def fields_size(self) -> int:
        """The length of one sample's packed fields."""
        return len(self._template.packed())

    def check(self, inputs: Array) -> None:
        """Refuse inputs at which the model cannot be evaluated."""
        for index in np.argwhere(~(np.isfinite(inputs) & (inputs.real > 0)))[:1].tolist():
            *sample, k = index
            n = self.model.n_parameters
            name = "conductivity" if k < n else "contact_impedance"
            place = f"{self.model.basis} {k}" if k < n else f"electrode {k - n}"
            place += f" of sample {', '.join(map(str, sample))}" if sample else ""
            raise ValueError(
                f"{name} must be positive, but is {inputs[tuple(index)]:g} at {place}. Let the "
                "network give its logarithm, and pass the exponential."
            )

    def predict(self, inputs: Array) -> Array:
        """Return the readings; NaN for a sample that cannot be solved."""
        return self._each(lambda x: self._evaluate(x).prediction, self.model.n_readings, inputs)

    def solve(self, inputs: Array) -> tuple[Array, Array]:
        """Return the readings and the packed fields; NaN likewise."""

        def both(x: Array) -> Array:
            fields = self._evaluate(x)
            return np.append(fields.prediction, fields.packed())

        count = self.model.n_readings
        joined = self._each(both, count + self.fields_size, inputs)
        return joined[..., :count], joined[..., count:]

    def jvp(self, packed: Array, directions: Array) -> Array:
        """Return J v."""

        def product(own: Array, v: Array) -> Array:
            fields, n = self._template.unpacked(own), self.model.n_parameters
            change = fields.jvp(v[:n])
            return change + fields.contact_jacobian() @ v[n:] if self._with_contacts else change

        return self._each(product, self.model.n_readings, packed, directions)

    def vjp(self, packed: Array, weights: Array) -> Array:
        """Return Jᵀ w, without conjugation."""

        def product(own: Array, w: Array) -> Array:
            fields = self._template.unpacked(own)
            pulled = fields.vjp(w)
            return (
                np.append(pulled, w @ fields.contact_jacobian()) if self._with_contacts else pulled
            )

        return self._each(product, self.n_inputs, packed, weights)

    def _evaluate(self, x: Array) -> Fields:
        model, n = self.model, self.model.n_parameters
        return (model.replace(contact_impedance=x[n:]) if len(x) > n else model).evaluate(x[:n])

    @lazy
    def _template(self) -> Fields:
        """Any solution, since the fields of all have the same layout."""
        return self.model.evaluate(1.0)

    def _each(self, task: Callable[..., Array], size: int, *stacks: Array) -> Array:
        """Return `task`'s vector of this size for each sample of the stacks."""
        batch = np.broadcast_shapes(*(stack.shape[:-1] for stack in stacks))
        whole = [np.broadcast_to(stack, batch + stack.shape[-1:]) for stack in stacks]
        out, samples = np.full((*batch, size), np.nan, self.dtype), list(np.ndindex(batch))

        def run(sample: tuple[int, ...]) -> None:
            # JAX leaves an exception within a callback undefined. `check` names the cause.
            with suppress(ValueError):
                out[sample] = task(*(np.asarray(stack[sample], self.dtype) for stack in whole))

        with serial_blas():  # a single sample has the cores to itself
            (side_by_side if len(samples) == 1 else each_on_one_thread)(run, samples)
        return out


def checked_shapes(model: CEM, *shapes: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the shapes that the conductivity and any contact impedances are broadcast to."""
    names = [("conductivity", model.basis), ("contact_impedance", "electrode")]
    sizes = [model.n_parameters, model.mesh.n_electrodes][: len(shapes)]
    for (name, per), size, shape in zip(names, sizes, shapes, strict=False):
        if shape[-1:] not in ((), (size,)):
            raise ValueError(
                f"{name} must be one number, or have one value per {per} ({size}) along its last "
                f"axis, not the shape {tuple(shape)}."
            )
    try:
        batch = np.broadcast_shapes(*(tuple(shape[:-1]) for shape in shapes))
    except ValueError:
        raise ValueError(
            f"conductivity and contact_impedance have the shapes {tuple(shapes[0])} and "
            f"{tuple(shapes[1])}. Give both the same leading axes, or one of them none."
        ) from None
    return [(*batch, size) for size in sizes]
