"""Networks drawn by a chain."""

from collections.abc import Callable, Iterator

import numpy as np

from torchdyad.data.graph import G, pair_keys
from torchdyad.engine.mcmc.chains import Chains, Exploded, autocorrelation_times
from torchdyad.engine.mcmc.mle import REMEDY
from torchdyad.engine.mcmc.sampler import Sampler
from torchdyad.messages import Degenerate
from torchdyad.terms import Terms

_SAMPLES, _MOST_DOUBLINGS = 160, 9
# A chain has forgotten its start once it has run for this many autocorrelation times.
_TIMES = 20


def chain_draws(
    terms: Terms,
    start: G,
    theta: np.ndarray,
    rng: np.random.Generator,
    effects: Callable[[], np.ndarray | None],
    most: int,
) -> Iterator[G]:
    """Endless copies of ``start`` with new ties. A model that gives more than ``most`` is degenerate."""
    n, own, chains = start.n_nodes, None, None
    most, hidden = (
        min(most, int(start.partners.sum()) // (2 - start.directed)),
        pair_keys(start.unobserved, n),
    )
    try:
        while True:
            if (new := effects()) is not own or chains is None:
                own, chains = (
                    new,
                    Chains(sampler := Sampler(terms, start, new), start.ties, most, rng, count=1),
                )
                spacing = _burn_in(chains, at := sampler.at(theta))
            chains.run(at, 1, spacing)
            ties = chains.ties(0)[~np.isin(pair_keys(chains.ties(0), n), hidden)]
            yield start.with_ties(ties)
    except Exploded:
        raise Degenerate(
            f"The model is degenerate: networks drawn from it fill up, past {most:,} ties. {REMEDY}"
        ) from None


def _burn_in(chains: Chains, at: object) -> int:
    """Returns the steps between two draws that are nearly independent."""
    interval = max(int(chains.sizes[0]), 64)
    for _ in range(_MOST_DOUBLINGS):
        time = autocorrelation_times(chains.run(at, _SAMPLES, interval)).max()
        if _TIMES * time <= _SAMPLES:
            return round(2 * time * interval) | 1
        interval *= 2
    raise Degenerate(
        f"The model is degenerate: a chain of networks drawn from it does not settle down. {REMEDY}"
    )
