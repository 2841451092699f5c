"""Minibatches of dyads: ties, and a uniform sample of the other dyads with its weight."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdyad.data.graph import Graph, pair_keys
from torchdyad.engine.sums.partition import EVERY_DYAD, Partition
from torchdyad.messages import InputError

# Up to this many dyads, an epoch visits each once. Beyond it, those without a tie are sampled.
_MOST_LISTED = 200_000


@dataclass(frozen=True, eq=False)
class Batch:
    """Dyads whose weighted log-probabilities add up to an unbiased estimate of a part of L.

    Attributes:
        pairs: (k, 2) node positions i < j.
        outcomes: (k, sides) their ties.
        weights: (k,) for how many dyads each stands.
    """

    pairs: np.ndarray
    outcomes: np.ndarray
    weights: np.ndarray

    def part(self, which: slice) -> "Batch":
        return Batch(self.pairs[which], self.outcomes[which], self.weights[which])


class Dyads:
    """The observed dyads of one partition, from which batches are drawn in time linear in their size.

    Attributes:
        tied, outcomes: The (m, 2) dyads that hold a tie, and their (m, sides) ties.
        n_ordered: The number of ordered pairs of the whole network that make a dyad.
    """

    def __init__(self, network: Graph, partition: Partition = EVERY_DYAD) -> None:
        self._network = network
        self._partition = partition
        self._node_keys = None if partition.whole else partition.keys(network)
        pairs, outcomes = network.tied_dyads
        inside = self.contains(pairs)
        self.tied = pairs[inside]
        self.outcomes = outcomes[inside, : 1 + network.directed]
        self._not_empty = np.sort(pair_keys(np.concatenate([pairs, network.unobserved]), network.n_nodes))
        self._ends = np.cumsum(network.partners)
        self.n_ordered = int(self._ends[-1])

    def contains(self, pairs: np.ndarray) -> np.ndarray:
        if self._node_keys is None:
            return np.ones(len(pairs), bool)
        return self._partition.holds(*self._node_keys[pairs.T.copy()]).numpy()

    def numbered(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (k, 2) ordered pairs with these numbers, and whether each is one of its dyads without a tie."""
        first = np.searchsorted(self._ends, numbers, side="right")
        pairs = np.stack([first, self._network.partner(first, self._ends[first] - 1 - numbers)], 1)
        keys = pair_keys(pairs, self._network.n_nodes)
        places = np.minimum(np.searchsorted(self._not_empty, keys), len(self._not_empty) - 1)
        return pairs, (self._not_empty[places] != keys) & self.contains(pairs)

    def epoch(self, batches: int, size: int, rng: np.random.Generator) -> Iterator[Batch]:
        """Batches that hold each tie once, and about ``size`` other dyads each. Together they estimate L."""
        ties = np.array_split(rng.permutation(len(self.tied)), batches)
        for chosen, (empty, weight) in zip(ties, self._empty(batches, size, rng), strict=True):
            yield Batch(
                pairs=np.concatenate([self.tied[chosen], empty]),
                outcomes=np.pad(self.outcomes[chosen], ((0, len(empty)), (0, 0))),
                weights=np.r_[np.ones(len(chosen)), np.full(len(empty), weight)],
            )

    def _empty(self, batches: int, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, float]]:
        """For each batch, some dyads without a tie and their weight."""
        if self.n_ordered <= 2 * _MOST_LISTED:
            pairs, is_empty = self.numbered(np.arange(self.n_ordered))
            pairs = pairs[is_empty & (pairs[:, 0] < pairs[:, 1])]
            for part in np.array_split(pairs[rng.permutation(len(pairs))], batches):
                yield part, 1.0
            return
        draws = round(size / self._partition.share)
        for _ in range(batches):
            pairs, is_empty = self.numbered(np.sort(rng.integers(self.n_ordered, size=draws)))
            yield np.sort(pairs[is_empty], 1), self.n_ordered / 2 / (draws * batches)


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
        if size < 2 or not network.n_edges:
            raise InputError("Minibatches need a size of at least 2, and a network with ties.")
        self.network = network
        self.size = size
        self._dyads = Dyads(network)
        self.tied = self._dyads.tied
        self.batches = batches or -(-len(self.tied) // (size // 2))

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        if not 0 <= index < self.batches:
            raise IndexError(index)
        half = self.size // 2
        n_ordered = self._dyads.n_ordered
        tied = self.tied[torch.randint(len(self.tied), (half,)).numpy()]
        drawn, is_empty = self._dyads.numbered(torch.randint(n_ordered, (self.size - half,)).numpy())
        weights = np.r_[np.full(half, len(self.tied) / half), is_empty * (n_ordered / 2 / len(drawn))]
        return torch.from_numpy(np.concatenate([tied, drawn])), torch.from_numpy(weights)
