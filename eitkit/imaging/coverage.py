"""Which part of a body the readings say next to nothing about."""

import numpy as np
from scipy.spatial.distance import cdist

from eit_meshes import Graph
from eitkit.common.arrays import Array
from eitkit.imaging.posing import Posed
from eitkit.inverse import Pixels, Point
from eitkit.linalg.threads import serial_blas

_PIXELS = 200
# The log conductivity is taken as a random field with this correlation length, and with the smooth
# image's variance, up to 1. It is judged by its means over this width. Both are shares of the
# body's extent.
_CORRELATION, _WIDTH = 0.25, 0.15
# A place is unseen if the readings leave this share of that mean's variance. In 3D, what a ring
# cannot tell between above and below is up to a half by itself.
_UNSEEN = {2: 0.25, 3: 0.55}


def unseen(posed: Posed, unknowns: Array) -> Array:
    """Return flags for the cells or nodes that the readings hardly see through an image."""
    assert posed.errors is not None
    variance = min(float(np.cov(posed.errors.smooth_image, aweights=posed.graph.masses)), 1)
    with serial_blas():
        left = _variance_left(Point(posed.problem, unknowns), posed.graph, variance)
    pixels = posed.errors.unknowns.pixels
    return (left if pixels is None else pixels.matrix @ left) > _UNSEEN[posed.graph.dim]


def _variance_left(point: Point, graph: Graph, variance: float) -> Array:
    """Return for each unknown the posterior variance of the mean round it, over the prior one."""
    problem, pixels = point.problem, Pixels(graph, min(_PIXELS, len(graph)))
    chain = problem.map.derivative(point.unknowns) @ pixels.matrix
    signals = problem.weigh(point.evaluation.jacobian(chain))
    places = pixels.graph.positions / graph.extent
    distances = cdist(places, places)
    prior = variance * np.exp(-distances / _CORRELATION)
    posterior = np.linalg.solve(np.eye(len(prior)) + prior @ (signals.T @ signals), prior)
    means = np.exp(-((distances / _WIDTH) ** 2) / 2) * pixels.graph.masses
    before, after = (np.einsum("ij,ij->i", means @ each, means) for each in (prior, posterior))
    return (after / before)[pixels.labels]
