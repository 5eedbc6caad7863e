"""Bare readings get their protocol and their arrangement from the physics."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eitkit as ek
from conftest import ROOT
from eitkit.cli import main
from eitkit.metrics import relative_error
from eitkit.screening import ring
from eitkit.screening.families import identify, usual_protocols
from eitkit.synthetic import Disk, Phantom

INPUTS = ROOT / "tests" / "fixtures" / "inputs"
TABLE = np.loadtxt(INPUTS / "clean.csv", delimiter=",", skiprows=1)
CLEAN, DISK = TABLE[:, 4], ek.io.read_setup("disk")
BODY = Phantom(1.0, [(Disk((0.4, 0.3), 0.2), 0.2)])
FRAMES = CLEAN * np.random.default_rng(0).normal(1, 0.01, (208, 208))
FAMILY = [
    usual for count in range(90, 257) for usual in usual_protocols(count, 16) if not usual.backward
]


@cache
def transfer(body=BODY, n=16):
    mesh = ek.meshes.disk(n_electrodes=n, size=0.07)
    return ek.CEM(mesh, ek.protocols.adjacent(n), 0.01).evaluate(body.on(mesh)).transfer


def read_by(rows, matrix, seed=0):
    a, b, m, n = np.transpose(rows)
    values = matrix[a, m] - matrix[a, n] - matrix[b, m] + matrix[b, n]
    return values * np.random.default_rng(seed).normal(1, 0.003, len(values))


def pairs(rows):
    return np.sort(np.reshape(rows, (-1, 2)), axis=1).tolist()


def test_the_closed_form_disk_is_the_finite_element_one():
    model = ek.CEM(ek.meshes.disk(electrode_width=0.03, size=0.07), ek.protocols.adjacent(16))
    rows, predicted = model.protocol.abmn, model.predict(1.0)
    assert_allclose(read_by(rows, ring.transfer(16)) / np.pi, predicted, rtol=0.02)
    inner = model.jacobian(1.0) @ (np.linalg.norm(model.mesh.positions("cell"), axis=1) < 0.625)
    closed = ring.sensitivities(16, rows)[:, : 3 * 32].sum(axis=1) / np.pi
    assert np.linalg.norm(closed - inner) < 0.1 * np.linalg.norm(inner)


def test_the_family_has_the_generators_protocols():
    known = [pairs(usual.rows) for usual in FAMILY]
    for rotating in (False, True):
        assert pairs(ek.protocols.opposite(16, rotating=rotating).abmn) in known
        for skip in range(8):
            assert pairs(ek.protocols.skip(16, skip, rotating=rotating).abmn) in known
            assert pairs(ek.protocols.skip(16, skip, rotating=rotating, sense_skip=0).abmn) in known


@pytest.mark.slow
@pytest.mark.parametrize("unsigned", [False, True], ids=["signed", "magnitudes"])
@pytest.mark.parametrize("body", [BODY, Phantom(1.0)], ids=["object", "empty"])
def test_every_member_is_found(body, unsigned):
    for usual in FAMILY:
        values = read_by(usual.rows, transfer(body))
        found = [pairs(match.usual.rows) for match in identify(abs(values) if unsigned else values)]
        # An empty disk is too symmetric for some, and then the right one is among those named.
        assert pairs(usual.rows) in (found[:1] if body is BODY else found), usual


@pytest.mark.sweep
@pytest.mark.parametrize("referenced", [False, True], ids=["absolute", "reference"])
@pytest.mark.parametrize(
    ("protocol", "unsigned", "name"),
    [
        (ek.protocols.skip(16, 6), True, "skip 6 on 16"),
        (ek.protocols.opposite(16, rotating=True), False, "opposite (skip 7) drive and adjacent"),
        (ek.protocols.opposite(16), True, "opposite (skip 7) drive and adjacent"),
        (ek.protocols.skip(16, 1, sense_skip=0, rotating=True), False, "skip 1 drive and adjacent"),
        (ek.protocols.from_abmn(16, [r for r in TABLE[:, :4] - 1 if r[0] < r[2]]), True, "half of"),
        (ek.protocols.skip(12, 2, include_driven=True), False, "skip 2 on 12"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bare_file_gives_the_image(tmp_path, capsys, protocol, unsigned, name, referenced):
    for stem, body in [("full", BODY), ("empty", Phantom(1.0))]:
        values = read_by(protocol.abmn, transfer(body, protocol.n_electrodes), len(stem))
        np.savetxt(tmp_path / f"{stem}.txt", np.abs(values) if unsigned else values)
    flags = ["--reference", str(tmp_path / "empty.txt")] * referenced
    assert (
        main(
            [
                "reconstruct",
                str(tmp_path / "full.txt"),
                "--setup",
                "disk",
                "--out",
                str(tmp_path),
                *flags,
            ]
        )
        == 0
    )
    image = ek.Image.load(tmp_path / "full.npz")
    assert name in capsys.readouterr().out
    assert image.findings == ()
    errors = [
        relative_error(image.mesh, x, BODY)
        for x in (image.conductivity, 0 * image.conductivity + 1)
    ]
    assert errors[0] < 0.75 * errors[1]


def test_two_protocols_that_fit_alike_are_both_named(tmp_path):
    rows = ek.protocols.skip(16, 2, sense_skip=3, rotating=True).abmn
    np.save(tmp_path / "a.npy", read_by(rows, transfer(Phantom(1.0))))
    [finding] = DISK.read(tmp_path / "a.npy").findings
    assert finding.kind == "protocol"
    assert "skip 2 drive and skip 3" in finding.message
    assert "skip 3 drive and skip 2" in finding.message


@pytest.mark.parametrize("skips", [(2, 3), (3, 2)])
def test_an_object_settles_the_protocol_of_an_empty_tank(tmp_path, skips):
    rows = ek.protocols.skip(16, skips[0], sense_skip=skips[1], rotating=True).abmn
    empty = read_by(rows, transfer(Phantom(1.0)))
    np.save(tmp_path / "empty.npy", empty)
    np.save(tmp_path / "full.npy", read_by(rows, transfer()))
    model, reference, _ = DISK.load(tmp_path / "empty.npy", tmp_path / "full.npy")
    assert_array_equal(model.protocol.abmn, rows)
    assert_allclose(reference, empty)


@pytest.mark.parametrize("wrong", [0, 1e-4], ids=["dead", "noisy"])
def test_bad_electrodes_do_not_hide_the_protocol(tmp_path, wrong):
    protocol = ek.protocols.skip(16, 4, rotating=True)
    errors = 1e3 * wrong * np.random.default_rng(0).normal(size=208)
    values = np.where(protocol.involves([1, 8, 10]), errors, read_by(protocol.abmn, transfer()))
    np.save(tmp_path / "a.npy", values)
    assert_array_equal(DISK.read(tmp_path / "a.npy").protocol.abmn, protocol.abmn)


@pytest.mark.sweep
@pytest.mark.parametrize("count", [96, 104, 192, 208, 256])
@pytest.mark.parametrize("kind", ["uniform", "normal", "lognormal"])
def test_random_numbers_fit_nothing(tmp_path, kind, count):
    np.savetxt(tmp_path / "a.txt", getattr(np.random.default_rng(0), kind)(size=count))
    with pytest.raises(ValueError, match=r"a\.txt: It states no protocol") as refusal:
        DISK.load(tmp_path / "a.txt")
    assert "toml" not in str(refusal.value)


def test_a_stated_sign_is_applied_once(tmp_path):
    (tmp_path / "a.toml").write_text('[mesh]\nshape = "disk"\nsize = 0.2\n[data]\nsign = -1')
    np.save(tmp_path / "a.npy", -CLEAN)
    model, readings = ek.io.read_setup(tmp_path / "a.toml").load(tmp_path / "a.npy")
    assert_allclose(readings, CLEAN)
    assert_array_equal(model.protocol.abmn, TABLE[:, :4] - 1)


def as_clean(path):
    """The file's readings, in the order and sign of the clean one."""
    model, readings = DISK.load(path)
    return ek.io.Measurement(readings, model.protocol).under(ek.protocols.adjacent(16))


@pytest.mark.parametrize(
    "name",
    [
        "drive-per-row.csv",
        "trailing-separator.csv",
        "labelled-row.txt",
        "serial-log.txt",
        "magnitude-phase-pairs.csv",
    ],
)
def test_files_as_people_have_them(name):
    assert_allclose(as_clean(INPUTS / name).real, CLEAN, rtol=1e-3)


def padded():
    square = np.zeros((16, 16))
    square[TABLE[:, 0].astype(int) - 1, TABLE[:, 2].astype(int) - 1] = CLEAN
    return square


@pytest.mark.parametrize(
    ("table", "wanted"),
    [
        pytest.param(FRAMES[:40].T, FRAMES[:40], id="40 frames in columns"),
        pytest.param(FRAMES[:3].T, FRAMES[:3], id="3 frames in columns"),
        pytest.param(FRAMES.T, FRAMES, id="208 frames in columns"),
        pytest.param(FRAMES, FRAMES, id="208 frames in rows"),
        pytest.param(FRAMES[:2].ravel(), FRAMES[:2], id="2 frames in one column"),
        pytest.param(FRAMES[:5].reshape(-1, 13), FRAMES[:5], id="5 frames with a drive per row"),
        pytest.param(CLEAN.reshape(16, 13).T, CLEAN, id="a drive per column"),
        pytest.param(padded(), CLEAN, id="zeros at the driven electrodes"),
        pytest.param(np.c_[np.arange(208), CLEAN], CLEAN, id="an index"),
        pytest.param(np.c_[np.arange(9) / 20, FRAMES[:9]], FRAMES[:9], id="a clock"),
        pytest.param(np.c_[CLEAN, 0.1 * CLEAN], CLEAN * (1 + 0.1j), id="real and imaginary"),
        pytest.param(np.c_[-CLEAN, np.full(208, 3.1)], -CLEAN * np.exp(3.1j), id="radians"),
    ],
)
@pytest.mark.parametrize("suffix", [".csv", ".npy"])
def test_arrangements(tmp_path, table, wanted, suffix):
    path = tmp_path / f"a{suffix}"
    np.save(path, table) if suffix == ".npy" else np.savetxt(path, table, delimiter=",")
    assert_allclose(as_clean(path), wanted)


def test_the_set_ups_own_protocol_decides(tmp_path):
    mesh = '[mesh]\nshape = "disk"\nn_electrodes = 8\nsize = 0.2\n'
    (tmp_path / "a.toml").write_text(mesh + '[protocol]\npattern = "trigonometric"')
    setup = ek.io.read_setup(tmp_path / "a.toml")
    frames = ek.simulate(setup.model(), BODY) * np.random.default_rng(0).normal(1, 0.01, (56, 56))
    for table in (frames, frames.T, frames.reshape(-1, 8)):
        np.save(tmp_path / "a.npy", table)
        assert_allclose(setup.load(tmp_path / "a.npy")[1], frames)


@pytest.mark.parametrize(
    "line",
    [
        lambda k, v: f"12:01:{k // 10:02}.{k:03} -> V[{k}] = {v:.9e}",
        lambda k, v: f"ch{k + 1}: {1e3 * v:.9f} mV",
        lambda k, v: f"U{k}={v:.12f};".replace(".", ","),
        lambda k, v: f"drive {k // 13}, pair {k % 13}: {v:.9e}",
    ],
)
def test_logs(tmp_path, line):
    scans = ["\n".join(line(k, v) for k, v in enumerate(frame)) for frame in FRAMES[:2]]
    (tmp_path / "a.log").write_text("EIT board v2\ncurrent = 1 mA\n" + "\nnext scan\n".join(scans))
    assert_allclose(as_clean(tmp_path / "a.log"), FRAMES[:2], rtol=1e-4)


def test_a_line_that_a_log_lost_is_a_missing_reading(tmp_path):
    (tmp_path / "a.txt").write_text(
        "\n".join(f"V[{k}] = {v}" for k, v in enumerate(CLEAN) if k != 7)
    )
    assert_allclose(as_clean(tmp_path / "a.txt"), np.where(np.arange(208) == 7, np.nan, CLEAN))


@pytest.mark.parametrize("form", ["frame {}: {}", "scan{},{}", "data{} = [{}];"])
def test_labelled_rows(tmp_path, form):
    lines = [form.format(k, ", ".join(map(str, frame))) for k, frame in enumerate(FRAMES[:3])]
    (tmp_path / "a.txt").write_text("\n".join(lines))
    assert_allclose(as_clean(tmp_path / "a.txt"), FRAMES[:3])


@pytest.mark.parametrize("wrong", [114, 5000, 17, 0, 9])
@pytest.mark.parametrize("column", range(4))
def test_a_mistyped_electrode_is_refused_with_its_line(tmp_path, column, wrong):
    table = TABLE.copy()
    table[48, column] = wrong  # the row is 4, 5, 13, 14
    np.savetxt(tmp_path / "a.csv", table, "%g", ",", header="A,B,M,N,voltage")
    with pytest.raises(ValueError, match=r"Line 50 has the electrode . = .* asks for"):
        ek.io.read(tmp_path / "a.csv")


def test_an_unusual_row_is_no_typo(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.vstack([TABLE, [1, 9, 4, 13, 0.1]]), "%g", ",")
    assert ek.io.read(tmp_path / "a.csv").protocol.n_readings == 209
    assert ek.io.read(INPUTS / "mistyped-electrode.csv", screen=False).protocol.n_electrodes == 114


def test_too_many_electrodes_are_no_fault_of_the_shipped_set_up(tmp_path):
    rows = (np.arange(600)[:, None] + np.arange(4)) % 600
    np.savetxt(tmp_path / "a.csv", np.c_[rows, np.ones(600)], "%g", ",")
    with pytest.raises(ValueError, match=r"^[^:]*a.csv: .* limit is 512"):
        DISK.load(tmp_path / "a.csv")
    assert "| Electrodes | 512 |" in (ROOT / "docs" / "formats.md").read_text("utf-8")
