"""The papers' problems at their own sizes."""

import numpy as np

from common import isolated, report, timed
from eitkit.cases import norms, relaxation
from eitkit.inverse import gauss_newton, pdipm, ripgn


def interior_point():
    tank = norms.Tank()
    readings = tank.readings(norms.INCLUSIONS, 0.02, 4)
    for name, alpha in [("L2-L2", 0.3), ("L1-L2", 0.1), ("L2-L1", 0.3), ("L1-L1", 0.03)]:
        problem, solver = (
            tank.problem(readings, name, alpha),
            gauss_newton if name == "L2-L2" else pdipm,
        )
        runs = [timed(lambda: solver(problem, 100.0, tolerance=1e-3)) for _ in range(5)]  # noqa: B023
        step = np.median([np.diff(result.history["seconds"]).mean() for _, result in runs])
        if name == "L2-L2":
            baseline = step
        yield [
            name,
            runs[0][1].iterations,
            np.median([t for t, _ in runs]),
            1e3 * step,
            step / baseline,
        ]


def race(name, case):
    """The default against the paper's configuration at its best relaxation."""
    ripgn(case.problem, case.start, max_iterations=1)
    theirs = relaxation.as_in_paper(case, 0.75)
    ours = ripgn(case.problem, case.start, tolerance=1e-6)  # so that it does not stop short
    level = ours.history["seconds"][ours.history["objective"] <= theirs.objective].min(
        initial=np.inf
    )
    spent = theirs.history["seconds"][theirs.history["objective"] <= theirs.objective].min()
    return [name, theirs.objective, spent, level, spent / level]


def solved(make, *arguments):
    case = make(*arguments)
    seconds, result = timed(lambda: ripgn(case.problem, case.start))
    assert result.converged
    floor = case.error(case.truth.on(case.mesh, "node"))
    return [
        f"{case.mesh.n_nodes:,}",
        result.iterations,
        seconds,
        100 * case.error(result.unknowns),
        100 * floor,
    ]


if __name__ == "__main__":
    header = ["Norms", "Iterations", "Seconds", "Iteration, ms", "Over Gauss–Newton's"]
    report("PD-IPM on 489 pixels", header, interior_point())
    header = ["Case", "Our objective", "Paper's configuration, s", "Default, s", "Ratio"]
    tanks = {3: relaxation.scaled_tank(3), 8: relaxation.scaled_tank(8, conductive=0.04)}
    report("Time to one objective", header, [race(*item) for item in tanks.items()])
    runs = {
        3: isolated(solved, relaxation.scaled_tank, 3),
        6: isolated(solved, relaxation.scaled_cylinder),
    }
    header = [
        "Case",
        "Nodes",
        "Iterations",
        "Seconds",
        "Error %",
        "Truth on the mesh %",
        "Peak, GB",
    ]
    report(
        "RIPGN's default", header, [[number, *row, peak] for number, (row, peak) in runs.items()]
    )
