"""Bodies that change: every method on frames, priors in time, timing and movement."""

import warnings
from functools import cache

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eitkit as ek
from eitkit.cli import main
from eitkit.imaging import FindingWarning, filtering, sequence
from eitkit.imaging.timing import at_one_time
from eitkit.inverse import LinearModel, Problem, pdipm, priors
from eitkit.inverse.solvers.space_time import space_time
from eitkit.synthetic import Disk, Phantom

MESH = ek.meshes.disk(size=0.16, edge_size=0.1)
MODEL = ek.CEM(MESH, ek.protocols.adjacent(16), basis="node")
FINE = ek.meshes.refine(MESH)


def rod(angle, conductivity=0.5, radius=0.25):
    return Phantom(
        1.0, [(Disk(0.5 * np.array([np.cos(angle), np.sin(angle)]), radius), conductivity)]
    )


@cache
def exact(angle=None, conductivity=0.5):
    return np.array(ek.simulate(MODEL, 1.0 if angle is None else rod(angle, conductivity)))


def noisy(frames, level=0.01):
    return frames * (1 + level * np.random.default_rng(0).normal(size=np.shape(frames)))


def moving(count=6):
    return noisy([exact(k / 8) for k in range(count)], 0.003)


def sudden(count=24, conductivity=0.5):
    return noisy([exact(0.0 if 2 * k >= count else None, conductivity) for k in range(count)])


def error(changes, phantoms):
    truth = np.array([phantom.on(FINE) - 1 for phantom in phantoms])
    found = np.array([MESH.sample(change, FINE.centroids) for change in changes])
    return np.sqrt(np.nansum((found - truth) ** 2 * FINE.volumes) / np.sum(truth**2 * FINE.volumes))


def centre(change):
    weights = np.clip(-change - 0.5 * np.max(-change), 0, None) * MESH.masses("node")
    return weights @ MESH.points / weights.sum()


@cache
def series():
    return ek.reconstruct(MODEL, moving(), reference=exact())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pdipm", "ripgn", "gauss-newton", "mlsqr", "backprojection"])
def test_every_method_follows_an_object_as_its_single_images_do(method):
    frames = moving(4)
    image = ek.reconstruct(MODEL, frames, reference=exact(), method=method)
    single = ek.reconstruct(MODEL, frames[3], reference=exact(), method=method)
    assert image.conductivity.shape == (4, len(MESH.points)) and image.converged
    assert error(image.change[3:], [rod(3 / 8)]) < 1.15 * error([single.change], [rod(3 / 8)])
    turned = np.diff([np.arctan2(*centre(change)[::-1]) for change in image.change[[0, 3]]])
    assert turned == pytest.approx(3 / 8, abs=0.15)


def test_a_frame_starts_from_the_last():
    frames = noisy([exact(0.0)] * 6, 0.001)
    steps = ek.reconstruct(MODEL, frames, reference=exact()).history["frame_iterations"]
    assert steps[[1, 2, 4, 5]].mean() < 0.7 * steps[[0, 3]].mean()


def test_the_images_do_not_depend_on_the_workers():
    image = ek.reconstruct(MODEL, moving(), reference=exact(), workers=2)
    assert_allclose(image.conductivity, series().conductivity, rtol=1e-4)


def test_frames_need_no_reference():
    assert error(ek.reconstruct(MODEL, moving(3)).change, [rod(k / 8) for k in range(3)]) < 0.65


def test_complex_frames():
    bodies = [Phantom(1 + 0.1j, [(Disk((0.4, 0), 0.3), 1 + k * 0.3j)]) for k in (1, 2)]
    frames = noisy([ek.simulate(MODEL, body) for body in bodies], 0.001)
    image = ek.reconstruct(MODEL, frames, reference=ek.simulate(MODEL, 1 + 0.1j))
    found = [MESH.sample(values.imag, [(0.4, 0)])[0] for values in image.conductivity]
    assert_allclose(found, [0.3, 0.6], atol=0.1)


@pytest.mark.parametrize("temporal", [None, "total variation"])
def test_frames_keep_their_bounds_and_lose_their_common_factors(temporal):
    options = {"reference": exact(), "temporal": temporal}
    with pytest.warns(FindingWarning, match="bounds"):
        bounded = ek.reconstruct(MODEL, moving(3), bounds=(0.8, 2), **options)
    assert bounded.conductivity.min() == pytest.approx(0.8, abs=0.01)
    plain, scaled = (
        ek.reconstruct(MODEL, moving(3) * factors, rescale=True, **options).change
        for factors in (1, np.array([[1], [1.3], [0.8]]))
    )
    assert_allclose(scaled, plain, atol=0.03)


@pytest.mark.parametrize("temporal", [None, "kalman", "smoother", "total variation"])
def test_an_electrode_that_dies_for_a_frame_spoils_no_image(temporal):
    frames = moving()
    frames[3, MODEL.protocol.involves(12)] = 0
    with pytest.warns(FindingWarning, match="Electrode 12 .* in frame 3"):
        image = ek.reconstruct(MODEL, frames, reference=exact(), temporal=temporal)
    sound = ek.reconstruct(MODEL, moving(), reference=exact(), temporal=temporal)
    phantoms = [rod(k / 8) for k in range(6)]
    assert error(image.change[3:], phantoms[3:]) < 1.1 * error(sound.change[3:], phantoms[3:])


@pytest.mark.parametrize("same", [True, False])
def test_an_interrupted_run_resumes_with_the_same_frames_only(tmp_path, monkeypatch, same):
    solve, runs = sequence._in_turn, []

    def failing(problems, run):
        runs.append(run)
        if len(runs) == 2:
            raise KeyboardInterrupt
        return solve(problems, run)

    monkeypatch.setattr(sequence, "_in_turn", failing)
    options = {"reference": exact(), "workers": 1, "store": tmp_path / "images.npy"}
    earlier = moving()
    earlier[1] = earlier[1] if same else (earlier[1] + exact()) / 2
    with pytest.raises(KeyboardInterrupt):
        ek.reconstruct(MODEL, earlier, **options)
    image = ek.reconstruct(MODEL, moving(), **options)
    assert len(runs) == 4 - same and isinstance(image.conductivity, np.memmap)
    assert_allclose(image.conductivity, series().conductivity, rtol=1e-4)
    assert [path.name for path in tmp_path.iterdir()] == ["images.npy"]


def test_each_prior_in_time_beats_single_frames():
    frames, truth = sudden(24, 0.85), [Phantom(1.0, [])] * 12 + [rod(0.0, 0.85)] * 12
    errors = {
        name: error(ek.reconstruct(MODEL, frames, reference=exact(), **options).change, truth)
        for name, options in {
            "linear": {"method": "linear"},
            "pdipm": {},
            **{name: {"temporal": name} for name in ("kalman", "smoother", "total variation")},
        }.items()
    }
    assert max(errors["kalman"], errors["smoother"]) < 0.92 * errors["linear"]
    assert errors["total variation"] < min(0.9 * errors["pdipm"], 0.68 * errors["linear"])


@pytest.mark.parametrize("temporal", ["kalman", "smoother", "total variation"])
def test_a_jump_stays_a_jump(temporal):
    image = ek.reconstruct(MODEL, sudden(), reference=exact(), temporal=temporal)
    curve = image.change[:, Disk((0.5, 0), 0.2).distance(MESH.points) < 0].mean(axis=1)
    assert abs(curve[11]) < 0.15 * abs(curve[-1]) and curve[12] < 0.7 * curve[-1] < 0


def test_the_smoother_gives_the_first_frames_of_a_still_body_what_the_last_know():
    frames = noisy([exact(0.0, 0.85)] * 24)
    filtered, smoothed = (
        ek.Reconstructor(MODEL, exact(), temporal=name)(frames) for name in ("kalman", "smoother")
    )
    assert np.linalg.norm(smoothed[0] - smoothed[-1]) < 0.3 * np.linalg.norm(
        filtered[0] - filtered[-1]
    )


def test_the_filter_stays_calm_while_it_learns_the_noise():
    linear = ek.Reconstructor(MODEL, exact(), temporal="kalman")
    for seed in range(6):
        frames = exact(0.0, 0.85) * np.random.default_rng(seed).normal(1, 0.01, (6, 208))
        assert error(linear(frames), [rod(0.0, 0.85)] * 6) < 0.85


def test_the_frames_prior_has_the_reference_round_the_objects():
    frames = noisy([exact(), ek.simulate(MODEL, rod(0.0, 1e-3, 0.45))], 0.002)
    problem = ek.reconstruct(MODEL, frames, reference=exact()).posed.problem
    surroundings = problem.map(np.full(problem.prior.size, problem.prior.mean))
    assert_allclose(surroundings, 1, atol=0.005)


def test_the_kalman_filter_needs_only_the_past():
    linear, frames = ek.Reconstructor(MODEL, exact(), temporal="kalman"), sudden()
    whole, live = linear(frames, 16), linear.live(16)
    assert_allclose(linear(frames[:9], 16), whole[:9], atol=1e-9)
    assert_allclose([live(frame) for frame in frames], whole, atol=1e-9)
    smoother = ek.Reconstructor(MODEL, exact(), temporal="smoother")
    assert np.abs(smoother(frames[:15]) - smoother(frames)[:15]).max() > 1e-3


@pytest.mark.parametrize("temporal", ["kalman", "smoother"])
@pytest.mark.parametrize(
    ("factor", "options"),
    [
        (1 + 0.2j, {}),
        (1, {"rescale": True, "normalise": True}),
        (1, {"pixels": 60, "alpha": 1e-3}),
        (1, {"prior": "noser", "movement": True}),
    ],
)
def test_a_filter_takes_the_linear_method_s_options(temporal, factor, options):
    frames, empty = factor * sudden(), factor * exact()
    changes = ek.reconstruct(
        MODEL, frames, reference=empty, temporal=temporal, **options
    ).change.real
    assert np.linalg.norm(centre(changes[-1]) - (0.5, 0)) < 0.1
    assert np.abs(changes[8]).max() < 0.2 * np.abs(changes[-1]).max()


def test_windows_of_a_long_recording_join(monkeypatch, tmp_path):
    smoother, frames = ek.Reconstructor(MODEL, exact(), temporal="smoother"), sudden(60)
    whole = smoother(frames)
    monkeypatch.setattr(filtering, "_WINDOW", 20)
    monkeypatch.setattr(filtering, "_MARGIN", 15)
    assert_allclose(smoother.stream(frames, tmp_path / "images.npy"), whole, atol=0.05)
    coupled = ek.reconstruct(MODEL, sudden(12), reference=exact(), temporal="total variation")
    monkeypatch.setattr(sequence, "windows", lambda count, *_: filtering.windows(count, 6, 5))
    parts = ek.reconstruct(MODEL, sudden(12), reference=exact(), temporal="total variation")
    assert_allclose(parts.change, coupled.change, atol=0.05)


def test_admm_in_space_and_time_agrees_with_pdipm_on_all_frames_at_once():
    from scipy import sparse

    rng, n, count, alpha, beta = np.random.default_rng(0), 12, 4, 0.8, 0.5
    matrix, slopes = rng.normal(size=(9, n)), sparse.csr_array(np.diff(np.eye(n), axis=0))
    truth = (np.arange(n) > 5) * (np.arange(count) > 1)[:, None] * 1.0
    data = truth @ matrix.T + 0.1 * rng.normal(size=(count, 9))
    norm = ek.inverse.penalties.Absolute()
    each = [Problem(LinearModel(matrix), d, priors.Prior(slopes, norm), alpha=alpha) for d in data]
    found = space_time(each, truth + 0.1, np.full(n, beta), tolerance=1e-9)
    jumps = sparse.kron(np.diff(np.eye(count), axis=0), np.eye(n))
    rows = sparse.vstack([alpha * sparse.kron(np.eye(count), slopes), beta * jumps], "csr")
    model = LinearModel(np.kron(np.eye(count), matrix))
    whole = Problem(model, data.ravel(), priors.Prior(rows, norm), alpha=1.0)
    expected = pdipm(whole, np.zeros(n * count), tolerance=1e-9).unknowns
    assert_allclose(found.unknowns.ravel(), expected, atol=0.01)


def test_readings_are_brought_to_their_mean_time():
    times = np.array([0.0, 0.3, 0.9])
    taken = (np.arange(9)[:, None] + times) ** 4
    expected = np.repeat((np.arange(9) + 0.4)[:, None] ** 4, 3, axis=1)
    assert_allclose(at_one_time(taken, times)[2:-2], expected[2:-2])


@pytest.mark.filterwarnings("ignore:In frame")  # the ends have no neighbours to correct them
@pytest.mark.parametrize("method", ["linear", "pdipm"])
def test_timing_corrects_a_fast_change(method):
    def at(time):  # a weak change is linear in its contrast
        return exact() + np.sin(np.pi * time / 3) * (exact(0.0, 0.8) - exact())

    times = np.arange(8)[:, None] + MODEL.protocol.patterns / 16
    serial, instant = at(times), at(times.mean(axis=1, keepdims=True))
    options = {
        "reference": exact(),
        "method": method,
        "alpha": {"linear": 1e-3, "pdipm": 30}[method],
    }
    options |= {"noise": 0.002 * np.abs(exact())}
    truth = ek.reconstruct(MODEL, instant, **options).change[2:-2]
    plain, timed = (
        np.linalg.norm(ek.reconstruct(MODEL, serial, timing=t, **options).change[2:-2] - truth)
        for t in (None, "patterns")
    )
    assert timed < 0.25 * plain


def test_a_reconstructor_uses_the_timing_as_reconstruct_does(tmp_path):
    options = {"timing": "readings", "method": "linear"}
    expected = ek.reconstruct(MODEL, moving(), reference=exact(), **options).unknowns
    linear = ek.Reconstructor(MODEL, exact(), **options)
    assert_allclose(linear(moving()), expected, atol=1e-9)
    assert_allclose(linear.stream(moving(), tmp_path / "images.npy"), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"temporal": "kalman", "method": "pdipm"}, "linear"),
        ({"temporal": "smoother", "noise_figure": 0.3}, "noise_figure"),
        ({"temporal": "total variation", "data_norm": 1}, "data_norm"),
        ({"temporal": "wiener"}, "kalman"),
        ({"timing": [0.1, 0.2]}, "16 drive patterns"),
        ({"timing": "quick"}, "patterns"),
        ({"method": "linear", "workers": 2}, "workers"),
    ],
)
def test_what_frames_cannot_use_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ek.reconstruct(MODEL, moving(), reference=exact(), **options)


@pytest.mark.parametrize("option", [{"temporal": "kalman"}, {"timing": "patterns"}])
def test_one_frame_is_no_recording(option):
    with pytest.raises(ValueError, match="is for a recording"):
        ek.reconstruct(MODEL, exact(0.0), reference=exact(), **option)
    with pytest.raises(ValueError, match="is for a recording"):
        ek.Reconstructor(MODEL, exact(), **option)(exact(0.0))


@cache
def squeezed():
    mesh = ek.meshes.Mesh(MESH.points * [1.015, 0.985], MESH.cells, MESH.electrodes)
    body = Phantom(1.0, [(Disk((0.3, 0.3), 0.12), 0.7)])
    return ek.simulate(ek.CEM(mesh, MODEL.protocol), body, noise=0.0003)


def test_movement_uncovers_an_object_and_is_reported(tmp_path):
    image = ek.reconstruct(MODEL, squeezed(), reference=exact(), method="linear", movement=True)
    assert np.linalg.norm(centre(image.change) - (0.3, 0.3)) < 0.08 and not image.findings
    assert_allclose(image.movement, MESH.electrode_centers * [0.015, -0.015], atol=0.003)
    image.save(tmp_path / "image.npz")
    assert_array_equal(ek.Image.load(tmp_path / "image.npz").movement, image.movement)


def test_a_squeeze_without_the_option_is_a_finding():
    with pytest.warns(FindingWarning, match="movement=True"):
        image = ek.reconstruct(MODEL, squeezed(), reference=exact(), method="linear")
    assert [finding.kind for finding in image.findings] == ["movement"]


def time_series(path):
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, _ = reader.read_points_cells()
        return points, [reader.read_data(k) for k in range(reader.num_steps)]


def test_a_recording_is_a_time_series_for_paraview(tmp_path):
    series().save(tmp_path / "frames.xdmf")
    points, steps = time_series(tmp_path / "frames.xdmf")
    assert_allclose(points[:, :2], MESH.points)
    assert [step[0] for step in steps] == list(range(6))
    assert_allclose([step[1]["conductivity"] for step in steps], series().conductivity)
    with pytest.raises(ValueError, match=r"image\.frame"):
        series().save(tmp_path / "frames.vtu")


@pytest.mark.parametrize("short", [1, 3000])
def test_a_full_disk_leaves_the_old_file_whole(tmp_path, short):
    resource = pytest.importorskip("resource")
    linear, path = ek.Reconstructor(MODEL, exact()), tmp_path / "images.npy"
    linear.stream(moving(), path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) - short, limits[1]))
    try:
        with pytest.raises(OSError, match="no space"):
            linear.stream(moving()[::-1], path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_killed_run_s_partial_file_is_removed_by_the_next(tmp_path):
    (tmp_path / f".partial-{'0' * 32}.npy").write_bytes(b"cut")
    ek.Reconstructor(MODEL, exact()).stream(moving(), tmp_path / "images.npy")
    assert [path.name for path in tmp_path.iterdir()] == ["images.npy"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ["--method", "pdipm"],
        ["--method", "backprojection"],
        ["--temporal", "total-variation"],
        ["--temporal", "smoother", "--timing", "patterns", "--movement"],
    ],
)
def test_the_command_line_images_a_recording(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    np.save("run.npy", moving(4))
    np.save("empty.npy", exact())
    (tmp_path / "tank.toml").write_text('[mesh]\nshape = "disk"\nsize = 0.2\n')
    given = ["run.npy", "--reference", "empty.npy", "--setup", "tank.toml", "--out", "out"]
    with warnings.catch_warnings(action="ignore"):
        assert main(["reconstruct", *given, "--grid", "20", "--also", "xdmf", *flags]) == 0
    stack = np.load("out/run.frames.npy")
    assert stack.shape == (4, 20, 20) and np.all(stack[:, 8, 14] < stack[:, 8, 5] - 0.03)
    assert len(time_series("out/run.image.xdmf")[1]) == 4
    assert ek.Image.load("out/run.npz").conductivity.ndim == 1
