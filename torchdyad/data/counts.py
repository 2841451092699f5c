"""A network read again for a model of counts, in which a tie has a size."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from torchdyad.data.graph import G, Graph, Weights, distinct_keys, key_pairs, pair_keys
from torchdyad.data.record import Record
from torchdyad.messages import InputError, count


def rows_of(network: Graph) -> Weights:
    """Its source's rows; or if they held nothing more, its ties."""
    return network.rows or Weights(
        network.ties, network.sizes, network.unobserved, not network.directed, 0, "The network", "", []
    )


def summed(rows: Weights, n: int) -> sparse.csr_array:
    """n × n, with NaN where a row is unknown."""
    return sparse.csr_array((rows.values, tuple(rows.pairs.T)), shape=(n, n))


def is_directed(rows: Weights, matrix: sparse.csr_array) -> bool:
    """Whether some pair has other values one way than the other, and nobody has said to ignore that."""
    return not rows.undirected and bool(np.nan_to_num((matrix - matrix.T).data).any())


def as_counts(network: G) -> G:
    if network.panel:
        raise InputError(
            "Making and keeping are defined for ties without strength, so `family` cannot go with `waves`."
        )
    if network.values is not None:
        return network
    rows = rows_of(network)
    n = network.n_nodes
    if rows.fault:
        raise InputError(rows.fault)
    if network.structural is not None and (network.structural > 0).nnz:
        raise InputError(
            "A tie that must exist has no size. For counts, map the codes of `structural` to 0 alone."
        )
    record = Record(rows.where)
    hidden = distinct_keys(pair_keys(rows.hidden, n))
    seen = network.are_dyads(rows.pairs) & ~np.isin(pair_keys(rows.pairs, n), hidden)
    matrix = summed(rows := replace(rows, pairs=rows.pairs[seen], values=rows.values[seen]), n)
    if repeats := len(rows.pairs) - matrix.nnz:
        record.warn(
            "rows_added", f"{rows.where}: added {count(repeats, 'repeated row')} to the first of their pair."
        )
    if not (directed := is_directed(rows, matrix)):
        matrix = _undirected(matrix, record)
    ends = np.stack([(cells := matrix.tocoo()).row, cells.col], 1).astype(np.int64)
    unknown = np.isnan(cells.data)
    keys, times = np.unique(pair_keys(ends[unknown], n), return_counts=True)
    # A value that is missing one way leaves the other way observed.
    halves = ends[unknown][np.isin(pair_keys(ends[unknown], n), keys[times == 1])] if directed else ends[:0]
    structural = sparse.csr_array((-np.ones(len(halves)), tuple(halves.T)), shape=(n, n))
    if network.structural is not None:
        structural = structural + network.structural
    hidden = distinct_keys(np.r_[hidden, keys[times == 1 + directed]])
    counts = replace(
        network,
        ties=ends[~unknown],
        values=cells.data[~unknown],
        rows=None,
        directed=directed,
        unobserved=key_pairs(hidden, n),
        structural=structural if structural.nnz else None,
    )
    _describe(counts, rows, len(halves), record)
    notices = [each for each in network.notices if each.code not in rows.binary]
    facts = [fact for fact in network.facts if fact.value not in rows.binary and fact.topic != "direction"]
    return replace(counts, notices=(*notices, *record.notices), facts=(*facts, *record.facts))


def _undirected(matrix: sparse.csr_array, record: Record) -> sparse.csr_array:
    """The upper triangle. Equal values in both directions are one, and others are added."""
    mirrored = not np.nan_to_num((matrix - matrix.T).data).any()
    if not mirrored and (both := matrix.multiply(matrix.T).nnz // 2):
        record.warn(
            "directions_added", f"Read as undirected: the two directions of {count(both, 'pair')} are added."
        )
    return sparse.csr_array(sparse.triu(matrix + matrix.T, 1) / (1 + mirrored))


def _describe(network: Graph, rows: Weights, halves: int, record: Record) -> None:
    record.note("direction", "directed" if network.directed else "undirected", "directed")
    record.note("counts", f"from 0 to {network.sizes.max(initial=0):,.6g}; a pair that is not listed has 0")
    if (network.sizes == 1).all():
        record.warn(
            "counts_of_one",
            f"{rows.where} has no weights and no repeated rows, so each tie counts 1. To name a column, set "
            "`weight`.",
        )
    sides = 1 + network.directed
    if unknown := halves + sides * len(network.unobserved):
        record.note("left out", count(unknown, "unknown value"), "missing_values")
        record.warn("unknown_values", f"Left {count(unknown, 'unknown value')} out of the likelihood.")
    if rows.zeros and (unlisted := sides * network.n_dyads - halves - network.n_edges - rows.zeros) > 0:
        record.warn(
            "unlisted_pairs",
            f"{rows.where} lists {count(rows.zeros, 'zero')} and leaves out {count(unlisted, 'pair')}, "
            "which count as zero too. If they are unknown, give each a row with an empty value, or list "
            "them in `unobserved`.",
        )
