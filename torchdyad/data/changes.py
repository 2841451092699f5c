"""A function of a dyad's outcome that is a sum over its two nodes, but for a list of pairs."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Changes:
    """What each outcome of a dyad adds to a statistic, against the empty dyad.

    The tie i → j adds sends[i] + receives[j] + forth[i, j]. Beyond its two ties, a mutual dyad adds
    returns[i] + returns[j] + mutual[i, j].

    Attributes:
        nodes: (3, n): sends, receives and returns. Undirected, the first two are equal and the last is 0.
        forth, mutual: n × n. ``mutual`` is symmetric, and undirected so is ``forth``.
    """

    nodes: np.ndarray
    forth: sparse.csr_array
    mutual: sparse.csr_array

    def __sub__(self, other: "Changes") -> "Changes":
        return Changes(self.nodes - other.nodes, self.forth - other.forth, self.mutual - other.mutual)

    def times(self, factors: np.ndarray) -> "Changes":
        """Multiplied by (n,) ``factors``, in which the two nodes of any dyad agree."""
        if (factors == 1).all():
            return self
        forth, mutual = (
            sparse.csr_array(each.multiply(factors[:, None])) for each in (self.forth, self.mutual)
        )
        forth.eliminate_zeros()
        mutual.eliminate_zeros()
        return Changes(self.nodes * factors, forth, mutual)

    def of_ties(self, ties: np.ndarray) -> np.ndarray:
        """(m,) what each of (m, 2) ties adds where none comes back."""
        return self.nodes[0, ties[:, 0]] + self.nodes[1, ties[:, 1]] + entries(self.forth, ties)


def entries(matrix: sparse.csr_array, pairs: np.ndarray) -> np.ndarray:
    """(m,) the matrix at (m, 2) positions."""
    return matrix[pairs[:, 0], pairs[:, 1]] if len(pairs) else np.empty(0)
