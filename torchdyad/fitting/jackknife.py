"""Residuals of counts as if each dyad had been left out of the fit."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdyad.engine.families import Family

_MOST_LEVERAGE = 0.8


class Leverage(NamedTuple):
    """How closely a fit follows single counts, from the variances (p, p) of θ and (n, sides) of effects."""

    terms: np.ndarray
    nodes: np.ndarray | None

    def inflation(self, family: Family, ends: Tensor, designs: Tensor, means: Tensor) -> Tensor:
        """(m, 1): by about how much these dyads' residuals would grow if each were left out of the fit."""
        terms = designs.new_tensor(self.terms)
        total = 0 * means[0]
        for part, (sender, receiver) in zip(family.by_tie(means), (ends, ends.flip(0)), strict=False):
            scores = (designs * part).sum(0)
            mean = part[0].clamp(min=1e-9 * means[0] + 1e-300)
            total += (scores @ terms * scores).sum(1, keepdim=True) / mean
            if self.nodes is not None:
                nodes = designs.new_tensor(self.nodes)
                total += part[0] * (nodes[sender, :1] + nodes[receiver, -1:]) / family.sides
        return 1 / (1 - total.clamp(0, _MOST_LEVERAGE))
