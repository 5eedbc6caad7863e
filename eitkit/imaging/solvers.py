"""The solver of each iterative method, and the keywords that it takes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from eitkit import inverse
from eitkit.inverse import Result
from eitkit.inverse.solvers.loop import Limits

Solver = Callable[..., Result]
"""(problem, start, **options) → result."""

SOLVERS: dict[str, tuple[Solver, dict[str, Any]]] = {
    "pdipm": (inverse.pdipm, {"tolerance": 1e-3}),
    "ripgn": (inverse.ripgn, {"tolerance": 1e-3}),
    "gauss-newton": (inverse.gauss_newton, {"tolerance": 1e-4}),
    "mlsqr": (inverse.iterated_mlsqr, {"forcing": 0.3, "inner_iterations": 60}),
}
"""Each iterative method's solver, and the defaults that suit a whitened problem.

A tighter tolerance costs iterations, and changes the image by less than the noise does.
"""


DIRECT = {"dbar": {"radius"}, "backprojection": set[str]()}
"""The methods that solve no posed problem, and the keywords that each takes."""

METHODS = (*SOLVERS, "linear", *DIRECT)


def solver_keywords(method: str) -> set[str]:
    """Return the keywords that a method's solver takes."""
    if method not in SOLVERS:
        return DIRECT.get(method, set())
    parameters = inspect.signature(SOLVERS[method][0]).parameters.values()
    named = {parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY}
    return named | set(Limits.__annotations__) - {"state"}


def require_accepts(solver: Solver, keywords: Mapping[str, Any]) -> None:
    """Refuse a user's solver that could not be called, before any work is done for it."""
    try:
        inspect.signature(solver).bind("problem", "start", **keywords)
    except TypeError as error:
        raise TypeError(
            f"method must take (problem, start) and the options {list(keywords)}: {error}."
        ) from None
