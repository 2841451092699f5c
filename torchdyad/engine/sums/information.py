"""The Fisher information of θ, exactly or as roughly as an optimizer needs it."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.design.predictor import expand, tie_logits
from torchdyad.engine.sums.blocks import Block, Listed
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.moments import SecondMoments, carried, uniform_gram
from torchdyad.support import thresholds

_RARE_FACTORS_COST = 3


def information(
    dyads: DyadSum,
    theta: np.ndarray,
    effects: Tensor | None = None,
    batch: int | None = None,
    times: Callable[[Block], float] | None = None,
) -> np.ndarray:
    """(p, p), given the (sides, n) node ``effects``. The last two are as in ``DyadSum.sum``."""
    at = dyads.predictor(theta, effects)
    of_attributes = theta[~np.isin(dyads.model.terms.names, ["edges", "reciprocity"])]
    is_uniform = effects is None and not of_attributes.any() and dyads.batches == 1 and is_one_region(dyads)
    if is_uniform:
        times = _is_listed
    (moments,) = dyads.sum(
        at, lambda _, means: [dyads.family.covariances(means)], SecondMoments, batch=batch, times=times
    )
    if is_uniform:
        moments = moments + _uniform(dyads, theta)
    return moments.cpu().numpy()


def _is_listed(block: Block) -> bool:
    return isinstance(block, Listed)


def is_one_region(dyads: DyadSum) -> bool:
    """Whether the dyads are all pairs of some nodes, with no dense term, and too many to visit idly."""
    if not dyads.regroups:
        return False
    region, *others = dyads.profiles.regions
    return not others and region.rows == region.columns and not region.masked


def ordered_gram(dyads: DyadSum) -> Tensor:
    """(B, B): Σ φ φᵀ over the ordered pairs of that one region."""
    profiles = dyads.profiles
    counts = torch.zeros_like(profiles.sizes)
    rows = profiles.regions[0].rows
    counts[rows] = profiles.sizes[rows]
    return uniform_gram(profiles.basis, counts)


@torch.inference_mode()
def _uniform(dyads: DyadSum, theta: np.ndarray) -> Tensor:
    """The tiles' part from sums over nodes alone, as all dyads have one weight."""
    basis = dyads.basis
    family = dyads.family
    first = basis.cells.new_zeros(1)
    at = expand(basis, basis.x.new_tensor(theta))
    logits = family.outcome_logits(*tie_logits(at, first, first, basis.x.new_zeros(basis.n_layers, 1)))
    # Each dyad stands twice among the ordered pairs, and its information is the same either way.
    gram = ordered_gram(dyads) / 2
    weights = family.covariances(family.means(logits).T)[:, 0]
    moments = carried(basis, family.pairs, [weight * gram for weight in weights])
    return dyads.gathered(moments / dyads.placement.ranks)


def stride_of(dyads: DyadSum) -> int:
    """Of how many regions of a sample one is enough for a metric."""
    typical = sum(region.size for region in dyads.profiles.regions if region.typical)
    stride = max(1, typical // thresholds.METRIC_DYADS)
    # A stride with a factor in common would visit only some minibatches and ranks.
    while math.gcd(stride, dyads.batches * dyads.placement.ranks) > 1:
        stride += 1
    return stride


def strided(dyads: DyadSum) -> Callable[[Block], float]:
    """How many blocks each stands for in a metric. Regions count whole, as their nodes are sorted."""
    stride = stride_of(dyads)
    return lambda block: 1 if block.typical is None else stride * (block.typical % stride == 0)


def information_cost(dyads: DyadSum) -> float:
    """About how many passes for a gradient one for a metric is worth, from the widths of the tiles."""
    if dyads.basis.has_rare_factors:
        return _RARE_FACTORS_COST / stride_of(dyads)
    basis = dyads.basis
    (_, within, y_pairs) = dyads.profiles.together
    dense = len(dyads.basis.dense)
    widths, areas = np.array([(each.width, math.prod(each.shape)) for each in dyads.every_block]).T
    pairs = np.average(np.array(within)[widths], weights=areas) + y_pairs.shape[1]
    flops = pairs + dense * (dense + 20) + len(basis.design) * basis.n_own
    cost = 3 + flops / (60 + 2 * np.average(widths, weights=areas) + 10 * dense)
    return float(cost / stride_of(dyads))
