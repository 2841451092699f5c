"""A term's changes on an observed network: the pairs within its reach, and what each outcome adds there."""

import numpy as np
from scipy import sparse

from torchdyad.data.changes import Changes
from torchdyad.data.graph import Graph
from torchdyad.dependence.compiler import CompiledChange, change_at, compiled, pointer
from torchdyad.dependence.ties import has, is_directed, no_ties, toggle
from torchdyad.messages import InputError, listing
from torchdyad.support import limits


def changes_of(
    network: Graph, name: str, change: CompiledChange, reach: int | None, far: np.ndarray
) -> Changes:
    """Those of a term with this ``change``, ``reach`` and ``far``, as ``Dependence`` describes them."""
    pairs = _within_reach(network, name, reach)
    n = network.n_nodes
    far = np.asarray(far, float)
    i, j = pairs.T
    values = pair_changes(network, change, pairs).T
    if not (np.isfinite(values).all() and np.isfinite(far).all()):
        raise InputError(f"{name}: the change is NaN or infinite for some pair. It must be finite for all.")
    rounding = 1e-13 * (1 + np.abs(far).max())

    def matrix(upper: np.ndarray, lower: np.ndarray) -> sparse.csr_array:
        one = np.abs(upper) > rounding
        other = np.abs(lower) > rounding
        ends = np.r_[i[one], j[other]], np.r_[j[one], i[other]]
        return sparse.csr_array((np.r_[upper[one], lower[other]], ends), shape=(n, n))

    forth = values[0] - far[0, i] - far[1, j]
    if not network.directed:
        return Changes(far, matrix(forth, forth), sparse.csr_array((n, n)))
    mutual = values[2] - values[1] - far[2, i] - far[2, j]
    return Changes(far, matrix(forth, values[1] - far[0, j] - far[1, i]), matrix(mutual, mutual))


def pair_changes(network: Graph, change: CompiledChange, pairs: np.ndarray) -> np.ndarray:
    """(m, 3) with the dyad emptied: what i → j adds; if directed, what j → i adds before and after it."""
    memory = no_ties(network.n_nodes, network.directed, network.n_edges + 2)
    ties, pairs = (np.ascontiguousarray(each, np.int64) for each in (network.ties, pairs))
    values = np.zeros((len(pairs), 3))
    _evaluate(memory, ties, change.address, change.inputs.ctypes.data, pairs, values)
    change.raise_fault()
    return values


@compiled
def _evaluate(
    memory: np.ndarray, observed: np.ndarray, address: int, inputs: int, pairs: np.ndarray, out: np.ndarray
) -> None:
    ties = pointer(memory)
    for k in range(len(observed)):
        toggle(ties, observed[k, 0], observed[k, 1], True)
    for k in range(len(pairs)):
        i, j = pairs[k]
        forth = has(ties, i, j)
        back = is_directed(ties) and has(ties, j, i)
        if forth:
            toggle(ties, i, j, not forth)
        if back:
            toggle(ties, j, i, not back)
        out[k, 0] = change_at(address, ties, inputs, i, j)
        if is_directed(ties):
            out[k, 1] = change_at(address, ties, inputs, j, i)
            toggle(ties, i, j, True)
            out[k, 2] = change_at(address, ties, inputs, j, i)
            toggle(ties, i, j, False)
        if forth:
            toggle(ties, i, j, forth)
        if back:
            toggle(ties, j, i, back)


def _within_reach(network: Graph, name: str, reach: int | None) -> np.ndarray:
    """(m, 2) the dyads i < j."""
    most = limits.DEPENDENT_PAIRS
    n = network.n_nodes
    if reach is None:
        remedy = "Fit a part of the network, or use a term that looks only a few steps from a pair."
        limits.check(
            int(network.partners.sum()) // 2, most, f"{name} visits every dyad, and their number", remedy
        )
        pairs = network.pairs_of(np.arange(n))
        return pairs[pairs[:, 0] < pairs[:, 1]]
    adjacency = network.adjacency()
    either = sparse.csr_array(adjacency + adjacency.T)
    search = either.indptr.astype(np.int64), either.indices.astype(np.int64), reach, most
    size = _search(*search, np.full((2, n), -1), np.empty((0, 2), np.int64))
    if size > most:
        degrees = np.diff(either.indptr)
        hubs = (f"{network.ids[k]} ({degrees[k]:,} ties)" for k in np.argsort(-degrees, kind="stable")[:3])
        raise InputError(
            f"{name} needs a list of the pairs within {reach} steps of each other, and they are past the "
            f"limit of {most:,}. A node with d ties makes d²/2 of them. Leave out the best connected nodes, "
            f"{listing(hubs)}, or fit a part of the network."
        )
    limits.afford(200 * size, f"The list of pairs for {name}")
    _search(*search, np.full((2, n), -1), pairs := np.empty((size, 2), np.int64))
    return pairs[network.are_dyads(pairs)]


@compiled
def _search(
    starts: np.ndarray, ends: np.ndarray, reach: int, most: int, work: np.ndarray, out: np.ndarray
) -> int:
    """Breadth first from each node. Counts the pairs, up to about ``most``, and writes those that fit."""
    seen = work[0]
    queue = work[1]
    size = 0
    for i in range(len(seen)):
        seen[i] = i
        queue[0] = i
        head = 0
        tail = 1
        for _ in range(reach):
            head, level = tail, range(head, tail)
            for place in level:
                for j in ends[starts[queue[place]] : starts[queue[place] + 1]]:
                    if seen[j] != i:
                        seen[j] = i
                        queue[tail] = j
                        tail = tail + 1
                        if j > i and size < len(out):
                            out[size, 0], out[size, 1] = i, j
                        size += j > i
        if size > most:
            break
    return size
