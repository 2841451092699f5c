"""Similarities that are learned from the ties.

Each is exp(−‖z_i − z_j‖²) of a learned encoding z. That is 1 for equal nodes and falls towards 0,
so no change of the weights can stand in for a larger γ and dodge its penalty.
"""

import torch
from torch import Tensor, nn

from torchdyad.terms.encoders import Standardize, perceptron, takes_ties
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


class Projecting(GaussianKernel):
    """One that begins with a linear map of the columns, which learning can point somewhere before it starts.

    Attributes:
        rank: How many directions it can take; 0 for none.
    """

    standardize: Standardize
    rank: int

    @property
    def first_layer(self) -> nn.Parameter:
        """The weights of that map."""
        raise NotImplementedError

    def initialize(self, directions: Tensor) -> Tensor:
        """Make z the standardised columns times (d, k) ``directions``. Returns the first weights in use."""
        raise NotImplementedError

    # The names under which these two were released.
    inlet = property(lambda self: self.first_layer)

    def aim(self, directions: Tensor) -> Tensor:
        return self.initialize(directions)


class Mahalanobis(Projecting):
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

    @property
    def first_layer(self) -> nn.Parameter:
        return self.projection

    @torch.no_grad()
    def initialize(self, directions: Tensor) -> Tensor:
        self.projection.mul_(0.01)[:, : directions.shape[1]] = directions
        return (directions != 0).any(1, keepdim=True).expand_as(self.projection)


class Neural(Projecting):
    """exp(−‖f(v_i) − f(v_j)‖²), with a learned network f on the standardised columns.

    Args:
        encoder: f, any module from (n, d) to (n, e). By default a perceptron with two hidden layers. One that
            takes (x, edge_index), as PyTorch Geometric's do, sees the ties.
        hidden: The width of the default encoder.
        dimensions: e, for the default encoder.
    """

    def __init__(self, encoder: nn.Module | None = None, hidden: int = 32, dimensions: int = 4) -> None:
        super().__init__()
        self.encoder = encoder
        self.hidden = hidden
        self.dimensions = dimensions
        self.rank = min(dimensions, hidden // 2) * (encoder is None)

    def prepare(self, x: Tensor) -> None:
        self.standardize = Standardize(x)
        if self.encoder is None:
            self.default = perceptron(x.shape[1], self.hidden, self.dimensions).to(x.dtype)

    @property
    def sees_ties(self) -> bool:
        if type(self).encode is not Neural.encode:
            return super().sees_ties
        return self.encoder is not None and takes_ties(self.encoder.forward)

    def encode(self, x: Tensor, *ties: Tensor) -> Tensor:
        encoder = self.default if self.encoder is None else self.encoder
        return encoder(self.standardize(x), *ties)

    @property
    def first_layer(self) -> nn.Parameter:
        return next(self.default.parameters())

    @torch.no_grad()
    def initialize(self, directions: Tensor) -> Tensor:
        # silu(a) − silu(−a) = a, so a pair of units in each layer carries one direction through unchanged.
        first, second, last = (layer for layer in self.default.modules() if isinstance(layer, nn.Linear))
        k = directions.shape[1]
        both = torch.cat([torch.eye(k), -torch.eye(k)]).to(directions)
        first.weight[: 2 * k] = both @ directions.T
        first.bias[: 2 * k] = 0
        second.bias[: 2 * k] = 0
        second.weight[: 2 * k] = 0
        second.weight[: 2 * k, : 2 * k] = both @ both.T
        last.weight.mul_(0.01)[:k, : 2 * k] = both.T
        return (directions != 0).any(1).expand_as(first.weight)


def _unit_scale(z: Tensor) -> float:
    """The factor that gives ``z`` a total variance of 1, where the kernel is neither flat nor a spike."""
    return float(z.var(0).sum().clamp(min=1e-12) ** -0.5)
