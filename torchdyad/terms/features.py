"""How attribute columns become the numbers that a similarity or a node effect takes."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, listing, unknown
from torchdyad.network.labels import label, level_order

MISSING = "missing"


class Columns:
    """A node table that works out each column's levels and tags only once."""

    def __init__(self, nodes: pd.DataFrame) -> None:
        self.nodes = nodes
        self._members: dict[str, dict[str, np.ndarray]] = {}

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.nodes.columns:
            raise unknown("column", name, self.nodes.columns, "node table")
        return self.nodes[name]

    def is_number(self, name: str) -> bool:
        return self[name].dtype.kind == "f"

    def is_tags(self, name: str) -> bool:
        return not self.is_number(name) and any(isinstance(cell, tuple) for cell in self[name])

    def members(self, name: str) -> dict[str, np.ndarray]:
        """The positions of the nodes at each level, or with each tag, in level order."""
        if name not in self._members:
            cells = self[name].astype(object).reset_index(drop=True)
            cells = cells.where(cells.notna(), MISSING).explode().dropna()
            groups = {
                label(level): np.asarray(rows)
                for level, rows in cells.groupby(cells, sort=False).groups.items()
            }
            # "missing" goes last so that it is never the reference level by accident.
            order = sorted(level_order(groups), key=lambda level: level == MISSING)
            self._members[name] = {level: groups[level] for level in order}
        return self._members[name]


@dataclass(frozen=True)
class Feature:
    """A recipe for an (n, d) array, which also applies to nodes that the fit has not seen.

    Attributes:
        kind: ``number``: the columns as they are. ``code``: each column's level as an integer.
            ``indicator``: a 0/1 column for each level or tag in ``levels``.
        columns: The attribute columns read.
        levels: For each column, the levels or tags meant; empty for numbers.
    """

    kind: Literal["number", "code", "indicator"]
    columns: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...] = ()

    def values(self, table: Columns) -> np.ndarray:
        if self.kind == "number":
            return np.stack([_numbers(table, name) for name in self.columns], axis=1)
        parts = []
        for name, levels in zip(self.columns, self.levels, strict=True):
            members = table.members(name)
            if self.kind == "code":
                strange = members.keys() - set(levels)
                if strange:
                    raise unknown(f"level of '{name}'", min(strange), levels, "node table")
            part = np.zeros((len(table.nodes), 1 if self.kind == "code" else len(levels)))
            for k, level in enumerate(levels):
                if level in members:
                    column, value = (0, k) if self.kind == "code" else (k, 1)
                    part[members[level], column] = value
            parts.append(part)
        return np.concatenate(parts, axis=1)


def _numbers(table: Columns, name: str) -> np.ndarray:
    values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"Column '{name}' must hold a finite number for every node, and does not for "
            f"{listing(table.nodes.index[bad])}. Correct those cells."
        )
    return values
