"""The pairs whose outcome fixed node effects alone can make certain.

With a sender effect a_i and a receiver effect b_j, the likelihood rises for ever along any direction in which
a_i + b_j ≥ 0 for every tie, and ≤ 0 for every pair without one; a positive count needs both (Correia,
Guimarães and Zylkin, 2019). Draw an arrow for each such inequality between the sender i and the receiver j.
Then a pair can be made certain just if its two ends lie in different strongly connected components.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchdyad.data.changes import entries
from torchdyad.data.graph import Graph, distinct_keys, key_pairs, pair_keys

# So many partners of each node nearly always show that it is in the largest component.
_SAMPLED_PARTNERS = 24
_MOST_PAIRS = 20_000_000


def extreme_nodes(network: Graph, absorbed: tuple[bool, ...]) -> np.ndarray:
    """(sides, persons): negative for one with no tie, and positive for one with all; 0 for the others.

    Only the ties that were free to exist or not count, and only the roles that are ``absorbed``. Setting such
    nodes aside can leave others with none or all. The earlier ones get the greater size.
    """
    persons = network.persons
    person = network.person
    own = np.array(absorbed)[:, None] & (
        True if persons.second is None else np.stack([~persons.second, persons.second])
    )
    ties = network.adjacency()
    if network.values is not None:
        totals = np.stack([ties.sum(1), ties.sum(0)][: len(absorbed)])
        return -1.0 * (own & (totals < 1e-12 * totals.max()))
    is_open = ~network.closed
    ties, held, allowed = _free_parts(network)
    cell, other = network.cells
    hidden = np.concatenate([network.unobserved, network.unobserved[:, ::-1]])

    def tied_and_possible(side: int, partners: np.ndarray) -> np.ndarray:
        """(2, persons) with the nodes that the (n,) ``partners`` marks."""
        tied, not_free, listed = ((each.T if side else each) @ partners for each in (ties, held, allowed))
        every = np.bincount(cell, partners, other.max() + 1)[other] - partners * (cell == other)
        unknown = np.bincount(hidden[:, 0], partners[hidden[:, 1]], len(partners))
        possible = np.where(is_open, every - unknown - not_free, listed)
        return np.stack([np.bincount(person, each, persons.n_nodes) for each in (tied, possible)])

    levels = np.zeros((len(absorbed), persons.n_nodes))
    # Each round sets at least one node aside.
    for _ in range(levels.size):
        left = 1.0 * (levels == 0)[::-1, person]
        tied, possible = np.stack([tied_and_possible(*each) for each in enumerate(left)], 1)
        new = (own & (levels == 0)) * np.where(tied == 0, -1, tied == possible)
        if not new.any():
            break
        levels += np.sign(levels) + new
    return levels


def _free_parts(network: Graph) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
    """The ties that need not exist; the cells that ``structural`` lists; and those where it has a 1."""
    ties = network.adjacency()
    if network.structural is None:
        return ties, 0 * ties, 0 * ties
    cells = sparse.coo_array(network.structural)

    def marked(chosen: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((1.0 * chosen, (cells.row, cells.col)), shape=cells.shape)

    must_exist = cells.data - network.closed[cells.row] > 0
    return ties - marked(must_exist), marked(cells.data != 0), marked(cells.data == 1)


def separated_pairs(network: Graph, finite: np.ndarray) -> np.ndarray:
    """(k, 2) such pairs, among the senders and the receivers that the (2, persons) ``finite`` marks.

    Undirected ones stand once. If too many nodes are in doubt to list their pairs, there are none.
    """
    n = network.n_nodes
    finite = finite[:, network.person]
    nodes = np.flatnonzero(finite.any(0) & (network.partners > 0) & ~network.closed)
    ends = np.repeat(nodes, _SAMPLED_PARTNERS)
    ranks = np.random.default_rng(0).integers(network.partners[ends])
    sampled = np.stack([ends, network.partner(ends, ranks)], 1)
    pairs = _open(network, np.concatenate([network.ties, network.open_pairs, sampled]), finite)
    is_doubtful = _outside_the_largest(network, _components(network, pairs), finite)
    listed = np.flatnonzero(is_doubtful & ~network.closed)
    if not is_doubtful.any() or network.partners[listed].sum() > _MOST_PAIRS:
        return network.ties[:0]
    pairs = _open(network, np.concatenate([pairs, network.pairs_of(listed)]), finite)
    components = _components(network, pairs)
    apart = pairs[components[0, pairs[:, 0]] != components[1, pairs[:, 1]]]
    return apart if network.directed else key_pairs(distinct_keys(pair_keys(apart, n)), n)


def _open(network: Graph, pairs: np.ndarray, finite: np.ndarray) -> np.ndarray:
    """Of these (m, 2) pairs and their reverses, those that are observed, free, and between finite effects."""
    n = network.n_nodes
    pairs = key_pairs(distinct_keys(np.concatenate([pairs, pairs[:, ::-1]]) @ (n, 1)), n)
    kept = finite[0, pairs[:, 0]] & finite[1, pairs[:, 1]]
    kept &= ~np.isin(pair_keys(pairs, n), pair_keys(network.unobserved, n))
    if network.structural is not None:
        kept &= entries(network.structural, pairs) == network.closed[pairs[:, 0]]
    return pairs[kept]


def _components(network: Graph, pairs: np.ndarray) -> np.ndarray:
    """(2, n) the component of each node as a sender and as a receiver. Copies of a person share theirs."""
    n = network.persons.n_nodes
    is_tied = entries(network.adjacency(), pairs) > 0
    has_ceiling = ~is_tied if network.values is None else np.ones(len(pairs), bool)
    ends = (network.person[pairs] + [0, n]).astype(np.int32)
    arrows = np.concatenate([ends[is_tied], ends[has_ceiling, ::-1]])
    graph = sparse.csr_array((np.ones(len(arrows)), tuple(arrows.T)), shape=(2 * n, 2 * n))
    return csgraph.connected_components(graph, connection="strong")[1].reshape(2, n)[:, network.person]


def _outside_the_largest(network: Graph, components: np.ndarray, finite: np.ndarray) -> np.ndarray:
    """(n,) the nodes that have a finite effect outside the largest component of their block."""
    blocks = np.broadcast_to(network.block_codes, components.shape)
    sizes = np.bincount(components.ravel())[components]
    # The number of the component breaks ties between equal sizes.
    ranks = np.where(finite, sizes.astype(np.int64) * (components.max() + 1) + components, 0)
    highest = np.zeros(blocks.max() + 1, np.int64)
    np.maximum.at(highest, blocks, ranks)
    return (finite & (ranks < highest[blocks])).any(0)
