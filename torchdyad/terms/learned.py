"""Similarities that are learned from the ties.

Each is exp(−‖z_i − z_j‖²) of a learned encoding z. That is 1 for equal nodes and falls towards 0,
so no change of the weights can stand in for a larger γ and dodge its penalty.
"""

import torch
from torch import Tensor, nn

from torchdyad.terms.encoders import Standardize, perceptron
from torchdyad.terms.similarity import GaussianKernel


class LearnedGaussian(GaussianKernel):
    """exp(−Σ_k ((v_ik − v_jk) / s_k)²), with a learned bandwidth s_k for each column."""

    def prepare(self, x: Tensor) -> None:
        self.standardize = Standardize(x)
        self.sharpness = nn.Parameter(torch.full_like(x[0], _unit_scale(self.standardize(x))))

    def encode(self, x: Tensor) -> Tensor:
        return self.standardize(x) * self.sharpness

    @property
    def bandwidths(self) -> Tensor:
        """s_k in each column's own unit. A column that does not matter has a wide one."""
        return self.standardize.scale / self.sharpness.detach().abs()


class Mahalanobis(GaussianKernel):
    """exp(−‖L (v_i − v_j)‖²), with a learned matrix L.

    Args:
        rank: The number of rows of L.
    """

    def __init__(self, rank: int = 2) -> None:
        super().__init__()
        self.rank = rank

    def prepare(self, x: Tensor) -> None:
        self.standardize = Standardize(x)
        start = torch.randn(x.shape[1], self.rank, dtype=x.dtype)
        self.projection = nn.Parameter(start * _unit_scale(self.standardize(x) @ start))

    def encode(self, x: Tensor) -> Tensor:
        return self.standardize(x) @ self.projection


class Neural(GaussianKernel):
    """exp(−‖f(v_i) − f(v_j)‖²), with a learned network f on the standardised columns.

    Args:
        encoder: f, any module from (n, d) to (n, e). By default a perceptron with two hidden layers.
        hidden: The width of the default encoder.
        dimensions: e, for the default encoder.
    """

    def __init__(self, encoder: nn.Module | None = None, hidden: int = 32, dimensions: int = 4) -> None:
        super().__init__()
        self.encoder, self.hidden, self.dimensions = encoder, hidden, dimensions

    def prepare(self, x: Tensor) -> None:
        self.standardize = Standardize(x)
        if self.encoder is None:
            self.default = perceptron(x.shape[1], self.hidden, self.dimensions).to(x.dtype)

    def encode(self, x: Tensor) -> Tensor:
        return (self.default if self.encoder is None else self.encoder)(self.standardize(x))


def _unit_scale(z: Tensor) -> float:
    """The factor that gives ``z`` a total variance of 1, where the kernel is neither flat nor a spike."""
    return float(z.var(0).sum().clamp(min=1e-12) ** -0.5)
