"""Rows of cells that need not be equally long."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Rows:
    """All cells in one array, row after row.

    Attributes:
        widths, lines: (rows,) how many cells each has, and its number in the source.
        separator: That of delimited text; a space where cells are told by their position alone.
    """

    cells: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    separator: str = ""

    @classmethod
    def of(cls, numbered: Iterable[tuple[int, list]], separator: str = "") -> "Rows":
        lines = []
        rows = []
        for line, row in numbered:
            lines.append(line)
            rows.append(row)
        cells = np.fromiter(itertools.chain.from_iterable(rows), dtype=object)
        return cls(cells, np.fromiter(map(len, rows), np.int64), np.array(lines, np.int64), separator)

    def __add__(self, other: "Rows") -> "Rows":
        parts = {
            name: np.concatenate([vars(self)[name], vars(other)[name]])
            for name in ("cells", "widths", "lines")
        }
        return Rows(**parts, separator=other.separator)

    def __len__(self) -> int:
        return len(self.widths)

    def __getitem__(self, k: int) -> list:
        return self.cells[self.starts[k] : self.starts[k] + self.widths[k]].tolist()

    def __iter__(self) -> Iterator[list]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.widths) - self.widths

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's row and column."""
        rows = np.repeat(np.arange(len(self)), self.widths)
        return rows, np.arange(len(rows)) - self.starts[rows]

    def among(self, keep: np.ndarray) -> "Rows":
        """The rows where the boolean ``keep`` is true."""
        if keep.all():
            return self
        cells = self.cells[np.repeat(keep, self.widths)]
        return replace(self, cells=cells, widths=self.widths[keep], lines=self.lines[keep])

    def between(self, start: int, stop: int | None = None) -> "Rows":
        first, last = (
            self.starts[k] if k is not None and k < len(self) else len(self.cells) for k in (start, stop)
        )
        return Rows(self.cells[first:last], self.widths[start:stop], self.lines[start:stop], self.separator)
