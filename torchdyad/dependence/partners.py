"""Terms that count the partners that two nodes share."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from torchdyad.data.graph import Graph
from torchdyad.dependence.compiler import Inputs, Ties, helper
from torchdyad.dependence.counts import Counting, code, exists, gain, partners, weight
from torchdyad.dependence.ties import (
    IN,
    MUTUAL,
    OUT,
    degree,
    find_shared,
    found,
    has,
    is_directed,
    linked,
    neighbour,
)

# On which side of i, and of j, a partner that they share is.
_TYPES = {"OTP": (OUT, IN), "ITP": (IN, OUT), "OSP": (OUT, OUT), "ISP": (IN, IN), "RTP": (MUTUAL, MUTUAL)}
_REVERSE = (IN, OUT, MUTUAL)
_ROWS = 1024


def _sides(ties: sparse.csr_array) -> list[sparse.csr_array]:
    return [ties, sparse.csr_array(ties.T), sparse.csr_array(ties.multiply(ties.T))]


@dataclass(eq=False, kw_only=True)
class SharedPartners(Counting):
    """Σ_pairs weight(partners that the pair shares): the gw…sp and …sp terms, transitiveties, cyclicalties.

    Attributes:
        type: What a shared partner is in a directed network, by ergm's name.
        tied, untied: Whether the pairs with a tie count, and those without.
    """

    type: str = "OTP"
    tied: bool = True
    untied: bool = False

    @property
    def reach(self) -> int:  # type: ignore[override]
        return 2 + self.untied

    def statistic(self, network: Graph) -> float:
        ties = self.adjacency(network)
        weights = self.weights(network.n_nodes)
        counted = self.codes(network) >= 0
        first, second = (_sides(ties)[side] for side in _TYPES[self.type])
        cells = network.block_codes if self.mode is None else network.cells[0]
        at_ties = weights[0] * ties.nnz
        at_all = weights[0] * (np.bincount(cells)[cells] - 1) @ counted
        for start in range(0, network.n_nodes, _ROWS):
            rows = slice(start, start + _ROWS)
            common = (first[rows] @ second.T).tocoo()
            kept = (common.row + start != common.col) & counted[common.col]
            common.data = (weights[common.data.astype(int)] - weights[0]) * kept
            at_ties = at_ties + ties[rows].multiply(common).sum()
            at_all = at_all + common.sum()
        return float(self.tied * at_ties + self.untied * (at_all - at_ties)) / (2 - network.directed)

    def inputs(self, network: Graph) -> np.ndarray:
        return self.packed(network, self.tied, self.untied, *_TYPES[self.type])

    def far(self, network: Graph) -> np.ndarray:
        (none, one) = self.weights(1)
        (first, second) = _TYPES[self.type]
        degrees = [side.sum(1) for side in _sides(network.adjacency())]
        far = np.zeros((3, network.n_nodes))
        if network.directed:
            # A node that joins someone's side becomes a partner of all its own neighbours on the other.
            for own, other in ((first, second), (second, first)):
                far[{IN: 0, OUT: 1, MUTUAL: 2}[own]] += degrees[_REVERSE[other]]
        else:
            far[:2] = degrees[OUT] * (True if self.mode is None else network.second != bool(self.mode))
        far *= self.untied * (one - none)
        far[:2] += (self.tied - self.untied) * none / 2
        return far

    @staticmethod
    def change(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        if not exists(inputs, i, j):
            return 0.0
        tied = inputs[2]
        untied = inputs[3]
        if not (untied or is_directed(ties)):
            return _of_new_triangles(ties, inputs, i, j)
        first = int(inputs[4])
        second = int(inputs[5])
        total = 0.0
        if tied != untied:
            total = (tied - untied) * weight(inputs, partners(ties, inputs, first, i, second, j))
        if not is_directed(ties):
            total += _joined(ties, inputs, i, j, OUT, OUT, OUT)
            return total + _joined(ties, inputs, j, i, OUT, OUT, OUT)
        for own, other, way in ((first, second, OUT), (second, first, IN)):
            if own == OUT or (own == MUTUAL and has(ties, j, i)):
                total += _joined(ties, inputs, i, j, own, other, way)
            if own == IN or (own == MUTUAL and has(ties, j, i)):
                total += _joined(ties, inputs, j, i, own, other, way)
        return total


@helper
def _of_new_triangles(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
    """What an undirected tie adds: its own weight, and a partner for two ties of each triangle."""
    triangles = 0
    total = 0.0
    for rank in range(find_shared(ties, OUT, i, OUT, j)):
        k = found(ties, rank)
        if exists(inputs, i, k):
            triangles += 1
            total += gain(inputs, partners(ties, inputs, OUT, i, OUT, k))
            total += gain(inputs, partners(ties, inputs, OUT, j, OUT, k))
    return total + weight(inputs, triangles)


@partial(helper, inlined=False)
def _joined(ties: Ties, inputs: Inputs, node: int, new: int, own: int, other: int, way: int) -> float:
    """What the pairs of ``node`` gain once ``new`` is on its ``own`` side. Their ties run that ``way``."""
    tied = inputs[2]
    untied = inputs[3]
    side = _REVERSE[other]
    total = 0.0
    if code(inputs, node) < 0:
        return total
    for rank in range(degree(ties, side, new) if untied else find_shared(ties, way, node, side, new)):
        k = neighbour(ties, side, new, rank) if untied else found(ties, rank)
        if k != node and (tied or not linked(ties, way, node, k)) and exists(inputs, node, k):
            total += gain(inputs, partners(ties, inputs, own, node, other, k))
    return total


@dataclass(eq=False, kw_only=True)
class Triangles(Counting):
    """triangle, ttriple and ctriple. In a directed network, a triangle is a triple of either kind."""

    transitive: bool = True
    cyclic: bool = True
    reach = 2

    def statistic(self, network: Graph) -> float:
        ties = self.adjacency(network)
        total = 0.0
        closing = sparse.csr_array(ties * self.transitive + ties.T * (self.cyclic / 3))
        for rows in (slice(start, start + _ROWS) for start in range(0, network.n_nodes, _ROWS)):
            total += closing[rows].multiply(ties[rows] @ ties).sum()
        return round(total / (1 if network.directed else 8))

    def inputs(self, network: Graph) -> np.ndarray:
        return self.packed(network, self.transitive and network.directed, self.cyclic)

    @staticmethod
    def change(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        if not exists(inputs, i, j):
            return 0.0
        total = partners(ties, inputs, IN, i, OUT, j) if inputs[3] else 0
        if inputs[2]:
            for first, second in ((OUT, IN), (OUT, OUT), (IN, IN)):
                total += partners(ties, inputs, first, i, second, j)
        return total
