"""Exceptional pairs: those that the tiles get wrong, or leave out.

Tiles sum over all dyads as if no pair were special, with nodes merged or dyads sampled. For each exceptional
pair, a list then takes away what the tiles gave it, and adds its true part.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdyad.data.graph import Graph, distinct_keys, key_pairs, pair_keys
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.sums.partition import Partition
from torchdyad.engine.sums.regions import Plan
from torchdyad.support import thresholds


class Side(NamedTuple):
    """One end of m listed pairs, so that sums by node are those of a compressed sparse matrix.

    Attributes:
        nodes: (r,) the distinct ones, as positions in ``Exceptional.nodes``.
        of_pairs: (m,) which of them each pair has.
        order, starts: (m,) the pairs sorted by that, and (r,) where each node's begin.
    """

    nodes: Tensor
    of_pairs: Tensor
    order: Tensor
    starts: Tensor

    @classmethod
    def of(cls, ends: np.ndarray, device: torch.device) -> "Side":
        nodes, of_pairs, counts = np.unique(ends, return_inverse=True, return_counts=True)
        parts = of_pairs, np.argsort(of_pairs, kind="stable"), np.cumsum(counts) - counts
        return cls(*(torch.from_numpy(each).to(device) for each in (nodes, *map(np.int32, parts))))


class Piece(NamedTuple):
    """Some listed pairs. All but ``sides`` is as in ``Listed``."""

    sides: tuple[Side, Side]
    layers: Tensor
    weights: Tensor
    width: int


class Exceptional(NamedTuple):
    """The nodes at the ends of listed pairs, the pairs on the device, their number, and their net weight."""

    nodes: np.ndarray
    pieces: list[Piece]
    size: int
    weight: float


NO_PAIRS = Exceptional(np.empty(0, np.int64), [], 0, 0.0)


def untiled_nodes(network: Graph) -> np.ndarray:
    """(n,) those with no observed dyad, the closed, and those of blocks that would leave a tile empty."""
    small = (network.partners < thresholds.LISTED_NODES) & (network.n_nodes > thresholds.PACKED_NODES)
    return _silent_nodes(network) | (small & (network.blocks is not None)) | network.closed


def _silent_nodes(network: Graph) -> np.ndarray:
    unobserved = np.bincount(network.unobserved.ravel(), minlength=network.n_nodes)
    return (unobserved == network.partners) & (unobserved > 0)


def exceptional_pairs(basis: Basis, plan: Plan, partition: Partition, dtype: torch.dtype) -> Exceptional:
    network, n = basis.network, basis.network.n_nodes
    answered = ~_silent_nodes(network)
    untiled = network.pairs_of(np.flatnonzero((plan.groups < 0) & answered & ~network.closed))
    listed = (network.unobserved, untiled, network.open_pairs, *(loading.pairs for loading in basis.sparse))
    pairs = key_pairs(distinct_keys(np.concatenate([pair_keys(each, n) for each in listed])), n)
    pairs = pairs[network.are_dyads(pairs) & answered[pairs].all(1)]
    if not len(pairs := pairs[partition.contains(network, pairs)]):
        return NO_PAIRS
    visited, observed = plan.weights(pairs), ~np.isin(pair_keys(pairs, n), pair_keys(network.unobserved, n))
    nodes = np.flatnonzero(np.bincount(pairs.ravel(), minlength=n))
    position, pieces = np.zeros(n, np.int64), []
    position[nodes] = np.arange(len(nodes))
    for chosen, width in _by_width(basis, pairs):
        # A pair's ordinary part and its true one stand in one piece, so that they fall into one minibatch.
        weights = np.r_[-visited[chosen], observed[chosen]]
        kept, some = np.flatnonzero(weights), pairs[chosen]
        layers = basis.layers_of(some, *torch.from_numpy(basis.row_of[some.T]).to(basis.device))
        layers = layers.to(dtype).repeat(1, 2)
        layers[len(basis.dense) :, : len(some)] = 0
        first, second = (Side.of(ends, basis.device) for ends in position[some.T[:, kept % len(some)]])
        layers = layers[:, torch.from_numpy(kept).to(basis.device)]
        pieces += [Piece((first, second), layers, layers.new_tensor(weights[kept]), width)] * bool(len(kept))
    size = sum(len(piece.weights) for piece in pieces)
    return Exceptional(nodes, pieces, size, observed.sum() - visited.sum())


def _by_width(basis: Basis, pairs: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Which pairs make each piece, and how many leading factors hold all that the ends of a pair share."""
    ranks, widths = np.arange(1, 1 + basis.n_factors, dtype=np.int16), np.empty(len(pairs), np.int16)
    for part in basis.pieces(len(pairs)):
        first, second = basis.has_v[basis.row_of[pairs[part].T]]
        widths[part] = ((first & second) * ranks).max(1, initial=0)
    order, start = np.argsort(-widths, kind="stable"), 0
    while start < len(order):
        width = int(widths[order[start]])
        # A large piece has each node many times, but there must be enough for the threads and minibatches.
        stop = (
            start
            + 64
            + max(2**18 // (8 + width + basis.n_layers + basis.y.shape[1]), min(len(pairs) // 8, 2**18))
        )
        yield np.sort(order[start:stop]), width
        start = stop
