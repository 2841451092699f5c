"""What a model is: the module that holds θ and the A_c, its effects, and its parameters."""

from torchdyad.compat.likelihood import Likelihood
from torchdyad.model.module import DyadModel

__all__ = ["DyadModel", "Likelihood"]
