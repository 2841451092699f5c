"""Networks drawn by a chain."""

from collections.abc import Callable, Iterator

import numpy as np

from torchdyad.data.graph import G, pair_keys
from torchdyad.engine.mcmc.chains import Chains, Exploded, autocorrelation_times
from torchdyad.engine.mcmc.sampler import Sampler, Target
from torchdyad.messages import Degenerate
from torchdyad.terms import Terms

REMEDY = "Use gwesp in place of triangle, gwdegree in place of kstar, or a smaller decay."
_SAMPLES = 160
_MOST_DOUBLINGS = 9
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
    """Endless copies of ``start`` with new ties. A model that gives more than ``most`` is degenerate.

    Args:
        effects: Is called for each copy, and gives the (n, sides) that effects add to the nodes' ties.
    """
    n = start.n_nodes
    most = min(most, int(start.partners.sum()) // (2 - start.directed))
    hidden = pair_keys(start.unobserved, n)
    sampler = Sampler(terms, start)
    added = effects()
    chain = Chains(sampler, start.ties, most, rng, count=1)
    target = sampler.at(theta, added)
    try:
        spacing = _burn_in(chain, target)
        while True:
            chain.run(target, 1, spacing)
            (ties,) = chain.read(np.copy)
            yield start.with_ties(ties[~np.isin(pair_keys(ties, n), hidden)])
            if (new := effects()) is not added:
                added = new
                target = sampler.at(theta, added)
                # The chain must also forget the effects of the last draw.
                chain.run(target, 1, spacing)
    except Exploded:
        raise Degenerate(
            f"The model is degenerate: networks drawn from it fill up, past {most:,} ties. {REMEDY}"
        ) from None


def _burn_in(chain: Chains, target: Target) -> int:
    """Run a chain until it has forgotten its start. Returns the steps between nearly independent draws."""
    interval = max(*chain.read(len), 64)
    for _ in range(_MOST_DOUBLINGS):
        time = autocorrelation_times(chain.run(target, _SAMPLES, interval)).max()
        if _TIMES * time <= _SAMPLES:
            return round(2 * time * interval) | 1
        interval *= 2
    raise Degenerate(
        f"The model is degenerate: a chain of networks drawn from it does not settle down. {REMEDY}"
    )
