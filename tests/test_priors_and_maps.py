import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import eitkit as ek
from checks import taylor_order
from eitkit import inverse
from eitkit.calibration.unknowns import Unknowns
from eitkit.inverse import Pixels, maps, penalties, priors
from eitkit.linalg import NormalSolver
from eitkit.segmentation.levelset import Layers, LevelSet

MESH = ek.meshes.disk(1, 8, size=0.15)
SOLID = ek.meshes.extrude(MESH, 1.0, 4)
GRAPHS = {"cell": MESH.graph("cell"), "node": MESH.graph("node")}
GRAPHS["pixel"] = Pixels(GRAPHS["cell"], 60).graph


@pytest.mark.parametrize("mesh", [MESH, SOLID])
def test_nodal_priors_are_integrals_of_the_slope(mesh):
    graph, values = mesh.graph("node"), mesh.points[:, :2] @ [3, 4]
    assert priors.total_variation(graph)(values) == pytest.approx(5 * mesh.volumes.sum())
    assert priors.smoothness(graph)(values) == pytest.approx(12.5 * mesh.volumes.sum())


def test_total_variation_of_a_step_is_its_area():
    upper = SOLID.centroids[:, 2] > 0.5
    graph, area = SOLID.graph("cell"), MESH.volumes.sum()
    assert priors.total_variation(graph)(2.0 * upper) == pytest.approx(2 * area)
    assert priors.total_variation(Pixels(graph, upper).graph)(np.array([0, 2.0])) == pytest.approx(
        2 * area
    )


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_what_each_prior_leaves_free(graph):
    x, ones = graph.positions[:, 0], np.ones(len(graph))
    step, bumpy = 1.0 * (x > 0), np.cos(9 * x)
    for prior, free in [
        (priors.differences(graph, weighted=True), ones),
        (priors.laplacian(graph), ones),
        (priors.second_differences(graph), ones),
        (priors.gaussian_high_pass(graph), ones),
        (priors.total_variation(graph, free=x > 0), step),
        (priors.subspace(priors.principal_basis([x, ones, x + ones], 2)), 3 * x - 1),
        (priors.barrier(graph, 0.0, 1.0), step),
    ]:
        assert prior(free) < 1e-12 * prior(bumpy)
    relaxed = priors.anisotropic(graph, np.outer(ones, [1, 0]))
    assert relaxed(x) < 0.5 * relaxed(graph.positions[:, 1])


def test_random_field_priors_have_their_deviations():
    graph = GRAPHS["node"]
    center = np.linalg.norm(graph.positions, axis=1).argmin()
    for prior in (priors.gaussian_kernel(graph, 0.3, 2.0), priors.matern(graph, 0.2, 2.0)):
        covariance = np.linalg.inv(sparse.csr_array(prior.hessian()).toarray())
        assert np.sqrt(covariance[center, center]) == pytest.approx(2, rel=0.1)


def test_noser_is_the_diagonal_of_the_normal_matrix():
    jacobian = np.random.default_rng(0).normal(size=(3, 5))
    assert_allclose(priors.noser(jacobian).hessian().diagonal(), np.diag(jacobian.T @ jacobian))


@pytest.mark.parametrize(
    "penalty",
    [
        penalties.Square(),
        penalties.Absolute(0.1),
        penalties.PeronaMalik(0.5),
        penalties.PeronaMalikExponential(0.5),
        penalties.Barrier(),
    ],
)
def test_derivatives_of_penalties(penalty):
    t, h = np.array([-1.3, -0.2, 0.1, 0.9]), 1e-4
    assert_allclose(
        t * penalty.diffusivity(t), (penalty(t + h) - penalty(t - h)) / (2 * h), atol=1e-6
    )
    assert_allclose(
        penalty.curvature(t), (penalty(t + h) - 2 * penalty(t) + penalty(t - h)) / h**2, atol=1e-5
    )


def test_derivatives_of_maps():
    rng = np.random.default_rng(0)
    radii = np.linalg.norm(MESH.points, axis=1)
    level = np.concatenate([0.5 - radii, [1.0, -2.0], 0.3 - radii, [0.7, 0.1]])
    sides = 1 * (MESH.centroids[:, 0] > 0)
    shapes = Layers([LevelSet(MESH, sides, 2), LevelSet(MESH, 0 * sides, 1)], 2.0)
    chain = maps.Interpolation(MESH, SOLID) @ maps.Resistivity() @ maps.Log(2.0)
    for image, point in [(shapes, level), (chain, rng.normal(size=MESH.n_nodes))]:
        v = 0.1 * rng.normal(size=len(point))
        assert taylor_order(image, point, v, image.derivative(point) @ v) > 1.9


def test_a_2d_image_under_a_3d_model_is_the_2d_model():
    protocol, values = ek.protocols.adjacent(8), 2 + MESH.points[:, 0]
    flat, solid = (ek.CEM(mesh, protocol, 0.1, basis="node") for mesh in (MESH, SOLID))
    assert_allclose(
        solid.predict(maps.Interpolation(MESH, SOLID)(values)), flat.predict(values), rtol=2e-3
    )


@pytest.mark.parametrize("mesh", [MESH, SOLID])
def test_pixels_are_connected_compact_and_alike(mesh):
    pixels = Pixels(mesh.graph("cell"), 30)
    inner = mesh.neighbours[np.ptp(pixels.labels[mesh.neighbours], axis=1) == 0]
    links = sparse.coo_array((np.ones(len(inner)), inner.T), (mesh.n_cells,) * 2)
    assert connected_components(links, directed=False)[0] == len(pixels.graph) == 30
    sizes = pixels.graph.masses
    assert sizes.max() < 2.5 * sizes.min()
    reach = np.linalg.norm(mesh.centroids - pixels.graph.positions[pixels.labels], axis=1)
    assert reach.max() < 1.3 * sizes.mean() ** (1 / mesh.dim)


def test_held_values_keep_their_last_digit_at_any_level(model):
    rim = np.linalg.norm(model.mesh.points, axis=1) > 0.85
    unknowns = Unknowns.of(model, Pixels(model.mesh.graph("node"), 9, np.where(rim, 0.7, np.nan)))
    for level in np.linspace(0.5, 2, 40):
        assert (unknowns.about(np.where(rim, 0.7, level)).uniform(1.0)[rim] == 0.7).all()


def test_fixed_regions_stay_fixed(model, readings):
    rim = np.linalg.norm(model.mesh.points, axis=1) > 0.85
    pixels = Pixels(model.mesh.graph("node"), 60, np.where(rim, 1.0, np.nan))
    image = ek.reconstruct(model, readings, pixels=pixels)
    assert (image.conductivity[rim] == 1).all()
    assert image.conductivity.min() < 0.5 < 2 < image.conductivity.max()


def test_two_phases_keeps_only_the_undecided_apart():
    pixels = inverse.two_phases(ek.meshes.Graph.line(6), [1, 1.1, 2.8, 3.2, 4.9, 5])
    assert pixels.labels.tolist() == [0, 0, 2, 3, 1, 1]


def test_sparse_plus_low_rank_with_free_constants():
    rng, matrix = np.random.default_rng(0), priors.smoothness(GRAPHS["cell"]).hessian()
    core, rhs = rng.normal(size=(9, MESH.n_cells)), rng.normal(size=MESH.n_cells)
    found = NormalSolver().inverse(matrix, np.eye(9), core)(rhs)
    assert_allclose(found, np.linalg.solve(matrix + core.T @ core, rhs), atol=1e-5)


@pytest.mark.parametrize("basis", ["cell", "node"])
def test_the_default_prior_charges_an_edge_alike_in_all_directions(basis):
    mesh = ek.meshes.disk(size=0.04, edge_size=0.04)
    graph, costs = mesh.graph(basis), []
    plain = priors.unitless(priors.total_variation(graph), graph)
    for angle in np.radians([0, 15, 30]):
        heights = graph.positions @ [np.cos(angle), np.sin(angle)] - 0.011
        edge = np.clip(heights / 0.04, -0.5, 0.5)  # as sharp as the mesh allows
        costs.append([prior(edge) for prior in (priors.edge_preserving(graph), plain)])
    own, other = np.ptp(costs, axis=0) / np.mean(costs, axis=0)
    assert own < min(0.04, 0.6 * other)
    assert np.mean(costs, axis=0)[0] == pytest.approx(2 / graph.extent, rel=0.07)
