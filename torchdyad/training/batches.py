"""Minibatches of dyads for a loop of one's own."""

import numpy as np
import torch
from torch import Tensor

from torchdyad.data.graph import Graph, pair_keys
from torchdyad.messages import InputError


class DyadBatches(torch.utils.data.Dataset):
    """Random minibatches, each (positions (size, 2), weights (size,)). Torch's seed fixes them.

    Half of a batch are dyads with a tie, which a plain sample of a sparse network would hardly hold. The
    weights make ``(weights * model.log_prob(network, positions=positions)).sum()`` an unbiased estimate of L.

    Args:
        batches: How many make an epoch. By default as many as it takes to see each tie about once.

    Example:
        >>> loader = DataLoader(DyadBatches(network, 1024), batch_size=None)
    """

    def __init__(self, network: Graph, size: int = 1024, batches: int | None = None) -> None:
        self.network, self.size, self.tied = network, size, network.tied_dyads[0]
        if size < 2 or not len(self.tied):
            raise InputError("Minibatches need a size of at least 2, and a network with ties.")
        self.batches = batches or -(-len(self.tied) // (size // 2))
        self._others = np.sort(pair_keys(np.concatenate([self.tied, network.unobserved]), network.n_nodes))
        self._ends = np.cumsum(network.partners)

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        if not 0 <= index < self.batches:
            raise IndexError(index)
        network, half = self.network, self.size // 2
        tied = self.tied[torch.randint(len(self.tied), (half,)).numpy()]
        draws = torch.randint(int(self._ends[-1]), (self.size - half,)).numpy()
        first = np.searchsorted(self._ends, draws, side="right")
        drawn = np.stack([first, network.partner(first, self._ends[first] - 1 - draws)], 1)
        keys = pair_keys(drawn, network.n_nodes)
        empty = self._others[np.minimum(np.searchsorted(self._others, keys), len(self._others) - 1)] != keys
        weights = np.r_[np.full(half, len(self.tied) / half), empty * (self._ends[-1] / 2 / len(drawn))]
        return torch.from_numpy(np.concatenate([tied, drawn])), torch.from_numpy(weights)
