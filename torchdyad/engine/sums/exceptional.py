"""Exceptional pairs: those that the tiles get wrong, or leave out.

Tiles sum over all dyads as if no pair were special, with nodes merged or dyads sampled. For each exceptional
pair, a list then takes away what the tiles gave it, and adds its true part.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdyad.data.graph import Graph, distinct_keys, key_pairs, pair_keys
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.shared import SharedFactors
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
    shared: SharedFactors | None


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
    """The pairs of a ``partition`` that the tiles of a ``plan`` get wrong or leave out, in pieces."""
    network = basis.network
    n = network.n_nodes
    pairs = _listed_pairs(basis, plan, partition)
    if not len(pairs):
        return NO_PAIRS
    visited = plan.weights(pairs)
    observed = ~np.isin(pair_keys(pairs, n), pair_keys(network.unobserved, n))
    nodes = np.flatnonzero(np.bincount(pairs.ravel(), minlength=n))
    position = np.zeros(n, np.int64)
    position[nodes] = np.arange(len(nodes))
    factors = sparse.csr_array(basis.v.to(dtype).numpy()) if basis.has_sparse_factors else None

    pieces = []
    for chosen, width in _by_width(basis, pairs) if factors is None else _in_runs(basis, len(pairs)):
        # A pair's ordinary part and its true one stand in one piece, so that they fall into one minibatch.
        weights = np.r_[-visited[chosen], observed[chosen]]
        kept = np.flatnonzero(weights)
        if not len(kept):
            continue
        some = pairs[chosen]
        layers = basis.layers_of(some, *torch.from_numpy(basis.row_of[some.T]).to(basis.device))
        layers = layers.to(dtype).repeat(1, 2)
        layers[len(basis.dense) :, : len(some)] = 0
        layers = layers[:, torch.from_numpy(kept).to(basis.device)]
        ends = some[kept % len(some)]
        first, second = (Side.of(each, basis.device) for each in position[ends.T])
        shared = None if factors is None else SharedFactors.of_pairs(factors, basis.row_of[ends])
        pieces.append(Piece((first, second), layers, layers.new_tensor(weights[kept]), width, shared))
    size = sum(len(piece.weights) for piece in pieces)
    return Exceptional(nodes, pieces, size, observed.sum() - visited.sum())


def _listed_pairs(basis: Basis, plan: Plan, partition: Partition) -> np.ndarray:
    """(m, 2) in rising order: the dyads that are unobserved, in no tile, restricted, or in a sparse layer."""
    network = basis.network
    answered = ~_silent_nodes(network)
    untiled = network.pairs_of(np.flatnonzero((plan.groups < 0) & answered & ~network.closed))
    listed = (network.unobserved, untiled, network.open_pairs, *(loading.pairs for loading in basis.sparse))
    keys = np.concatenate([pair_keys(each, network.n_nodes) for each in listed])
    pairs = key_pairs(distinct_keys(keys), network.n_nodes)
    pairs = pairs[network.are_dyads(pairs) & answered[pairs].all(1)]
    return pairs[partition.contains(network, pairs)]


def _in_runs(basis: Basis, n_pairs: int) -> Iterator[tuple[np.ndarray, int]]:
    """As ``_by_width``, for pieces that list their shared factors, and so cost the same at any width."""
    length = _piece_length(basis, n_pairs, 0)
    for start in range(0, n_pairs, length):
        yield np.arange(start, min(start + length, n_pairs)), basis.n_factors


def _by_width(basis: Basis, pairs: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Which pairs make each piece, and how many leading factors hold all that the ends of a pair share."""
    ranks = np.arange(1, 1 + basis.n_factors, dtype=np.int16)
    widths = np.empty(len(pairs), np.int16)
    for part in basis.pieces(len(pairs)):
        first, second = basis.has_v[basis.row_of[pairs[part].T]]
        widths[part] = ((first & second) * ranks).max(1, initial=0)
    order = np.argsort(-widths, kind="stable")
    start = 0
    while start < len(order):
        width = int(widths[order[start]])
        stop = start + _piece_length(basis, len(pairs), width)
        yield np.sort(order[start:stop]), width
        start = stop


def _piece_length(basis: Basis, n_pairs: int, width: int) -> int:
    """A large piece has each node many times, but there must be enough for the threads and minibatches."""
    fits_cache = 2**18 // (8 + width + basis.n_layers + basis.y.shape[1])
    return 64 + max(fits_cache, min(n_pairs // 8, 2**18))
