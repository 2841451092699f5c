"""What a term adds to a tie i → j. The structure of that loading is its type."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from scipy import sparse

from torchdyad.data.changes import Changes
from torchdyad.data.panel import SIGNS
from torchdyad.support import thresholds
from torchdyad.terms.similarity import Factors
from torchdyad.terms.terms import ENDS, Term

# A product of a higher rank than this is quicker to compute for each dyad.
_MOST_RANK = 40
FORMING = -1
KEEPING = -2
"""With waves, the slots of the node effects that mark the two parts."""

Column = tuple[tuple[int, int], ...]
"""A product of node features: (−1, slot) for a node effect, and (slot, f) for a similarity's factor f."""
Form = tuple[tuple[float, Column, Column], ...]
"""Σ coefficient · left(i) · right(j)."""


class Dyads(Protocol):
    """Some dyads (i, j), as a tile or a list. With ``back``, i and j change places."""

    def similarity(self, slot: int, back: bool) -> Any: ...

    def covariate(self, slot: int, back: bool) -> Any: ...

    def effect(self, slot: int, back: bool) -> Any:
        """The node effect of i."""

    def closed(self) -> Any:
        """With waves, 1 in the part for persistence."""


@dataclass(frozen=True, eq=False)
class Loading:
    """A term's value on every ordered pair of nodes.

    Every loading can give its ``values`` on any dyads. Its type promises more, and so says how sums over
    all dyads are taken:

    - ``Nodal``: a sum of one function of i and one of j. It costs a sum over nodes.
    - ``LowRank``: a short sum of products of those. It costs columns of a matrix product.
    - ``Sparse``: zero but on a list of pairs. It costs those pairs, and keeps no nodes from merging.
    - ``Dense``: anything else. It costs a value for each dyad.

    Loadings add and multiply, and the result has the cheapest type that is right for it.
    """

    values: Callable[[Dyads], Any]

    def __add__(self, other: "Loading") -> "Loading":
        return self._plus(other, lambda dyads: self.values(dyads) + other.values(dyads))

    def __mul__(self, other: "Loading") -> "Loading":
        first, second = (other, self) if isinstance(other, Sparse) else (self, other)
        return first._times(second, lambda dyads: self.values(dyads) * other.values(dyads))

    def _plus(self, other: "Loading", values: Callable[[Dyads], Any]) -> "Loading":
        return Dense(values)

    def _times(self, other: "Loading", values: Callable[[Dyads], Any]) -> "Loading":
        return Dense(values)


class Dense(Loading):
    """One with no structure."""


@dataclass(frozen=True, eq=False)
class Sparse(Loading):
    """One that is zero outside the (m, 2) ``pairs`` and their mirror images."""

    pairs: np.ndarray

    def _plus(self, other: Loading, values: Callable[[Dyads], Any]) -> Loading:
        if isinstance(other, Sparse):
            return Sparse(values, np.concatenate([self.pairs, other.pairs]))
        return Dense(values)

    def _times(self, other: Loading, values: Callable[[Dyads], Any]) -> Loading:
        return Sparse(values, self.pairs)


@dataclass(frozen=True, eq=False)
class LowRank(Loading):
    """One that equals its ``form``."""

    form: Form

    def _plus(self, other: Loading, values: Callable[[Dyads], Any]) -> Loading:
        if isinstance(other, LowRank):
            return LowRank(values, self.form + other.form)
        return Dense(values)

    def _times(self, other: Loading, values: Callable[[Dyads], Any]) -> Loading:
        if not isinstance(other, LowRank) or len(self.form) * len(other.form) > _MOST_RANK:
            return Dense(values)
        form = ((c * k, a + left, b + right) for c, a, b in self.form for k, left, right in other.form)
        return LowRank(values, tuple(form))


class Nodal(LowRank):
    """One whose form has a constant in every product."""


def _constant(value: float) -> Loading:
    return Nodal(lambda dyads: value, ((value, (), ()),))


@dataclass(frozen=True)
class Loadings:
    """The loadings of a model's terms on one network.

    Attributes:
        factors: By slot, the low-rank forms of the similarities that have one.
        effects: By slot, the values of the fixed node effects that products need.
        covariates: The n × n matrices, by slot.
        cells: How many ordered pairs the tiles would hold, against which a covariate is sparse or not.
    """

    factors: Mapping[int, Factors]
    effects: dict[int, Any]
    covariates: list[sparse.csr_array]
    cells: float

    def of(self, term: Term, back: bool = False) -> Loading:
        """What ``term`` adds to i → j, or with ``back`` to j → i."""
        if term.part:
            return self._part(term.part) * self.of(replace(term, part=""), back)
        if term.factors:
            product = self._product(term, back)
            return product + self._product(term, not back) if term.mirrored else product
        if term.role in ENDS:
            return self._nodal(term, back)
        if term.role == "dyadic":
            (shift, scale) = term.affine
            plain = self.covariate(term.slot, back)
            scaled = plain if scale == 1 else plain * _constant(scale)
            return scaled + _constant(shift) if shift else scaled
        if term.role in ("edges", "reciprocity", "asymmetric"):
            return _constant(1)
        return self.similarity(term.slot, back and term.role == "skew")

    def similarity(self, slot: int, back: bool = False) -> Loading:
        def values(dyads: Dyads) -> Any:
            return dyads.similarity(slot, back)

        if (low := self.factors.get(slot)) is None:
            return Dense(values)
        parts: list[tuple[float, Column, Column]] = [(low.constant, (), ())]
        for v in (((slot, f),) for f in range(low.v.shape[1])):
            parts += [(low.pair, v, v), (low.node, v, ()), (low.node, (), v)]
        return LowRank(values, tuple(part for part in parts if part[0]))

    def covariate(self, slot: int, back: bool = False) -> Loading:
        def values(dyads: Dyads) -> Any:
            return dyads.covariate(slot, back)

        matrix = self.covariates[slot]
        if matrix.nnz * thresholds.LISTED_COST > self.cells:
            return Dense(values)
        return Sparse(values, np.transpose(matrix.nonzero()).astype(np.int64))

    def of_changes(
        self, changes: Changes, nodes: np.ndarray, directed: bool
    ) -> list[tuple[Form, Loading | None]]:
        """For i → j and, if directed, j → i and a mutual dyad: the nodal part, and any part that is listed.

        Their columns, at the rows' ``nodes``, and their matrices get the next slots.
        """
        first = -3 - len(self.effects)
        self.effects.update(enumerate(torch.from_numpy(changes.nodes[:, nodes]), first))
        sends, receives, returns = (((-1, slot),) for slot in range(first, first + 3))
        ends = [(sends, receives), (receives, sends), (returns, returns)]
        matrices = [changes.forth, changes.forth, changes.mutual]
        by_way: list[tuple[Form, Loading | None]] = []
        for way, ((own, other), matrix) in enumerate(zip(ends, matrices[: 1 + 2 * directed], strict=False)):
            self.covariates.extend([matrix] if way != 1 and matrix.nnz > 0 else [])
            listed = self.covariate(len(self.covariates) - 1, way == 1) if matrix.nnz else None
            # A part that is zero would still cost a column of ones.
            parts = ((1, own, ()), (1, (), other))
            by_way.append(
                (tuple(part for part in parts if self.effects[(part[1] or part[2])[0][1]].any()), listed)
            )
        return by_way

    def _part(self, part: str) -> Loading:
        forming, keeping = SIGNS[part]
        inside = ((-1, KEEPING if keeping else FORMING),)
        return LowRank(
            lambda dyads: forming + (keeping - forming) * dyads.closed(),
            ((forming + keeping, inside, inside),),
        )

    def _nodal(self, term: Term, back: bool) -> Loading:
        (first, second) = ENDS[term.role][:: -1 if back else 1]
        g = ((-1, term.slot),)

        def values(dyads: Dyads) -> Any:
            ends = ((first, False), (second, True))
            return sum(times * dyads.effect(term.slot, end) for times, end in ends if times)

        form: Form = tuple(part for part in ((first, g, ()), (second, (), g)) if part[0])
        # A learned effect changes, so its products cannot be columns that are made once.
        return Nodal(values, form) if term.slot in self.effects else Dense(values)

    def _product(self, term: Term, back: bool) -> Loading:
        product, *others = (self.of(factor, back) for factor in term.factors)
        for other in others:
            product = product * other
        return product
