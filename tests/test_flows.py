"""The share of a second phase, the velocity of a flow, and 3D recordings on planes."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit.cli import main
from eitkit.imaging import FindingWarning
from eitkit.synthetic import Ball, Disk, Phantom

SECTION = ek.meshes.disk(1, 8, 0.3, 0.35, edge_size=0.25)
PIPE = ek.meshes.extrude(SECTION, 4, 12, rings=[1.3, 2.7], electrode_height=0.35)
RINGS = ek.CEM(PIPE, ek.protocols.rings(2, 8), basis="node")


@cache
def rising():
    """Readings of a bubble that rises by 0.2 in each frame, and of the pipe without it."""
    bodies = [Phantom(1.0, [(Ball((0.3, 0, z), 0.4), 0.3)]) for z in np.arange(0.2, 3.9, 0.2)]
    other = ek.CEM(ek.meshes.refine(PIPE), RINGS.protocol, order=1)
    return np.array([other.predict(body.on(other.mesh)) for body in bodies]), other.predict(1.0)


def test_the_share_of_an_insulating_disk_in_each_frame(model, reference):
    radii = np.array([0.2, 0.25, 0.35])
    bodies = [Phantom(1.0, [(Disk((0.3, 0.1), radius), 1e-4)]) for radius in radii]
    frames = [ek.simulate(model, body, noise=0.002) for body in bodies]
    image = ek.reconstruct(model, frames, reference=reference)
    assert_allclose(image.volume_fraction(0), radii**2, rtol=0.1)
    linear = ek.reconstruct(model, frames, reference=reference, method="linear")
    assert_allclose(linear.frame(slice(2)).volume_fraction(0), radii[:2] ** 2, rtol=0.1)
    with pytest.warns(FindingWarning, match="too high"):
        linear.volume_fraction(0)


@pytest.mark.parametrize(("mesh", "mixture"), [(SECTION, 0.8 / 1.2), (PIPE, 1.6 / 2.2)])
def test_maxwell_s_relation(mesh, mixture):
    image = ek.Image.from_conductivity(mesh, 3 * mixture * np.ones(mesh.n_cells), background=3.0)
    assert image.volume_fraction(0) == pytest.approx(0.2)


def test_the_share_of_a_region_and_of_a_plane():
    top = PIPE.centroids[:, 2] > 2.7 + 0.35 / 2
    mesh = ek.meshes.Mesh(PIPE.points, PIPE.cells, PIPE.electrodes, regions={"top": top})
    image = ek.Image.from_conductivity(mesh, np.where(top, 5.0, 1.0), background=1.0)
    assert image.volume_fraction(5, "top") == pytest.approx(1)
    assert image.volume_fraction(5, Ball((0, 0, 1), 0.8)) == 0
    assert image.volume_fraction(5, plane=((0, 0, 3.5), (0, 0, 1))) == pytest.approx(1)
    along = image.volume_fraction(5, plane=((0.1, 0, 0), (1, 0, 0)))
    assert along == pytest.approx(1.125 / 4, abs=0.01)
    with pytest.raises(ValueError, match="misses the body"):
        image.volume_fraction(5, plane=((0, 0, 9), (0, 0, 1)))
    with pytest.raises(ValueError, match="first phase"):
        image.volume_fraction(1)
    with pytest.warns(FindingWarning, match="away from 0"):
        image.volume_fraction(0)


def test_a_linear_image_of_a_pipe_gives_the_velocity_and_doubts_the_share():
    frames, empty = rising()
    image = ek.reconstruct(RINGS, frames, reference=empty, method="linear")
    assert image.velocity(10) == pytest.approx(2, rel=0.1)
    assert image.frame(slice(None, None, -1)).velocity(10) == pytest.approx(-2, rel=0.1)
    with pytest.warns(FindingWarning, match="pdipm"):
        image.volume_fraction(0.3)
    with pytest.warns(FindingWarning, match="too little"):
        image.frame(slice(None, None, 5)).velocity(2)


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "shape"), [(["6x5x4"], (6, 5, 4)), (["9", "--z", "1"], (9, 9))])
def test_the_command_line_gives_a_plane_or_volumes(tmp_path, monkeypatch, flags, shape):
    monkeypatch.chdir(tmp_path)
    np.save("run.npy", rising()[0])
    ek.io.write_mesh("pipe.msh", PIPE)
    setup = '[mesh]\nfile = "pipe.msh"\n[protocol]\npattern = "rings"\nn_rings = 2\n'
    (tmp_path / "pipe.toml").write_text(setup + '[model]\nbasis = "node"\norder = 1\n')
    assert (
        main(["reconstruct", "run.npy", "--setup", "pipe.toml", "--out", "o", "--grid", *flags])
        == 0
    )
    stack = np.load("o/run.frames.npy")
    lowest = stack[:, 1] if len(shape) == 3 else stack  # both at a height of 1
    assert stack.shape == (19, *shape) and abs(np.nanmin(lowest, axis=(1, 2)).argmin() - 5) <= 2


def test_a_3d_recording_on_any_plane_or_as_a_volume(tmp_path):
    frames, empty = rising()
    linear = ek.Reconstructor(RINGS, empty)
    image, plane = linear.image(frames), ((0, 0, 0), (0, 1, 0))
    along = linear(frames, 20, plane=plane)
    assert_allclose(along, image.grid(20, plane=plane, change=True), atol=1e-9)
    rows = np.nanargmin(along.reshape(len(frames), -1), axis=1) // 20
    assert rows[12] < 9 < 11 < rows[5]  # the top row is the highest
    volumes = linear.stream(frames, tmp_path / "volumes.npy", (10, 8, 8))
    assert_allclose(volumes[:, 3], linear(frames, 8, z=1.4), atol=1e-6)
