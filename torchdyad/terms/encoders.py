"""Building blocks of the learned similarities and node effects."""

import functools
import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn


class Standardize(nn.Module):
    """Centre and scale each column as in the nodes it was made from, so that units do not matter."""

    mean: Tensor
    scale: Tensor

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", x.mean(0))
        # Scaling a 0/1 column up would let the rarest tags dominate every distance.
        as_is = ((x == 0) | (x == 1)).all(0) | (x.std(0) == 0)
        self.register_buffer("scale", torch.where(as_is, 1.0, x.std(0)))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.scale


def perceptron(inputs: int, hidden: int, outputs: int) -> nn.Module:
    """A network with two hidden layers."""
    return nn.Sequential(
        nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU(), nn.Linear(hidden, outputs)
    )


def is_learned(module: nn.Module) -> bool:
    """Whether the module has weights to train."""
    return any(parameter.requires_grad for parameter in module.parameters())


def takes_ties(function: Callable) -> bool:
    """Whether a method of node features has a second argument for the ties."""
    return _takes_ties(getattr(function, "__func__", function))


@functools.lru_cache(256)
def _takes_ties(method: Callable) -> bool:
    others = list(inspect.signature(method).parameters.values())[2:]
    if not others or others[0].kind is not inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return others[0].name == "edge_index" or others[0].default is inspect.Parameter.empty
