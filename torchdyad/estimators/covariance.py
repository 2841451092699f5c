"""Covariances and marginal effects, all as sums over dyads."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from torch import Tensor

from torchdyad.engine.latent.fixed import infinite_levels
from torchdyad.engine.latent.random import Posterior
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.blocks import Block
from torchdyad.engine.sums.information import strided
from torchdyad.engine.sums.moments import ExplainedByEnds, SecondMoments
from torchdyad.engine.sums.reductions import FirstSums, Margins, Total
from torchdyad.estimators.block_effects import BlockIntercepts
from torchdyad.estimators.node_effects import FixedNodeEffects, NodeEffects
from torchdyad.fitting.problem import Problem
from torchdyad.fitting.sandwich import at_least, sandwich

# In a small network the sandwich is noisy, and can be negative.
_LEAST_VARIABILITY = 0.5


class Uncertainty(NamedTuple):
    """The (p, p) covariance, zero outside the support; what sampling adds to it; any random effects."""

    covariance: np.ndarray
    sampling: np.ndarray | None
    effects: NodeEffects | None
    blocks: BlockIntercepts | None


def uncertainty(problem: Problem, theta: np.ndarray, support: np.ndarray, cov_type: str) -> Uncertainty:
    found, effects, blocks = sandwich(problem, theta, support, cov_type), None, None
    full = inverse = _inverse(found.information, problem.reference, support)
    if found.posterior:
        effects, blocks = _random_effects(problem, found.posterior, inverse[np.ix_(support, support)])
    if cov_type == "dyadic" and problem.model.terms.couples(support) and support.any():
        floored = at_least(found, _LEAST_VARIABILITY, 1e-10 * problem.reference.diagonal(), support)
        full = inverse @ floored[1] @ inverse
    elif found.variability is not found.information:
        full = inverse @ found.variability @ inverse
    if cov_type == "model" and not problem.mixed:
        # Poisson's own errors take the variance for the mean.
        full = full / (problem.model.terms.dispersion or 1)
    sampling = inverse @ sampling_covariance(found.loss, theta) @ inverse if found.loss.dyads.sample else None
    return Uncertainty(full if sampling is None else full + sampling, sampling, effects, blocks)


def _random_effects(
    problem: Problem, posterior: Posterior, inverse: np.ndarray
) -> tuple[NodeEffects | None, BlockIntercepts | None]:
    """An effect is uncertain given θ, and moves with θ."""

    def sds(variances: np.ndarray, response: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(variances + (response @ inverse * response).sum(-1), 0))

    network, covariance = problem.network.persons, problem.likelihood.loss.effects.covariance  # type: ignore[attr-defined]
    modes, response, blocks = posterior.modes, posterior.response.permute(2, 1, 0).cpu().numpy(), None
    if posterior.blocks:
        intercepts, variances, moves = posterior.blocks
        blocks = BlockIntercepts(float(covariance[-1, -1] ** 0.5), intercepts, sds(variances, moves.T))
        modes, covariance = modes - blocks.of_nodes(network), covariance[:-1, :-1]
        response = response - moves.T[network.block_codes, None] / 2
    if problem.fixed:
        absorbed = covariance.diagonal() > 0
        levels = infinite_levels(problem.ties, tuple(absorbed)).T
        return FixedNodeEffects.of_fit(
            network, absorbed, modes, posterior.variances, levels, problem.dyads.family.binary
        ), None
    if not problem.options.random_effects:
        return None, blocks
    return NodeEffects.of(network, covariance, modes, sds(posterior.variances, response)), blocks


def _inverse(information: np.ndarray, reference: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Taken against the null information, so that a separated direction spoils no other."""
    full, block = np.zeros_like(information), np.ix_(support, support)
    if support.any():
        unit = reference.diagonal()[support] ** -0.5
        scale = np.outer(unit, unit)
        ratios, axes = linalg.eigh(information[block] * scale, reference[block] * scale)
        full[block] = (axes / np.maximum(ratios, 1e-12)) @ axes.T * scale
    return full


def sampling_covariance(loss: Loss, theta: np.ndarray) -> np.ndarray:
    """The variance of the gradient from one sample of dyads to another.

    Each node meets as many partners, so what is a sum over a dyad's two nodes adds nothing. What remains is
    the residual of a two-way analysis of variance in each tile.
    """
    dyads, at = loss.point(theta)
    stride = strided(dyads)

    def times(block: Block) -> float:
        if block.weight == 1:
            return 0
        r, c = block.shape
        return stride(block) * (block.weight - 1) * r * c / max((r - 1) * (c - 1), 1)

    squares, explained = dyads.sum(
        at, lambda _, means: [dyads.family.squares(means), means], SecondMoments, ExplainedByEnds, times=times
    )
    return (squares - explained).cpu().numpy()


def degree_gaps(loss: Loss, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) each node's ties less those that the model expects, and their variance."""
    dyads, at = loss.point(theta, theta != 0, idle=False)

    def summand(block: Block, means: Tensor) -> list[Tensor]:
        sides = dyads.family.sides
        spare = block.profiles.scratch("variances", sides * (sides + 1) // 2, *block.shape)
        return [dyads.family.variances_(means, spare)[:1], means]

    found = dyads.sum(at, summand, *[partial(Margins, k=1)] * 2)
    variances, expected = (each.sum((0, 1)).cpu().numpy() for each in found)
    return loss.ties.degrees.sum(0) - expected, variances


def marginal_slope(loss: Loss, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean over ties of ∂P(i → j)/∂u_ij, and its gradient in θ."""
    dyads, at = loss.point(theta)
    slope, gradient = dyads.sum(
        at, lambda _, means: dyads.family.slopes(means).tensor_split([1]), Total, FirstSums
    )
    scale = (dyads.model.terms.dispersion or 1) / loss.ties.n_possible
    return float(slope) * scale, gradient.cpu().numpy() * scale
