"""Draws from any model: exact where dyads are independent, and otherwise by a chain."""

from collections.abc import Callable, Iterator

import numpy as np

from torchdyad.data.graph import G
from torchdyad.engine.design.expansion import Expansion
from torchdyad.engine.sampling import draw_networks

# A model is degenerate if it gives this many times the ties that a chain starts from, and this many more.
_GROWTH = 4
_MORE = 100
_GROWTH_FROM_INDEPENDENT = 30


def draws(
    model: Expansion,
    network: G,
    theta: np.ndarray,
    rng: np.random.Generator,
    effects: Callable[[], np.ndarray | None],
) -> Iterator[G]:
    """As ``draw_networks``. A chain starts at the network's ties or, if it has none, without dependence."""
    terms = model.terms
    if terms.couples(theta != 0):
        from torchdyad.engine.mcmc.draws import chain_draws

        kept = ~terms.dependent | (theta != 0)
        most = _GROWTH * network.n_edges + _MORE
        if not network.n_edges:
            plain = Expansion(terms.subset(~terms.dependent, capped=False))
            network = next(draw_networks(plain, network, theta[~terms.dependent], rng, effects))
            most = _GROWTH_FROM_INDEPENDENT * (network.n_edges + _MORE)
        return chain_draws(terms.subset(kept), network, theta[kept], rng, effects, most)
    if terms.dependence:
        model = Expansion(terms.subset(~terms.dependent))
        theta = theta[~terms.dependent]
    return draw_networks(model, network, theta, rng, effects)
