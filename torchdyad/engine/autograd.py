"""The log-likelihood as a tensor with gradients, for training in any loop."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdyad.data.graph import Graph
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.expansion import Expansion
from torchdyad.engine.design.predictor import Predictor, expand, tie_logits
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.tiles import Tile
from torchdyad.support import thresholds


def total_log_prob(model: Expansion, network: Graph, theta: Tensor, effects: np.ndarray | None) -> Tensor:
    """L given (n, sides) node ``effects``, on the model's device and in its type."""
    placement = Placement(model.theta.device, model.theta.dtype)
    dyads = DyadSum(model, network, caches=False, placement=placement, cellwise=True)
    # The nodes as they are encoded now, whatever another call does before the backward pass.
    basis = dyads.basis.encoded_at(dyads.profiles.basis.nodes)
    at = _expanded(basis, theta, effects)
    tiles = dyads.tiles
    size = sum(math.prod(tile.shape) for tile in tiles) * (dyads.family.layers + basis.n_layers)

    def of_tile(tile: Tile, at: Predictor) -> Tensor:
        logits = dyads.family.outcome_logits(*tile.logits(at, tile.layers_in(basis)))
        ties = torch.stack([tile.filled(cells) for cells in dyads.tie_cells[tile]], -1)
        return (dyads.family.log_prob(logits, ties) * tile.present()).sum()

    again = size > thresholds.KEPT_FOR_BACKWARD and torch.is_grad_enabled()
    parts = (
        checkpoint(of_tile, tile, at, use_reentrant=False) if again else of_tile(tile, at) for tile in tiles
    )
    return sum(parts, 0 * theta.sum())


def unencoded_basis(model: Expansion, network: Graph) -> Basis:
    """The basis for ``pair_log_prob``, on the model's device and in its type."""
    return Basis(model, network, model.theta.device, merge=False, encode=False)


def pair_log_prob(
    basis: Basis,
    effects: np.ndarray | None,
    pairs: np.ndarray,
    outcomes: np.ndarray,
    messages: np.ndarray | None = None,
) -> Callable[[Tensor], Tensor]:
    """From θ to the (m,) log-probabilities of the (m, sides) ``outcomes`` of (m, 2) dyads i < j.

    The nodes of those dyads are encoded now and once, and no others unless an encoder needs all.

    Args:
        messages: (k, 2) the ties for encoders that take some.
    """
    is_needed = np.zeros(basis.network.n_nodes, bool)
    is_needed[pairs] = True
    basis = basis.encoded_at(np.flatnonzero(is_needed), messages)
    i, j = torch.from_numpy(basis.row_of[pairs.T]).to(basis.device)
    ties = basis.x.new_tensor(outcomes / (basis.terms.dispersion or 1))
    # The encoders may run in bfloat16, whose three digits would not do for a logit.
    exactly = torch.autocast(basis.device.type, enabled=False)
    with exactly:
        layers = basis.layers_of(pairs, i, j)

    def log_prob(theta: Tensor) -> Tensor:
        with exactly:
            logits = tie_logits(_expanded(basis, theta, effects), i, j, layers)
            return basis.family.log_prob(basis.family.outcome_logits(*logits), ties)

    return log_prob


def _expanded(basis: Basis, theta: Tensor, effects: np.ndarray | None) -> Predictor:
    if effects is None:
        return expand(basis, theta)
    return expand(basis, theta, theta.new_tensor(effects[basis.network.person[basis.nodes]].T))
