"""The module that holds θ and the A_c, and the likelihood of a network under it."""

from torchdyad.model.likelihood import Likelihood
from torchdyad.model.model import DyadModel

__all__ = ["DyadModel", "Likelihood"]
