"""The log-likelihood as a tensor with gradients, for training in any loop."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdyad.data.changes import entries
from torchdyad.data.graph import Graph, pair_keys
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.expansion import Expansion
from torchdyad.engine.design.predictor import Predictor, expand, pair_logits
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.tiles import Tile
from torchdyad.support import thresholds


def differentiable(model: Expansion, network: Graph) -> DyadSum:
    """The dyads for the functions below, on the model's device and in its type."""
    placement = Placement(model.theta.device, model.theta.dtype)
    return DyadSum(model, network, caches=False, placement=placement, cellwise=True)


def total_log_prob(
    dyads: DyadSum, theta: Tensor, effects: np.ndarray | None, tiles: Iterable[Tile] | None = None
) -> Tensor:
    """L given (n, sides) node ``effects``, or the part of it in some tiles."""
    nodes, tiles = dyads.profiles.basis.nodes, dyads.tiles if tiles is None else list(tiles)
    # The nodes as they are encoded now, whatever another call does before the backward pass.
    basis = dyads.basis.encoded_anew().of_nodes(nodes)
    at = expand(
        basis, theta, None if effects is None else theta.new_tensor(effects[dyads.network.person[nodes]].T)
    )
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


def pair_log_prob(basis: Basis, theta: Tensor, effects: np.ndarray | None, pairs: np.ndarray) -> Tensor:
    """(m,): the log-probability of what these dyads hold; 0 for one that is unobserved."""
    network, pairs, basis = basis.network, np.sort(pairs, 1), basis.encoded_anew()
    adjacency = network.adjacency() / (basis.terms.dispersion or 1)
    ties = [entries(adjacency, ends) for ends in (pairs, pairs[:, ::-1])][: basis.family.sides]
    observed = ~np.isin(pair_keys(pairs, network.n_nodes), pair_keys(network.unobserved, network.n_nodes))
    at = expand(basis, theta, None if effects is None else theta.new_tensor(effects[network.person].T))
    seen = theta.new_tensor(np.stack(ties, 1))
    return basis.family.log_prob(pair_logits(basis, at, pairs), seen) * theta.new_tensor(observed)
