"""The interface of a block of dyads, and the kind that lists its pairs."""

from typing import Any

import torch
from torch import Tensor

from torchdyad import thresholds
from torchdyad.design.predictor import Predictor, tie_logits
from torchdyad.sums.exceptional import Piece
from torchdyad.sums.profiles import Profiles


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
    def cost(self) -> int:
        """Its work, in cells of a tile."""
        return self.shape[0] * (self.shape[1] if len(self.shape) > 1 else thresholds.LISTED_COST)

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
        first, second = piece.ends + profiles.size
        self.profiles, self.ends, self.shape = profiles, (first, second), (len(first),)
        self.width, self._layers, self._weights = piece.width, piece.layers, piece.weights

    def layers(self) -> Tensor | None:
        return self._layers if len(self._layers) else None

    def logits(
        self, at: Predictor, layers: Tensor | None, out: Tensor | None = None
    ) -> tuple[list[Tensor], Tensor]:
        logits, reciprocity = tie_logits(at, *self.ends, self._layers, self.width)
        return logits if out is None else list(torch.stack(logits, out=out)), reciprocity

    def weigh(self, values: Tensor) -> Tensor:
        return values.mul_(self._weights)

    def by_counts(self, values: Tensor) -> Tensor:
        return values

    def times(self, features: Tensor, weights: Tensor, side: int) -> Tensor:
        return features * weights[..., None, :]

    def margins(self, weights: Tensor, side: int) -> Tensor:
        return weights

    def add_to(self, total: Tensor, values: Tensor, side: int, scale: float = 1) -> None:
        total.index_add_(-1, self.ends[side], values.to(total.dtype), alpha=scale)

    def outer(self, first: Tensor, second: Tensor, out: Tensor) -> Tensor:
        return torch.add(first[:, self.ends[0]], second[:, self.ends[1]], out=out)
