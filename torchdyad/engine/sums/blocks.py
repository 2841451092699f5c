"""The interface of a block of dyads, and the kind that lists its pairs."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchdyad.engine.design.predictor import Predictor, tie_logits
from torchdyad.engine.design.shared import SharedFactors
from torchdyad.engine.sums.exceptional import Piece
from torchdyad.engine.sums.profiles import Profiles
from torchdyad.support import thresholds


class Block:
    """Some weighted dyads, each from a row (side 0) to a column (side 1) of ``profiles``.

    A cell stands for ``weight`` · count_i · count_j dyads, times what ``weigh`` gives it. Nothing that runs
    once a block copies from the host or waits for the device.

    Attributes:
        ends: For each side, what indexes its rows of the profiles.
        shape: That of its cells.
        width: The number of factor columns in which a row and a column can both be non-zero.
        binary: Whether each row is one node, and ``weigh`` only keeps or drops cells.
        on_diagonal: Whether it holds the dyads within its rows' profiles.
        typical: The number of its region, if that is one of many random ones that are alike.
    """

    profiles: Profiles
    ends: tuple[Any, Any]
    shape: tuple[int, ...]
    width: int
    weight = 1.0
    binary = on_diagonal = False
    typical: int | None = None

    @property
    def shared(self) -> SharedFactors | None:
        """If factors are rare, the cells that share each."""
        return None

    @property
    def cost(self) -> int:
        """Its work, in cells of a tile."""
        return self.shape[0] * (self.shape[1] if len(self.shape) > 1 else thresholds.LISTED_COST)

    def of_end(self, table: Tensor, side: int) -> Tensor:
        """From a (rows, k) table, the rows of the ends on ``side``."""
        ends = self.ends[side]
        return table[ends] if isinstance(ends, slice) else table.index_select(0, ends)

    def layers(self) -> Tensor | None:
        """The leading layers of the basis that are not zero here, (D, *shape)."""
        raise NotImplementedError

    def logits(
        self, at: Predictor, layers: Tensor | None, out: Tensor | None = None
    ) -> tuple[list[Tensor], Tensor]:
        """u_ij and, if directed, u_ji: in ``out``, or else with gradients. And what a mutual dyad adds."""
        raise NotImplementedError

    def weigh(self, values: Tensor) -> Tensor:
        """Multiply (..., *shape) ``values`` by the cells' own weights, in place."""
        raise NotImplementedError

    def by_counts(self, values: Tensor) -> Tensor:
        """(..., *shape) ``values`` times count_i · count_j."""
        raise NotImplementedError

    def times(self, features: Tensor, weights: Tensor, side: int) -> Tensor:
        """For each end on ``side``, Σ weight · the (k, ·) ``features`` of its other ends: (..., k, ·)."""
        raise NotImplementedError

    def margins(self, weights: Tensor, side: int) -> Tensor:
        """For each end on ``side``, Σ weight · count of its other ends: (k, *shape) → (k, ·)."""
        raise NotImplementedError

    def add_to(self, total: Tensor, values: Tensor, side: int, scale: float = 1) -> None:
        """Add (..., ·) ``values`` of the ends on ``side`` to a (..., rows) ``total``."""
        raise NotImplementedError

    def outer(self, first: Tensor, second: Tensor, out: Tensor) -> Tensor:
        """first_i + second_j in each cell, from two (k, rows)."""
        raise NotImplementedError


class Listed(Block):
    """A list of pairs, each with its layers and a weight."""

    def __init__(self, profiles: Profiles, piece: Piece) -> None:
        first, second = (side.nodes + profiles.size for side in piece.sides)
        self.profiles = profiles
        self.ends = (first, second)
        self.shape = (len(piece.weights),)
        self._sides, self._layers, self._weights, self.width, self._shared = piece

    @property
    def shared(self) -> SharedFactors | None:
        return self._shared

    @cached_property
    def _rows(self) -> list[Tensor]:
        """For each side, the (m,) rows of the pairs' ends."""
        return [
            ends.int().index_select(0, side.of_pairs)
            for ends, side in zip(self.ends, self._sides, strict=True)
        ]

    def shared_sums(self, weights: Tensor, side: int) -> Tensor:
        """(F, ends): for each end on ``side``, Σ weight · v_if · v_jf over its pairs."""
        assert self.shared is not None
        return self.shared.sums_by_node(weights, self._sides[side].of_pairs, len(self.ends[side]))

    def layers(self) -> Tensor | None:
        return self._layers if len(self._layers) else None

    def logits(
        self, at: Predictor, layers: Tensor | None, out: Tensor | None = None
    ) -> tuple[list[Tensor], Tensor]:
        shared = None if at.left.requires_grad else self.shared
        own = at.narrowed(self.width if shared is None else 0)
        step = 2**17 // (own.left.shape[1] + len(own.products))
        first, second = self._rows
        parts = zip(first.split(step), second.split(step), self._layers.split(step, 1), strict=True)
        logits, mutual = zip(*(tie_logits(own, *part) for part in parts), strict=True)
        joined = torch.cat([torch.stack(each) for each in logits], 1, out=out)
        if shared is not None:
            joined += shared.logits(at.products)
        return list(joined), torch.cat(mutual) if len(joined) > 1 else mutual[0]

    def weigh(self, values: Tensor) -> Tensor:
        return values.mul_(self._weights)

    def by_counts(self, values: Tensor) -> Tensor:
        return values

    def times(self, features: Tensor, weights: Tensor, side: int) -> Tensor:
        own = self._sides[side]
        shape = (*weights.shape[:-1], len(features), len(self.ends[side]))
        if not math.prod(shape):
            return features.new_zeros(shape)
        partners = self._sides[1 - side].of_pairs.index_select(0, own.order)
        table = features.T.contiguous()
        sums = [
            embedding_bag(partners, table, own.starts, mode="sum", per_sample_weights=each).T
            for each in weights.reshape(-1, len(partners)).index_select(1, own.order)
        ]
        return sums[0] if weights.dim() == 1 else torch.stack(sums).view(shape)

    def margins(self, weights: Tensor, side: int) -> Tensor:
        sums = weights.new_zeros(len(weights), len(self.ends[side]))
        return _add_at(sums, self._sides[side].of_pairs, weights)

    def add_to(self, total: Tensor, values: Tensor, side: int, scale: float = 1) -> None:
        _add_at(total, self.ends[side], values.to(total.dtype) * scale)

    def outer(self, first: Tensor, second: Tensor, out: Tensor) -> Tensor:
        i, j = self._rows
        for row, of_first, of_second in zip(out, first, second, strict=True):
            torch.add(of_first.index_select(0, i), of_second.index_select(0, j), out=row)
        return out


def _add_at(total: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """``index_add_`` along the last axis. On the CPU that is many times slower for more than one axis."""
    return total.scatter_add_(-1, places.long().expand(values.shape), values)
