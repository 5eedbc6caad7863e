"""Known tissues on real anatomy, with readings from another mesh."""

import pytest

import eitkit as ek
from eitkit.cases.tissues import BLEEDS, HEAD, THORAX, Head, inspiration, miss

pytestmark = pytest.mark.slow

GUESSED = {"scalp": 0.3, "skull": 0.03, "CSF": 1.5, "brain": 0.3}


@pytest.fixture(scope="module")
def head(data):
    return Head.read(data / "heads")


def test_a_bleed_is_placed_within_5_mm(head):
    options = {"reference": head.readings(), "background": HEAD, "within": ["brain"]}
    image = ek.reconstruct(head.model, head.readings(BLEEDS[3]), **options)
    assert miss(image, BLEEDS[3]) < 0.005
    assert not image.findings


@pytest.mark.parametrize("referenced", [True, False])
def test_scalp_and_skull_are_fitted(head, referenced):
    """Without a reference, the meshes' own difference is twenty times the bleed's signal."""
    options = {"background": GUESSED, "within": ["brain"], "fit": ["regions"]}
    reference = head.readings() if referenced else None
    image = ek.reconstruct(head.model, head.readings(BLEEDS[0]), reference=reference, **options)
    for name in ("scalp", "skull"):
        assert image.fitted[name] == pytest.approx(HEAD[name], rel=0.05)
    assert miss(image, BLEEDS[0]) < 0.01
    assert not image.findings


@pytest.mark.parametrize("within", [(), ["left lung", "right lung"]], ids=["all", "lungs"])
def test_lungs_that_fill_draw_no_conductor(data, within):
    model, after, before = inspiration(data / "models" / "male_t_mdl.mat")
    image = ek.reconstruct(model, after, reference=before, background=THORAX, within=within)
    assert image.change.max() < 0.05
    for cells in model.mesh.regions.values():
        assert image.change[cells].mean() == pytest.approx(-1 / 3, abs=0.05)
    assert not image.findings


def test_the_image_of_a_reference_has_no_specks_at_the_electrodes(data):
    model, _, before = inspiration(data / "models" / "male_t_mdl.mat")
    assert ek.calibrate(model, before).conductivity.max() < 4 * THORAX["other"]
