"""Deconvolution and fluorescence tomography, with and without priorconditioning.

Arridge, Betcke and Harhanen, "Iterated preconditioned LSQR method for inverse problems on
unstructured grids". The signal's steps and the balls' radius are only in its figures.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from eit_meshes import Graph, disk, extrude
from eitkit.cases.common import Case
from eitkit.common.arrays import Array
from eitkit.forward import Fluorescence, gaussian_blur
from eitkit.inverse import LinearModel, Prior, Problem, iterated_mlsqr, mlsqr, priors
from eitkit.inverse.maps import Linear
from eitkit.inverse.priors.penalties import Absolute, PeronaMalik
from eitkit.linalg.lsqr import Krylov
from eitkit.synthetic import Ball, Noise, Phantom

CENTERS = ((0.0, 10.0, 10.0), (0.0, 12.5, 25.0), (0.0, -10.0, 40.0))
"""Of the three balls, in mm; the cylinder stands on z = 0."""


class Run(NamedTuple):
    """The image, the prior and the number of inner iterations after each outer iteration."""

    images: Array
    priors: Array
    inner: Array

    @property
    def applications(self) -> int:
        """How often A and Aᵀ were each applied."""
        return int(self.inner.sum() + len(self.inner))


def deconvolution() -> tuple[Problem, Array]:
    """Return the problem of 512 blurred samples of steps with 1 % noise, and the true steps."""

    def signal(n: int) -> Array:
        edges, levels = [0.1, 0.25, 0.4, 0.5, 0.7, 0.85], [0, 0.6, 1.0, 0.2, 0.8, 0.4, 0]
        return np.take(levels, np.searchsorted(edges, (np.arange(n) + 0.5) / n))

    blurred = (gaussian_blur(1536, 0.03) @ signal(1536))[1::3]  # on a finer grid: no inverse crime
    prior = priors.differences(Graph.line(512)).replace(penalty=PeronaMalik(0.005))
    model = LinearModel(gaussian_blur(512, 0.03))
    return Problem(model, Noise(snr=40).apply(blurred), prior, 0.0), signal(512)


def optodes(shift: float) -> Array:
    """Return (80, 3) places on five rings, turned by a share of their spacing."""
    turns, heights = np.meshgrid(2 * np.pi * (np.arange(16) + shift) / 16, np.linspace(7, 43, 5))
    return np.column_stack([25 * np.cos(turns.flat), 25 * np.sin(turns.flat), heights.flat])


def fluorescence(*, crime: bool = False, quick: bool = False) -> Case:
    """Return the case of three balls in a cylinder, with 80 sources and 80 detectors.

    Args:
        crime: Make the readings on the same mesh. The paper names only one, so it seems to.
    """

    def on_mesh(size: float) -> Fluorescence:
        mesh = extrude(disk(25, 2, 25, size, edge_size=size), 50)
        return Fluorescence(mesh.replace(electrodes=(), names=None), optodes(0), optodes(0.5), 2.0)

    model = on_mesh(2.6 if quick else 1.64)
    fine = model if crime else on_mesh(2.2 if quick else 1.25)
    truth = Phantom(
        0.0, [(Ball(c, 5.0), h) for c, h in zip(CENTERS, (0.06, 0.1, 0.1), strict=True)]
    )
    readings = Noise(relative=0.01).apply(fine.predict(truth.on(fine.mesh, "node")))
    prior = priors.total_variation(model.mesh.graph("node")).replace(penalty=Absolute(1e-12))
    return Case(Problem(model, readings, prior, 0.0), 0.0, model.mesh, truth)


def dirichlet(case: Case) -> Case:
    """Return a case with the image held at 0 on the surface, as the paper's M holds it.

    The unknowns are then the interior nodes, and the problem's map gives the whole image.
    """
    prior, interior = case.problem.prior, case.mesh.exposures("node") == 0
    embedding = sparse.eye_array(len(interior), format="csc")[:, interior]
    inner = prior.replace(operator=sparse.csr_array(prior.operator @ embedding))
    return replace(case, problem=case.problem.replace(prior=inner, map=Linear(embedding)))


def discrepancy(problem: Problem) -> float:
    """Return the residual norm η δ to stop at, with η = 1.1 and δ 1 % of the readings' norm."""
    return 0.011 * float(np.linalg.norm(problem.readings))


def priorconditioned(problem: Problem, **options: Any) -> Run:
    """Run the paper's Algorithm 3, with the problem's alpha as the damping τ; return a `Run`."""
    images: list[Array] = []
    result = iterated_mlsqr(
        problem,
        0.0,
        discrepancy=discrepancy(problem),
        callback=lambda point: images.append(point.parameters),
        **options,
    )
    return Run(np.array(images[1:]), result.history["prior"][1:], result.history["inner"][:-1])


def stacked_lsqr(problem: Problem, around: Array, **options: Any) -> Krylov:
    """Run LSQR on [A; √τ L], where Lᵀ L is the prior's matrix M at the image `around`."""
    operator, root = problem.at(0.0).jacobian, _root(problem.prior, around, problem.alpha)
    m = len(problem.readings)
    both = LinearOperator(
        (m + root.shape[0], len(around)),
        lambda v: np.append(operator @ v, root @ v),
        lambda w: operator.rmatvec(w[:m]) + root.T @ w[m:],
        dtype=float,
    )
    return mlsqr(both, np.append(problem.readings, np.zeros(root.shape[0])), **options)


def unpriorconditioned(problem: Problem, count: int, most: int = 500) -> Run:
    """Run the paper's baseline: `count` lagged-diffusivity steps by LSQR under rule S2.

    With alpha = 0 that is one run of plain LSQR, under rule S4.
    """
    rule: dict[str, Any] = (
        {"tolerance": 1e-3} if problem.alpha else {"discrepancy": discrepancy(problem)}
    )
    images, inner = [np.zeros(problem.prior.size)], []
    for _ in range(count if problem.alpha else 1):
        run = stacked_lsqr(problem, images[-1], max_iterations=most, **rule)
        images.append(run.solution)
        inner.append(run.iterations)
    mapped, sizes = ([*map(function, images[1:])] for function in (problem.map, problem.prior))
    return Run(np.array(mapped), np.array(sizes), np.array(inner))


def _root(prior: Prior, around: Array, alpha: float) -> sparse.csr_array:
    scale = np.sqrt(prior.term(around, alpha).diffusivity)
    return sparse.diags_array(np.repeat(scale, prior.group)) @ prior.operator
