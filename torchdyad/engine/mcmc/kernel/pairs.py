"""The features and the log-odds of single ties."""

import numpy as np

from torchdyad.dependence.compiler import Ties, change_at, compiled, helper, pointer
from torchdyad.dependence.ties import (
    has,
    is_directed,
    toggle,
)
from torchdyad.engine.mcmc.kernel.arrays import Features, Rows, Sums, Weights


@helper
def _entry(pairs: Rows, i: int, j: int) -> int:
    """The place of (i, j) among the entries, or −1."""
    if not len(pairs.columns):
        return -1
    start = pairs.starts[i]
    stop = pairs.starts[i + 1]
    while stop - start > 1:
        middle = (start + stop) // 2
        if pairs.columns[middle] <= j:
            start = middle
        else:
            stop = middle
    return start if start < stop and pairs.columns[start] == j else -1


@helper
def pair_logit(features: Features, weights: Weights, i: int, j: int, returned: int) -> float:
    """The log-odds of i → j without the dependent terms. ``returned`` is 1 if j → i is there, or else 0."""
    logit = weights.ends[i, 0] + weights.ends[j, 1] + returned * weights.mutual
    if len(weights.table):
        logit += weights.table[features.places.offset[i] + features.places.rank[j], returned]
    entry = _entry(features.pairs, i, j)
    if entry >= 0:
        logit += weights.listed[entry, returned]
    first = features.row[i]
    second = features.row[j]
    for k in range(features.factors.starts[first], features.factors.starts[first + 1]):
        logit += weights.left[k, returned] * features.right[second, features.factors.columns[k]]
    return logit


@helper
def add_features(features: Features, i: int, j: int, share: float, sums: np.ndarray) -> None:
    """Add a ``share`` of the features of the pair (i, j) to the first F ``sums``."""
    dense = features.table.shape[1]
    listed = features.listed.shape[1]
    for k in range(dense):
        sums[k] += share * features.table[features.places.offset[i] + features.places.rank[j], k]
    entry = _entry(features.pairs, i, j)
    if entry >= 0:
        for k in range(listed):
            sums[dense + k] += share * features.listed[entry, k]
    first = features.row[i]
    second = features.row[j]
    for k in range(features.factors.starts[first], features.factors.starts[first + 1]):
        column = features.factors.columns[k]
        sums[dense + listed + column] += share * features.left[k] * features.right[second, column]


@helper
def is_returned(ties: Ties, i: int, j: int) -> bool:
    return is_directed(ties) and has(ties, j, i)


@helper
def tie_logit(ties: Ties, features: Features, weights: Weights, i: int, j: int, changes: np.ndarray) -> float:
    """The log-odds of the absent tie i → j, given all others. The (K,) ``changes`` are filled in."""
    logit = pair_logit(features, weights, i, j, int(is_returned(ties, i, j)))
    for k in range(len(changes)):
        changes[k] = features.signs[i, k]
        if changes[k]:
            changes[k] *= change_at(features.changes[k, 0], ties, features.changes[k, 1], i, j)
        logit += weights.changes[k] * changes[k]
    return logit


@helper
def add_to(values: np.ndarray, times: float, sums: np.ndarray) -> None:
    for k in range(len(values)):
        sums[k] += times * values[k]


@helper
def sum_features(ties: Ties, edges: np.ndarray, features: Features, sums: Sums, sample: int) -> None:
    """Fill in a sample's sums over these (m, 2) ties, but for those of the changes."""
    for place in range(len(edges)):
        i, j = edges[place]
        add_features(features, i, j, 1.0, sums.of_ties[sample])
        if is_returned(ties, i, j):
            add_features(features, i, j, 0.5, sums.of_mutual_dyads[sample])
            sums.of_mutual_dyads[sample, -1] += 0.5
        add_to(features.own[features.row[i]], 1.0, sums.of_ends[sample, 0])
        add_to(features.own[features.row[j]], 1.0, sums.of_ends[sample, 1])


@compiled
def tie_changes(
    memory: np.ndarray,
    edges: np.ndarray,
    features: Features,
    weights: Weights,
    of_pairs: np.ndarray,
    changes: np.ndarray,
    logits: np.ndarray,
    returned: np.ndarray,
) -> None:
    """For each of the (m, 2) ``edges``, what it adds to the others.

    Args:
        memory: From ``no_ties``.
        of_pairs, changes, logits, returned: Zeros. They get each tie's features, its changes, its log-odds
            given all other ties, and whether the tie back is there.
    """
    ties = pointer(memory)
    for place in range(len(edges)):
        toggle(ties, edges[place, 0], edges[place, 1], True)
    for place in range(len(edges)):
        i, j = edges[place]
        toggle(ties, i, j, False)
        add_features(features, i, j, 1.0, of_pairs[place])
        logits[place] = tie_logit(ties, features, weights, i, j, changes[place])
        returned[place] = is_returned(ties, i, j)
        toggle(ties, i, j, True)


@compiled
def pair_logits(features: Features, weights: Weights, pairs: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(pairs)):
        out[k] = pair_logit(features, weights, pairs[k, 0], pairs[k, 1], 0)
