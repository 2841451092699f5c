"""The interface of the effects that are found anew at each θ."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from torchdyad.engine.latent.effects import Effects, S
from torchdyad.engine.sums.observed import Observed

NODES = "nodes"
BLOCKS = "blocks"
"""The names of the covariances of the nodes' effects, and of the blocks' intercepts."""


class Posterior(NamedTuple):
    """The effects given θ, and how they bear on k of its terms.

    Attributes:
        modes, variances: (n, s).
        response: (k, s, n) dr/dθ, on the device.
        information: (k, k), with the effects integrated out.
        absorbed: (k, k), the variance that the nodes' sums of scores lose as the effects are fitted.
        leverage: As in ``Information``.
        blocks: Any intercepts of blocks, which ``modes`` include: (B,) modes and variances, (k, B) response.
    """

    modes: np.ndarray
    variances: np.ndarray
    response: Tensor
    information: np.ndarray
    absorbed: np.ndarray
    leverage: Tensor
    blocks: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None


class UnknownEffects(Effects[S]):
    """Effects that −L is integrated or minimised over: random ones of nodes or of blocks, or fixed ones."""

    @property
    def priors(self) -> dict[str, np.ndarray]:
        """By name, the covariances that are to be estimated, at their present values."""
        return {}

    def with_priors(self, priors: Mapping[str, np.ndarray]) -> Self:
        """The same kind of effects with other covariances."""
        return self

    def informed(self, ties: Observed, state: S, accuracy: float) -> S:
        """The state with the information at its own θ, to a relative ``accuracy``."""
        raise NotImplementedError

    def modes(self, ties: Observed, state: S, accuracy: float) -> np.ndarray:
        """(n, sides): the likeliest amounts that the nodes add to their ties, at the θ of ``state``."""
        raise NotImplementedError

    def posterior(self, ties: Observed, state: S, modes: np.ndarray, support: np.ndarray) -> Posterior:
        """The uncertainty of the effects around their ``modes``, and how it bears on the terms in
        ``support``.
        """
        raise NotImplementedError
