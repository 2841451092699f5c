"""Exceptional pairs: those that the tiles get wrong.

Tiles sum over all dyads as if no pair were special, with nodes merged or dyads sampled. For each exceptional
pair, a list then takes away what the tiles gave it, and adds its true part.
"""

import numpy as np

from torchdyad.data.graph import Graph, distinct_keys, key_pairs, pair_keys
from torchdyad.design.basis import Basis
from torchdyad.sums.partition import Partition
from torchdyad.sums.regions import Plan


def silent_nodes(network: Graph) -> np.ndarray:
    """(n,) those with no observed dyad. They are in no tile, so their pairs need no list."""
    unobserved = np.bincount(network.unobserved.ravel(), minlength=network.n_nodes)
    return (unobserved == network.partners) & (unobserved > 0)


def exceptional_pairs(basis: Basis, plan: Plan, partition: Partition) -> tuple[np.ndarray, ...]:
    """(m, 2) pairs, their weights, and whether each is the ordinary part, without its sparse terms."""
    network, n = basis.network, basis.network.n_nodes
    listed = np.concatenate([network.unobserved, *(loading.pairs for loading in basis.sparse)])
    listed = listed[network.are_dyads(listed) & (plan.groups[listed] >= 0).all(1)]
    if not len(listed):
        return listed, np.empty(0), np.empty(0, bool)
    pairs = key_pairs(distinct_keys(pair_keys(listed, n)), n)
    pairs = pairs[partition.contains(network.labels, pairs)]
    visited, observed = plan.weights(pairs), ~np.isin(pair_keys(pairs, n), pair_keys(network.unobserved, n))
    # A pair's two parts stand together, so that they fall into one minibatch.
    weights = np.stack([-visited, observed], 1).ravel()
    kept = weights != 0
    return pairs.repeat(2, 0)[kept], weights[kept], np.tile([True, False], len(pairs))[kept]
