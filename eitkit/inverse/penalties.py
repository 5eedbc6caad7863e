"""Penalties ρ(t) on the length t of a residual, a difference or a gradient."""

from eitkit.inverse.priors.penalties import *  # noqa: F403
from eitkit.inverse.priors.penalties import __all__ as __all__
