"""What the built-in terms share: a weight for each count, and a choice of nodes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse, special

from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.dependence.base import Dependence
from torchdyad.dependence.compiler import Inputs, Ties, helper
from torchdyad.dependence.ties import degree, linked, neighbour, shared

SETTINGS = 8
"""The inputs are this many settings, the nodes' codes, and the weights. The first says where those start."""


@dataclass(eq=False, kw_only=True)
class Counting(Dependence):
    """Σ weight(count), over some nodes or pairs.

    Attributes:
        term, ergm: Its name here, and its call in ergm.
        shape, size: The weight of a count k, as in ``weights``.
        mode: In two modes, the one whose nodes count, if not both.
        attribute, levels: A column, and those of its levels whose nodes count, if not all.
        within: Whether only the ties between nodes of one level exist for it.
        pooled: Whether the nodes outside ``levels`` count too, as one further level. So they do in ergm.
        below: For the shape ``least``, the first count that is too large.
    """

    term: str = ""
    ergm: str = ""
    shape: str = "power"
    size: float = 1.0
    mode: int | None = None
    attribute: str = ""
    levels: list[str] | None = None
    within: bool = False
    pooled: bool = False
    below: int | None = None

    @property
    def name(self) -> str:
        return self.term

    @property
    def bounded(self) -> bool:  # type: ignore[override]
        return self.shape not in ("choose", "power")

    def weights(self, most: int) -> np.ndarray:
        """For k = 0 … most. ``slope`` is the derivative of ``geometric`` in its decay."""
        k = np.arange(most + 1.0)
        size = self.size
        if self.shape not in ("geometric", "slope"):
            shapes = {"equal": np.equal, "least": np.greater_equal, "choose": special.comb}
            shapes |= {
                "excess": lambda k, size: np.maximum(k - size, 0),
                "power": lambda k, size: (k > 0) * k**size,
            }
            return shapes[self.shape](k, size).astype(float) * (k < (self.below or np.inf))
        # The k-th adds ratio^(k − 1). Summing that stays exact however large the decay is.
        ratio = -np.expm1(-size)
        steps = ratio**k if self.shape == "geometric" else k * ratio ** np.maximum(k - 1, 0) * (1 - ratio)
        return np.r_[0, np.cumsum(steps[:-1])]

    def levels_of(self, network: Graph) -> np.ndarray:
        """(n,) each node's level as a number, and −1 for one outside ``levels`` unless those are pooled."""
        codes = level_codes(network, self.attribute, self.levels)
        return np.where(codes < 0, network.n_nodes, codes) if self.pooled else codes

    def codes(self, network: Graph) -> np.ndarray:
        """(n,) each node's level as a number, and −1 for a node that does not count."""
        codes = self.levels_of(network)
        if self.mode is None:
            return codes
        return np.where(network.second == bool(self.mode), codes, -1)

    def adjacency(self, network: Graph) -> sparse.csr_array:
        """The ties that exist for it."""
        if not self.within:
            return network.adjacency()
        ties = network.adjacency().tocoo()
        codes = self.levels_of(network)
        kept = (codes[ties.row] == codes[ties.col]) & (codes[ties.row] >= 0)
        return sparse.csr_array((ties.data[kept], (ties.row[kept], ties.col[kept])), shape=ties.shape)

    def packed(self, network: Graph, *settings: float) -> np.ndarray:
        """The inputs. The second setting is ``within``, and the given ones follow."""
        head = np.zeros(SETTINGS)
        n = network.n_nodes
        head[: 2 + len(settings)] = SETTINGS + n, self.within, *settings
        return np.concatenate([head, self.codes(network), self.weights(2 * n)])


def level_codes(network: Graph, attribute: str, levels: list[str] | None) -> np.ndarray:
    if not attribute:
        return np.zeros(network.n_nodes, int)
    codes = np.full(network.n_nodes, -1)
    for code, (level, members) in enumerate(Columns(network.nodes).members(attribute).items()):
        codes[members] = code if levels is None or level in levels else -1
    return codes


@helper
def code(inputs: Inputs, i: int) -> float:
    return inputs[SETTINGS + i]


@helper
def weight(inputs: Inputs, count: int) -> float:
    return inputs[int(inputs[0]) + count]


@helper
def gain(inputs: Inputs, count: int) -> float:
    return weight(inputs, count + 1) - weight(inputs, count)


@helper
def exists(inputs: Inputs, i: int, j: int) -> bool:
    """Whether a tie between the two exists for the term."""
    return not inputs[1] or code(inputs, i) == code(inputs, j) >= 0


@helper
def partners(ties: Ties, inputs: Inputs, side: int, i: int, other_side: int, j: int) -> int:
    """``shared``, by the ties that exist for the term."""
    if not inputs[1]:
        return shared(ties, side, i, other_side, j)
    return _partners_within(ties, inputs, side, i, other_side, j)


@partial(helper, inlined=False)
def _partners_within(ties: Ties, inputs: Inputs, side: int, i: int, other_side: int, j: int) -> int:
    count = 0
    for rank in range(degree(ties, side, i)):
        k = neighbour(ties, side, i, rank)
        count += code(inputs, k) == code(inputs, i) and linked(ties, other_side, j, k)
    return count
