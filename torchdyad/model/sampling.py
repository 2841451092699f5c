"""Exact draws of a network from the model."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch

from torchdyad.model.model import DyadModel
from torchdyad.model.sweep import Sweep
from torchdyad.network.graph import Graph

G = TypeVar("G", bound=Graph)


def draw_networks(
    model: DyadModel,
    network: G,
    theta: np.ndarray,
    rng: np.random.Generator,
    effects: Callable[[], np.ndarray | None] = lambda: None,
) -> Iterator[G]:
    """Endless copies of ``network`` with new ties. Unobserved dyads stay unobserved.

    ``effects`` gives the nodes' own (n, sides) effects for each copy.
    """
    # The tile size is fixed, so that a seed gives the same network whatever the fit's settings.
    sweep = Sweep(model, network, tile_size=384, merge=False)
    node, tiling = sweep.basis.first, sweep.tiling
    while True:
        found, sweep.effects = [], effects()
        with torch.inference_mode():
            for tile, values, _ in sweep.sweep(theta):
                means = tiling.thin(tile, values[1:]).numpy()
                draw = rng.random(tile.shape)
                i, j = np.divmod(
                    np.flatnonzero(draw < (means[0] - means[2] if network.directed else means[0])),
                    tile.shape[1],
                )
                pairs = np.stack([node[tile.rows][i], node[tile.columns][j]], axis=1)
                if network.directed:
                    # The unit interval is laid out as (1,0), (1,1), (0,1), and then the empty dyad.
                    (t, d, m), draw = means[:, i, j], draw[i, j]
                    found += [pairs[draw < (t + d) / 2], pairs[draw >= (t + d) / 2 - m, ::-1]]
                else:
                    found.append(np.sort(pairs, axis=1))
        ties = np.concatenate(found)
        yield replace(network, ties=ties[np.lexsort(ties.T[::-1])], notices=(), facts=())
