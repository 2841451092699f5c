"""What node effects minimise at one θ: −L, their prior and Laplace's log-determinants, from one pass.

A node's effects are r_i = Λ z_i, with Λ Λᵀ = Σ, so that Σ may be singular and the prior is ½ zᵀz.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdyad.engine.latent.algebra import by_matrix, diagonals, inverted, rescaled, sandwich
from torchdyad.engine.latent.descent import Point
from torchdyad.engine.latent.passes import NodePasses
from torchdyad.engine.sums.observed import Observed


class Scale(NamedTuple):
    """Λ and Λ⁻¹ on the device, and the weight of the prior. Without it, Λ only keeps steps finite."""

    root: Tensor
    inverse: Tensor
    prior: float

    def damp(self, step: Tensor) -> Tensor:
        """Expected degrees are exponential in the effects, so a long step should be its logarithm."""
        sizes = by_matrix(self.root, step).abs_().amax(0).add_(1e-300)
        return step * torch.where(sizes > 0.1, sizes.log1p() / sizes, 1)


def point_at(
    ties: Observed,
    passes: NodePasses,
    theta: np.ndarray,
    scale: Scale,
    laplace: bool,
    added: Tensor | float,
    z: Tensor,
    near: Point | None,
) -> Point:
    """The objective at (θ, z), with its slopes.

    Args:
        laplace: Whether it has the log-determinants.
        added: What else the nodes add to their ties: (s, n), or 0.
        near: A point from which to forecast the V_i that the gradient of the log-determinants needs.
    """
    dyads = passes.dyads
    root = scale.root
    degrees = ties.placed_degrees
    effects = by_matrix(root, z) + added
    parts = dyads.batches
    assumed = dyads.profiles.averaged(forecast_variances(near, z, scale)) if laplace and near else None
    at = dyads.predictor(theta, effects)
    by_batch = [passes.expected(at, assumed, batch) for batch in range(parts)]
    log_z, expected, blocks, _, corrected = (sum(each[1:], each[0]) for each in zip(*by_batch, strict=True))
    inverses, determinants = inverted(root, blocks)
    variances = sandwich(root, inverses)
    own = diagonals(blocks) + 1e-300
    skew = dyads.family.skew(expected, own)
    mismatch = 0.0
    value = log_z + (scale.prior * z * z / 2 - effects * degrees).sum()
    if laplace:
        value += determinants.log().sum() / 2
        gaps = variances if assumed is None else variances - assumed
        mismatch = 0.0 if near and near.z is z else math.sqrt(float((own * gaps**2).sum().abs())) / 2
        # The log-determinants' own curvature, from fourth cumulants taken to be like the second.
        extra = skew * (corrected - expected) - (skew * own * diagonals(variances)) ** 2 / 2
        inverses = inverted(root, rescaled(blocks, (1 + extra / own).clamp_(0.5, 100)))[0]
    slopes = (
        by_matrix(root.T, torch.stack([each.corrected for each in by_batch]) - degrees / parts)
        + scale.prior * z / parts
    )
    gradients = torch.stack([each.statistics for each in by_batch]).cpu().numpy() - ties.statistics / parts
    total = float(value) - float(theta @ ties.statistics) - ties.offset
    residuals = degrees - corrected
    return Point(
        z, total, gradients, slopes, slopes.sum(0), inverses, residuals, blocks, variances, skew, mismatch
    )


def excess_degrees(point: Point, z: Tensor, scale: Scale) -> Tensor:
    """(s, n): by how much the expected degrees would exceed those at ``point``, if ``z`` were the best."""
    return by_matrix(scale.inverse.T, by_matrix(scale.root.T, point.residuals) - z)


def forecast_variances(near: Point, z: Tensor, scale: Scale) -> Tensor:
    """A forecast of the V_i at ``z``."""
    if near.z is z:
        return near.variances
    growth = near.skew * excess_degrees(near, z, scale) / (diagonals(near.blocks) + 1e-300)
    return sandwich(
        scale.root, inverted(scale.root, rescaled(near.blocks, growth.add_(1).clamp_(0.25, 4)))[0]
    )


def towards_modes(point: Point) -> Tensor:
    """(s, n): about how far the modes lie from the best effects. The objective curves as L does there."""
    return point.skew.sign() * (point.skew.abs() * diagonals(point.variances) / 2).log1p()
