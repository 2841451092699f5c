"""From the pairs that a source lists to ties, unobserved dyads and covariates among known nodes."""

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.messages import InputError, count, listing
from torchdyad.network.graph import key_pairs, pair_keys
from torchdyad.network.ties import Ties, numbered
from torchdyad.options import ReadOptions


def locate(ties: Ties, ids: pd.Index, table: str) -> np.ndarray:
    """The (m, 2) pairs as positions in ``ids``, the labels of the node table named ``table``."""
    own = ties.ids
    if ties.bare:
        if len(own) != len(ids):
            raise InputError(
                f"{ties.where} has {len(own):,} rows and no labels, but {table} has {len(ids):,} nodes. "
                "Label the matrix."
            )
        numbers = next((rows for start in (0, 1) if set(rows := numbered(len(ids), start)) == set(ids)), None)
        own = ids.to_numpy() if numbers is None else numbers
        if numbers is None or not np.array_equal(numbers, ids):
            how = f"follow the order of {table}" if numbers is None else f"are the ids {own[0]} to {own[-1]}"
            ties.notices.append(f"{ties.where} has no labels, so its rows {how}.")
    position = ids.get_indexer(own)
    strangers = np.flatnonzero(position < 0)
    if len(strangers):
        raise InputError(
            f"{ties.place(strangers[0])}: unknown id {listing(map(repr, own[strangers]))}, not in {table}, "
            "whose ids "
            f"begin {listing(map(repr, ids[:3]))}. Add the missing nodes there, or correct the ids."
        )
    return position[ties.pairs]


def clean_ties(
    ties: Ties, pairs: np.ndarray, n: int, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The distinct (m, 2) ties without loops, the (k, 2) pairs of unknown weight, and notices."""
    where, weights, notices = ties.where, ties.weights, []
    loops = pairs[:, 0] == pairs[:, 1]
    present, unknown = np.ones(len(pairs), dtype=bool), np.zeros(len(pairs), dtype=bool)
    if weights is None and options.threshold is not None:
        raise InputError(
            f"{where} has no weights for `threshold` to apply to. Set `weight`, or leave it out."
        )
    if weights is not None:
        if ties.matrix and options.threshold is not None and options.threshold <= 0:
            raise InputError(
                f"{where}: a zero in a matrix is never a tie, so `threshold` must be above zero."
            )
        unknown = np.isnan(weights)
        present = (
            weights > 0 if options.threshold is None else (weights >= options.threshold) & (weights != 0)
        )
        if (weights[~unknown] != 1).any() or options.threshold is not None:
            rule = "above zero" if options.threshold is None else f"of at least {options.threshold:g}"
            notices.append(
                f"{where} has weights. The model has ties without strength: "
                f"{int(present.sum()):,} weights {rule} count "
                f"as ties, and {int((~present & ~unknown).sum()):,} others do not. "
                "`threshold` sets the least weight."
            )
    kept = pairs[present & ~loops]
    distinct = key_pairs(np.unique(kept[:, 0] * n + kept[:, 1]), n)
    dropped = {"self-loop": int((present & loops).sum()), "repeated tie": len(kept) - len(distinct)}
    if any(dropped.values()):
        notices.append(
            f"{where}: dropped "
            f"{' and '.join(count(number, noun) for noun, number in dropped.items() if number)}."
        )
    return distinct, pairs[unknown & ~loops], notices


def settle_direction(
    ties: np.ndarray, n: int, asked: bool | None, declared: bool | None
) -> tuple[np.ndarray, bool, list[str]]:
    """The ties, once each if undirected; whether they are directed; and notices."""
    dyads = key_pairs(np.unique(pair_keys(ties, n)), n)
    mirrored = len(ties) - len(dyads)
    if asked is False or declared is False:
        notices = (
            ["The source says that its ties have no direction, so the network is undirected."]
            if asked
            else []
        )
        if 0 < mirrored < len(dyads) and declared is not False:
            notices.append(
                f"Read as undirected: {count(len(dyads) - mirrored, 'pair')} tied in one direction count as "
                f"tied, like the {mirrored:,} tied in both."
            )
        return dyads, False, notices
    if len(ties) and mirrored == len(dyads):
        return dyads, False, ["Every tie is mirrored, so the network is fitted as undirected."]
    return ties, True, []


def covariate(ties: Ties, pairs: np.ndarray, ids: pd.Index, directed: bool) -> sparse.csr_array:
    """A covariate of pairs as an n × n matrix. Pairs that the source does not list are zero."""
    n, values = len(ids), np.ones(len(pairs)) if ties.weights is None else ties.weights
    apart = pairs[:, 0] != pairs[:, 1]
    pairs, values = pairs[apart], values[apart]

    def refuse(pair: np.ndarray, fault: str) -> InputError:
        return InputError(f"{ties.where}: the pair ({ids[pair[0]]}, {ids[pair[1]]}) {fault}")

    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise refuse(pairs[row], "has no finite value. Fill it in, or give 0.")
    symmetric = ties.directed is False or not directed
    if symmetric and not ties.matrix:
        pairs, values = np.concatenate([pairs, pairs[:, ::-1]]), np.tile(values, 2)
    keys, first, which = np.unique(pairs[:, 0] * n + pairs[:, 1], return_index=True, return_inverse=True)
    for row in np.flatnonzero(values != values[first][which])[:1]:
        raise refuse(pairs[row], "has two different values. Keep one.")
    matrix = sparse.csr_array((values[first], tuple(key_pairs(keys, n).T)), shape=(n, n))
    matrix.eliminate_zeros()
    if symmetric:
        for pair in np.transpose((abs(matrix - matrix.T) > 1e-9 * abs(values).max(initial=0)).nonzero())[:1]:
            raise refuse(
                pair, "differs from its mirror image. An undirected network needs a symmetric covariate."
            )
    elif not ties.matrix and matrix.nnz and not matrix.multiply(matrix.T).nnz:
        ties.notices.append(
            f"{ties.where} lists no pair in both directions, and holds only for those listed. "
            "List both for a distance."
        )
    return matrix
