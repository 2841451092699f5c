"""Covariances and marginal effects, all as sums over dyads."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from torch import Tensor

from torchdyad.data.graph import Graph
from torchdyad.engine.latent.fixed import infinite_levels
from torchdyad.engine.latent.unknown import Posterior
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.blocks import Block
from torchdyad.engine.sums.information import strided
from torchdyad.engine.sums.moments import ExplainedByEnds, SecondMoments
from torchdyad.engine.sums.reductions import FirstSums, Margins, Total
from torchdyad.fitting.problem import Problem
from torchdyad.fitting.sandwich import at_least, sandwich
from torchdyad.model.effects.base import FittedEffect
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects, own_roles
from torchdyad.model.effects.positions import LatentPositions
from torchdyad.model.parameters import Variances

# In a small network the sandwich is noisy, and can be negative.
_LEAST_VARIABILITY = 0.5


class Uncertainty(NamedTuple):
    """How uncertain some terms are. The matrices are (p, p), and zero for the other terms.

    Attributes:
        covariance: That of the estimates.
        sampling: The part of it that a sample of dyads adds, if any.
        from_positions: The part that estimating latent positions adds, if any.
        effects: The model's effects, each with its own uncertainty.
    """

    covariance: np.ndarray
    sampling: np.ndarray | None
    from_positions: np.ndarray | None
    effects: tuple[FittedEffect, ...]


def uncertainty(
    problem: Problem, theta: np.ndarray, variances: Variances, support: np.ndarray, cov_type: str
) -> Uncertainty:
    """That of the (p,) terms in ``support``, at the estimate θ."""
    moments = sandwich(problem, theta, variances, support, cov_type)
    inverse = _inverse(moments.information, problem.reference, support)
    covariance = inverse
    if cov_type == "dyadic" and problem.terms.couples(support) and support.any():
        floored = at_least(moments, _LEAST_VARIABILITY, 1e-10 * problem.reference.diagonal(), support)
        covariance = inverse @ floored[1] @ inverse
    elif moments.variability is not moments.information:
        covariance = inverse @ moments.variability @ inverse
    if cov_type == "model" and not problem.mixed:
        # Poisson's own errors take the variance for the mean.
        covariance = covariance / (problem.terms.dispersion or 1)
    sampling = None
    if moments.loss.dyads.sample:
        sampling = inverse @ sampling_covariance(moments.loss, theta) @ inverse
        covariance = covariance + sampling
    from_positions = None if moments.from_positions is None else inverse @ moments.from_positions @ inverse
    effects = _fitted_effects(problem, variances, moments.posterior, inverse[np.ix_(support, support)])
    return Uncertainty(covariance, sampling, from_positions, effects)


def _fitted_effects(
    problem: Problem, variances: Variances, posterior: Posterior | None, inverse: np.ndarray
) -> tuple[FittedEffect, ...]:
    """Each effect that the sums over dyads know, given the (k, k) ``inverse`` information of θ."""
    fitted = []
    for effect in problem.model.effects:
        if isinstance(effect, LatentPositions):
            fitted.append(effect.fitted(problem.network.persons))
        elif posterior and isinstance(effect, FixedNodeEffects):
            fitted.append(effect.fitted(posterior.modes, _fixed_marks(problem, posterior)))
        elif posterior and isinstance(effect, RandomNodeEffects):
            fitted.append(_node_effects(effect, problem.network.persons, variances, posterior, inverse))
        elif posterior and posterior.blocks and isinstance(effect, BlockIntercepts):
            intercepts, own_variances, response = posterior.blocks
            sds = _total_sds(own_variances, response.T, inverse)
            fitted.append(FittedEffect(effect, intercepts[:, None], sds[:, None], variances[effect.name]))
    return tuple(fitted)


def _node_effects(
    effect: RandomNodeEffects, network: Graph, variances: Variances, posterior: Posterior, inverse: np.ndarray
) -> FittedEffect:
    """The nodes' own effects, without the half of their block's intercept that ``posterior`` includes."""
    modes = posterior.modes
    response = posterior.response.permute(2, 1, 0).cpu().numpy()
    if posterior.blocks:
        intercepts, _, block_response = posterior.blocks
        modes = modes - intercepts[network.block_codes, None] / 2
        response = response - block_response.T[network.block_codes, None] / 2
    sds = _total_sds(posterior.variances, response, inverse)
    covariance = variances[effect.name]
    if network.two_mode:
        covariance = np.diag(covariance.diagonal())
    own = own_roles(network)
    return FittedEffect(effect, modes * own, np.where(own, sds, np.nan), covariance)


def _total_sds(given_theta: np.ndarray, response: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """The SDs of effects that have the variances ``given_theta``, and move with θ by their (..., k)
    ``response``.
    """
    return np.sqrt(np.maximum(given_theta + (response @ inverse * response).sum(-1), 0))


def _fixed_marks(problem: Problem, posterior: Posterior) -> np.ndarray:
    """(n, sides), as ``FixedNodeEffects`` has them: 0 if estimated, inf if infinite, NaN if absent."""
    network = problem.network.persons
    absorbed = np.isin(network.roles, problem.terms.absorbed)
    infinite = infinite_levels(problem.ties, tuple(absorbed)).T != 0
    if problem.dyads.family.binary:
        # Sets of nodes can run off together, though each has some ties and lacks others.
        infinite |= posterior.variances > 1e4
    return np.where(absorbed & own_roles(network), np.where(infinite, np.inf, 0.0), np.nan)


def _inverse(information: np.ndarray, reference: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Taken against the null information, so that a separated direction spoils no other."""
    full = np.zeros_like(information)
    block = np.ix_(support, support)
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

    margins = dyads.sum(at, summand, *[partial(Margins, k=1)] * 2)
    variances, expected = (each.sum((0, 1)).cpu().numpy() for each in margins)
    return loss.ties.degrees.sum(0) - expected, variances


def marginal_slope(loss: Loss, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean over ties of ∂P(i → j)/∂u_ij, and its gradient in θ."""
    dyads, at = loss.point(theta)
    slope, gradient = dyads.sum(
        at, lambda _, means: dyads.family.slopes(means).tensor_split([1]), Total, FirstSums
    )
    scale = (dyads.model.terms.dispersion or 1) / loss.ties.n_possible
    return float(slope) * scale, gradient.cpu().numpy() * scale
