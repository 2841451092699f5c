"""The base class of node effects, and the built-in ones."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchdyad.terms.encoders import Standardize, perceptron


class NodeEffect(nn.Module):
    """One number for each node. A subclass needs only ``forward``; one with parameters is learned."""

    def forward(self, x: Tensor) -> Tensor:
        """(n, d) → (n,)."""
        raise NotImplementedError(f"{type(self).__name__} must implement forward(x).")

    def prepare(self, x: Tensor) -> None:
        """Look at all nodes' features (n, d), once, before the fit."""


class Value(NodeEffect):
    """The column itself, in its own unit, and not centred unless an ``origin`` is given."""

    def __init__(self, origin: float = 0.0) -> None:
        super().__init__()
        self.origin = origin

    def forward(self, x: Tensor) -> Tensor:
        return x.squeeze(1) - self.origin


class Norm(NodeEffect):
    """The Euclidean norm of the columns; for one column, its absolute value."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x, dim=1)


class ByLevel(NodeEffect):
    """From the indicators of some levels, one of ``values`` for each, or else ``otherwise``."""

    def __init__(self, values: list[float], otherwise: float = 0.0) -> None:
        super().__init__()
        self.values = list(values)
        self.otherwise = otherwise

    def forward(self, x: Tensor) -> Tensor:
        return x @ (x.new_tensor(self.values) - self.otherwise) + self.otherwise


class Function(NodeEffect):
    """A plain callable from (n, d) to (n,) or (n, 1)."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return torch.as_tensor(self.function(x), dtype=x.dtype, device=x.device).squeeze(-1)


class Neural(NodeEffect):
    """tanh(f(v)), with a learned network f. The bound keeps f from dodging the penalty on its effect.

    Args:
        encoder: f, any module from (n, d) to (n, 1). By default a perceptron with two hidden layers.
        hidden: The width of the default encoder.
    """

    def __init__(self, encoder: nn.Module | None = None, hidden: int = 32) -> None:
        super().__init__()
        self.encoder = encoder
        self.hidden = hidden

    def prepare(self, x: Tensor) -> None:
        self.standardize = Standardize(x)
        if self.encoder is None:
            self.default = perceptron(x.shape[1], self.hidden, 1).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        encoder = self.default if self.encoder is None else self.encoder
        return torch.tanh(encoder(self.standardize(x))).squeeze(1)
