"""The node columns that mixing and low-rank products of terms need."""

import hashlib

import numpy as np

from torchdyad.terms.loadings import Column, Form, Loadings


class Crossed:
    """Gathers the node columns y, and the cells (a, b) that stand for y_a(i) · y_b(j)."""

    def __init__(self, n: int, loadings: Loadings) -> None:
        self.n = n
        self.factors = loadings.factors
        self.effects = loadings.effects
        self.columns: list[np.ndarray] = []
        self.cells: dict[tuple[int, int], int] = {}
        self._places: dict[Column | bytes, int | None] = {}

    def add(self, form: Form) -> list[tuple[int, float]]:
        """The cells of a form, with their coefficients."""
        weighted_cells = []
        for coefficient, left, right in form:
            a = self._place(left)
            b = self._place(right)
            if a is not None and b is not None:
                weighted_cells.append((self.cells.setdefault((a, b), len(self.cells)), coefficient))
        return weighted_cells

    def _place(self, column: Column) -> int | None:
        """None for a column of zeros. Equal columns are one."""
        if column not in self._places:
            values = np.ones(self.n)
            for slot, k in column:
                values = values * (self.effects[k] if slot < 0 else self.factors[slot].v[:, k]).numpy()
            if (key := hashlib.sha1(values.tobytes()).digest()) not in self._places:
                self._places[key] = len(self.columns) if values.any() else None
                if values.any():
                    self.columns.append(values)
            self._places[column] = self._places[key]
        return self._places[column]

    @property
    def y(self) -> np.ndarray:
        return np.stack(self.columns, 1) if self.columns else np.empty((self.n, 0))
