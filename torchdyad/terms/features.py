"""How attribute columns become the numbers that a similarity or a node effect takes."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from torchdyad.data.columns import Columns
from torchdyad.messages import InputError, listing, unknown
from torchdyad.support import limits
from torchdyad.terms.sparse_rows import Inputs, SparseRows
from torchdyad.terms.text import embeddings


@dataclass(frozen=True)
class Feature:
    """A recipe for an (n, d) array, which also applies to nodes that the fit has not seen.

    Attributes:
        kind: ``number``: the columns as they are. ``code``: each column's level as an integer.
            ``indicator``: a 0/1 column for each level or tag in ``levels``. ``size``: the log of the number
            of nodes, in the block if there is a column. ``text``: a sentence encoder's embedding.
        columns: The attribute columns read.
        levels: For each column, the levels or tags meant; empty for numbers. For text, the encoder.
        partial: Whether only one of two modes has the columns.
        is_sparse: Whether its module gets the indicators as ``SparseRows``.
    """

    kind: Literal["number", "code", "indicator", "size", "text"]
    columns: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...] = ()
    partial: bool = False
    is_sparse: bool = False

    def inputs(self, table: Columns) -> Inputs:
        """The array as its module takes it."""
        if not self.is_sparse:
            return torch.from_numpy(self.values(table))
        nobody = np.empty(0, np.int64)
        holders = [
            table.members(name).get(level, nobody)
            for name, levels in zip(self.columns, self.levels, strict=True)
            for level in levels
        ]
        starts = np.cumsum([0, *map(len, holders)])
        by_column = (np.ones(starts[-1]), np.concatenate(holders), starts)
        return SparseRows.of(sparse.csc_array(by_column, (len(table.nodes), len(holders))).tocsr())

    def values(self, table: Columns) -> np.ndarray:
        """The array, dense."""
        if self.kind == "number":
            return np.concatenate([_numbers(table, name, self.partial) for name in self.columns], axis=1)
        if self.kind == "size":
            codes = (
                pd.factorize(table[self.columns[0]])[0] if self.columns else np.zeros(len(table.nodes), int)
            )
            return np.log(np.bincount(codes)[codes, None])
        if self.kind == "text":
            texts = table.nodes[list(self.columns)].fillna("").astype(str).agg(" ".join, axis=1)
            return embeddings(list(texts), self.levels[0][0])
        parts = []
        for name, levels in zip(self.columns, self.levels, strict=True):
            members = table.members(name)
            if self.kind == "code":
                strange = members.keys() - set(levels)
                if strange:
                    raise unknown(f"level of '{name}'", min(strange), levels, "node table")
            width = 1 if self.kind == "code" else len(levels)
            limits.afford(4 * 8 * len(table.nodes) * width, f"A column for each level of '{name}'")
            part = np.zeros((len(table.nodes), width))
            for k, level in enumerate(levels):
                if level in members:
                    column, value = (0, k) if self.kind == "code" else (k, 1)
                    part[members[level], column] = value
            parts.append(part)
        return np.concatenate(parts, axis=1)


def _numbers(table: Columns, name: str, partial: bool) -> np.ndarray:
    if table.is_vector(name):
        blank = (np.nan,) * len(table[name].dropna().iloc[0])
        values = np.array([cell if isinstance(cell, tuple) else blank for cell in table[name]])
    else:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)[:, None]
    bad = ~np.isfinite(values).all(1)
    if partial and not bad.all():
        # No tie ever uses these.
        return np.where(bad[:, None], values[bad.argmin()], values)
    if bad.any():
        raise InputError(
            f"Column '{name}' must hold a finite number for every node, and does not for "
            f"{listing(table.nodes.index[bad])}. Correct those cells."
        )
    return values
