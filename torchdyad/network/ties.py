"""Pairs of nodes as a source lists them, before anything is dropped."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass
class Ties:
    """What every reader of ties, pair covariates or unobserved pairs returns.

    Attributes:
        ids: (n,) distinct ids, as labels.
        pairs: (m, 2) positions in ``ids``.
        weights: (m,), NaN where unknown; None if the source has none.
        lines: (m,) the line of each pair, if the source has lines.
        directed: What the source says of itself.
        bare: Whether the ids are only the numbers of a matrix's rows.
        matrix: Whether the source gives every ordered pair.
        integers: Whether the ids were Python or NumPy integers.
        attributes: (n, d) cells, if the source holds node attributes too.
    """

    where: str
    ids: np.ndarray
    pairs: np.ndarray
    weights: np.ndarray | None = None
    lines: np.ndarray | None = None
    directed: bool | None = None
    bare: bool = False
    matrix: bool = False
    integers: bool = False
    attributes: pd.DataFrame | None = None
    notices: list[str] = field(default_factory=list)

    def place(self, node: int) -> str:
        """Where the node first appears."""
        rows = np.flatnonzero((self.pairs == node).any(axis=1))
        return (
            self.where if self.lines is None or not len(rows) else f"{self.where}, line {self.lines[rows[0]]}"
        )


def numbered(n: int, start: int = 0) -> np.ndarray:
    """Labels for nodes that have only positions."""
    return np.arange(start, start + n).astype(str).astype(object)
