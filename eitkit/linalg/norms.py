"""The norm of an operator that can only be applied."""

from typing import Any

import numpy as np


def operator_norm(operator: Any) -> float:
    """Return the largest singular value, by the power method, rounded up by 1 %."""
    vector, norm = np.random.default_rng(0).normal(size=operator.shape[1]), 0.0
    for _ in range(200):
        vector = operator.T @ (operator @ (vector / np.linalg.norm(vector)))
        previous, norm = norm, float(np.sqrt(np.linalg.norm(vector)))
        if norm - previous <= 1e-5 * norm:
            break
    return 1.01 * norm
