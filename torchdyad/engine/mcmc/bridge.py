"""The log-likelihood of a model whose ties depend on each other, from that of one whose ties do not."""

import itertools
import math

import numpy as np

from torchdyad.engine.mcmc.chains import Exploded, variance_of_mean
from torchdyad.engine.mcmc.networks import Networks

_CLIQUE = 150


def loglik_difference(
    networks: Networks, start: np.ndarray, end: np.ndarray, points: int, samples: int, burn_in: int
) -> tuple[float, float]:
    """L(end) − L(start) and its Monte Carlo error, by path sampling. The chains should be at ``end``.

    The slope of L is integrated by Gauss's rule on so many ``points``. Both are NaN if a chain explodes.
    """
    total = variance = 0.0
    for node, weight in zip(*np.polynomial.legendre.leggauss(points), strict=True):
        share = (1 - node) / 2
        target = networks.sampler.at(start + share * (end - start))
        # Near the end the dependence is strongest, and the chains need the most draws.
        effort = (1 + 3 * share**8) / 4
        skipped = math.ceil(burn_in * effort)
        try:
            drawn = networks.draw(target, skipped + max(round(1.5 * samples * weight * effort), 8))
        except Exploded:
            return math.nan, math.nan
        slopes = (drawn[:, :, skipped:] - networks.observed(target)) @ (end - start)[:, None] * weight / 2
        for sign, kind in zip((-1, 1), slopes, strict=False):
            total += sign * kind.mean()
            variance += variance_of_mean(kind)[0]
    return float(total), math.sqrt(variance)


def loglik_bound(networks: Networks, theta: np.ndarray) -> float:
    """An upper bound on L. The normalising constant is at least the weight of a large clique.

    Chains may never find that clique, so an estimate of L above the bound shows a degenerate model.
    """
    sampler = networks.sampler
    network = sampler.network
    terms = sampler.terms
    if terms.restricted or networks.n_hidden or all(term.bounded for term in terms.dependence):
        return 0.0
    nodes = np.flatnonzero(network.block_codes == np.bincount(network.block_codes).argmax())
    nodes = nodes[np.unique(np.linspace(0, len(nodes) - 1, _CLIQUE).astype(int))]
    pairs_among = itertools.permutations if network.directed else itertools.combinations
    pairs = np.array(list(pairs_among(nodes, 2)))
    target = sampler.at(theta)
    return float(
        theta @ (networks.observed(target) - sampler.statistics(target, pairs[network.are_dyads(pairs)]))
    )
