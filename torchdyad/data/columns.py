"""The columns of a node table, by their kind."""

import itertools

import numpy as np
import pandas as pd

from torchdyad.data.labels import label, level_order
from torchdyad.messages import unknown

MISSING = "missing"


class Columns:
    """A node table that works out each column's levels and tags only once.

    Args:
        rows: Which of ``nodes`` to look at: all, or those of one mode.
    """

    def __init__(self, nodes: pd.DataFrame, rows: np.ndarray | slice = slice(None)) -> None:
        self.nodes = nodes[rows]
        self.rows = rows
        self._members: dict[str, dict[str, np.ndarray]] = {}

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.nodes.columns:
            raise unknown("column", name, self.nodes.columns, "node table")
        return self.nodes[name]

    def is_number(self, name: str) -> bool:
        return self[name].dtype.kind == "f"

    def is_tags(self, name: str) -> bool:
        return isinstance(self._example(name), tuple) and not self.is_vector(name)

    def is_vector(self, name: str) -> bool:
        example = self._example(name)
        return isinstance(example, tuple) and bool(example) and isinstance(example[0], float)

    def _example(self, name: str) -> object:
        cells = () if self.is_number(name) else self[name].to_numpy()
        return next((cell for cell in cells if isinstance(cell, str | tuple)), None)

    def members(self, name: str) -> dict[str, np.ndarray]:
        """The positions of the nodes at each level, or with each tag, in level order."""
        if name not in self._members:
            cells = self[name].to_numpy()
            rows = np.arange(len(self.nodes))
            if self.is_tags(name):
                lists = [cell if isinstance(cell, tuple) else (None,) for cell in cells]
                cells = np.fromiter(itertools.chain.from_iterable(lists), object)
                rows = np.repeat(rows, list(map(len, lists)))
            codes, levels = pd.factorize(cells, use_na_sentinel=False)
            again, names = pd.factorize(np.array([label(level) or MISSING for level in levels], object))
            codes = again[codes]
            parts = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
            groups = dict(zip(names, parts, strict=False))
            # "missing" goes last so that it is never the reference level by accident.
            order = sorted(level_order(groups), key=lambda level: level == MISSING)
            self._members[name] = {level: groups[level] for level in order}
        return self._members[name]
