"""Whether nodes and blocks differ in their numbers of ties more than a fitted model allows."""

from typing import NamedTuple

import numpy as np
from scipy import special

from torchdyad.data.graph import Graph
from torchdyad.estimators.base import Estimate
from torchdyad.estimators.covariance import degree_gaps
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message, serious
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects

OVERDISPERSED = 2.0
"""Degrees call for node effects if they vary this many times as much as the model allows."""
_FEWEST_BLOCKS = 5
_LEVEL = 0.005


class Gaps(NamedTuple):
    """For each of some nodes or blocks, its ties less those that the model expects, and their variance."""

    excess: np.ndarray
    variances: np.ndarray


def unexplained_notices(problem: Problem, estimate: Estimate) -> list[Message]:
    """Notices that the model lacks node effects, or intercepts of blocks, from each dyad's exact moments."""
    network = problem.network.persons
    lacks_nodes = not estimate.effect(RandomNodeEffects, FixedNodeEffects)
    lacks_blocks = network.blocks is not None and not estimate.effect(BlockIntercepts, FixedNodeEffects)
    # Under a limit on ties, a dyad's moments given the others say nothing of how degrees vary.
    if problem.terms.cap or not (lacks_nodes or lacks_blocks):
        return []
    gaps = Gaps(*degree_gaps(problem.given(estimate.added(network)), estimate.theta))
    notices = []
    if lacks_nodes and (ratio := degree_dispersion(gaps, network)) > OVERDISPERSED:
        notices.append(_degrees_vary(ratio, estimate))
    if lacks_blocks and (excess := block_dispersion(_by_block(gaps, network, estimate))):
        text = (
            f"Blocks differ in their numbers of ties {excess:.1f} times as much as the model allows, so "
            "terms of whole blocks may be spurious. Fit with block_effects=True."
        )
        notices.append(serious("blocks_differ", text))
    return notices


def degree_dispersion(gaps: Gaps, network: Graph) -> float:
    """How many times as much the degrees vary as the model allows."""
    squares = gaps.excess @ gaps.excess
    if network.latent is not None:
        # Positions that lie off the centre stand in for node effects, but do not keep idle terms out.
        centre = network.latent.mean(0)
        squares += np.square(gaps.variances * ((network.latent - centre) @ centre)).sum()
    return float(squares / max(gaps.variances.sum(), 1e-12))


def block_dispersion(gaps: Gaps) -> float | None:
    """How many times as much the blocks' ties vary as the model allows, if that is clearly more."""
    informative = gaps.variances > 0.5
    if informative.sum() < _FEWEST_BLOCKS:
        return None
    df = int(informative.sum()) - 1
    statistic = float((gaps.excess[informative] ** 2 / gaps.variances[informative]).sum())
    if special.chdtrc(df, statistic) >= _LEVEL or statistic <= 1.25 * df:
        return None
    return statistic / df


def _by_block(gaps: Gaps, network: Graph, estimate: Estimate) -> Gaps:
    """From the gaps of the nodes to those of their blocks. Each tie has two ends."""
    codes = network.block_codes
    excess = np.bincount(codes, gaps.excess) / 2
    variances = np.bincount(codes, gaps.variances) / 2
    nodes = estimate.effect(RandomNodeEffects)
    if nodes and nodes.covariance is not None:
        # The nodes' effects have taken up a part of their block's excess.
        level_variance = nodes.covariance.sum() / np.bincount(codes)
        if network.two_mode:
            level_variance *= 2
        elif not network.directed:
            level_variance *= 4
        variances = variances / (1 + variances * level_variance)
    return Gaps(excess, variances)


def _degrees_vary(ratio: float, estimate: Estimate) -> Message:
    text = f"Degrees vary {ratio:.1f} times as much as the model allows, so selected terms may be spurious"
    if estimate.cov_type in ("dyadic", "block"):
        return serious("degrees_vary", f"{text}. Fit with random_effects=True.")
    text += " and the intervals are too narrow. Fit with random_effects=True"
    if not estimate.effect(BlockIntercepts):
        text += "; cov_type='dyadic' widens the intervals, but mends nothing else"
    return serious("degrees_vary", f"{text}.")
