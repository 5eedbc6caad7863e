"""Step rules: how far to go along a direction. Every point they try is within the bounds."""

from eitkit.inverse.solvers.steps import *  # noqa: F403
from eitkit.inverse.solvers.steps import __all__ as __all__
