"""The quasi-Newton update."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", np.ndarray, Tensor)


def secant_terms(
    move: Array, change: Array, predicted: Array, trust: float = 100
) -> list[tuple[float, Array]]:
    """The terms w · v vᵀ that make a matrix map ``move`` to ``change``, and no longer to ``predicted``.

    For a Hessian this is BFGS. With ``move`` and ``change`` exchanged, it updates an inverse Hessian. There
    are none if the curvature seen is not within a factor ``trust`` of that expected: such a ratio is
    rounding, or a jump that says nothing about the place of landing.
    """
    seen = float(change @ move)
    expected = float(predicted @ move)
    if expected > 0 and 1 / trust < seen / expected < trust:
        return [(1 / seen, change), (-1 / expected, predicted)]
    return []


def secant_update(matrix: np.ndarray, move: np.ndarray, change: np.ndarray, trust: float = 100) -> None:
    """Add those terms to a Hessian, in place."""
    for weight, vector in secant_terms(move, change, matrix @ move, trust):
        # Unlike an outer product, this makes no second matrix.
        torch.from_numpy(matrix).addr_(torch.from_numpy(weight * vector), torch.from_numpy(vector))
