"""The values of products and of mixing: factor by factor, or in a low-rank form where there is one."""

import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchdyad.terms.similarity import Factors
from torchdyad.terms.terms import ENDS, Term

# A product of a higher rank than this is quicker to compute for each dyad.
_MOST_RANK = 40

Column = tuple[tuple[int, int], ...]
"""A product of node features: (−1, slot) for a node effect, and (slot, f) for a similarity's factor f."""
Form = list[tuple[float, Column, Column]]
"""Σ coefficient · left(i) · right(j)."""


class Values(NamedTuple):
    """The simple terms of some dyads (i, j): each from a slot, and whether it is for j → i, or for j."""

    similarity: Callable[[int, bool], Any]
    covariate: Callable[[int, bool], Any]
    effect: Callable[[int, bool], Any]

    def of(self, term: Term, back: bool) -> Any:
        """What ``term`` adds to i → j, or with ``back`` to j → i."""
        if term.factors:
            ways = (back, not back)[: 1 + term.mirrored]
            return sum(math.prod(self.of(factor, way) for factor in term.factors) for way in ways)
        if term.role in ENDS:
            ends = zip(ENDS[term.role], (back, not back), strict=True)
            return sum(times * self.effect(term.slot, end) for times, end in ends if times)
        if term.role == "dyadic":
            return self.covariate(term.slot, back)
        return 1 if term.role == "reciprocity" else self.similarity(term.slot, back and term.role == "skew")


def form_of(term: Term, factors: Mapping[int, Factors], effects: Mapping[int, Any]) -> Form | None:
    """The low-rank form, given those of similarities and the node effects that are fixed, both by slot."""
    if term.role == "reciprocity":
        return [(1, (), ())]
    if term.role in ENDS:
        (first, second), g = ENDS[term.role], ((-1, term.slot),)
        return (
            [part for part in ((first, g, ()), (second, (), g)) if part[0]] if term.slot in effects else None
        )
    if term.role == "homophily" and term.slot in factors:
        low = factors[term.slot]
        columns: list[Column] = [((term.slot, f),) for f in range(low.v.shape[1])]
        parts: Form = [
            part for v in columns for part in ((low.pair, v, v), (low.node, v, ()), (low.node, (), v))
        ]
        return [part for part in ((low.constant, (), ()), *parts) if part[0]]
    whole: Form = [(1, (), ())]
    for factor in term.factors:
        if (form := form_of(factor, factors, effects)) is None or len(form) * len(whole) > _MOST_RANK:
            return None
        whole = [(c * k, a + left, b + right) for c, a, b in whole for k, left, right in form]
    return (whole + [(c, b, a) for c, a, b in whole] * term.mirrored) if term.factors else None


class Crossed:
    """Gathers the node columns y, and the cells (a, b) that stand for y_a(i) · y_b(j)."""

    def __init__(self, n: int, factors: Mapping[int, Factors], effects: Mapping[int, Any]) -> None:
        self.n, self.factors, self.effects = n, factors, effects
        self.columns: list[np.ndarray] = []
        self.cells: dict[tuple[int, int], int] = {}
        self._places: dict[Column | bytes, int | None] = {}

    def add(self, form: Form, back: bool) -> list[tuple[int, float]]:
        """The cells of a form, with their coefficients."""
        found = []
        for coefficient, left, right in form:
            a, b = self._place(right if back else left), self._place(left if back else right)
            if a is not None and b is not None:
                found.append((self.cells.setdefault((a, b), len(self.cells)), coefficient))
        return found

    def _place(self, column: Column) -> int | None:
        """None for a column of zeros. Equal columns are one."""
        if column not in self._places:
            values = np.ones(self.n)
            for slot, k in column:
                values = values * (self.effects[k] if slot < 0 else self.factors[slot].v[:, k]).numpy()
            if (key := hashlib.sha1(values.tobytes()).digest()) not in self._places:
                self._places[key] = len(self.columns) if values.any() else None
                self.columns += [values] * bool(values.any())
            self._places[column] = self._places[key]
        return self._places[column]

    @property
    def y(self) -> np.ndarray:
        return np.stack(self.columns, 1) if self.columns else np.empty((self.n, 0))
