import numpy as np
import pytest
from PIL import Image

import eitkit as ek


def test_a_result_has_numbers_a_bar_and_a_centred_map(image):
    ax, bar = image.plot().axes
    assert [text.get_text() for text in ax.texts] == [str(k) for k in range(16)]
    assert "S/m" in bar.get_ylabel()
    assert ax.collections[0].norm(image.background) == pytest.approx(0.5)


def test_a_slice_shows_the_values_on_its_plane():
    mesh = ek.meshes.extrude(ek.meshes.disk(size=0.3), 1.0, 3)
    normal = np.array([1, 2, 2]) / 3
    figure = ek.plot.slices(mesh, mesh.points @ normal, [((0, 0, 0.6), normal)])
    assert np.abs(figure.axes[0].images[0].get_array() - 0.4).max() < 1e-9
    with pytest.raises(ValueError, match="misses the body"):
        ek.plot.slices(mesh, mesh.volumes, [((0, 0, 2), (0, 0, 1))])


def test_compared_images_share_one_scale_and_mark_its_cuts(model):
    x = model.mesh.points[:, 0] / np.abs(model.mesh.points[:, 0]).max()
    images = {"faint": 2 + x / 10, "strong": 2 + x}
    for limits, shown, cut in [(None, (1, 3), "neither"), ((0, 2.5), (0, 2.5), "max")]:
        *panels, bar = ek.plot.compare(model.mesh, images, limits=limits).axes
        assert [ax.get_title() for ax in panels] == list(images)
        for ax in panels:
            assert [*ax.images, *ax.collections][0].get_clim() == pytest.approx(shown, abs=0.01)
        assert bar._colorbar.extend == cut


def test_an_animation_shows_each_frame(model, tmp_path):
    stack = np.array([-1.0, 0, 1])[:, None, None] * np.ones((8, 8))
    ek.plot.animation(model.mesh, stack, tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as film:
        redness = []
        for k in range(film.n_frames):
            film.seek(k)
            red, _, blue = film.convert("RGB").getpixel((film.width // 3, film.height // 2))
            redness.append(red - blue)
    assert np.sign(np.round(np.divide(redness, 40))).tolist() == [-1, 0, 1]


def test_a_colour_bar_is_marked_on_both_sides_of_the_background(model):
    values = 1.5 + model.mesh.points[:, 0]
    figure = ek.plot.image(model.mesh, values, background=1.0, limits=(0.5, 9))
    assert figure.axes[-1].get_yticks().tolist() == [0.5, 0.75, 1, 5, 9]
