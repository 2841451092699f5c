"""Terms that count each node's ties."""

from dataclasses import dataclass

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.dependence.compiler import Inputs, Ties, helper
from torchdyad.dependence.counts import SETTINGS, Counting, code, exists, gain, level_codes, partners, weight
from torchdyad.dependence.ties import IN, OUT, degree, has, is_directed, neighbours


@dataclass(eq=False, kw_only=True)
class Degrees(Counting):
    """Σ_nodes weight(degree): gwdegree, degree, kstar, degree1.5, concurrent, isolates and their kin.

    Attributes:
        sent, received: Which ties of a directed network count.
    """

    sent: bool = True
    received: bool = True

    @property
    def reach(self) -> int | None:  # type: ignore[override]
        return None if self.within else 1

    def _degrees(self, network: Graph) -> np.ndarray:
        ties = self.adjacency(network)
        return (ties.sum(1) * self.sent + ties.sum(0) * (self.received and network.directed)).astype(int)

    def statistic(self, network: Graph) -> float:
        degrees = self._degrees(network)
        return float(self.weights(degrees.max())[degrees] @ (self.codes(network) >= 0))

    def inputs(self, network: Graph) -> np.ndarray:
        inputs = self.packed(network, self.sent, self.received, -1 if self.mode is None else self.mode)
        if self.within:
            inputs[SETTINGS : SETTINGS + network.n_nodes] = self.levels_of(network)
        return inputs

    def far(self, network: Graph) -> np.ndarray:
        degrees = self._degrees(network)
        gains = np.diff(self.weights(degrees.max() + 2))
        counted = (self.codes(network) >= 0) & (not self.within)
        twice = self.sent and self.received and network.directed
        first = gains[degrees] * counted
        second = gains[degrees + 1] * counted
        return np.stack([first * self.sent, first * self.received, (second - first) * twice])

    @staticmethod
    def change(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        # Of two modes, the first has the lower numbers.
        sent = inputs[2] and inputs[4] != 1
        received = inputs[3] and inputs[4] != 0
        if not exists(inputs, i, j):
            return 0.0
        return (_gain(ties, inputs, i) if sent else 0.0) + (_gain(ties, inputs, j) if received else 0.0)


@helper
def _gain(ties: Ties, inputs: Inputs, i: int) -> float:
    count = 0
    for side in range(1 + is_directed(ties)):
        if inputs[2 + side]:
            count += partners(ties, inputs, side, i, side, i) if inputs[1] else degree(ties, side, i)
    return gain(inputs, count) if code(inputs, i) >= 0 else 0.0


@dataclass(eq=False, kw_only=True)
class TwoPaths(Counting):
    """The paths i → k → j of a directed network, with i ≠ j."""

    reach = 1

    def statistic(self, network: Graph) -> float:
        ties = network.adjacency()
        return float(ties.sum(0) @ ties.sum(1) - ties.multiply(ties.T).sum())

    def far(self, network: Graph) -> np.ndarray:
        ties = network.adjacency()
        return np.stack([ties.sum(0), ties.sum(1), np.zeros(network.n_nodes)])

    @staticmethod
    def change(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        return degree(ties, IN, i) + degree(ties, OUT, j) - 2 * has(ties, j, i)


@dataclass(eq=False, kw_only=True)
class Matches(Counting):
    """b1nodematch and b2nodematch: two nodes of one mode and one level, tied to the same node of the other.

    The weight is that of the number of such nodes that a pair shares; or, ``by_tie``, half of that of the
    number of such pairs that a tie is in.

    Attributes:
        other, other_level: If given, the shared node must have this level of that column.
    """

    by_tie: bool = False
    other: str = ""
    other_level: str = ""

    def _centres(self, network: Graph) -> np.ndarray:
        return level_codes(network, self.other, [self.other_level]) >= 0

    def statistic(self, network: Graph) -> float:
        codes = self.codes(network)
        ties = network.adjacency()[:, self._centres(network)]
        total = 0.0
        weights = self.weights(network.n_nodes)
        for rows in (ties[codes == level] for level in np.unique(codes[codes >= 0])):
            if self.by_tie:
                sizes = rows.sum(0).astype(int)
                total += sizes @ weights[np.maximum(sizes - 1, 0)] / 2
            else:
                common = (rows @ rows.T).tocoo()
                total += weights[common.data[common.row < common.col].astype(int)].sum()
        return float(total)

    def inputs(self, network: Graph) -> np.ndarray:
        inputs = self.packed(network, self.mode or 0, self.by_tie)
        others = network.second != bool(self.mode)
        inputs[SETTINGS : SETTINGS + network.n_nodes][others] = self._centres(network)[others] - 1.0
        return inputs

    @staticmethod
    def change(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        node, centre = (j, i) if inputs[2] else (i, j)
        if code(inputs, node) < 0 or code(inputs, centre) < 0:
            return 0.0
        alike = 0
        total = 0.0
        for other in neighbours(ties, OUT, centre):
            if code(inputs, other) == code(inputs, node):
                alike = alike + 1
                common = 0
                for k in neighbours(ties, OUT, node):
                    common += code(inputs, k) >= 0 and has(ties, other, k)
                total += gain(inputs, common)
        if inputs[3]:
            return ((alike + 1) * weight(inputs, alike) - alike * weight(inputs, max(alike - 1, 0))) / 2
        return total
