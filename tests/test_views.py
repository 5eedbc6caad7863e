"""The view that can be turned, and pictures of a model."""

import shutil
import sys

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose

import eitkit as ek
from eitkit.cli import main

NAME, REGION = "</script><b>E&1</b>", '<a href="x">$top$</a>'
PLACE = np.array([0.3, 0.2, 0.7])


@pytest.fixture(scope="module")
def solid():
    mesh = ek.meshes.extrude(ek.meshes.disk(n_electrodes=8, size=0.2), 1.0, rings=[(0.3, 0.7)])
    mesh = mesh.replace(names=[NAME, *"1234567"], regions={REGION: mesh.centroids[:, 2] > 0.5})
    values = 1 + np.exp(-np.sum((mesh.points - PLACE) ** 2, axis=1) / 0.08)
    return ek.Image.from_conductivity(mesh, values, 1.0)


def test_the_view_has_the_feature_and_a_slice_through_it(solid):
    pytest.importorskip("plotly")
    traces = solid.interactive().data
    (feature,) = [trace for trace in traces if trace.name == "higher"]
    (shown,) = [trace for trace in traces if trace.name == "slice" and trace.visible]
    assert_allclose(np.mean([feature.x, feature.y, feature.z], axis=1), PLACE, atol=0.06)
    brightest = np.argmax(shown.intensity)
    assert_allclose([shown.x[brightest], shown.y[brightest], shown.z[brightest]], PLACE, atol=0.12)
    assert ek.plot.interactive(solid.mesh).layout.coloraxis.showscale is False


@pytest.mark.slow
def test_the_page_in_a_browser(solid, tmp_path):
    pytest.importorskip("plotly")
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    solid.save(tmp_path / "view.html")
    address, requests, errors = (tmp_path / "view.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        flags = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        page = driver.chromium.launch(executable_path=browser, args=flags).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(address)
        page.wait_for_selector("#scene canvas")
        assert REGION in page.locator(".legendtext").all_text_contents()
        assert not page.locator(".legend a").count()

        def state():
            slices = "view.data.filter(trace => trace.name == 'slice').map(trace => trace.visible)"
            return page.evaluate(f"[{slices}.indexOf(true), view._fullLayout.scene.camera.eye.x]")

        before = state()
        page.locator(".slider-rail-touch-rect").first.click(position={"x": 12, "y": 8})
        page.mouse.move(640, 300)
        page.mouse.down()
        page.mouse.move(760, 300, steps=3)
        page.mouse.up()
        page.wait_for_timeout(500)
        after = state()
        assert before[0] >= 30 and after[0] == 0 and after[1] != before[1]
    assert (requests, errors) == ([address], [])


@pytest.mark.parametrize(("library", "name"), [("plotly", "a.html"), ("nibabel", "a.nii")])
def test_a_missing_extra_is_named(solid, tmp_path, monkeypatch, library, name):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=library):
        solid.save(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.html", "a.nii"])
def test_a_flat_image_is_refused(image, tmp_path, name):
    with pytest.raises(ValueError, match="3D"):
        image.save(tmp_path / name)


@pytest.mark.slow
def test_an_image_without_a_scan_is_saved_in_millimetres(solid, tmp_path):
    nibabel = pytest.importorskip("nibabel")
    solid.save(tmp_path / "a.nii.gz")
    saved = nibabel.load(tmp_path / "a.nii.gz")
    peak = np.unravel_index(saved.get_fdata().argmax(), saved.shape)
    assert_allclose((saved.affine @ (*peak, 1))[:3], 1000 * PLACE, atol=120)
    assert saved.header.get_xyzt_units()[0] == "mm"


@pytest.mark.parametrize("dim", [2, 3])
def test_current_lines_run_from_the_source_to_the_sink(solid, dim):
    mesh = solid.mesh if dim == 3 else ek.meshes.disk(n_electrodes=8, size=0.2)
    model = ek.CEM(mesh, ek.protocols.opposite(8), order=1)
    ax = ek.plot.potential(model, 1.0, 2).axes[0]  # from the right to the left
    lines = [part for part in ax.collections if isinstance(part, LineCollection)][-1]
    steps = np.vstack([np.diff(line, axis=0) for line in lines.get_segments()])
    assert np.mean(steps[:, 0] <= 0) > 0.95 and steps[:, 0].sum() < -10
    with pytest.raises(ValueError, match="from 0 to 3"):
        ek.plot.potential(model, 1.0, 4)


def test_a_meshs_picture_names_its_regions_and_electrodes(solid):
    for mesh, plane in [(ek.meshes.chest(), None), (solid.mesh, ((0, 0, 0), (1, 0, 0)))]:
        figure = ek.plot.mesh(mesh, plane=plane)
        figure.canvas.draw()
        ax = figure.axes[0]
        assert [text.get_text() for text in ax.get_legend().texts] == ["other", *mesh.regions]
        assert mesh.names[0] in [text.get_text() for text in ax.texts]


def test_the_command_line_writes_further_formats(tmp_path, capsys):
    pytest.importorskip("plotly")
    (tmp_path / "a.toml").write_text(
        '[mesh]\nshape = "disk"\nsize = 0.3\nedge_size = 0.2\nextrude = {height = 0.5}\n'
        '[protocol]\npattern = "adjacent"\n[reconstruction]\nmethod = "linear"\n'
    )
    np.savetxt(tmp_path / "a.csv", ek.io.read_setup(tmp_path / "a.toml").model().predict(1.0))
    command = ["reconstruct", str(tmp_path / "a.csv"), "--also", "html", "--also", "vtu", "--out"]
    assert main([*command, str(tmp_path / "solid"), "--setup", str(tmp_path / "a.toml")]) == 0
    assert ek.io.read_mesh(tmp_path / "solid" / "a.image.vtu").dim == 3
    assert "mesh3d" in (tmp_path / "solid" / "a.view.html").read_text("utf-8")
    assert main([*command, str(tmp_path / "flat"), "--setup", "disk"]) == 1
    assert "html is for 3D" in capsys.readouterr().err
