"""Penalties and proximal optimizers. They know nothing of networks."""

from torchdyad.optim.adam import ProximalAdam
from torchdyad.optim.minibatch import ProximalMinibatch
from torchdyad.optim.newton import ProximalNewton
from torchdyad.optim.penalty import GroupLasso, Lasso, Penalty
from torchdyad.optim.proximal import Objective

__all__ = [
    "GroupLasso",
    "Lasso",
    "Objective",
    "Penalty",
    "ProximalAdam",
    "ProximalMinibatch",
    "ProximalNewton",
]
