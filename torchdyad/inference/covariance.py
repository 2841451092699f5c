"""Covariances and marginal effects, all as sums over dyads."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import linalg
from torch import Tensor

from torchdyad.design.predictor import expand, pair_logits
from torchdyad.estimation.problem import Problem
from torchdyad.inference.node_effects import NodeEffects
from torchdyad.latent.effects import KnownEffects
from torchdyad.latent.random import RandomEffects
from torchdyad.model.loss import Loss
from torchdyad.sums.blocks import Block
from torchdyad.sums.information import strided
from torchdyad.sums.moments import ExplainedByEnds, SecondMoments
from torchdyad.sums.observed import Observed
from torchdyad.sums.reductions import FirstSums, Margins, NodeSums, Total


class Uncertainty(NamedTuple):
    """The (p, p) covariance, zero outside the support; what sampling adds to it; any random effects."""

    covariance: np.ndarray
    sampling: np.ndarray | None
    effects: NodeEffects | None


def uncertainty(problem: Problem, theta: np.ndarray, support: np.ndarray, cov_type: str) -> Uncertainty:
    likelihood, effects = problem.likelihood, None
    loss, modes = likelihood.loss, problem.modes(theta)
    if isinstance(loss.effects, RandomEffects) and modes is not None:
        information, block = np.zeros((len(theta), len(theta))), np.ix_(support, support)
        state = likelihood.state_at(theta)
        information[block], variances, response = loss.effects.uncertainty(loss.ties, state, modes, support)
        inverse = _inverse(information, problem.reference, support)
        # An effect is uncertain given θ, and moves with θ.
        spread = np.sqrt(np.maximum(variances + (response @ inverse[block] * response).sum(2), 0))
        effects = NodeEffects.of(problem.network, loss.effects.covariance, modes, spread)
        loss = problem.given(effects.modes)
    else:
        inverse = _inverse(likelihood.information_of(theta, support), problem.reference, support)
    full = inverse
    if cov_type != "model":
        full = inverse @ score_covariance(loss, theta, support, cov_type) @ inverse
    sampling = inverse @ sampling_covariance(loss, theta) @ inverse if loss.dyads.sample else None
    return Uncertainty(full if sampling is None else full + sampling, sampling, effects)


def _inverse(information: np.ndarray, reference: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Taken against the null information, so that a separated direction spoils no other."""
    full, block = np.zeros_like(information), np.ix_(support, support)
    if support.any():
        unit = reference.diagonal()[support] ** -0.5
        scale = np.outer(unit, unit)
        ratios, axes = linalg.eigh(information[block] * scale, reference[block] * scale)
        full[block] = (axes / np.maximum(ratios, 1e-12)) @ axes.T * scale
    return full


@torch.inference_mode()
def score_covariance(loss: Loss, theta: np.ndarray, support: np.ndarray, cov_type: str) -> np.ndarray:
    """Σ_i T_i T_iᵀ − Σ_d s_d s_dᵀ, with s_d a dyad's score and T_i their sum at node i; or the same by block.

    Both sums are first taken as if no dyad were tied, which needs no adjacency, and then corrected at
    the ties. They hold for the terms in ``support``.
    """
    dyads, at = loss.point(theta, support | (theta != 0), idle=False)
    family, basis = dyads.family, dyads.basis
    by_node = partial(NodeSums, designs=basis.design, sums=[(1, range(len(basis.design)))])
    expected, squares = dyads.sum(at, lambda _, means: [means, family.squares(means)], by_node, SecondMoments)

    (pairs, observed), at_nodes = loss.ties.tied, -expected[0].T
    assert isinstance(loss.effects, KnownEffects)
    at = expand(basis, basis.x.new_tensor(theta))
    for piece, phi in basis.of_pairs(pairs):
        ends = torch.from_numpy(pairs[piece].T.copy()).to(basis.device)
        logits = pair_logits(basis, at, pairs[piece]) + loss.effects.logits(dyads, pairs[piece])
        designs, channels = phi @ basis.design, (observed[piece].to(phi), family.means(logits))
        seen, mean = ((designs * each.T[:, :, None]).sum(0) for each in channels)
        squares += (seen - mean).T @ (seen - mean) - mean.T @ mean
        at_nodes.index_add_(0, ends[0], seen).index_add_(0, ends[1], seen)
    if cov_type == "block":
        by_block = (
            pd.DataFrame(at_nodes.cpu().numpy() / 2).groupby(dyads.network.block_codes).sum().to_numpy()
        )
        return len(by_block) * np.cov(by_block.T).reshape(squares.shape)
    return (at_nodes.T @ at_nodes - squares).cpu().numpy()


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


def degree_dispersion(ties: Observed, theta: np.ndarray) -> float:
    """The squared gaps between observed and expected degrees, over what the model expects of them."""
    dyads, at = Loss(ties).point(theta, theta != 0, idle=False)

    def summand(block: Block, means: Tensor) -> list[Tensor]:
        sides = dyads.family.sides
        spare = block.profiles.scratch("variances", sides * (sides + 1) // 2, *block.shape)
        return [dyads.family.variances_(means, spare)[:1], means]

    variance, expected = dyads.sum(at, summand, Total, partial(Margins, k=1))
    gaps = ties.degrees.sum(0) - expected.sum((0, 1)).cpu().numpy()
    return float(gaps @ gaps / max(2 * float(variance), 1e-12))


def marginal_slope(loss: Loss, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean over ties of ∂P(i → j)/∂u_ij, and its gradient in θ."""
    dyads, at = loss.point(theta)
    slope, gradient = dyads.sum(
        at, lambda _, means: dyads.family.slopes(means).tensor_split([1]), Total, FirstSums
    )
    return float(slope) / loss.ties.n_possible, gradient.cpu().numpy() / loss.ties.n_possible
