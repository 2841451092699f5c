"""The log-likelihood as a tensor with gradients, for training in any loop."""

import copy
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdyad.data.graph import Graph, pair_keys
from torchdyad.model.basis import Basis
from torchdyad.model.expansion import Expansion
from torchdyad.model.potentials import Potentials, expand, pair_logits
from torchdyad.model.share import EVERY_DYAD, Share
from torchdyad.model.tiles import Cells, Tile, Tiling, default_size

# Past this many numbers in the tiles, each tile is computed again in the backward pass and not kept.
_MOST_KEPT = 2**22


class Differentiable:
    """A share of a network's dyads under a model, on the model's device and in its type.

    Args:
        effects: (n, sides) fixed node effects.
        order, least, pieces: As in ``Basis`` and ``Tiling``.
    """

    def __init__(
        self,
        model: Expansion,
        network: Graph,
        effects: np.ndarray | None = None,
        share: Share = EVERY_DYAD,
        tile_size: int | None = None,
        order: np.ndarray | None = None,
        least: int = 1,
        pieces: int = 1,
    ) -> None:
        self.basis = basis = Basis(model, network, model.theta.device, merge=False, order=order)
        self.effects, self.family, self.network = effects, model.family, network
        size = tile_size or default_size(basis.device, basis.n_dense) * (1 + (network.n_nodes > 10_000))
        self._tiling = size, basis.dtype, share, least, False, pieces

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.basis, *self._tiling)

    @cached_property
    def _ties(self) -> dict[Tile, tuple[Cells, ...]]:
        return self.tiling.ties()

    def _potentials(self, theta: Tensor) -> Potentials:
        self.basis.encode()
        return expand(
            self.basis,
            theta,
            None if self.effects is None else theta.new_tensor(self.effects[self.basis.first]),
        )

    def total(self, theta: Tensor, tiles: Iterable[Tile] | None = None) -> Tensor:
        """L, or the part of it in some of ``tiling.tiles``."""
        at, tiles = self._potentials(theta), self.tiling.tiles if tiles is None else list(tiles)
        size = sum(tile.shape[0] * tile.shape[1] for tile in tiles) * (
            self.family.layers + self.basis.n_dense
        )
        # The nodes as they are encoded now, whatever another call does before the backward pass.
        basis, total = copy.copy(self.basis), 0 * theta.sum()
        tiling = copy.copy(self.tiling)
        tiling.basis = basis
        for tile in tiles:
            if size > _MOST_KEPT and torch.is_grad_enabled():
                total = total + checkpoint(self._of_tile, tiling, tile, at, use_reentrant=False)
            else:
                total = total + self._of_tile(tiling, tile, at)
        return total

    def _of_tile(self, tiling: Tiling, tile: Tile, at: Potentials) -> Tensor:
        dense = tiling.dense(tile)
        logits = self.family.outcome_logits(
            tiling.logits(tile, at, dense), tiling.reciprocity(tile, at, dense)
        )
        ties = [tiling.filled(tile, cells) for cells in self._ties[tile]]
        return (self.family.log_prob(logits, torch.stack(ties, -1)) * tiling.present(tile)).sum()

    def of_pairs(self, theta: Tensor, pairs: np.ndarray) -> Tensor:
        """(m,): the log-probability of what these dyads hold; 0 for one that is unobserved."""
        network, adjacency = self.network, self.network.adjacency()
        pairs = np.sort(pairs, 1)
        ties = [adjacency[tuple(ends)] if len(pairs) else pairs[:, 0] for ends in (pairs.T, pairs.T[::-1])]
        seen = theta.new_tensor(np.stack(ties[: self.family.sides], 1))
        observed = ~np.isin(pair_keys(pairs, network.n_nodes), pair_keys(network.unobserved, network.n_nodes))
        logits = pair_logits(self.basis, self._potentials(theta), pairs)
        return self.family.log_prob(logits, seen) * theta.new_tensor(observed)
