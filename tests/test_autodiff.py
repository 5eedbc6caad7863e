"""The wrappers for JAX and PyTorch. Tests that need those libraries are slow ones."""

import copy
import os
import subprocess
import sys
import threading
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from conftest import ROOT
from eitkit.autodiff import GridToMesh, MeshToGrid, to_jax, to_torch
from eitkit.autodiff.batched import Batched
from eitkit.forward import Fields
from eitkit.forward.system import System
from eitkit.linalg import threads

slow = pytest.mark.slow
DISK = ek.meshes.disk(1, 6, 0.5, 0.6)
CURRENT = ek.protocols.adjacent(6, include_driven=True)
MODELS = {
    "cells": ek.CEM(DISK, CURRENT, 0.1, order=1),
    "voltage drive": ek.CEM(DISK, ek.protocols.voltage_driven(6), 0.1, basis="node", thickness=2),
    "2.5D": ek.CEM(DISK, CURRENT, 0.1, basis="node", ring=(0.3, 0.6)),
    "3D": ek.CEM(ek.meshes.extrude(DISK, 1, 1), CURRENT, 0.1, basis="node"),
}
SMALL = MODELS["voltage drive"]


@pytest.fixture(scope="module")
def jax():
    library = pytest.importorskip("jax")
    library.config.update("jax_enable_x64", True)
    return library


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


def inputs(model, *batch, phase=0):
    rng = np.random.default_rng(0)
    parts = rng.uniform(1, 2, (*batch, model.n_parameters)), rng.uniform(0.1, 0.3, (*batch, 6))
    return [p * np.exp(1j * phase * rng.normal(size=p.shape)) if phase else p for p in parts]


def solved(model, conductivity, contacts):
    return model.replace(contact_impedance=contacts).evaluate(conductivity)


@pytest.fixture
def solves(monkeypatch):
    """The thread of each factorisation. Forming a Jacobian fails."""
    calls, solve = [], System.solve
    monkeypatch.setattr(
        System, "solve", lambda *a: calls.append(threading.get_ident()) or solve(*a)
    )
    monkeypatch.setattr(Fields, "jacobian", None)
    return calls


def python(code, **environment):
    subprocess.run([sys.executable, "-c", code], env=os.environ | environment, check=True)


def test_the_libraries_are_not_imported_before_they_are_asked_for():
    python(
        "import sys, eitkit as ek; [getattr(ek, name) for name in ek.__all__]; "
        "assert not {'jax', 'torch'} & set(sys.modules)"
    )


@pytest.mark.parametrize(("convert", "extra"), [(to_jax, "jax"), (to_torch, "torch")])
def test_a_missing_library_and_wrong_arguments_are_named(monkeypatch, convert, extra):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf'extra "{extra}".*\[{extra}\]'):
        convert(SMALL)
    with pytest.raises(TypeError, match="not Mesh"):
        convert(DISK)
    with pytest.raises(TypeError, match="for a Reconstructor"):
        convert(SMALL, grid=8)


def test_a_batch_is_shared_among_threads(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    meeting, solve = threading.Barrier(2, timeout=30), System.solve
    monkeypatch.setattr(System, "solve", lambda *a: (meeting.wait(), solve(*a))[1])
    conductivity = inputs(SMALL, 2)[0]
    readings = Batched(SMALL, False, False).predict(conductivity)
    monkeypatch.undo()
    assert_allclose(readings, [SMALL.predict(own) for own in conductivity])


@pytest.mark.parametrize("square", [False, True])
@pytest.mark.parametrize("basis", ["cell", "node"])
def test_a_ramp_goes_from_the_pixels_to_the_mesh_and_back(basis, square):
    disk = ek.meshes.disk(size=0.1)
    mesh = ek.meshes.Mesh(disk.points * [1, 0.6] + 3, disk.cells, disk.electrodes)
    to_grid = MeshToGrid(mesh, 48, basis, square=square, outside=-1)
    on_grid, on_mesh = mesh.grid(48, square=square) @ [1, 3], mesh.positions(basis) @ [1, 3]
    found = GridToMesh(mesh, 48, basis, square=square)(np.where(to_grid.inside, on_grid, np.nan))
    inner = np.linalg.norm(disk.positions(basis), axis=1) < 0.85
    assert_allclose(found[inner], on_mesh[inner])
    assert_allclose(found, on_mesh, atol=0.15)
    wanted, tolerance = np.where(to_grid.inside, on_grid, -1), 0.15 if basis == "cell" else 1e-12
    assert_allclose(to_grid([on_mesh] * 2), [wanted] * 2, atol=tolerance)
    with pytest.raises(ValueError, match="last axes"):
        to_grid(on_grid)


@slow
@pytest.mark.parametrize("phase", [0, 0.2])
@pytest.mark.parametrize("name", MODELS)
def test_jax_passes_its_gradient_checker(jax, name, phase):
    model = MODELS[name]
    predict, given = to_jax(model), inputs(model, 2, phase=phase)
    wanted = [solved(model, *own).prediction for own in zip(*given, strict=True)]
    assert_allclose(predict(*given), wanted, rtol=1e-12)
    check = import_module("jax.test_util").check_grads
    check(predict, given, 1, eps=1e-6, atol=1e-7, rtol=1e-7)
    check(jax.jit(predict), given[:1], 1, eps=1e-6, atol=1e-7, rtol=1e-7)


@slow
@pytest.mark.parametrize("phase", [0, 0.2])
@pytest.mark.parametrize("name", MODELS)
def test_torch_passes_its_gradient_checker(torch, name, phase):
    model = MODELS[name]
    predict, given = to_torch(model), inputs(model, 2, phase=phase)
    wanted = [solved(model, *own).prediction for own in zip(*given, strict=True)]
    tensors = [torch.tensor(part, requires_grad=True) for part in given]
    assert_allclose(predict(*tensors).detach(), wanted, rtol=1e-12)
    options = {"check_forward_ad": True, "fast_mode": name != "voltage drive", "rtol": 1e-6}
    options["eps"] = 1e-5  # with the default step, round-off spoils the differences
    assert torch.autograd.gradcheck(predict, tensors, atol=1e-8, **options)
    assert torch.autograd.gradcheck(predict, tensors[:1], atol=1e-8, **options)


@slow
@pytest.mark.parametrize("library", ["jax", "torch"])
@pytest.mark.parametrize("mode", ["jacfwd", "jacrev"])
def test_transformations_compose(request, library, mode):
    module = request.getfixturevalue(library)
    tools, array = (
        (module, module.numpy.array) if library == "jax" else (module.func, module.tensor)
    )
    predict = (to_jax if library == "jax" else to_torch)(SMALL)
    conductivity, contacts = inputs(SMALL, 3)
    mapped = tools.vmap(getattr(tools, mode)(predict, argnums=(0, 1)), (1, None))
    mapped = module.jit(mapped) if library == "jax" else mapped
    found = mapped(array(conductivity.T), array(contacts[0]))
    fields = [solved(SMALL, own, contacts[0]) for own in conductivity]
    assert_allclose(found[0], [own.jacobian() for own in fields], atol=1e-12)
    assert_allclose(found[1], [own.contact_jacobian() for own in fields], atol=1e-12)

    total = tools.grad(lambda x: tools.vmap(predict)(x)[:, 0].sum())(array(conductivity))
    assert_allclose(total, [SMALL.jacobian(own)[0] for own in conductivity], atol=1e-12)
    second = getattr(tools, mode)(tools.grad(lambda x: predict(x)[0]))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        second(array(conductivity[0]))


@slow
def test_the_backward_pass_reuses_the_fields(jax, torch, solves):
    conductivity = inputs(SMALL, 5)[0]
    in_jax, in_torch = to_jax(SMALL), to_torch(SMALL)
    in_jax(2.0), in_torch(3.0), solves.clear()
    wanted = jax.jit(jax.grad(lambda x: (in_jax(x) ** 2).sum()))(conductivity).block_until_ready()
    assert len(solves) == 5
    tensor = torch.tensor(2 * conductivity, requires_grad=True)
    (in_torch(tensor / 2 + 1e-13) ** 2).sum().backward()
    assert len(solves) == 10
    assert_allclose(2 * tensor.grad, wanted, rtol=1e-9)


@slow
def test_torch_in_single_precision_and_in_a_network(torch):
    conductivity, predict = inputs(SMALL, 2)[0], copy.deepcopy(to_torch(SMALL))
    tensor = torch.tensor(conductivity, dtype=torch.float32, requires_grad=True)
    readings = torch.nn.Sequential(torch.nn.ReLU(), predict)(tensor)
    (gradient,) = torch.autograd.grad(readings[:, 0].sum(), tensor, create_graph=True)
    assert readings.dtype == gradient.dtype == predict(tensor, 0.2).dtype == torch.float32
    assert_allclose(gradient.detach(), [SMALL.jacobian(c)[0] for c in conductivity], atol=1e-7)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.sum().backward()
    # PyTorch's older forward mode differentiates the backward pass by its weights.
    change = torch.autograd.functional.jvp(predict, tensor[0], tensor[1])[1]
    assert_allclose(change, SMALL.jacobian(conductivity[0]) @ conductivity[1], atol=1e-6)
    assert predict(tensor[:0]).shape == (0, SMALL.n_readings)


@slow
def test_jax_in_single_precision_and_on_another_device(jax):
    code = """
import jax, numpy as np, eitkit as ek
model = ek.CEM(ek.meshes.disk(1, 6, 0.5, 0.6), ek.protocols.adjacent(6))
predict, second = ek.autodiff.to_jax(model), jax.devices("cpu")[1]
conductivity = jax.device_put(np.full(model.n_parameters, 2, np.float32), second)
for transformed in (jax.jit, lambda function: function):
    value, gradient = transformed(jax.value_and_grad(lambda x: predict(x)[0]))(conductivity)
    assert value.dtype == gradient.dtype == np.float32 and gradient.devices() == {second}
    np.testing.assert_allclose(gradient, model.jacobian(2.0)[0], rtol=2e-7)
"""
    python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2", JAX_ENABLE_X64="0")


@slow
@pytest.mark.parametrize("convert", [to_jax, to_torch])
def test_bad_inputs_are_named(jax, torch, convert):
    predict, (conductivity, contacts) = convert(SMALL), inputs(SMALL, 3)
    with pytest.raises(ValueError, match="one value per node"):
        predict(conductivity.T)
    with pytest.raises(ValueError, match="same leading axes"):
        predict(conductivity, contacts[:2])
    contacts[2, 4] = -1
    with pytest.raises(ValueError, match=r"contact_impedance .* -1 at electrode 4 of sample 2"):
        predict(conductivity, contacts)


@slow
def test_under_jit_a_bad_sample_is_nan(jax):
    conductivity, _ = inputs(SMALL, 3)
    conductivity[1, 0] = -1
    readings = jax.jit(to_jax(SMALL))(conductivity)
    gradient = jax.jit(jax.grad(lambda x: to_jax(SMALL)(x).sum()))(conductivity)
    for values in (readings, gradient):
        assert np.isnan(values).any(axis=1).tolist() == [False, True, False]


@slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torch_compiles_round_the_model(torch):
    predict, given = to_torch(SMALL), torch.tensor(inputs(SMALL, 2)[0], requires_grad=True)

    def loss(values):
        return predict(values.exp()).square().sum()

    compiled = torch.compile(loss, backend="aot_eager")
    assert_allclose(*(torch.autograd.grad(f(given), given)[0] for f in (compiled, loss)))


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("convert", [to_jax, to_torch])
@pytest.mark.parametrize("kind", ["plain", "missing", "rescale", "complex", "magnitudes"])
def test_a_reconstructor_as_a_layer(jax, torch, convert, kind, model, readings, reference):
    frames = np.array([readings, (reference + readings) / 2])
    change = {"complex": lambda v: v * (1 + 0.2j), "magnitudes": abs}.get(kind, np.array)
    frames, reference = change(frames), change(reference)
    if kind == "missing":
        frames[:, 5] = reference[5] = np.nan
    linear = ek.Reconstructor(model, reference, rescale=kind == "rescale")
    assert_allclose(np.asarray(convert(linear)(frames)), linear(frames), atol=1e-10)
    images = np.asarray(convert(linear, grid=16)(frames.astype("F" if kind == "complex" else "f")))
    assert images.dtype.char in "fF"
    assert_allclose(images, np.nan_to_num(linear(frames, 16)), atol=1e-4)


@slow
def test_gradients_pass_through_the_layers(jax, torch):
    model = MODELS["cells"]
    pixels = ek.inverse.Pixels(DISK.graph("cell"), 5)
    linear = ek.Reconstructor(model, model.predict(1.0), alpha=0.01, screen=False)
    steps = [pixels, MeshToGrid(DISK, 9, "cell"), GridToMesh(DISK, 9, "cell"), model, linear]
    network, values = torch.nn.Sequential(*map(to_torch, steps)), np.arange(1.0, 6)
    functions = list(map(to_jax, steps))

    def chain(x):
        for function in functions:
            x = function(x)
        return x

    wanted = linear(model.predict(steps[2](steps[1](pixels(values)))))
    assert_allclose(network(torch.tensor(values)), wanted, atol=1e-10)
    assert_allclose(jax.jit(chain)(values), wanted, atol=1e-10)
    assert torch.autograd.gradcheck(network, torch.tensor(values, requires_grad=True))
    import_module("jax.test_util").check_grads(chain, (values,), 1)


@slow
def test_the_example_learns(torch, data, tmp_path):
    script = ROOT / "examples" / "train_network.py"
    flags = ["--out", tmp_path, "--samples", 128, "--epochs", 4, "--tests", 2]
    command = [sys.executable, script, data / "kit4", *map(str, flags)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    misfits = [float(line.split()[-1]) for line in printed.splitlines() if line.startswith("epoch")]
    assert misfits[-1] < misfits[0] / 2 and (tmp_path / "network.png").exists()
