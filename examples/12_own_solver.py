"""
Your own solver
===============

``method=`` also takes a function. It gets the problem, with the whitened readings, the prior and
its weight in it, and any keyword that ``reconstruct`` does not know. So a new method can be
compared with ours on equal terms. This one is Gauss–Newton with lagged diffusivity.
"""

import numpy as np
from matplotlib import pyplot

import eitkit as ek
from eitkit.synthetic import Disk, Phantom


def lagged_diffusivity(problem, start, tolerance=1e-3):
    problem = problem.smoothed()  # √(t² + β) in place of |t|
    point, converged = problem.at(start), False
    objectives = [point.objective]
    while not converged and len(objectives) <= 50:
        jacobian = problem.mix @ point.reduced_jacobian  # of the whitened residual
        hessian = jacobian.T @ jacobian + problem.alpha * problem.prior.hessian(point.unknowns)
        step = -np.linalg.solve(hessian, point.gradient)
        while (trial := problem.at(point.unknowns + step)).objective > point.objective:
            step /= 2
        converged = point.objective - trial.objective < tolerance * point.objective
        point = trial
        objectives.append(point.objective)
    return ek.inverse.Result(
        unknowns=point.unknowns,
        parameters=point.parameters,
        alpha=problem.alpha,
        converged=converged,
        reason="the objective has settled" if converged else "it took 50 steps",
        history={"objective": np.array(objectives)},
    )


model = ek.CEM(ek.meshes.disk(), ek.protocols.adjacent(16), basis="node")
phantom = Phantom(1.0, [(Disk((0.4, 0.3), 0.25), 0.3), (Disk((-0.4, -0.2), 0.25), 3.0)])
readings = ek.simulate(model, phantom, noise=0.003)
images = {
    "lagged diffusivity": ek.reconstruct(
        model, readings, method=lagged_diffusivity, tolerance=1e-4
    ),
    "PD-IPM": ek.reconstruct(model, readings),
}

figure, axes = ek.plot.panels(1, 3)
for ax, (name, image) in zip(axes, images.items(), strict=False):
    image.plot(ax=ax, title=name, limits=(0.25, 4))
ek.plot.history(images, ax=axes[2])
pyplot.show()
