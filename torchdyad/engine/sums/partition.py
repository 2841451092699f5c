"""Random parts of the dyads, decided pair by pair so that no list of them is ever held."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdyad.data.graph import Graph


@dataclass(frozen=True)
class Partition:
    """One part of a random partition: the dyads whose pseudo-random number in [0, 1) is in ``spans``.

    The number depends on the seed and the two ids alone, so not on node order, tiles or device.
    """

    seed: int = 0
    spans: tuple[tuple[float, float], ...] = ((0.0, 1.0),)

    @property
    def whole(self) -> bool:
        return self.spans == ((0.0, 1.0),)

    @property
    def share(self) -> float:
        """Its expected share of all dyads."""
        return sum(high - low for low, high in self.spans)

    def split(self, start: float, stop: float) -> tuple["Partition", "Partition"]:
        """The part of this one-span partition between two fractions of it, and the rest."""
        ((low, high),) = self.spans
        cut = low + start * (high - low)
        end = high - (1 - stop) * (high - low)
        rest = tuple(span for span in ((low, cut), (end, high)) if span[0] < span[1])
        return Partition(self.seed, ((cut, end),)), Partition(self.seed, rest)

    def keys(self, network: Graph) -> Tensor:
        """An odd random 64-bit number for each node. The copies of a person share it."""
        labels = network.persons.labels
        keys = np.random.default_rng(self.seed).integers(-(2**63), 2**63, len(labels)) | 1
        return torch.from_numpy(keys[np.argsort(np.argsort(labels.to_numpy(str)))][network.person])

    def contains(self, network: Graph, pairs: np.ndarray) -> np.ndarray:
        """(m,) whether it holds each of (m, 2) dyads, on the host."""
        if self.whole:
            return np.ones(len(pairs), bool)
        return self.holds(*self.keys(network)[pairs.T.copy()]).numpy()

    def holds(self, first: Tensor, second: Tensor) -> Tensor:
        """Whether the dyads between nodes with these keys are in it. The two broadcast."""
        draw = (first * second) >> 32  # the top half of a product that wraps around
        inside = torch.zeros_like(draw, dtype=torch.bool)
        for low, high in self.spans:
            inside |= (draw >= round((low - 0.5) * 2**32)) & (draw < round((high - 0.5) * 2**32))
        return inside


EVERY_DYAD = Partition()
