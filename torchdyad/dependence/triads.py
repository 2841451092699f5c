"""Terms that count balanced triads, and cycles of four."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from torchdyad.data.graph import Graph
from torchdyad.dependence.compiler import Inputs, Ties, helper
from torchdyad.dependence.counts import SETTINGS, Counting, code, weight
from torchdyad.dependence.ties import IN, OUT, degree, has, is_directed, neighbour, shared

# A dyad's state has a bit for each direction. A triad's is that of (i, j), 4 · (i, k) and 16 · (j, k).
_NULL, _FORTH, _BACK, _MUTUAL = range(4)


@dataclass(eq=False, kw_only=True)
class Balance(Counting):
    """The triads without a one-way tie, in which one pair is tied or all three are: 102 and 300."""

    reach = 2

    def weights(self, most: int = 0) -> np.ndarray:
        """(64,) whether a triad counts, by its state."""
        dyads = np.arange(64)[:, None] >> np.array([0, 2, 4]) & 3
        is_symmetric = np.isin(dyads, (_NULL, _MUTUAL)).all(1)
        return (is_symmetric & ((dyads == _MUTUAL).sum(1) % 2 == 1)).astype(float)

    def statistic(self, network: Graph) -> float:
        ties = network.adjacency()
        mutual = sparse.csr_array(ties.multiply(ties.T))
        linked = ties + ties.T - mutual
        complete = mutual.multiply(mutual @ mutual).sum() / 6
        # For each mutual pair, the nodes of its block that are linked to neither end.
        beyond = network.partners + 1 - 2 * linked.sum(1)
        alone = (mutual.sum(1) @ beyond + mutual.multiply(linked @ linked).sum()) / 2
        return float(complete + alone)

    def inputs(self, network: Graph) -> np.ndarray:
        """In place of a node's code stands the number of third nodes that each of its dyads has."""
        inputs = self.packed(network)
        inputs[SETTINGS : SETTINGS + network.n_nodes] = network.partners - 1
        return inputs

    def far(self, network: Graph) -> np.ndarray:
        """Far apart, each third node is linked to i alone, to j alone, or to neither."""
        ties = network.adjacency()
        table = self.weights().reshape(4, 4, 4).T
        mutual = ties.multiply(ties.T).sum(1)
        sent = ties.sum(1) - mutual
        received = ties.sum(0) - mutual
        # Half of the third nodes are put down to each end.
        neither = (network.partners - 1) / 2 - sent - received - mutual
        thirds = np.stack([neither, sent, received, mutual])
        at_i = table[:, :, _NULL]
        at_j = table[:, _NULL, :]
        new = _FORTH if network.directed else _MUTUAL
        second = (at_i[_MUTUAL] - at_i[_BACK] - at_i[_FORTH] + at_i[_NULL]) * network.directed
        return np.stack([at_i[new] - at_i[_NULL], at_j[new] - at_j[_NULL], second]) @ thirds

    @staticmethod
    def change(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        before = 2 * has(ties, j, i)
        after = before + 1 if is_directed(ties) else 3
        total = 0.0
        neither = code(inputs, i)
        for end in range(2):
            node = j if end else i
            for side in range(1 + is_directed(ties)):
                for rank in range(degree(ties, side, node)):
                    k = neighbour(ties, side, node, rank)
                    with_i = _state(ties, i, k)
                    with_j = _state(ties, j, k)
                    was_seen = (end == 1 and with_i != 0) or (side == IN and has(ties, node, k))
                    if k != i and k != j and not was_seen:
                        rest = 4 * with_i + 16 * with_j
                        total += weight(inputs, after + rest) - weight(inputs, before + rest)
                        neither -= 1
        return total + neither * (weight(inputs, after) - weight(inputs, before))


@helper
def _state(ties: Ties, i: int, k: int) -> int:
    return has(ties, i, k) + 2 * has(ties, k, i)


@dataclass(eq=False, kw_only=True)
class FourCycles(Counting):
    """The cycles through four nodes, along the ties' directions if they have any."""

    reach = 3

    def statistic(self, network: Graph) -> float:
        ties = network.adjacency()
        mutual = sparse.csr_array(ties.multiply(ties.T))
        paths, there_and_back = (_off_diagonal(each @ each) for each in (ties, mutual))
        # A cycle is two paths between opposite nodes, through different middles.
        return float(paths.multiply(paths.T).sum() - there_and_back.sum()) / (4 if network.directed else 8)

    def inputs(self, network: Graph) -> np.ndarray:
        return self.packed(network)

    @staticmethod
    def change(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        total = 0
        for rank in range(degree(ties, OUT, j)):
            k = neighbour(ties, OUT, j, rank)
            if k != i:
                total += shared(ties, OUT, k, IN, i) - (has(ties, k, j) and has(ties, j, i))
        return total


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.triu(matrix, 1) + sparse.tril(matrix, -1))
