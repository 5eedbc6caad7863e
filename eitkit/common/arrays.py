"""The array types that annotations use."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

Matrix = Any
"""A dense or a SciPy sparse matrix."""
